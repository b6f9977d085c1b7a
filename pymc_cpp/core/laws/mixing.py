"""Mix a law over the last axis of its parameters, which runs over draws or quadrature nodes."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.laws.law import Law

_DOUBLINGS, _HALVINGS = 62, 24


def least(holds: Callable[[Array], Array], low: Array, high: Array, *, whole: bool) -> Array:
    """Find where a rising condition starts to hold, from a guess at a bracket, by bisection."""
    for _ in range(_DOUBLINGS):
        early, late, width = holds(low), ~holds(high), 2 * (high - low)
        if not (early | late).any():
            break
        low, high = low - early * width, high + late * width
    for _ in range(_DOUBLINGS if whole else _HALVINGS):
        if whole and np.all(high - low <= 1):
            break
        middle = np.ceil((low + high) / 2) if whole else (low + high) / 2
        reached = holds(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def quantile(law: Law, rows: int, level: float) -> Array:
    """Return one quantile for each row of parameters of shape (rows, draws), a possible value."""
    low, high = (
        np.broadcast_to(f(np.atleast_2d(x), 1), rows)
        for f, x in zip((np.min, np.max), law.bounds(), strict=True)
    )

    def reached(y: Array) -> Array:
        return law.cdf(y[:, None]).mean(axis=1) >= level

    ends = [np.broadcast_to(np.median(law.cuts(np.array([z])), axis=1), rows) for z in (-2.0, 2.0)]
    if law.discrete:
        return least(reached, np.floor(ends[0]) - 1, np.ceil(ends[1]), whole=True)
    start, stop = (np.nan_to_num(law.warp(x), nan=0.0, neginf=-30, posinf=30) for x in ends)
    stop = np.where(stop > start, stop, start + 1)
    at_least = reached(low) & np.isfinite(low)
    found = least(
        lambda x: np.where(at_least, x >= stop, reached(law.unwarp(x))), start, stop, whole=False
    )
    return np.where(at_least, low, np.clip(law.unwarp(found), low, high))


def log_density(law: Law, y: Array) -> Array:
    """Return the log density of one response for each row; NaN where it is missing."""
    each = law.log_density(y[:, None])
    return np.where(np.isnan(y), np.nan, logsumexp(each, axis=1) - np.log(each.shape[1]))
