"""The latent Gaussian model of a plain linear model."""

from collections.abc import Callable

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.hyperparameters import Hyperparameters
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import (
    ModelMatrices,
    NewMatrices,
    Prior,
    Rows,
)


def linear_model(
    design: Array,
    response: Array,
    sigma: Array,
    prior: Callable[[float], Prior],
    log_prior: Callable[[Array], float] | None,
) -> LatentGaussianModel:
    """Build the model of ``y ~ N(design @ beta, sigma**2)``; new rows come under the key "design".

    Parameters
    ----------
    design : ndarray of shape (n, p)
    response : ndarray of shape (n,)
    sigma : ndarray of shape (T,)
    prior : callable
        Maps sigma to the prior of beta.
    log_prior : callable or None
        Log prior density of sigma, given as shape (1,); None where sigma is known.
    """
    known = log_prior is None
    hyper = Hyperparameters(
        sigma[:, None][:, : 0 if known else 1],
        () if known else ("sigma",),
        np.array([[0.0, np.inf]])[: 0 if known else 1],
        log_prior or (lambda _: 0.0),
    )

    def training(values: Array) -> ModelMatrices:
        n, scale = len(design), sigma[0] if known else values[0]
        return ModelMatrices(np.zeros(n), design, prior(scale), np.full(n, scale**2))

    def new_rows(rows: Rows) -> Callable[[Array], NewMatrices]:
        def at(values: Array) -> NewMatrices:
            m, scale = len(rows["design"]), sigma[0] if known else values[0]
            return NewMatrices(np.zeros(m), rows["design"], np.full(m, scale**2))

        return at

    return LatentGaussianModel(response, hyper, training, new_rows)
