"""The third cumulants of the predictors' posterior, which a Gaussian approximation lacks.

With ``t[j]`` the third derivative of row ``j``'s log likelihood, to first order in ``t``,

    cumulant(a, b, c) = sum over j of t[j] Cov(eta[j], a) Cov(eta[j], b) Cov(eta[j], c)

for any three linear predictors ``a``, ``b`` and ``c``. Leaving out row ``i``, whose log
likelihood has slope ``g`` and curvature ``-H``, changes the moments beyond what the Gaussian
approximation gives:

    E[a]         by  cumulant(eta[i], eta[i], a) (g**2 + H) / 2
    Cov(a, b)    by  -cumulant(eta[i], a, b) g
"""

from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.laplace.approximation import MASSES, SCORES, LaplaceApproximation
from pymc_cpp.core.linalg.conditioning import MIN_WEIGHT

_MOST_PAIRED_ROWS = 256  # the cumulants of all rows cost n**2 for each new row
_ROOM = 2.5  # in sd; less counts as a skewness above 1
_CHECKED_PAIRS = 2 * 10**6


def third_derivative(fit: LaplaceApproximation) -> Array:
    """Return each row's ``t``, averaged over its predictor's posterior, of shape (n,)."""
    mean, variance = fit.marginal
    sd = np.maximum(np.sqrt(variance), 1e-3 * fit.likelihood.predictor_scale)
    points = mean[:, None] + sd[:, None] * SCORES
    around = fit.observation.log_likelihood(fit.model.response, points)
    # Stein's identity turns the average of a derivative into one of a Hermite polynomial.
    return fit.weights * (around @ (MASSES * (SCORES**3 - 3 * SCORES))) / sd**3


def leave_one_out_errors(fit: LaplaceApproximation) -> Array:
    """Bound each row's skewness without that row, and the error of one step in sd: shape (2, n).

    Only the other rows make it skewed, so a row that is alone in its group has little of either.
    """
    (mean, variance), loo, n = fit.loo_marginal, fit.gaussian.loo, len(fit.weights)
    third, move = np.abs(third_derivative(fit)), (fit.marginal[0] - mean) ** 2 / variance
    # No row's skewness is much above the change of the log information over one sd.
    rough = np.abs(fit.information.log_slope) * np.sqrt(variance) * (1 + move)
    rows, skewness = np.argsort(-rough)[: _CHECKED_PAIRS // n + _MOST_PAIRED_ROWS], np.zeros(n)
    forecast = fit.gaussian.forecast(fit.matrices.as_new(rows))
    noise = 1 / (fit.precision * np.maximum(fit.weights, MIN_WEIGHT))
    for block in cached_runs(len(rows), n):
        own, covariance = rows[block], np.abs(forecast.influence(block)) * noise
        covariance[np.arange(len(own)), own] = 0.0
        slack = np.maximum(1 - loo.leverage[own], 1e-12)
        skewness[own] = (covariance * covariance * covariance) @ third / slack**3
    skewness /= variance**1.5
    # A Gaussian that reaches past the end of the link's domain stands for a skewed posterior.
    room = fit.observation.room(mean)
    cut = np.where(room > 0, _ROOM * np.sqrt(variance) / room, np.inf)
    return np.stack([np.maximum(skewness, cut), skewness * move / 2])


class LeaveOneOutMoments(NamedTuple):
    """The posterior of m new rows' predictors without each training row. All shapes are (m, n).

    Attributes
    ----------
    offset, variance : ndarray
        The change in its mean, and its variance.
    covariance : ndarray
        With the training row's predictor.
    coskewness : ndarray
        ``cumulant(row, new, new)``, less what a linear regression on the new row explains.
    """

    offset: Array
    variance: Array
    covariance: Array
    coskewness: Array


def _changed(variance: Array, change: Array) -> Array:
    """Add a small `change` so that the variance stays positive, and within a factor of e."""
    return variance * np.exp(np.clip(change / variance, -1, 1))


class OneStepLeaveOneOut:
    """Leaves out each training row without a refit.

    With many rows the cumulants' changes are costly and small, and are not made.

    Attributes
    ----------
    marginal : pair of ndarray of shape (n,)
        The mean and the variance of each row's predictor, without that row.
    """

    def __init__(self, fit: LaplaceApproximation) -> None:
        self._loo, self.marginal = fit.gaussian.loo, fit.loo_marginal
        self._slope = self._loo.residual / self._loo.variance
        self._mean_factor = (self._slope**2 + 1 / self._loo.variance) / 2
        rows = np.arange(len(fit.weights))
        self._paired = len(rows) <= _MOST_PAIRED_ROWS
        if not self._paired:
            return
        # A pseudo-response's weight in a mean, times its variance, is a covariance.
        self._noise = 1 / (fit.precision * np.maximum(fit.weights, MIN_WEIGHT))
        influence = fit.gaussian.forecast(fit.matrices.as_new(rows)).influence(rows)
        self._covariance, self._third = influence * self._noise, third_derivative(fit)
        self._covariance[rows, rows] = fit.marginal[1]  # with any random effect of the row's own
        (mean, variance), own = self.marginal, self._covariance**3 @ self._third
        sd = np.sqrt(variance)
        self.marginal = (
            mean + np.clip(own * self._mean_factor, -sd, sd),
            _changed(variance, -own * self._slope),
        )

    def without(self, influence: Array, v: Array) -> LeaveOneOutMoments:
        """Take m new rows' `influence`, of shape (m, n), and their predictors' variance, (m, 1)."""
        offset, covariance = -influence * self._loo.residual, influence * self._loo.variance
        variance = v + influence * covariance
        if not self._paired:
            return LeaveOneOutMoments(offset, variance, covariance, np.zeros_like(offset))
        c = influence * self._noise
        row_twice = (self._third * c) @ np.square(self._covariance).T
        new_twice = (self._third * c**2) @ self._covariance.T
        new_thrice = np.sum(self._third * c**3, axis=1, keepdims=True)
        return LeaveOneOutMoments(
            offset + row_twice * self._mean_factor,
            _changed(variance, -new_twice * self._slope),
            covariance - row_twice * self._slope,
            new_twice - c * new_thrice / v,
        )
