"""Condition on a sparse design, by eliminating its blocks as lme4 and MixedModels.jl do.

The prior counts as further rows. With ``L L'`` the Gram matrix of a block, a row's local part is
whitened to ``l = inv(L) x``. What its block leaves of its shared part is ``t``, and the shared
coefficients are the least-squares fit on those, with covariance ``R R'``. Two rows' noise-free
responses then have covariance ``t R R' t + l . l``, the last term only within one block.
"""

from functools import cache, partial

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg import elimination
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.linalg.gaussian import (
    NARROW,
    Coupling,
    Forecast,
    GaussianPosterior,
    LeaveOneOut,
    Loadings,
    Neighbourhoods,
)
from pymc_cpp.core.linalg.least_squares import row_norms
from pymc_cpp.core.linalg.shared_fit import NarrowFit, NeedsDenseError, Split, WideFit
from pymc_cpp.core.linalg.sparse_products import parts, times
from pymc_cpp.core.model.blocks import Blocks
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices

# Below this, 1 - leverage has lost too many digits to be found by subtraction.
_LEAST_SLACK = 1e-9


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
        blocks, prior = training.blocks, training.prior
        assert blocks is not None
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
        assert training.blocks is not None
        self._blocks = blocks = training.blocks
        found, n = Factorisation(training, response, weights), len(response)
        self._factors, self._local_mean, self._fit = found.factors, found.local_mean, found.shared
        self.log_evidence, rows, precision = found.log_evidence, found.rows, found.precision[:n]

        shared = self._fit.of_training(rows)
        fitted_variance = row_norms(rows.local[:n]) + shared.variance[:n]
        slack = 1.0 - precision * fitted_variance
        if slack.min() < _LEAST_SLACK:
            raise NeedsDenseError
        residual, variance = (found.target - shared.mean)[:n], 1.0 / (precision * slack)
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
                return np.ascontiguousarray(times(*factors(chosen)).T)

            return Forecast(*moments, product, loadings, sparse_influence=factors)

        near = self._near

        def influence(chosen: Array | slice) -> Array:
            weights = shared.loadings()[chosen] @ near.shared.T
            ours = rows.group[chosen], np.ascontiguousarray(rows.local[chosen].T)
            elimination.add_neighbours(*ours, near.rows, near.starts, near.local.T, weights)
            return weights

        coupling = Coupling(near, rows.group, rows.local, shared.loadings())
        return Forecast(*moments, influence, loadings, coupling)
