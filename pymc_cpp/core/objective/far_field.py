"""The far-field approximation: solve the wells of the near rows, and sum all others as a parabola.

A row of weight ``w`` has ``eps = w**2 s2 / v``, and a well of height ``c eps g(eps)``, where
``g(0) = 1``. While ``eps`` is small, the well's decay changes its slope by a share under
``eps * gap**2 / 2v``, and the first terms of ``g`` will do. That bounds the error. Rows whose bound
is too large are left to the exact pass. There are two ways to tell near from far:

By group. The new row's own group is near. A far row has ``w = u . t``, where ``t`` is the new row's
shared loadings. With ``g = 1``, the parabola needs ``sum(c w**2)`` and ``sum(c e w**3)``. Those are
forms in ``t``, built once for all new rows, so no far row is looked at again.

By weight. With crossed factors ``t`` is too long for that. Each weight is computed and compared
with a limit, and three terms of ``g`` are taken.
"""

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.jit import compiled, inlined, subroutine
from pymc_cpp.core.linalg.elimination import Parts, parts, row_times
from pymc_cpp.core.linalg.gaussian import Coupling
from pymc_cpp.core.linalg.least_squares import row_norms
from pymc_cpp.core.objective.branch_and_bound import curvature_range, global_minimum, slope_at
from pymc_cpp.core.objective.divergences import BHATTACHARYYA, DPD, HELLINGER, GaussianWell
from pymc_cpp.core.objective.wells import fill_wells, reach_of, solve_convex

# The far wells' exponent stays below this wherever a minimum can lie, so they hide none.
_FLAT = 0.01
_NEWTON_SHARE = 1e-3  # of the tolerance
_SECOND_TERM = 2.0  # of g at its largest, over eps
# Near rows outweigh far ones by about this at most, where the shared coefficients are many.
_NEAR_SHARE, _FEW_SHARED = 100, 12
# g is (1 + eps)**-a * (1 + eps / (1 + alpha))**-b, with these a and b.
_POWERS = {BHATTACHARYYA: (1.0, 1.0), HELLINGER: (0.75, 1.5), DPD: (0.5, 1.5)}
_FOURTH_TERM = 4.0  # of g at its largest, over eps**3
_MOST_FAR = 0.05  # in predictive sd
_MOST_NEAR = 2048  # with more, the exact pass is about as fast


@compiled
def _room(size: int) -> tuple[Array, Array, Array]:
    """Make room for some near rows, with one spare place at the end for the parabola."""
    influence, near = np.empty(size + 1), np.empty((3, size + 1))
    influence[size] = near[0, size] = near[1, size] = near[2, size] = 0.0
    return influence, near, np.empty((3, size + 1))


@inlined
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


