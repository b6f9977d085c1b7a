"""The compiled pass over all pairs of a new row and a training row.

For one new row, with ``u`` its candidate value minus its plug-in mean, the slope of the objective
is proportional to ``sum(height * (u - centre) * exp(-decay * (u - centre)**2))``. A well is convex
where its exponent is below one half.
"""

import math

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled, inlined, subroutine
from pymc_cpp.core.objective.divergences import DPD, HELLINGER

_PARABOLA_SHARE = 0.5  # of the tolerance; the rest covers the error of Newton's step itself


@compiled
def fill_wells(
    influence: Array, variance: float, training: Array, code: int, alpha: float, wells: Array
) -> float:
    """Write one new row's wells, and return the minimiser of their quadratic parts.

    Parameters
    ----------
    influence : ndarray of shape (n,)
    variance : float
        The new row's predictive variance.
    training : ndarray of shape (3, n)
        Leave-one-out residuals and variances, and each row's factor in the height.
    code, alpha
        The divergence.
    wells : ndarray of shape (3, n)
        Receives the heights, decays and centres.
    """
    rate = 0.5 * alpha if code == DPD else 0.25 if code == HELLINGER else 0.0
    total = moment = 0.0
    for i in range(influence.size):
        weight = influence[i]
        coupling = weight * weight * training[1, i]
        swapped = variance + coupling
        shared = 1.0 / (swapped * (swapped + alpha * variance))
        sharpness = coupling * shared
        height = sharpness * training[2, i]
        if code == DPD:
            height *= swapped * math.sqrt(shared)
        elif code == HELLINGER:
            height *= math.sqrt(math.sqrt(variance * swapped) * swapped * shared)
        centre = -weight * training[0, i]
        wells[0, i], wells[1, i], wells[2, i] = height, rate * sharpness, centre
        total += height
        moment += height * centre
    return moment / total if total > 0.0 else 0.0


@subroutine
def _all_convex(wells: Array, low: float, high: float) -> bool:
    middle, half = 0.5 * (low + high), 0.5 * (high - low)
    outside = 0.0
    for i in range(wells.shape[1]):
        reach = abs(wells[2, i] - middle) + half
        outside += 1.0 if wells[1, i] * reach * reach > 0.5 else 0.0
    return outside == 0.0


@subroutine
def reach_of(wells: Array) -> float:
    """Return the distance from 0 of the furthest centre."""
    largest = 0.0
    for i in range(wells.shape[1]):
        largest = max(largest, abs(wells[2, i]))
    return largest


@subroutine
def _convex_slope(wells: Array, at: float) -> tuple[float, float]:
    slope = curvature = 0.0
    for i in range(wells.shape[1]):
        gap = at - wells[2, i]
        x = wells[1, i] * gap * gap
        term = wells[0, i] * math.exp(-x)
        slope += term * gap
        curvature += term * (1.0 - 2.0 * x)
    return slope, curvature


@subroutine
def _parabolas_suffice(wells: Array, at: float, error: float) -> bool:
    """Bound Newton's step from the minimiser of the quadratic parts, by ``1 - exp(-x) <= x``."""
    slope = curvature = 0.0
    for i in range(wells.shape[1]):
        gap = at - wells[2, i]
        x = wells[1, i] * gap * gap
        slope += wells[0, i] * x * abs(gap)
        curvature += wells[0, i] * (1.0 - 3.0 * x)
    return slope <= error * curvature


@inlined
def solve_convex(wells: Array, at: float, reach: float, error: float) -> tuple[float, float, bool]:
    """Run Newton's method from `at` to within `error`, if the wells are provably convex.

    Returns the minimiser, the curvature there, and whether they were found.
    """
    if _all_convex(wells, -reach, reach):
        for _ in range(12):
            slope, curvature = _convex_slope(wells, at)
            step = slope / curvature if curvature > 0.0 else 0.0
            at = min(max(at - step, -reach), reach)
            # Newton's error after a step is about step**2 / reach, or far less.
            if step * step <= max(1e-12 * reach, error) * reach:
                return at, curvature, True
    return at, 0.0, False


@compiled
def minimise_convex(
    influence: Array,
    variance: Array,
    training: Array,
    code: int,
    alpha: float,
    tolerance: float,
    out: Array,
) -> None:
    """Minimise by Newton's method, for the new rows whose objective is provably convex.

    Parameters
    ----------
    influence : ndarray of shape (m, n)
    variance : ndarray of shape (m,)
    training, code, alpha
        As for `fill_wells`.
    tolerance : float
        The error allowed in a minimiser, in predictive sd.
    out : ndarray of shape (2, m)
        Receives each minimiser, and 1 where the row is solved or 0 where it needs a search.
    """
    wells = np.empty((3, influence.shape[1]))
    for row in range(influence.shape[0]):
        at = fill_wells(influence[row], variance[row], training, code, alpha, wells)
        reach, error = reach_of(wells), _PARABOLA_SHARE * tolerance * math.sqrt(variance[row])
        solved = _parabolas_suffice(wells, at, error) and _all_convex(wells, -reach, reach)
        if not solved:
            at, _, solved = solve_convex(wells, at, reach, 0.0)
        out[0, row], out[1, row] = at, 1.0 if solved else 0.0


@compiled
def slopes_convex(
    influence: Array,
    variance: Array,
    training: Array,
    code: int,
    alpha: float,
    points: Array,
    out: Array,
) -> None:
    """Find slope and curvature, for the new rows whose wells are all convex on an interval.

    Parameters
    ----------
    influence, variance, training, code, alpha
        As for `minimise_convex`.
    points : ndarray of shape (3, m)
        For each row a point, then the ends of an interval around it.
    out : ndarray of shape (3, m)
        Receives slope and curvature, and 1 where they were found or else 0.
    """
    wells = np.empty((3, influence.shape[1]))
    for row in range(influence.shape[0]):
        fill_wells(influence[row], variance[row], training, code, alpha, wells)
        out[2, row] = 0.0
        if _all_convex(wells, points[1, row], points[2, row]):
            out[0, row], out[1, row] = _convex_slope(wells, points[0, row])
            out[2, row] = 1.0
