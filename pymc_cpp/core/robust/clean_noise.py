"""Clean noise: the user's likelihood, relaxed to be the rival of "these rows are wrong".

The Normal score of a clean response is

    z[i] = sd[i] * (centre + skew * (V - 1) / sd(V) + sqrt(V) * Z), scaled to variance sd[i]**2

with Z standard Normal, V log-Normal of mean 1, and `tail` the sd of log V. ``log sd[i]`` is linear
in the terms of `scale_terms`. With no tail, no skew and an sd of 1, that is the user's likelihood.
Given V it is Normal, so its density is a sum over a grid of V. Fisher scoring finds the parameters.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.robust.prior import ErrorPrior
from pymc_cpp.core.robust.scale_terms import Trend
from pymc_cpp.core.robust.scores import Scores

_SPACING = 0.6
_NODES = _SPACING * np.arange(-4, 7)  # of log V, in its sd
_MASSES = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
_LARGEST_STEP, _STEPS, _LEAST_GAIN = 0.7, 30, 0.2  # the gain is in nats
_DIFFERENCE = 1e-5
_CATEGORY_TRIALS = np.array([-1.6, -0.6, 0.6, 1.4, 2.6])  # of its log scale
_MOST_CATEGORIES = 40
TAIL, SKEW, CENTRE, LEVEL, TREND = 0, 1, 2, 3, slice(4, 7)


def clean_parts(tail: float, skew: float) -> tuple[Array, Array, Array]:
    """Return clean noise as a Normal mixture: shares, means and variances, each of shape (K,)."""
    mixing = np.exp(max(tail, _DIFFERENCE) * _NODES)
    mixing /= _MASSES @ mixing
    slope = skew / np.sqrt(_MASSES @ (mixing - 1) ** 2)
    means = slope * (mixing - 1)
    # Each part also covers the gap to its neighbours, or a skewed density would have bumps.
    variances = mixing + (0.5 * slope * mixing * tail * _SPACING) ** 2
    total = _MASSES @ (means**2 + variances)
    return _MASSES, means / np.sqrt(total), variances / total


def _precision(z: Array, leverage_odds: Array | float, tail: float) -> Array:
    """Return the expected precision of standardised scores, under symmetric noise."""
    shares, _, variances = clean_parts(tail, 0.0)
    precisions = 1 / (variances[:, None] + leverage_odds)
    exponents = -0.5 * np.minimum(z**2, 1e6) * (precisions - precisions[-1])
    parts = np.exp(exponents) * np.sqrt(precisions)
    return (shares @ (parts * precisions)) / (shares @ parts)


@dataclass(frozen=True)
class NoiseSetting:
    """What the noise of all accounts has in common.

    Attributes
    ----------
    prior : ErrorPrior
    members : csc_array of shape (n, c)
        The rows of each category.
    additive : bool
        Whether the scores are residuals. Otherwise they have a centre, since the mean that the
        user's likelihood fits is not the one at which they average 0.
    normal : bool
        Whether the level alone is fitted.
    trend_trust : float
        The power of the sd's trend that weights the rows.
    """

    prior: ErrorPrior
    members: Matrix
    additive: bool
    normal: bool = False
    trend_trust: float = 1.0


@dataclass(frozen=True)
class CleanNoise:
    """Its parameters, and what they say of some scores. Shapes are (n,) unless stated.

    Attributes
    ----------
    setting : NoiseSetting
    values : ndarray of shape (7 + k,)
        The tail, the skew and the centre; then the coefficients of the log sd.
    categories : tuple of int
        The k that have an sd of their own.
    trend : Trend
    fitted, counts, least_sd : ndarray
        Each row's predictor, how often it counts as clean, and a floor under its sd.
    scores : Scores
    """

    setting: NoiseSetting
    values: Array
    categories: tuple[int, ...]
    trend: Trend
    fitted: Array
    counts: Array
    least_sd: Array
    scores: Scores

    @cached_property
    def _terms(self) -> Array:
        terms = self.trend.terms(self.fitted)
        if not self.categories:
            return terms
        return np.hstack([terms, self.setting.members[:, list(self.categories)].toarray()])

    @cached_property
    def sd(self) -> Array:
        """Of each row's clean score."""
        return np.maximum(np.exp(self._terms @ self.values[LEVEL:]), self.least_sd)

    @cached_property
    def typical_sd(self) -> float:
        """Their geometric mean."""
        return float(np.exp(np.average(np.log(self.sd), weights=self.counts)))

    def sd_of(self, rows: Array) -> float:
        """Return the sd that an error of some rows is measured in: theirs, or the typical one."""
        return max(self.typical_sd, float(np.median(self.sd[rows])))

    def parts(self) -> tuple[Array, Array, Array]:
        """Return the `clean_parts`."""
        return clean_parts(self.values[TAIL], self.values[SKEW])

    def _mixture(self, scores: Scores, sd: Array) -> tuple[Array, Array, Array]:
        """Return the log density, and its slopes in each part's mean and variance, (K, n)."""
        shares, means, variances = (x[:, None] for x in self.parts())
        variances = sd**2 * variances + scores.leverage_odds
        each, first, second = scores.normal(sd * (means + self.values[CENTRE]), variances)
        peak = each.max(axis=0)
        parts = shares * np.exp(each - peak)
        parts /= (total := parts.sum(axis=0))
        by_mean = parts * first / np.sqrt(variances)
        return peak + np.log(total), by_mean, parts * (second - 1) / (2 * variances)

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        return self._mixture(self.scores, self.sd)

    def log_density(self, scores: Scores | None = None, rows: Array | None = None) -> Array:
        """Return that of each response as a clean one; or of some `rows`, with other `scores`."""
        if scores is None:
            return self._own[0] + self.scores.log_jacobian
        return self._mixture(scores, self.sd[rows])[0] + scores.log_jacobian

    def deviance(self) -> Array:
        """Return each row's misfit: under Normal noise, its squared standardised score."""
        peak = np.log(2 * np.pi * (self.sd**2 + self.scores.leverage_odds))
        peak[self.scores.intervals] = 0.0
        return np.maximum(-2 * self._own[0] - peak, 1.0)

    def mean_log_density(self) -> float:
        """Return that of the clean responses."""
        return float(self.log_density()[self.counts > 0].mean())

    @cached_property
    def _prior_precision(self) -> Array:
        """For the level, that of the Normal whose slope is the Cauchy's here."""
        prior, values = self.setting.prior, self.values
        trend = np.array(prior.trend) ** -2.0 * (1 + prior.trend_rows / self.counts.sum())
        level = 2 / (prior.level**2 + values[LEVEL] ** 2)
        categories = np.full(len(self.categories), prior.category**-2.0)
        return np.r_[prior.tail**-2, prior.skew**-2, 1.0, level, trend, categories]

    @property
    def _category_cost(self) -> float:
        return self.setting.prior.category_cost + np.log(max(self.setting.members.shape[1], 1))

    @cached_property
    def log_prior(self) -> float:
        """Of the parameters, up to a constant."""
        costs = self._prior_precision * self.values**2 / 2
        costs[LEVEL] = np.log1p((self.values[LEVEL] / self.setting.prior.level) ** 2)
        return float(-costs.sum() - self._category_cost * len(self.categories))

    def gain_over_the_likelihood(self) -> float:
        """Return how much better than the user's own likelihood it fits, less its cost."""
        own, kept = self.scores.normal(0.0, 1 + self.scores.leverage_odds)[0], self.counts > 0
        return max(self.counts[kept] @ (self._own[0] - own)[kept] + self.log_prior, 0.0)

    def _gain_over(self, other: Self) -> float:
        return self.counts @ (self._own[0] - other._own[0]) + self.log_prior - other.log_prior

    @property
    def _limits(self) -> Array:
        return np.transpose([self.setting.prior.tails, self.setting.prior.skews])

    def _step(self) -> Array:
        """Return a step of Fisher scoring."""
        (_, by_mean, by_variance), sd, values = self._own, self.sd, self.values
        here = np.array(self.parts())
        slopes = []
        for change in _DIFFERENCE * np.eye(2):
            _, means, variances = (clean_parts(*values[:2] + change) - here) / _DIFFERENCE
            slopes.append(sd * (means @ by_mean) + sd**2 * (variances @ by_variance))
        by_log_sd = sd * ((here[1] + values[CENTRE]) @ by_mean + 2 * sd * (here[2] @ by_variance))
        by_log_sd *= (sd > self.least_sd) | (self.counts @ by_log_sd > 0)
        table = np.vstack([*slopes, sd * by_mean.sum(axis=0), self._terms.T * by_log_sd])
        table = np.where(self.counts > 0, table, 0.0)
        gradient = table @ self.counts - self._prior_precision * values
        information = (table * self.counts) @ table.T + np.diag(self._prior_precision + 1.0)
        free, (low, high) = np.ones(len(values), bool), self._limits
        # A shape parameter that presses on its limit stays there.
        free[:2] = np.where(gradient[:2] < 0, values[:2] > low, values[:2] < high)
        free[CENTRE] = not self.setting.additive
        if self.setting.normal:
            free = np.arange(len(values)) == LEVEL
        step = np.zeros(len(values))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        return step / max(1.0, np.abs(step).max() / _LARGEST_STEP)

    def maximised(self, least_gain: float = _LEAST_GAIN) -> Self:
        """Take steps, each of which is shortened until it gains, until they gain little."""
        best = self
        for _ in range(_STEPS):
            step = best._step()
            for share in 1.0, 0.3:
                values = best.values + share * step
                values[:2] = values[:2].clip(*self._limits) * (not self.setting.normal)
                if (gain := (trial := replace(best, values=values))._gain_over(best)) > 0:
                    best = trial
                    break
            if not gain > least_gain:
                break
        return best

    def with_more_categories(self) -> Self:
        """Give an sd of their own to the categories that gain more than it costs."""
        members, room = self.setting.members, _MOST_CATEGORIES - len(self.categories)
        if self.setting.normal or not members.shape[1]:
            return self
        widths = [np.maximum(self.sd * np.exp(x), self.least_sd) for x in _CATEGORY_TRIALS]
        trials = [self._mixture(self.scores, sd)[0] for sd in widths]
        gains = ((trials - self._own[0]) * self.counts) @ members
        gains[:, list(self.categories)] = 0.0
        best, scales, taken = gains.max(axis=0), {}, np.zeros(len(self.counts), dtype=bool)
        passing = np.flatnonzero(best > self._category_cost)
        for category in passing[np.argsort(-best[passing])][:room]:
            rows = members.indices[members.indptr[category] : members.indptr[category + 1]]
            if not taken[rows].any():
                taken[rows] = True
                scales[int(category)] = _CATEGORY_TRIALS[gains[:, category].argmax()]
        if not scales:
            return self
        values = np.r_[self.values, list(scales.values())]
        return replace(self, values=values, categories=(*self.categories, *scales)).maximised()

    @cached_property
    def working_sd(self) -> Array:
        """The `sd`, with only the trusted part of its trend."""
        ignored = np.exp((self.setting.trend_trust - 1) * self._terms[:, 1:4] @ self.values[TREND])
        return self.sd * ignored / np.sqrt(np.mean(ignored**2))

    def weights_and_offsets(self) -> tuple[Array, Array]:
        """Return weights, and offsets, under which least squares finds the mean of clean noise.

        The weights are those of the noise's symmetric counterpart. Its own would fit the sharp edge
        of skewed noise, which says little of the mean when the model is only roughly right.
        """
        tail, odds = self.values[TAIL] / np.hypot(1, self.values[SKEW]), self.leverage_odds
        shares, means, variances = self.parts()
        even = np.abs(_NODES) <= -_NODES[0]
        typical = np.ravel(means[:, None] + np.sqrt(variances)[:, None] * _NODES[even])
        masses = np.outer(shares, _MASSES[even]).ravel() * _precision(typical, 0.0, tail)
        offset = self.setting.additive * masses @ typical / masses.sum()
        expected = _precision(self.scores.value / self.sd, odds, tail)
        return expected / np.maximum(1 - expected * odds, 1e-12), self.sd * offset

    @property
    def leverage_odds(self) -> Array:
        """The variance of each row's predictor, over that of its clean noise."""
        return self.scores.leverage_odds / self.sd**2
