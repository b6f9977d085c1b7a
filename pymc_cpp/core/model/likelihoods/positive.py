"""Responses that are positive, or between 0 and 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, POSITIVE, Likelihood


def _gamma_mass(shape: Array | float, low: Array, high: Array) -> Array:
    """Return a standard Gamma's probability between two values, from the tail that they lie in."""
    if np.isinf(high).all():
        return special.gammaincc(shape, low)
    mass = special.gammainc(shape, high) - special.gammainc(shape, low)
    if (upper_half := low > shape).any():
        from_above = special.gammaincc(shape, low) - special.gammaincc(shape, high)
        mass = np.where(upper_half, from_above, mass)
    return mass


class Positive(Likelihood):
    """Responses above 0."""

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def warp(self, y: Array) -> Array:
        return np.log(y)

    def unwarp(self, value: Array) -> Array:
        return np.exp(value)

    def warped_log_density(self, value: Array) -> Array:
        return self.log_density(np.exp(value)) + value

    def _partial_moment(self, power: int, low: Array, high: Array) -> Array:
        """Integrate ``y**power`` times the density between two bounds."""
        raise NotImplementedError

    def moments_between(self, lower: Array, upper: Array, mass: Array) -> tuple[Array, Array]:
        mean, square = (self._partial_moment(k, np.maximum(lower, 0), upper) / mass for k in (1, 2))
        return mean, square - mean**2

    def cuts(self, z: Array) -> Array:
        """Use the log-Normal with the same moments."""
        spread = np.log1p(self.variance() / self.mean() ** 2)
        return self.mean() * np.exp(np.sqrt(spread) * z - spread / 2)


@dataclass(frozen=True)
class Gamma(Positive):
    """By shape and scale."""

    alpha: Array
    scale: Array
    has_partial_moments = True
    domains = POSITIVE, POSITIVE
    located_by = 1, 0

    @property
    def linear_score(self) -> bool:
        """Only if the shape stays while the mean moves along the last axis."""
        return bool(np.allclose(self.alpha, self.alpha[..., :1], rtol=1e-9, atol=0))

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.gamma, (self.alpha, 0, self.scale)

    def mean(self) -> Array:
        return self.alpha * self.scale

    def variance(self) -> Array:
        return self.alpha * self.scale**2

    def _partial_moment(self, power: int, low: Array, high: Array) -> Array:
        mass = _gamma_mass(self.alpha + power, low / self.scale, high / self.scale)
        return special.poch(self.alpha, power) * self.scale**power * mass


@dataclass(frozen=True)
class Exponential(Positive):
    """By its mean."""

    scale: Array
    has_partial_moments = True
    domains = (POSITIVE,)
    linear_score = True

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.expon, (0, self.scale)

    def mean(self) -> Array:
        return self.scale

    def variance(self) -> Array:
        return self.scale**2

    def _partial_moment(self, power: int, low: Array, high: Array) -> Array:
        return Gamma(np.ones(()), self.scale)._partial_moment(power, low, high)

    def possible(self, y: Array) -> Array:
        return y >= 0

    def overdispersed(self, overdispersion: float) -> Likelihood:
        return Gamma(
            np.full((1,) * self.scale.ndim, 1 / (1 + overdispersion)),
            self.scale * (1 + overdispersion),
        )


@dataclass(frozen=True)
class Weibull(Positive):
    """By shape and scale."""

    alpha: Array
    beta: Array
    has_partial_moments = True
    domains = POSITIVE, POSITIVE
    located_by = (1,)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.weibull_min, (self.alpha, 0, self.beta)

    def mean(self) -> Array:
        return self.beta * special.gamma(1 + 1 / self.alpha)

    def log_density(self, y: Array) -> Array:
        """SciPy's powers overflow where their logarithms do not."""
        z = self.alpha * (np.log(y) - np.log(self.beta))
        return np.where(y > 0, z - np.exp(z) + np.log(self.alpha / y), -np.inf)

    def variance(self) -> Array:
        return self.beta**2 * special.gamma(1 + 2 / self.alpha) - self.mean() ** 2

    def _partial_moment(self, power: int, low: Array, high: Array) -> Array:
        shape, ends = 1 + power / self.alpha, ((x / self.beta) ** self.alpha for x in (low, high))
        return self.beta**power * special.gamma(shape) * _gamma_mass(shape, *ends)


