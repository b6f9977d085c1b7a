"""Branch and bound for the global minimum of a sum of Gaussian wells.

``wells`` has shape (3, n): heights, decays and centres, as in `wells.fill_wells`.
"""

import math

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled, subroutine

_MAX_INTERVALS = 200_000
_MAX_DEPTH = 100


@subroutine
def _least_value(wells: Array, low: float, high: float) -> float:
    """Bound the objective from below, without its constant part; exact when low == high."""
    total = 0.0
    for i in range(wells.shape[1]):
        gap = max(low - wells[2, i], wells[2, i] - high, 0.0)
        x = wells[1, i] * gap * gap
        total += wells[0, i] * gap * gap * (-math.expm1(-x) / x if x > 1e-300 else 1.0)
    return total


@compiled
def slope_at(wells: Array, at: float) -> tuple[float, float]:
    """Return the slope and the curvature at a point."""
    slope = curvature = 0.0
    for i in range(wells.shape[1]):
        gap = at - wells[2, i]
        x = wells[1, i] * gap * gap
        term = wells[0, i] * math.exp(-x)
        slope += term * gap
        curvature += term * (1.0 - 2.0 * x)
    return slope, curvature


@compiled
def curvature_range(wells: Array, low: float, high: float) -> tuple[float, float]:
    """Bound the curvature on an interval from below and above."""
    least = most = 0.0
    for i in range(wells.shape[1]):
        centre = wells[2, i]
        near = wells[1, i] * max(low - centre, centre - high, 0.0) ** 2
        far = wells[1, i] * max(centre - low, high - centre) ** 2
        at_near = (1.0 - 2.0 * near) * math.exp(-near)
        at_far = (1.0 - 2.0 * far) * math.exp(-far)
        # (1 - 2x) exp(-x) falls until x = 3/2 and rises after it.
        trough = -2.0 * math.exp(-1.5) if near < 1.5 < far else min(at_near, at_far)
        least += wells[0, i] * trough
        most += wells[0, i] * max(at_near, at_far)
    return least, most


@subroutine
def _root(wells: Array, low: float, high: float) -> float:
    """Find the zero of a rising slope by Newton's method, kept inside the bracket."""
    at = 0.5 * (low + high)
    tolerance = 1e-14 * (high - low) + 1e-16 * abs(at)
    for _ in range(100):
        slope, curvature = slope_at(wells, at)
        if slope > 0.0:
            high = at
        else:
            low = at
        proposal = at - slope / curvature
        if not low <= proposal <= high:
            proposal = 0.5 * (low + high)
        if abs(proposal - at) <= tolerance:
            return proposal
        at = proposal
    return at


@compiled
def global_minimum(wells: Array) -> tuple[float, bool, bool]:
    """Return the global minimiser, whether it is the only minimum, and whether the search ended."""
    first, last = 1e308, -1e308
    for i in range(wells.shape[1]):
        if wells[0, i] > 0.0:
            first, last = min(first, wells[2, i]), max(last, wells[2, i])
    if first >= last:
        return (first if first == last else 0.0), True, True

    # The margin keeps a minimum at an outermost centre strictly inside.
    margin = 1e-3 * (last - first)
    stack = np.empty((_MAX_DEPTH + 2, 2))
    stack[0, 0], stack[0, 1] = first - margin, last + margin
    size, minima, best, best_value, ended = 1, 0, first, 1e308, True
    for _ in range(_MAX_INTERVALS):
        if size == 0:
            return best, minima == 1, ended
        size -= 1
        low, high = stack[size, 0], stack[size, 1]
        middle = 0.5 * (low + high)
        least, most = curvature_range(wells, low, high)
        if most <= 0.0:
            continue
        slope = slope_at(wells, middle)[0]
        if abs(slope) > max(most, -least) * (high - middle) * (1.0 + 1e-9):
            continue
        if least > 0.0:
            if not slope_at(wells, low)[0] < 0.0 <= slope_at(wells, high)[0]:
                continue
            candidate = _root(wells, low, high)
        elif _least_value(wells, low, high) > best_value:
            minima += 1  # it may hide a worse minimum
            continue
        elif low < middle < high and size < _MAX_DEPTH:
            downhill = size + 1 if slope > 0.0 else size
            uphill = 2 * size + 1 - downhill
            stack[downhill, 0], stack[downhill, 1] = low, middle
            stack[uphill, 0], stack[uphill, 1] = middle, high
            size += 2
            continue
        else:
            candidate = middle
            ended = ended and size < _MAX_DEPTH
        minima += 1
        value = _least_value(wells, candidate, candidate)
        if value < best_value:
            best, best_value = candidate, value
    return best, False, False
