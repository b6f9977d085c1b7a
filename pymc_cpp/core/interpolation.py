"""Checked polynomial interpolation over the draws of the hyperparameters.

A few draws serve as nodes, chosen in stages of rising degree as discrete Leja points: each is the
draw at which the earlier nodes constrain a polynomial least. A stage therefore tests the previous
interpolant where it is most likely to be wrong. Rows that never pass are computed at every draw.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu, solve_triangular

from pymc_cpp.core.form import Array

_MAX_NODES = 700
_STAGE_NODES = 3

Evaluate = Callable[[Array, Array], Iterator[tuple[Array, Array]]]
"""Maps indices of points and of rows to, for each point, values of shape (q, rows) and a mask of
shape (rows,) that is False where the values may jump between draws."""


def _coordinates(points: Array) -> Array:
    """Rescale each column, on the power scale that leaves it least skewed.

    A narrow column stays as it is, since variances are then nearly quadratic in it.
    """
    columns = []
    for column in points.T[np.ptp(points, axis=0) > 0]:
        options = np.stack([np.log(column), column**0.5, column] if column.min() > 0 else [column])
        options = options - options.mean(axis=1, keepdims=True)
        options /= np.maximum(np.abs(options).max(axis=1, keepdims=True), 1e-300)
        skew = np.abs(np.mean(options**2 * options, axis=1)) / (options.std(axis=1) ** 3 + 1e-300)
        columns.append(options[-1 if column.std() < 0.1 * column.mean() else np.argmin(skew)])
    return np.array(columns).reshape(len(columns), len(points))


class Nodes:
    """The distinct draws, and a Newton basis on them that grows on demand.

    Parameters
    ----------
    draws : ndarray of shape (T, D)

    Attributes
    ----------
    points : ndarray of shape (U, D)
        The distinct draws.
    inverse : ndarray of shape (T,)
        For each draw, its index in `points`.
    share : ndarray of shape (U,)
        The share of the draws at each point.
    order : ndarray of shape (K,)
        The points chosen as nodes so far.
    basis : ndarray of shape (K, U)
        Polynomial ``k`` is 1 at node ``k`` and 0 at the earlier nodes.
    """

    def __init__(self, draws: Array) -> None:
        if draws.shape[1] == 1:  # far quicker than sorting rows
            values, inverse = np.unique(draws, return_inverse=True)
            self.points = values[:, None]
        else:
            self.points, inverse = np.unique(draws, axis=0, return_inverse=True)
        self.inverse = inverse.ravel()
        self.share = np.bincount(self.inverse) / len(draws)
        self._limit = min(_MAX_NODES, len(self.points) // 2)
        width = draws.shape[1]
        # Two stages, the least that can be checked, need a quadratic.
        self._growing = (width + 1) * (width + 2) // 2 < self._limit
        self._x = _coordinates(self.points) if self._growing else self.points.T
        self.order = np.array([np.argmin(np.abs(self._x).sum(axis=0))])
        self.basis = np.ones((1, len(self.points)))
        # For each polynomial of the top degree, the last coordinate in its leading monomial.
        self._top = [0]
        self._ends = [0]
        self._lock = threading.Lock()

    def stages(self) -> Iterator[slice]:
        """Yield the positions in `order` of each stage's nodes."""
        stage = 0
        while True:
            with self._lock:
                while self._growing and len(self._ends) <= stage + 1:
                    self._add_degree()
                    if len(self.order) >= self._ends[-1] + _STAGE_NODES:
                        self._ends.append(len(self.order))
            if len(self._ends) <= stage + 1:
                return
            yield slice(self._ends[stage], self._ends[stage + 1])
            stage += 1

    def _add_degree(self) -> None:
        first = len(self.order) - len(self._top)
        products = [
            (parent, axis)
            for parent, last in enumerate(self._top, first)
            for axis in range(last, len(self._x))
        ]
        if len(self.order) + len(products) > self._limit:
            self._growing = False
            return
        parents, axes = np.array(products).T
        fresh = self.basis[parents] * self._x[axes]
        fresh -= self.newton_coefficients(fresh[:, self.order], slice(0, len(self.order))) @ (
            self.basis
        )
        fresh[:, self.order] = 0.0
        positions, lower, upper = lu(fresh.T, p_indices=True, check_finite=False)
        if np.abs(np.diag(upper)).min() < 1e-11:  # the draws lie on a curve or a lattice
            self._growing = False
            return
        self.basis = np.vstack([self.basis, lower[positions].T])
        self.order = np.r_[self.order, np.argsort(positions)[: len(products)]]
        self._top = list(axes)

    def newton_coefficients(self, residual: Array, stage: slice) -> Array:
        """Solve for the coefficients, of shape (..., k), that fit values at a stage's k nodes."""
        triangle = self.basis[stage][:, self.order[stage]]
        flat = residual.reshape(-1, residual.shape[-1])
        solution = solve_triangular(triangle, flat.T, trans="T", check_finite=False)
        return solution.T.reshape(residual.shape)


