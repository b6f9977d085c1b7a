"""One node of a PyTensor graph as a NumPy function, in double precision and for any shape."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache, reduce
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.utils import MethodNotDefined
from pytensor.link.c.interface import CLinkerOp
from pytensor.tensor.basic import AllocDiag, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Argmax, Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)
from scipy.linalg import solve_triangular

from pymc_cpp._util.arrays import Array

Step = Callable[..., Sequence[Any]]
Inline = Callable[[Any, Any], Step]
"""Maps the inputs and the outputs of an inner graph to a function that evaluates it."""

_INNER_GRAPH_LOCK = threading.RLock()
_VARIADIC: dict[type, Callable[..., Any]] = {ps.Add: np.add, ps.Mul: np.multiply}
_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Clip: np.clip,
    ps.Identity: lambda value: value,
    ps.Second: lambda like, value: np.broadcast_arrays(like, value)[1],
    ps.Softplus: lambda value: np.logaddexp(0.0, value),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.Reciprocal: lambda value: 1.0 / value,
    ps.Pow: lambda base, power: base ** (power.item() if power.size == 1 else power),
}


class TruncationError(ValueError):
    """An operation built for integers was given fractions."""


def is_shape(node: Apply) -> bool:
    """Tell whether a node reads only the shape of its input."""
    return isinstance(node.op, Shape | Shape_i)


def widen(value: Any) -> Any:
    """Bring single-precision values to double precision."""
    is_float = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "f"
    return value.astype(float, copy=False) if is_float else value


def _matmul(left: Array, right: Array) -> Array:
    # One matrix times a batch of vectors is one matrix product.
    if left.ndim == right.ndim == 3 and len(left) == 1 and right.shape[2] == 1:
        return (right[..., 0] @ left[0].T)[..., None]
    if left.ndim == right.ndim == 2 and len(right) == 1:  # BLAS is slow at x @ x.T
        return np.dot(left, right.copy())
    return left @ right


def _switch(test: Array, yes: Array, no: Array) -> Array:
    """Most switches in a density only guard its support, and take one branch everywhere."""
    count, size = np.count_nonzero(test), np.size(test)
    chosen, other = (yes, no) if count else (no, yes)
    whole = chosen.shape == np.broadcast(test, yes, no).shape and chosen.dtype == other.dtype
    if whole and count in (0, size):
        return chosen
    return np.where(test, yes, no)


def _blockwise(node: Apply, inline: Inline) -> Step:
    op: Any = node.op
    if isinstance(op.core_op, Dot):
        return lambda left, right: [_matmul(left, right)]
    if isinstance(op.core_op, ViewOp):
        return lambda value: [value]
    depth = op.batch_ndim(node)
    dummies = [pt.tensor(dtype=x.type.dtype, shape=x.type.shape[depth:]) for x in node.inputs]
    core = step_for(op.core_op.make_node(*dummies), inline)

    def loop(*inputs: Array) -> list[Array]:
        batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in inputs))
        full = [np.broadcast_to(x, batch + np.shape(x)[depth:]) for x in inputs]
        results = [core(*(x[(*i, ...)] for x in full)) for i in np.ndindex(batch)]
        return [np.reshape(r, batch + np.shape(r[0])) for r in zip(*results, strict=True)]

    def index(*inputs: Array) -> list[Array]:
        """Indices that all batches share act on leading axes, so the batch can trail."""
        count = 2 if "Inc" in type(op.core_op).__name__ else 1
        if depth != 1 or any(len(x) > 1 for x in inputs[count:]):
            return loop(*inputs)
        size = max(map(len, inputs))
        arrays = [
            np.moveaxis(np.broadcast_to(x, (size, *x.shape[1:])), 0, -1) for x in inputs[:count]
        ]
        return [np.moveaxis(core(*arrays, *(x[0, ...] for x in inputs[count:]))[0], -1, 0)]

    if isinstance(op.core_op, Subtensor | IncSubtensor | AdvancedSubtensor | AdvancedIncSubtensor):
        return index
    if type(op.core_op).__name__ != "SolveTriangular" or op.core_op.b_ndim != 1:
        return loop
    options = {name: getattr(op.core_op, name) for name in ("lower", "unit_diagonal")}

    def solve(matrix: Array, vectors: Array) -> list[Array]:
        """An MvNormal's density has one matrix for all of its groups."""
        k = vectors.shape[-1]
        if matrix.size != k * k or not matrix.diagonal(axis1=-2, axis2=-1).all():
            return loop(matrix, vectors)
        columns = vectors.reshape(-1, k).T
        solution = solve_triangular(matrix.reshape(k, k), columns, check_finite=False, **options)
        return [solution.T.reshape(vectors.shape)]

    return solve


@cache
def _ufunc(name: str) -> Any:
    return resolve_name(name if "." in name else f"numpy.{name}")


