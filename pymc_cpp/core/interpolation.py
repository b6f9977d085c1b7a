"""Checked polynomial interpolation over the draws of the hyperparameters.

A few draws serve as nodes, chosen in stages of rising degree as discrete Leja points: each is the
draw at which the earlier nodes constrain a polynomial least. A stage therefore tests the previous
interpolant where it is most likely to be wrong. Rows that never pass are computed at every draw.
"""

import heapq
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu, solve_triangular

from pymc_cpp.core.chart import Chart, Probe, choose_chart
from pymc_cpp.core.form import Array

_MAX_NODES = 700
# A stage needs this many nodes, and this share of all earlier ones, to be a fair test of them.
_STAGE_NODES, _STAGE_SHARE = 3, 0.25
_AVERAGE_BYTES = 2**28

Evaluate = Callable[[Array, Array], Iterator[tuple[Array, Array]]]
"""Maps indices of points and of rows to, for each point, values of shape (q, rows) and a mask of
shape (rows,) that is False where the values may jump between draws."""


class _Monomial(NamedTuple):
    """The polynomial at position `parent` of the basis, times one coordinate."""

    cost: float
    powers: tuple[int, ...]
    parent: int
    axis: int


class Nodes:
    """The distinct draws, and a Newton basis on them that grows on demand.

    Parameters
    ----------
    draws : ndarray of shape (T, D)
    probe : callable
        See `chart.Probe`.

    Attributes
    ----------
    points : ndarray of shape (U, D)
        The distinct draws.
    inverse : ndarray of shape (T,)
        For each draw, its index in `points`.
    share : ndarray of shape (U,)
        The share of the draws at each point.
    chart : Chart
    order : ndarray of shape (K,)
        The points chosen as nodes so far.
    basis : ndarray of shape (K, U)
        Polynomial ``k`` is 1 at node ``k`` and 0 at the earlier nodes.
    """

    def __init__(self, draws: Array, probe: Probe) -> None:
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
        enough = (width + 1) * (width + 2) // 2 < self._limit
        none = Chart(np.empty((0, len(self.points))), np.empty(0), np.ones(len(self.points)))
        self.chart = choose_chart(self.points, probe) if enough else none
        self.order = np.array([np.argmin(np.abs(self.chart.coordinates).sum(axis=0))])
        self.basis = np.ones((1, len(self.points)))
        self._queue: list[_Monomial] = []
        self._enqueue((0,) * len(self.chart.costs), 0, 0)
        self._growing = bool(self._queue)
        self._ends = [0]
        self._lock = threading.Lock()

    def _enqueue(self, powers: tuple[int, ...], position: int, first_axis: int) -> None:
        """Offer the multiples of a monomial; each has one parent, as its last axis only rises."""
        for axis in range(first_axis, len(powers)):
            raised = (*powers[:axis], powers[axis] + 1, *powers[axis + 1 :])
            cost = round(float(self.chart.costs @ raised), 9)
            heapq.heappush(self._queue, _Monomial(cost, raised, position, axis))

    def stages(self) -> Iterator[slice]:
        """Yield the positions in `order` of each stage's nodes."""
        stage = 0
        while True:
            with self._lock:
                while self._growing and len(self._ends) <= stage + 1:
                    self._add_degree()
                    # An axis that has no node of its own yet would go unchecked.
                    complete = self._queue[0].cost > self.chart.costs.max()
                    least = max(_STAGE_NODES, _STAGE_SHARE * self._ends[-1])
                    if complete and len(self.order) >= self._ends[-1] + least:
                        self._ends.append(len(self.order))
            if len(self._ends) <= stage + 1:
                return
            yield slice(self._ends[stage], self._ends[stage + 1])
            stage += 1

    def _add_degree(self) -> None:
        """Add the monomials within one step along the cheapest axis: their parents are known."""
        limit, added = self._queue[0].cost + self.chart.costs.min() - 1e-6, []
        while self._queue and self._queue[0].cost < limit:
            added.append(heapq.heappop(self._queue))
        for position, monomial in enumerate(added, len(self.order)):
            self._enqueue(monomial.powers, position, monomial.axis)
        if len(self.order) + len(added) > self._limit:
            self._growing = False
            return
        parents, axes = [x.parent for x in added], [x.axis for x in added]
        fresh = self.basis[parents] * self.chart.coordinates[axes]
        fresh -= self.newton_coefficients(fresh[:, self.order], slice(0, len(self.order))) @ (
            self.basis
        )
        fresh[:, self.order] = 0.0
        positions, lower, upper = lu(fresh.T, p_indices=True, check_finite=False)
        if np.abs(np.diag(upper)).min() < 1e-11:  # the draws lie on a curve or a lattice
            self._growing = False
            return
        self.basis = np.vstack([self.basis, lower[positions].T])
        self.order = np.r_[self.order, np.argsort(positions)[: len(added)]]

    def levels(self, powers: Sequence[float]) -> Array:
        """Return q powers of the draws' noise level, of shape (q, U)."""
        return self.chart.noise_level ** np.array(powers)[:, None]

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
    levels : dict
        By quantity, a factor of shape (U,) that multiplies its polynomial.
    """

    nodes: Nodes
    coefficients: Array
    exact_rows: Array
    exact: Array
    basis: Array
    levels: dict[int, Array]

    def _basis(self, quantity: int) -> Array:
        level = self.levels.get(quantity)
        return self.basis if level is None else self.basis * level[self.nodes.inverse]

    def mean(self, quantity: int) -> Array:
        """Average one quantity over the draws, giving shape (m,)."""
        result = self.coefficients[quantity] @ self._basis(quantity).mean(axis=1)
        result[self.exact_rows] = self.exact[quantity] @ self.nodes.share
        return result

    def variance(self, quantity: int) -> Array:
        """Return one quantity's variance over the draws, of shape (m,)."""
        varying, basis = self.coefficients[quantity], self._basis(quantity)
        centred = basis - basis.mean(axis=1, keepdims=True)
        result = np.sum(varying @ (centred @ centred.T) * varying, axis=1) / self.basis.shape[1]
        deviations = self.exact[quantity] - (self.exact[quantity] @ self.nodes.share)[:, None]
        result[self.exact_rows] = np.square(deviations) @ self.nodes.share
        return result

    def draws(self, quantity: int, block: slice, out: Array | None = None) -> Array:
        """Return one quantity for a block of rows at every draw, with shape (rows, T)."""
        result = np.matmul(self.coefficients[quantity, block], self.basis, out=out)
        if quantity in self.levels:
            result *= self.levels[quantity][self.nodes.inverse]
        first, last = np.searchsorted(self.exact_rows, [block.start, block.stop])
        if last > first:
            values = self.exact[quantity, first:last][:, self.nodes.inverse]
            result[self.exact_rows[first:last] - block.start] = values
        return result


