"""Which rows are wrong, from nothing but their log densities. It serves any likelihood.

A right row's log density falls short of its peak by about a Gamma amount: for a Normal, by half a
chi-square. That gives each row a tail probability at each draw, and so the size of a Normal score
``z``. Over the draws it has mean ``m`` and variance ``v``, and without the row it would be

    m / sqrt(1 - v)  if the fit holds the row,        m / sqrt(1 + v)  if it was left out.

Where responses are numbers that can be simulated, the scores get their signs from the replicates,
and else at random. They are then searched as the residuals of a model with an intercept alone,
whose noise has an sd of at least 1. So one posterior chooses the rows on both routes.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri, ndtri_exp

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.hyperparameters import Hyperparameters
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices, Prior
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.robust.driver import KnownRows, find_errors

_MOST_LEVERAGE = 0.8  # the variance of a score over some draws is too rough for more
_NEAREST = 0.05  # the share of the draws that shows how much nearer more draws could come
_LARGEST = 1e6
_SKEWS = 0.3, np.sqrt(8)  # of a shortfall: for a vector of 90 Normal elements, and for a scalar
_BULK = 2.5  # within this score, the replicates themselves give the tail probability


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
    # A far row's score also varies with the noise's sd, which the search fits. So the mean
    # is not shrunk if the lowest score, extrapolated to more draws, exceeds half of it.
    nearest, near = np.quantile(z, [0, _NEAREST], axis=0)
    left_out = np.clip(2 * (2 * nearest - near), mean / np.sqrt(1 + variance), mean)
    return np.where(kept, mean / np.sqrt(1 - variance.clip(0, _MOST_LEVERAGE)), left_out)


def signed(scores: Array, responses: Array, replicates: Array | None) -> Array:
    """Give signs to the scores of n `responses`, by any `replicates` of them, of shape (S, n)."""
    uniform = np.random.default_rng(0).random(len(scores))
    if replicates is None:
        return np.where(uniform < 0.5, scores, -scores)
    below, ties = np.sum(replicates < responses, axis=0), np.sum(replicates == responses, axis=0)
    ranked = ndtri((below + uniform * (ties + 1)) / (len(replicates) + 1))
    return np.where(scores > _BULK, np.copysign(scores, ranked), ranked)


@np.errstate(all="ignore")
def error_probability(scores: Array, known: KnownRows) -> Array:
    """Return that of each of n rows, given their `signed` scores."""
    ones = np.ones(len(scores))
    matrices = ModelMatrices(0 * ones, ones[:, None], Prior(np.eye(1), np.zeros(1)), ones)
    hyper = Hyperparameters(np.empty((1, 0)), (), np.empty((0, 2)), lambda _: 0.0)
    model = LatentGaussianModel(scores, hyper, lambda _: matrices, NotImplemented)
    return find_errors(central_posterior(model), known, least_noise=1.0)[1].probability


def far_out(scores: Array, expected: float) -> Array:
    """Mark the scores beyond which only an `expected` number of right rows would lie."""
    return scores > -ndtri(expected / len(scores) / 2)
