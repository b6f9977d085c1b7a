"""The compiled loops over a sparse design: one pass over the rows each.

A row's ``group`` is its block, or -1. Its ``local`` part, of shape (q,), is its entries there.
The rows run along the last axis of every array, so that the innermost loops are the long ones.
"""

import math

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.jit import compiled, subroutine

# A pivot below this share of its diagonal entry has lost too many digits.
LEAST_PIVOT = 1e-9

Parts = tuple[Array, Array, Array]
"""A CSR matrix's row ends, columns and values."""


def parts(matrix: Matrix) -> Parts:
    """Return a CSR matrix's arrays, always in the same types, so that Numba compiles once."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data


@subroutine
def row_times(matrix: Parts, row: int, dense: Array, out: Array, line: int) -> None:
    """Write ``matrix[row] @ dense`` to ``out[line]``, taking four entries in each pass."""
    ends, columns, values = matrix
    # Unsigned indices spare a test for wrapping around, which would stop vectorisation.
    to, first, last = np.uint64(line), ends[row], ends[row + 1] - 1
    for j in range(dense.shape[1] if last < first else 0):
        out[to, j] = 0.0
    for e in range(first, last + 1, 4):
        a, b = np.uint64(columns[e]), np.uint64(columns[min(e + 1, last)])
        c, d = np.uint64(columns[min(e + 2, last)]), np.uint64(columns[min(e + 3, last)])
        w = values[e]
        x = values[e + 1] if e + 1 <= last else 0.0
        y = values[e + 2] if e + 2 <= last else 0.0
        z = values[e + 3] if e + 3 <= last else 0.0
        if e == first:
            for j in range(dense.shape[1]):
                out[to, j] = w * dense[a, j] + x * dense[b, j] + y * dense[c, j] + z * dense[d, j]
        else:
            for j in range(dense.shape[1]):
                out[to, j] += w * dense[a, j] + x * dense[b, j] + y * dense[c, j] + z * dense[d, j]


@subroutine
def _block(group: int) -> np.uint64:
    """A row in no block has a local part of zeros, so it may count as in the first."""
    return np.uint64(max(group, 0))


@compiled
def split_rows(
    matrix: Parts,
    block: Array,
    slot: Array,
    first: int,
    group: Array,
    local: Array,
    shared: Array,
) -> bool:
    """Sort the entries of a CSR matrix into `group`, `local` and, if it is not empty, `shared`.

    In the last two, its rows start at `first`. Returns False if a row touches two blocks.
    """
    ends, columns, values = matrix
    for i in range(group.size):
        own = -1
        for entry in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            column, value = np.uint64(columns[entry]), values[entry]
            if block[column] < 0:
                if len(shared):
                    shared[np.uint64(slot[column]), i + first] += value
            elif value != 0.0:
                if own >= 0 and own != block[column]:
                    return False
                own = block[column]
                local[np.uint64(slot[column]), i + first] += value
        group[i] = own
    return True


@compiled
def sort_rows(group: Array, count: int) -> tuple[Array, Array]:
    """Return `rows` and `starts`, such that block g has ``rows[starts[g]:starts[g + 1]]``."""
    ends, rows = np.zeros(count + 2, np.int64), np.empty(group.size, np.int64)
    for g in group:
        ends[g + 2] += g >= 0
    for g in range(count):
        ends[g + 2] += ends[g + 1]
    for i in range(group.size):
        if group[i] >= 0:
            rows[ends[group[i] + 1]] = i
            ends[group[i] + 1] += 1
    return rows, ends[:-1]


@compiled
def factor_blocks(group: Array, local: Array, precision: Array, factors: Array) -> bool:
    """Add each block's Gram matrix to `factors`, of shape (G, q, q), and factorise it in place.

    Returns False if a block is nearly singular.
    """
    q = len(local)
    for j in range(q):
        for k in range(j + 1):
            for i in range(group.size):
                factors[_block(group[i]), j, k] += precision[i] * local[j, i] * local[k, i]
    for g in range(len(factors)):
        for j in range(q):
            for k in range(j + 1):
                rest = factors[g, j, k]
                for earlier in range(k):
                    rest -= factors[g, j, earlier] * factors[g, k, earlier]
                if k < j:
                    factors[g, j, k] = rest / factors[g, k, k]
                elif rest > LEAST_PIVOT * factors[g, j, j]:
                    factors[g, j, j] = math.sqrt(rest)
                else:
                    return False
    return True


@compiled
def whiten_rows(group: Array, local: Array, factors: Array) -> None:
    """Multiply each row's local part, in place, by the inverse of its block's Cholesky factor."""
    for j in range(len(local)):
        for k in range(j):
            for i in range(group.size):
                local[j, i] -= factors[_block(group[i]), j, k] * local[k, i]
        for i in range(group.size):
            local[j, i] /= factors[_block(group[i]), j, j]


@compiled
def project(group: Array, local: Array, precision: Array, shared: Array, out: Array) -> None:
    """Add ``local' diag(precision) shared`` to `out`, of shape (q, r, G), block by block."""
    for j in range(len(local)):
        for k in range(len(shared)):
            for i in range(group.size):
                out[j, k, _block(group[i])] += precision[i] * local[j, i] * shared[k, i]


