"""Rewrite a matrix expression so that it computes only the entries that are asked for."""

from functools import cache
from typing import Any

import pytensor.tensor as pt
from pytensor.scalar import Second
from pytensor.tensor.basic import Alloc, AllocDiag, Eye
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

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