@dataclass(frozen=True)
class Wald(Positive):
    """The inverse Gaussian, shifted by `alpha`."""

    mu: Array
    lam: Array
    alpha: Array
    domains = POSITIVE, POSITIVE, ANY

    @property
    def linear_score(self) -> bool:
        """Only if `lam` stays while the mean moves along the last axis."""
        return bool(np.allclose(self.lam, self.lam[..., :1], rtol=1e-9, atol=0))

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.invgauss, (self.mu / self.lam, self.alpha, self.lam)

    def mean(self) -> Array:
        return self.mu + self.alpha

    def variance(self) -> Array:
        return self.mu**3 / self.lam

    def bounds(self) -> tuple[Any, Any]:
        return self.alpha, np.inf

    def ppf(self, level: Array) -> Array:
        """SciPy's own fails for a narrow distribution, and warns for each element."""
        return self._quantile(np.log(level), -1)

    def isf(self, level: Array) -> Array:
        return self._quantile(np.log(level), 1)

    def _quantile(self, log_level: Array, side: int) -> Array:
        """Bisect the Normal score ``sqrt(lam / y) (y / mu - 1)``, which is about the level's."""
        ratio, middle = self.lam / self.mu, 0 * log_level
        for step in 40 * 0.5 ** np.arange(1, 36):
            other = np.sqrt(middle**2 + 4 * ratio)
            mirrored = np.exp(-(middle**2) / 2) * special.erfcx(other / np.sqrt(2)) / 2
            tail = special.ndtr(-side * middle) - side * mirrored
            middle = middle + side * np.where(np.log(tail) > log_level, step, -step)
        return self._at_score(middle)

    def _at_score(self, score: Array) -> Array:
        return self.alpha + self.mu * np.exp(
            2 * np.arcsinh(score * np.sqrt(self.mu / self.lam) / 2)
        )

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        """Choose between two roots, as Michael, Schucany and Haas do. NumPy's can cancel to 0."""
        score = -np.abs(generator.standard_normal(size))
        lesser = generator.random(size) < self.mu / (self.mu + self._at_score(score) - self.alpha)
        return self._at_score(np.where(lesser, score, -score))


@dataclass(frozen=True)
class LogNormal(Positive):
    """By the mean and the sd of its logarithm."""

    mu: Array
    sigma: Array
    has_partial_moments = True
    domains = (-230.0, 230.0), POSITIVE

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.lognorm, (self.sigma, 0, np.exp(self.mu))

    def mean(self) -> Array:
        return np.exp(self.mu + self.sigma**2 / 2)

    def variance(self) -> Array:
        return self.mean() ** 2 * np.expm1(self.sigma**2)

    def _partial_moment(self, power: int, low: Array, high: Array) -> Array:
        low, high = ((np.log(x) - self.mu) / self.sigma - power * self.sigma for x in (low, high))
        side = np.where(low > 0, -1, 1)
        mass = side * (special.ndtr(side * high) - special.ndtr(side * low))
        return np.exp(power * self.mu + (power * self.sigma) ** 2 / 2) * mass


@dataclass(frozen=True)
class Beta(Likelihood):
    """A proportion."""

    alpha: Array
    beta: Array
    domains = POSITIVE, POSITIVE
    located_by = 0, 1

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.beta, (self.alpha, self.beta)

    def sf(self, y: Array) -> Array:
        """SciPy's own takes ten times as long."""
        return Beta(self.beta, self.alpha).cdf(1 - y)

    def mean(self) -> Array:
        return self.alpha / (self.alpha + self.beta)

    def variance(self) -> Array:
        total = self.alpha + self.beta
        return self.alpha * self.beta / (total**2 * (total + 1))

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def warp(self, y: Array) -> Array:
        return special.logit(y)

    def unwarp(self, value: Array) -> Array:
        return special.expit(value)

    def warped_log_density(self, value: Array) -> Array:
        logs = self.alpha * special.log_expit(value) + self.beta * special.log_expit(-value)
        return logs - special.betaln(self.alpha, self.beta)

    def cuts(self, z: Array) -> Array:
        spread = np.sqrt(1 / self.alpha + 1 / self.beta)
        return special.expit(np.log(self.alpha / self.beta) + spread * z)
