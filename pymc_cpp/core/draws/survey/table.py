"""Quantities that are held for each row at every draw."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled


@dataclass(frozen=True)
class Table:
    """Several quantities for each row at every draw, each of shape (m, T); used like a `Field`."""

    values: list[Array]

    @classmethod
    def empty(cls, q: int, m: int, draws: int) -> "Table":
        """Make room. Separate arrays are small enough for the allocator to reuse their memory."""
        return cls([np.empty((m, draws)) for _ in range(q)])

    def mean(self, quantity: int) -> Array:
        """Average one quantity over the draws, giving shape (m,)."""
        return _means(self.values[quantity])

    def variance(self, quantity: int) -> Array:
        """Return one quantity's variance over the draws, of shape (m,)."""
        return _variances(self.values[quantity])

    def draws(self, quantity: int, block: slice, out: Array | None = None) -> Array:
        """Return one quantity for a block of rows at every draw, with shape (rows, T)."""
        if out is None:
            return self.values[quantity][block]
        out[:] = self.values[quantity][block]
        return out


@compiled
def _means(values: Array) -> Array:
    out = np.zeros(len(values))
    for i in range(len(values)):
        total = 0.0
        for t in range(values.shape[1]):
            total += values[i, t]
        out[i] = total / values.shape[1]
    return out


@compiled
def _variances(values: Array) -> Array:
    out = np.zeros(len(values))
    for i in range(len(values)):
        mean, total = _means(values[i : i + 1])[0], 0.0
        for t in range(values.shape[1]):
            total += (values[i, t] - mean) ** 2
        out[i] = total / values.shape[1]
    return out
