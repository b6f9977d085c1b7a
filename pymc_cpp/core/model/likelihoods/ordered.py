"""Ordered categories, numbered from 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import PROBABILITY, Likelihood


@dataclass(frozen=True)
class Ordered(Likelihood):
    """Its parameter has one more axis, last, for the categories."""

    p: Array
    domains = (PROBABILITY,)
    discrete = True

    @property
    def _codes(self) -> Array:
        return np.arange(self.p.shape[-1], dtype=float)

    def mean(self) -> Array:
        return self.p @ self._codes

    def variance(self) -> Array:
        return np.maximum(self.p @ self._codes**2 - self.mean() ** 2, 0.0)

    def log_density(self, y: Array) -> Array:
        return np.log(np.sum(self.p * (self._codes == y[..., None]), axis=-1))

    def cdf(self, y: Array) -> Array:
        return np.sum(self.p * (self._codes <= y[..., None]), axis=-1)

    def sf(self, y: Array) -> Array:
        return np.sum(self.p * (self._codes > y[..., None]), axis=-1)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return np.sum(self.p.cumsum(axis=-1)[..., :-1] < generator.random((size, 1)), axis=-1)

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, self._codes[-1]

    def cuts(self, z: Array) -> Array:
        return np.tile(self._codes[:-1], (len(self.p), 1))
