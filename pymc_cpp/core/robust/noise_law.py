"""Judge each row's leave-one-out residual under a mixture of clean and contaminated noise.

The noise is clean, or somewhat wider, or wild (Cauchy), or shifted by an amount that several
rows share. Every parameter used to judge a row is estimated without that row.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import Training
from pymc_cpp.core.gaussian.posterior import LeaveOneOut
from pymc_cpp.core.robust.starts import nearest_rows

CLEAN, WIDE, WILD, SHIFTED = range(4)
_PSEUDO_COUNTS = np.array([4.0, 0.3, 0.3, 0.0])[:, None]
_WIDE_VARIANCE = 6.25
_WILD_SCALE = 8.0
_LEAST_SHIFT = 3.0
_MAX_REACH = 10.0
_LEAST_FREEDOM = 2.0


@dataclass(frozen=True)
class Verdict:
    """A fit of the mixture.

    Attributes
    ----------
    membership : ndarray of shape (4, n)
        Each row's probability of each kind of noise.
    weights : ndarray of shape (n,)
        Each row's precision relative to a clean row.
    inflation : float
        The factor on the model's noise variance that suits the clean rows.
    loo : LeaveOneOut
        Under these weights and that factor.
    freedom : float
        The residual degrees of freedom of the clean rows.
    score : float
        The sum of the rows' leave-one-out log densities, less any charge for the cluster.
    """

    membership: Array
    weights: Array
    inflation: float
    loo: LeaveOneOut
    freedom: float
    score: float

    @property
    def standardised(self) -> Array:
        """The leave-one-out residuals over their sd as clean responses, of shape (n,)."""
        return self.loo.residual / np.sqrt(self.loo.latent + self.loo.noise)


def _weights(membership: Array, reach: Array | float) -> Array:
    """Give a row that is clean with probability q a share q of a clean row's pull on the fit.

    `reach` is its latent over its noise variance. A far row pulls hard even at a small weight.
    """
    share = np.minimum(membership[CLEAN] + membership[WIDE] / _WIDE_VARIANCE, 1.0)
    return share / (1 + (1 - share) * np.minimum(reach, _MAX_REACH))


def _log_student(residual: Array, variance: Array, freedom: float) -> Array:
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * np.log(np.pi * freedom)
    tail = (freedom + 1) / 2 * np.log1p(residual**2 / (freedom * variance))
    return constant - 0.5 * np.log(variance) - tail


def _log_shifted(residual: Array, noise: Array, member: Array) -> Array:
    """Return the log density of each row under the cluster that the other members form."""
    others = member.sum() - member
    if others.max() < 1e-3:
        return np.full(len(residual), -np.inf)
    others = np.maximum(others, 1e-3)
    centre = member @ residual / member.sum()
    gap = residual - centre
    mean = centre - member * gap / others
    squares = np.maximum(member @ gap**2 - member * gap**2 * (1 + member / others), 0.0)
    variance = np.maximum((squares + 2 * noise) / (others + 1), noise)
    # A cluster that overlaps the clean rows would compete for them.
    mean = np.copysign(np.maximum(np.abs(mean), _LEAST_SHIFT * np.sqrt(noise)), centre)
    variance = np.minimum(variance, mean**2 / 9) * (1 + 1 / np.maximum(others, 1))
    return -0.5 * ((residual - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def _cluster_cost(z: Array, member: Array) -> float:
    """Charge for a cluster near the clean rows, since their own tail often looks like one."""
    size = member.sum()
    distance = abs(member @ z) / max(size, 1e-300)
    return float(min(size, 1.0) * np.interp(distance, [4.0, 5.5], [6.0, 0.0]))


class MixtureFitter:
    """Fits the mixture at fixed hyperparameters, but for a factor on the noise.

    Parameters
    ----------
    training : Training
    response : ndarray of shape (n,)
    least_noise : float
        A floor under the mean noise variance.
    """

    def __init__(self, training: Training, response: Array, least_noise: float) -> None:
        self._training, self._response = training, response
        self._least = least_noise / training.noise.mean()

    def _loo(self, weights: Array, inflation: float) -> LeaveOneOut:
        training = replace(self._training, noise=self._training.noise * inflation)
        return condition(training, self._response, weights).loo

    def from_subset(self, subset: Array) -> Verdict | None:
        """Concentrate on the rows that fit best, then let the others back in."""
        inflation = 1.0
        for _ in range(6):
            loo = self._loo(1.0 * subset, inflation)
            z = loo.residual / np.sqrt(loo.latent + loo.noise)
            spread = np.median(z**2) / 0.455
            previous, inflation = inflation, max(inflation * spread, self._least)
            fresh = nearest_rows(z, loo.leverage.sum())
            settled = np.mean(fresh != subset) < 0.05 and 0.5 < inflation / previous < 2
            subset = fresh
            if settled:
                break
        return self.from_outliers(z**2 > 2.5**2 * inflation / previous, z, inflation)

    def from_outliers(self, outlying: Array, z: Array, inflation: float) -> Verdict | None:
        """Start from some rows as outliers, with their densest cluster as the shifted part."""
        membership = np.zeros((4, len(z)))
        membership[CLEAN] = ~outlying
        if outlying.any():
            sizes = np.sort(z[outlying])
            above, below = (np.searchsorted(sizes, sizes + s * np.abs(sizes)) for s in (0.3, -0.3))
            centre = sizes[np.argmax((above - below) * np.log1p(np.abs(sizes)))]
            membership[SHIFTED] = 0.5 * (outlying & (np.abs(z - centre) < 0.6 * abs(centre)))
        membership[WILD] = 1 - membership.sum(axis=0)
        return self.iterate(membership, inflation)

    def all_clean(self) -> Verdict | None:
        """Fit the noise with every row held clean."""
        membership = np.zeros((4, len(self._response)))
        membership[CLEAN] = 1.0
        return self.iterate(membership, 1.0, hold=True)

    def iterate(self, membership: Array, inflation: float, *, hold: bool = False) -> Verdict | None:
        """Update memberships and noise in turn; return None if too few clean rows remain."""
        n = len(self._response)
        weights = _weights(membership, 0.0)
        for step in range(60):
            loo = self._loo(weights, inflation)
            slack = 1 - loo.leverage
            squares = slack * loo.residual**2 / loo.variance
            counts = slack * (membership[CLEAN] + membership[WIDE])
            freedom = counts.sum()
            if freedom < _LEAST_FREEDOM:
                return None
            least = self._least / inflation
            ratio = max(squares.sum() / freedom, least)
            # Each row is judged by the scale of the others.
            deleted = np.maximum((squares.sum() - squares) / (freedom - counts), least)
            latent, noise = deleted * loo.latent, deleted * loo.noise
            log_density = np.stack(
                [
                    _log_student(loo.residual, latent + noise, freedom),
                    _log_student(loo.residual, latent + _WIDE_VARIANCE * noise, freedom),
                    _log_student(loo.residual, latent + _WILD_SCALE**2 * noise, 1.0),
                    _log_shifted(loo.residual, noise, membership[SHIFTED]),
                ]
            )
            shares = membership.sum(axis=1, keepdims=True) - membership + _PSEUDO_COUNTS
            joint = log_density + np.log(np.maximum(shares, 1e-300) / shares.sum(axis=0))
            peak = joint.max(axis=0)
            fresh = np.exp(joint - peak)
            total = fresh.sum(axis=0)
            fresh /= total
            score = log_density[CLEAN].sum() if hold else np.sum(peak + np.log(total))
            score -= _cluster_cost(loo.residual / np.sqrt(noise), membership[SHIFTED])
            verdict = Verdict(membership, weights, inflation, loo, freedom, score)
            reach = loo.latent / loo.noise
            moved = 0.0 if hold else np.abs(_weights(fresh, reach) - weights).sum()
            if moved < 1e-2 * np.sqrt(n) and abs(np.log(ratio)) < 0.02 / np.sqrt(n) + 2e-3:
                break
            inflation *= ratio
            if not hold:
                # Rows that judge each other, like the two of one category, can take turns.
                membership = fresh if step < 8 else (membership + fresh) / 2
                weights = _weights(membership, reach)
        return verdict
