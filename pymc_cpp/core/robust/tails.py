"""Which rows are wrong, from nothing but their log densities. It serves any likelihood.

A right row's log density falls short of its peak by about a Gamma amount: for a Normal, by half a
chi-square. That gives each row a tail probability at each draw, and so the size of a Normal score
``z``. Over the draws it has mean ``m`` and variance ``v``, and without the row it would be

    m / sqrt(1 - v)  if the fit holds the row,        m / sqrt(1 + v)  if it was left out.

Those scores get the posterior of `account`, with lone errors only and symmetric clean noise:

    p(z[i]) = (1 - rate) * clean(z[i] / level; tail) / level + rate * size(z[i])
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri, ndtri_exp, softmax

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.clean_noise import clean_parts
from pymc_cpp.core.robust.prior import ErrorPrior

_MOST_LEVERAGE = 0.8  # the variance of a score over some draws is too rough for more
_NEAREST = 0.05  # the share of the draws that shows how much nearer more draws could come
_LARGEST = 1e6
_SKEWS = 0.3, np.sqrt(8)  # of a shortfall: for a vector of 90 Normal elements, and for a scalar
_LEVELS, _TAILS, _RATES = np.geomspace(1, 4, 15), 6, 24  # the grid; the last two count points


class Reference(NamedTuple):
    """The mean and the sd of the log densities of right rows, (n,), and their common skewness."""

    mean: Array
    sd: Array
    skew: float

    @classmethod
    def of_replicates(cls, densities: Array) -> "Reference":
        """Take it from the log densities of simulated responses, of shape (S, n)."""
        densities = np.where(np.isfinite(densities), densities, np.nan)
        mean, sd = np.nanmean(densities, axis=0), np.nanstd(densities, axis=0)
        # A row whose outcome is all but certain has varied too little to tell.
        sd = np.fmax(sd, np.nanmedian(sd) / 2)
        skew = -np.nanmedian(np.nanmean(((densities - mean) / sd) ** 3, axis=0))
        return cls(mean, sd, float(np.clip(skew, *_SKEWS)))

    @classmethod
    def of_other_rows(cls, densities: Array, size: int, share: float) -> "Reference":
        """Where nothing can be simulated, match the quantiles of the best `share` of the rows.

        The `densities` have shape (S, n), and each row has `size` elements.
        """
        skew = max(np.sqrt(8 / size), _SKEWS[0])
        levels = np.array([share / 2, share * 0.95])
        low, high = np.quantile(-densities.clip(-_LARGEST), levels)
        standard = stats.pearson3.ppf(levels, skew)
        sd = max((high - low) / np.diff(standard)[0], np.sqrt(size / 2))
        return cls(np.array(sd * standard[0] - low), np.array(sd), float(skew))


def loo_scores(densities: Array, reference: Reference, kept: Array, *, discrete: bool) -> Array:
    """Return the size of each row's Normal score, (n,), from its log `densities`, (S, n)."""
    shape = 4 / reference.skew**2
    shortfall = shape + np.sqrt(shape) * (reference.mean - densities) / reference.sd
    shortfall = np.nan_to_num(shortfall, nan=_LARGEST**2).clip(0, _LARGEST**2)
    # Where the tail underflows, the density stands for it.
    log_tail = np.maximum(
        stats.gamma.logsf(shortfall, shape),
        np.where(shortfall > 50 * shape, stats.gamma.logpdf(shortfall, shape), -np.inf),
    )
    if discrete:  # no tail is less than the response's own probability
        log_tail = np.fmax(log_tail, np.minimum(densities, 0))
    z = -ndtri_exp(log_tail - np.log(2))
    mean, variance = z.mean(axis=0), z.var(axis=0)
    # A far row's score also varies with the noise's sd. It is then known by the nearest draws.
    nearest, near = np.quantile(z, [0, _NEAREST], axis=0)
    left_out = np.maximum(mean / np.sqrt(1 + variance), 2 * nearest - near)
    return np.where(kept, mean / np.sqrt(1 - variance.clip(0, _MOST_LEVERAGE)), left_out)


def error_probability(scores: Array, free: Array, prior: ErrorPrior) -> Array:
    """Return that of each of n rows, given their `loo_scores`. Only the `free` can be wrong."""
    rates = stats.beta.ppf((np.arange(_RATES) + 0.5) / _RATES, *prior.rate)
    rates = np.r_[rates, 2 * rates[-1]][:, None]  # the last stands for the prior's far tail
    widths = np.r_[np.ones(_RATES), _RATES * stats.beta.sf(rates[-1, 0], *prior.rate)]
    heights, shares = [], []
    for level, tail in product(_LEVELS, np.linspace(*prior.tails, _TAILS)):
        masses, _, variances = (x[:, None] for x in clean_parts(tail, 0.0))
        clean = logsumexp(-((scores / level) ** 2 / variances + np.log(variances)) / 2, 0, masses)
        clean += stats.norm.logpdf(0) - np.log(level)
        wrong = np.where(free, prior.log_size(scores, level), -np.inf)
        most = np.maximum(clean, wrong)
        errors = rates * np.exp(wrong - most)
        both = errors + (1 - rates * free) * np.exp(clean - most)
        each = np.log(both).sum(axis=1) + np.log(widths) + most.sum()
        cost = np.log1p((np.log(level) / prior.level) ** 2) + (tail / prior.tail) ** 2 / 2
        heights.append(logsumexp(each) - cost)
        shares.append(softmax(each) @ (errors / both))
    return np.minimum(softmax(heights) @ shares, 1.0)


def far_out(scores: Array, expected: float) -> Array:
    """Mark the scores beyond which only an `expected` number of right rows would lie."""
    return scores > -ndtri(expected / len(scores) / 2)
