"""Solve for the coefficients by one QR factorisation of the data stacked on the prior."""

import numpy as np
from scipy.linalg import lapack

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import Training


class LeastSquares:
    """QR solution of the whitened data stacked on the prior; safe for collinear columns."""

    def __init__(self, design: Array, response: Array, training: Training) -> None:
        n, p = design.shape
        prior = training.prior
        stacked = np.zeros((max(n + len(prior.target), p + 1), p + 1), order="F")
        stacked[:n, :p], stacked[:n, p] = design, response
        below = slice(n, n + len(prior.target))
        stacked[below, :p], stacked[below, p] = prior.root, prior.target
        # The blocked routine is several times faster than dgeqrf on tall matrices.
        self._reflectors, self._blocks, _ = lapack.dgeqrt(min(p + 1, 8), stacked, overwrite_a=True)
        triangle = np.triu(self._reflectors[: p + 1])
        pivots = np.abs(np.diag(triangle)[:p])
        if not np.isfinite(triangle).all():
            raise ValueError(
                "The model's mean, noise or prior is not finite at one of the draws. "
                "Check the predictors for NaN, and the fit for divergences."
            )
        if np.any(pivots <= 1e-15 * np.abs(triangle[:, :p]).max(axis=0)):
            raise ValueError(
                "The data and the prior leave a coefficient undetermined. Drop the collinear "
                "columns, or give the coefficients proper priors on the scale of the data."
            )
        self.covariance_root = lapack.dtrtri(triangle[:p, :p])[0] if p else np.empty((0, 0))
        self.coefficients = self.covariance_root @ triangle[:p, p]
        self.misfit = triangle[p, p]
        self.log_evidence = prior.log_norm - np.log(pivots).sum() - 0.5 * self.misfit**2

    def exact_rows(self, index: Array) -> tuple[Array, Array, Array]:
        """Return 1 - leverage, whitened residuals and loadings of rows, free of cancellation."""
        units = np.zeros((len(self._reflectors), len(index)), order="F")
        units[index, np.arange(len(index))] = 1.0
        rotated = lapack.dgemqrt(self._reflectors, self._blocks, units, trans="T")[0]
        head, tail = np.split(rotated, [len(self.coefficients)])
        return np.square(tail).sum(axis=0), tail[0] * self.misfit, head


def row_norms(matrix: Array) -> Array:
    """Return the squared length of each row of a matrix."""
    return np.einsum("ij,ij->i", matrix, matrix)
