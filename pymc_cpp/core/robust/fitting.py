"""Fit the noise law and the rows' weights in turn, at fixed hyperparameters.

Every row is judged by its leave-one-out residual, so it has no say in its own mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import Training
from pymc_cpp.core.gaussian.posterior import Posterior
from pymc_cpp.core.robust import noise_law
from pymc_cpp.core.robust.noise_law import CLEAN, SHIFTED, WILD, Judgement, Law, Residuals
from pymc_cpp.core.robust.scale_terms import (
    CATEGORY_PRIOR,
    TREND_PRIOR,
    TREND_ROWS,
    Categories,
    Trend,
)
from pymc_cpp.core.robust.starts import densest_cluster, remote_rows, robust_sd

# In nats: what a category must gain, beyond the log of how many there are.
CATEGORY_COST = 4.0
# The same for a cluster, by its distance in sd. A near one is often the tail of the clean rows.
CLUSTER_DISTANCES, CLUSTER_COSTS = (4.0, 8.0), (8.0, 0.0)
TREND_TRUST = 0.5
"""The power of the scale's trend that weights the rows. With all of it, a mean that is only roughly
linear would be fitted at its quiet end, and be far off at the other."""
_CATEGORY_TRIALS = np.array([-1.6, -0.6, 0.6, 1.4, 2.6])  # of its log scale
_MOST_CATEGORIES = 40
_LEAST_FREEDOM = 2.0
_START_TAIL = 0.3
_MOST_STEPS, _UNDAMPED_STEPS, _CLUSTER_STEPS = 20, 5, 2
_SETTLED, _ARRIVED = 0.03, 0.08  # by `_distance`: from the last step, and from another fit


@dataclass(frozen=True)
class Verdict:
    """A fit of the law. Shapes are (n,) unless stated.

    Attributes
    ----------
    law : Law
    trend : Trend
    categories : tuple of int
        Those with a scale of their own.
    membership : ndarray of shape (3, n)
    sd : ndarray
        Of each row's clean noise.
    working_sd : ndarray
        The same with only `TREND_TRUST` of its trend.
    weights, offsets : ndarray
        A row acts as a Normal one with variance ``working_sd**2 / weight``, less its offset.
    rows : Residuals
    log_density : ndarray
    score : float
        The sum of those, with the log prior.
    """

    law: Law
    trend: Trend
    categories: tuple[int, ...]
    membership: Array
    sd: Array
    working_sd: Array
    weights: Array
    offsets: Array
    rows: Residuals
    log_density: Array
    score: float = -np.inf


class Fitter:
    """Fits the law to one training set.

    Parameters
    ----------
    training : Training
    response : ndarray of shape (n,)
    least_noise : float
        A floor under the noise variance.
    """

    def __init__(self, training: Training, response: Array, least_noise: float) -> None:
        self.training, self.response = training, response
        self.categories, self.remote = Categories(training.design), remote_rows(training)
        self._log_base, self._least_sd = 0.5 * np.log(training.noise), np.sqrt(least_noise)
        self._base = np.sqrt(training.noise)

    def posterior(self, verdict: Verdict) -> Posterior:
        """Condition on the rows as a verdict weights them."""
        training = replace(self.training, noise=verdict.working_sd**2)
        return condition(training, self.response - verdict.offsets, verdict.weights)

    def start(self, outlying: Array, residual: Array) -> Verdict:
        """Take some rows for gross errors, and their densest cluster for the shifted kind."""
        n, z = len(residual), residual / self._base
        membership = np.zeros((3, n))
        membership[CLEAN] = ~outlying
        membership[SHIFTED] = 0.5 * densest_cluster(residual, outlying)
        membership[WILD] = 1 - membership.sum(axis=0)
        level = max(robust_sd(z[~outlying]), self._least_sd / self._base.mean())
        law = Law(np.r_[np.log(level), np.zeros(len(TREND_PRIOR) - 1)], _START_TAIL, 0.0)
        trend = Trend(0.0, 1.0, 0.0, 0.0)
        sd = level * self._base
        zeros = np.zeros(n)
        rows = Residuals(residual, zeros, zeros, zeros, zeros, zeros, self._least_sd, 0.0, zeros)
        return Verdict(law, trend, (), membership, sd, sd, 1.0 * ~outlying, zeros, rows, zeros)

    def resume(self, verdict: Verdict, earlier: "Fitter") -> Verdict:
        """Start from a fit that was made at other hyperparameters."""
        scale = verdict.law.scale[: len(TREND_PRIOR)].copy()
        scale[0] += np.mean(earlier._log_base - self._log_base)
        return replace(verdict, law=replace(verdict.law, scale=scale), categories=(), score=-np.inf)

    def _terms(self, trend: Trend, fitted: Array, categories: tuple[int, ...]) -> Array:
        terms = trend.terms(fitted)
        if not categories:
            return terms
        return np.hstack([terms, self.categories.members[:, list(categories)].toarray()])

    def residuals(self, verdict: Verdict, counted: Array) -> tuple[Residuals, Trend] | None:
        """Leave each row out in turn; return None if too few clean rows remain to fit the noise."""
        loo = self.posterior(verdict).loo
        value, reach = loo.residual + verdict.offsets, loo.latent / verdict.sd**2
        membership, fitted = verdict.membership * counted, self.response - value
        freedom = membership[CLEAN] @ (1 - loo.leverage)
        clean = membership[CLEAN] > 0.5
        if freedom < _LEAST_FREEDOM or not clean.any():
            return None
        typical = np.exp(np.log(verdict.sd[clean]).mean())
        trend = Trend.of(fitted[clean], typical)
        return Residuals(
            value,
            reach,
            self._terms(trend, fitted, verdict.categories),
            self._log_base,
            noise_law.log_shares(membership, self.remote),
            noise_law.log_shifted(value, typical**2, membership[SHIFTED]),
            self._least_sd,
            np.sqrt(2 / freedom),
            counted,
        ), trend

    def _more_categories(
        self, judged: Judgement, rows: Residuals, chosen: tuple[int, ...]
    ) -> dict[int, float]:
        """Find the categories that a scale of their own would serve, and roughly that scale."""
        members = self.categories.members
        if not members.shape[1] or len(chosen) >= _MOST_CATEGORIES:
            return {}
        here, law = judged.log_density, judged.law
        trials = np.array([Judgement(law, rows, x).log_density - here for x in _CATEGORY_TRIALS])
        gains = (trials * rows.counted) @ members
        gains[:, list(chosen)] = 0.0
        best, found, taken = gains.max(axis=0), {}, np.zeros(len(here), dtype=bool)
        passing = np.flatnonzero(best > CATEGORY_COST + np.log(len(best)))
        for category in passing[np.argsort(-best[passing])][: _MOST_CATEGORIES - len(chosen)]:
            own = members.indices[members.indptr[category] : members.indptr[category + 1]]
            if not taken[own].any():
                taken[own], found[int(category)] = (
                    True,
                    _CATEGORY_TRIALS[gains[:, category].argmax()],
                )
        return found

    def _precision(self, categories: tuple[int, ...]) -> Array:
        trend = TREND_PRIOR**-2.0 * (1 + TREND_ROWS / len(self.response))
        return np.r_[trend, np.full(len(categories), CATEGORY_PRIOR**-2.0)]

    def _cost(self, verdict: Verdict) -> float:
        """Return minus the log prior."""
        each = CATEGORY_COST + np.log(max(self.categories.members.shape[1], 1))
        return verdict.law.cost(self._precision(verdict.categories)) + each * len(
            verdict.categories
        )

    def _step(self, verdict: Verdict, counted: Array, step: int, search: bool) -> Verdict | None:
        if (found := self.residuals(verdict, counted)) is None:
            return None
        (rows, trend), categories = found, verdict.categories
        judged = noise_law.refit(verdict.law, rows, self._precision(categories))
        if search and (more := self._more_categories(judged, rows, categories)):
            categories += tuple(more)
            law = replace(judged.law, scale=np.r_[judged.law.scale, list(more.values())])
            rows = replace(rows, terms=self._terms(trend, self.response - rows.value, categories))
            judged = noise_law.refit(law, rows, self._precision(categories))

        score = judged.log_density @ counted
        if (member := verdict.membership[SHIFTED]).any():
            merged = np.logaddexp(*rows.log_shares[WILD:])
            shares = np.stack([rows.log_shares[CLEAN], merged, merged])
            bare = replace(rows, log_shares=shares, log_shifted=np.full(len(member), -np.inf))
            without = Judgement(judged.law, bare)
            distance = abs(np.average(rows.value / judged.sd, weights=member))
            score -= np.interp(distance, CLUSTER_DISTANCES, CLUSTER_COSTS)
            if score < without.log_density @ counted and step >= _CLUSTER_STEPS:
                judged, rows, score = without, bare, without.log_density @ counted

        (weights, offsets), membership = judged.sites(), judged.membership
        if step >= _UNDAMPED_STEPS:  # rows that judge each other can take turns
            weights = (weights + verdict.weights) / 2
            membership = (membership + verdict.membership * (membership > 0)) / 2
        own = slice(1, len(TREND_PRIOR))
        ignored = np.exp((TREND_TRUST - 1) * rows.terms[:, own] @ judged.law.scale[own])
        sds = judged.sd, judged.sd * ignored / np.sqrt(np.mean(ignored**2))
        fresh = Verdict(
            judged.law,
            trend,
            categories,
            membership,
            *sds,
            weights * counted,
            offsets,
            rows,
            judged.log_density,
        )
        return replace(fresh, score=score - self._cost(fresh))

    def fit(
        self, start: Verdict, known: Sequence[Verdict] = (), counted: Array | None = None
    ) -> Verdict | None:
        """Iterate from a start; return None on reaching a `known` fit, or running out of rows.

        Rows that are not `counted` are judged, but have no effect.
        """
        counted = np.ones(len(self.response)) if counted is None else counted
        verdict, search = replace(start, weights=start.weights * counted), True
        for step in range(_MOST_STEPS):
            before, found = verdict, self._step(verdict, counted, step, search)
            if found is None or any(_distance(found, other) < _ARRIVED for other in known):
                return None
            verdict, search = found, found.categories != before.categories
            if not search and _distance(verdict, before) < _SETTLED:
                break
        return verdict


def _distance(first: Verdict, second: Verdict) -> float:
    """Return the root mean square change in the rows' pulls on the fit, and in their scales."""
    reach, z = first.rows.reach, first.rows.value
    pulls = [
        x.weights * (z - x.offsets) / (x.sd * (1 + x.weights * reach)) for x in (first, second)
    ]
    return float(np.sqrt(np.mean((pulls[0] - pulls[1]) ** 2 + np.log(first.sd / second.sd) ** 2)))
