"""Condition on a kernel beside a design.

The inverse Cholesky factor of ``kernel + noise`` whitens the rows. Ordinary least squares then
gives the coefficients, and the precision matrix ``Q`` of ``docs/method.md`` is never formed.
"""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.gaussian import Forecast, GaussianPosterior, LeaveOneOut, Loadings
from pymc_cpp.core.linalg.least_squares import LeastSquares, row_norms
from pymc_cpp.core.linalg.triangular import inverse_cholesky, times_lower
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices


class KernelPosterior(GaussianPosterior):
    """A process beside the basis, by generalised least squares."""

    def __init__(self, training: ModelMatrices, response: Array, weights: Array) -> None:
        assert training.kernel is not None
        noise = training.noise / weights
        covariance = np.array(training.kernel, float, order="C")
        covariance.flat[:: len(noise) + 1] += noise
        try:
            self._whiten = whiten = inverse_cholesky(covariance)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The covariance of the responses is not positive definite at one of the draws. "
                "Give the Gaussian process some noise, or a larger jitter."
            ) from None
        log_determinant = -np.log(np.diag(whiten) ** 2 * noise).sum()
        self._design = whiten @ training.design
        centred = whiten @ (response - training.offset)
        fit = LeastSquares(self._design, centred, training.prior)
        self.coefficients, self.covariance_root = fit.coefficients, fit.covariance_root
        self.log_evidence = fit.log_evidence - 0.5 * (
            log_determinant + weights @ np.log(training.noise)
        )
        self._loadings = self._design @ fit.covariance_root
        self._residual = centred - self._design @ fit.coefficients

        own = row_norms(whiten.T)
        precision = np.maximum(own - row_norms(whiten.T @ self._loadings), 1e-15 * own)
        latent = np.maximum(1.0 / precision - noise, 0.0)
        # That difference cancels where a small weight has inflated the noise.
        light = np.flatnonzero(weights < 1e-3)
        if light.size:
            fitted_variance = self.forecast(training.as_new(light)).latent
            latent[light] = fitted_variance / (noise * precision)[light]
        residual = (self._residual @ whiten) / precision
        self.loo = LeaveOneOut(residual, latent, training.noise, 1.0 / precision)
        self.nbytes = whiten.nbytes + 2 * self._design.nbytes
        self.values_per_row = sum(self._design.shape)

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        assert new.cross is not None
        cross = times_lower(new.cross, self._whiten, transpose=True)
        loadings = (new.design - cross @ self._design) @ self.covariance_root

        def influence(block: Array | slice) -> Array:
            whitened = cross[block]
            if loadings.size:
                whitened = whitened + loadings[block] @ self._loadings.T
            return times_lower(whitened, self._whiten)

        return Forecast(
            new.offset + new.design @ self.coefficients + cross @ self._residual,
            np.maximum(new.variance - row_norms(cross), 0.0) + row_norms(loadings),
            new.noise,
            influence,
            lambda: replace(Loadings.of_shared(loadings).with_fresh(new), explained=cross),
        )
