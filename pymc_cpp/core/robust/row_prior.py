"""The probability that just some rows are wrong, before their responses are seen.

    p(rows) = B(a + wrong, b + clean) / B(a, b)
            * B(c + in the cluster, c + lone) / B(c, c)    if there is a cluster

That is for the rows that lie far out, and again for the others.

An account's neighbours differ from it in the causes of single rows. While each row keeps its
leave-one-out densities, they need no fit, and a mean-field approximation sums over all of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import betainc, betaln, gammaln, xlogy

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.robust.errors import CLEAN, CLUSTER, LONE, Errors, union
from pymc_cpp.core.robust.prior import ErrorPrior

_STEPS, _CONVERGED = 20, 0.02  # of the mean field; the latter is a relative change in the count


@dataclass(frozen=True)
class RowPrior:
    """The prior of which rows are wrong. ``causes``, (3, n), holds the rows' probabilities of each.

    Attributes
    ----------
    prior : ErrorPrior
    counts : ndarray of shape (n,)
        How often each row counts.
    far : ndarray of bool, shape (n,)
        The rows that lie far out, and have a share of their own.
    slopes : ndarray of shape (n, p)
        The `slope_columns` of the design.
    first_cost : float
        What it costs that any row is wrong, of those that are not far.
    """

    prior: ErrorPrior
    counts: Array
    far: Array
    slopes: Array
    first_cost: float = 0.0

    def _tallies(self, errors: Errors, causes: Array) -> tuple[Array, Array]:
        """Count each row as clean, wrong, lone and in the cluster, (4, n); and sum those, (4, 2).

        The sums are over the near rows and the far ones. A code can strike any row, and so counts
        as wrong. A far predictor picks its own rows.
        """
        picked = union(len(self.counts), [x for x in errors.sets if x.kind == "predictor"])
        clean = causes[CLEAN] * ~errors.replaced
        each = np.vstack([clean, 1 - clean, causes[LONE:]]) * (self.counts * ~picked)
        return each, np.stack([each @ ~self.far, each @ self.far], axis=1)

    @cached_property
    def _prior_counts(self) -> Array:
        (near, far), c = (self.prior.rate[::-1], self.prior.far_rate[::-1]), self.prior.one_cause
        return np.transpose([(*near, c, c), (*far, c, c)])

    def _log_counts(self, errors: Errors, causes: Array) -> float:
        before = self._prior_counts
        after = before + self._tallies(errors, causes)[1]
        rows, split = np.sum(betaln(after[::2], after[1::2]) - betaln(before[::2], before[1::2]), 1)
        return float(rows + split * np.any(errors.causes == CLUSTER))

    def log_probability(self, errors: Errors) -> float:
        """Return that of the rows of the lone errors, the cluster and the codes."""
        each, totals = self._tallies(errors, causes := 1.0 * (errors.causes == np.c_[0:3]))
        apart = self._separation(((each[1] > 0) & ~self.far)[self.counts > 0])
        return self._log_counts(errors, causes) + apart - self.first_cost * (totals[1, 0] > 0)

    def _shares(self, errors: Errors, causes: Array) -> Array:
        """Return each row's prior odds of the three causes, given the other rows' `causes`."""
        each, totals = self._tallies(errors, causes)
        clean, wrong, lone, cluster = (totals + self._prior_counts)[:, 1 * self.far] - each
        cluster *= np.any(errors.causes == CLUSTER)
        return np.stack([clean, *(wrong / (lone + cluster) * [lone, cluster])])

    def neighbourhood(self, errors: Errors, log_densities: Array) -> tuple[Array, float]:
        """Sum over the neighbours of an account, given each row's log density by cause, (3, n).

        Returns
        -------
        log_shares : ndarray of shape (3, n)
            Each row's log probability of each cause.
        log_gain : float
            The log of their total weight, over that of the likeliest.
        """
        causes = own = 1.0 * (errors.causes == np.c_[0:3])
        log_densities = log_densities - log_densities.max(axis=0)
        if self.first_cost and not self._tallies(errors, own)[1][1, 0]:
            log_densities[LONE:, ~self.far] -= self.first_cost
        densities = np.exp(log_densities)
        for _ in range(_STEPS):
            before, shares = causes[LONE:].sum(), self._shares(errors, causes)
            causes = shares * densities / (total := np.sum(shares * densities, axis=0))
            if abs(causes[LONE:].sum() - before) < _CONVERGED * before:
                break
        log_shares = log_densities + np.log(shares / total)
        # The mean field takes the prior for linear in the counts; this is what that leaves out.
        bend = self._log_counts(errors, causes) - self._log_counts(errors, own)
        bend -= self.counts @ xlogy(causes - own, shares).sum(axis=0)
        return log_shares, float(min(bend, 0.0) - self.counts @ log_shares.max(axis=0))

    @cached_property
    def _basis(self) -> Array:
        centred = (self.slopes - self.slopes.mean(axis=0))[self.counts > 0]
        return orth(centred / (np.abs(centred).max(axis=0) + 1e-300), 1e-9)

    def _separation(self, wrong: Array) -> float:
        """Return the evidence that rows lie apart in the predictors, as a random set would not."""
        if not 1 < (k := wrong.sum()) < (n := len(wrong)) or not 0 < self._basis.shape[1] < n - 1:
            return 0.0
        p, explained = self._basis.shape[1], np.square(wrong @ self._basis).sum() / (k - k**2 / n)
        chance = betainc((n - p - 1) / 2, p / 2, np.clip(1 - explained, 0, 1))
        sets = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return float(np.clip(-np.log(chance + 1e-300) - sets, 0, self.prior.most_separation))
