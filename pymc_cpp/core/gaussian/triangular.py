"""Triangular algebra in place and without the GIL, which SciPy's wrappers of BLAS hold.

On one thread this is no faster than those wrappers. On two, conditioning on a kernel of 300 rows
takes under half their time.

Fortran sees a C-ordered array transposed, so a lower triangle here is an upper one there.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled

_SMALL = 80


@cache
def _routine(library: str, name: str, arity: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arity)(address)


def _call(library: str, name: str, *arguments: Any) -> None:
    """Call a routine; an array stands for its address and its leading dimension."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != float or (argument.shape[1] > 1 and argument.strides[1] != 8):
                raise TypeError("BLAS needs rows of contiguous doubles.")
            leading = max(argument.strides[0] // 8, argument.shape[1])
            pointers += [argument.ctypes.data, ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(argument, int | float):
            kind = ctypes.c_int if isinstance(argument, int) else ctypes.c_double
            pointers.append(ctypes.byref(kind(argument)))  # type: ignore[arg-type]
        else:
            pointers.append(argument)
    _routine(library, name, len(pointers))(*pointers)


def times_lower(matrix: Array, lower: Array, *, transpose: bool = False) -> Array:
    """Return ``matrix @ lower`` or ``matrix @ lower.T``, for shapes (m, n) and (n, n)."""
    result = np.array(matrix, float, order="C")
    m, n = result.shape
    if lower.shape != (n, n):
        raise ValueError(f"Cannot multiply shapes {result.shape} and {lower.shape}.")
    _call("blas", "dtrmm", b"L", b"U", b"T" if transpose else b"N", b"N", n, m, 1.0, lower, result)
    return result


def factor_in_place(covariance: Array) -> bool:
    """Turn the lower triangle of a covariance into its Cholesky factor; tell if that worked."""
    failed = ctypes.c_int()
    _call("lapack", "dpotrf", b"U", len(covariance), covariance, ctypes.byref(failed))
    return not failed.value


def lower_square(lower: Array) -> Array:
    """Return ``lower.T @ lower``, in a third of the steps of a general product."""
    result = lower.copy()
    _call("lapack", "dlauum", b"U", len(lower), result, ctypes.byref(ctypes.c_int()))
    _mirror(result)
    return result


@compiled
def _mirror(lower: Array) -> None:
    for i in range(len(lower)):
        for j in range(i):
            lower[j, i] = lower[i, j]


def invert_in_place(lower: Array) -> None:
    """Invert by halves, which is twice as fast as LAPACK's routine; clear the upper triangle."""
    n, half = len(lower), len(lower) // 2
    if n < _SMALL:
        _call("lapack", "dtrtri", b"U", b"N", n, lower, ctypes.byref(ctypes.c_int()))
        lower *= _mask(n)
        return
    first, corner, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    invert_in_place(first)
    invert_in_place(second)
    _call("blas", "dtrmm", b"L", b"U", b"N", b"N", half, n - half, 1.0, first, corner)
    _call("blas", "dtrmm", b"R", b"U", b"N", b"N", half, n - half, -1.0, second, corner)
    lower[:half, half:] = 0.0


@cache
def _mask(n: int) -> Array:
    return np.tri(n)
