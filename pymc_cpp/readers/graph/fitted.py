"""A PyMC model joined to its fit: expressions in placeholders, and the values to put in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_cpp.core.form import Array
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.graph.operations import widen
from pymc_cpp.readers.graph.program import Program, Values, sources, substitute
from pymc_cpp.readers.table import text_labels

ANOTHER_MODEL = (
    "It seems to come from another model. Pass the model that was sampled as model=, or call "
    "predict outside any model's context."
)
MINIBATCH = (
    "The model uses pm.Minibatch, or draws other random numbers outside its variables. CPP needs "
    "all training rows at once: rebuild the model on the full data, and pass it with the same fit."
)


class FittedModel:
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
        The value that each ``pm.Data`` and observed variable had in the fit.
    """

    def __init__(self, model: pm.Model, fit: Fit) -> None:
        self.model, self.fit = model, fit
        relevant = set(ancestors(model.observed_RVs + model.potentials))
        self.free = {rv.name: rv for rv in model.free_RVs if rv in relevant}
        self.placeholder = {rv.name: rv.type(name=rv.name) for rv in model.basic_RVs}
        self._names = {variable: name for name, variable in self.placeholder.items()}
        self._replacements = {rv: self.placeholder[rv.name] for rv in model.basic_RVs}
        for rv in self.free.values():
            # An independent Normal minus its mean is a ZeroSumNormal.
            if isinstance(rv.owner.op, ZeroSumNormalRV):
                for axis in range(-rv.owner.op.ndim_supp, 0):
                    self._replacements[rv] -= self._replacements[rv].mean(axis, keepdims=True)
        self.data: Values = {}
        self._draws: dict[str, Array] = {}
        for rv in model.observed_RVs:
            if isinstance(rv.owner.op, MinibatchRandomVariable):
                raise ValueError(MINIBATCH)
            self.data[self.placeholder[rv.name]] = self._observed(rv)

    def copy(self, *expressions: Variable) -> list[Any]:
        """Copy expressions, with placeholders for the model's variables."""
        copies = substitute(expressions, self._replacements)
        for variable in ancestors(copies):
            if variable.owner is not None and _is_random(variable):
                raise ValueError(MINIBATCH)
            if isinstance(variable, SharedVariable) and variable not in self.data:
                self.data[variable] = self._fitted_value(variable)
        return copies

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
        found = set(ancestors(rv.owner.inputs, blockers=self.model.basic_RVs))
        return {name for name, other in self.free.items() if other in found}

    def data_behind(self, rv: Variable) -> dict[str, Any]:
        """Return, by name, the fitted values of the data in a variable's law and in its priors."""
        lengths = set(self.model.dim_lengths.values())
        return {
            x.name: self.data[x] if x in self.data else self._fitted_value(x)
            for x in ancestors([rv])
            if isinstance(x, SharedVariable) and x.name and x not in lengths
        }

    def draws(self, name: str) -> Array:
        """Return a free variable's draws, of shape (T, ...)."""
        if name not in self._draws:
            if name not in self.fit.posterior:
                raise ValueError(f"idata has no draws of the model's {name!r}. {ANOTHER_MODEL}")
            dims = self.model.named_vars_to_dims.get(name, ())
            draws, kind = self.fit.draws(name, dims), self.placeholder[name].type
            if draws.ndim != kind.ndim + 1 or any(
                size not in (None, found)
                for size, found in zip(kind.shape, draws.shape[1:], strict=True)
            ):
                raise ValueError(
                    f"{name!r} has shape {draws.shape[1:]} in idata and {kind.shape} in the "
                    f"model. {ANOTHER_MODEL}"
                )
            self._check_coords(name, dims)
            self._draws[name] = widen(draws)
        return self._draws[name]

    def point(self, names: Sequence[str], draw: int) -> Values:
        """Return the values of some free variables at one draw."""
        return {self.placeholder[name]: self.draws(name)[draw, ...] for name in names}

    def evaluate(self, copies: Sequence[Variable], draw: int = 0) -> list[Any]:
        """Evaluate copied expressions at one draw."""
        return Program(copies)(self.data | self.point(self.needs(*copies), draw))

    def row_labels(self, name: str, n: int) -> pd.Index:
        """Return the labels of an observed variable's rows, those without a response included."""
        dim = (self.model.named_vars_to_dims.get(name) or [None])[0]
        own = self.model.coords.get(dim)
        if name in self.fit.observed or own is None or len(own) != n:
            return self.fit.row_labels(name, n)
        return pd.Index(own, name=dim, tupleize_cols=False)

    def column_labels(self, name: str, row_axis: int) -> tuple[str, ...] | None:
        """Return the names of the columns of a ``pm.Data`` matrix, if it has any."""
        dims = self.model.named_vars_to_dims.get(name)
        own = text_labels(self.model.coords.get(dims[1 - row_axis])) if dims else None
        return self.fit.column_labels(name, row_axis) or own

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

    def _fitted_value(self, variable: SharedVariable) -> Any:
        """Prefer the fit's copy of the data, since pm.set_data may have changed the model's."""
        current = variable.get_value(borrow=True)
        stored = self.fit.constants.get(variable.name)
        if stored is None or self.model.named_vars.get(variable.name) is not variable:
            return widen(np.array(current) if isinstance(current, np.ndarray) else current)
        if np.ndim(current) == 0 and stored.size == 1:
            return widen(stored.to_numpy().reshape(()))
        dims = self.model.named_vars_to_dims.get(variable.name, ())
        if stored.ndim != np.ndim(current):
            raise ValueError(f"idata holds other data under {variable.name!r}. {ANOTHER_MODEL}")
        return widen((stored.transpose(*dims) if set(dims) == set(stored.dims) else stored).values)

    def _observed(self, rv: Variable) -> Array:
        (expression,) = self.copy(self.model.rvs_to_values[rv])
        own = np.asarray(self.evaluate([expression])[0])
        if not self.fit.observed.data_vars:
            return own
        if rv.name not in self.fit.observed:
            if sources([expression]) != [expression]:  # PyMC does not store computed observations
                return own
            raise ValueError(f"idata has not observed the model's {rv.name!r}. {ANOTHER_MODEL}")
        stored = widen(self.fit.observed[rv.name].to_numpy())
        if stored.size == own.size:
            slack = 1e-6 * np.abs(own) + 1e-9 * np.abs(own).max(initial=0)
            if not np.any(np.abs(stored.reshape(own.shape) - own) > slack):
                return own
        elif isinstance(leaf := sources([expression])[0], SharedVariable):
            self.data[leaf] = stored  # pm.set_data has resized the model since
            return stored
        raise ValueError(
            f"idata observed other values of {rv.name!r} than the model holds. {ANOTHER_MODEL} "
            "If you called pm.set_data, restore the training data."
        )


def _is_random(variable: Variable) -> bool:
    return any(isinstance(x.type, RandomType) for x in variable.owner.inputs)
