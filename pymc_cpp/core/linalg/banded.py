"""Condition on a Markov prior, at a cost that is linear in the number of its steps or places.

The prior counts as further rows. Split each row into its part ``z`` in the band and its shared part
``x``. With ``W`` the rows' precisions,

    A = Z' W Z = L L'          is banded, and so is L
    t = x - z inv(A) Z' W X    is what the band leaves of a row's shared part

The shared coefficients are the least-squares fit on ``t``, with covariance ``R R'``. Two rows'
noise-free responses then have covariance ``t R R' t + z inv(A) z``. For a training row's own
variance, Takahashi's recursion gives the band of ``inv(A)`` alone (Rue and Held, 2005).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.jit import compiled
from pymc_cpp.core.linalg.elimination import Parts, parts
from pymc_cpp.core.linalg.gaussian import (
    Combinations,
    Forecast,
    GaussianPosterior,
    LeaveOneOut,
    Loadings,
    NeedsDenseError,
)
from pymc_cpp.core.linalg.least_squares import LeastSquares, row_norms
from pymc_cpp.core.model.band import Band
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior

# Below this share, a pivot, a column or 1 - leverage has lost too many digits by subtraction.
_LEAST_SHARE = 1e-12
_FORGOTTEN = 1e-9  # a loading so far below a row's largest adds nothing to its draws


@compiled
def _inverse_band(factor: Array) -> Array:
    """Return the band of ``inv(L L')``, stored like `factor`: entry (j + d, j) at [d, j]."""
    (width, q), inverse = factor.shape, np.zeros(factor.shape)
    for j in range(q - 1, -1, -1):
        reach = min(width, q - j)
        for d in range(reach - 1, -1, -1):
            total = 1.0 / factor[0, j] if d == 0 else 0.0
            for k in range(1, reach):
                total -= factor[k, j] * inverse[abs(k - d), j + min(k, d)]
            inverse[d, j] = total / factor[0, j]
    return inverse


@compiled
def _quadratic_forms(matrix: Parts, band: Array) -> Array:
    """Return ``z @ symmetric @ z`` for each row, whose entries must all lie within the band."""
    ends, columns, values = matrix
    out = np.zeros(ends.size - 1)
    for i in range(out.size):
        for first in range(ends[i], ends[i + 1]):
            for second in range(ends[i], ends[i + 1]):
                a, b = columns[first], columns[second]
                out[i] += values[first] * values[second] * band[abs(a - b), min(a, b)]
    return out


def _cholesky(rows: Matrix, precision: Array) -> Array:
    """Factorise the Gram matrix of sparse rows, in LAPACK's storage of a lower band."""
    starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    spans = np.maximum.reduceat(rows.indices, starts) - np.minimum.reduceat(rows.indices, starts)
    gram = sparse.tril(rows.T @ sparse.diags_array(precision) @ rows, format="coo")
    band = np.zeros((spans.max(initial=0) + 1, rows.shape[1]), order="F")
    band[gram.row - gram.col, gram.col] = gram.data
    factor, failed = lapack.dpbtrf(band, lower=1)
    if failed or not np.all(factor[0] ** 2 > _LEAST_SHARE * band[0]):
        raise NeedsDenseError
    return factor


class BandedPosterior(GaussianPosterior):
    """Nothing here has shape (n, p); a forecast holds a value for each new row and coefficient."""

    def __init__(self, training: ModelMatrices, response: Array, weights: Array) -> None:
        assert isinstance(training.sparsity, Band)
        self._band, prior, n = training.sparsity, training.prior, len(response)
        precision = np.r_[weights / training.noise, np.ones(len(prior.target))]
        local, shared = self._split(stack_rows([training.design, prior.root]))
        columns = np.c_[shared, np.r_[response - training.offset, prior.target]]
        if not np.isfinite(columns.sum() + local.data.sum()):
            raise NeedsDenseError
        self._factor = _cholesky(local, precision)
        projection = self._unwhitened(self._whitened(local.T @ (precision[:, None] * columns)))
        left = columns - local @ projection
        if np.any(precision @ left[:, :-1] ** 2 < _LEAST_SHARE * (precision @ shared**2)):
            raise NeedsDenseError
        scaled = left * np.sqrt(precision)[:, None]
        nothing = Prior(np.empty((0, shared.shape[1])), np.empty(0))
        fit = LeastSquares(scaled[:, :-1], scaled[:, -1], nothing)
        self._projection, self._root = projection[:, :-1], fit.covariance_root
        self._mean = self._joined(projection @ np.r_[-fit.coefficients, 1.0], fit.coefficients)
        self.log_evidence = prior.log_norm + fit.log_evidence - np.log(self._factor[0]).sum()
        self.log_evidence -= 0.5 * weights @ np.log(training.noise)

        self._local, self._precision = local[:n], precision[:n]
        self._loadings = left[:n, :-1] @ fit.covariance_root
        self._residual = left[:n] @ np.r_[-fit.coefficients, 1.0]
        self._noise = training.noise
        self.nbytes = 8 * (self._factor.size + 2 * local.nnz + 2 * left.size + 6 * n)
        self.values_per_row = n + len(self._mean)

    @cached_property
    def loo(self) -> LeaveOneOut:  # type: ignore[override]
        """What the other rows predict for each. The evidence alone does not need it."""
        fitted = _quadratic_forms(parts(self._local), _inverse_band(self._factor))
        fitted += row_norms(self._loadings)
        slack = np.maximum(1.0 - self._precision * fitted, _LEAST_SHARE)
        variance = 1.0 / (self._precision * slack)
        return LeaveOneOut(self._residual / slack, fitted / slack, self._noise, variance)

    def _split(self, rows: Matrix) -> tuple[Matrix, Array]:
        rows = sparse.csr_array(rows)
        return rows[:, self._band.order], rows[:, self._band.shared].toarray()

    def _joined(self, local: Array, shared: Array) -> Array:
        """Bring values for the band and for the shared coefficients into the design's order."""
        return np.concatenate([local, shared])[
            np.argsort(np.r_[self._band.order, self._band.shared])
        ]

    def _whitened(self, columns: Array) -> Array:
        return lapack.dtbtrs(self._factor, columns, uplo="L")[0]

    def _unwhitened(self, columns: Array) -> Array:
        return lapack.dtbtrs(self._factor, columns, uplo="L", trans="T")[0]

    def _loadings_of(self, rows: Matrix) -> tuple[Array, Array]:
        """Return k rows' loadings on the band's standard Normals, (k, q), and on the shared."""
        local, shared = self._split(rows)
        left = shared - local @ self._projection
        return self._whitened(local.T.toarray(order="F")).T, left @ self._root

    def _deviations(self, local: Array, shared: Array) -> Array:
        """Map standard Normals, (q, k) and (r, k), to the coefficients less their mean, (p, k)."""
        shared = self._root @ shared
        return self._joined(self._unwhitened(local) - self._projection @ shared, shared)

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        local, shared = self._loadings_of(new.design)

        def influence(chosen: Array | slice) -> Array:
            covariances = self._local @ self._unwhitened(local[chosen].T)
            covariances += self._loadings @ shared[chosen].T
            return np.ascontiguousarray(covariances.T * self._precision)

        return Forecast(
            new.offset + new.design @ self._mean,
            row_norms(local) + row_norms(shared) + new.variance,
            new.noise,
            influence,
            lambda: _keyed(local, shared).with_fresh(new),
        )

    def combinations(self, training: ModelMatrices, rows: Array) -> Combinations:
        """See `GaussianPosterior`."""
        local, shared = self._loadings_of(rows)
        covariances = self._deviations(local.T, shared.T)
        return Combinations(rows @ self._mean, covariances, _keyed(local, shared))

    def covariance_of_sums(self, training: ModelMatrices, sums: Matrix, *, pairs: bool) -> Array:
        """See `GaussianPosterior`."""
        loadings = np.hstack(self._loadings_of(sums @ training.design))
        return loadings @ loadings.T if pairs else row_norms(loadings)

    def draw_coefficients(
        self, training: ModelMatrices, generator: np.random.Generator, size: int
    ) -> tuple[Array, Array]:
        """See `GaussianPosterior`."""
        normals = generator.standard_normal((len(self._mean), size))
        return self._mean, self._deviations(*np.split(normals, [len(self._band.order)])).T


def _keyed(local: Array, shared: Array) -> Loadings:
    """Keep only the steps that some row has not forgotten, so that few need random numbers."""
    sizes = np.abs(local)
    steps = np.flatnonzero((sizes > _FORGOTTEN * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return Loadings(shared, np.broadcast_to(steps, (len(local), len(steps))), local[:, steps])
