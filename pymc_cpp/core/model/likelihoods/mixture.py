"""A likelihood mixed over the draws: the last axis of its parameters, of shape (rows, draws).

p(y) = mean over t of p(y | parameters[t])
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import Likelihood

_DOUBLINGS = 62  # more would overflow a whole number
_QUANTILE_ERROR = 1e-10  # as a share of the bracket, which spans a few sd


def thinning(total: int, most: int | None) -> slice:
    """Select at most `most` evenly spaced draws of `total`."""
    return slice(None, None, 1 if most is None else -(-total // most))


def _thinned(likelihood: Likelihood, most: int | None) -> Likelihood:
    return likelihood.map(lambda x: x[:, thinning(x.shape[1], most)])


def _bracket(holds: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Widen a guess, until a rising condition fails at its low end and holds at its high one."""
    for _ in range(_DOUBLINGS):
        early, late, width = holds(low), ~holds(high), 2 * (high - low)
        if not (early | late).any():
            break
        low, high = low - early * width, high + late * width
    return low, high


def least_integer(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find where a rising condition starts to hold, by bisection from a guess at a bracket."""
    low, high = _bracket(holds, low, high)
    for _ in range(_DOUBLINGS):
        if np.all(high - low <= 1):
            break
        reached = holds(middle := np.ceil((low + high) / 2))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def support(likelihood: Likelihood, rows: int) -> tuple[Array, Array]:
    """Return each row's least and greatest response at any draw, of shape (rows,)."""
    low, high = map(np.atleast_2d, likelihood.bounds())
    return np.broadcast_to(low.min(axis=1), rows), np.broadcast_to(high.max(axis=1), rows)


def quantile(likelihood: Likelihood, rows: int, level: float) -> Array:
    """Return each row's least possible response at which the mixture's cdf reaches `level`."""
    likelihood = _thinned(likelihood, likelihood.quantile_draws)

    def reached(y: Array) -> Array:
        return likelihood.cdf(y[:, None]).mean(axis=1) >= level

    guesses = (np.median(likelihood.cuts(np.array([z])), axis=1) for z in (-2.0, 2.0))
    ends = [np.broadcast_to(x, rows) for x in guesses]
    if likelihood.discrete:
        return least_integer(reached, np.floor(ends[0]) - 1, np.ceil(ends[1])) + 0.0

    low, high = support(likelihood, rows)
    at_atom = np.isfinite(low) & reached(low)
    start, stop = (np.nan_to_num(likelihood.warp(x), nan=0.0, neginf=-30, posinf=30) for x in ends)
    stop = np.where(stop > start, stop, start + 1)
    start, stop = _bracket(
        lambda x: np.where(at_atom, x >= stop, reached(likelihood.unwarp(x))), start, stop
    )

    def gap(share: Array, row: Array) -> Array:
        some = likelihood if len(row) == rows else likelihood.map(lambda x: x[row % len(x)])
        y = likelihood.unwarp(start[row] + share * (stop - start)[row])
        return some.cdf(y[:, None]).mean(axis=1) - level

    whole = np.zeros(rows), np.ones(rows)
    root = find_root(gap, whole, args=(np.arange(rows),), tolerances={"xatol": _QUANTILE_ERROR})
    # Where the cdf jumps over the level, as at a censoring bound, only the upper end is past it.
    share = np.where(root.f_x >= 0, root.x, np.maximum(*root.bracket))
    inside = np.clip(likelihood.unwarp(start + share * (stop - start)), low, high)
    return np.where(at_atom, low, inside)


def log_density(likelihood: Likelihood, y: Array, sides: Array | None = None) -> Array:
    """Return the log density of one response for each row; NaN where it is missing.

    Where `sides` is -1 or 1, the response is censored, and its score is that of its tail.
    """
    likelihood = _thinned(likelihood, likelihood.density_draws)
    each = likelihood.log_density(y[:, None])
    for side in () if sides is None else np.unique(sides[sides != 0]):
        each = np.where((sides == side)[:, None], likelihood.log_tail(y[:, None], side), each)
    return np.where(np.isnan(y), np.nan, logsumexp(each, axis=1) - np.log(each.shape[1]))


def moments(likelihood: Likelihood, shape: tuple[int, ...], masses: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a mixture with given masses, such as a quadrature's."""
    means, variances = (
        np.broadcast_to(x, shape) for x in (likelihood.mean(), likelihood.variance())
    )
    mean = means @ masses
    return mean, (variances + np.square(means - mean[:, None])) @ masses
