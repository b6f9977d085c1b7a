"""A guess at the variance and at the shift of CPP for every draw of a shrinkage prior.

Where all weights ``w`` are small, the shift is near ``-sum(w**3 e) / sum(w**2)``, in units of each
row's noise. Adding ``d`` to one coefficient's prior precision takes ``step * s s'`` from the
posterior covariance, where ``s`` is its column of that and ``step = d / (1 + d s[k])``. The guess
adds up the effects of these steps, from a typical prior. What it misses varies about half as much
as the shift, so a survey needs two thirds of the solves.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.gaussian.form import NewRows
from pymc_cpp.core.gaussian.least_squares import row_norms

_DAMPING = 0.8  # the steps are not small, and their effects level off
_EDGE = 1e-9  # keeps a precision positive and finite


class Expansion:
    """The expansion around the prior that gives each coefficient its mean factor.

    Parameters
    ----------
    design : ndarray of shape (n, p)
    response : ndarray of shape (n,)
        Both whitened.
    factors : ndarray of shape (U, p)
        As in `Shrinkage`.

    Attributes
    ----------
    steps : ndarray of shape (p, U)
    """

    def __init__(self, design: Array, response: Array, factors: Array) -> None:
        gram, factors = design.T @ design, np.clip(factors, _EDGE, 1 - _EDGE)
        information = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
        typical = information * (1 / factors.mean(axis=0) - 1)
        covariance = np.linalg.inv(gram + np.diag(typical))
        self._covariance, self._pulls = covariance, design @ covariance
        slack = np.maximum(1 - np.einsum("ij,ij->i", design, self._pulls), _EDGE)
        coefficients = response @ self._pulls
        self._residual = (response - design @ coefficients) / slack
        self._moves = self._pulls * coefficients / slack[:, None]
        added = information * (1 / factors - 1) - typical
        self.steps = (added / (1 + added * covariance.diagonal())).T

    def log_variances(self, new: NewRows) -> Array:
        """Return the slopes of m new rows in the `steps`, with shape (m, p)."""
        pulls = new.design @ self._covariance
        variance = new.noise + new.variance + (new.design * pulls).sum(axis=1)
        return -np.square(pulls) / variance[:, None]

    def shifts(self, new: NewRows) -> Array:
        """Return the same for the shift."""
        slopes = new.design @ self._covariance
        for block in cached_runs(len(slopes), len(self._residual)):
            weights = new.design[block] @ self._pulls.T
            total = row_norms(weights)[:, None] + 1e-300
            pulled = weights * self._residual
            shift = -np.einsum("ij,ij,ij->i", weights, weights, pulled)[:, None] / total
            slopes[block] *= ((3 * pulled + 2 * shift) * weights) @ self._pulls / total
            slopes[block] -= (weights * weights * weights) @ self._moves / total
        return _DAMPING * slopes
