"""The shift of CPP from the plug-in under a link, to first order in the posterior variance.

The shift is on the scale of the linear predictor. For a new row, training row ``i`` adds a parabola

    height[i] * (shift - centre[i])**2 / 2
    centre[i] = -w[i] e[i]                  the change in the new predictor without row i
    height[i] = k[i] d[i]**2 / s2[i]        d[i] = w[i] s2[i] / (v + 1 / I + w[i]**2 s2[i])

in the five arrays of the pseudo-observations. ``I`` is the new row's information, and ``k`` is the
divergence's curvature over the Fisher information. Let ``c = w s2`` be the covariance of the two
predictors, and ``h`` the new row's leverage. The centres move by

    (c B[i] + (1 - h) k3 / v) / 2

where ``B`` is that of `information` and ``k3`` the new predictor's third cumulant. In an
exponential family with mean ``m`` and natural parameter ``t`` they also move by

    (1 - h) v t''/t'  -  v h m''/m' / 2

The reason is that the candidate changes the mean of row ``i``'s predictor by ``d (shift + w e)``,
and its variance by ``-h c**2 / v``. A divergence is quadratic in a small change of the predictive
``p``. With primes for derivatives in the predictor, it is

    K (change of mean + B change of variance / 2)**2 / 2,      K = k integral of p**alpha p'**2 / p

where ``k = 1 + alpha`` for DPD, and else ``k = 1 / 4`` and ``alpha = 0``. The term in ``k3`` is
there because a candidate that narrows a skewed posterior also moves its mean. The last two are
there because the candidate's own likelihood is skewed, and peaks beyond the shift.
`quadrature` takes over where this is not enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.laplace.approximation import LaplaceApproximation
from pymc_cpp.core.laplace.cumulants import third_derivative
from pymc_cpp.core.laplace.information import Information, emphasis
from pymc_cpp.core.linalg.conditioning import MIN_WEIGHT
from pymc_cpp.core.linalg.gaussian import Forecast
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.objective.divergences import DPD, GaussianWell

# Against quadrature, the error of a parabola for each sd over which the natural parameter, or the
# mean, is curved. With few rows it is never trusted: the terms of second order, which are about
# the leverage times those of first order, may then be most of the shift.
_NATURAL_ERROR, _CURVATURE_ERROR, _FEW_ROWS = 0.5, 0.1, 100
_MOST_STEP_ERROR = 3.0
# A new row does not skew the posterior, so its information may change this many times faster than
# a training row's. Beyond that, its mean rests on a tail that no Gaussian describes.
_OWN_ALLOWANCE = 4.0


def divergence_shape(fit: LaplaceApproximation, divergence: GaussianWell) -> tuple[Array, Array]:
    """Return each training row's ``k`` and ``B``, of shape (n,)."""
    if divergence.code != DPD:
        return np.full(len(fit.weights), 0.25), fit.information.relative_curvature
    mean, variance, scale = fit.loo_marginal[0], fit.marginal[1], fit.likelihood.predictor_scale
    share, relative_curvature = emphasis(fit.observation, mean, variance, scale, divergence.alpha)
    return (1 + divergence.alpha) * share, relative_curvature


def non_normality(fit: LaplaceApproximation) -> Array:
    """Return the change of each row's log information over one posterior sd; 0 if Normal."""
    return np.abs(fit.information.log_slope) * np.sqrt(fit.marginal[1])


class TrainingTerms(NamedTuple):
    """What the parabolas need of the training rows. All shapes are (n,).

    Attributes
    ----------
    residual, variance : ndarray
        The leave-one-out ``e`` and ``s2``.
    height : ndarray
        ``k / s2``, with the expected information at the leave-one-out mean in ``s2``.
    relative_curvature, third_derivative : ndarray
        ``B``, and the log likelihood's third derivative over its precision cubed.
    step_error : ndarray
        Roughly the relative error of leaving the row out by one Newton step, and not by a refit.
    non_normality : ndarray
    """

    residual: Array
    variance: Array
    height: Array
    relative_curvature: Array
    third_derivative: Array
    step_error: Array
    non_normality: Array

    @classmethod
    def of(
        cls, fit: LaplaceApproximation, shape: tuple[Array, Array], centred: Array | None
    ) -> "TrainingTerms":
        """Gather them. Robust mode, which marks some rows as `centred`, needs no skew."""
        loo, information, (mean, variance) = fit.gaussian.loo, fit.information, fit.marginal
        fisher, move = information.fisher, fit.loo_marginal[0] - mean
        relative_curvature = third = np.zeros(len(mean))
        if centred is None:
            relative_curvature, third = shape[1], third_derivative(fit) / fit.precision**3
            fisher = fisher * np.exp(np.clip(information.log_slope * move, -1, 1))
        excess = (1 / fisher - 1 / fit.precision) / np.maximum(fit.weights, MIN_WEIGHT)
        # One step is wrong if, over the distance that the row moves its own fitted value, the
        # information changes, the well stops being a parabola, or the posterior is left behind.
        move = np.abs(move)
        step_error = np.abs(information.log_slope) * move + move**2 / (loo.latent + loo.noise)
        step_error += _CURVATURE_ERROR * move / np.sqrt(variance)
        return cls(
            loo.centred_on_plugin(centred).residual,
            loo.variance,
            shape[0] / (loo.variance + excess),
            relative_curvature,
            third,
            np.minimum(step_error, _MOST_STEP_ERROR),
            non_normality(fit),
        )

    def heights(self, influence: Array, variance: Array) -> Array:
        """Return each parabola's curvature, given the variance of a new pseudo-response."""
        covariance = influence * self.variance
        return self.height * (covariance / (variance + influence * covariance)) ** 2


