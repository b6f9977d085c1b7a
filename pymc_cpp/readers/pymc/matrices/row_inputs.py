"""Find the arrays in a graph that have an entry for each row, and swap new rows in."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Nonzero
from pytensor.tensor.elemwise import DimShuffle

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn, matrix_columns
from pymc_cpp.core.model.matrices import Rows
from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.matching import Covariate
from pymc_cpp.readers.pymc.matrices.group_indices import GroupIndex, group_indices, unwrapped
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.summaries import computed_from, is_lookup, row_leaves, summaries


@dataclass(frozen=True)
class RowInput:
    """A leaf of the graph with one entry for each row.

    Attributes
    ----------
    variable : Variable
    axis : int
        The axis that runs over the rows.
    shape : tuple of int
        The shape of one row.
    covariate : Covariate
    """

    variable: Any
    axis: int
    shape: tuple[int, ...]
    covariate: Covariate

    @property
    def uniform(self) -> bool:
        """Whether this is a NumPy array with equal rows, such as ``np.ones(n)``."""
        values = self.covariate.values
        return self.covariate.name is None and bool(np.all(values == values[0]))

    def value(self, matrix: Array) -> Array:
        """Bring rows of shape (m, k) to the shape and kind that the graph expects."""
        value = np.moveaxis(matrix.reshape(len(matrix), *self.shape), 0, self.axis)
        dtype = self.variable.type.dtype
        if dtype.startswith("float"):
            return value
        whole = value.astype(bool if dtype == "bool" else np.int64)
        return whole if np.array_equal(whole, value) else value


class RowInputs:
    """The row inputs of some expressions.

    Whatever is computed from the data alone and has no row axis, such as ``x.mean()``, keeps its
    training value.

    Parameters
    ----------
    graph : ModelGraph
    outputs : sequence of Variable
    observed : ndarray of bool, shape (rows,)
    single : sequence of Variable
        The same expressions before they were batched over coefficients.
    bounds : sequence of Variable
        Those that censor or truncate.

    Attributes
    ----------
    inputs : dict of RowInput
    training : Rows
        The training rows, encoded.
    frozen : dict
        The training values of the data-only summaries.
    indices : list of GroupIndex
    marks : dict
        As in `ModelGraph`.
    boxes : list of tuple
        For each Hilbert-space basis, its shifted input and the half-width of its box.
    maybe_centred : bool
        Whether a NumPy array sets the phase of a sine or cosine, and is centred on its midrange, as
        PyMC's Hilbert-space GPs leave their inputs.
    """

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Sequence[Variable],
        observed: Array,
        single: Sequence[Variable],
        bounds: Sequence[Variable] = (),
    ) -> None:
        n, both = len(observed), [*outputs, *single]
        known = Program(both).known(graph.data)
        nodes = list(toposort(single))
        leaves = row_leaves(graph, outputs, n)
        for x in _matrices_over_places(graph, nodes, n) & leaves.keys():
            del leaves[x]
        self.marks = graph.marks
        data_only = computed_from(leaves, both) & set(known)
        self.frozen: Values = {x: known[x] for x in summaries(data_only, leaves, known, n)}
        row_wise = {x: known[x] for x in data_only if x not in self.frozen}
        self.indices = list(group_indices(graph, nodes, row_wise, observed))
        conditions = {unwrapped(x) for node in nodes for x in _conditions(node)}
        live = set(sources(outputs, stop=self.frozen))
        self.inputs = {
            leaf.name if graph.is_named_data(leaf) else f"array {i}": _row_input(
                graph,
                leaf,
                known[leaf],
                n,
                leaf in conditions,
                self.indices,
                leaf in sources(bounds),
            )
            for i, leaf in enumerate(leaves)
            if leaf in live
        }
        self.training: Rows = {
            key: row_input.covariate.values for key, row_input in self.inputs.items()
        }
        self._known_effects = set(leaves) - _beside_parameters(graph, single)
        self.training["row"] = np.zeros(n, dtype=bool)  # counts the rows of a model with no input

        waves = [x for node in nodes for x in _applies(node.outputs[0], ps.Sin | ps.Cos)]
        self.boxes = [box for box in _boxes(waves) if box[0] in row_wise]
        self.maybe_centred = any(
            not row_input.covariate.is_bound
            and _is_centred(row_input)
            and _has_phase(graph, waves, row_input.variable)
            for row_input in self.inputs.values()
        )

    def columns(self, observed: Array, steps: Container[str] = ()) -> list[TrainingColumn]:
        """Return the predictors and the groups of the `observed` rows; some keys count `steps`."""
        columns = []
        for key, row_input in self.inputs.items():
            covariate, values = row_input.covariate, row_input.covariate.values[observed]
            if row_input.variable in self.marks:
                continue
            if key in steps:
                columns.append(TrainingColumn(key, values[:, 0], counts_steps=True))
            elif covariate.is_index and covariate.width == 1:
                name, levels = next(iter(covariate.levels.items()), (key, None))
                labels = levels.labels if levels and len(covariate.levels) == 1 else None
                name = name if labels else key
                columns.append(TrainingColumn(name, values[:, 0], partial(_first, key), labels))
            elif not (covariate.is_bound or covariate.is_index):
                own = matrix_columns(key, values, covariate.labels, key)
                known = row_input.variable in self._known_effects
                columns += [replace(x, place=None, is_size=True) for x in own] if known else own
        return columns

    def values(self, rows: Rows) -> Values:
        """Return the graph's inputs for encoded rows."""
        fresh = {
            row_input.variable: row_input.value(rows[key]) for key, row_input in self.inputs.items()
        }
        return self.frozen | fresh


