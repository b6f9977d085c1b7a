"""What a likelihood must provide: the distribution of responses, for arrays of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pymc_cpp._util.arrays import Array

Domain = tuple[float, float]
ANY: Domain = -np.inf, np.inf
POSITIVE: Domain = 1e-100, 1e100
PROBABILITY: Domain = 1e-100, 1 - 1e-15
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Likelihood:
    """A distribution. Its fields are PyMC's parameters in order, as arrays that broadcast.

    A subclass names a SciPy distribution in `scipy`, and gives its moments.

    Attributes
    ----------
    domains : tuple
        The range of each parameter.
    located_by : tuple of int
        The parameters in which a linear predictor may be found.
    density_draws, quantile_draws : int or None
        How many evenly spaced draws a mixture uses for each, where all would be slow.
    """

    domains: ClassVar[tuple[Domain, ...]] = ()
    located_by: ClassVar[tuple[int, ...]] = (0,)
    density_draws: ClassVar[int | None] = None
    quantile_draws: ClassVar[int | None] = 400

    @property
    def name(self) -> str:
        """What the attrs call it."""
        return type(self).__name__

    @property
    def discrete(self) -> bool:
        """Whether the responses are whole numbers."""
        return False

    @property
    def linear_score(self) -> bool:
        """Whether it is an exponential family in the response itself, given its dispersion."""
        return False

    @property
    def costly(self) -> bool:
        """Whether its moments take a quadrature."""
        return False

    @classmethod
    def _names(cls) -> tuple[str, ...]:
        return cls.__match_args__

    def _values(self) -> list[Any]:
        return [getattr(self, name) for name in self._names()]

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to every array of parameters."""
        pairs = zip(self._names(), self._values(), strict=True)
        return replace(
            self,
            **{k: x.map(function) if isinstance(x, Likelihood) else function(x) for k, x in pairs},
        )

    def within_domain(self, *, strict: bool = False) -> Self:
        """Clip the parameters to their ranges; if `strict`, by no more than rounding."""
        changes = {}
        for name, value, (low, high) in zip(
            self._names(), self._values(), self.domains, strict=True
        ):
            if isinstance(value, Likelihood):
                changes[name] = value.within_domain(strict=strict)
            elif not low <= (least := np.min(value)) <= (most := np.max(value)) <= high:
                if strict and not (
                    least >= low - _ROUNDING and (most <= high + _ROUNDING or high > 1)
                ):
                    raise ValueError(
                        f"For a row of X_new, the parameter {name} of the {self.name} likelihood "
                        "leaves its range at some draws. Check that the row lies where the model "
                        "is defined, or use a link that keeps the parameter in range."
                    )
                changes[name] = np.clip(value, low, high)
        return replace(self, **changes) if changes else self

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the SciPy distribution, and its arguments."""
        raise NotImplementedError

    def _call(self, method: str, at: Array) -> Array:
        distribution, arguments = self.scipy()
        return getattr(distribution, method)(at, *arguments)

    def mean(self) -> Array:
        """Return the expected response."""
        raise NotImplementedError

    def variance(self) -> Array:
        """Return its variance."""
        raise NotImplementedError

    def average_variance(self) -> Array:
        """Return the variance, averaged over the draws along the last axis."""
        return self.variance().mean(axis=-1)

    def log_density(self, y: Array) -> Array:
        """Return the log density, or the log probability."""
        return self._call("logpmf" if self.discrete else "logpdf", y)

    def cdf(self, y: Array) -> Array:
        """Return the probability of at most `y`."""
        return self._call("cdf", y)

    def sf(self, y: Array) -> Array:
        """Return the probability of more than `y`."""
        return self._call("sf", y)

    def ppf(self, level: Array) -> Array:
        """Invert `cdf`."""
        return self._call("ppf", level)

    def isf(self, level: Array) -> Array:
        """Invert `sf`."""
        return self._call("isf", level)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        """Draw responses of shape (size,), for parameters of that shape or of (1,)."""
        distribution, arguments = self.scipy()
        return distribution.rvs(*arguments, size=size, random_state=generator)

    def bounds(self) -> tuple[Any, Any]:
        """Return the least and the greatest response."""
        return ANY

    def possible(self, y: Array) -> Array:
        """Mark the responses that the likelihood can give."""
        low, high = self.bounds()
        return (low <= y) & (y <= high) & (y % 1 == 0) if self.discrete else (low < y) & (y < high)

    def warp(self, y: Array) -> Array:
        """Map responses to a scale on which their distribution is roughly symmetric."""
        return y

    def unwarp(self, value: Array) -> Array:
        """Invert `warp`."""
        return value

    def cuts(self, z: Array) -> Array:
        """Return rough quantiles at Normal scores along the last axis; or all there can be."""
        return self.mean() + np.sqrt(self.variance()) * z

    def overdispersed(self, overdispersion: float) -> "Likelihood | None":
        """Keep the mean and add variance, if the likelihood has no dispersion of its own."""
        return None
