"""The array types that annotations use, and what makes dense and sparse matrices alike."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

Array = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional ndarray, or a ``scipy.sparse.csr_array``."""


def to_dense(matrix: Matrix) -> Array:
    """Return a matrix as an ndarray."""
    return matrix.toarray() if issparse(matrix) else matrix


@lru_cache(maxsize=8)
def _empty(rows: int, columns: int) -> Matrix:
    return csr_array((rows, columns))


def trusted_csr(values: Array, columns: Array, ends: Array, width: int) -> Matrix:
    """Wrap the parts of a CSR matrix. SciPy's checks of them can cost more than a whole solve."""
    matrix = csr_array.__new__(csr_array)
    vars(matrix).update(vars(_empty(len(ends) - 1, width)))
    matrix.data = values
    matrix.indices, matrix.indptr = np.asarray(columns, np.int64), np.asarray(ends, np.int64)
    matrix.has_sorted_indices = matrix.has_canonical_format = False
    return matrix


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """Join arrays along their first axis; the result is sparse if any part is."""
    if not any(map(issparse, parts)):
        return np.concatenate(parts)
    rows = [x.tocsr() if issparse(x) else csr_array(x) for x in parts]
    firsts = np.cumsum([0, *(x.nnz for x in rows)])
    return trusted_csr(
        np.concatenate([x.data[: x.nnz] for x in rows]),
        np.concatenate([x.indices[: x.nnz] for x in rows]),
        np.concatenate(
            [[0], *(x.indptr[1:] + first for x, first in zip(rows, firsts, strict=False))]
        ),
        rows[0].shape[1],
    )
