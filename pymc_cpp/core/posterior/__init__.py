"""The posterior of the linear predictor at one draw: exact, or a Laplace approximation."""

from dataclasses import replace

from pymc_cpp.core.laplace.approximation import LaplaceApproximation
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.posterior.base import ConditionalPosterior
from pymc_cpp.core.posterior.exact import ExactPosterior
from pymc_cpp.core.posterior.laplace import LaplacePosterior

__all__ = ["ConditionalPosterior", "central_posterior", "gaussian_model"]


def central_posterior(model: LatentGaussianModel) -> ConditionalPosterior:
    """Condition a model at its central draw, in closed form if its likelihood allows."""
    theta = model.hyper.centre()
    if isinstance(model.likelihood, AdditiveNoise):
        return ExactPosterior(model, theta)
    start = LaplaceApproximation.start(model, model.likelihood, theta)
    return LaplacePosterior(model, start.iterate())


def gaussian_model(model: LatentGaussianModel) -> LatentGaussianModel:
    """Return a model with additive noise: itself, or pseudo-observations around its draws."""
    if isinstance(model.likelihood, AdditiveNoise):
        return model
    start = LaplaceApproximation.start(model, model.likelihood, model.hyper.centre())
    return replace(
        model,
        response=start.pseudo_response,
        latent=lambda theta: model.latent(theta).with_more_noise(1 / start.precision),
        likelihood=AdditiveNoise(),
    )
