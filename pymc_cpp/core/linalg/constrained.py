"""Add to a sparse posterior the few rows of its prior that would make it dense.

Those are sums, as when group effects or a map must add up to 0. Each is an observation
``c @ coefficients ~ N(0, 1)``, so with ``m`` and ``V`` the mean and covariance without them,

    S = C V C' + I = L L',     H = V C' inv(L')
    mean       = m - H inv(L) C m
    covariance = V - H H'
    deviation  = the one without them - H inv(L) (C @ that one + N(0, I))

This is conditioning by kriging (Rue and Held, 2005, section 2.3.3).
"""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg.gaussian import (
    Coupling,
    Forecast,
    GaussianPosterior,
    LeaveOneOut,
    Loadings,
    Neighbourhoods,
)
from pymc_cpp.core.linalg.least_squares import row_norms
from pymc_cpp.core.linalg.triangular import inverse_cholesky
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices

_NOISE_KEYS = 2**40  # of the sums' own noise: beyond any coefficient's, and below a new group's


class ConstrainedPosterior(GaussianPosterior):
    """A `base` posterior that has ignored the `sums` of its prior, corrected for them."""

    def __init__(self, base: GaussianPosterior, training: ModelMatrices, weights: Array) -> None:
        assert training.prior.sums is not None
        self._base, self._sums = base, training.prior.sums
        mean, covariances, self._loadings = base.combinations(training, self._sums)
        self._whiten = inverse_cholesky(self._sums @ covariances + np.eye(len(mean)))
        self._gain, self._gap = covariances @ self._whiten.T, -self._whiten @ mean
        self._influence = training.design @ self._gain * (weights / training.noise)[:, None]
        self.log_evidence = base.log_evidence + np.log(self._whiten.diagonal()).sum()
        self.log_evidence -= self._gap @ self._gap / 2
        self.nbytes = base.nbytes + 2 * self._influence.nbytes + 32 * len(weights)
        self.values_per_row, self.pairs_near_rows = base.values_per_row, base.pairs_near_rows
        self._near: Neighbourhoods | None = None

    @cached_property
    def loo(self) -> LeaveOneOut:  # type: ignore[override]
        """The precision matrix of the responses gains the outer product of their weights in C m."""
        loo = self._base.loo
        odds = row_norms(self._influence) * loo.variance
        variance = loo.variance / (1 + odds)
        score = loo.residual / loo.variance - self._influence @ self._gap
        latent = np.maximum(loo.latent - odds * variance, 0.0)
        return LeaveOneOut(score * variance, latent, loo.noise, variance)

    def _coupling(self, base: Coupling, covariance: Array) -> Coupling:
        if self._near is None:
            shared = np.asfortranarray(np.hstack([base.training.shared, self._influence]))
            self._near = replace(base.training, shared=shared, sums={})
        return replace(base, training=self._near, shared=np.hstack([base.shared, -covariance]))

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        base, covariance = self._base.forecast(new), new.design @ self._gain

        def loadings() -> Loadings:
            own, k = self._loadings, len(self._gap)
            keys, noise = _NOISE_KEYS + np.arange(k)[:, None], np.ones((k, 1))
            sums = Loadings(own.shared, np.hstack([own.keys, keys]), np.hstack([own.own, noise]))
            return replace(base.loadings(), less=(covariance, self._whiten, sums))

        return Forecast(
            base.mean + covariance @ self._gap,
            np.maximum(base.latent - row_norms(covariance), 0.0),
            base.noise,
            lambda chosen: base.influence(chosen) - covariance[chosen] @ self._influence.T,
            loadings,
            base.coupling and self._coupling(base.coupling, covariance),
        )

    def covariance_of_sums(self, training: ModelMatrices, sums: Matrix, *, pairs: bool) -> Array:
        """See `GaussianPosterior`."""
        lost = sums @ (training.design @ self._gain)
        whole = self._base.covariance_of_sums(training, sums, pairs=pairs)
        return whole - (lost @ lost.T if pairs else row_norms(lost))

    def draw_coefficients(
        self, training: ModelMatrices, generator: np.random.Generator, size: int
    ) -> tuple[Array, Array]:
        """See `GaussianPosterior`."""
        mean, deviations = self._base.draw_coefficients(training, generator, size)
        sums = deviations @ self._sums.T + generator.standard_normal((size, len(self._gap)))
        return mean + self._gain @ self._gap, deviations - sums @ self._whiten.T @ self._gain.T
