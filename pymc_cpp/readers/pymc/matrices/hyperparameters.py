"""Lay a model's hyperparameters out as one vector, with their bounds and their prior."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.hyperparameters import Hyperparameters, Transform
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.model.density import log_density
from pymc_cpp.readers.pymc.model.graph import ModelGraph


class HyperLayout:
    """Converts between the core's vectors and the model's variables.

    Attributes
    ----------
    hyperparameters : Hyperparameters
        As the core sees them.
    """

    def __init__(self, graph: ModelGraph, roles: Roles) -> None:
        draws, size = {name: graph.draws(name) for name in roles.hyper}, graph.fit.size
        ends = np.cumsum([0, *(x[0].size for x in draws.values())]).tolist()
        self._parts = [
            (graph.placeholder[name], slice(*span), x.shape[1:], x.dtype)
            for (name, x), span in zip(draws.items(), pairwise(ends), strict=True)
        ]
        self._prior: tuple[list[Any], Values] | str
        try:
            self._prior = _prior(graph, roles)
        except (ValueError, NotImplementedError) as error:  # only robust mode needs it
            self._prior = str(error)
        self.hyperparameters = Hyperparameters(
            np.hstack([np.empty((size, 0)), *(x.reshape(size, -1) for x in draws.values())]),
            tuple(name for name, x in draws.items() for _ in range(x[0].size)),
            np.vstack([np.empty((0, 2)), *(_bounds(graph, name) for name in draws)]),
            self._log_prior,
            {name: x for name in draws if (x := _transform(graph, name))},
        )

    def values(self, vector: Array) -> Values:
        """Split vectors of shape (..., D) into the values of the variables."""
        return {
            x: vector[..., span].reshape(vector.shape[:-1] + shape).astype(kind)
            for x, span, shape, kind in self._parts
        }

    @cached_property
    def _prior_program(self) -> Program:
        if isinstance(self._prior, str):
            # No ValueError: to the optimiser, that only marks a point out of bounds.
            raise TypeError(
                "Robust mode moves the hyperparameters, and so needs their prior density. "
                f"{self._prior} Give it one, as with logp= in pm.CustomDist, and pass that model "
                "with the same fit; or use robust=False."
            )
        return Program(self._prior[0]).bind(self._prior[1])

    def _log_prior(self, vector: Array) -> float:
        return float(sum(self._prior_program(self.values(vector))))


def _bounds(graph: ModelGraph, name: str) -> Array:
    rv = graph.free[name]
    transform = graph.model.rvs_to_transforms[rv]
    ends: list[Any] = [np.nan, np.nan]
    if transform is None and rv.dtype.startswith("float"):
        ends = [-np.inf, np.inf]
    elif isinstance(transform, LogTransform):
        ends = [0.0, np.inf]
    elif isinstance(transform, LogOddsTransform):
        ends = [0.0, 1.0]
    elif isinstance(transform, IntervalTransform) and not graph.parents(rv):
        stated = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
        limits = [pt.as_tensor(default if end is None else end) for end, default in stated]
        ends = graph.evaluate(graph.copy(*limits))
    shape = graph.draws(name).shape[1:]
    return np.column_stack([np.broadcast_to(end, shape).ravel() for end in ends])


def _transform(graph: ModelGraph, name: str) -> Transform | None:
    """Copy a variable's transform, unless it has bounds or the transform has other variables."""
    rv, shape = graph.free[name], graph.draws(name).shape[1:]
    transform, value = graph.model.rvs_to_transforms[rv], graph.placeholder[name]
    if transform is None or not np.isnan(_bounds(graph, name)).any():
        return None
    (forward,) = graph.copy(transform.forward(value, *rv.owner.inputs))
    free = forward.type()
    methods = transform.backward, transform.log_jac_det
    backward, jacobian = graph.copy(*(method(free, *rv.owner.inputs) for method in methods))
    if graph.needs(backward, jacobian):
        return None
    free_shape = np.shape(graph.evaluate([forward])[0])

    def by_draw(output: Any, variable: Any, own_shape: tuple[int, ...]) -> Callable[[Array], Array]:
        at = AtDraws([output], [variable], {}).bind(graph.data)
        return lambda x: at({variable: x.reshape(len(x), *own_shape)})[0].reshape(len(x), -1)

    log_jacobian = by_draw(jacobian, free, free_shape)
    return Transform(
        by_draw(forward, value, shape),
        by_draw(backward, free, free_shape),
        lambda x: float(log_jacobian(x[None]).sum()),
    )


def _prior(graph: ModelGraph, roles: Roles) -> tuple[list[Any], Values]:
    """Return its terms and their data. Variables higher up stay at their posterior medians."""
    gaussian_terms = {factor.name for factor in roles.factors}
    terms = []
    for name in roles.hyper:
        if name not in gaussian_terms:
            try:
                terms.append(log_density(graph, graph.free[name]))
            except (ValueError, NotImplementedError, RuntimeError) as error:
                raise ValueError(f"PyMC has no density for {name!r}.") from error
    for potential in graph.copy(*graph.potentials):
        if graph.uses(potential) <= set(roles.hyper):
            terms.append(potential.sum())
    higher = {
        graph.placeholder[name]: np.quantile(graph.draws(name), 0.5, axis=0, method="lower")
        for name in graph.needs(*terms)
        if name not in roles.hyper
    }
    return terms, graph.data | higher
