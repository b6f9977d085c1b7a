"""What interpolation and sampling share: how they ask for solves, and what they return."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.by_draw import ByDraw, Lookup, patched


class Evaluation(NamedTuple):
    """Some quantities for some rows, at one draw.

    Attributes
    ----------
    values, allowed : ndarray of shape (q, rows)
        The error allowed in a value is infinite if it needs no check.
    smooth : ndarray of bool, shape (rows,)
        False where the values may jump between draws.
    """

    values: Array
    allowed: Array
    smooth: Array


Evaluate = Callable[[Array, Array], Iterator[Evaluation]]
"""Maps indices of points and of rows to those rows' `Evaluation` at each point."""


def stacked(evaluations: Iterator[Evaluation]) -> Evaluation:
    """Put k points along a last axis; a row is smooth if it is so at all of them."""
    values, allowed, smooth = zip(*evaluations, strict=True)
    return Evaluation(np.stack(values, -1), np.stack(allowed, -1), np.all(smooth, axis=0))


class Estimate(NamedTuple):
    """Some quantities for m rows at every draw.

    Attributes
    ----------
    quantities : list of ByDraw
    error : ndarray of shape (m,)
        What a check found, as a share of the error allowed.
    pending : ndarray
        The rows, in order, that have passed no check yet.
    """

    quantities: list[ByDraw]
    error: Array
    pending: Array


def solve_pending(estimate: Estimate, evaluate: Evaluate, inverse: Array) -> Estimate:
    """Evaluate the pending rows at every point; `inverse` gives each draw's point."""
    rows, points = estimate.pending, np.arange(inverse.max() + 1)
    if not rows.size:
        return estimate
    tables = np.empty((len(estimate.quantities), len(rows), len(points)))
    for point, evaluation in enumerate(evaluate(points, rows)):
        tables[..., point] = evaluation.values
    pairs = zip(estimate.quantities, tables, strict=True)
    quantities = [patched(x, rows, Lookup(table, inverse)) for x, table in pairs]
    return Estimate(quantities, estimate.error, rows[:0])
