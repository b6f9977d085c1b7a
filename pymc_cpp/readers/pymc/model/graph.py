"""A PyMC model joined to its fit: expressions in placeholders, and the values to put in."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType

from pymc_cpp._tables import text_labels
from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.interpreter.operations import widen
from pymc_cpp.readers.interpreter.program import Program, Values, sources, substitute

ANOTHER_MODEL = (
    "It seems to come from another model. Pass the model that was sampled as model=, or call "
    "predict outside any model's context."
)
MINIBATCH = (
    "The model draws random numbers outside its variables, as pm.Minibatch and pm.Simulator do. A "
    "simulator has no likelihood to judge rows by. For minibatches, rebuild the model on the full "
    "data, and pass it with the same fit."
)
_ALL_LEVELS = 2**31 - 1


class ModelGraph:
    """Copies expressions out of a model, which is never changed.

    Attributes
    ----------
    model : pymc.Model
    fit : Fit
    free : dict
        The free variables that bear on the data, by name.
    placeholder : dict
        By name, what stands for each free or observed variable in copied expressions.
    data : dict
        The value of each ``pm.Data`` and observed variable. They are the model's present ones
        until `check_data` has found those of the fit.
    pinned : set
        Copies of the data that keep their training values for new rows too.
    marks : dict
        Row inputs that a reader has added, each with the value that all new rows have.
    imputed : dict
        For the data of each imputed predictor, which of its values only fill gaps.
    zero_sums : dict
        By name and axis, the input that says over how many levels a ``ZeroSumNormal`` is centred.
    potentials : list
        The model's, but for any that have been read as part of the likelihood.
    densities : dict
        By name, the log densities that have been built so far.
    labels_from : str
        Where the training rows' labels still are: "fit", "model" or "nowhere".
    """

    def __init__(self, model: pm.Model, fit: Fit) -> None:
        self.model, self.fit = model, fit
        relevant = set(ancestors(model.observed_RVs + model.potentials))
        self.free = {rv.name: rv for rv in model.free_RVs if rv in relevant}
        self.placeholder = {rv.name: rv.type(name=rv.name) for rv in model.basic_RVs}
        self._names = {variable: name for name, variable in self.placeholder.items()}
        self.replacements = {rv: self.placeholder[rv.name] for rv in model.basic_RVs}
        self.data: Values = {}
        self.zero_sums: dict[tuple[str, int], Any] = {}
        for rv in self.free.values():
            if isinstance(rv.owner.op, ZeroSumNormalRV):
                self._centre(rv)
        self.marks: dict[Variable, float] = {}
        self.imputed: dict[Variable, Array] = {}
        self.potentials = list(model.potentials)
        self.pinned: set[Variable] = set()
        self.labels_from = "fit"
        self.densities: dict[str, Any] = {}
        self._draws: dict[str, Array] = {}
        for rv in model.observed_RVs:
            if isinstance(rv.owner.op, MinibatchRandomVariable):
                raise ValueError(MINIBATCH)
            (observed,) = self.copy(model.rvs_to_values[rv])
            self.data[self.placeholder[rv.name]] = np.asarray(self.evaluate([observed])[0])
        self._add_data(ancestors(model.basic_RVs + model.potentials + model.deterministics))

    def _centre(self, rv: Any) -> None:
        """Write a ZeroSumNormal as an independent Normal less its mean."""
        for axis in range(rv.ndim - rv.owner.op.ndim_supp, rv.ndim):
            self.zero_sums[rv.name, axis] = count = pt.lscalar()
            self.data[count] = np.array(_ALL_LEVELS)
            levels = self.replacements[rv][(*[slice(None)] * axis, slice(count))]
            self.replacements[rv] = pt.inc_subtensor(levels, -levels.mean(axis, keepdims=True))

    def _add_data(self, variables: Iterable[Variable]) -> None:
        for x in variables:
            is_data = isinstance(x, SharedVariable) and isinstance(x.type, TensorType)
            if is_data and x not in self.data:
                self.data[x] = widen(np.array(x.get_value(borrow=True)))

    def copy(self, *expressions: Variable) -> list[Any]:
        """Copy expressions, with placeholders for the model's variables."""
        copies = substitute(expressions, self.replacements)
        if any(map(_is_random, variables := list(ancestors(copies)))):
            copies = substitute(copies, _shapes_without_draws(variables))
            if any(map(_is_random, variables := list(ancestors(copies)))):
                raise ValueError(MINIBATCH)
        self._add_data(variables)
        return copies

    def data_as_constants(self) -> dict[Variable, Variable]:
        """Map the data's placeholders to constants, for a graph that is to be compiled."""
        return {x: pt.constant(np.asarray(v, x.dtype)) for x, v in self.data.items()}

    def uses(self, *copies: Variable) -> set[str]:
        """Name the free variables whose values some copied expressions depend on."""
        names = {self._names.get(leaf) for leaf in sources(copies)}
        return {name for name in self.free if name in names}

    def needs(self, *copies: Variable) -> list[str]:
        """Name the free variables needed to evaluate some copied expressions."""
        names = {self._names.get(variable) for variable in ancestors(copies)}
        return [name for name in self.free if name in names]

    def parents(self, rv: Variable) -> set[str]:
        """Name the free variables that the parameters of a model's variable depend on."""
        upstream = set(ancestors(rv.owner.inputs, blockers=self.model.basic_RVs))
        return {name for name, other in self.free.items() if other in upstream}

    def data_behind(self, rv: Variable) -> dict[str, Any]:
        """Return, by name, the training data in a variable's distribution and priors."""
        lengths = self.model.dim_lengths
        named = (x for x in ancestors([rv]) if self.is_named_data(x) and x.name not in lengths)
        return {x.name: x.data if isinstance(x, Constant) else self.data[x] for x in named}

    def is_named_data(self, variable: Variable) -> bool:
        """Tell whether a variable is data with a name, as a ``pm.Data`` is, frozen or not."""
        if isinstance(variable, Constant):
            return self.model.named_vars.get(variable.name) is variable
        return variable.name is not None and variable in self.data

    def draws(self, name: str) -> Array:
        """Return a free variable's draws, of shape (T, ...)."""
        if name not in self._draws:
            if name not in self.fit.posterior:
                raise ValueError(f"idata has no draws of the model's {name!r}. {ANOTHER_MODEL}")
            dims = self.model.named_vars_to_dims.get(name, ())
            draws, kind = self.fit.draws(name, dims), self.placeholder[name].type
            if draws.ndim != kind.ndim + 1 or any(
                size not in (None, drawn_size)
                for size, drawn_size in zip(kind.shape, draws.shape[1:], strict=True)
            ):
                raise ValueError(
                    f"{name!r} has shape {draws.shape[1:]} in idata and {kind.shape} in the "
                    f"model. {ANOTHER_MODEL}"
                )
            self._check_coords(name, dims)
            self._draws[name] = widen(draws)
        return self._draws[name]

    def replace_draws(self, name: str, draws: Array) -> None:
        """Let a free variable have other draws from now on."""
        self._draws[name] = draws

    def with_draws(self, draws: Mapping[str, Array]) -> "ModelGraph":
        """Return a copy in which the free variables have other draws."""
        twin = copy.copy(self)
        twin._draws = dict(draws)
        return twin

    def point(self, names: Sequence[str], draw: int) -> Values:
        """Return the values of some free variables at one draw."""
        return {self.placeholder[name]: self.draws(name)[draw, ...] for name in names}

    def evaluate(self, copies: Sequence[Variable], draw: int = 0) -> list[Any]:
        """Evaluate copied expressions at one draw."""
        return Program(copies)(self.data | self.point(self.needs(*copies), draw))

    def row_labels(self, name: str, n: int) -> pd.Index:
        """Return the labels of an observed variable's rows, those without a response included."""
        if name in self.fit.observed and self.labels_from == "fit":
            return self.fit.row_labels(name, n)
        for dim in self.model.named_vars_to_dims.get(name) or ():
            labels = self.fit.posterior.indexes.get(dim)
            if labels is None and self.labels_from != "nowhere":
                labels = self.model.coords.get(dim)
            if labels is not None and len(labels) == n:
                storable = dim.replace("/", "_")  # netCDF takes a slash for a path
                return pd.Index(list(labels), name=storable, tupleize_cols=False)
        return pd.RangeIndex(n, name=self.fit.row_labels(name, n).name)

    def column_labels(self, name: str, row_axis: int) -> tuple[str, ...] | None:
        """Return the names of the columns of a ``pm.Data`` matrix, if it has any."""
        dims = self.model.named_vars_to_dims.get(name)
        model_labels = text_labels(self.model.coords.get(dims[1 - row_axis])) if dims else None
        return self.fit.column_labels(name, row_axis) or model_labels

    def _check_coords(self, name: str, dims: Sequence[str | None]) -> None:
        for dim in dims:
            ours, theirs = self.model.coords.get(dim), self.fit.posterior.indexes.get(dim)
            if ours is None or theirs is None:
                continue
            left, right = list(map(str, ours)), list(map(str, theirs))
            if len(left) != len(right) or (left != right and set(left) == set(right)):
                raise ValueError(
                    f"The dimension {dim!r} of {name!r} has other labels, or another order, in "
                    f"idata than in the model. {ANOTHER_MODEL}"
                )


def _is_random(variable: Variable) -> bool:
    inputs = variable.owner.inputs if variable.owner else ()
    return any(isinstance(x.type, RandomType) for x in inputs)


def _shapes_without_draws(variables: Iterable[Any]) -> dict[Variable, Variable]:
    """PyMC 5 writes some densities with the shape of a draw, which its parameters give too."""
    shapes = [x for x in variables if x.owner and isinstance(x.owner.op, Shape)]
    shapes = [x for x in shapes if _is_random(x.owner.inputs[0])]
    # Rewriting works in place, so on a copy.
    return {
        x: rewrite_graph(substitute([x], {})[0], include=("ShapeOpt", "canonicalize"))
        for x in shapes
    }
