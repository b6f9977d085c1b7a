"""Stand in for a prior that is unknown or not Gaussian, using the posterior draws.

    prior precision = inverse of the draws' covariance - the likelihood's precision

with the likelihood's averaged over the hyperparameters, and only the part of the difference that is
positive beyond Monte Carlo error. The prior's mean then gives the posterior the draws' mean.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices, Prior
from pymc_cpp.core.posterior import gaussian_model

_HYPER_DRAWS = 32
# As a share of the posterior precision: enough to make any design full rank, too little to matter.
_LEAST_PRECISION = 1e-4


def draws_needed(size: int) -> int:
    """Return the fewest draws from which the covariance of `size` coefficients is usable."""
    return 3 * size + 10


def _with_prior(
    training: Callable[[Array], ModelMatrices], columns: Array, root: Array, target: Array
) -> Callable[[Array], ModelMatrices]:
    def completed(hyper: Array) -> ModelMatrices:
        matrices = training(hyper)
        wide = np.zeros((len(root), matrices.design.shape[1]))
        wide[:, columns] = root
        return replace(matrices, prior=Prior.product([matrices.prior, Prior(wide, target)]))

    return completed


def with_recovered_prior(
    model: LatentGaussianModel, columns: Array, draws: Array, *, proper: bool = False
) -> LatentGaussianModel:
    """Add the Gaussian prior under which some coefficients have the moments of their draws.

    Parameters
    ----------
    model : LatentGaussianModel
        A model whose prior leaves those coefficients out.
    columns : ndarray of shape (s,)
        Their columns in the design.
    draws : ndarray of shape (T, s)
    proper : bool
        Whether the prior must hold coefficients that lose all their rows, as local ones can.

    Returns
    -------
    LatentGaussianModel
    """
    total, size = draws.shape
    mean, spread = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    spread = np.maximum(spread, 1e-12 * np.abs(mean) + 1e-150)
    standardised = (draws - mean) / spread
    variances, axes = np.linalg.eigh(standardised.T @ standardised / (total - size - 2))
    # From here on the draws have mean 0 and covariance I.
    whiten = (axes / np.sqrt(np.maximum(variances, 1e-14))).T / spread

    least = np.sqrt(_LEAST_PRECISION) * whiten
    gaussian = gaussian_model(model)
    provisional = _with_prior(gaussian.latent, columns, least, least @ mean)
    precisions, shifts = [], []
    for hyper in model.hyper.draws[model.hyper.sample(_HYPER_DRAWS)]:
        training = provisional(hyper)
        posterior = condition(training, gaussian.response, gaussian.row_weights())
        centre, covariance = posterior.coefficient_moments(training, columns)
        precisions.append(np.linalg.inv(whiten @ covariance @ whiten.T))
        shifts.append(precisions[-1] @ whiten @ (centre - mean))
    likelihood, pulls = np.array(precisions), np.array(shifts)[..., None]

    def given(precision: Array) -> tuple[Array, Array, Array]:
        """Return the mean covariance, the shift that centres the means, and those means."""
        covariances = np.linalg.inv(likelihood + precision)
        average = covariances.mean(axis=0)
        shift = -np.linalg.solve(average, (covariances @ pulls).mean(axis=0))
        return average, shift[:, 0], (covariances @ (pulls + shift))[..., 0]

    # Smaller eigenvalues are what Monte Carlo error alone would produce.
    noise_edge = 3 * np.sqrt((size + 2) / total)
    precision = _positive_part(np.eye(size) - likelihood.mean(axis=0), 0.0)
    for _ in range(4):
        average, _, means = given(precision)
        between = means.T @ means / len(means)
        within = np.eye(size) - between / max(1.0, 2 * np.linalg.norm(between, 2))
        precision = _positive_part(precision + np.linalg.inv(within) - np.linalg.inv(average), 0.0)
    precision = _positive_part(precision, min(noise_edge, 0.5))
    shift = given(precision)[1]
    if proper:
        # A flat prior that pulls would push them off without bound. The mean square of a prior's
        # pull is about its precision, so that much is put back.
        precision += min(np.mean(shift**2), noise_edge, 0.5) * np.eye(size)
        shift = given(precision)[1]

    factor = np.linalg.cholesky(precision + _LEAST_PRECISION * np.eye(size))
    root = factor.T @ whiten
    target = root @ mean + np.linalg.solve(factor, shift)
    recovered = replace(model, latent=_with_prior(model.latent, columns, root, target))
    if not precision.any():
        return recovered
    return replace(recovered, relaxed=_with_prior(model.latent, columns, least, least @ mean))


def _positive_part(matrix: Array, threshold: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.where(values > threshold, values, 0.0)) @ axes.T
