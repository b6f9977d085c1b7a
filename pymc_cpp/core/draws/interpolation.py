"""Checked polynomial interpolation over the draws of the hyperparameters.

    f(theta) = sum over k of c[k] * N[k](theta)

Newton's basis polynomial ``N[k]`` is 1 at node ``k`` and 0 at the earlier nodes. The nodes are
discrete Leja points (Bos, De Marchi, Sommariva and Vianello, 2010): each is the draw at which the
earlier ones constrain a polynomial least. They come in stages of rising degree, so each stage tests
the previous interpolant where it is most likely to be wrong. Rows that never pass are left
pending.
"""

import heapq
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu, solve_triangular

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.coordinates import Coordinates
from pymc_cpp.core.draws.estimate import Estimate, Evaluate, stacked
from pymc_cpp.core.linalg.by_draw import Basis, ByDraw, Expansion

_AVERAGE_BYTES = 2**28
_MAX_NODES = 700  # beyond this, building the basis costs more than the solves that it saves

# A stage needs this many nodes, and this share of all earlier ones, to be a fair test of them.
_STAGE_NODES, _STAGE_SHARE = 3, 0.25


def most_nodes(count: int) -> int:
    """Return how many of `count` distinct draws may be nodes, for interpolation to be a gain."""
    return min(_MAX_NODES, count // 2)


class _Monomial(NamedTuple):
    """The polynomial at position `parent` of the basis, times one coordinate."""

    cost: float
    powers: tuple[int, ...]
    parent: int
    axis: int


class Nodes:
    """A Newton basis on U distinct draws, which grows on demand.

    Parameters
    ----------
    axes : Coordinates
        With none, there are no stages.
    inverse : ndarray of shape (T,)
        For each draw, its index among the distinct ones.
    limit : int, optional
        The most nodes, if fewer than `most_nodes` allows.

    Attributes
    ----------
    order : ndarray of shape (K,)
        The points chosen as nodes so far.
    basis : ndarray of shape (K, U)
    """

    def __init__(self, axes: Coordinates, inverse: Array, limit: int = _MAX_NODES) -> None:
        self.axes, self.inverse, count = axes, inverse, len(axes.noise_level)
        self._limit = min(limit, most_nodes(count))
        self.order = np.array([np.argmin(np.abs(self.axes.coordinates).sum(axis=0))])
        self.basis = np.ones((1, count))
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


def interpolate(nodes: Nodes, evaluate: Evaluate, m: int, powers: Sequence[float]) -> Estimate:
    """Find q quantities for m rows at every draw, evaluating as few draws as will do.

    Each row is accepted on its own error, so its result does not depend on the other rows.

    Parameters
    ----------
    nodes : Nodes
    evaluate : callable
    m : int
    powers : sequence of float
        For each quantity, the power of the noise variance that it roughly scales with.
    """
    q, levels = len(powers), nodes.levels(powers)
    active, smooth, errors = np.arange(m), np.ones(m, dtype=bool), np.zeros(m)
    coefficients = np.empty((q, m, 0))
    for stage in nodes.stages():
        chosen = nodes.order[stage]
        fresh, level = stacked(evaluate(chosen, active)), levels[:, None, chosen]
        gaps = fresh.values - level * (coefficients[:, active] @ nodes.basis[: stage.start, chosen])
        update = np.zeros((q, m, len(chosen)))
        update[:, active] = nodes.newton_coefficients(gaps / level, stage)
        coefficients = np.concatenate([coefficients, update], axis=-1)
        error, smooth = np.max(np.abs(gaps) / fresh.allowed, axis=(0, 2)), smooth & fresh.smooth
        passed = smooth & (error <= 1) & (stage.start > 0)
        errors[active[passed]] = error[passed]
        active, smooth = active[~passed], smooth[~passed]
        if not smooth.any():
            break

    basis = nodes.basis[: coefficients.shape[-1]][:, nodes.inverse]
    bases = {x: Basis(basis * nodes.levels([x])[0, nodes.inverse]) for x in set(powers)}
    expansions: list[ByDraw] = [
        Expansion(x, bases[power]) for x, power in zip(coefficients, powers, strict=True)
    ]
    return Estimate(expansions, errors, active)


def average(
    nodes: Nodes,
    evaluate: Callable[[Array], Iterator[Array]],
    allowed: Callable[[Array], Array],
    powers: Sequence[float],
    *,
    strict: bool = True,
) -> Array:
    """Average q quantities for n rows over the draws, without holding n values for each draw.

    Parameters
    ----------
    nodes, powers
        As for `interpolate`, but all rows pass or fail together.
    evaluate : callable
        Maps indices of points to, for each point, values of shape (q, n).
    allowed : callable
        Maps values of shape (q, n, k) to the errors allowed in them.
    strict : bool
        If no interpolant passes, whether to evaluate every draw or to settle for the last.

    Returns
    -------
    ndarray of shape (q, n)
    """
    share = np.bincount(nodes.inverse) / len(nodes.inverse)
    levels, coefficients, means = nodes.levels(powers)[:, None], None, None
    for stage in nodes.stages():
        chosen = nodes.order[stage]
        fresh = np.stack(list(evaluate(chosen)), axis=-1)
        if coefficients is None:
            coefficients = fresh[..., :0]
        gaps = fresh - levels[..., chosen] * (coefficients @ nodes.basis[: stage.start, chosen])
        update = nodes.newton_coefficients(gaps / levels[..., chosen], stage)
        coefficients = np.concatenate([coefficients, update], axis=-1)
        means = np.sum(coefficients * ((levels * share) @ nodes.basis[: stage.stop].T), axis=-1)
        if stage.start and np.all(np.abs(gaps) <= allowed(fresh)):
            return means
        if coefficients.nbytes > _AVERAGE_BYTES or not np.isfinite(gaps).all():
            break
    if not strict and means is not None:
        return means
    everywhere = zip(share, evaluate(np.arange(len(share))), strict=True)
    return np.asarray(sum(weight * values for weight, values in everywhere))
