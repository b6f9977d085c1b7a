"""Evaluate PyTensor graphs on NumPy arrays, node by node.

Compiling would cost more than all the evaluations that follow. Walking the graph also lets any
variable be given a value, of any length, and lets work on the data be done once for all draws.
"""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache, reduce
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_cpp.core.form import Array

Values = dict[Variable, Any]
Step = Callable[..., Sequence[Any]]

_INNER_GRAPH_LOCK = threading.Lock()
_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *terms: reduce(np.multiply, terms),
    ps.Clip: np.clip,
    ps.Identity: lambda value: value,
    ps.Second: lambda like, value: np.broadcast_arrays(like, value)[1],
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


def substitute(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Any]:
    """Copy a graph with all replacements made at once, so that none can miss a copy."""
    copies = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        copy = Apply(node.op, inputs, [output.type() for output in node.outputs])
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def sources(outputs: Iterable[Variable], stop: Iterable[Variable] = ()) -> list[Variable]:
    """List the leaves whose values, and not only shapes, the outputs depend on."""
    seen, leaves, pending = set(stop), [], list(outputs)[::-1]
    while pending:
        variable = pending.pop()
        if variable not in seen:
            seen.add(variable)
            if variable.owner is None:
                leaves.append(variable)
            elif not is_shape(variable.owner):
                pending.extend(variable.owner.inputs[::-1])
    return leaves


def _matmul(left: Array, right: Array) -> Array:
    # One matrix times a batch of vectors is one matrix product.
    if left.ndim == right.ndim == 3 and len(left) == 1 and right.shape[2] == 1:
        return (right[..., 0] @ left[0].T)[..., None]
    return left @ right


def _blockwise(node: Apply) -> Step:
    op: Any = node.op
    if isinstance(op.core_op, Dot):
        return lambda left, right: [_matmul(left, right)]
    depth = op.batch_ndim(node)
    dummies = [pt.tensor(dtype=x.type.dtype, shape=x.type.shape[depth:]) for x in node.inputs]
    core = _step(op.core_op.make_node(*dummies))

    def loop(*inputs: Array) -> list[Array]:
        batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in inputs))
        full = [np.broadcast_to(x, batch + np.shape(x)[depth:]) for x in inputs]
        results = [core(*(x[(*i, ...)] for x in full)) for i in np.ndindex(batch)]
        return [np.reshape(r, batch + np.shape(r[0])) for r in zip(*results, strict=True)]

    return loop


@cache
def _ufunc(name: str) -> Any:
    return resolve_name(name if "." in name else f"numpy.{name}")


def _elementwise(scalar_op: Any, arity: int) -> Callable[..., Any] | None:
    if isinstance(scalar_op, ps.Cast):
        dtype = scalar_op.o_type.dtype
        return lambda value: np.asarray(value, float if dtype.startswith("float") else dtype)
    if type(scalar_op) in _ELEMENTWISE:
        return _ELEMENTWISE[type(scalar_op)]
    spec = getattr(scalar_op, "nfunc_spec", None)
    return _ufunc(spec[0]) if spec and spec[1:] == (arity, 1) else None


def _guard(op: Any) -> Any:
    """An operation with an inner graph, such as a scan, keeps state that threads must not share."""
    return _INNER_GRAPH_LOCK if isinstance(op, HasInnerGraph) else nullcontext()


def _step(node: Apply) -> Step:
    """Return a function from a node's input values to its output values."""
    op: Any = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(op.scalar_op, len(node.inputs))):
        if node.outputs[0].type.dtype.startswith("float"):
            # NumPy would take the logarithm of an int8 in half precision.
            return lambda *inputs: [function(*(np.asarray(x, float) for x in inputs))]
        return lambda *inputs: [function(*inputs)]
    if isinstance(op, Blockwise):
        return _blockwise(node)
    if isinstance(op, OpFromGraph):
        inner = Program(op.inner_outputs)
        return lambda *inputs: inner(dict(zip(op.inner_inputs, inputs, strict=True)))
    if isinstance(op, SpecifyShape):
        return lambda value, *_: [value]
    if isinstance(op, Join) and hasattr(op, "axis"):
        return lambda *parts: [np.concatenate(parts, axis=op.axis)]
    if isinstance(op, Join):
        return lambda axis, *parts: [np.concatenate(parts, axis=int(axis))]
    counts = is_shape(node) or isinstance(op, Argmax | DimShuffle)
    integers = [i for i, x in enumerate(node.inputs) if "int" in getattr(x.type, "dtype", "")]

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        with _guard(op):
            op.perform(node, list(inputs), storage)
        results = [widen(cell[0]) for cell in storage]
        fractions = not counts and any(np.asarray(inputs[i]).dtype.kind == "f" for i in integers)
        if fractions and np.asarray(results[0]).dtype.kind in "iu":
            raise TruncationError(f"{op} would round its input")
        return results

    return perform


class Program:
    """The steps that compute some variables.

    Parameters
    ----------
    outputs : sequence of Variable
    given : iterable of Variable
        Inner variables whose values will be supplied, not computed.
    """

    def __init__(self, outputs: Sequence[Variable], given: Iterable[Variable] = ()) -> None:
        self._outputs, self._given = list(outputs), list(given)
        self._steps = [(node, _step(node)) for node in toposort(outputs, blockers=self._given)]
        used = [*outputs, *(variable for node, _ in self._steps for variable in node.inputs)]
        self._known: Values = {x: widen(x.data) for x in used if isinstance(x, Constant)}
        self._last_use = {x: node for node, _ in self._steps for x in node.inputs}
        self._last_use |= dict.fromkeys(self._outputs)  # type: ignore[arg-type]

    def known(self, values: Values) -> Values:
        """Return every variable that can be computed from `values`."""
        known = self._known | values
        with np.errstate(all="ignore"):
            for node, step in self._steps:
                if all(variable in known for variable in node.inputs):
                    results = step(*(known[variable] for variable in node.inputs))
                    known.update(zip(node.outputs, results, strict=True))
        return known

    def bind(self, values: Values) -> "Program":
        """Do now all the work that `values` allow, and return the rest."""
        known = self.known(values)
        rest = object.__new__(Program)
        rest.__dict__.update(self.__dict__)
        rest._steps = [(node, step) for node, step in self._steps if node.outputs[0] not in known]
        needed = [*self._outputs, *(x for node, _ in rest._steps for x in node.inputs)]
        rest._known = {variable: known[variable] for variable in needed if variable in known}
        return rest

    def __call__(self, values: Values) -> list[Any]:
        """Return the outputs' values."""
        known = self._known | values
        with np.errstate(all="ignore"):
            for node, step in self._steps:
                results = step(*[known[variable] for variable in node.inputs])
                known.update(zip(node.outputs, results, strict=True))
                for variable in node.inputs:
                    if self._last_use[variable] is node:
                        known.pop(variable, None)
        return [known[variable] for variable in self._outputs]