@dataclass(frozen=True)
class Field:
    """Several quantities for each row at every draw, held compactly where they interpolate.

    Attributes
    ----------
    nodes : Nodes
    coefficients : ndarray of shape (q, m, K)
    exact_rows : ndarray of shape (e,)
        The rows, in order, that were computed at every point.
    exact : ndarray of shape (q, e, U)
    basis : ndarray of shape (K, T)
    """

    nodes: Nodes
    coefficients: Array
    exact_rows: Array
    exact: Array
    basis: Array

    def mean(self, quantity: int) -> Array:
        """Average one quantity over the draws, giving shape (m,)."""
        result = self.coefficients[quantity] @ self.basis.mean(axis=1)
        result[self.exact_rows] = self.exact[quantity] @ self.nodes.share
        return result

    def variance(self, quantity: int) -> Array:
        """Return one quantity's variance over the draws, of shape (m,)."""
        varying = self.coefficients[quantity, :, 1:]
        centred = self.basis[1:] - self.basis[1:].mean(axis=1, keepdims=True)
        result = np.sum(varying @ (centred @ centred.T) * varying, axis=1) / self.basis.shape[1]
        deviations = self.exact[quantity] - (self.exact[quantity] @ self.nodes.share)[:, None]
        result[self.exact_rows] = np.square(deviations) @ self.nodes.share
        return result

    def draws(self, quantity: int, block: slice, out: Array | None = None) -> Array:
        """Return one quantity for a block of rows at every draw, with shape (rows, T)."""
        result = np.matmul(self.coefficients[quantity, block], self.basis, out=out)
        first, last = np.searchsorted(self.exact_rows, [block.start, block.stop])
        if last > first:
            values = self.exact[quantity, first:last][:, self.nodes.inverse]
            result[self.exact_rows[first:last] - block.start] = values
        return result


def interpolate(
    nodes: Nodes, evaluate: Evaluate, shape: tuple[int, int], tolerance: Callable[[Array], Array]
) -> Field:
    """Find q quantities for m rows at every draw, evaluating as few draws as will do.

    Each row is accepted on its own error, so its result does not depend on the other rows.

    Parameters
    ----------
    nodes : Nodes
    evaluate : callable
        See `Evaluate`.
    shape : tuple of int
        ``(q, m)``.
    tolerance : callable
        Maps values of shape (q, rows, k) to the errors allowed in them.

    Returns
    -------
    Field
    """
    q, m = shape
    active = np.arange(m)
    coefficients = np.empty((q, m, 0))
    seen = np.empty((q, m, 0))
    smooth = np.ones(m, dtype=bool)
    for stage in nodes.stages():
        values, masks = zip(*evaluate(nodes.order[stage], active), strict=True)
        fresh = np.stack(values, axis=-1)
        smooth[active] &= np.all(masks, axis=0)
        error = fresh - coefficients[:, active] @ nodes.basis[: stage.start, nodes.order[stage]]
        update = np.zeros((q, m, fresh.shape[-1]))
        update[:, active] = nodes.newton_coefficients(error, stage)
        coefficients = np.concatenate([coefficients, update], axis=-1)
        passed = np.all(np.abs(error) <= tolerance(fresh), axis=(0, 2)) & smooth[active]
        pending = ~passed if stage.start else np.ones_like(passed)
        active, seen = active[pending], np.concatenate([seen, fresh], axis=-1)[:, pending]
        if not smooth[active].any():
            break

    used = coefficients.shape[-1]
    exact = np.empty((q, len(active), len(nodes.points)))
    if active.size:
        exact[..., nodes.order[:used]] = seen
        rest = np.setdiff1d(np.arange(len(nodes.points)), nodes.order[:used])
        for point, (value, _) in zip(rest, evaluate(rest, active), strict=True):
            exact[..., point] = value
    return Field(nodes, coefficients, active, exact, nodes.basis[:used][:, nodes.inverse])
