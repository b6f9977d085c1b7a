"""From draws of the hyperparameters and the coefficients to all of a PyMC model's variables."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.variables.graph_draws import (
    GraphDraws,
    at_draws,
    copies_elsewhere,
    derived_elsewhere,
)
from pymc_cpp.readers.pymc.variables.kept_density import KeptDensity, row_terms
from pymc_cpp.readers.variables import Draws, Terms, UnconstrainedDensity, Variables


@dataclass
class GraphVariables(Variables):
    """The `Variables` of a PyMC model, whose `row_model` has no local coefficients."""

    graph: ModelGraph
    observed_var: ObservedVariable
    roles: Roles
    row_model: RowModel
    model: LatentGaussianModel

    def __post_init__(self) -> None:
        graph, roles, observed_var = self.graph, self.roles, self.observed_var
        rv = observed_var.rv
        self.shares_responses = bool(copies_elsewhere(graph, rv)) or derived_elsewhere(graph, rv)
        self.one_density = observed_var.factor.dense
        self.others = [x for x in graph.free if x not in {*roles.coefficients, *roles.hyper}]
        read = {observed_var.rv.name, *(x.name for x in roles.factors)}
        self.exact = (
            observed_var.noise is not None
            and observed_var.noise.gaussian
            and not (roles.approximate or roles.from_draws or self.others)
            and all(rv.name in read for rv in graph.model.observed_RVs)
            and graph.uses(*graph.copy(*graph.potentials)) <= set(roles.hyper)
        )

    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        """See `Variables`."""
        graph, row_model = self.graph, self.row_model
        values = row_model.hyper.values(theta) | row_model.coefficients.point(coefficients)
        draws = {x: graph.draws(x)[origins] for x in self.others if x in graph.fit.posterior}
        # The core's coefficients lack any constraint to sum to zero.
        at = partial(at_draws, graph)
        for x in values:
            (draws[str(x.name)],) = at([graph.replacements[graph.free[x.name]]], values)
        # Nor do they heed a bound or an order. A draw that breaks one gives way to the user's own.
        for name in self.roles.approximate:
            rv, value = graph.free[name], graph.placeholder[name]
            if (transform := graph.model.rvs_to_transforms[rv]) is not None:
                both = transform.backward(
                    transform.forward(value, *rv.owner.inputs), *rv.owner.inputs
                )
                (valid,) = at(graph.copy(both), {graph.placeholder[k]: x for k, x in draws.items()})
                outside = ~np.isfinite(valid).reshape(len(valid), -1).all(axis=1)
                draws[name] = valid.copy()
                draws[name][outside] = graph.draws(name)[origins[outside]]
        return draws

    def density(self, kept: Array) -> UnconstrainedDensity:
        """See `Variables`."""
        try:
            return KeptDensity(self.graph, self.observed_var, kept)
        except (NotImplementedError, TypeError) as error:
            raise ValueError("PyTensor has no gradient for the model.") from error

    @cached_property
    def _terms(self) -> Any:
        return row_terms(self.graph, self.observed_var.rv).flatten()

    def terms(self, free: Draws | None, kept: Array) -> Terms:
        """See `Variables`. If rows have one density, each term is given the other kept rows."""
        graph = self.graph
        draws = {
            graph.placeholder[x]: free[x] if free else graph.draws(x)
            for x in graph.uses(self._terms)
        }

        def at(run: slice) -> Array:
            values = {x: v[run] for x, v in draws.items()}
            if not self.one_density:
                return at_draws(graph, [self._terms], values)[0]
            points = (dict(zip(values, x, strict=True)) for x in zip(*values.values(), strict=True))
            return np.array([self._given_others(kept, point) for point in points])

        return at

    def _moments(self, point: Values) -> tuple[Array, Array]:
        """Return the mean and the covariance of the responses of a multivariate Normal."""
        factor, seen = self.observed_var.factor, self.observed_var.observed
        mean, covariance = Program([factor.mean, factor.scale])(self.graph.data | point)
        return (mean + 0.0 * seen)[seen], covariance[seen][:, seen]

    def _given_others(self, kept: Array, point: Values) -> Array:
        """Return each kept response's log density given the others, but for a constant."""
        (mean, covariance), terms = self._moments(point), np.zeros(len(kept))
        precision = np.linalg.inv(covariance[kept][:, kept])
        pulls, own = precision @ (self.observed_var.response - mean)[kept], np.diag(precision)
        terms[kept] = (np.log(own) - pulls**2 / own) / 2
        return terms

    def _imputed(self, kept: Array, point: Values, generator: np.random.Generator) -> Array:
        """Draw the dropped responses, given the kept ones."""
        (mean, covariance), y = self._moments(point), self.observed_var.response
        drawn = mean + np.linalg.cholesky(covariance) @ generator.standard_normal(len(y))
        gaps = np.linalg.solve(covariance[kept][:, kept], (y - drawn)[kept])
        return np.where(kept, y, drawn + covariance[:, kept] @ gaps)

    def _layout(self, kept: Array) -> GraphDraws:
        impute = partial(self._imputed, kept) if self.one_density else None
        return GraphDraws(self.graph, self.observed_var.rv, kept, impute)

    def still_with_all_rows(self, kept: Array) -> list[str]:
        """See `Variables`."""
        return self._layout(kept).still_with_all_rows()

    def posterior(self, free: Draws, kept: Array, generator: np.random.Generator) -> xr.Dataset:
        """See `Variables`."""
        return self._layout(kept).posterior(free, generator)