def _elementwise(scalar_op: Any, arity: int) -> Callable[..., Any] | None:
    if isinstance(scalar_op, ps.Cast):
        dtype = scalar_op.o_type.dtype
        return lambda value: np.asarray(value, float if dtype.startswith("float") else dtype)
    if type(scalar_op) in _VARIADIC:
        binary = _VARIADIC[type(scalar_op)]
        return binary if arity == 2 else lambda *terms: reduce(binary, terms)
    if type(scalar_op) in _ELEMENTWISE:
        return _ELEMENTWISE[type(scalar_op)]
    spec = getattr(scalar_op, "nfunc_spec", None)
    return _ufunc(spec[0]) if spec and spec[1:] == (arity, 1) else None


def broadcasting(node: Apply, inline: Inline) -> Callable[..., Array]:
    """Return an element-wise node as a function of any arrays that broadcast together."""
    op: Any = node.op
    if _elementwise(op.scalar_op, len(node.inputs)):
        direct = step_for(node, inline)
        return lambda *inputs: direct(*inputs)[0]
    step = step_for(op.make_node(*(pt.vector(dtype=x.type.dtype) for x in node.inputs)), inline)

    def flattened(*inputs: Array) -> Array:
        full = np.broadcast_arrays(*inputs)
        return step(*(x.ravel() for x in full))[0].reshape(full[0].shape)

    return flattened


def _guard(op: Any) -> Any:
    """An operation with an inner graph, such as a scan, keeps state that threads must not share."""
    return _INNER_GRAPH_LOCK if isinstance(op, HasInnerGraph) else nullcontext()


@lru_cache(maxsize=64)
def _compiled(node: Apply) -> Any:
    inputs = [
        pt.tensor(dtype=x.type.dtype, shape=[1 if size == 1 else None for size in x.type.shape])
        for x in node.inputs
    ]
    outputs = node.op.make_node(*inputs).outputs
    in_c = isinstance(getattr(node.op, "scalar_op", node.op), CLinkerOp)
    mode = Mode(linker="cvm", optimizer=None) if in_c else None
    return pytensor.function(
        inputs, outputs, mode=mode, allow_input_downcast=True, on_unused_input="ignore"
    )


def _run_compiled(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Let PyTensor compile an operation that has no implementation in Python."""
    with _INNER_GRAPH_LOCK:
        return [widen(value) for value in _compiled(node)(*inputs)]


def step_for(node: Apply, inline: Inline) -> Step:
    """Return a function from a node's input values to its output values."""
    op: Any = node.op
    if isinstance(getattr(op, "scalar_op", None), ps.Switch):
        kind = float if node.outputs[0].type.dtype.startswith("float") else None
        return lambda test, *branches: [_switch(test, *(np.asarray(x, kind) for x in branches))]
    if isinstance(op, Elemwise) and (function := _elementwise(op.scalar_op, len(node.inputs))):
        if node.outputs[0].type.dtype.startswith("float"):
            # NumPy would take the logarithm of an int8 in half precision.
            return lambda *inputs: [function(*[np.asarray(x, float) for x in inputs])]
        return lambda *inputs: [function(*inputs)]
    if isinstance(op, Blockwise):
        return _blockwise(node, inline)
    if isinstance(op, Dot):
        return lambda left, right: [_matmul(left, right)]
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda value: [np.asarray(value)[(*index, ...)]]
    if isinstance(op, DimShuffle) and not op.drop and not op.augment:
        return lambda value: [np.asarray(value).transpose(op.shuffle)]
    if isinstance(op, Reshape):
        return lambda value, shape: [np.asarray(value).reshape(shape)]
    if isinstance(op, Sum) and node.outputs[0].type.dtype.startswith("float"):
        axes = op.axis if node.inputs[0].ndim else None  # PyTensor sums a scalar along any axis
        return lambda value: [np.asarray(np.add.reduce(value, axes, float))]
    if isinstance(op, AllocDiag) and node.inputs[0].type.ndim == 1 and op.offset == 0:
        return lambda values: [np.diag(values)]
    if isinstance(op, OpFromGraph):
        return inline(op.inner_inputs, op.inner_outputs)
    if type(op).__name__ == "IfElse":
        half = len(node.outputs)
        return lambda condition, *branches: branches[:half] if condition else branches[half:]
    if isinstance(op, SpecifyShape | ViewOp):
        return lambda value, *_: [value]
    if isinstance(op, Join) and hasattr(op, "axis"):
        return lambda *parts: [np.concatenate(parts, axis=op.axis)]
    if isinstance(op, Join):
        return lambda axis, *parts: [np.concatenate(parts, axis=int(axis))]
    counts = is_shape(node) or isinstance(op, Argmax | DimShuffle)
    integers = [i for i, x in enumerate(node.inputs) if "int" in getattr(x.type, "dtype", "")]

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            with _guard(op):  # not kept in the closure, since a lock cannot be pickled
                op.perform(node, list(inputs), storage)
        except (NotImplementedError, MethodNotDefined):
            return _run_compiled(node, inputs)
        results = [widen(cell[0]) for cell in storage]
        if results[0] is None and isinstance(node.outputs[0].type, pt.TensorType):
            return _run_compiled(node, inputs)  # perform is only a stub
        fractions = not counts and any(np.asarray(inputs[i]).dtype.kind == "f" for i in integers)
        if fractions and np.asarray(results[0]).dtype.kind in "iu":
            raise TruncationError(f"{op} would round its input")
        return results

    return perform
