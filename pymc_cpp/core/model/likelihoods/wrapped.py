"""Likelihoods that change another one: censored, truncated, without zeros, or with more of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.likelihoods.base import ANY, Likelihood
from pymc_cpp.core.model.likelihoods.mixture import least_integer

_SCORES, _MASSES = np.polynomial.hermite_e.hermegauss(11)
_TINY = 1e-300


@dataclass(frozen=True)
class Wrapped(Likelihood):
    """Keeps whatever it does not change of its `base`."""

    base: Likelihood

    @property
    def name(self) -> str:
        return f"{type(self).__name__} {self.base.name}"

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def costly(self) -> bool:
        return self.base.costly

    def bounds(self) -> tuple[Any, Any]:
        return self.base.bounds()

    def warp(self, y: Array) -> Array:
        return self.base.warp(y)

    def unwarp(self, value: Array) -> Array:
        return self.base.unwarp(value)

    def cuts(self, z: Array) -> Array:
        return np.clip(self.base.cuts(z), *self.bounds())

    def overdispersed(self, overdispersion: float) -> Likelihood | None:
        wider = self.base.overdispersed(overdispersion)
        return None if wider is None else replace(self, base=wider)


@dataclass(frozen=True)
class Bounded(Wrapped):
    """A continuous likelihood between two bounds, which may be infinite."""

    lower: Array
    upper: Array
    domains = ANY, ANY, ANY

    @property
    def costly(self) -> bool:
        return True

    def bounds(self) -> tuple[Any, Any]:
        low, high = self.base.bounds()
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    @cached_property
    def _tails(self) -> tuple[Array, Array, Array]:
        """The base's probabilities below, within and above the bounds."""
        below, above = self.base.cdf(self.lower), self.base.sf(self.upper)
        within = np.where(
            below > 0.5, self.base.sf(self.lower) - above, self.base.cdf(self.upper) - below
        )
        return below, np.maximum(within, _TINY), above

    def _inner_quantile(self, z: Array | float) -> Array:
        """Return the quantile at a Normal score of what lies within, from the nearer tail."""
        below, within, above = self._tails
        left, right = below + within * ndtr(z), above + within * ndtr(-z)
        # SciPy skips the elements that are NaN.
        low = self.base.ppf(np.where(left < right, left, np.nan))
        high = self.base.isf(np.where(left < right, np.nan, right))
        return np.clip(np.where(left < right, low, high), *self.bounds())

    @cached_property
    def _inner_moments(self) -> tuple[Array, Array]:
        if np.isinf(self.lower).all() and np.isinf(self.upper).all():
            return self.base.mean(), self.base.variance()
        nodes, masses = (
            np.stack([self._inner_quantile(z) for z in _SCORES], -1),
            _MASSES / _MASSES.sum(),
        )
        mean, free = nodes @ masses, np.isinf(self.lower) & np.isinf(self.upper)
        variance = np.square(nodes - mean[..., None]) @ masses
        return np.where(free, self.base.mean(), mean), np.where(
            free, self.base.variance(), variance
        )


@dataclass(frozen=True)
class Truncated(Bounded):
    """Responses beyond the bounds are never seen."""

    def mean(self) -> Array:
        return self._inner_moments[0]

    def variance(self) -> Array:
        return self._inner_moments[1]

    def possible(self, y: Array) -> Array:
        return self.base.possible(y) & (self.lower <= y) & (y <= self.upper)

    def log_density(self, y: Array) -> Array:
        return self.base.log_density(y) - np.log(self._tails[1])

    def cdf(self, y: Array) -> Array:
        below, within, above = self._tails
        found = self.base.cdf(y) - below
        if below.max() > 0.5:
            found = np.where(below > 0.5, within + above - self.base.sf(y), found)
        return np.clip(found / within, 0, 1)

    def cuts(self, z: Array) -> Array:
        """Where the bounds cut off nearly all, spread the cuts over what is left."""
        cuts, sd = self.base.cuts(z), np.abs(self.base.cuts(z + 0.5) - self.base.cuts(z - 0.5))
        rise, fall = self.lower + sd * ndtr(z) ** 2, self.upper - sd * ndtr(-z) ** 2
        return np.clip(np.minimum(np.maximum(cuts, rise), fall), *self.bounds())

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        drawn = self.base.sample(generator, size)
        if (lost := np.flatnonzero((drawn < self.lower) | (drawn > self.upper))).size:
            part = self.map(lambda x: np.broadcast_to(x, size)[lost])
            drawn[lost] = part._inner_quantile(generator.normal(size=lost.size))
        return drawn


