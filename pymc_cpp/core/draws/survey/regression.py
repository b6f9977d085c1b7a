"""Kernel regressions on a sample of the draws, and their errors at held-out draws.

Each is linear in the K sampled values. So its mean over all draws is a weighted sum of them, and
its error at a point that is held out needs no refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs

_COLUMNS = 1024  # a kernel is built for so many points at once
_KEPT_VALUES = 2**18  # and kept, if it has no more than these
_SCALE = 0.15  # about the size of each degree's terms, as a share of the previous degree's
_ANISOTROPY = 0.35  # at 1, an axis would shrink in proportion to the slope along it
_LEAST_SLOPE = 0.01  # as a share of all; an axis without a slope may still have a curve
# Ridges, as shares of the kernel's norm: to smooth what looks like noise, and to interpolate.
_SMOOTHING, _INTERPOLATING = 0.03, 1e-7
_DEPENDENT = 1e-8

Basis = Callable[[Array | slice], Array]
"""Maps k points to the values of J functions there, of shape (J, k)."""


@dataclass(frozen=True)
class Regression:
    """A fit to values at K points.

    Attributes
    ----------
    basis : callable
    solution : ndarray of shape (K, J)
        Maps the values to the coefficients of the basis.
    held_out : ndarray of shape (K, K)
        Maps them to the error at each point, of the fit to the others.
    averaging : ndarray of shape (K,)
        Maps them to the mean over all draws.
    """

    basis: Basis
    solution: Array
    held_out: Array
    averaging: Array

    def factors(self, values: Array, points: Array) -> tuple[Array, Array]:
        """Return two matrices whose product is the fit to values (..., K) at some points."""
        # The first value sets the level, so that the rest can be small.
        level, centred = values[..., :1], values - values[..., :1]
        bases = (self.basis(points[run]) for run in runs(len(points), _COLUMNS))
        if self.solution.shape[1] < len(self.solution):
            left, right = centred @ self.solution, list(bases)
        else:  # a kernel's coefficients are large and cancel, so no row's result may use them
            left, right = centred, [self.solution @ basis for basis in bases]
        return np.concatenate([level, left], -1), np.vstack(
            [np.ones(len(points)), np.hstack(right)]
        )


def _columns(matrix: Array, index: Array | slice) -> Array:
    return matrix[:, index] if isinstance(index, slice) else np.take(matrix, index, axis=1)


def _polynomial(first: Array, second: Array) -> Array:
    """All terms up to degree 8, which serve the smoothest functions best."""
    kernel = (first.T / 8) @ second + 1.0
    for _ in range(3):
        kernel *= kernel
    return kernel


def _multiquadric(first: Array, second: Array) -> Array:
    """Bounded, for functions that level off, as in a funnel."""
    kernel = (-2 * first.T) @ second
    kernel += 1.0 + np.square(first).sum(axis=0)[:, None]
    kernel += np.square(second).sum(axis=0)
    return np.reciprocal(np.sqrt(kernel, out=kernel), out=kernel)


def stretched(coordinates: Array, points: Array, probed: Array) -> Array:
    """Turn the axes to those along which typical rows change, and shorten the idle ones.

    Parameters
    ----------
    coordinates : ndarray of shape (D, U)
    points : ndarray of shape (K,)
    probed : ndarray of shape (K, rows)
    """
    probed = probed - probed.mean(axis=0)
    variances = np.square(probed).mean(axis=0)
    probed /= np.sqrt(variances + 0.1 * variances.mean() + 1e-300)  # still rows count less
    design = np.c_[np.ones(len(points)), coordinates.T[points]]
    gradients = np.linalg.lstsq(design, probed)[0][1:]
    squares, axes = np.linalg.eigh(gradients @ gradients.T)
    slopes = np.sqrt(np.maximum(squares / (squares.sum() + 1e-300), _LEAST_SLOPE**2))
    return (axes * slopes**_ANISOTROPY).T @ coordinates


def regressions(
    trend: Array, places: Array, points: Array, weights: Array, share: Array, *, smooth: bool
) -> list[Regression]:
    """Return the trend's own fit, then those that add a kernel to it.

    Parameters
    ----------
    trend : ndarray of shape (L, U)
        Functions that no ridge shrinks; the first is constant.
    places : ndarray of shape (D, U)
        Where the points lie, for the kernels.
    points, weights : ndarray of shape (K,)
    share : ndarray of shape (U,)
    smooth : bool
        Whether the points are too few for their dimension to be interpolated.
    """
    size, root = len(points), np.sqrt(len(points) * weights)
    # Some functions may depend on the earlier ones, as for draws on a lattice.
    trend = trend[np.abs(np.diag(np.linalg.qr((trend[:, points] * root).T, "r"))) > _DEPENDENT]
    axes, triangle = np.linalg.qr((trend[:, points] * root).T)
    trend, places = np.linalg.solve(triangle.T, trend), _SCALE * places
    residual = np.eye(size) - axes @ axes.T

    def regression(basis: Basis, solution: Array, misfit: Array, mean: Array) -> Regression:
        slack = np.maximum(misfit.diagonal(), 1e-12 * misfit.diagonal().max())
        solution = solution * root[:, None]
        return Regression(basis, solution, misfit * root[:, None] / (slack * root), solution @ mean)

    def with_kernel(kernel: Callable[[Array, Array], Array], others: Array | slice) -> Array:
        own = kernel(places[:, points], places[:, others])
        out = np.empty((size + len(trend), own.shape[1]))
        np.multiply(own, root[:, None], out=out[:size])
        out[size:] = trend[:, others]
        return out

    found = [regression(partial(_columns, trend), axes, residual, trend @ share)]
    for kernel in [_polynomial] if smooth else [_polynomial, _multiquadric]:
        basis: Basis = partial(with_kernel, kernel)
        if size * len(share) <= _KEPT_VALUES:
            basis = partial(_columns, basis(slice(None)))
        mean = np.sum([basis(run) @ share[run] for run in runs(len(share), _COLUMNS)], axis=0)
        system = np.zeros((len(mean), len(mean)))
        system[:, :size], system[:size, size:] = basis(points) * root, axes
        curved = system[:size, :size] - axes @ (axes.T @ system[:size, :size])
        norm = np.linalg.norm(curved - curved @ axes @ axes.T) + _DEPENDENT
        system[np.diag_indices(size)] += (_SMOOTHING if smooth else _INTERPOLATING) * norm
        solution = np.linalg.solve(system, np.eye(len(mean), size)).T
        found.append(regression(basis, solution, solution[:, :size], mean))
    return found
