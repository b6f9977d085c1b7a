"""The objective of one new row as plain arrays, for any divergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.gaussian import LeaveOneOut
from pymc_cpp.core.objective.divergences import Divergence, GaussianWell

_GRID = 65
_SHARP_TERMS = 64


@dataclass(frozen=True)
class Terms:
    """The terms of the objective; term ``i`` has ``delta = -slope[i] * (a - centre[i])``.

    Attributes
    ----------
    slope, centre, loo_var, swapped_var : ndarray of shape (n,)
    """

    slope: Array
    centre: Array
    loo_var: Array
    swapped_var: Array

    @classmethod
    def of_row(cls, loo: LeaveOneOut, influence: Array, mean: float, variance: float) -> "Terms":
        """Build the terms from the five arrays."""
        swapped = variance + influence**2 * loo.variance
        return cls(
            influence * loo.variance / swapped,
            mean - influence * loo.residual,
            loo.variance,
            loo.variance * (variance / swapped),
        )

    def _arguments(self, at: Array | float) -> list[Array]:
        delta = -self.slope * (np.asarray(at)[..., None] - self.centre)
        return list(np.broadcast_arrays(delta, self.loo_var, self.swapped_var))

    def values(self, divergence: Divergence, at: Array | float) -> Array:
        """Return each term at each point, with shape (..., n)."""
        return divergence.value(*self._arguments(at))

    def scores(self, divergence: Divergence, at: Array | float) -> Array:
        """Return each term's derivative at each point, with shape (..., n)."""
        return -self.slope * divergence.derivative(*self._arguments(at))

    def wells(self, divergence: GaussianWell) -> Array:
        """Return heights, decays and centres, of shape (3, n); heights up to a common factor."""
        # In these units the power in the DPD's height is at most 1, whatever alpha is.
        unit = 2 * np.pi * self.loo_var.min()
        curvature, decay = divergence.shape(self.loo_var / unit, self.swapped_var / unit)
        return np.stack([curvature * self.slope**2, decay * self.slope**2 / unit, self.centre])

    def local_minima(self, divergence: Divergence) -> Array:
        """Return the minima found on a grid that resolves the narrowest terms, best first."""
        live = np.flatnonzero(self.slope)
        if live.size == 0:
            return self.centre[:1]
        centre = self.centre[live]
        width = np.sqrt(self.loo_var[live]) / np.abs(self.slope[live])
        span = np.ptp(centre)
        if span == 0:
            return centre[:1]
        low, high = centre.min() - 1e-3 * span, centre.max() + 1e-3 * span
        sharp = np.argsort(width)[: min(_SHARP_TERMS, int(np.sum(width < span / 8)))]
        around = centre[sharp, None] + width[sharp, None] * np.linspace(-3, 3, 13)
        size = _GRID if width.min() < 4 * span else 9
        grid = np.union1d(np.linspace(low, high, size), np.clip(around, low, high))
        return minima_on_grid(
            lambda at: float(self.values(divergence, at).sum()),
            lambda at: float(self.scores(divergence, at).sum()),
            grid,
        )


def minima_on_grid(
    value: Callable[[float], float], slope: Callable[[float], float], grid: Array
) -> Array:
    """Return the zeros at which `slope` turns upwards between grid points, lowest `value` first."""
    slopes = np.array([slope(point) for point in grid])
    turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    minima = [
        brentq(slope, grid[i], grid[i + 1], xtol=1e-14 * (grid[i + 1] - grid[i])) for i in turns
    ]
    return np.array(sorted(minima, key=value))
