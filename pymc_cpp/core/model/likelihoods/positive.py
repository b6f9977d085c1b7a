"""Responses that are positive, or between 0 and 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, POSITIVE, Likelihood


class Positive(Likelihood):
    """Responses above 0."""

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def warp(self, y: Array) -> Array:
        return np.log(y)

    def unwarp(self, value: Array) -> Array:
        return np.exp(value)

    def cuts(self, z: Array) -> Array:
        """Use the log-Normal with the same moments."""
        spread = np.log1p(self.variance() / self.mean() ** 2)
        return self.mean() * np.exp(np.sqrt(spread) * z - spread / 2)


@dataclass(frozen=True)
class Gamma(Positive):
    """By shape and scale."""

    alpha: Array
    scale: Array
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


@dataclass(frozen=True)
class Exponential(Positive):
    """By its mean."""

    scale: Array
    domains = (POSITIVE,)
    linear_score = True

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.expon, (0, self.scale)

    def mean(self) -> Array:
        return self.scale

    def variance(self) -> Array:
        return self.scale**2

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
    domains = POSITIVE, POSITIVE
    located_by = (1,)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.weibull_min, (self.alpha, 0, self.beta)

    def mean(self) -> Array:
        return self.beta * special.gamma(1 + 1 / self.alpha)

    def variance(self) -> Array:
        return self.beta**2 * special.gamma(1 + 2 / self.alpha) - self.mean() ** 2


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


@dataclass(frozen=True)
class LogNormal(Positive):
    """By the mean and the sd of its logarithm."""

    mu: Array
    sigma: Array
    domains = (-230.0, 230.0), POSITIVE

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.lognorm, (self.sigma, 0, np.exp(self.mu))

    def mean(self) -> Array:
        return np.exp(self.mu + self.sigma**2 / 2)

    def variance(self) -> Array:
        return self.mean() ** 2 * np.expm1(self.sigma**2)


@dataclass(frozen=True)
class Beta(Likelihood):
    """A proportion."""

    alpha: Array
    beta: Array
    domains = POSITIVE, POSITIVE
    located_by = 0, 1

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.beta, (self.alpha, self.beta)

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

    def cuts(self, z: Array) -> Array:
        spread = np.sqrt(1 / self.alpha + 1 / self.beta)
        return special.expit(np.log(self.alpha / self.beta) + spread * z)
