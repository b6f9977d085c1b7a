"""Angles, in radians.

The circle is unrolled around each row's own direction. So a mean is the mean direction, an sd is
that of the angle from it, and the tails meet on the opposite side, wherever the row points. Only
the outputs are brought back between -pi and pi.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, POSITIVE, Likelihood

_NODES, _MASSES = np.polynomial.legendre.leggauss(24)
_REACH = 8.0  # in sd; a concentrated distribution has no mass beyond


def nearest_turn(angle: Array, centre: Array | float) -> Array:
    """Add whole turns to some angles, until they lie within half a turn of a centre."""
    return angle - 2 * np.pi * np.round((angle - centre) / (2 * np.pi))


@dataclass(frozen=True)
class VonMises(Likelihood):
    """By direction and concentration."""

    mu: Array
    kappa: Array
    domains = ANY, POSITIVE
    circular = True

    def within_domain(self, *, strict: bool = False) -> Self:
        """Draws that are whole turns apart point the same way, and must average as such."""
        centre = np.angle(np.exp(1j * self.mu).mean(axis=-1, keepdims=True))
        centre = nearest_turn(centre, np.median(self.mu, axis=-1, keepdims=True))
        return replace(super().within_domain(strict=strict), mu=nearest_turn(self.mu, centre))

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        kappa = self.kappa[..., None]
        angles = np.minimum(np.pi, _REACH / np.sqrt(kappa)) * (1 + _NODES) / 2
        masses = _MASSES * np.exp(-2 * kappa * np.sin(angles / 2) ** 2)
        return np.sum(masses * angles**2, axis=-1) / masses.sum(axis=-1)

    def log_density(self, y: Array) -> Array:
        exponent = -2 * self.kappa * np.sin((y - self.mu) / 2) ** 2
        return exponent - np.log(2 * np.pi * special.i0e(self.kappa))

    def cdf(self, y: Array) -> Array:
        return stats.vonmises.cdf(np.clip(y - self.mu, -np.pi, np.pi), self.kappa).clip(0, 1)

    def sf(self, y: Array) -> Array:
        return self.cdf(2 * self.mu - y)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return self.mu + generator.vonmises(0.0, self.kappa, size)
