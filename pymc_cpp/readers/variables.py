"""What a reader gives for the robust posterior: the way from the core's draws to the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel

Draws = dict[str, Array]
"""By name, the draws of some variables, each of shape (T, ...)."""
Terms = Callable[[slice], Array]
"""Maps a slice of a posterior's draws to each row's log-likelihood at them, of shape (S, n)."""


class UnconstrainedDensity(Protocol):
    """A model's own log density, as a function of d unconstrained parameters.

    Attributes
    ----------
    owners : ndarray of str, shape (d,)
        The variable that each belongs to.
    """

    owners: Array

    def forward(self, draws: Draws) -> Array:
        """Map k draws to points, of shape (k, d); NaN where a draw is outside the support."""

    def backward(self, points: Array) -> Draws:
        """Invert `forward`."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the log densities, (k,), and their gradients, (k, d)."""


class Variables(ABC):
    """The variables of a user's model.

    Attributes
    ----------
    model : LatentGaussianModel
        Its design has a column for every coefficient, those of a latent process included.
    exact : bool
        Whether that is the whole of the user's model, and conditions in closed form.
    others : list of str
        The free variables that bear on the data, and that it takes no account of.
    one_density : bool
        Whether the rows have one density together, as in a marginal Gaussian process.
    shares_responses : bool
        Whether another observed variable depends on the responses.
    """

    model: LatentGaussianModel
    exact: bool
    others: list[str]
    one_density: bool = False
    shares_responses: bool = False

    @abstractmethod
    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        """Name the columns of (T, D) and (T, p); the `others` get the user's draws at `origins`."""

    @abstractmethod
    def terms(self, free: Draws | None, kept: Array) -> Terms:
        """Return those at draws that were made given the `kept` rows, or else at the user's."""

    def still_with_all_rows(self, kept: Array) -> list[str]:
        """Name the variables that add up over the rows, or rest on the dropped responses."""
        return []

    def density(self, kept: Array) -> UnconstrainedDensity:
        """Return the density given the `kept` rows, or raise a ValueError that says why not."""
        raise ValueError("The model has no gradient.")

    @abstractmethod
    def posterior(self, free: Draws, kept: Array, generator: np.random.Generator) -> xr.Dataset:
        """Lay draws out like the user's, with all variables that follow from the free ones."""
