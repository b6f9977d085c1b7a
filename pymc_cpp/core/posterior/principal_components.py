"""Turn a predictor that is known only by its draws into a linear one.

Let ``M``, of shape (n, T), hold the training rows' draws less their means, each row in units of its
noise. Its leading right singular vectors are the scores ``s``, with variance 1 over the draws:

    eta = mean of its draws + design @ s,        design = covariance of its draws with s

for training rows and new ones alike. The scores are the coefficients, and `recovered_prior` gives
them the prior under which they have these draws. What they leave of a new row's draws, such as the
effects of a new group, is added to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import thinning
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel, SampledPredictor
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior, Rows
from pymc_cpp.core.posterior import gaussian_model
from pymc_cpp.core.posterior.recovered_prior import with_recovered_prior

_DRAWS, _VALUES = (200, 1000), 2 * 10**7  # the fewest and most to use, and rows times draws
_DRAWS_PER_SCORE, _MOST_SCORES = 5, 100  # so that their covariance is known well enough
FEWEST_DRAWS = 10 * _DRAWS_PER_SCORE
# A score's variance in M is its share of the rows' leverage: 1 if the data alone determine it.
_LEAST_LEVERAGE, _TELLING_LEVERAGE = 1e-4, 0.1
_MOST_LEFT, _MOST_SKEWNESS = 0.25, 2.0  # a share of the variance, and an exponential's skewness
_NEGLIGIBLE = 0.01  # a share of a row's variance
_REMAINDER_KEYS = 2**41


@dataclass(frozen=True)
class PrincipalComponents:
    """A linear model in k scores.

    Attributes
    ----------
    model : LatentGaussianModel
    draws : ndarray of shape (K,)
        The draws that were used.
    scores : ndarray of shape (K, k)
    doubt : str
        Why the approximation is poor; empty if it is not.
    """

    model: LatentGaussianModel
    draws: Array
    scores: Array
    doubt: str


def most_scores(draws: int) -> int:
    """Return how many components so many draws allow."""
    return min(max(draws, FEWEST_DRAWS) // _DRAWS_PER_SCORE, _MOST_SCORES)


def _doubt(leverages: Array, scores: Array) -> str:
    k = scores.shape[1]
    if (left := leverages[k:].sum() / leverages.sum()) > _MOST_LEFT:
        return f"{k} components leave {left:.0%} of their variance. More draws may help."
    telling = scores[:, leverages[:k] > _TELLING_LEVERAGE]
    if telling.size and np.abs(stats.skew(telling)).max() > _MOST_SKEWNESS:
        return "they are far from Normal, as when the posterior has several modes."
    return ""


def _remainder(residuals: Array, variances: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return the variance of m rows' residual draws, and keyed loadings with their covariance."""
    left = residuals.var(axis=1)
    some = residuals[:, thinning(residuals.shape[1], _DRAWS[0])]
    scale = np.where(left > _NEGLIGIBLE * variances, left / (some**2 + 1e-300).sum(axis=1), 0.0)
    loadings = np.sqrt(scale)[:, None] * (some if scale.any() else some[:, :1])
    keys = _REMAINDER_KEYS + np.arange(loadings.shape[1])
    return left, (np.broadcast_to(keys, loadings.shape), loadings)


def principal_components(model: LatentGaussianModel, counted: Array) -> PrincipalComponents:
    """Give a design and a prior to a model that has `own_draws`, and no coefficients.

    The draws are conditioned on the `counted` rows, a mask of shape (n,).
    """
    own, n, total = model.own_draws, len(model.response), len(model.hyper.draws)
    assert isinstance(own, SampledPredictor)
    draws = np.arange(total)[thinning(total, int(np.clip(_VALUES // n, *_DRAWS)))]
    weights, values = model.row_weights() * counted, own.training(draws, np.arange(n))[0]
    units = np.sqrt(gaussian_model(model).latent(model.hyper.centre()).noise * len(draws))
    centred = (values - values.mean(axis=1, keepdims=True)) * (np.sqrt(weights) / units)[:, None]
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    most = most_scores(len(draws))
    k = int(np.clip(np.sum(sizes**2 > _LEAST_LEVERAGE * min(sizes[0] ** 2, 1)), 1, most))
    scores = np.sqrt(len(draws)) * axes[:k].T

    def regression(drawn: Array) -> tuple[Array, Array]:
        mean = drawn.mean(axis=1)
        return mean, (drawn - mean[:, None]) @ scores / len(draws)

    offset, design = regression(values)
    flat = Prior(np.empty((0, k)), np.empty(0))

    def latent(theta: Array) -> ModelMatrices:
        return ModelMatrices(offset, design, flat, model.latent(theta).noise)

    def latent_at(rows: Rows) -> Callable[[Array], NewMatrices]:
        noise_at, drawn = model.latent_at(rows), own.predictor_at(rows)[:, draws]
        mean, slopes = regression(drawn)
        left, fresh = _remainder(drawn - mean[:, None] - slopes @ scores.T, drawn.var(axis=1))
        return lambda x: NewMatrices(mean, slopes, noise_at(x).noise, left, None, lambda: fresh)

    linear = replace(model, latent=latent, latent_at=latent_at, weights=weights, scalings=None)
    linear = with_recovered_prior(linear, np.arange(k), scores, proper=True)
    return PrincipalComponents(
        replace(linear, weights=model.weights), draws, scores, _doubt(sizes**2, scores)
    )
