"""The compiled loops over a sparse design: one pass over the rows each.

A row's ``group`` is its block, or -1. Its ``local`` part, of shape (q,), is its entries there.
"""

import math

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp.core.gaussian.sparse.products import Parts, row_times

# A pivot below this share of its diagonal entry has lost too many digits.
LEAST_PIVOT = 1e-9


@compiled
def split_rows(
    ends: Array,
    columns: Array,
    values: Array,
    block: Array,
    slot: Array,
    group: Array,
    local: Array,
    shared: Array,
) -> bool:
    """Sort the entries of a CSR matrix into `group`, `local` and, if it has columns, `shared`.

    Returns False if a row touches two blocks.
    """
    for i in range(group.size):
        group[i] = -1
        for entry in range(ends[i], ends[i + 1]):
            column, value = columns[entry], values[entry]
            if block[column] < 0:
                if shared.shape[1]:
                    shared[i, slot[column]] += value
            elif value != 0.0:
                if group[i] >= 0 and group[i] != block[column]:
                    return False
                group[i] = block[column]
                local[i, slot[column]] += value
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
    q = local.shape[1]
    for i in range(group.size):
        if group[i] >= 0:
            for j in range(q):
                for k in range(j + 1):
                    factors[group[i], j, k] += precision[i] * local[i, j] * local[i, k]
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
    for i in range(group.size):
        g = group[i]
        if g >= 0:
            for j in range(local.shape[1]):
                for k in range(j):
                    local[i, j] -= factors[g, j, k] * local[i, k]
                local[i, j] /= factors[g, j, j]


@compiled
def project(group: Array, local: Array, precision: Array, shared: Array, out: Array) -> None:
    """Add ``local' diag(precision) shared`` to `out`, of shape (G, q, r), block by block."""
    for i in range(group.size):
        if group[i] >= 0:
            for j in range(local.shape[1]):
                weight = precision[i] * local[i, j]
                for k in range(shared.shape[1]):
                    out[group[i], j, k] += weight * shared[i, k]


@compiled
def subtract_projection(group: Array, local: Array, projection: Array, shared: Array) -> None:
    """Subtract ``local @ projection[group]`` from each row of `shared`, in place."""
    for i in range(group.size):
        if group[i] >= 0:
            for j in range(local.shape[1]):
                for k in range(shared.shape[1]):
                    shared[i, k] -= local[i, j] * projection[group[i], j, k]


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
    (ends, columns, values), (rows, starts), q = shared, by_block, local.shape[1]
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
                out[i] -= 2.0 * local[i, j] * _dot(shared, i, pulls, j)
                for k in range(q):
                    out[i] += local[i, j] * inner[j, k] * local[i, k]


@compiled
def _dot(matrix: Parts, row: int, dense: Array, line: int) -> float:
    ends, columns, values = matrix
    total = 0.0
    for entry in range(ends[row], ends[row + 1]):
        total += values[entry] * dense[np.uint64(line), np.uint64(columns[entry])]
    return total


@compiled
def add_neighbours(
    group: Array, local: Array, rows: Array, starts: Array, own: Array, precision: Array, out: Array
) -> None:
    """Add ``precision[i] * local[j] . own[i]`` to ``out[j, i]``, for the rows i in j's block."""
    for j in range(group.size):
        if group[j] >= 0:
            for i in rows[starts[group[j]] : starts[group[j] + 1]]:
                for k in range(local.shape[1]):
                    out[j, i] += precision[i] * local[j, k] * own[i, k]