def solve_by_group(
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
        size = row_norms(rows.shared)
        rows.sums["extremes"] = np.sqrt([(size * x).max() for x in (training[1], training[0] ** 2)])
    far = rows.sums["extremes"][:, None] * np.sqrt(row_norms(coupling.shared))
    # Without the near rows' help, the bound is known beforehand. It may spare building the forms.
    grouped = coupling.local.size > 0
    slack = 1 if not grouped else _NEAR_SHARE if coupling.shared.shape[1] > _FEW_SHARED else np.inf
    hopeful = _SECOND_TERM * far[0] ** 2 * far[1] <= slack * tolerance * variance * np.sqrt(
        variance
    )
    if not hopeful.any():
        return out
    local, shared = (np.ascontiguousarray(x.T) for x in (coupling.local, coupling.shared))
    key = divergence.code, divergence.alpha, float(training[2, 0])
    if key not in rows.sums:
        rows.sums[key] = _forms(rows.shared.T, training)
    _solve_groups(
        (np.argsort(coupling.group), coupling.group, local, shared, variance),
        (rows.rows, rows.starts, rows.local.T, rows.shared.T, training),
        (*_sums(shared, rows.sums[key]), far[0], far[1]),
        (divergence.code, divergence.alpha, tolerance),
        np.empty((0, 0)) if points is None else points,
        out,
    )
    out[2] *= hopeful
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


@inlined
def _gather(source: Array, columns: Array, out: Array, line: int) -> None:
    for k in range(len(source)):
        for j in range(columns.size):
            out[np.uint64(line + k), j] = source[k, np.uint64(columns[j])]


@compiled
def _solve_groups(
    new: tuple[Array, ...],
    old: tuple[Array, ...],
    far: tuple[Array, ...],
    options: tuple[int, float, float],
    points: Array,
    out: Array,
) -> None:
    order, group, local, shared, variances = new
    rows, starts, own_local, own_shared, training = old
    squares, cubes, spreads, reaches = far
    influence, near, wells = _room(0)
    gains, r, last = np.empty((0, 0)), len(shared), -2
    # Taken by group, the new rows gather their near rows once for all.
    for row in order:
        g, variance = group[row], variances[row]
        first, size = (starts[g], starts[g + 1] - starts[g]) if g >= 0 else (0, 0)
        if g != last:
            (influence, near, wells), gains, last = _room(size), np.empty((r + len(local), size)), g
            members = rows[first : first + size]
            _gather(training, members, near, 0)
            _gather(own_shared, members, gains, 0)
            _gather(own_local, members, gains, r)
        square, cube = squares[row], cubes[row]
        for j in range(size):
            influence[j] = 0.0
        for k in range(r):
            for j in range(size):
                influence[j] += shared[k, row] * gains[k, j]
        for j in range(size):  # the sums ran over the near rows too
            counted = influence[j] * influence[j] * near[1, j] * near[2, j]
            square -= counted
            cube -= counted * influence[j] * near[0, j]
        for k in range(len(local)):
            for j in range(size):
                influence[j] += local[k, row] * gains[np.uint64(r + k), j]

        eps = spreads[row] ** 2 / variance
        sums = square, cube, eps, reaches[row], _SECOND_TERM * eps
        _solve_row(influence, near, wells, variance, sums, options, points, row, out)


def far_limit(tolerance: float) -> float:
    """Return the ``|w| s`` and ``|w e|``, in predictive sd, up to which a row is far."""
    # The error grows with the fifth power.
    return min(0.7 * tolerance**0.2, _MOST_FAR)


def solve_by_weight(
    divergence: GaussianWell,
    influence: tuple[Matrix, Array],
    variance: Array,
    training: Array,
    tolerance: float,
) -> Array:
    """Minimise as `solve_by_group` does, given a forecast's `sparse_influence`."""
    (a, b), rate = _POWERS[divergence.code], 1 / (1 + divergence.alpha)
    slope, far, m = a + b * rate, far_limit(tolerance), len(variance)
    second = (slope**2 + a + b * rate**2) / 2
    # Each new row's limit on a squared weight, and its terms of g in the coupling.
    terms = np.array([far * far * variance, -slope / variance, second / variance**2])
    sizes, most = np.maximum(training[1], training[0] ** 2), min(training.shape[1], _MOST_NEAR)
    near = np.zeros(m, np.int64), np.empty((m, most + 1), np.int64), np.empty((m, most + 1))
    sums, out = np.zeros((2, m)), np.zeros((3, m))
    _sort_product(parts(influence[0]), influence[1], training, sizes, terms, sums, near)
    options = divergence.code, divergence.alpha, tolerance
    _solve_listed(variance, training, far, sums, near, options, np.empty((0, 0)), out)
    return out


@subroutine
def _height(coupling: float, first: float, second: float) -> float:
    return coupling * (1.0 + coupling * (first + coupling * second))


@compiled
def _sort_product(
    matrix: Parts,
    table: Array,
    training: Array,
    sizes: Array,
    terms: Array,
    sums: Array,
    near: tuple[Array, ...],
) -> None:
    """Add up each new row's far rows in `sums`, and list its `near` ones: count, rows, weights."""
    counts, rows, listed = near
    m, spare = counts.size, rows.shape[1] - 1
    weights, is_near = np.empty((1, m)), np.zeros(8 * (m // 8 + 1), np.uint8)
    words = is_near.view(np.uint64)
    for i in range(sizes.size):
        row_times(matrix, i, table, weights, 0)
        size, residual, variance, factor = sizes[i], training[0, i], training[1, i], training[2, i]
        for j in range(m):
            weight = weights[0, j]
            is_near[j] = left_out = weight * weight * size > terms[0, j]
            coupling = 0.0 if left_out else weight * weight * variance
            counted = factor * _height(coupling, terms[1, j], terms[2, j])
            sums[0, j] += counted
            sums[1, j] += counted * weight * residual
        for word in range(words.size):
            for j in range(8 * word, 8 * word + 8 * (words[word] > 0)):
                if is_near[j]:
                    place = min(counts[j], spare)
                    rows[j, place], listed[j, place] = i, weights[0, j]
                    counts[j] += 1


@compiled
def _solve_listed(
    variances: Array,
    training: Array,
    far: float,
    sums: Array,
    near: tuple[Array, ...],
    options: tuple[int, float, float],
    points: Array,
    out: Array,
) -> None:
    counts, rows, listed = near
    influence, own, wells = _room(0)
    for j in range(counts.size):
        if counts[j] >= rows.shape[1]:
            continue
        if counts[j] + 1 != influence.size:
            influence, own, wells = _room(counts[j])
        for k in range(counts[j]):
            influence[k] = listed[j, k]
            for part in range(3):
                own[part, k] = training[part, rows[j, k]]
        reach = far * np.sqrt(variances[j])
        summed = sums[0, j], sums[1, j], far * far, reach, _FOURTH_TERM * far**6
        _solve_row(influence, own, wells, variances[j], summed, options, points, j, out)
