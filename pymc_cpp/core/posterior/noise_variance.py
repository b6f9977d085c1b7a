"""Which hyperparameters set the noise, and the paper's transform R of the draws of its variance."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.posterior.base import ConditionalPosterior

TRANSFORMS = ("truncate", "scale")
_TRUNCATION = 0.9  # the quantile at which "truncate" caps the draws
_KEPT_WEIGHT = 0.5  # lighter rows are outliers, and stay out of the MAD


def noise_columns(model: LatentGaussianModel, columns: Array) -> Array:
    """Return those of some hyperparameters that the noise variance depends on."""
    centre = model.hyper.centre()
    noise = model.latent(centre).noise

    def matters(column: int) -> bool:
        draws, other = model.hyper.draws[:, column], centre.copy()
        farthest = draws[np.argmax(np.abs(draws - centre[column]))]
        other[column] = farthest if farthest != centre[column] else 0.9 * farthest
        return not np.allclose(model.latent(other).noise, noise, rtol=1e-4, atol=0)

    return np.array([column for column in columns if matters(column)], dtype=int)


def _rescaled(posterior: ConditionalPosterior, variances: Array) -> Array:
    """Scale the draws to centre on the squared MAD of the leave-one-out residuals."""
    loo = posterior.gaussian.loo
    kept = posterior.model.row_weights() > _KEPT_WEIGHT
    z = (loo.residual / np.sqrt(loo.latent + loo.noise))[kept]
    return variances * stats.median_abs_deviation(z, scale="normal") ** 2


def transform_variance(
    posterior: ConditionalPosterior, transform: str | Callable[[Array], Array]
) -> ConditionalPosterior:
    """Transform each draw of sigma**2, in the prior too where that scales with it."""
    model = posterior.model
    draws, centre = model.hyper.draws, model.hyper.centre()
    columns = noise_columns(model, np.arange(draws.shape[1]))
    if len(columns) != 1:
        raise ValueError(
            "variance_transform needs a noise variance that is set by one sampled scalar, and this "
            f"model's depends on {len(columns)}. Leave variance_transform out."
        )
    column = columns[0]
    values = draws[:, column]
    positive = model.hyper.bounds[column, 0] >= 0
    coordinate = np.log(values) if positive else values

    def log_variance(at: float) -> float:
        hyper = centre.copy()
        hyper[column] = np.exp(at) if positive else at
        return float(np.log(np.median(model.latent(hyper).noise)))

    # Sigma, its square, a precision and a log sigma all make this a straight line.
    middle = np.median(coordinate)
    below, level, above = (log_variance(middle + step) for step in (-0.1, 0.0, 0.1))
    slope = (above - below) / 0.2
    if abs(above + below - 2 * level) > 1e-3 * abs(above - below):
        raise ValueError(
            f"variance_transform needs a noise variance that is a power or an exponential of "
            f"{model.hyper.names[column]!r}. Leave variance_transform out."
        )
    variances = np.exp(level + slope * (coordinate - middle))
    if callable(transform):
        wanted = np.asarray(transform(variances.copy()), dtype=float)
    elif transform == "truncate":
        wanted = np.minimum(variances, np.quantile(variances, _TRUNCATION))
    else:
        wanted = _rescaled(posterior, variances)
    if wanted.shape not in ((), variances.shape) or not np.all(np.isfinite(wanted) & (wanted > 0)):
        raise ValueError(
            f"variance_transform must give a positive, finite variance for each of the "
            f"{len(variances)} draws. Check the function, or leave variance_transform out."
        )
    moved = coordinate + np.log(wanted / variances) / slope
    result = draws.copy()
    result[:, column] = np.exp(moved) if positive else moved
    return posterior.with_draws(result)
