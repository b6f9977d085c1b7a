"""Products and inverses of lower triangles that release the GIL, which SciPy's wrappers hold."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from pymc_cpp.core.form import Array

_SMALL = 80


@cache
def _trmm() -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", "dtrmm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


def times_lower(matrix: Array, lower: Array, *, transpose: bool = False) -> Array:
    """Return ``matrix @ lower`` or ``matrix @ lower.T``, for shapes (m, n) and (n, n)."""
    result, lower = np.array(matrix, float, order="C"), np.ascontiguousarray(lower, float)
    if lower.shape != (result.shape[1],) * 2:
        raise ValueError(f"Cannot multiply shapes {result.shape} and {lower.shape}.")
    m, n = (ctypes.byref(ctypes.c_int(size)) for size in result.shape)
    one, operation = ctypes.byref(ctypes.c_double(1.0)), b"T" if transpose else b"N"
    # Fortran sees both arrays transposed: an upper triangle, applied from the left.
    _trmm()(b"L", b"U", operation, b"N", n, m, one, lower.ctypes.data, n, result.ctypes.data, n)
    return result


def invert_lower(lower: Array) -> Array:
    """Invert a triangle of shape (n, n) in place, by halves."""
    if len(lower) < _SMALL:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return lower
    half = len(lower) // 2
    first, second = invert_lower(lower[:half, :half]), invert_lower(lower[half:, half:])
    np.matmul(-second, lower[half:, :half] @ first, out=lower[half:, :half])
    return lower
