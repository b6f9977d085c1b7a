"""Invert triangular matrices by halves, one or a stack of them.

    [A 0]^-1   [ inv(A)            0      ]
    [B C]    = [-inv(C) B inv(A)   inv(C) ]

NumPy has no triangular inverse, and its general one does eight times the work. SciPy's holds the
GIL, so threads would take turns.
"""

import numpy as np

from pymc_cpp._util.arrays import Array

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
