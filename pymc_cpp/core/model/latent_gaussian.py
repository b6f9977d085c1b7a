"""The latent Gaussian model: all that a reader tells the core about a fit.

    theta                  the hyperparameters, known by their draws
    eta | theta            Gaussian, as `matrices` describes
    y[i] | eta[i], theta   from the likelihood

This is the class of models of INLA (Rue, Martino and Chopin, 2009). Normal noise is the case in
which the posterior of ``eta`` is Gaussian too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.hyperparameters import Hyperparameters
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Rows, Scalings
from pymc_cpp.core.model.observation import NonGaussian, ObservationModel


@dataclass(frozen=True)
class SampledPredictor:
    """The user's own draws of a linear predictor that extends to any rows.

    Attributes
    ----------
    predictor_at : callable
        Maps encoded rows to their predictor at all draws, of shape (m, T).
    observation_at : callable
        Maps encoded rows to their `ObservationModel` at all draws.
    training : callable
        Maps indices of k draws and of r training rows to both: the predictor has shape (r, k).
    """

    predictor_at: Callable[[Rows], Array]
    observation_at: Callable[[Rows], ObservationModel]
    training: Callable[[Array, Array], tuple[Array, ObservationModel]]


@dataclass(frozen=True)
class SampledProcess:
    """The user's own draws of a predictor with a process, which new rows have only given those.

    Attributes
    ----------
    coefficients : callable
        Maps indices of k draws to the coefficients, of shape (k, p).
    values : callable
        Maps them to what was drawn or seen at the training rows, of shape (n, k), and to the part
        of the matrices' noise that those values lack, which broadcasts to that shape.
    """

    coefficients: Callable[[Array], Array]
    values: Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class LatentGaussianModel:
    """A fit, as a model for each draw of its hyperparameters.

    Attributes
    ----------
    response : ndarray of shape (n,)
    hyper : Hyperparameters
    latent : callable
        Maps hyperparameters of shape (D,) to the training rows' `ModelMatrices`.
    latent_at : callable
        Maps encoded rows to a function from hyperparameters to their `NewMatrices`. The two steps
        let a reader do once whatever the hyperparameters do not affect.
    likelihood : AdditiveNoise or NonGaussian
    weights : ndarray of shape (n,), optional
        How much each row counts: its expected precision under Student-t noise, or its weight in
        robust mode; times any `case_weights`.
    own_draws : SampledPredictor or SampledProcess, optional
        Given where conditioning only approximates the user's posterior. The plug-in then comes
        from these, and CPP shifts them.
    kernel_among : callable, optional
        Like `latent_at`, but gives the covariance of the process among those rows, (m, m).
    scalings : callable, optional
        Maps hyperparameters of shape (K, D) to a guess at their `Scalings`, all at once.
    skew_offsets : ndarray of shape (n,) or float
        What robust mode takes from the responses, so that weighting finds the mean of skewed noise.
    centred_on_plugin : ndarray of bool, shape (n,), optional
        In robust mode, the rows whose wells are centred on the plug-in mean.
    columns : sequence of TrainingColumn
    case_weights : ndarray of shape (n,) or float
        The power to which the user's model raises each row's likelihood.
    relaxed : callable, optional
        Where a prior was recovered from the draws, `latent` with a nearly flat one in its place.
    """

    response: Array
    hyper: Hyperparameters
    latent: Callable[[Array], ModelMatrices]
    latent_at: Callable[[Rows], Callable[[Array], NewMatrices]]
    likelihood: AdditiveNoise | NonGaussian = field(default_factory=AdditiveNoise)
    weights: Array | None = None
    own_draws: SampledPredictor | SampledProcess | None = None
    kernel_among: Callable[[Rows], Callable[[Array], Array]] | None = None
    scalings: Callable[[Array], Scalings] | None = None
    skew_offsets: Array | float = 0.0
    centred_on_plugin: Array | None = None
    columns: Sequence[TrainingColumn] = ()
    case_weights: Array | float = 1.0
    relaxed: Callable[[Array], ModelMatrices] | None = None

    def row_weights(self) -> Array:
        """Return the weights as a new array of shape (n,), all 1 if there are none."""
        return np.ones(len(self.response)) if self.weights is None else self.weights.copy()

    def with_draws(self, draws: Array) -> "LatentGaussianModel":
        """Give it other hyperparameter draws, (T, D), to which the user's own no longer belong."""
        return replace(self, hyper=replace(self.hyper, draws=draws), own_draws=None)