@dataclass(frozen=True)
class Censored(Bounded):
    """Responses beyond the bounds are recorded at them."""

    def _parts(self) -> list[tuple[Array, Array]]:
        places = self.lower, self._inner_moments[0], self.upper
        return [(w, np.where(w > _TINY, x, 0.0)) for w, x in zip(self._tails, places, strict=True)]

    def mean(self) -> Array:
        return np.asarray(sum(mass * place for mass, place in self._parts()))

    def variance(self) -> Array:
        mean, parts = self.mean(), self._parts()
        inner = np.where(parts[1][0] > _TINY, parts[1][0] * self._inner_moments[1], 0.0)
        return inner + sum(mass * (place - mean) ** 2 for mass, place in parts)

    def possible(self, y: Array) -> Array:
        return self.base.possible(y) & (self.lower <= y) & (y <= self.upper)

    def log_density(self, y: Array) -> Array:
        found = self.base.log_density(y)
        for at_bound, method in (y <= self.lower, self.base.cdf), (y >= self.upper, self.base.sf):
            if at_bound.any():
                # Where the tail underflows, the density is within a few nats of it.
                mass = method(y)
                found = np.where(at_bound & (mass > 0), np.log(mass), found)
        return found

    def cdf(self, y: Array) -> Array:
        return np.where(y >= self.upper, 1.0, (y >= self.lower) * self.base.cdf(y))

    def cuts(self, z: Array) -> Array:
        """Keep the cuts below the upper bound, so that its mass has a cell of its own."""
        return np.clip(self.base.cuts(z), self.lower, np.nextafter(self.upper, -np.inf))

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return np.clip(self.base.sample(generator, size), self.lower, self.upper)


@dataclass(frozen=True)
class ZeroTruncated(Wrapped):
    """A count that is at least 1."""

    domains = (ANY,)

    @cached_property
    def _kept(self) -> Array:
        return np.maximum(-np.expm1(self.base.log_density(np.zeros(()))), _TINY)

    def bounds(self) -> tuple[Any, Any]:
        return 1.0, self.base.bounds()[1]

    def mean(self) -> Array:
        return np.maximum(self.base.mean() / self._kept, 1.0)

    def variance(self) -> Array:
        square = (self.base.variance() + self.base.mean() ** 2) / self._kept
        return np.maximum(square - self.mean() ** 2, 0.0)

    def log_density(self, y: Array) -> Array:
        return self.base.log_density(y) - np.log(self._kept)

    def cdf(self, y: Array) -> Array:
        return np.clip(1 - self.base.sf(y) / self._kept, 0, 1) * (y >= 1)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        drawn = self.base.sample(generator, size)
        if (lost := np.flatnonzero(drawn == 0)).size:
            part = self.map(lambda x: np.broadcast_to(x, size)[lost])
            level = part._kept * (1 - generator.random(lost.size))
            start = np.zeros(lost.size)
            drawn[lost] = least_integer(lambda y: part.base.sf(y) <= level, start, start + 1)
        return drawn


@dataclass(frozen=True)
class ZeroInflated(Wrapped):
    """The base with probability `psi`, and else 0. With a base that has no 0, it is a hurdle."""

    psi: Array
    domains = ANY, (0.0, 1.0)

    @property
    def name(self) -> str:
        counts = isinstance(self.base, ZeroTruncated)
        if self.discrete and not counts:
            return super().name
        return "Hurdle " + self.base.name.removeprefix("ZeroTruncated ")

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, self.base.bounds()[1]

    def possible(self, y: Array) -> Array:
        return (y == 0) | self.base.possible(y)

    def mean(self) -> Array:
        return self.psi * self.base.mean()

    def variance(self) -> Array:
        return self.psi * (self.base.variance() + (1 - self.psi) * self.base.mean() ** 2)

    def log_density(self, y: Array) -> Array:
        own = np.where(self.base.possible(y), self.base.log_density(y), -np.inf)
        return np.logaddexp(np.log(self.psi) + own, np.where(y == 0, np.log1p(-self.psi), -np.inf))

    def cdf(self, y: Array) -> Array:
        return (y >= 0) * (1 - self.psi + self.psi * self.base.cdf(y))

    def cuts(self, z: Array) -> Array:
        return self.base.cuts(z) * (z > z.min())

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return self.base.sample(generator, size) * (generator.random(size) < self.psi)
