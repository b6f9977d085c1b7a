"""A likelihood mixed over the draws: the last axis of its parameters, of shape (rows, draws).

p(y) = mean over t of p(y | parameters[t])
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import Likelihood

_DOUBLINGS = 62  # more would overflow a whole number
_CANCELLING = 1e-8  # below it, 1 - cdf has lost half of its digits
_GUESSING_DRAWS, _CORRECTIONS, _TAIL_DRAWS = 10, 3, 400
# In Normal scores: a gap that one Newton step closes to within the draws' Monte Carlo error.
_SMALL_GAP = 0.05
_STEP, _LOG_SLOPE = 0.01, 1.0  # in sd, for a slope; and how far that may be from 1 over the sd
# Errors in a Normal score: with all draws, with some of them, and for a guess.
_EXACT, _THINNED, _ROUGH = 1e-10, 1e-5, 1e-3
_GUESS, _MOST_STEPS = (-0.3, 0.3), 100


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


def _of_rows(likelihood: Likelihood, rows: Array) -> Likelihood:
    return likelihood.map(lambda x: x if len(x) == 1 else x[rows])


def _cdf(likelihood: Likelihood, y: Array) -> Array:
    return likelihood.cdf(y[:, None]).mean(axis=1)


def quantile(likelihood: Likelihood, rows: int, level: float) -> Array:
    """Return each row's least possible response at which the mixture's cdf reaches `level`.

    Where the likelihood allows thinning, a few draws give a guess, and the others correct it. Only
    rows for which that fails are searched with them all.
    """
    if likelihood.quantile_draws is None:
        return _search(likelihood, rows, level, _EXACT)
    likelihood = likelihood.condensed(count := likelihood.quantile_draws)
    if count <= _GUESSING_DRAWS:
        return _search(likelihood, rows, level, _THINNED)
    few = likelihood.with_draws(_GUESSING_DRAWS)
    found = _search(few, rows, level, _ROUGH)
    correct = _checked_integers if likelihood.discrete else _newton_steps
    if (failed := correct(likelihood, few, found, level)).size:
        found[failed] = _search(_of_rows(likelihood, failed), len(failed), level, _THINNED)
    return found


def _checked_integers(every: Likelihood, few: Likelihood, found: Array, level: float) -> Array:
    """Move guesses in place, by 1 at a time, and return the rows that need more."""
    rows, down = np.arange(len(found)), _cdf(every, found) >= level
    for _ in range(_CORRECTIONS):
        neighbour = found[rows] + np.where(down, -1, 1)
        settled = down != (_cdf(_of_rows(every, rows), neighbour) >= level)
        found[rows] = np.where(down & settled, found[rows], neighbour)
        if not (rows := rows[~settled]).size:
            break
        down = down[~settled]
    return rows


def _newton_steps(every: Likelihood, few: Likelihood, found: Array, level: float) -> Array:
    """Correct guesses in place, and return the rows that need more.

    The Normal score of the cdf is nearly linear in the warped response.
    """
    rows, at, target = np.arange(len(found)), every.warp(found), ndtri(level)
    low, high = (np.median(few.warp(few.cuts(np.array([z]))), axis=1) for z in (-0.5, 0.5))
    width, (least, most) = high - low, support(every, len(found))
    slope = (ndtri(_cdf(few, few.unwarp(at + _STEP * width))) - target) / (_STEP * width)
    failed = np.ones(len(found), dtype=bool)
    for _ in range(_CORRECTIONS):
        gap = ndtri(_cdf(_of_rows(every, rows), every.unwarp(at))) - target
        at = at - gap / slope
        # A guess at an atom, or on a stretch with hardly any mass, has no slope to go by.
        usable = np.isfinite(at) & (np.abs(np.log(slope * width)) < _LOG_SLOPE)
        settled = usable & (np.abs(gap) < _SMALL_GAP)
        failed[rows[np.abs(gap) < 2 * _ROUGH]] = False  # as among errors, which all draws share
        found[rows[settled]], failed[rows[settled]] = every.unwarp(at[settled]), False
        if not (going := usable & ~settled).any():
            break
        rows, at, slope, width = (
            np.broadcast_to(x, going.shape)[going] for x in (rows, at, slope, width)
        )
    return np.flatnonzero(failed | (found <= least) | (found >= most))


def _search(likelihood: Likelihood, rows: int, level: float, error: float) -> Array:
    """Find the quantiles of a mixture of all its draws, to an `error` in their Normal scores."""
    score = ndtri(level)
    guesses = (np.median(likelihood.cuts(np.array([score + x])), axis=1) for x in _GUESS)
    ends = [np.broadcast_to(x, rows) for x in guesses]
    if likelihood.discrete:
        low, high = np.floor(ends[0]) - 1, np.ceil(ends[1])
        return least_integer(lambda y: _cdf(likelihood, y) >= level, low, high) + 0.0

    (low, high), atoms = support(likelihood, rows), np.full(rows, np.nan)
    if likelihood.has_atoms and np.isfinite(high).any():
        atoms = np.where(_cdf(likelihood, np.nextafter(high, -np.inf)) < level, high, atoms)
    if likelihood.has_atoms and np.isfinite(low).any():
        atoms = np.where(_cdf(likelihood, low) >= level, low, atoms)
    start, stop = (np.nan_to_num(likelihood.warp(x), nan=0.0, neginf=-30, posinf=30) for x in ends)

    def gap(at: Array) -> Array:
        scores = ndtri(_cdf(likelihood, likelihood.unwarp(at)).clip(1e-300, 1 - 1e-16))
        return np.where(np.isnan(atoms), scores - score, 0.0)

    root = _rising_root(gap, start, np.where(stop > start, stop, start + 1), error)
    return np.where(np.isnan(atoms), np.clip(likelihood.unwarp(root), low, high), atoms)


def _rising_root(
    function: Callable[[Array], Array], low: Array, high: Array, error: float
) -> Array:
    """Widen a guess at a bracket, and close it by the Illinois method.

    SciPy's ``find_root`` spends longer on its bookkeeping than a block of rows takes to evaluate.
    """
    ends = np.stack([low, high])
    values, rows = np.stack([function(low), function(high)]), np.arange(len(low))
    for _ in range(_DOUBLINGS):
        if not (outside := (values[0] > 0) | (values[1] < 0)).any():
            break
        side = 1 * (values[1] < 0)
        further = ends[side, rows] + 2 * (ends[side, rows] - ends[1 - side, rows])
        ends = np.where(outside, np.where(side, [ends[1], further], [further, ends[0]]), ends)
        new = function(further)
        values = np.where(outside, np.where(side, [values[1], new], [new, values[0]]), values)
    root, last = np.full(len(low), np.nan), np.full(len(low), -1)
    for _ in range(_MOST_STEPS):
        trial = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1] - 1e-300)
        new = function(trial)
        root = np.where(np.isnan(root) & ~(np.abs(new) > error), trial, root)
        if not np.isnan(root).any():
            break
        side = 1 * (new >= 0)
        values[1 - side, rows] /= 1 + (side == last)  # an end that stays is given less weight
        ends[side, rows], values[side, rows], last = trial, new, side
    return np.where(np.isnan(root), ends[1], root)


def log_density(likelihood: Likelihood, y: Array, sides: Array | None = None) -> Array:
    """Return the log density of one response for each row; NaN where it is missing.

    Where `sides` is -1 or 1, the response is censored, and its score is that of its tail.
    """
    likelihood = likelihood.with_draws(likelihood.density_draws)
    each = likelihood.log_density(y[:, None])
    for side in () if sides is None else np.unique(sides[sides != 0]):
        each = np.where((sides == side)[:, None], likelihood.log_tail(y[:, None], side), each)
    return np.where(np.isnan(y), np.nan, logsumexp(each, axis=1) - np.log(each.shape[1]))


def tail_probability(likelihood: Likelihood, y: Array, sides: Array | None = None) -> Array:
    """Return twice the probability of the nearer tail beyond each row's response; NaN if missing.

    A response with mass of its own has half of that in each tail, as in a mid-p value. One that
    is censored, by `sides`, can only be too far out on that side.
    """
    likelihood, at = likelihood.with_draws(likelihood.density_draws or _TAIL_DRAWS), y[:, None]
    before = at - 1 if likelihood.discrete else np.nextafter(at, -np.inf)
    if sides is not None:
        at, before = (
            np.where(sides[:, None] > 0, before, at),
            np.where(sides[:, None] < 0, at, before),
        )

    def both(tail: Callable[[Array], Array]) -> Array:
        return (tail(before) + tail(at) if likelihood.has_atoms else 2 * tail(at)).mean(axis=1)

    below = both(likelihood.cdf)
    above = both(likelihood.sf) if np.any(2 - below < _CANCELLING) else 2 - below
    if sides is not None:
        below, above = np.where(sides > 0, 1.0, below), np.where(sides < 0, 1.0, above)
    return np.where(np.isnan(y), np.nan, np.clip(np.minimum(below, above), 0.0, 1.0))


def moments(likelihood: Likelihood, shape: tuple[int, ...], masses: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a mixture with given masses, such as a quadrature's."""
    means, variances = (
        np.broadcast_to(x, shape) for x in (likelihood.mean(), likelihood.variance())
    )
    mean = means @ masses
    return mean, (variances + np.square(means - mean[:, None])) @ masses
