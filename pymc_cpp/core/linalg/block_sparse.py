"""Condition on a sparse design, by eliminating its blocks as lme4 and MixedModels.jl do.

The prior counts as further rows. With ``L L'`` the Gram matrix of a block, a row's local part is
whitened to ``l = inv(L) x``. What its block leaves of its shared part is ``t``, and the shared
coefficients are the least-squares fit on those, with covariance ``R R'``. Two rows' noise-free
responses then have covariance ``t R R' t + l . l``, the last term only within one block.

Few shared coefficients are held densely. Many, such as the levels of a crossed factor, stay sparse,
and ``t`` is then not formed for the training rows. `elimination` has the compiled loops.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg import elimination
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.linalg.elimination import parts
from pymc_cpp.core.linalg.gaussian import (
    NARROW,
    Coupling,
    Forecast,
    GaussianPosterior,
    LeaveOneOut,
    Loadings,
    NeedsDenseError,
    Neighbourhoods,
)
from pymc_cpp.core.linalg.least_squares import LeastSquares, row_norms
from pymc_cpp.core.linalg.triangular import inverted
from pymc_cpp.core.model.blocks import Blocks
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior

# Below this, 1 - leverage has lost too many digits to be found by subtraction.
_LEAST_SLACK = 1e-9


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
        return sparse.csr_array(
            (self.local.ravel(), self.slots.ravel(), ends), (k, self.blocks * q)
        )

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
    """Many shared coefficients, of which each row has few. Only `log_evidence` is found at once."""

    def __init__(self, rows: Split, precision: Array, target: Array) -> None:
        weighted = sparse.diags_array(precision) @ rows.shared
        self._projection = rows.local_matrix().T.tocsr() @ weighted
        gram = np.zeros((rows.shared.shape[1],) * 2)
        elimination.add_gram(parts(rows.shared), precision, gram)
        least = elimination.LEAST_PIVOT * gram.diagonal()
        elimination.add_gram(parts(self._projection), -np.ones(self._projection.shape[0]), gram)
        try:
            self._factor = factor = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            raise NeedsDenseError from None
        if np.any(factor.diagonal() ** 2 < least):
            raise NeedsDenseError
        # The blocks have been fitted already, so what they leave of the rows meets the same target.
        self._mean = cho_solve((factor.T, False), target @ weighted, check_finite=False)
        misfit = precision @ np.square(target - self._means(rows))
        self.log_evidence = -np.log(factor.diagonal()).sum() - 0.5 * misfit

    def _means(self, rows: Split) -> Array:
        means = (rows.shared @ self._mean)[:, None]
        projected = (self._projection @ self._mean).reshape(rows.blocks, 1, -1)
        rows.subtract(projected.T.copy(), means)
        return means[:, 0]

    def _left(self, rows: Split) -> Matrix:
        return rows.shared - rows.local_matrix() @ self._projection

    @cached_property
    def _root(self) -> Array:
        return np.ascontiguousarray(inverted(self._factor).T)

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
        return SharedPart(self._means(rows), variance, lambda: self._left(rows) @ self._root)

    def covariances(self, rows: Split) -> Callable[[Array | slice], Array]:
        """Return a map from k of the rows to their covariances with any row's entries.

        Its result has shape (r + G q, k): first the shared entries, then the local ones.
        """
        left, opposite, r = self._left(rows), -self._projection, len(self._mean)
        slots = r + rows.slots

        def of(chosen: Array | slice) -> Array:
            shared = np.ascontiguousarray((left[chosen] @ self._covariance).T)
            table = np.vstack([shared, opposite @ shared])
            table[slots[chosen], np.arange(shared.shape[1])[:, None]] += rows.local[chosen]
            return table

        return of


def _split(blocks: Blocks, *matrices: Matrix) -> Split:
    total, narrow = sum(matrix.shape[0] for matrix in matrices), len(blocks.shared) <= NARROW
    group, local = np.empty(total, dtype=int), np.zeros((blocks.width, total))
    shared, first = np.zeros((len(blocks.shared) * narrow, total)), 0
    for matrix in matrices:
        out = group[first : first + matrix.shape[0]], local, shared
        if not elimination.split_rows(parts(matrix), blocks.block, blocks.slot, first, *out):
            raise NeedsDenseError
        first += matrix.shape[0]
    held = shared.T if narrow else stack_rows(matrices)[:, blocks.shared]
    return Split(group, local.T, held, blocks.count)


class Factorisation:
    """All that the evidence needs. The prior's rows follow the training rows.

    Attributes
    ----------
    rows : Split
    precision, target : ndarray
        The target is what the blocks leave of each row's.
    factors : ndarray of shape (G, q, q)
    local_mean : ndarray of shape (q, 1, G)
    shared : NarrowFit or WideFit
    log_evidence : float
    """

    def __init__(self, training: ModelMatrices, response: Array, weights: Array) -> None:
        blocks, prior = training.sparsity, training.prior
        assert isinstance(blocks, Blocks)
        precision = np.concatenate([weights / training.noise, np.ones(len(prior.target))])
        target = np.concatenate([response - training.offset, prior.target])[:, None]
        if not np.isfinite(target.sum() + training.design.data.sum() + prior.root.data.sum()):
            raise NeedsDenseError

        self.rows = rows = _split(blocks, training.design, prior.root)
        self.factors = blocks.padding.copy()
        if not elimination.factor_blocks(rows.group, rows.local.T, precision, self.factors):
            raise NeedsDenseError
        rows.whiten(self.factors)
        self.local_mean = rows.projected(precision, target)
        rows.subtract(self.local_mean, target)
        self.precision, self.target = precision, target[:, 0]
        kind = WideFit if sparse.issparse(rows.shared) else NarrowFit
        self.shared = kind(rows, precision, self.target)
        self.log_evidence = prior.log_norm + self.shared.log_evidence
        self.log_evidence -= np.log(self.factors.diagonal(axis1=1, axis2=2)).sum()
        self.log_evidence -= 0.5 * weights @ np.log(training.noise)


class BlockSparsePosterior(GaussianPosterior):
    """Nothing here has shape (n, p), and only the shared coefficients have a dense covariance."""

    def __init__(self, training: ModelMatrices, response: Array, weights: Array) -> None:
        self._dense = partial(DensePosterior, training, response, weights)
        assert isinstance(training.sparsity, Blocks)
        self._blocks = blocks = training.sparsity
        factorised, n = Factorisation(training, response, weights), len(response)
        self._factors, self._local_mean, self._fit = (
            factorised.factors,
            factorised.local_mean,
            factorised.shared,
        )
        self.log_evidence, rows, precision = (
            factorised.log_evidence,
            factorised.rows,
            factorised.precision[:n],
        )

        shared = self._fit.of_training(rows)
        fitted_variance = row_norms(rows.local[:n]) + shared.variance[:n]
        slack = 1.0 - precision * fitted_variance
        if slack.min() < _LEAST_SLACK:
            raise NeedsDenseError
        residual, variance = (factorised.target - shared.mean)[:n], 1.0 / (precision * slack)
        self.loo = LeaveOneOut(residual / slack, fitted_variance / slack, training.noise, variance)

        self.pairs_near_rows = narrow = isinstance(self._fit, NarrowFit)
        self._precision, held = precision, 2 * len(blocks.shared) ** 2
        if narrow:
            by_block = elimination.sort_rows(rows.group[:n], blocks.count)
            gains = (x[:n] * precision[:, None] for x in (rows.local, shared.loadings()))
            self._near = Neighbourhoods(*by_block, *gains)
            held += self._near.shared.size
        else:
            self._rows = rows
        self.nbytes = 8 * (
            held + (2 if narrow else 6) * training.design.nnz + n * (8 + blocks.width)
        )
        self.values_per_row = len(blocks.shared) + blocks.width

    @cached_property
    def _weighted_entries(self) -> Matrix:
        """Each training row's shared entries and then its local ones, times its precision."""
        rows = self._rows
        entries = sparse.hstack([rows.shared, rows.local_matrix()], "csr")[: len(self._precision)]
        entries.data *= np.repeat(self._precision, np.diff(entries.indptr))
        entries.indptr, entries.indices, _ = parts(entries)
        return entries

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        try:
            return self._forecast(new)
        except NeedsDenseError:  # a row joins groups that the training rows kept apart
            return self._dense().forecast(new)

    def _forecast(self, new: NewMatrices) -> Forecast:
        design = new.design if sparse.issparse(new.design) else sparse.csr_array(new.design)
        rows, fit = _split(self._blocks, design), self._fit
        rows.whiten(self._factors)
        shared = fit.of_new(rows)
        mean = new.offset + shared.mean
        rows.subtract(-self._local_mean, mean[:, None])
        moments = mean, row_norms(rows.local) + shared.variance + new.variance, new.noise

        def loadings() -> Loadings:
            return Loadings(shared.loadings(), rows.slots, rows.local).with_fresh(new)

        if isinstance(fit, WideFit):
            covariances = cache(partial(fit.covariances, rows))

            def factors(chosen: Array | slice) -> tuple[Matrix, Array]:
                return self._weighted_entries, covariances()(chosen)

            def product(chosen: Array | slice) -> Array:
                return np.ascontiguousarray(
                    np.transpose(self._weighted_entries @ covariances()(chosen))
                )

            return Forecast(*moments, product, loadings, sparse_influence=factors)

        near = self._near

        def influence(chosen: Array | slice) -> Array:
            weights = shared.loadings()[chosen] @ near.shared.T
            ours = rows.group[chosen], np.ascontiguousarray(rows.local[chosen].T)
            elimination.add_neighbours(*ours, near.rows, near.starts, near.local.T, weights)
            return weights

        coupling = Coupling(near, rows.group, rows.local, shared.loadings())
        return Forecast(*moments, influence, loadings, coupling)
