"""Lay a model's hyperparameters out as one vector, with their bounds and their prior."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform

from pymc_cpp.core.form import Array, Hyperparameters
from pymc_cpp.readers.graph.density import log_density
from pymc_cpp.readers.graph.fitted import FittedModel
from pymc_cpp.readers.graph.program import Program, Values
from pymc_cpp.readers.graph.roles import Roles


class HyperLayout:
    """Converts between the core's vectors and the model's variables."""

    def __init__(self, fitted: FittedModel, roles: Roles) -> None:
        self._fitted, self._roles = fitted, roles
        self._draws = {name: fitted.draws(name) for name in roles.hyper}
        self._ends = np.cumsum([0, *(draws[0].size for draws in self._draws.values())])

    def values(self, vector: Array) -> Values:
        """Split a vector of shape (D,) into the values of the variables."""
        return {
            self._fitted.placeholder[name]: vector[start:stop].reshape(d.shape[1:]).astype(d.dtype)
            for (name, d), start, stop in zip(
                self._draws.items(), self._ends, self._ends[1:], strict=False
            )
        }

    @cached_property
    def hyperparameters(self) -> Hyperparameters:
        """The hyperparameters, as the core sees them."""
        size = self._fitted.fit.size
        columns = [draws.reshape(size, -1) for draws in self._draws.values()]
        return Hyperparameters(
            np.hstack([np.empty((size, 0)), *columns]),
            tuple(name for name, draws in self._draws.items() for _ in range(draws[0].size)),
            np.vstack([np.empty((0, 2)), *map(self._bounds, self._draws)]),
            lambda vector: float(sum(self._prior(self.values(vector)))),
        )

    def _bounds(self, name: str) -> Array:
        rv = self._fitted.free[name]
        transform = self._fitted.model.rvs_to_transforms[rv]
        ends: list[Any] = [np.nan, np.nan]
        if transform is None and rv.dtype.startswith("float"):
            ends = [-np.inf, np.inf]
        elif isinstance(transform, LogTransform):
            ends = [0.0, np.inf]
        elif isinstance(transform, LogOddsTransform):
            ends = [0.0, 1.0]
        elif isinstance(transform, IntervalTransform) and not self._fitted.parents(rv):
            stated = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
            limits = [pt.as_tensor(default if end is None else end) for end, default in stated]
            ends = self._fitted.evaluate(self._fitted.copy(*limits))
        shape = self._draws[name].shape[1:]
        return np.column_stack([np.broadcast_to(end, shape).ravel() for end in ends])

    @cached_property
    def _prior(self) -> Program:
        """Only robust mode needs this. Variables higher up stay at their posterior medians."""
        fitted, roles = self._fitted, self._roles
        in_form = {factor.name for factor in roles.factors}
        terms = [log_density(fitted, fitted.free[n]) for n in roles.hyper if n not in in_form]
        for potential in fitted.copy(*fitted.model.potentials):
            if fitted.uses(potential) <= set(roles.hyper):
                terms.append(potential.sum())
        higher = {
            fitted.placeholder[name]: np.quantile(fitted.draws(name), 0.5, axis=0, method="lower")
            for name in fitted.needs(*terms)
            if name not in roles.hyper
        }
        return Program(terms).bind(fitted.data | higher)
