"""The observation model: from a linear predictor, through a link, to a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.base import ANY
from pymc_cpp.core.model.links import continued
from pymc_cpp.core.model.matrices import Rows

LEAST_LOG_DENSITY = -1e200
"""Stands for minus infinity, so that differences stay finite."""


@dataclass(frozen=True)
class ObservationModel:
    """Maps the linear predictor of some rows, of shape (rows, k), to their likelihood.

    Attributes
    ----------
    function : callable
        Takes the predictor and the `inputs`, and works element by element. An `InverseLink` also
        knows its domain.
    inputs : list of ndarray
        Such as dispersions, trials and bounds. Their first two axes are (rows, k), or 1.
    overdispersion : float
        What robust mode adds; see `Likelihood.overdispersed`.
    margin : ndarray of shape (rows, k) or (rows, 1), optional
        How near to an end of its domain the link is `continued`.
    """

    function: Callable[[Array, list[Array]], Likelihood]
    inputs: list[Array]
    overdispersion: float = 0.0
    margin: Array | None = None

    def __call__(self, predictor: Array, *, strict: bool = False) -> Likelihood:
        """Return the likelihood; if `strict`, parameters that are out of range raise an error."""
        if self.margin is not None and not strict:
            predictor = continued(predictor, self._domain, self.margin)
        likelihood = self.function(predictor, self.inputs).within_domain(strict=strict)
        if not self.overdispersion:
            return likelihood
        return likelihood.overdispersed(self.overdispersion) or likelihood

    @property
    def _domain(self) -> tuple[float, float]:
        return getattr(self.function, "domain", ANY)

    @property
    def restricted(self) -> bool:
        """Whether some predictors give no valid parameters."""
        return self._domain != ANY

    def room(self, predictor: Array) -> Array:
        """Return the distance to the nearer end of the link's domain; below 0 beyond it."""
        return np.minimum(predictor - self._domain[0], self._domain[1] - predictor)

    def near(self, mean: Array, variance: Array | float) -> "ObservationModel":
        """Continue the link from halfway between its end and predictors, (rows,) or (rows, k)."""
        if not self.restricted:
            return self
        low, high = self._domain
        margin = np.maximum(self.room(mean), np.sqrt(variance)) / 2
        return replace(
            self, margin=np.clip(margin, 1e-150, (high - low) / 4).reshape(len(mean), -1)
        )

    def rows(self, index: Array | slice) -> "ObservationModel":
        """Select some rows."""
        inputs = [x if len(x) == 1 else x[index] for x in self.inputs]
        margin = None if self.margin is None else self.margin[index]
        return replace(self, inputs=inputs, margin=margin)

    def overdispersed(self, overdispersion: float) -> "ObservationModel":
        """Return it with another `overdispersion`."""
        return replace(self, overdispersion=overdispersion)

    def variance_inflation(self, predictor: Array, weights: Array) -> float:
        """Return the mean factor by which overdispersion raises the variance of counted rows."""
        counted = weights > 0.5
        if not self.overdispersion or not counted.any():
            return 1.0
        wide, narrow = (
            x(predictor[:, None]).variance()[counted, 0] for x in (self, self.overdispersed(0.0))
        )
        return float(np.mean(wide / narrow))

    def log_likelihood(self, response: Array, predictor: Array) -> Array:
        """Return the log density of one response for each row, of shape (rows, k)."""
        return np.fmax(self(predictor).log_density(response[:, None]), LEAST_LOG_DENSITY)


def _unchanged(likelihood: Likelihood) -> Likelihood:
    return likelihood


@dataclass(frozen=True)
class NonGaussian:
    """A likelihood that is not additive noise, and how it depends on the hyperparameters.

    Attributes
    ----------
    observation : callable
        Maps hyperparameters of shape (k, D) to the training rows' `ObservationModel`.
    observation_at : callable
        The same for encoded rows, in two steps.
    columns : ndarray of bool, shape (D,)
        The hyperparameters that the observation model depends on.
    latent_columns : ndarray of bool, shape (D,)
        Those that the linear predictor's prior depends on.
    predictor_scale : float
        A typical size of the linear predictor, which sets floors against rounding.
    start : pair of ndarray of shape (n,)
        The predictor's mean and variance in the user's draws.
    contaminate : callable
        Adds to a likelihood the gross errors that robust mode expects of new responses.
    """

    observation: Callable[[Array], ObservationModel]
    observation_at: Callable[[Rows], Callable[[Array], ObservationModel]]
    columns: Array
    latent_columns: Array
    predictor_scale: float
    start: tuple[Array, Array]
    contaminate: Callable[[Likelihood], Likelihood] = _unchanged
    expects_outliers = False
    approximation = (
        "the shift of CPP from the plug-in, by a Laplace-type (Gaussian) approximation to the "
        "posterior of the linear predictor, refined by quadrature and refits where rows need it"
    )
