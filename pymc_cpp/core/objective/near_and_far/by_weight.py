"""Tell near from far by each training row's weight, and take three terms of ``g``."""

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.jit import compiled, subroutine
from pymc_cpp.core.linalg.sparse_products import Parts, parts, row_times
from pymc_cpp.core.objective.divergences import BHATTACHARYYA, DPD, HELLINGER, GaussianWell
from pymc_cpp.core.objective.near_and_far.one_row import room, solve_row

# g is (1 + eps)**-a * (1 + eps / (1 + alpha))**-b, with these a and b.
_POWERS = {BHATTACHARYYA: (1.0, 1.0), HELLINGER: (0.75, 1.5), DPD: (0.5, 1.5)}
_FOURTH_TERM = 4.0  # of g at its largest, over eps**3
_MOST_FAR = 0.05  # in predictive sd
_MOST_NEAR = 2048  # with more, the exact pass is about as fast


def far_limit(tolerance: float) -> float:
    """Return the ``|w| s`` and ``|w e|``, in predictive sd, up to which a row is far."""
    # The error grows with the fifth power.
    return min(0.7 * tolerance**0.2, _MOST_FAR)


def solve(
    divergence: GaussianWell,
    influence: Array | tuple[Matrix, Array],
    variance: Array,
    training: Array,
    tolerance: float,
) -> Array:
    """Minimise as `by_group.solve` does, given either of a forecast's kinds of influence."""
    (a, b), rate = _POWERS[divergence.code], 1 / (1 + divergence.alpha)
    slope, far, m = a + b * rate, far_limit(tolerance), len(variance)
    second = (slope**2 + a + b * rate**2) / 2
    # Each new row's limit on a squared weight, and its terms of g in the coupling.
    terms = np.array([far * far * variance, -slope / variance, second / variance**2])
    sizes, most = np.maximum(training[1], training[0] ** 2), min(training.shape[1], _MOST_NEAR)
    near = np.zeros(m, np.int64), np.empty((m, most + 1), np.int64), np.empty((m, most + 1))
    sums, out = np.zeros((2, m)), np.zeros((3, m))
    if isinstance(influence, tuple):
        _sort_product(parts(influence[0]), influence[1], training, sizes, terms, sums, near)
    else:
        _sort_weights(influence, training, sizes, terms, sums, near)
    options = divergence.code, divergence.alpha, tolerance
    _solve(variance, training, far, sums, near, options, np.empty((0, 0)), out)
    return out


@subroutine
def _height(coupling: float, first: float, second: float) -> float:
    return coupling * (1.0 + coupling * (first + coupling * second))


@compiled
def _sort_weights(
    weights: Array,
    training: Array,
    sizes: Array,
    terms: Array,
    sums: Array,
    near: tuple[Array, ...],
) -> None:
    """Add up each new row's far rows in `sums`, and list its `near` ones: count, rows, weights."""
    counts, rows, listed = near
    is_near, spare = np.zeros(8 * (sizes.size // 8 + 1), np.uint8), rows.shape[1] - 1
    words = is_near.view(np.uint64)
    for j in range(counts.size):
        limit, first, second = terms[0, j], terms[1, j], terms[2, j]
        square = cube = 0.0
        for i in range(sizes.size):
            weight = weights[j, i]
            is_near[i] = left_out = weight * weight * sizes[i] > limit
            coupling = 0.0 if left_out else weight * weight * training[1, i]
            counted = training[2, i] * _height(coupling, first, second)
            square += counted
            cube += counted * weight * training[0, i]
        sums[0, j], sums[1, j] = square, cube
        count = 0
        for word in range(words.size):
            for i in range(8 * word, 8 * word + 8 * (words[word] > 0)):
                rows[j, min(count, spare)] = i
                count += is_near[i]
        counts[j] = count
        for k in range(min(count, spare)):
            listed[j, k] = weights[j, rows[j, k]]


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
    """Do the same a training row at a time, so that the weights never leave the fastest cache."""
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
def _solve(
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
    influence, own, wells = room(0)
    for j in range(counts.size):
        if counts[j] >= rows.shape[1]:
            continue
        if counts[j] + 1 != influence.size:
            influence, own, wells = room(counts[j])
        for k in range(counts[j]):
            influence[k] = listed[j, k]
            for part in range(3):
                own[part, k] = training[part, rows[j, k]]
        reach = far * np.sqrt(variances[j])
        summed = sums[0, j], sums[1, j], far * far, reach, _FOURTH_TERM * far**6
        solve_row(influence, own, wells, variances[j], summed, options, points, j, out)
