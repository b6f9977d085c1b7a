"""Condition on a sparse design, by eliminating its blocks as lme4 and MixedModels.jl do.

The prior counts as further rows. With ``L L'`` the Gram matrix of a block, a row's local part is
whitened to ``l = inv(L) x``. What its block leaves of its shared part is ``t``, and the shared
coefficients are the least-squares fit on those, with covariance ``R R'``. Two rows' noise-free
responses then have covariance ``t R R' t + l . l``, the last term only within one block.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, to_dense
from pymc_cpp.core.gaussian.dense import DensePosterior
from pymc_cpp.core.gaussian.form import NewRows, Prior, Training
from pymc_cpp.core.gaussian.least_squares import LeastSquares, row_norms
from pymc_cpp.core.gaussian.posterior import (
    NARROW,
    Coupling,
    Forecast,
    LeaveOneOut,
    Loadings,
    Neighbourhoods,
    Posterior,
)
from pymc_cpp.core.gaussian.sparse import elimination
from pymc_cpp.core.gaussian.triangular import lower_square, whiten_in_place

# Below this, 1 - leverage has lost too many digits to be found by subtraction.
_LEAST_SLACK = 1e-9


class NeedsDenseError(ArithmeticError):
    """The blocks cannot give an accurate answer."""


@dataclass(frozen=True)
class _Split:
    """Rows by parts: `group` of shape (k,), `local` of shape (k, q), `shared` of shape (k, r)."""

    group: Array
    local: Array
    shared: Matrix


class BlockedPosterior(Posterior):
    """Nothing here has shape (n, p), and only the shared coefficients have a dense covariance."""

    def __init__(self, training: Training, response: Array, weights: Array) -> None:
        self._dense = partial(DensePosterior, training, response, weights)
        assert training.blocks is not None
        self._blocks = blocks = training.blocks
        self._narrow = self.pairs_near_rows = len(blocks.shared) <= NARROW
        self.mostly_far = not self._narrow
        n, prior = len(response), training.prior
        precision = np.concatenate([weights / training.noise, np.ones(len(prior.target))])
        target = np.concatenate([response - training.offset, prior.target])[:, None]
        if not np.isfinite(target.sum() + training.design.data.sum() + prior.root.data.sum()):
            raise NeedsDenseError

        rows = self._split(training.design, prior.root)
        self._factors = np.zeros((blocks.count, blocks.width, blocks.width))
        sizes = np.bincount(blocks.block + 1)[1:, None]
        padded, slot = np.nonzero(np.arange(blocks.width) >= sizes)
        self._factors[padded, slot, slot] = 1.0
        if not elimination.factor_blocks(rows.group, rows.local, precision, self._factors):
            raise NeedsDenseError
        elimination.whiten_rows(rows.group, rows.local, self._factors)
        self._local_mean = self._projected(rows, precision, target)
        elimination.subtract_projection(rows.group, rows.local, self._local_mean, target)
        solve = self._solve_narrow if self._narrow else self._solve_wide
        left, log_evidence = solve(rows, precision, target[:, 0])
        log_evidence -= np.log(np.diagonal(self._factors, axis1=1, axis2=2)).sum()
        self.log_evidence = prior.log_norm + log_evidence - 0.5 * weights @ np.log(training.noise)

        left, self._precision = left[:n], precision[:n]
        residual = target[:n, 0] - left @ self._shared_mean
        loadings = left @ self._root if self._narrow else left
        self._design = None if self._narrow else rows.shared[:n]
        self._rows = _Split(rows.group[:n], rows.local[:n], loadings)
        fitted_variance = self._variances(self._rows)
        slack = 1.0 - self._precision * fitted_variance
        if slack.min() < _LEAST_SLACK:
            raise NeedsDenseError
        variance = 1.0 / (self._precision * slack)
        self.loo = LeaveOneOut(residual / slack, fitted_variance / slack, training.noise, variance)
        if not self._narrow:  # it is large, and not needed again
            loadings = np.empty((n, 0))
            self._rows = replace(self._rows, shared=loadings)
        self._neighbourhoods = Neighbourhoods(
            *elimination.sort_rows(self._rows.group, blocks.count),
            self._precision,
            self._rows.local,
            loadings,
        )
        held = loadings.size + 2 * self._root.size
        self.nbytes = 8 * (held + 2 * training.design.nnz + n * (8 + blocks.width))
        self.values_per_row = len(blocks.shared) + blocks.width

    def _split(self, *matrices: Matrix) -> _Split:
        blocks, total = self._blocks, sum(matrix.shape[0] for matrix in matrices)
        group, local = np.empty(total, dtype=int), np.zeros((total, blocks.width))
        shared, start = np.zeros((total, len(blocks.shared) * self._narrow)), 0
        for matrix in matrices:
            own = slice(start, start := start + matrix.shape[0])
            parts = group[own], local[own], shared[own]
            if not elimination.split_rows(*_parts(matrix), blocks.block, blocks.slot, *parts):
                raise NeedsDenseError
        if self._narrow:
            return _Split(group, local, shared)
        return _Split(group, local, sparse.vstack(matrices, format="csr")[:, blocks.shared])

    def _projected(self, rows: _Split, precision: Array, columns: Array) -> Array:
        out = np.zeros((self._blocks.count, self._blocks.width, columns.shape[1]))
        elimination.project(rows.group, rows.local, precision, columns, out)
        return out

    def _local_matrix(self, rows: _Split) -> Matrix:
        """Lay the local parts out with a column for each slot of each block."""
        (k, q), count = rows.local.shape, self._blocks.count
        columns = np.maximum(rows.group, 0)[:, None] * q + np.arange(q)
        parts = rows.local.ravel(), columns.ravel(), q * np.arange(k + 1)
        return sparse.csr_array(parts, shape=(k, count * q))

    def _left(self, rows: _Split) -> Matrix:
        """Return what the blocks leave of some rows' shared parts."""
        if not self._narrow:
            return rows.shared - self._local_matrix(rows) @ self._projection
        elimination.subtract_projection(rows.group, rows.local, self._projection, rows.shared)
        return rows.shared

    def _solve_narrow(self, rows: _Split, precision: Array, target: Array) -> tuple[Matrix, float]:
        self._projection = self._projected(rows, precision, rows.shared)
        left, scale = self._left(rows), np.sqrt(precision)
        nothing = Prior(np.empty((0, left.shape[1])), np.empty(0))
        fit = LeastSquares(left * scale[:, None], target * scale, nothing)
        self._shared_mean, self._root = fit.coefficients, fit.covariance_root
        return left, fit.log_evidence

    def _solve_wide(self, rows: _Split, precision: Array, target: Array) -> tuple[Matrix, float]:
        weighted = sparse.diags_array(precision) @ rows.shared
        self._projection = self._local_matrix(rows).T.tocsr() @ weighted
        whole = rows.shared.T.tocsr() @ weighted
        diagonal = whole.diagonal()
        gram = (whole - self._projection.T.tocsr() @ self._projection).toarray()
        if (
            not whiten_in_place(gram)
            or np.max(np.diag(gram) ** 2 * diagonal) * elimination.LEAST_PIVOT > 1
        ):
            raise NeedsDenseError
        self._root, self._covariance = gram.T, lower_square(gram)
        left = self._left(rows)
        self._shared_mean = self._covariance @ ((precision * target) @ left)
        misfit = precision @ np.square(target - left @ self._shared_mean)
        return left, np.log(np.diag(gram)).sum() - 0.5 * misfit

    def _variances(self, rows: _Split) -> Array:
        if self._narrow:
            return row_norms(rows.local) + row_norms(rows.shared)
        shared = np.empty(len(rows.group))
        elimination.quadratic_forms(*_parts(rows.shared), self._covariance, shared)
        return row_norms(rows.local) + shared

    def forecast(self, new: NewRows) -> Forecast:
        """Return the plug-in predictive of new rows."""
        try:
            return self._forecast(new)
        except NeedsDenseError:  # a row joins groups that the training rows kept apart
            return self._dense().forecast(new)

    def _forecast(self, new: NewRows) -> Forecast:
        rows = self._split(
            new.design if sparse.issparse(new.design) else sparse.csr_array(new.design)
        )
        elimination.whiten_rows(rows.group, rows.local, self._factors)
        left = self._left(rows)
        mean = new.offset + left @ self._shared_mean
        elimination.subtract_projection(rows.group, rows.local, -self._local_mean, mean[:, None])
        rows = _Split(rows.group, rows.local, left @ self._root if self._narrow else left)

        pulled = rows.shared if self._narrow else rows.shared @ self._covariance

        def influence(chosen: Array | slice) -> Array:
            own, near = self._rows, self._neighbourhoods
            if self._narrow:
                weights = pulled[chosen] @ own.shared.T
                weights *= self._precision
            else:
                pulls = np.ascontiguousarray(pulled[chosen].T)
                weights = np.empty((pulls.shape[1], len(own.group)))
                parts = *_parts(self._design), own.group, own.local, pulls, self._projection @ pulls
                elimination.shared_weights(*parts, self._precision, weights)
            ours = rows.group[chosen], rows.local[chosen]
            elimination.add_neighbours(
                *ours, near.rows, near.starts, own.local, self._precision, weights
            )
            return weights

        def loadings() -> Loadings:
            width = self._blocks.width
            keys = np.maximum(rows.group, 0)[:, None] * width + np.arange(width)
            shared = rows.shared if self._narrow else to_dense(rows.shared @ self._root)
            return Loadings(shared, keys, rows.local).with_fresh(new)

        coupling = Coupling(self._neighbourhoods, rows.group, rows.local, rows.shared)
        latent = self._variances(rows) + new.variance
        return Forecast(
            mean,
            latent,
            new.noise,
            influence,
            loadings,
            coupling if self._narrow else None,
            not self._narrow,
        )


def _parts(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return a CSR matrix's arrays, always in the same types, so that Numba compiles once."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data
