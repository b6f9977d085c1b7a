"""Condition on every draw at once, where the hyperparameters only rescale a model.

Shrinkage priors and basis expansions do that. Relative to a reference draw, draw ``t`` scales the
design's columns by ``c``, the prior's rows by ``r`` and the noise variance by ``s``. With ``X`` and
``W`` the reference's design and row precisions, and ``P b ~ N(target, I)`` its prior,

    precision = c (X' W X) c / s + P' r**2 P
    mean      = inv(precision) (c X' W y / s + P' r**2 target)

So the training rows are passed over once, and each draw costs one Cholesky factorisation. Results
are multiplied by ``c``, so that they all go with the reference's design.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.linalg.by_draw import Basis, ByDraw, Expansion, Offset
from pymc_cpp.core.linalg.triangular import inverse_cholesky
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Scalings

_BATCH_VALUES = 2**17  # a batch of matrices stays in the CPU's cache
_KEPT_BYTES = 2**28  # larger factors are found again when they are needed


class BatchedPosterior:
    """The posteriors of the coefficients at T draws.

    Parameters
    ----------
    reference : ModelMatrices
    response, weights : ndarray of shape (n,)
    scalings : Scalings
        Of each draw, relative to the reference.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a precision matrix is singular.
    """

    def __init__(
        self, reference: ModelMatrices, response: Array, weights: Array, scalings: Scalings
    ) -> None:
        prior = reference.prior.with_sums_as_rows()
        design, self._prior = to_dense(reference.design), to_dense(prior.root)
        weighted, (total, p) = design.T * (weights / reference.noise), scalings.columns.shape
        self._gram, self._scalings = weighted @ design, scalings
        self._prior_factors = np.ones((total, len(self._prior)))
        self._prior_factors[:, : scalings.prior.shape[1]] = scalings.prior**2
        scores = scalings.columns * (weighted @ (response - reference.offset))
        scores /= scalings.noise[:, None]
        scores += (self._prior_factors * prior.target) @ self._prior

        self._batches = runs(total, max(1, _BATCH_VALUES // p**2))
        self._kept = np.empty((total, p, p)) if 8 * total * p**2 <= _KEPT_BYTES else None
        means, self._mean_covariance = np.empty((total, p)), np.zeros((p, p))

        def condition(batch: slice) -> Array:
            whiten = self._inverse_factors(batch)
            solved = (whiten @ scores[batch, :, None]).mT
            whiten *= scalings.columns[batch, None]
            means[batch] = (solved @ whiten)[:, 0]
            if self._kept is not None:
                self._kept[batch] = whiten
            return whiten.reshape(-1, p).T @ whiten.reshape(-1, p)

        for covariances in thread_map(condition, self._batches):
            self._mean_covariance += covariances / total
        self._means = Basis(np.ascontiguousarray(means.T))
        self.finite = bool(np.isfinite(means).all())

    def _inverse_factors(self, draws: Array | slice) -> Array:
        columns = self._scalings.columns[draws] / np.sqrt(self._scalings.noise[draws, None])
        precision = (self._prior.T * self._prior_factors[draws, None]) @ self._prior
        precision += columns[:, :, None] * self._gram * columns[:, None]
        return inverse_cholesky(precision)

    def _roots(self, draws: Array | slice) -> Array:
        """Return matrices ``R``, of shape (k, p, p), such that ``R.T @ R`` is a covariance."""
        if self._kept is not None:
            return self._kept[draws]
        return self._inverse_factors(draws) * self._scalings.columns[draws, None]

    def _variances(self, design: Array, draws: Array | slice) -> Array:
        roots = self._roots(draws)
        loadings = (design @ roots.reshape(-1, design.shape[1]).T).reshape(-1, *roots.shape[:2])
        return np.einsum("mkp,mkp->mk", loadings, loadings)

    def mean_coefficients(self, draws: Array | slice) -> Array:
        """Average the coefficients' posterior means over some draws, giving shape (p,)."""
        return self._means.values[:, draws].mean(axis=1)

    def moments(self, new: NewMatrices) -> tuple[ByDraw, ...]:
        """Return the mean, the latent variance and the noise of rows at the reference draw."""
        design = to_dense(new.design)
        return (
            Offset(Expansion(design, self._means), new.offset),
            _LatentVariance(self, design),
            Expansion(new.noise[:, None], Basis(self._scalings.noise[None])),
        )

    def deviations(self, normals: Array) -> Array:
        """Turn standard Normals, (p, T), into each draw's coefficients less their mean."""
        parts = [(normals.T[x, None] @ self._roots(x))[:, 0] for x in self._batches]
        return np.concatenate(parts).T


@dataclass(frozen=True)
class _LatentVariance:
    """Its mean needs only the mean covariance, so the costly values wait until they are asked."""

    posterior: BatchedPosterior
    design: Array

    def rows(self, block: slice) -> ByDraw:
        return replace(self, design=self.design[block])

    def values(self) -> Array:
        return np.hstack(
            [self.posterior._variances(self.design, x) for x in self.posterior._batches]
        )

    def at(self, draws: Array) -> Array:
        return self.posterior._variances(self.design, draws)

    def mean(self) -> Array:
        return np.sum(self.design @ self.posterior._mean_covariance * self.design, axis=1)

    def variance(self) -> Array:
        return self.values().var(axis=1)
