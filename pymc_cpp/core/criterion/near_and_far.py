"""Solve the wells of the rows that matter to a new row exactly, and sum all others into a parabola.

A row of weight ``w`` has ``eps = w**2 s**2 / v``, and a well of height ``c eps g(eps)``. While
``eps`` is small, its decay changes its slope by a share under ``eps * gap**2 / 2v``, and the first
terms of ``g`` will do. That bounds the error. Rows whose bound is too large are left to the exact
pass.

`solve` takes a row's own group for near. A far row then has ``w = u . t``, where ``t`` is the new
row's shared loadings. With ``g = 1``, the parabola needs ``sum(c w**2)`` and ``sum(c e w**3)``:
forms in ``t``, built once for all new rows. `screen` looks at every weight, and takes three terms.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp.core.criterion.branch_and_bound import curvature_range, global_minimum, slope_at
from pymc_cpp.core.criterion.divergences import BHATTACHARYYA, DPD, HELLINGER, GaussianWell
from pymc_cpp.core.criterion.wells import fill_wells, reach_of, solve_convex
from pymc_cpp.core.gaussian.least_squares import row_norms
from pymc_cpp.core.gaussian.posterior import Coupling

# The far wells' exponent stays below this wherever a minimum can lie, so they hide none.
_FLAT = 0.01
# g is (1 + eps)**-a * (1 + eps / (1 + alpha))**-b, with these a and b.
_POWERS = {BHATTACHARYYA: (1.0, 1.0), HELLINGER: (0.75, 1.5), DPD: (0.5, 1.5)}
_SECOND_TERM, _FOURTH_TERM = 2.0, 4.0  # of g at their largest, over eps and eps**3
_MOST_FAR = 0.05  # in predictive sd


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
        gain = np.multiply(rows.shared.T, rows.precision, order="C")
        size = row_norms(gain.T)
        rows.sums["extremes"] = np.sqrt([(size * x).max() for x in (training[1], training[0] ** 2)])
    far = rows.sums["extremes"][:, None] * np.sqrt(row_norms(coupling.shared))
    if coupling.local.size:
        own = rows.shared
    elif np.all(_SECOND_TERM * far[0] ** 2 * far[1] > tolerance * variance * np.sqrt(variance)):
        return out  # with no near rows, the bound is known beforehand
    else:
        own = np.empty((0, 0))
    key = divergence.code, divergence.alpha, float(training[2, 0])
    if key not in rows.sums:
        rows.sums[key] = _forms(np.multiply(rows.shared.T, rows.precision, order="C"), training)
    _solve(
        (coupling.group, coupling.local, coupling.shared, variance),
        (rows.rows, rows.starts, rows.precision, rows.local, own, training),
        (*_sums(np.ascontiguousarray(coupling.shared.T), rows.sums[key]), far[0], far[1]),
        (divergence.code, divergence.alpha, tolerance),
        np.empty((0, 0)) if points is None else points,
        out,
    )
    return out


@compiled
def _forms(gain: Array, training: Array) -> Array:
    """Return the coefficients: ``[a, b, c]`` for a <= b <= c, and ``[a, b, r]`` of degree two."""
    r, n = gain.shape
    forms, pair = np.empty((r, r, r + 1)), np.empty(n)
    for a in range(r):
        for b in range(a, r):
            total = 0.0
            for i in range(n):
                counted = gain[a, i] * gain[np.uint64(b), i] * training[1, i] * training[2, i]
                total += counted
                pair[i] = counted * training[0, i]
            forms[a, b, r] = total * (1 if a == b else 2)
            for c in range(b, r):
                total = 0.0
                for i in range(n):
                    total += pair[i] * gain[np.uint64(c), i]
                forms[a, b, c] = total * (1 if a == c else 6 if a < b < c else 3)
    return forms


@compiled
def _sums(t: Array, forms: Array) -> tuple[Array, Array]:
    """Evaluate both forms at `t`, of shape (r, m)."""
    r, m = t.shape
    square, cube, inner = np.zeros(m), np.zeros(m), np.zeros(m)
    for a in range(r):
        for b in range(a, r):
            for c in range(b, r):
                coefficient = forms[a, b, c]
                for j in range(m):
                    inner[j] += coefficient * t[np.uint64(c), j]
            coefficient = forms[a, b, r]
            for j in range(m):
                pair = t[a, j] * t[np.uint64(b), j]
                square[j] += pair * coefficient
                cube[j] += pair * inner[j]
                inner[j] = 0.0
    return square, cube


@compiled
def _solve(
    new: tuple[Array, ...],
    old: tuple[Array, ...],
    far: tuple[Array, ...],
    options: tuple[int, float, float],
    points: Array,
    out: Array,
) -> None:
    group, local, shared, variances = new
    rows, starts, precision, own_local, own_shared, training = old
    squares, cubes, spreads, reaches = far
    influence, near, wells = _room(0)
    for row in range(group.size):
        g, variance = group[row], variances[row]
        first, size = (starts[g], starts[g + 1] - starts[g]) if g >= 0 else (0, 0)
        if size + 1 != influence.size:
            influence, near, wells = _room(size)
        square, cube = squares[row], cubes[row]
        for j in range(size):
            i = np.uint64(rows[first + j])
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

        eps = spreads[row] ** 2 / variance
        sums = square, cube, eps, reaches[row], _SECOND_TERM * eps
        _solve_row(influence, near, wells, variance, sums, options, points, row, out)


def far_limit(tolerance: float) -> float:
    """Return the ``|w| s`` and ``|w e|``, in predictive sd, up to which `screen` sums a row."""
    # The error grows with the fifth power.
    return min(0.7 * tolerance**0.2, _MOST_FAR)


def screen(
    divergence: GaussianWell, influence: Array, variance: Array, training: Array, tolerance: float
) -> Array:
    """Minimise as `solve` does, but tell near from far by weights of shape (m, n)."""
    out, nowhere = np.zeros((3, len(variance))), np.empty((0, 0))
    (a, b), rate = _POWERS[divergence.code], 1 / (1 + divergence.alpha)
    slope = a + b * rate
    series = -slope, (slope**2 + a + b * rate**2) / 2
    options = divergence.code, divergence.alpha, tolerance
    _screen(influence, variance, training, series, far_limit(tolerance), options, nowhere, out)
    return out


@compiled
def _screen(
    weights: Array,
    variances: Array,
    training: Array,
    series: tuple[float, float],
    far: float,
    options: tuple[int, float, float],
    points: Array,
    out: Array,
) -> None:
    n = weights.shape[1]
    size_of, index = np.empty(n), np.empty(n + 1, np.int64)
    for i in range(n):
        size_of[i] = max(training[1, i], training[0, i] ** 2)
    is_near = np.zeros(8 * (n // 8 + 1), np.uint8)
    words = is_near.view(np.uint64)
    influence, near, wells = _room(0)
    for row in range(variances.size):
        variance = variances[row]
        limit, first, second = far * far * variance, series[0] / variance, series[1] / variance**2
        square = cube = 0.0
        for i in range(n):
            weight = weights[row, i]
            is_near[i] = left_out = weight * weight * size_of[i] > limit
            coupling = 0.0 if left_out else weight * weight * training[1, i]
            counted = coupling * training[2, i] * (1.0 + coupling * (first + coupling * second))
            square += counted
            cube += counted * weight * training[0, i]
        size = 0
        for word in range(words.size):
            for i in range(8 * word, 8 * word + 8 * (words[word] > 0)):
                index[size] = i
                size += is_near[i]
        if size + 1 != influence.size:
            influence, near, wells = _room(size)
        for j in range(size):
            influence[j] = weights[row, index[j]]
            for k in range(3):
                near[k, j] = training[k, index[j]]
        sums = square, cube, far * far, np.sqrt(limit), _FOURTH_TERM * far**6
        _solve_row(influence, near, wells, variance, sums, options, points, row, out)


@compiled
def _room(size: int) -> tuple[Array, Array, Array]:
    """Make room for some near rows, with one spare place at the end for the parabola."""
    influence, near = np.empty(size + 1), np.empty((3, size + 1))
    influence[size] = near[0, size] = near[1, size] = near[2, size] = 0.0
    return influence, near, np.empty((3, size + 1))


@compiled
def _solve_row(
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
    reach = reach_of(wells)
    if points.size:
        at, low, high = points[0, row], points[1, row], points[2, row]
        certain = curvature_range(wells, low, high)[0] > 0.0
        reach = max(reach, -low, high)
        found, curvature = slope_at(wells, at)
    else:
        at, curvature, certain = solve_convex(wells, moment / total if total > 0.0 else 0.0)
        if not certain:
            at, certain, _ = global_minimum(wells)
            curvature = slope_at(wells, at)[1]
        found = at

    gap = abs(at) + far_reach
    error = (height_error + 0.5 * eps * gap * gap / variance) * height * gap
    certain &= eps * (1.0 + (reach + 2 * far_reach) ** 2 / variance) < _FLAT
    certain &= error <= tolerance * np.sqrt(variance) * curvature
    out[0, row], out[1, row], out[2, row] = found, curvature, 1.0 if certain else 0.0
