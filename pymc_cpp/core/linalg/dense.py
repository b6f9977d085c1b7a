"""Condition on a dense design.

With ``S S'`` the posterior covariance of the coefficients and ``t[i] = S' x[i]``, row ``i`` has
leverage ``|t[i]|**2 / noise[i]``, and weight ``t[i] . t_new / noise[i]`` in a new row's mean.
"""

import numpy as np

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.memory import require_memory
from pymc_cpp.core.linalg.gaussian import (
    NARROW,
    Coupling,
    Forecast,
    GaussianPosterior,
    LeaveOneOut,
    Loadings,
    Neighbourhoods,
)
from pymc_cpp.core.linalg.least_squares import LeastSquares, row_norms
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices

# Below this, 1 - leverage has lost too many digits to be found by subtraction.
_SMALL_SLACK = 1e-4

# A row that alone fixes a coefficient with a flat prior has no slack but rounding error.
_MIN_SLACK = 1e-24
_COPIES = 5  # of the design, at the peak


class DensePosterior(GaussianPosterior):
    """Independent noise around a finite basis: nothing here has shape (n, n).

    Attributes
    ----------
    coefficients : ndarray of shape (p,)
        Their posterior mean.
    covariance_root : ndarray of shape (p, p)
        A matrix ``S`` such that ``S @ S.T`` is their posterior covariance.
    """

    def __init__(self, training: ModelMatrices, response: Array, weights: Array) -> None:
        precision = weights / training.noise
        scale = np.sqrt(precision)
        centred = response - training.offset
        n, p = training.design.shape
        require_memory(
            8 * _COPIES * (n + p) * p,
            f"A dense design with {n:,} rows and {p:,} coefficients",
            "Use fewer of either. If most are group effects, centre and scale the predictors, and "
            "give every coefficient a proper prior, so that the design can stay sparse.",
        )
        design = to_dense(training.design)
        fit = LeastSquares(design * scale[:, None], centred * scale, training.prior)
        self.coefficients, self.covariance_root = fit.coefficients, fit.covariance_root
        self.log_evidence = fit.log_evidence - 0.5 * weights @ np.log(training.noise)

        loadings = fit.covariance_root.T @ design.T
        fitted_variance = row_norms(loadings.T)
        slack = 1.0 - precision * fitted_variance
        residual = centred - design @ fit.coefficients
        tight = np.flatnonzero(slack < _SMALL_SLACK)
        if tight.size:
            exact_slack, whitened, exact_loadings = fit.exact_rows(tight)
            loadings[:, tight] = exact_loadings / scale[tight]
            slack[tight] = np.maximum(exact_slack, _MIN_SLACK)
            residual[tight] = whitened / scale[tight]
        self.loo = LeaveOneOut(
            residual / slack, fitted_variance / slack, training.noise, 1.0 / (precision * slack)
        )
        loadings *= precision
        self._gain = loadings
        nowhere = np.zeros(1, dtype=int)
        self._rows = Neighbourhoods(nowhere, nowhere, np.empty((n, 0)), loadings.T)
        self.nbytes = loadings.nbytes + 4 * slack.nbytes + fit.covariance_root.nbytes
        self.values_per_row = len(loadings)

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        loadings = new.design @ self.covariance_root
        m, p = loadings.shape
        coupling = Coupling(self._rows, np.full(m, -1), np.empty((m, 0)), loadings)
        return Forecast(
            new.offset + new.design @ self.coefficients,
            row_norms(loadings) + new.variance,
            new.noise,
            lambda block: loadings[block] @ self._gain,
            lambda: Loadings.of_shared(loadings).with_fresh(new),
            coupling if p <= NARROW else None,
        )
