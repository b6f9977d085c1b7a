"""Evaluate PyTensor graphs on NumPy arrays, node by node.

Compiling would cost more than all the evaluations that follow. Walking the graph also lets any
variable be given a value, of any length, and lets work on the data be done once for all draws.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_cpp.readers.interpreter.operations import Step, is_shape, step_for, widen

Values = dict[Variable, Any]


def substitute(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Any]:
    """Copy a graph with all replacements made at once, so that none can miss a copy."""
    copies = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        twin = Apply(node.op, inputs, [output.type.make_variable() for output in node.outputs])
        for old, new in zip(node.outputs, twin.outputs, strict=True):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def rewritten(
    outputs: Sequence[Variable],
    replacement: Callable[[Any, list[Any]], Any],
    blockers: Iterable[Variable] = (),
) -> list[Any]:
    """Copy a graph up to some `blockers`, and offer each node of one output to `replacement`.

    That takes the operation and its copied inputs, and returns a new output, or None for no change.
    """
    copies: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=list(blockers)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        new = replacement(node.op, inputs) if len(node.outputs) == 1 else None
        fresh = [output.type.make_variable() for output in node.outputs]
        results = Apply(node.op, inputs, fresh).outputs if new is None else [new]
        copies.update(zip(node.outputs, results, strict=True))
    return [copies.get(output, output) for output in outputs]


def merged(outputs: Sequence[Any]) -> list[Any]:
    """Copy a graph so that an expression that was written twice is one variable."""
    same: dict[Any, Any] = {}
    known: dict[Any, Any] = {}
    for node in toposort(outputs):
        for x in node.inputs:
            if isinstance(x, Constant) and x not in same:
                with suppress(TypeError):  # not every constant can be hashed
                    same[x] = known.setdefault(x.signature(), x)
        inputs = [same.get(x, x) for x in node.inputs]
        twin = Apply(node.op, inputs, [x.type.make_variable() for x in node.outputs])
        with suppress(TypeError):
            twin = known.setdefault((node.op, *inputs), twin)
        same.update(zip(node.outputs, twin.outputs, strict=True))
    return [same.get(x, x) for x in outputs]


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


def inline(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Step:
    """Return an inner graph as a function.

    It runs on a copy, since PyTensor may merge the original with an equal graph on unpickling.
    """
    fresh = [x.type.make_variable() for x in inputs]
    program = Program(substitute(outputs, dict(zip(inputs, fresh, strict=True))))
    return lambda *values: program(dict(zip(fresh, values, strict=True)))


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
        nodes = list(toposort(outputs, blockers=self._given))
        self._steps = [(node, step_for(node, inline)) for node in nodes]
        used = [*outputs, *(variable for node in nodes for variable in node.inputs)]
        self._known: Values = {x: widen(x.data) for x in used if isinstance(x, Constant)}
        self._shapes: Values = {}

        last_use: dict[Variable, Any] = {x: node for node in nodes for x in node.inputs}
        last_use |= dict.fromkeys(outputs)
        self._spent = {node: {x for x in node.inputs if last_use[x] is node} for node in nodes}

    def known(self, values: Values, *, forgiving: bool = False) -> Values:
        """Return every variable that can be computed from `values`; `forgiving` skips failures."""
        known = self._known | values
        with np.errstate(all="ignore"):
            for node, step in self._steps:
                if node.outputs[0] not in known and all(x in known for x in node.inputs):
                    with suppress(Exception) if forgiving else nullcontext():
                        results = step(*(known[variable] for variable in node.inputs))
                        known.update(zip(node.outputs, results, strict=True))
        return known

    def bind(self, values: Values, example: Values | None = None) -> "Program":
        """Do now all the work that `values` allow, and return the rest.

        Given an `example` of the other inputs, work that needs only their shapes is done now too.
        """
        rest = copy.copy(self)
        if example is not None:
            sizes = [node.outputs[0] for node, _ in self._steps if is_shape(node)]
            trial = Program(sizes, self._given)(values | example)
            rest._shapes = dict(zip(sizes, trial, strict=True))
        known = self.known(values | rest._shapes)
        rest._steps = [
            (node, step)
            for node, step in self._steps
            if node.outputs[0] not in known or (is_shape(node) and node.inputs[0] not in known)
        ]
        needed = [*self._outputs, *(x for node, _ in rest._steps for x in node.inputs)]
        rest._known = {variable: known[variable] for variable in needed if variable in known}
        return rest

    @property
    def constant(self) -> bool:
        """Whether the outputs are known already."""
        return all(variable in self._known for variable in self._outputs)

    def __call__(self, values: Values) -> list[Any]:
        """Return the outputs' values."""
        known = self._known | values
        with np.errstate(all="ignore"):
            for node, step in self._steps:
                inputs = [known[variable] for variable in node.inputs]
                results = step(*inputs)
                expected = self._shapes.get(node.outputs[0])
                if expected is not None and not np.array_equal(results[0], expected):
                    raise ValueError(
                        "The shape of a variable in the model changes from draw to draw. Select "
                        "rows with pt.switch, not with a mask that depends on a parameter."
                    )
                known.update(zip(node.outputs, results, strict=True))
                for variable in self._spent[node]:
                    del known[variable]
        return [known[variable] for variable in self._outputs]
