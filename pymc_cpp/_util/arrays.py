"""The array types that annotations use, and what makes dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse, vstack

Array = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional ndarray, or a ``scipy.sparse.csr_array``."""


def to_dense(matrix: Matrix) -> Array:
    """Return a matrix as an ndarray."""
    return matrix.toarray() if issparse(matrix) else matrix


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """Join arrays along their first axis; the result is sparse if any part is."""
    if not any(map(issparse, parts)):
        return np.concatenate(parts)
    return vstack([x if issparse(x) else csr_array(x) for x in parts], format="csr")
