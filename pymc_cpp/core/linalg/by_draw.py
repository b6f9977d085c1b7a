"""A quantity for each of m rows at each of T draws, held without its m x T values where possible.

Most outputs need only its mean and variance over the draws, and the rest a few rows at a time.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property


class ByDraw(Protocol):
    """What every way of holding such a quantity provides."""

    def rows(self, block: slice) -> "ByDraw":
        """Select a run of the rows."""

    def values(self) -> Array:
        """Return shape (m, T), or (m, 1) if all draws agree. The caller must not change it."""

    def at(self, draws: Array) -> Array:
        """Return the values at k draws, in a shape that broadcasts to (m, k)."""

    def mean(self) -> Array:
        """Return the mean over the draws, of shape (m,)."""

    def variance(self) -> Array:
        """Return the variance over the draws, of shape (m,)."""


@dataclass(frozen=True)
class Basis:
    """K functions of the draws, with `values` of shape (K, T)."""

    values: Array

    @cached_property
    def mean(self) -> Array:
        return self.values.mean(axis=1)

    @cached_property
    def covariance(self) -> Array:
        centred = self.values - self.mean[:, None]
        return centred @ centred.T / centred.shape[1]


@dataclass(frozen=True)
class Expansion:
    """The product of `coefficients`, of shape (m, K), and a basis."""

    coefficients: Array
    basis: Basis

    def rows(self, block: slice) -> ByDraw:
        return Expansion(self.coefficients[block], self.basis)

    def values(self) -> Array:
        return self.coefficients @ self.basis.values

    def at(self, draws: Array) -> Array:
        return self.coefficients @ self.basis.values[:, draws]

    def mean(self) -> Array:
        return self.coefficients @ self.basis.mean

    def variance(self) -> Array:
        spread = self.coefficients @ self.basis.covariance
        return np.maximum(np.sum(spread * self.coefficients, axis=1), 0.0)


@dataclass(frozen=True)
class Lookup:
    """Draw ``t`` has column ``labels[t]`` of a `table` of shape (m, K); by default, column t."""

    table: Array
    labels: Array | None = None

    @classmethod
    def constant(cls, values: Array) -> "Lookup":
        """Give every draw the same values, of shape (m,)."""
        return cls(values[:, None])

    def _shares(self) -> Array:
        count = self.table.shape[1]
        labels = np.arange(count) if self.labels is None else self.labels
        return np.bincount(labels, minlength=count) / len(labels)

    def rows(self, block: slice) -> ByDraw:
        return Lookup(self.table[block], self.labels)

    def values(self) -> Array:
        if self.labels is None or self.table.shape[1] == 1:
            return self.table
        return np.take(self.table, self.labels, axis=1)

    def at(self, draws: Array) -> Array:
        if self.table.shape[1] == 1:
            return self.table
        return self.table[:, draws if self.labels is None else self.labels[draws]]

    def mean(self) -> Array:
        return self.table @ self._shares()

    def variance(self) -> Array:
        return np.square(self.table - self.mean()[:, None]) @ self._shares()


@dataclass(frozen=True)
class Offset:
    """Another quantity, plus an `offset` of shape (m,)."""

    base: ByDraw
    offset: Array

    def rows(self, block: slice) -> ByDraw:
        return Offset(self.base.rows(block), self.offset[block])

    def values(self) -> Array:
        return self.base.values() + self.offset[:, None]

    def at(self, draws: Array) -> Array:
        return self.base.at(draws) + self.offset[:, None]

    def mean(self) -> Array:
        return self.base.mean() + self.offset

    def variance(self) -> Array:
        return self.base.variance()


@dataclass(frozen=True)
class _Patched:
    base: ByDraw
    index: Array
    patch: ByDraw

    def rows(self, block: slice) -> ByDraw:
        first, last = np.searchsorted(self.index, [block.start, block.stop])
        within = slice(first, last)
        return patched(
            self.base.rows(block), self.index[within] - block.start, self.patch.rows(within)
        )

    def _joined(self, base: Array, patch: Array) -> Array:
        shape = np.broadcast_shapes(base.shape, (1, *patch.shape[1:]))
        joined = np.broadcast_to(base, shape).copy()
        joined[self.index] = patch
        return joined

    def values(self) -> Array:
        return self._joined(self.base.values(), self.patch.values())

    def at(self, draws: Array) -> Array:
        return self._joined(self.base.at(draws), self.patch.at(draws))

    def mean(self) -> Array:
        return self._joined(self.base.mean(), self.patch.mean())

    def variance(self) -> Array:
        return self._joined(self.base.variance(), self.patch.variance())


def patched(base: ByDraw, index: Array, patch: ByDraw) -> ByDraw:
    """Replace the rows at a rising `index` by those of `patch`."""
    return _Patched(base, index, patch) if len(index) else base
