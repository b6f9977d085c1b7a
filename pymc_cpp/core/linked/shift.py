"""How far CPP lies from the plug-in, on the scale of the linear predictor.

Each training row adds a parabola to the objective, centred on the new row's predictor without it.
That is right to first order in the posterior variance, and `refined` takes over where it is not
enough. Let ``c`` be the covariance of a training row's predictor with the new one, ``v`` the new
one's variance and ``h`` the new row's leverage. An exponential family moves the centres by

    (c m''/m' + (1 - h) k3 / v) / 2  +  (1 - h) v t''/t'  -  v h m''/m' / 2

where ``m`` is the mean, ``t`` the natural parameter and ``k3`` the predictor's third cumulant.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.criterion.divergences import DPD, GaussianWell
from pymc_cpp.core.gaussian.conditioning import MIN_WEIGHT
from pymc_cpp.core.gaussian.form import NewRows
from pymc_cpp.core.gaussian.posterior import Forecast
from pymc_cpp.core.linked.form import Link
from pymc_cpp.core.linked.information import Information, emphasis
from pymc_cpp.core.linked.sites import MASSES, SCORES, Sites
from pymc_cpp.core.robust.weights import ANCHORED_LEVERAGE

RESIDUAL, VARIANCE, HEIGHT, MEAN_BEND, THIRD, ROUGH, DOUBT = range(7)
# Against quadrature, the error of a parabola for each sd over which the natural parameter, or the
# mean, bends. With few rows it is never trusted.
_NATURAL_ERROR, _BEND_ERROR, _FEW_ROWS = 0.5, 0.1, 40
_MOST_ROUGHNESS = 3.0


def row_emphasis(sites: Sites, divergence: GaussianWell) -> Array:
    """Return the factor by which a divergence's curvature exceeds the Fisher information."""
    if divergence.code != DPD:
        return np.full(len(sites.weights), 0.25)
    (mean, _), variance = sites.cavity, sites.marginal[1]
    alpha = np.array([divergence.alpha])
    return (1 + alpha) * emphasis(sites.link, mean, variance, sites.form.unit, alpha)[0]


def training_table(sites: Sites, factor: Array, *, robust: bool) -> Array:
    """Stack what the pass over pairs needs of the training rows, giving shape (7, n)."""
    loo, shape, (mean, variance) = sites.posterior.loo, sites.shape, sites.marginal
    residual = loo.residual * (~robust_anchored(sites) if robust else 1)
    predictive = loo.variance + (1 / shape.fisher - 1 / sites.precision) / np.maximum(
        sites.weights, MIN_WEIGHT
    )
    corrected = shape.linear_score and not robust
    # The third derivative of the log likelihood, by Stein's identity, over the precision cubed.
    sd = np.maximum(np.sqrt(variance), 1e-3 * sites.form.unit)
    around = sites.link.log_likelihood(sites.form.response, mean[:, None] + sd[:, None] * SCORES)
    third = around @ (MASSES * (SCORES**3 - 3 * SCORES)) * (loo.noise / sd) ** 3
    move = np.abs(mean - sites.cavity[0])
    # How wrong one step may be in leaving a row out: by its bend, its well's edge, and its pull.
    rough = np.abs(shape.bend) * move + move**2 / (loo.latent + loo.noise)
    rough = np.minimum(rough + _BEND_ERROR * move / np.sqrt(variance), _MOST_ROUGHNESS)
    doubt = np.abs(shape.bend) * np.sqrt(variance)
    parts = shape.mean_bend * corrected, third * corrected, rough, doubt
    return np.stack([residual, loo.variance, factor / predictive, *parts])


def robust_anchored(sites: Sites) -> Array:
    """Mark the rows whose wells robust mode centres on the mean."""
    return sites.posterior.loo.leverage > ANCHORED_LEVERAGE


def heights(table: Array, influence: Array, variance: Array) -> Array:
    """Return the curvature of each parabola, given the variance of a new working response."""
    covariance = influence * table[VARIANCE]
    return table[HEIGHT] * (covariance / (variance + influence * covariance)) ** 2


@compiled
def _sums(influence: Array, variance: Array, table: Array, out: Array) -> None:
    for j in range(len(influence)):
        total = centre = bend = third = error = doubt = 0.0
        for i in range(influence.shape[1]):
            w = influence[j, i]
            covariance = w * table[VARIANCE, i]
            height = table[HEIGHT, i] * (covariance / (variance[j] + w * covariance)) ** 2
            total += height
            centre -= height * w * table[RESIDUAL, i]
            bend += height * table[MEAN_BEND, i] * covariance
            third += table[THIRD, i] * w**3
            error += height * abs(w * table[RESIDUAL, i]) * table[ROUGH, i]
            doubt += height * table[DOUBT, i]
        out[0, j], out[1, j], out[2, j] = total, centre, bend
        out[3, j], out[4, j], out[5, j] = third, error, doubt


@dataclass(frozen=True)
class Parabolas:
    """The objectives of m new rows, to first order. All shapes are (m,).

    Attributes
    ----------
    forecast : Forecast
    variance : ndarray
        Of the predictor, with the row's own random effect.
    shape : Information
    curvature, shift : ndarray
        The objective is ``curvature * (x - shift)**2 / 2``.
    skew : ndarray
        Of the predictor's posterior.
    error : ndarray
        A rough bound on the error of the shift, in sd of the predictor.
    doubt : ndarray
        By how much the log information changes over one sd, in the rows that matter.
    """

    forecast: Forecast
    variance: Array
    shape: Information
    curvature: Array
    shift: Array
    skew: Array
    error: Array
    doubt: Array


def parabolas(sites: Sites, table: Array, new: NewRows, link: Link) -> Parabolas:
    """Sum the training rows' parabolas for some new rows, whose law is `link`."""
    forecast, form = sites.posterior.forecast(new), sites.form
    v = np.maximum(forecast.latent + form.private(new.noise), (1e-9 * form.unit) ** 2)
    if not np.isfinite(forecast.mean + v).all():
        raise ValueError(
            "The model's linear predictor is not finite for a row of X_new. Check that its "
            "predictors lie where the model's transforms are defined."
        )
    shape = Information.at(link, forecast.mean, v, form.unit)
    total, sums = v + 1 / shape.fisher, np.empty((6, len(v)))
    for block in cached_runs(len(v), table.shape[1]):
        part = np.empty((6, block.stop - block.start))
        _sums(np.ascontiguousarray(forecast.influence(block)), total[block], table, part)
        sums[:, block] = part
    curvature, third, sd, h = sums[0], sums[3], np.sqrt(v), v / total
    centre, bend, _, error, doubt = sums[1:] / np.maximum(curvature, 1e-300)
    shift, natural = centre + bend / 2, (shape.bend - shape.mean_bend) * shape.linear_score
    if table[MEAN_BEND].any():
        shift += (1 - h) * (third / v / 2 + v * natural) - v * h * shape.mean_bend / 2
    first_order = (_NATURAL_ERROR * np.abs(natural) + _BEND_ERROR * np.abs(shape.mean_bend)) * sd
    error = error / sd + first_order + _BEND_ERROR * doubt**2 + (table.shape[1] <= _FEW_ROWS)
    informed = curvature > 0
    return Parabolas(
        forecast, v, shape, curvature, shift * informed, third / sd**3, error * informed, doubt
    )
