"""Find where a graph looks a row's group up, and what the model calls those groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

from pymc_cpp._tables import KnownLabels
from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.summaries import has_rows, is_lookup, row_leaves


@dataclass(frozen=True)
class GroupIndex:
    """A row-wise expression that indexes a variable of the model.

    Attributes
    ----------
    variable : Variable
    seen : ndarray or None
        The groups that have training rows; None if the index picks rows, not groups.
    levels : dict
        By dimension of the model that it may count along, that dimension's labels.
    table : Variable, optional
        What it indexes, unless that is made from the rows' data.
    size : int
        The length of the indexed axis.
    """

    variable: Any
    seen: Array | None
    levels: dict[str, KnownLabels]
    table: Any = None
    size: int = 0


def unwrapped(variable: Any) -> Any:
    """Return what a variable is, but for casts and added axes."""
    while (node := variable.owner) and (
        isinstance(node.op, DimShuffle | SpecifyShape)
        or isinstance(getattr(node.op, "scalar_op", None), ps.Cast | ps.Identity)
        or type(node.op).__name__ in ("ViewOp", "DeepCopyOp")
    ):
        variable = node.inputs[0]
    return variable


def _levels(graph: ModelGraph, table: Any, shape: tuple[int, ...], least: int) -> dict[str, Any]:
    """Return the labelled dimensions behind an indexed variable that could be the one indexed."""
    model, levels = graph.model, {}
    for variable in ancestors([table]):
        for dim in model.named_vars_to_dims.get(variable.name) or ():
            labels = graph.fit.posterior.indexes.get(dim, model.coords.get(dim))
            named = model.coords.get(dim) is not None
            if named and len(labels) in shape and len(labels) == len(set(labels)) >= least:
                levels[dim] = KnownLabels(labels)
    return levels


def _size(graph: ModelGraph, node: Apply, index: Any, shape: tuple[int, ...], least: int) -> int:
    """Return the length of the axis that a node indexes: the first that is out of bounds."""
    *shorter, longest = sorted({x for x in shape if x >= least})
    point = graph.data | graph.point(graph.needs(*node.outputs), 0)
    for size in shorter:
        try:
            Program(node.outputs, [index])(point | {index: np.full((1,) * index.ndim, size)})
        except IndexError:
            return size
    return longest


def group_indices(
    graph: ModelGraph, nodes: Sequence[Apply], row_wise: Values, observed: Array
) -> Iterator[GroupIndex]:
    """Yield the indices among some row-wise expressions, which come with their training values."""
    n = len(observed)
    for node in nodes:
        if "Subtensor" not in type(node.op).__name__:
            continue
        for x in node.inputs[1:]:
            if x not in row_wise or "int" not in x.type.dtype or row_wise[x].min(initial=0) < 0:
                continue
            if graph.marks.keys() & set(sources([x])):
                continue
            table, numbers = node.inputs[0], row_wise[x]
            point = graph.data | graph.point(graph.needs(table), 0)
            value = Program([table])(point)[0]
            one_each = has_rows(value, n)
            by_row = any(x.shape.count(n) == 1 for x in row_leaves(graph, [table], n).values())
            if (one_each and (by_row or not is_lookup(node))) or numbers.shape[:1] != (n,):
                yield GroupIndex(x, None, {})
                continue
            shape, least = np.shape(value), numbers.max() + 1
            seen, levels = np.unique(numbers[observed]), _levels(graph, table, shape, least)
            size = _size(graph, node, x, shape, least) if is_lookup(node) else 0
            yield GroupIndex(x, None if one_each else seen, levels, table if size else None, size)
