"""Skewed and peaked responses on the whole line. Normal and Student-t ones are in `noise`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, POSITIVE, Likelihood


@dataclass(frozen=True)
class Laplace(Likelihood):
    """By centre and scale."""

    mu: Array
    b: Array
    domains = ANY, POSITIVE

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.laplace, (self.mu, self.b)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return 2 * self.b**2

    def log_density(self, y: Array) -> Array:
        """SciPy takes the logarithm of a density that may have underflowed."""
        return -np.abs(y - self.mu) / self.b - np.log(2 * self.b)


@dataclass(frozen=True)
class Logistic(Likelihood):
    """By centre and scale."""

    mu: Array
    s: Array
    domains = ANY, POSITIVE

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.logistic, (self.mu, self.s)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return (np.pi * self.s) ** 2 / 3


@dataclass(frozen=True)
class Gumbel(Likelihood):
    """The distribution of a maximum, by mode and scale."""

    mu: Array
    beta: Array
    domains = ANY, POSITIVE

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.gumbel_r, (self.mu, self.beta)

    def mean(self) -> Array:
        return self.mu + np.euler_gamma * self.beta

    def variance(self) -> Array:
        return (np.pi * self.beta) ** 2 / 6

    def cuts(self, z: Array) -> Array:
        return self.mu - self.beta * np.log(-special.log_ndtr(z))


@dataclass(frozen=True)
class AsymmetricLaplace(Likelihood):
    """By rate, asymmetry and mode."""

    b: Array
    kappa: Array
    mu: Array
    domains = POSITIVE, POSITIVE, ANY
    located_by = (2,)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.laplace_asymmetric, (self.kappa, self.mu, 1 / self.b)

    def mean(self) -> Array:
        return self.mu + (1 / self.kappa - self.kappa) / self.b

    def variance(self) -> Array:
        return (self.kappa**2 + self.kappa**-2) / self.b**2

    def cuts(self, z: Array) -> Array:
        return self.mu + z * self.kappa ** -np.sign(z) / self.b


@dataclass(frozen=True)
class SkewNormal(Likelihood):
    """By location, scale and slant."""

    mu: Array
    sigma: Array
    alpha: Array
    domains = ANY, POSITIVE, ANY
    least_tail = 1e-11  # its cdf is a difference

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.skewnorm, (self.alpha, self.mu, self.sigma)

    def mean(self) -> Array:
        return self.mu + self.sigma * np.sqrt(2 / np.pi) * self.alpha / np.hypot(1, self.alpha)

    def variance(self) -> Array:
        return self.sigma**2 * (1 - 2 / np.pi * self.alpha**2 / (1 + self.alpha**2))

    def cdf(self, y: Array) -> Array:
        """SciPy would integrate numerically, element by element, in the short tail."""
        z = (y - self.mu) / self.sigma
        return np.clip(special.ndtr(z) - 2 * special.owens_t(z, self.alpha), 0, 1)

    def sf(self, y: Array) -> Array:
        return SkewNormal(-self.mu, self.sigma, -self.alpha).cdf(-y)
