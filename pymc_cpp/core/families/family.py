"""What a likelihood must provide, to be read from a fit and to describe new responses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pymc_cpp._util.arrays import Array

_MIXED_DRAWS = 200


@dataclass(frozen=True)
class Moments:
    """What the Gaussian form says of some new rows at each draw. All shapes are (rows, T).

    Attributes
    ----------
    centre, variance : ndarray
        The mean and the variance of a response, were its noise Normal.
    noise : ndarray
        The part of that variance which is noise.
    """

    centre: Array
    variance: Array
    noise: Array


def thinned(moments: Moments) -> Moments:
    """Keep evenly spaced draws, for a density or a quantile that has many parts at each draw."""
    step = -(-moments.centre.shape[1] // _MIXED_DRAWS)
    return Moments(*(x[:, ::step] for x in (moments.centre, moments.variance, moments.noise)))


@dataclass(frozen=True)
class WorkingResponse:
    """Normal responses that stand in for the true ones.

    Attributes
    ----------
    response : ndarray of shape (n,)
    precisions : ndarray of shape (n,), optional
        Each divides its row's noise variance.
    """

    response: Array
    precisions: Array | None = None


class Family(ABC):
    """A likelihood. An instance describes new responses; the class methods serve to read a fit.

    Its parameters come in PyMC's order: any that set the shape, then the mean, then the scale.

    Attributes
    ----------
    exact : bool
        Whether the working response is the true one, so that nothing is approximated.
    expects_outliers : bool
        Whether the model discounts outliers itself, so that they earn no warning.
    """

    exact: ClassVar[bool] = True
    expects_outliers: ClassVar[bool] = False

    @classmethod
    def log_likelihood(cls, standardised: Array, *shape: Array) -> Array:
        """Return the log density of residuals over their scale, of shape (n,), at one draw."""
        raise NotImplementedError

    @classmethod
    def fit(
        cls, response: Array, draws: Iterable[Sequence[Array]]
    ) -> tuple["Family", WorkingResponse]:
        """Read the family off some draws of its parameters, each of shape (n,)."""
        raise NotImplementedError

    def approximation(self) -> str:
        """Say what is approximated, for the attrs; nothing if the family is exact."""
        return ""

    @abstractmethod
    def variance(self, total: Array, noise: Array) -> Array:
        """Return the variance of a response, given what `Moments` holds for Normal noise."""

    @abstractmethod
    def log_density(self, moments: Moments, response: Array) -> Array:
        """Return the log density of one response for each row; NaN where it is missing."""

    @abstractmethod
    def cdf(self, moments: Moments, response: Array) -> Array:
        """Return the probability of less than one response for each row, over the draws."""

    @abstractmethod
    def quantile(self, moments: Moments, level: float) -> Array:
        """Return one quantile for each row, of the mixture over the draws."""

    @abstractmethod
    def sample(self, moments: Moments, entropy: int, first_row: int, out: Array) -> None:
        """Turn standard Normal draws of the means, of shape (rows, T), into responses in place.

        `first_row` is the block's position among all new rows, which fixes its random numbers.
        """
