"""Solve the wells of a new row's own group exactly, and sum all others into one parabola.

A far row has weight ``w = g . t``, where ``t`` is the new row's shared loadings. While
``eps = w**2 s**2 / v`` is small, its well has height ``c w**2`` and no decay, so the parabola needs
``sum(c w**2)`` and ``sum(c e w**3)``: forms in ``t`` of degree two and three, built once for all
new rows. Each well's slope is then right to a share ``eps * (9/4 + gap**2 / 2v)``, which bounds
the error. Rows whose bound is too large are left to the exact pass.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp.core.criterion.branch_and_bound import curvature_range, global_minimum, slope_at
from pymc_cpp.core.criterion.divergences import BHATTACHARYYA, GaussianWell
from pymc_cpp.core.criterion.wells import fill_wells, solve_convex
from pymc_cpp.core.gaussian.least_squares import row_norms
from pymc_cpp.core.gaussian.posterior import Coupling, Neighbourhoods

# The far wells' exponent stays below this wherever a minimum can lie, so they hide none.
_FLAT = 0.01
_HEIGHT_ERROR = 9 / 4  # over eps, for Hellinger's distance; the others' is less


def _extremes(rows: Neighbourhoods, training: Array) -> Array:
    """Return the most that ``|w| s`` and ``|w e|`` can be, for a `t` of length 1."""
    size = row_norms(rows.shared) * rows.precision**2
    return np.sqrt([np.max(size * training[1]), np.max(size * training[0] ** 2)])


def _forms(rows: Neighbourhoods, training: Array) -> tuple[Array, list[Array]]:
    residual, variance, factor = training
    gain = rows.shared.T * rows.precision
    weighted = gain * (variance * factor)
    cubes = []
    for first in range(len(gain)):
        # Each triple counts once, under its lowest index, times its number of orders.
        cube = 3 * (weighted[first:] * (gain[first] * residual)) @ gain[first:].T
        cube[0, 1:] /= 2
        cube[1:, 0] /= 2
        cube[0, 0] /= 3
        cubes.append(cube)
    return weighted @ gain.T, cubes


def _sums(t: Array, square: Array, cubes: list[Array]) -> Array:
    """Evaluate both forms, giving shape (2, m)."""
    sums = np.zeros((2, len(t)))
    sums[0] = np.einsum("ij,ij->i", t @ square, t)
    for first, cube in enumerate(cubes):
        sums[1] += t[:, first] * np.einsum("ij,ij->i", t[:, first:] @ cube, t[:, first:])
    return sums


def solve(
    divergence: GaussianWell,
    coupling: Coupling,
    variance: Array,
    training: Array,
    tolerance: float,
    points: Array | None = None,
) -> Array:
    """Minimise each new row's objective or, given `points`, differentiate it.

    Parameters
    ----------
    divergence, coupling
    variance : ndarray of shape (m,)
    training : ndarray of shape (3, n)
        As for `wells.fill_wells`.
    tolerance : float
        The error allowed in a minimiser, in predictive sd.
    points : ndarray of shape (3, m), optional
        As for `wells.slopes_convex`.

    Returns
    -------
    ndarray of shape (3, m)
        The minimiser or the slope, the curvature, and 1 where those are certain or else 0.
    """
    rows, out = coupling.training, np.zeros((3, len(variance)))
    if "extremes" not in rows.sums:
        rows.sums["extremes"] = _extremes(rows, training)
    far = np.outer(rows.sums["extremes"], np.sqrt(row_norms(coupling.shared)))
    if coupling.local.size:
        own = rows.shared
    elif np.all(_HEIGHT_ERROR * far[0] ** 2 * far[1] > tolerance * variance**1.5):
        return out  # with no near rows, the bound is known beforehand
    else:
        own = np.empty((0, 0))
    key = divergence.code, divergence.alpha, float(training[2, 0])
    if key not in rows.sums:
        rows.sums[key] = _forms(rows, training)
    _solve(
        (coupling.group, coupling.local, coupling.shared, variance),
        (rows.rows, rows.starts, rows.precision, rows.local, own, training),
        np.vstack([_sums(coupling.shared, *rows.sums[key]), far]),
        divergence.code,
        divergence.alpha,
        tolerance,
        np.empty((0, 0)) if points is None else points,
        out,
    )
    return out


@compiled
def _solve(
    new: tuple[Array, ...],
    old: tuple[Array, ...],
    far: Array,
    code: int,
    alpha: float,
    tolerance: float,
    points: Array,
    out: Array,
) -> None:
    group, local, shared, variances = new
    rows, starts, precision, own_local, own_shared, training = old
    for row in range(group.size):
        g, variance = group[row], variances[row]
        first, size = (starts[g], starts[g + 1] - starts[g]) if g >= 0 else (0, 0)
        influence, near = np.zeros(size + 1), np.ones((3, size + 1))
        square, cube = far[0, row], far[1, row]
        for j in range(size):
            i = rows[first + j]
            through_shared = through_block = 0.0
            for k in range(shared.shape[1]):
                through_shared += shared[row, k] * own_shared[i, k]
            for k in range(local.shape[1]):
                through_block += local[row, k] * own_local[i, k]
            influence[j] = precision[i] * (through_shared + through_block)
            for k in range(3):
                near[k, j] = training[k, i]
            # The sums ran over the near rows too.
            weight = precision[i] * through_shared
            counted = weight * weight * training[1, i] * training[2, i]
            square -= counted
            cube -= counted * weight * training[0, i]

        sums = square, cube, far[2, row], far[3, row]
        _solve_row(influence, near, variance, sums, code, alpha, tolerance, points, row, out)


def screen(
    divergence: GaussianWell, influence: Array, variance: Array, training: Array, tolerance: float
) -> Array:
    """Minimise as `solve` does, but tell near from far by weights of shape (m, n)."""
    out, nowhere = np.zeros((3, len(variance))), np.empty((0, 0))
    code, alpha = divergence.code, divergence.alpha
    _screen(influence, variance, training, code, alpha, tolerance, nowhere, out)
    return out


@compiled
def _screen(
    weights: Array,
    variances: Array,
    training: Array,
    code: int,
    alpha: float,
    tolerance: float,
    points: Array,
    out: Array,
) -> None:
    residual, height = training[0], training[1] * training[2]
    size_of, index = np.maximum(training[1], residual**2), np.empty(len(residual) + 1, np.int64)
    is_near = np.zeros(8 * (len(residual) // 8 + 1), np.uint8)
    # The error grows with the cube of the largest far weight.
    least = min(tolerance ** (1 / 3), _FLAT)
    for row in range(variances.size):
        weight, limit = weights[row], least * least * variances[row]
        square = cube = 0.0
        for i in range(weight.size):
            is_near[i] = near = weight[i] * weight[i] * size_of[i] > limit
            counted = 0.0 if near else weight[i] * weight[i] * height[i]
            square += counted
            cube += counted * weight[i] * residual[i]
        size = 0
        for word, any_near in enumerate(is_near.view(np.uint64)):
            for i in range(8 * word, 8 * word + 8 * (any_near > 0)):
                index[size] = i
                size += is_near[i]
        influence, rows = np.zeros(size + 1), np.ones((3, size + 1))
        for j in range(size):
            influence[j] = weight[index[j]]
            for k in range(3):
                rows[k, j] = training[k, index[j]]
        sums = square, cube, np.sqrt(limit), np.sqrt(limit)
        _solve_row(influence, rows, variances[row], sums, code, alpha, tolerance, points, row, out)


@compiled
def _solve_row(
    influence: Array,
    near: Array,
    variance: float,
    sums: tuple[float, float, float, float],
    code: int,
    alpha: float,
    tolerance: float,
    points: Array,
    row: int,
    out: Array,
) -> None:
    """The near rows come with one spare place at the end, for the parabola."""
    square, cube, far_spread, far_reach = sums
    wells = np.empty((3, influence.size))
    fill_wells(influence, variance, near, code, alpha, wells)
    limit = 1 / (1 + alpha) if code == BHATTACHARYYA else (1 + alpha) ** -1.5
    height = max(square, 0.0) * limit / (variance * variance)
    centre = min(max(-cube / square, -far_reach), far_reach) if square > 0.0 else 0.0
    wells[0, -1], wells[1, -1], wells[2, -1] = height, 0.0, centre
    total = moment = reach = 0.0
    for j in range(influence.size):
        total += wells[0, j]
        moment += wells[0, j] * wells[2, j]
        reach = max(reach, abs(wells[2, j]))
    if points.size:
        at, low, high = points[0, row], points[1, row], points[2, row]
        certain = curvature_range(wells, low, high)[0] > 0.0
        reach = max(reach, -low, high)
    else:
        at, certain = solve_convex(wells, moment / total if total > 0.0 else 0.0)
        if not certain:
            at, certain, _ = global_minimum(wells)
    slope, curvature = slope_at(wells, at)

    eps, gap = far_spread**2 / variance, abs(at) + far_reach
    error = eps * (_HEIGHT_ERROR + 0.5 * gap * gap / variance) * height * gap
    certain &= eps * (1.0 + (reach + 2 * far_reach) ** 2 / variance) < _FLAT
    certain &= error <= tolerance * np.sqrt(variance) * curvature
    out[0, row], out[1, row] = slope if points.size else at, curvature
    out[2, row] = 1.0 if certain else 0.0
