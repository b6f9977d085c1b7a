"""Choose coordinates on the hyperparameters in which predictions are nearly polynomial.

Predictions usually depend on a few combinations of the hyperparameters, such as a kernel's
amplitude over sigma, and hardly at all on the rest. The axes are lined up with those, and each
gets a cost of its own. That only sets how soon an interpolant passes its check, never whether one
is checked.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from pymc_cpp._util.arrays import Array

Probe = Callable[[Array], Array]
"""Maps k vectors of hyperparameters, of shape (k, D), to shape (k, 4, rows): for some typical rows,
the plug-in mean, its variance, the noise variance and the minimiser."""

_LOG = 0.0  # the power that stands for a logarithm
_STEP = 0.01  # of a finite difference, in posterior sd
_DEGREE = 4  # the coefficient that measures how fast an axis converges
# Mixed terms decay more slowly than those along one axis.
_MIXING = 0.6
# Bounds on a cost, so that no axis takes all nodes or none.
_COSTS = 0.4, 5.0
# Choosing takes about ten solves for each hyperparameter, and must stay a small part of the work.
_DRAWS_PER_AXIS = 100


@dataclass(frozen=True)
class Coordinates:
    """Coordinates for U distinct draws.

    Attributes
    ----------
    coordinates : ndarray of shape (D, U)
        Centred, and at most 1 in size.
    costs : ndarray of shape (D,)
        By how much the logarithm of a term's size falls with each degree along an axis.
    noise_level : ndarray of shape (U,)
        A factor that variances have in common, and are smoother without.
    """

    coordinates: Array
    costs: Array
    noise_level: Array

    @classmethod
    def none(cls, count: int) -> "Coordinates":
        """Return no axes at all, so that each of `count` draws must be solved."""
        return cls(np.empty((0, count)), np.empty(0), np.ones(count))


def _least_skewed_power(column: Array, narrow: float) -> float:
    """Choose a column's power; that of one too narrow to have a skew is `narrow`."""
    if column.min() <= 0:
        return 1.0
    if column.std() < 0.1 * column.mean():
        return narrow
    options = np.stack([np.log(column), column**0.5, column])
    options -= options.mean(axis=1, keepdims=True)
    options /= np.maximum(np.abs(options).max(axis=1, keepdims=True), 1e-300)
    skew = np.abs(np.mean(options**2 * options, axis=1)) / (options.std(axis=1) ** 3 + 1e-300)
    return (_LOG, 0.5, 1.0)[np.argmin(skew)]


class _Scale:
    """The columns that vary, each raised to a power, then centred."""

    def __init__(self, points: Array, choose_power: Callable[[Array], float]) -> None:
        self._template, self._columns = points[0], np.flatnonzero(np.ptp(points, axis=0) > 0)
        columns = points.T[self._columns]
        self._powers = [choose_power(column) for column in columns]
        pairs = zip(columns, self._powers, strict=True)
        scaled = np.array([np.log(x) if power == _LOG else x**power for x, power in pairs])
        scaled = scaled.reshape(len(columns), len(points))
        self._centre = scaled.mean(axis=1, keepdims=True)
        self.values = scaled - self._centre

    def points(self, values: Array) -> Array:
        """Turn values of shape (columns, k) back into hyperparameters of shape (k, D)."""
        points = np.tile(self._template, (values.shape[1], 1)).astype(float)
        for column, x, power in zip(
            self._columns, values + self._centre, self._powers, strict=True
        ):
            points[:, column] = np.exp(x) if power == _LOG else x ** (1 / power)
        return points


def whitened(points: Array) -> Array:
    """Return uncorrelated coordinates of unit variance, of shape (rank, U), for points (U, D)."""
    # Predictions depend on ratios of scales, which are differences of their logarithms.
    values = _Scale(points, partial(_least_skewed_power, narrow=_LOG)).values
    values = values[values.any(axis=1)]
    if not len(values):
        return values
    values = values / np.sqrt(np.square(values).mean(axis=1, keepdims=True))
    variances, axes = np.linalg.eigh(values @ values.T / len(points))
    clear = variances > 1e-10
    return (axes[:, clear] / np.sqrt(variances[clear])).T @ values


def _bounded(coordinates: Array) -> Array:
    return coordinates / np.maximum(np.abs(coordinates).max(axis=1, keepdims=True), 1e-300)


def _features(probed: Array) -> tuple[Array, Array]:
    """Return what must be interpolated, in predictive sd, and the log of the noise level."""
    mean, variance, noise, minimiser = np.moveaxis(probed, 1, 0)
    level, sd = np.log(noise).mean(axis=1, keepdims=True), np.sqrt(variance.mean(axis=0))
    spreads = [(np.log(part) - level) / 2 for part in (variance, noise)]
    return np.hstack([mean / sd, minimiser / sd, *spreads]), level[:, 0]


def _costs(scale: _Scale, axes: Array, coordinates: Array, probe: Probe) -> Array:
    """Read each axis's cost off the last Chebyshev coefficient along it."""
    grid, costs = chebyshev.chebpts2(_DEGREE + 1), []
    for axis, x in zip(axes.T, coordinates, strict=True):
        line = np.outer(axis, np.interp(grid, [-1, 1], [x.min(), x.max()]))
        last = chebyshev.chebfit(grid, _features(probe(scale.points(line)))[0], _DEGREE)[-1]
        costs.append(-np.log(np.abs(last).max()) / _DEGREE - _MIXING)
    return np.clip(costs, *_COSTS)


def _rotated(points: Array, probe: Probe) -> Coordinates:
    """Turn the axes, on the log scale, to the singular vectors of the predictions' gradient."""
    scale = _Scale(points, lambda column: _LOG if column.min() > 0 else 1.0)
    root = np.linalg.cholesky(np.cov(scale.values))
    features, level = _features(probe(scale.points(np.c_[0 * root[:, 0], _STEP * root])))
    axes = root @ np.linalg.svd(features[1:] - features[0], full_matrices=False)[0]
    coordinates = np.linalg.solve(axes, scale.values)
    noise_level = np.exp((level[1:] - level[0]) / _STEP @ np.linalg.solve(root, scale.values))
    return Coordinates(_bounded(coordinates), _costs(scale, axes, coordinates, probe), noise_level)


def choose_coordinates(points: Array, probe: Probe | None) -> Coordinates:
    """Return the coordinates that promise the fewest nodes, for distinct draws of shape (U, D).

    With no `probe`, they are the hyperparameters themselves, each made about symmetric.
    """
    # Variances are nearly quadratic in a narrow column as it is.
    scale = _Scale(points, partial(_least_skewed_power, narrow=1.0))
    width = len(scale.values)
    plain = Coordinates(_bounded(scale.values), np.ones(width), np.ones(len(points)))
    if probe is None or not 1 < width <= len(points) // _DRAWS_PER_AXIS:
        return plain
    # The probes lie between the draws, where a model with constraints may not be defined.
    with np.errstate(all="ignore"), suppress(ValueError, IndexError, AssertionError):
        rotated = _rotated(points, probe)
        costs = _costs(scale, np.eye(width), scale.values, probe)
        options = [rotated, Coordinates(plain.coordinates, costs, rotated.noise_level)]
        if all(np.isfinite(x).all() for x in (rotated.costs, costs, np.log(rotated.noise_level))):
            return max(options, key=lambda option: np.prod(option.costs))
    return plain
