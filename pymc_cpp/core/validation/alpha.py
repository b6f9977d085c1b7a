"""Choose the DPD's alpha by cross-validation, at the central draw and with no new sampling.

score(alpha) = mean over held-out rows of log p(y | the other rows, shifted by CPP at alpha)
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.objective.divergences import DensityPower
from pymc_cpp.core.posterior import ConditionalPosterior

ALPHAS = np.array([0.1, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0])
# Beyond this many rows, leaving out one at a time costs too much.
_LEAVE_ONE_OUT_ROWS = 100
_FOLDS = 10
_SCORED_ROWS = 1000
_NEGLIGIBLE = 1e-3  # nats a row


@dataclass(frozen=True)
class AlphaCurve:
    """The cross-validated score of each of `ALPHAS`.

    Attributes
    ----------
    score : ndarray of shape (7,)
        Mean log predictive density of the held-out rows.
    error : ndarray of shape (7,)
        Standard error of each score's difference from the best.
    """

    score: Array
    error: Array

    @classmethod
    def of(cls, table: Array) -> "AlphaCurve":
        """Summarise the log densities of some rows, of shape (7, rows)."""
        gaps = table - table[np.argmax(table.mean(axis=1))]
        return cls(table.mean(axis=1), gaps.std(axis=1) / np.sqrt(max(table.shape[1] - 1, 1)))

    @property
    def flat(self) -> bool:
        """Whether no alpha is worse than the best by two standard errors and by a useful amount."""
        return bool(
            np.all(self.score.max() - self.score <= np.maximum(2 * self.error, _NEGLIGIBLE))
        )

    @property
    def alpha(self) -> float:
        """The best alpha, or 1 where the curve is flat."""
        return 1.0 if self.flat else float(ALPHAS[np.argmax(self.score)])


def cross_validate(posterior: ConditionalPosterior) -> AlphaCurve:
    """Score each alpha on held-out training rows."""
    model, n = posterior.model, len(posterior.model.response)
    scored = np.random.default_rng(0).permutation(n)[:_SCORED_ROWS]
    scores = []
    for fold in np.array_split(scored, n if n <= _LEAVE_ONE_OUT_ROWS else _FOLDS):
        weights, shifts = model.row_weights(), np.zeros((len(ALPHAS), n))
        weights[fold] = 0.0
        others = posterior.with_model(replace(model, weights=weights))
        shifts[:, fold] = [others.training_shifts(fold, DensityPower(x))[1] for x in ALPHAS]
        scores.append([others.loo_log_density(shift)[fold] for shift in shifts])
    return AlphaCurve.of(np.hstack(scores))
