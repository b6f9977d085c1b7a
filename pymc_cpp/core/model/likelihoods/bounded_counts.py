"""Counts that are censored or truncated. The bounds themselves are possible values.

Their moments need no sum. With ``Y* + 1`` the size-biased count, whose family is the same,

    E[Y; a <= Y <= b] = E[Y] P(a - 1 <= Y* <= b - 1)

and the same step once more gives ``E[Y (Y - 1)]``.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.likelihoods.base import ANY, Likelihood
from pymc_cpp.core.model.likelihoods.mixture import least_integer
from pymc_cpp.core.model.likelihoods.wrapped import Wrapped

_TINY = 1e-300


def _mass(count: Likelihood, low: Array, high: Array) -> Array:
    """Return the probability from `low` to `high`, from the tail that they lie in."""
    below = count.cdf(low - 1)
    mass = np.where(below > 0.5, count.sf(low - 1) - count.sf(high), count.cdf(high) - below)
    return np.maximum(mass, 0.0)


@dataclass(frozen=True)
class BoundedCount(Wrapped):
    """A count between two bounds, which may be infinite."""

    lower: Array
    upper: Array
    domains = ANY, ANY, ANY

    @property
    def name(self) -> str:
        return super().name.replace("Count ", " ", 1)

    def bounds(self) -> tuple[Any, Any]:
        low, high = self.base.bounds()
        return np.maximum(low, np.ceil(self.lower)), np.minimum(high, np.floor(self.upper))

    def within_domain(self, *, strict: bool = False) -> Self:
        if strict and np.any(np.greater(*self.bounds())):
            raise ValueError(
                f"For a row of X_new, the bounds of the {self.name} likelihood leave no room for a "
                "response. Check those bounds; they may be swapped."
            )
        return super().within_domain(strict=strict)

    @cached_property
    def _within(self) -> Array:
        return _mass(self.base, *self.bounds())

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The base's sums of ``y p(y)`` and of ``y**2 p(y)`` within the bounds."""
        (low, high), once = self.bounds(), self.base.size_biased()
        first = self.base.mean() * _mass(once, low - 1, high - 1)
        pairs = self.base.mean() * once.mean() * _mass(once.size_biased(), low - 2, high - 2)
        return first, first + pairs

    def _moments(self) -> tuple[Array, Array]:
        """Return the mean, and that of the square."""
        raise NotImplementedError

    def mean(self) -> Array:
        return np.clip(self._moments()[0], *self.bounds())

    def variance(self) -> Array:
        mean, square = self._moments()
        return np.maximum(square - mean**2, 0.0)


@dataclass(frozen=True)
class TruncatedCount(BoundedCount):
    """Counts beyond the bounds are never seen."""

    @cached_property
    def _nearest(self) -> Array:
        """Where the base leaves no mass within the bounds, all is at the nearer one."""
        low, high = self.bounds()
        return np.where((self.base.cdf(low - 1) > 0.5) | np.isinf(high), low, high)

    def _moments(self) -> tuple[Array, Array]:
        first, second = (x / self._within for x in self._sums)
        lost = self._within < _TINY
        return np.where(lost, self._nearest, first), np.where(lost, self._nearest**2, second)

    def log_density(self, y: Array) -> Array:
        own = self.base.log_density(y) - np.log(self._within)
        own = np.where(self._within < _TINY, np.log(1.0 * (y == self._nearest)), own)
        return np.where(self.possible(y), own, -np.inf)

    def cdf(self, y: Array) -> Array:
        low, high = self.bounds()
        own = _mass(self.base, low, np.minimum(y, high)) / self._within
        return np.where(self._within < _TINY, y >= self._nearest, own)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        drawn = self.base.sample(generator, size)
        if (lost := np.flatnonzero(~self.possible(drawn))).size:
            part = self.map(lambda x: np.broadcast_to(x, size)[lost])
            level, start = 1 - generator.random(lost.size), part.bounds()[0]
            drawn[lost] = least_integer(lambda y: part.cdf(y) >= level, start - 1, start)
        return drawn


@dataclass(frozen=True)
class CensoredCount(BoundedCount):
    """Counts beyond the bounds are recorded at them."""

    def uncensored(self) -> Likelihood:
        return self.base

    def _moments(self) -> tuple[Array, Array]:
        (low, high), (first, second) = self.bounds(), self._sums
        for bound, mass in (low, self.base.cdf(low - 1)), (high, self.base.sf(high)):
            place = np.where(mass > 0, bound, 0.0)
            first, second = first + mass * place, second + mass * place**2
        return first, second

    def log_density(self, y: Array) -> Array:
        (low, high), found = self.bounds(), self.base.log_density(y)
        # A tail is no less than its first term, which does not underflow.
        if np.any(y <= self.lower):
            found = np.where(y <= low, np.fmax(np.log(self.base.cdf(y)), found), found)
        if np.any(y >= self.upper):
            found = np.where(y >= high, np.fmax(np.log(self.base.sf(y - 1)), found), found)
        return np.where(self.possible(y), found, -np.inf)

    def cdf(self, y: Array) -> Array:
        low, high = self.bounds()
        return np.where(y >= high, 1.0, (y >= low) * self.base.cdf(y))

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return np.clip(self.base.sample(generator, size), *self.bounds()).astype(np.int64)
