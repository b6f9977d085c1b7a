"""Choose the draws at which to solve, and the polynomials that join them.

Nodes come in stages of rising degree, as discrete Leja points: each is the draw at which the
earlier nodes constrain a polynomial least.
"""

import heapq
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu, solve_triangular

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.coordinates import Coordinates, Probe, choose_coordinates

_MAX_NODES = 700  # beyond this, building the basis costs more than the solves that it saves

# A stage needs this many nodes, and this share of all earlier ones, to be a fair test of them.
_STAGE_NODES, _STAGE_SHARE = 3, 0.25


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
    probe : callable or None
        See `coordinates.Probe`. With None there are no stages.

    Attributes
    ----------
    points : ndarray of shape (U, D)
        The distinct draws.
    inverse : ndarray of shape (T,)
        For each draw, its index in `points`.
    share : ndarray of shape (U,)
        The share of the draws at each point.
    axes : Coordinates
    order : ndarray of shape (K,)
        The points chosen as nodes so far.
    basis : ndarray of shape (K, U)
        Polynomial ``k`` is 1 at node ``k`` and 0 at the earlier nodes.
    """

    def __init__(self, draws: Array, probe: Probe | None) -> None:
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
        none = Coordinates(np.empty((0, len(self.points))), np.empty(0), np.ones(len(self.points)))
        self.axes = choose_coordinates(self.points, probe) if enough and probe else none
        self.order = np.array([np.argmin(np.abs(self.axes.coordinates).sum(axis=0))])
        self.basis = np.ones((1, len(self.points)))
        self._queue: list[_Monomial] = []
        self._enqueue((0,) * len(self.axes.costs), 0, 0)
        self._growing = bool(self._queue)
        self._ends = [0]
        self._lock = threading.Lock()

    def _enqueue(self, powers: tuple[int, ...], position: int, first_axis: int) -> None:
        """Offer the multiples of a monomial; each has one parent, as its last axis only rises."""
        for axis in range(first_axis, len(powers)):
            raised = (*powers[:axis], powers[axis] + 1, *powers[axis + 1 :])
            cost = round(float(self.axes.costs @ raised), 9)
            heapq.heappush(self._queue, _Monomial(cost, raised, position, axis))

    def stages(self) -> Iterator[slice]:
        """Yield the positions in `order` of each stage's nodes."""
        stage = 0
        while True:
            with self._lock:
                while self._growing and len(self._ends) <= stage + 1:
                    self._add_degree()
                    # An axis that has no node of its own yet would go unchecked.
                    complete = self._queue[0].cost > self.axes.costs.max()
                    least = max(_STAGE_NODES, _STAGE_SHARE * self._ends[-1])
                    if complete and len(self.order) >= self._ends[-1] + least:
                        self._ends.append(len(self.order))
            if len(self._ends) <= stage + 1:
                return
            yield slice(self._ends[stage], self._ends[stage + 1])
            stage += 1

    def _add_degree(self) -> None:
        """Add the monomials within one step along the cheapest axis: their parents are known."""
        limit, added = self._queue[0].cost + self.axes.costs.min() - 1e-6, []
        while self._queue and self._queue[0].cost < limit:
            added.append(heapq.heappop(self._queue))
        for position, monomial in enumerate(added, len(self.order)):
            self._enqueue(monomial.powers, position, monomial.axis)
        if len(self.order) + len(added) > self._limit:
            self._growing = False
            return
        parents, axes = [x.parent for x in added], [x.axis for x in added]
        fresh = self.basis[parents] * self.axes.coordinates[axes]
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
        return self.axes.noise_level ** np.array(powers)[:, None]

    def newton_coefficients(self, residual: Array, stage: slice) -> Array:
        """Solve for the coefficients, of shape (..., k), that fit values at a stage's k nodes."""
        triangle = self.basis[stage][:, self.order[stage]]
        flat = residual.reshape(-1, residual.shape[-1])
        solution = solve_triangular(triangle, flat.T, trans="T", check_finite=False)
        return solution.T.reshape(residual.shape)
