"""Find the arrays in a graph that have an entry for each row, and swap new rows in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_cpp.core.form import Array, Rows
from pymc_cpp.readers.graph.fitted import FittedModel
from pymc_cpp.readers.graph.operations import is_shape
from pymc_cpp.readers.graph.program import Program, Values, sources
from pymc_cpp.readers.matching import Predictor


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
    predictor : Predictor
    """

    variable: Any
    axis: int
    shape: tuple[int, ...]
    predictor: Predictor

    @property
    def uniform(self) -> bool:
        """Whether this is a NumPy array with equal rows, such as ``np.ones(n)``."""
        return self.predictor.name is None and not np.ptp(self.predictor.values, axis=0).any()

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

    Attributes
    ----------
    inputs : dict of RowInput
    training : Rows
        The training rows, encoded.
    frozen : dict
        The training values of the data-only summaries.
    indices : list of Variable
        The row-wise expressions that index other variables, such as group numbers.
    boxes : list of tuple
        For each Hilbert-space basis, its shifted input and the half-width of its box.
    maybe_centred : bool
        Whether a NumPy array sets the phase of a sine or cosine, and is centred on its midrange, as
        PyMC's Hilbert-space GPs leave their inputs.
    """

    def __init__(self, fitted: FittedModel, outputs: Sequence[Variable], n: int) -> None:
        known = Program(outputs).known(fitted.data)
        nodes = list(toposort(outputs))
        leaves = [x for x in sources(outputs) if _has_rows(known.get(x), n)]
        from_rows = set(leaves)
        for node in nodes:
            if not is_shape(node) and from_rows.intersection(node.inputs):
                from_rows.update(node.outputs)
        data_only = from_rows & set(known)
        self.frozen: Values = {x: known[x] for x in data_only if not _has_rows(known[x], n)}
        live = set(sources(outputs, stop=self.frozen))
        self.inputs = {
            leaf.name if _is_named(leaf) else f"array {i}": _row_input(fitted, leaf, known[leaf], n)
            for i, leaf in enumerate(leaves)
            if leaf in live
        }
        self.training: Rows = {key: found.predictor.values for key, found in self.inputs.items()}
        self.training["row"] = np.zeros(n, dtype=bool)  # counts the rows of a model with no input

        row_wise = data_only - set(self.frozen)
        self.indices = [
            x
            for node in nodes
            if "Subtensor" in type(getattr(node.op, "core_op", node.op)).__name__
            for x in node.inputs[1:]
            if x in row_wise and "int" in x.type.dtype and known[x].min() >= 0
        ]
        waves = [x for node in nodes for x in _applies(node.outputs[0], ps.Sin | ps.Cos)]
        self.boxes = [box for box in _boxes(waves) if box[0] in row_wise]
        self.maybe_centred = any(
            _is_centred(found) and _has_phase(fitted, waves, found.variable)
            for found in self.inputs.values()
        )

    def values(self, rows: Rows) -> Values:
        """Return the graph's inputs for encoded rows."""
        fresh = {found.variable: found.value(rows[key]) for key, found in self.inputs.items()}
        return self.frozen | fresh


def _has_rows(value: Any, n: int) -> bool:
    return isinstance(value, np.ndarray) and n in value.shape


def _is_named(leaf: Variable) -> bool:
    return leaf.name is not None and not isinstance(leaf, Constant)


def _row_input(fitted: FittedModel, leaf: Any, value: Array, n: int) -> RowInput:
    axis = value.shape.index(n)
    rows = np.moveaxis(value, axis, 0)
    name = leaf.name if _is_named(leaf) else None
    labels = fitted.column_labels(name, axis) if name and value.ndim == 2 else None
    matrix = rows.reshape(n, -1).astype(float, copy=False)
    return RowInput(leaf, axis, rows.shape[1:], Predictor(name, matrix, labels))


def _is_centred(found: RowInput) -> bool:
    low, high = found.predictor.values.min(axis=0), found.predictor.values.max(axis=0)
    # Single precision rounds the centre by a share of its own size, which may dwarf the range.
    slack = 1e-2 if found.variable.type.dtype == "float32" else 1e-6
    return found.predictor.name is None and bool(np.all(np.abs(low + high) < slack * (high - low)))


def _has_phase(fitted: FittedModel, waves: Sequence[Any], leaf: Any) -> bool:
    """Tell whether shifting an input moves a wave. A periodic kernel sees only differences."""
    waves = [wave for wave in waves if leaf in sources([wave])]
    program, values = Program(waves), fitted.data | fitted.point(fitted.needs(*waves), 0)
    own = Program([leaf])(values)[0]
    pairs = zip(program(values), program(values | {leaf: own + np.ptp(own) / 2}), strict=True)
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
