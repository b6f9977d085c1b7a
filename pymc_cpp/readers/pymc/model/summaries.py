"""Find what a graph computes from all rows together, such as a mean or a maximum.

Such a summary belongs to the fitted model, so it keeps its training value for new rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_cpp.readers.interpreter.operations import is_shape
from pymc_cpp.readers.interpreter.program import Program, Values, sources, substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph


def has_rows(value: Any, n: int) -> bool:
    """Tell whether a value is an array with an axis for n rows."""
    return isinstance(value, np.ndarray) and n in value.shape


def kind_of(node: Any) -> str:
    """Name a node's operation, whether or not it is batched."""
    return type(getattr(node.op, "core_op", node.op)).__name__


def is_lookup(node: Any) -> bool:
    """Tell whether a node takes elements out of its first input."""
    return "Subtensor" in kind_of(node) and "Inc" not in kind_of(node)


def row_leaves(graph: ModelGraph, outputs: Sequence[Variable], n: int) -> Values:
    """Return the data and the constants that have an entry for each row, with their values."""
    leaves = {x: graph.data.get(x, getattr(x, "data", None)) for x in sources(outputs)}
    return {x: value for x, value in leaves.items() if has_rows(value, n) and x not in graph.pinned}


def computed_from(leaves: Iterable[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    """Return some leaves, and every variable whose value depends on theirs."""
    dependent = set(leaves)
    for node in toposort(outputs):
        if not is_shape(node) and dependent.intersection(node.inputs):
            dependent.update(node.outputs)
    return dependent


def summaries(variables: Iterable[Variable], leaves: Values, known: Values, n: int) -> list[Any]:
    """Return those of some variables, with values in `known`, that do not grow with the rows.

    A selection of rows, as by ``nonzero()``, has no axis of length n either, but it does grow.
    """
    short = [x for x in variables if x in known and not has_rows(known[x], n)]
    if not short:
        return []
    inputs = {x: value for x, value in known.items() if x.owner is None}
    twice = {x: np.repeat(known[x], 2, known[x].shape.index(n)) for x in leaves if x in known}
    again = known | Program(short).known(inputs | twice, forgiving=True)
    return [x for x in short if np.size(known[x]) and np.shape(again[x]) == np.shape(known[x])]


def pin_summaries(graph: ModelGraph, outputs: Sequence[Variable], n: int) -> list[Any]:
    """Rewrite expressions so that summaries which involve parameters read the training rows."""
    leaves = row_leaves(graph, outputs, n)
    point = graph.point(graph.needs(*outputs), 0)
    mixed = computed_from(leaves, outputs) & computed_from(point, outputs)
    known = Program(outputs).known(graph.data | point, forgiving=True)
    to_pin = summaries(mixed, leaves, known, n)
    if not to_pin:
        return list(outputs)
    twins = {leaf: leaf.type() for leaf in leaves}
    graph.pinned |= set(twins.values())
    graph.data |= {twin: known[leaf] for leaf, twin in twins.items()}
    return substitute(outputs, dict(zip(to_pin, substitute(to_pin, twins), strict=True)))