def _matrices_over_places(graph: ModelGraph, nodes: Sequence[Apply], n: int) -> set[Any]:
    """Return the n x n leaves in tables that rows look up, such as a covariance of places."""
    lookups = [x for x in nodes if is_lookup(x) and row_leaves(graph, x.inputs[1:], n)]
    leaves = row_leaves(graph, [node.inputs[0] for node in lookups], n)
    return {x for x, value in leaves.items() if value.shape.count(n) > 1}


def _first(key: str, rows: Rows) -> Array:
    return rows[key][:, 0]


def _beside_parameters(graph: ModelGraph, expressions: Sequence[Any]) -> set[Any]:
    """Return the leaves that share a term of a sum with some parameter, as an offset does not."""
    leaves, pending = set(), list(expressions)
    while pending:
        term = pending.pop()
        if parts := _applies(term, ps.Add | ps.Sub):
            pending += parts
        elif graph.uses(term):
            leaves.update(sources([term]))
    return leaves


def _conditions(node: Apply) -> list[Any]:
    """Return the inputs that a node takes as true or false."""
    scalar_op = getattr(node.op, "scalar_op", None)
    to_bool = isinstance(scalar_op, ps.Cast) and node.outputs[0].type.dtype == "bool"
    tests = to_bool or isinstance(scalar_op, ps.Switch) or isinstance(node.op, Nonzero)
    return node.inputs[:1] if tests else []


def _row_input(
    graph: ModelGraph,
    leaf: Any,
    value: Array,
    n: int,
    tested: bool,
    indices: list[GroupIndex],
    bound: bool,
) -> RowInput:
    axis = value.shape.index(n)
    rows = np.moveaxis(value, axis, 0)
    name = leaf.name if graph.is_named_data(leaf) else None
    labels = graph.column_labels(name, axis) if name and value.ndim == 2 else None
    matrix = rows.reshape(n, -1).astype(float, copy=False)
    boolean = value.dtype == bool or (tested and bool(np.isin(value, [0, 1]).all()))
    indexing = [index for index in indices if index.seen is not None or index.size]
    direct = [index for index in indexing if unwrapped(index.variable) is leaf]
    levels = {dim: known for index in direct for dim, known in index.levels.items()}
    is_index = bool(direct) or (
        "int" in leaf.dtype and leaf in sources(x.variable for x in indexing)
    )
    covariate = Covariate(name, matrix, labels, boolean, is_index, levels, bound)
    if leaf in graph.imputed:
        covariate = replace(
            covariate, gaps=np.moveaxis(graph.imputed[leaf], axis, 0).reshape(n, -1)
        )
    return RowInput(leaf, axis, rows.shape[1:], covariate)


def _is_centred(row_input: RowInput) -> bool:
    low, high = row_input.covariate.values.min(axis=0), row_input.covariate.values.max(axis=0)
    # Single precision rounds the centre by a share of its own size, which may dwarf the range.
    slack = 1e-2 if row_input.variable.type.dtype == "float32" else 1e-6
    return row_input.covariate.name is None and bool(
        np.all(np.abs(low + high) < slack * (high - low))
    )


def _has_phase(graph: ModelGraph, waves: Sequence[Any], leaf: Any) -> bool:
    """Tell whether shifting an input moves a wave. A periodic kernel sees only differences."""
    waves = [wave for wave in waves if leaf in sources([wave])]
    program, values = Program(waves), graph.data | graph.point(graph.needs(*waves), 0)
    leaf_value = Program([leaf])(values)[0]
    pairs = zip(
        program(values), program(values | {leaf: leaf_value + np.ptp(leaf_value) / 2}), strict=True
    )
    return any(np.abs(moved - wave).max() > 1e-4 * np.abs(wave).max() for wave, moved in pairs)


def _applies(variable: Any, kinds: Any) -> list[Any]:
    """Return the operands of an element-wise operation of some kind, or nothing."""
    while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    node = variable.owner
    return node.inputs if node and isinstance(getattr(node.op, "scalar_op", None), kinds) else []


def _boxes(waves: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """Find ``sqrt(eigenvalues) * (x + L)``, the argument of the basis of ``pm.gp.HSGP``."""
    for argument in waves:
        product = _applies(argument, ps.Mul)
        if len(product) == 2 and _applies(product[0], ps.Sqrt):
            terms = _applies(product[1], ps.Add)
            if len(terms) == 2:
                yield product[1], terms[1]
