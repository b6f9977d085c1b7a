"""Solve for the coefficients, from the whitened data stacked on the prior."""

import numpy as np
from scipy.linalg import lapack

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.model.matrices import Prior

# The normal equations are several times faster than QR, and lose this factor of their precision:
# the sum of the columns' variance inflation factors.
_MOST_INFLATION = 1e4
_SHORT_ROW = 8  # einsum spends longer on starting such a row than on its sum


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
        self._design, self._response = design, response
        self._root, self._target = to_dense(prior.root), prior.target
        self._rotation: tuple[Array, Array] | None = None
        if not (design.shape[1] and self._by_normal_equations()):
            self._by_qr()
        log_determinant = np.log(self.covariance_root.diagonal()).sum()
        self.log_evidence = prior.log_norm + log_determinant - 0.5 * self._misfit**2

    def _by_normal_equations(self) -> bool:
        design, root = self._design, self._root
        with np.errstate(all="ignore"):
            gram = design.T @ design + root.T @ root
            factor, failed = lapack.dpotrf(gram)
            inverse = lapack.dtrtri(factor)[0]
            if failed or not gram.diagonal() @ row_norms(inverse) < _MOST_INFLATION:
                return False
            found = inverse @ ((self._response @ design + self._target @ root) @ inverse)
            gaps = self._response - design @ found, self._target - root @ found
            self._misfit = np.sqrt(gaps[0] @ gaps[0] + gaps[1] @ gaps[1])
        self.coefficients, self.covariance_root = found, inverse
        return bool(np.isfinite(self._misfit))

    def _by_qr(self) -> None:
        n, p = self._design.shape
        stacked = np.zeros((max(n + len(self._target), p + 1), p + 1), order="F")
        stacked[:n, :p], stacked[:n, p] = self._design, self._response
        below = slice(n, n + len(self._target))
        stacked[below, :p], stacked[below, p] = self._root, self._target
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
        # Joint draws need the same root from both methods.
        self.covariance_root *= np.sign(triangle.diagonal()[:p])
        self._misfit = triangle[p, p]

    def exact_rows(self, index: Array) -> tuple[Array, Array, Array]:
        """Return 1 - leverage, whitened residuals and loadings of rows, free of cancellation."""
        if self._rotation is None:
            self._by_qr()
        assert self._rotation is not None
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
    if matrix.flags.c_contiguous and 1 < matrix.shape[1] < _SHORT_ROW:
        return np.square(matrix) @ np.ones(matrix.shape[1])
    return np.einsum("ij,ij->i", matrix, matrix)
