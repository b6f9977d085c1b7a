"""Solve for the coefficients, by a QR factorisation of the whitened data stacked on the prior.

    [design      response]       [R  z]
    [prior root  target  ]  = Q  [0  r]

    coefficients = inv(R) z,     their covariance = inv(R) inv(R)'

The normal equations would square the condition number, and collinear columns are common.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.model.matrices import Prior


class LeastSquares:
    """Minimises ``|design @ b - response|**2 + |prior.root @ b - prior.target|**2``.

    Attributes
    ----------
    coefficients : ndarray of shape (p,)
    covariance_root : ndarray of shape (p, p)
        The inverse of the upper Cholesky factor of their precision.
    log_evidence : float
    """

    def __init__(self, design: Array, response: Array, prior: Prior) -> None:
        n, p = design.shape
        stacked = np.zeros((max(n + len(prior.target), p + 1), p + 1), order="F")
        stacked[:n, :p], stacked[:n, p] = design, response
        below = slice(n, n + len(prior.target))
        stacked[below, :p], stacked[below, p] = to_dense(prior.root), prior.target
        # The blocked routine is several times faster than dgeqrf on tall matrices.
        self._rotation = lapack.dgeqrt(min(p + 1, 8), stacked, overwrite_a=True)[:2]
        triangle = np.triu(self._rotation[0][: p + 1])
        if not np.isfinite(triangle).all():
            raise ValueError(
                "The model's mean, noise or prior is not finite at one of the draws. "
                "Check the predictors for NaN, and the fit for divergences."
            )
        if np.any(np.abs(np.diag(triangle)[:p]) <= 1e-15 * np.abs(triangle[:, :p]).max(axis=0)):
            raise ValueError(
                "The data and the prior leave a coefficient undetermined. Drop the collinear "
                "columns, or give the coefficients proper priors on the scale of the data."
            )
        self.covariance_root = lapack.dtrtri(triangle[:p, :p])[0] if p else np.empty((0, 0))
        self.coefficients = self.covariance_root @ triangle[:p, p]
        # With a positive diagonal the root is unique, so joint draws agree however it was found.
        self.covariance_root *= np.sign(triangle.diagonal()[:p])
        self._misfit = triangle[p, p]
        log_determinant = np.log(self.covariance_root.diagonal()).sum()
        self.log_evidence = prior.log_norm + log_determinant - 0.5 * self._misfit**2

    def exact_rows(self, index: Array) -> tuple[Array, Array, Array]:
        """Return 1 - leverage, whitened residuals and loadings of rows, free of cancellation."""
        units = np.zeros((len(self._rotation[0]), len(index)), order="F")
        units[index, np.arange(len(index))] = 1.0
        rotated = lapack.dgemqrt(*self._rotation, units, trans="T")[0]
        head, tail = np.split(rotated, [len(self.coefficients)])
        return (
            np.square(tail).sum(axis=0),
            tail[0] * self._misfit,
            np.sign(np.diag(self._rotation[0])[: len(head), None]) * head,
        )


def row_norms(matrix: Array) -> Array:
    """Return the squared length of each row of a matrix."""
    return np.einsum("ij,ij->i", matrix, matrix)