@compiled
def subtract_projection(group: Array, local: Array, projection: Array, shared: Array) -> None:
    """Subtract ``local @ projection[..., group]`` from each row's `shared`, in place."""
    for j in range(len(local)):
        for k in range(len(shared)):
            for i in range(group.size):
                shared[k, i] -= local[j, i] * projection[j, k, _block(group[i])]


@compiled
def add_gram(matrix: Parts, weights: Array, out: Array) -> None:
    """Add ``matrix.T @ diag(weights) @ matrix`` to the lower triangle of `out`."""
    ends, columns, values = matrix
    for i in range(weights.size):
        for first in range(ends[i], ends[i + 1]):
            a, weight = columns[first], weights[i] * values[first]
            for second in range(ends[i], first + 1):
                b = columns[second]
                count = 2.0 if a == b and second < first else 1.0  # a column may be listed twice
                out[np.uint64(max(a, b)), np.uint64(min(a, b))] += count * weight * values[second]


@compiled
def left_variances(
    shared: Parts,
    local: Array,
    by_block: tuple[Array, Array],
    projection: Parts,
    covariance: Array,
    out: Array,
) -> None:
    """Write ``t @ covariance @ t`` for each row's ``t = shared - local @ projection[group]``.

    `by_block` is from `sort_rows`, and `projection` has q rows for each block.
    """
    (ends, columns, values), (rows, starts), q = shared, by_block, len(local)
    for i in range(out.size):
        out[i] = 0.0
        for entry in range(ends[i], ends[i + 1]):
            out[i] += values[entry] * _dot(shared, i, covariance, columns[entry])
    pulls, inner = np.empty((q, len(covariance))), np.empty((q, q))
    for g in range(starts.size - 1):
        if starts[g] == starts[g + 1]:
            continue
        for j in range(q):
            row_times(projection, g * q + j, covariance, pulls, j)
            for k in range(q):
                inner[j, k] = _dot(projection, g * q + k, pulls, j)
        for place in range(starts[g], starts[g + 1]):
            i = rows[place]
            for j in range(q):
                out[i] -= 2.0 * local[j, i] * _dot(shared, i, pulls, j)
                for k in range(q):
                    out[i] += local[j, i] * inner[j, k] * local[k, i]


@subroutine
def _dot(matrix: Parts, row: int, dense: Array, line: int) -> float:
    ends, columns, values = matrix
    total = 0.0
    for entry in range(ends[row], ends[row + 1]):
        total += values[entry] * dense[np.uint64(line), np.uint64(columns[entry])]
    return total


@compiled
def add_neighbours(
    group: Array, local: Array, rows: Array, starts: Array, own: Array, out: Array
) -> None:
    """Add ``local[:, j] . own[:, i]`` to ``out[j, i]``, for the rows i in j's block."""
    for j in range(group.size):
        if group[j] >= 0:
            for i in rows[starts[group[j]] : starts[group[j] + 1]]:
                for k in range(len(local)):
                    out[j, i] += local[k, j] * own[k, i]
