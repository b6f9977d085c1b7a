"""Likelihoods that change another one: censored, truncated, without zeros, or with more of them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.likelihoods.base import ANY, Likelihood
from pymc_cpp.core.model.likelihoods.mixture import least_integer

_SCORES, _MASSES = np.polynomial.hermite_e.hermegauss(11)
_TINY = 1e-300
_NO_MASS = -1e12  # a log probability so low leaves no digits for a density given it
_CANCELLED = 1e-9
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Wrapped(Likelihood):
    """Keeps whatever it does not change of its `base`."""

    base: Likelihood
    has_atoms = True

    @property
    def name(self) -> str:
        return f"{type(self).__name__} {self.base.name}"

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def costly(self) -> bool:
        return self.base.costly

    def success_probability(self) -> Array | None:
        return self.base.success_probability()

    def with_threshold(self, threshold: Any, predictor: Array) -> Self:
        return replace(self, base=self.base.with_threshold(threshold, predictor))

    def with_typical_tail(self) -> Self:
        base = self.base.with_typical_tail()
        return self if base is self.base else replace(self, base=base)

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)

    def log_tail(self, y: Array, side: int) -> Array:
        return np.log(self.sf(y) if side > 0 else self.cdf(y))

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
        return not (self.base.has_partial_moments or self._unbounded)

    @property
    def _unbounded(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def bounds(self) -> tuple[Any, Any]:
        low, high = self.base.bounds()
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    def within_domain(self, *, strict: bool = False) -> Self:
        if strict and np.any(np.greater_equal(*self.bounds())):
            raise ValueError(
                f"For a row of X_new, the bounds of the {self.name} likelihood leave no room for a "
                "response: the lower one is not below the upper one, or both lie outside the "
                "distribution's range. Check those bounds; they may be swapped."
            )
        return super().within_domain(strict=strict)

    def _log_mass(self, low: Array, high: Array) -> Array:
        """Return the base's log probability between two values, from the tail that they lie in."""

        def difference(larger: Array, smaller: Array) -> Array:
            return larger + np.log(-np.expm1(np.fmin(smaller - larger, 0.0)))

        below = self.base.log_tail(low, -1)
        mass = difference(self.base.log_tail(high, -1), below)
        if (upper_half := below > np.log(0.5)).any():
            from_above = difference(self.base.log_tail(low, 1), self.base.log_tail(high, 1))
            mass = np.where(upper_half, from_above, mass)
        return mass

    @cached_property
    def _log_tails(self) -> tuple[Array, Array, Array]:
        """The base's log probabilities below, within and above the bounds."""
        within = np.fmax(self._log_mass(self.lower, self.upper), _NO_MASS)
        return self.base.log_tail(self.lower, -1), within, self.base.log_tail(self.upper, 1)

    def _inner_quantile(self, z: Array | float) -> Array:
        """Return the quantile at a Normal score of what lies within, from the nearer tail."""
        (below, within, above), base = self._log_tails, self.base
        left = np.logaddexp(below, within + log_ndtr(z))
        right = np.logaddexp(above, within + log_ndtr(-z))
        level, from_left = np.minimum(left, right), left < right
        deep = level < np.log(base.least_tail)
        # SciPy skips the elements that are NaN.
        low = base.ppf(np.where(from_left & ~deep, np.exp(level), np.nan))
        high = base.isf(np.where(from_left | deep, np.nan, np.exp(level)))
        quantile = np.where(from_left, low, high)
        for side, chosen, bound in (
            (-1, deep & from_left, self.upper),
            (1, deep & ~from_left, self.lower),
        ):
            if chosen.any():  # there the log of the tail is nearly linear
                value = base.warp(bound)
                for _ in range(_NEWTON_STEPS):
                    tail = base.log_tail(base.unwarp(value), side)
                    step = (tail - level) * np.exp(tail - base.warped_log_density(value))
                    value = value + side * np.nan_to_num(step, posinf=0.0, neginf=0.0)
                quantile = np.where(chosen, base.unwarp(value), quantile)
        return np.clip(quantile, *self.bounds())

    @cached_property
    def _inner_moments(self) -> tuple[Array, Array]:
        if self._unbounded:
            return self.base.mean(), self.base.variance()
        mean, variance = self._by_quadrature() if self.costly else self._in_closed_form()
        mean = np.clip(mean, *self.bounds())
        if (free := np.isinf(self.lower) & np.isinf(self.upper)).any():
            mean = np.where(free, self.base.mean(), mean)
            variance = np.where(free, self.base.variance(), variance)
        return mean, variance

    def _in_closed_form(self) -> tuple[Array, Array]:
        """Leave to quadrature the elements in which the closed form cancels."""
        mass = np.exp(self._log_tails[1])
        mean, variance = self.base.moments_between(self.lower, self.upper, mass)
        lost = ~((mass > _CANCELLED) & (variance >= _CANCELLED * mean**2))
        if lost.any():
            part = self.map(lambda x: np.broadcast_to(x, lost.shape)[lost])
            mean[lost], variance[lost] = part._by_quadrature()
        return mean, variance

    def _by_quadrature(self) -> tuple[Array, Array]:
        nodes = np.stack([self._inner_quantile(z) for z in _SCORES], -1)
        mean = nodes @ _MASSES / _MASSES.sum()
        return mean, np.square(nodes - mean[..., None]) @ _MASSES / _MASSES.sum()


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
        mass = self._log_tails[1]
        return np.where(mass > _NO_MASS, self.base.log_density(y) - mass, -np.inf)

    def cdf(self, y: Array) -> Array:
        return np.exp(self.log_tail(y, -1))

    def log_tail(self, y: Array, side: int) -> Array:
        y = np.clip(y, self.lower, self.upper)
        mass = self._log_mass(y, self.upper) if side > 0 else self._log_mass(self.lower, y)
        return np.minimum(mass - self._log_tails[1], 0.0)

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

    def uncensored(self) -> Likelihood:
        return self.base

    def _parts(self) -> list[tuple[Array, Array]]:
        places = self.lower, self._inner_moments[0], self.upper
        pairs = zip(map(np.exp, self._log_tails), places, strict=True)
        return [(mass, np.where(mass > _TINY, place, 0.0)) for mass, place in pairs]

    def mean(self) -> Array:
        return np.asarray(sum(mass * place for mass, place in self._parts()))

    def variance(self) -> Array:
        mean, parts = self.mean(), self._parts()
        inner = np.where(parts[1][0] > _TINY, parts[1][0] * self._inner_moments[1], 0.0)
        variance = inner + sum(mass * (place - mean) ** 2 for mass, place in parts)
        return np.where(np.isinf(mean), np.inf, variance)

    def possible(self, y: Array) -> Array:
        return self.base.possible(y) & (self.lower <= y) & (y <= self.upper)

    def log_density(self, y: Array) -> Array:
        found = self.base.log_density(y)
        for at_bound, side in (y <= self.lower, -1), (y >= self.upper, 1):
            if at_bound.any():
                found = np.where(at_bound, self.base.log_tail(y, side), found)
        return found

    def cdf(self, y: Array) -> Array:
        return np.where(y >= self.upper, 1.0, (y >= self.lower) * self.base.cdf(y))

    def log_tail(self, y: Array, side: int) -> Array:
        inner = np.where(y >= self.upper, 0.0 if side < 0 else -np.inf, self.base.log_tail(y, side))
        return np.where(y < self.lower, -np.inf if side < 0 else 0.0, inner)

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
