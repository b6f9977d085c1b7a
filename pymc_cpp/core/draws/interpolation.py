"""Checked polynomial interpolation over the draws of the hyperparameters.

Each stage of `nodes` tests the previous interpolant where it is most likely to be wrong. Rows that
never pass are computed at every draw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.nodes import Nodes

_AVERAGE_BYTES = 2**28

Evaluate = Callable[[Array, Array], Iterator[tuple[Array, Array]]]
"""Maps indices of points and of rows to, for each point, values of shape (q, rows) and a mask of
shape (rows,) that is False where the values may jump between draws."""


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
