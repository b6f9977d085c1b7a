"""Triangular algebra by halves, on one matrix or a stack of them.

    [A 0]^-1   [ inv(A)            0      ]
    [B C]    = [-inv(C) B inv(A)   inv(C) ]

NumPy has no triangular inverse or product, and its general ones do two to eight times the work.
SciPy's hold the GIL, so threads would take turns.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs

_PANEL = 64  # columns; narrower products run below the speed of BLAS
_SMALL = 24  # below this size, a call costs more than its arithmetic


def inverse_cholesky(matrix: Array) -> Array:
    """Return ``inv(L)``, where ``L @ L.T`` is `matrix`, of shape (..., n, n).

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is not positive definite.
    """
    return inverted(np.linalg.cholesky(matrix))


def inverted(lower: Array) -> Array:
    """Invert lower triangular matrices in place, and return them."""
    half = lower.shape[-1] // 2
    if lower.shape[-1] <= _SMALL:
        # The transpose needs no pivoting, so the other triangle stays exactly 0.
        lower[...] = np.linalg.inv(lower.mT).mT
    else:
        first, second = inverted(lower[..., :half, :half]), inverted(lower[..., half:, half:])
        lower[..., half:, :half] = -(second @ (lower[..., half:, :half] @ first))
    return lower


def times_lower(matrix: Array, lower: Array, *, transpose: bool = False) -> Array:
    """Return ``matrix @ lower`` or ``matrix @ lower.T``, skipping most of the zeros."""
    out = np.empty((len(matrix), len(lower)))
    for panel in runs(len(lower), _PANEL):
        if transpose:
            np.matmul(matrix[:, : panel.stop], lower[panel, : panel.stop].T, out=out[:, panel])
        else:
            np.matmul(matrix[:, panel.start :], lower[panel.start :, panel], out=out[:, panel])
    return out