def interpolate(
    nodes: Nodes,
    evaluate: Evaluate,
    shape: tuple[int, int],
    tolerance: Callable[[Array], Array],
    powers: Sequence[float],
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
    powers : sequence of float
        For each quantity, the power of the noise variance that it roughly scales with.

    Returns
    -------
    Field
    """
    q, m = shape
    active, levels = np.arange(m), nodes.levels(powers)
    coefficients = np.empty((q, m, 0))
    seen = np.empty((q, m, 0))
    smooth = np.ones(m, dtype=bool)
    for stage in nodes.stages():
        values, masks = zip(*evaluate(nodes.order[stage], active), strict=True)
        fresh = np.stack(values, axis=-1)
        smooth[active] &= np.all(masks, axis=0)
        level = levels[:, None, nodes.order[stage]]
        basis = nodes.basis[: stage.start, nodes.order[stage]]
        error = fresh - level * (coefficients[:, active] @ basis)
        update = np.zeros((q, m, fresh.shape[-1]))
        update[:, active] = nodes.newton_coefficients(error / level, stage)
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
    varying = {i: level for i, level in enumerate(levels) if np.ptp(level) > 0}
    return Field(nodes, coefficients, active, exact, nodes.basis[:used][:, nodes.inverse], varying)


def average(
    nodes: Nodes,
    evaluate: Callable[[Array], Iterator[Array]],
    tolerance: Callable[[Array], Array],
    powers: Sequence[float],
) -> Array:
    """Average q quantities for n rows over the draws, without holding n values for each draw.

    Parameters
    ----------
    nodes, tolerance, powers
        As for `interpolate`, but all rows pass or fail together.
    evaluate : callable
        Maps indices of points to, for each point, values of shape (q, n).

    Returns
    -------
    ndarray of shape (q, n)
    """
    levels, coefficients = nodes.levels(powers)[:, None], None
    for stage in nodes.stages():
        chosen = nodes.order[stage]
        fresh = np.stack(list(evaluate(chosen)), axis=-1)
        if coefficients is None:
            coefficients = fresh[..., :0]
        error = fresh - levels[..., chosen] * (coefficients @ nodes.basis[: stage.start, chosen])
        update = nodes.newton_coefficients(error / levels[..., chosen], stage)
        coefficients = np.concatenate([coefficients, update], axis=-1)
        if stage.start and np.all(np.abs(error) <= tolerance(fresh)):
            means = (levels * nodes.share) @ nodes.basis[: stage.stop].T
            return np.sum(coefficients * means, axis=-1)
        if coefficients.nbytes > _AVERAGE_BYTES:
            break
    everywhere = zip(nodes.share, evaluate(np.arange(len(nodes.points))), strict=True)
    return np.asarray(sum(share * values for share, values in everywhere))
