"""Minimise one new row's near wells and its parabola, and bound the error."""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled, inlined
from pymc_cpp.core.objective.branch_and_bound import curvature_range, global_minimum, slope_at
from pymc_cpp.core.objective.divergences import BHATTACHARYYA
from pymc_cpp.core.objective.wells import fill_wells, reach_of, solve_convex

# The far wells' exponent stays below this wherever a minimum can lie, so they hide none.
_FLAT = 0.01
_NEWTON_SHARE = 1e-3  # of the tolerance


@compiled
def room(size: int) -> tuple[Array, Array, Array]:
    """Make room for some near rows, with one spare place at the end for the parabola."""
    influence, near = np.empty(size + 1), np.empty((3, size + 1))
    influence[size] = near[0, size] = near[1, size] = near[2, size] = 0.0
    return influence, near, np.empty((3, size + 1))


@inlined
def solve_row(
    influence: Array,
    near: Array,
    wells: Array,
    variance: float,
    sums: tuple[float, float, float, float, float],
    options: tuple[int, float, float],
    points: Array,
    row: int,
    out: Array,
) -> None:
    """After the far rows' two sums come their most eps, centre, and relative error in height."""
    (square, cube, eps, far_reach, height_error), (code, alpha, tolerance) = sums, options
    fill_wells(influence, variance, near, code, alpha, wells)
    limit = 1 / (1 + alpha) if code == BHATTACHARYYA else 1 / ((1 + alpha) * np.sqrt(1 + alpha))
    height = max(square, 0.0) * limit / (variance * variance)
    centre = min(max(-cube / square, -far_reach), far_reach) if square > 0.0 else 0.0
    wells[0, -1], wells[1, -1], wells[2, -1] = height, 0.0, centre
    total = moment = 0.0
    for j in range(influence.size):
        total += wells[0, j]
        moment += wells[0, j] * wells[2, j]
    reach, allowed = reach_of(wells), tolerance * np.sqrt(variance)
    if points.size:
        at, low, high = points[0, row], points[1, row], points[2, row]
        certain = curvature_range(wells, low, high)[0] > 0.0
        reach = max(reach, -low, high)
        found, curvature = slope_at(wells, at)
    else:
        start = moment / total if total > 0.0 else 0.0
        at, curvature, certain = solve_convex(wells, start, reach, _NEWTON_SHARE * allowed)
        if not certain:
            at, certain, _ = global_minimum(wells)
            curvature = slope_at(wells, at)[1]
        found = at

    gap = abs(at) + far_reach
    error = (height_error + 0.5 * eps * gap * gap / variance) * height * gap
    certain &= eps * (1.0 + (reach + 2 * far_reach) ** 2 / variance) < _FLAT
    certain &= error <= allowed * curvature
    out[0, row], out[1, row], out[2, row] = found, curvature, 1.0 if certain else 0.0
