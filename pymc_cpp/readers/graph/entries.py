"""Rewrite a matrix expression so that it computes only the entries that are asked for.

A kernel's graph knows one set of rows, so a cross covariance is a block of its value on stacked
rows. Moving the indices down to the operands spares all the other blocks.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Second
from pytensor.tensor.basic import Alloc, AllocDiag, Eye
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_cpp.core.form import Array, NewRows
from pymc_cpp.readers.graph.affine import Coefficients
from pymc_cpp.readers.graph.program import Program, Values

_COLUMN, _ROW = (False, True), (True, False)


def _diagonal(x: Any) -> Any:
    """Return the diagonal of a matrix that is built as a diagonal one, and else None."""
    op, operands = (x.owner.op, x.owner.inputs) if x.owner else (None, [])
    if isinstance(op, Eye) and getattr(operands[2], "data", None) == 0:
        return pt.ones(1, x.dtype)
    return operands[0] if isinstance(op, AllocDiag) and x.ndim == 2 and op.offset == 0 else None


def entries(matrix: Any, first: Any, second: Any, *, apart: bool = False) -> Any:
    """Return an expression that broadcasts to ``matrix[first, second]``.

    Parameters
    ----------
    matrix : Variable with two dimensions
    first, second : Variable of integers, with two dimensions
    apart : bool
        Whether no entry lies on the diagonal.
    """

    @cache
    def take(x: Any, *indices: Any) -> Any:
        """Index the leading axes. An operation that is not listed is computed in full."""
        fixed = x.type.broadcastable[: len(indices)]
        if all(fixed):
            return x
        op, operands = (x.owner.op, x.owner.inputs) if x.owner else (None, [])
        if isinstance(getattr(op, "scalar_op", None), Second):  # the first only lends its shape
            return take(operands[1], *indices)
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
            return op(*(take(operand, *indices) for operand in operands))
        if isinstance(op, CAReduce) and op.axis and min(op.axis) >= len(indices) == 2:
            return op(take(operands[0], *indices))
        if isinstance(op, Alloc) and all(operands[0].type.broadcastable) and x.ndim == len(indices):
            return operands[0]
        if isinstance(op, DimShuffle) and not op.drop and x.ndim == len(indices):
            order = [op.new_order.index(axis) for axis in range(operands[0].ndim)]
            return take(operands[0], *(indices[position] for position in order))
        if len(indices) == 2 and (diagonal := _diagonal(x)) is not None:
            if apart:
                return pt.zeros((), x.dtype)
            return pt.eq(*indices).astype(x.dtype) * take(diagonal, indices[0])
        if isinstance(op, Dot) and x.ndim == 2 and not any(fixed):
            (left, right), (i, j) = operands, indices
            if (i.type.broadcastable, j.type.broadcastable) == (_COLUMN, _ROW):
                return pt.dot(left[i[:, 0]], right[:, j[0]])
            return (left[i] * right.T[j]).sum(axis=-1)
        return x[tuple(0 if one else index for index, one in zip(indices, fixed, strict=True))]

    return pt.atleast_2d(take(matrix, first, second))


def split_variance(total: Array, shared: Array) -> tuple[Array, Array]:
    """Return a row's noise, which it does not share with a copy of itself, and the rest."""
    noise = np.maximum(total - shared, 1e-14 * total)
    return noise, total - noise


class KernelEntries:
    """The parts of a likelihood's mean and covariance, on stacked rows, that prediction needs.

    Parameters
    ----------
    mean : Variable
        Batched over the probes of the coefficients.
    covariance : Variable
    coefficients : Coefficients
    frozen : dict
        The inner variables that keep their training values.
    """

    def __init__(
        self, mean: Any, covariance: Any, coefficients: Coefficients, frozen: Values
    ) -> None:
        self._coefficients = coefficients
        self._indices = probes, down, across, own, both = [
            kind() for kind in (pt.lcol, pt.lcol, pt.lrow, pt.lrow, pt.lmatrix)
        ]
        outputs = [
            entries(mean, probes, own),
            entries(covariance, down, across, apart=True),
            entries(covariance, own, both),
        ]
        self._program = Program(outputs, frozen)

    def bind(
        self, data: Values, example: Values | None, rows: Array, copies: Array, others: Array
    ) -> Callable[[Values], NewRows]:
        """Prepare to describe some rows of a stack at any hyperparameters.

        Parameters
        ----------
        data, example
            As for `Program.bind`.
        rows, copies : ndarray of shape (m,)
            The positions of those rows, and of a copy of each.
        others : ndarray of shape (n,)
            The positions of the rows to find the cross covariance with; none is among `rows`.
        """
        probes, both = np.arange(self._coefficients.size + 1), np.stack([rows, copies])
        indices = probes[:, None], rows[:, None], others[None], rows[None], both
        program = self._program.bind(data | dict(zip(self._indices, indices, strict=True)), example)

        def describe(values: Values) -> NewRows:
            mean, cross, pairs = program(values)
            offset, design = self._coefficients.split(np.broadcast_to(mean, (len(mean), len(rows))))
            noise, variance = split_variance(*np.broadcast_to(pairs, both.shape))
            cross = np.broadcast_to(cross, (len(rows), len(others)))
            return NewRows(offset, design, noise, variance, cross)

        return describe
