"""Products of a CSR matrix with dense ones, several times faster than SciPy's."""

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix, trusted_csr
from pymc_cpp._util.jit import compiled, subroutine

Parts = tuple[Array, Array, Array]
"""A CSR matrix's row ends, columns and values."""


def parts(matrix: Matrix) -> Parts:
    """Return a CSR matrix's arrays, always in the same types, so that Numba compiles once."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data


def times(matrix: Matrix, dense: Array, out: Array | None = None) -> Array:
    """Return ``matrix @ dense``."""
    out = np.empty((matrix.shape[0], dense.shape[1])) if out is None else out
    _times(parts(matrix), np.ascontiguousarray(dense), out)
    return out


@compiled
def _times(matrix: Parts, dense: Array, out: Array) -> None:
    for i in range(len(out)):
        row_times(matrix, i, dense, out, i)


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


def lower_blocks_times(blocks: Array, matrix: Matrix) -> Matrix:
    """Multiply by lower triangular blocks, of shape (G, k, k). A row may list a column twice."""
    size = blocks.shape[1] * matrix.nnz
    ends, columns, values = np.zeros(matrix.shape[0] + 1, int), np.empty(size, int), np.empty(size)
    _lower_blocks_times(np.array(blocks, order="C"), parts(matrix), (ends, columns, values))
    return trusted_csr(values[: ends[-1]], columns[: ends[-1]], ends, matrix.shape[1])


@compiled
def _lower_blocks_times(blocks: Array, matrix: Parts, out: Parts) -> None:
    (ends, columns, values), k, count = matrix, blocks.shape[1], 0
    for g in range(len(blocks)):
        for j in range(k):
            for earlier in range(j + 1):
                for entry in range(ends[g * k + earlier], ends[g * k + earlier + 1]):
                    out[1][count] = columns[entry]
                    out[2][count] = blocks[g, j, earlier] * values[entry]
                    count += 1
            out[0][g * k + j + 1] = count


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
