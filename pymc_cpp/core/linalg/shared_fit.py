"""Fit the shared coefficients to what the blocks leave of the rows.

That is ``t = shared - local @ projection[group]`` for each row. Few shared coefficients are held
densely. Many, such as the levels of a crossed factor, stay sparse, and ``t`` is not formed for the
training rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, trusted_csr
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg import elimination
from pymc_cpp.core.linalg.least_squares import LeastSquares, row_norms
from pymc_cpp.core.linalg.sparse_products import add_gram, parts, times
from pymc_cpp.core.linalg.triangular import inverse_cholesky
from pymc_cpp.core.model.matrices import Prior


class NeedsDenseError(ArithmeticError):
    """The blocks cannot give an accurate answer."""


@dataclass(frozen=True)
class Split:
    """Rows by parts: `group` of shape (k,), `local` of shape (k, q), `shared` of shape (k, r).

    Dense parts are in Fortran's order, so that their transposes suit `elimination`.
    """

    group: Array
    local: Array
    shared: Matrix
    blocks: int

    def whiten(self, factors: Array) -> None:
        """Apply `elimination.whiten_rows`."""
        elimination.whiten_rows(self.group, self.local.T, factors)

    def projected(self, precision: Array, columns: Array) -> Array:
        """Return ``local' diag(precision) columns`` for each block, of shape (q, c, G)."""
        out = np.zeros((self.local.shape[1], columns.shape[1], self.blocks))
        elimination.project(self.group, self.local.T, precision, columns.T, out)
        return out

    def subtract(self, projection: Array, columns: Array) -> None:
        """Take from `columns`, of shape (k, c), what a projection on the blocks accounts for."""
        elimination.subtract_projection(self.group, self.local.T, projection, columns.T)

    @property
    def slots(self) -> Array:
        """The place of each local entry among the slots of all blocks, of shape (k, q)."""
        q = self.local.shape[1]
        return np.maximum(self.group, 0)[:, None] * q + np.arange(q)

    def local_matrix(self) -> Matrix:
        """Lay the local parts out with a column for each slot of each block."""
        k, q = self.local.shape
        ends = q * np.arange(k + 1)
        return trusted_csr(self.local.ravel(), self.slots.ravel(), ends, self.blocks * q)

    @cached_property
    def by_block(self) -> tuple[Array, Array]:
        """As from `elimination.sort_rows`."""
        return elimination.sort_rows(self.group, self.blocks)


@dataclass(frozen=True)
class SharedPart:
    """What the shared coefficients add to some rows' means and variances, each of shape (k,).

    Attributes
    ----------
    loadings : callable
        Returns their loadings on standard Normal variables, of shape (k, r).
    """

    mean: Array
    variance: Array
    loadings: Callable[[], Array]


class NarrowFit:
    """Few shared coefficients. It overwrites the shared parts of the rows that it is given."""

    def __init__(self, rows: Split, precision: Array, target: Array) -> None:
        self._projection = rows.projected(precision, rows.shared)
        rows.subtract(self._projection, rows.shared)
        left, scale = rows.shared, np.sqrt(precision)
        nothing = Prior(np.empty((0, left.shape[1])), np.empty(0))
        fit = LeastSquares(left * scale[:, None], target * scale, nothing)
        self._mean, self._root = fit.coefficients, fit.covariance_root
        self.log_evidence = fit.log_evidence

    def of_training(self, rows: Split) -> SharedPart:
        """Describe the rows that were fitted."""
        loadings = (self._root.T @ rows.shared.T).T
        return SharedPart(rows.shared @ self._mean, row_norms(loadings), lambda: loadings)

    def of_new(self, rows: Split) -> SharedPart:
        """Describe other rows."""
        rows.subtract(self._projection, rows.shared)
        return self.of_training(rows)


class WideFit:
    """Many shared coefficients, of which each row has few."""

    def __init__(self, rows: Split, precision: Array, target: Array) -> None:
        weighted = sparse.diags_array(precision) @ rows.shared
        self._projection = rows.local_matrix().T.tocsr() @ weighted
        gram = np.zeros((rows.shared.shape[1],) * 2)
        add_gram(parts(rows.shared), precision, gram)
        least = elimination.LEAST_PIVOT * gram.diagonal()
        add_gram(parts(self._projection), -np.ones(self._projection.shape[0]), gram)
        try:
            self._root = root = inverse_cholesky(gram).T
        except np.linalg.LinAlgError:
            raise NeedsDenseError from None
        if np.any(root.diagonal() ** -2.0 < least):
            raise NeedsDenseError
        # The blocks have been fitted already, so what they leave of the rows meets the same target.
        self._mean = root @ (target @ weighted @ root)
        misfit = precision @ np.square(target - self._means(rows))
        self.log_evidence = np.log(root.diagonal()).sum() - 0.5 * misfit

    def _means(self, rows: Split) -> Array:
        means = (rows.shared @ self._mean)[:, None]
        projected = (self._projection @ self._mean).reshape(rows.blocks, 1, -1)
        rows.subtract(projected.T.copy(), means)
        return means[:, 0]

    def _left(self, rows: Split) -> Matrix:
        return rows.shared - rows.local_matrix() @ self._projection

    @cached_property
    def _covariance(self) -> Array:
        return self._root @ self._root.T

    def of_training(self, rows: Split) -> SharedPart:
        """Describe the rows that were fitted."""
        return self.of_new(rows)

    def of_new(self, rows: Split) -> SharedPart:
        """Describe other rows."""
        variance, projection = np.empty(len(rows.group)), parts(self._projection)
        elimination.left_variances(
            parts(rows.shared), rows.local.T, rows.by_block, projection, self._covariance, variance
        )
        variance = np.maximum(variance, 0.0)
        return SharedPart(self._means(rows), variance, lambda: times(self._left(rows), self._root))

    def covariances(self, rows: Split) -> Callable[[Array | slice], Array]:
        """Return a map from k of the rows to their covariances with any row's entries.

        Its result has shape (r + G q, k): first the shared entries, then the local ones.
        """
        left, opposite, r = self._left(rows), -self._projection, len(self._mean)
        slots = r + rows.slots

        def of(chosen: Array | slice) -> Array:
            pulls = times(left[chosen], self._covariance)
            table = np.empty((r + opposite.shape[0], len(pulls)))
            table[:r] = pulls.T
            times(opposite, table[:r], table[r:])
            table[slots[chosen], np.arange(len(pulls))[:, None]] += rows.local[chosen]
            return table

        return of
