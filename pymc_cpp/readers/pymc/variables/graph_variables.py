"""From draws of the hyperparameters and the coefficients to all of a PyMC model's variables."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.variables.graph_draws import GraphDraws, at_draws, copies_elsewhere
from pymc_cpp.readers.pymc.variables.kept_density import KeptDensity
from pymc_cpp.readers.variables import Draws, UnconstrainedDensity, Variables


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
        self.shares_responses = bool(copies_elsewhere(graph, observed_var.rv))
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

    def _imputed(self, kept: Array, point: Values, generator: np.random.Generator) -> Array:
        """Draw the dropped responses of a multivariate Normal, given the kept ones."""
        factor, y, seen = (
            self.observed_var.factor,
            self.observed_var.response,
            self.observed_var.observed,
        )
        mean, covariance = Program([factor.mean, factor.scale])(self.graph.data | point)
        mean, covariance = (mean + 0.0 * seen)[seen], covariance[seen][:, seen]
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