@compiled
def _sums(influence: Array, variance: Array, terms: Array, out: Array) -> None:
    """Pass over the pairs of a new and a training row; `terms` stacks the `TrainingTerms`."""
    for j in range(len(influence)):
        total = centre = curved = third = error = non_normal = 0.0
        for i in range(influence.shape[1]):
            w = influence[j, i]
            covariance = w * terms[1, i]
            height = terms[2, i] * (covariance / (variance[j] + w * covariance)) ** 2
            total += height
            centre -= height * w * terms[0, i]
            curved += height * terms[3, i] * covariance
            third += terms[4, i] * w**3
            error += height * abs(w * terms[0, i]) * terms[5, i]
            non_normal += height * terms[6, i]
        out[0, j], out[1, j], out[2, j] = total, centre, curved
        out[3, j], out[4, j], out[5, j] = third, error, non_normal


@dataclass(frozen=True)
class Parabolas:
    """The objectives of m new rows, to first order. All shapes are (m,).

    Attributes
    ----------
    forecast : Forecast
    variance : ndarray
        Of the predictor, with the row's own random effect.
    information : Information
    curvature, shift : ndarray
        The objective is ``curvature * (x - shift)**2 / 2``.
    skew : ndarray
        Of the predictor's posterior.
    error : ndarray
        A rough bound on the error of the shift, in sd of the predictor.
    non_normality : ndarray
        That of the training rows which matter, or the row's own.
    """

    forecast: Forecast
    variance: Array
    information: Information
    curvature: Array
    shift: Array
    skew: Array
    error: Array
    non_normality: Array

    @classmethod
    def of(
        cls, terms: TrainingTerms, forecast: Forecast, observation: ObservationModel, scale: float
    ) -> "Parabolas":
        """Sum the training rows' parabolas for some new rows; `scale` is the predictor's."""
        v = np.maximum(forecast.variance, (1e-9 * scale) ** 2)
        information = Information.at(observation, forecast.mean, v, scale)
        total, sums, stacked = v + 1 / information.fisher, np.empty((6, len(v))), np.stack(terms)
        for block in cached_runs(len(v), len(terms.residual)):
            part = np.empty((6, block.stop - block.start))
            _sums(np.ascontiguousarray(forecast.influence(block)), total[block], stacked, part)
            sums[:, block] = part
        curvature, third, sd, h = sums[0], sums[3], np.sqrt(v), v / total
        centre, curved, _, error, non_normal = sums[1:] / np.maximum(curvature, 1e-300)
        shift, own, natural = centre + curved / 2, np.zeros(len(v)), np.zeros(len(v))
        if information.linear_score:  # any other candidate is a Normal observation
            own, natural = (
                information.relative_curvature,
                information.log_slope - information.relative_curvature,
            )
        if terms.relative_curvature.any() or terms.third_derivative.any():  # not in robust mode
            # These terms expand in the predictor's sd, and mean nothing once they exceed it.
            shift += np.clip((1 - h) * (third / v / 2 + v * natural) - v * h * own / 2, -sd, sd)
        error = error / sd + _CURVATURE_ERROR * non_normal**2
        error += (_NATURAL_ERROR * np.abs(natural) + _CURVATURE_ERROR * np.abs(own)) * sd
        if len(terms.residual) <= _FEW_ROWS:
            error += 1
        shift, error = (np.where(curvature > 0, x, 0.0) for x in (shift, error))
        non_normal = np.maximum(non_normal, np.abs(information.log_slope) * sd / _OWN_ALLOWANCE)
        return cls(forecast, v, information, curvature, shift, third / sd**3, error, non_normal)
