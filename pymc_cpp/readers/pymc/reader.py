"""Read a PyMC model as a latent Gaussian model, and check the result."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import require_memory
from pymc_cpp._util.warning import warn
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods.circular import nearest_turn
from pymc_cpp.core.posterior.principal_components import (
    FEWEST_DRAWS,
    PrincipalComponents,
    principal_components,
)
from pymc_cpp.core.posterior.recovered_prior import draws_needed, with_recovered_prior
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.pymc.encoder import RowEncoder
from pymc_cpp.readers.pymc.links.search import Rewriting, read_non_gaussian
from pymc_cpp.readers.pymc.matrices import self_checks
from pymc_cpp.readers.pymc.matrices.coefficients import Coefficients
from pymc_cpp.readers.pymc.matrices.extension import Extension
from pymc_cpp.readers.pymc.matrices.hyperparameters import HyperLayout
from pymc_cpp.readers.pymc.matrices.positions import index_by_position
from pymc_cpp.readers.pymc.matrices.roles import (
    NotLinearError,
    Roles,
    assign_roles,
    roles_from_draws,
)
from pymc_cpp.readers.pymc.matrices.row_inputs import RowInputs
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.matrices.scalings import ScalingReader
from pymc_cpp.readers.pymc.model.distributions import (
    ObservedVariable,
    find_observed,
    is_dense,
    non_gaussian_of,
    read_additive,
)
from pymc_cpp.readers.pymc.model.forests import is_bart, open_forests
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.imputation import open_imputed_predictors
from pymc_cpp.readers.pymc.model.kronecker import as_process
from pymc_cpp.readers.pymc.model.likelihoods import LikelihoodGraph
from pymc_cpp.readers.pymc.model.masks import potentials_with_data, with_censored_rows
from pymc_cpp.readers.pymc.model.plain_tensors import plain_model
from pymc_cpp.readers.pymc.model.priors import MARKOV
from pymc_cpp.readers.pymc.obstacles import find_obstacle
from pymc_cpp.readers.pymc.own_draws import GraphAtDraws
from pymc_cpp.readers.pymc.provenance.data_check import UNCHECKED, DataCheck, check_data
from pymc_cpp.readers.pymc.variables.graph_variables import GraphVariables
from pymc_cpp.readers.pymc.variables.moved_draws import ScoreVariables, moved_draws
from pymc_cpp.readers.response import Censoring, ResponseTransform
from pymc_cpp.readers.specification import ModelSpecification
from pymc_cpp.readers.variables import Variables

_PRECISION_DRAWS = 200  # enough to average a row's precision over
# Measured at the peak; a kernel takes 6 to 15.
_MATRIX_COPIES = 10
_BY_POSITION = {
    True: "in their order, the steps of {} that follow the training rows, unless they name others",
    False: "at the places of {} that they name, or else one at each place, in order",
}
_PASS_BOUNDS = (
    "Rebuild the model with its bounds in pm.Data, keep the same fit, and give X_new those bounds: "
    "y_new where it is censored, and infinite elsewhere"
)


class GraphReader:
    """Reads a model whose training data are checked. What it returns does not hold the model.

    Parameters
    ----------
    data_check : DataCheck
    observed_var : ObservedVariable
    training : Table, optional
        The training predictors, laid out like the new rows.
    from_draws : bool
        Whether the mean is to be known only by its draws.
    """

    def __init__(
        self,
        data_check: DataCheck,
        observed_var: ObservedVariable,
        training: Table | None = None,
        *,
        from_draws: bool = False,
    ) -> None:
        self._data_check, self._training = data_check, training
        self._graph = graph = data_check.graph
        require_room(graph, observed_var.rv)
        roles = (roles_from_draws if from_draws else assign_roles)(graph, observed_var)
        self._observed_var, self.roles = index_by_position(graph, observed_var, roles)
        self.row_model, self._extension, self._at_draws, self._as_sampled = _assemble(
            graph, self._observed_var, self.roles
        )
        self._hyper = self.row_model.hyper.hyperparameters
        self._moved: tuple[ModelGraph, Array | float] = graph, 1.0  # the draws, and their rows
        self._latest: tuple[ModelGraph, PrincipalComponents] | None = None

    def specification(self) -> ModelSpecification:
        """Return the model specification, once it has passed its checks."""
        observed_var, roles, row_model = self._observed_var, self.roles, self.row_model
        _check_density(self._graph, observed_var, roles, self._as_sampled, self._at_draws)
        model, kind = self._conditional_model()
        approximations = list(filter(None, [model.likelihood.approximation]))
        if roles.from_draws:
            model, text = self._from_draws(model)
            approximations.append(text)
        elif roles.approximate:
            model = self._approximate_prior(model, row_model)
            approximations.append(
                f"Gaussian approximation to the prior of {', '.join(roles.approximate)}, "
                "fitted to the draws"
            )
        elif self._data_check.evidence == UNCHECKED and not approximations and row_model.kept.size:
            betas = row_model.coefficients.vector(self_checks.check_draws(self._graph.fit.size))
            self_checks.check_agreement(model, betas[:, row_model.kept], roles.exact)
        self._data_check.report()

        attrs = {
            "reader": "pymc",
            "likelihood": kind,
            "data_check": self._data_check.evidence,
            "coefficients": ", ".join(roles.coefficients),
            "hyperparameters": ", ".join(roles.hyper),
            "approximation": "; ".join(approximations) or "none",
        }
        labels = self._graph.row_labels(observed_var.name, len(observed_var.observed))
        if (position := observed_var.position) is not None:
            attrs["new_rows"] = _BY_POSITION[position.in_time].format(", ".join(position.names))
        encoder = RowEncoder(
            row_model, self._extension, self._fixed_data(), self._training, position
        )
        names = [name for covariate in encoder.covariates for name in covariate.names()]
        again: Any = self._prior_without if roles.approximate else None
        again = self._linearise_without if roles.from_draws else again
        covariates, link = encoder.covariates, observed_var.link
        return ModelSpecification(
            model,
            encoder,
            observed_var.name,
            labels[observed_var.observed],
            attrs,
            names if position is None else [*names, position.variable.name, *position.labels],
            max((covariate.width for covariate in covariates), default=0),
            any(index.seen is not None for index in row_model.inputs.indices),
            _response_transform(self._graph, observed_var),
            censoring=Censoring(_PASS_BOUNDS) if link and link.censored else None,
            shape_varies=self._at_draws is not None and self._at_draws.shape_varies(),
            potentials=potentials_with_data(self._graph),
            variables=partial(self._variables, model),
            linearise_without=again,
        )

    def _fixed_data(self) -> dict[str, Array]:
        """Return the data that the fit depends on, but that do not belong to single rows."""
        graph, observed_var = self._graph, self._observed_var
        n, position = len(observed_var.observed), observed_var.position
        data = {k: x for k, x in graph.data_behind(observed_var.rv).items() if n not in np.shape(x)}
        for name in position.names if position else ():
            data |= graph.data_behind(graph.free[name])
        return {k: x for k, x in data.items() if k not in self.row_model.inputs.inputs}

    def _from_draws(self, model: LatentGaussianModel) -> tuple[LatentGaussianModel, str]:
        """Return the linear model of the user's draws, and a description for the attrs."""
        if self._graph.fit.size < FEWEST_DRAWS:
            raise ValueError(
                f"The mean of {self._observed_var.name!r} is linear in no parameter, so it "
                f"is read from the draws, and {self._graph.fit.size} are too few. Keep at least "
                f"{FEWEST_DRAWS}, and preferably a thousand."
            )
        components = principal_components(model, np.ones(len(model.response), dtype=bool))
        self._latest = self._graph, components
        if components.doubt:
            warn(
                "The mean is known only by its draws, and a linear model of those is poor: "
                f"{components.doubt} The plugin column is exact; distrust the shift of CPP from it."
            )
        count = components.scores.shape[1]
        return (
            components.model,
            f"a mean that is linear in {count} principal components of its draws",
        )

    def _linearise_without(
        self, _: LatentGaussianModel, outliers: Array
    ) -> LatentGaussianModel | None:
        """Move the latest draws to a fit without some rows, and read the model from those."""
        assert self._latest is not None
        if (draws := moved_draws(self._latest[0], self._observed_var, ~outliers)) is None:
            return None
        graph = self._graph.with_draws(draws)
        again = GraphReader(
            replace(self._data_check, graph=graph), self._observed_var, from_draws=True
        )
        self._latest = graph, principal_components(again._conditional_model()[0], ~outliers)
        return self._latest[1].model

    def _prior_without(
        self, model: LatentGaussianModel, outliers: Array
    ) -> LatentGaussianModel | None:
        """Move the latest draws to a fit without some rows, and recover the prior from those."""
        if (draws := moved_draws(self._moved[0], self._observed_var, ~outliers)) is None:
            return None
        self._moved = self._graph.with_draws(draws), 1.0 * ~outliers
        return self._approximate_prior(model, self.row_model)

    def _variables(self, model: LatentGaussianModel) -> Variables:
        """Take any local coefficients out of the kernel again, since they need draws too."""
        graph, roles, row_model = self._graph, self.roles, self.row_model
        if self._latest is not None:
            linear = self._latest[1].model
            return ScoreVariables(
                graph, self._observed_var, roles, row_model, linear, *self._latest
            )
        if len(row_model.kept) < row_model.coefficients.size:
            row_model = RowModel(graph, self._observed_var, roles, [])
            model = replace(model, latent=row_model.training)
        if roles.approximate and (row_model is not self.row_model or self._moved[0] is not graph):
            model = self._approximate_prior(model, row_model)
        return GraphVariables(graph, self._observed_var, roles, row_model, model)

    def _conditional_model(self) -> tuple[LatentGaussianModel, str]:
        """Return the model and its likelihood's name."""
        model, kind = self._additive() if self._observed_var.link is None else self._non_gaussian()
        if (counts := self._observed_var.weights) is not None:
            model = replace(model, weights=counts * model.row_weights(), case_weights=counts)
        return model, kind

    def _model(self, **parts: Any) -> LatentGaussianModel:
        row_model = self.row_model
        steps = [key for key, levels in self._extension.levels.items() if levels.in_time]
        columns = row_model.inputs.columns(self._observed_var.observed, steps)
        trees = any(map(is_bart, self._graph.free.values()))
        return LatentGaussianModel(
            self._observed_var.response,
            self._hyper,
            row_model.training,
            self._extension.new_rows,
            own_draws=self._at_draws.own_draws() if self._at_draws else None,
            kernel_among=row_model.kernel_among if row_model.has_kernel else None,
            columns=[replace(x, may_jump=trees) for x in columns],
            **parts,
        )

    def _additive(self) -> tuple[LatentGaussianModel, str]:
        """Return the model and its likelihood's name, with each row's precision at its mean."""
        kind, y = self._observed_var.noise, self._observed_var.response
        assert kind is not None
        scalings = ScalingReader(self.row_model, self._observed_var.factor, self.roles)
        if kind.gaussian:
            return self._model(scalings=scalings), kind.__name__
        total, shapes = np.zeros(len(y)), []
        for parameters in self._parameter_draws():
            total += kind(*parameters).precision(y)
            shapes.append(np.median(parameters[:-2], axis=1))
        noise, weights = kind.noise(*np.median(shapes, axis=0)), total / len(shapes)
        return self._model(scalings=scalings, likelihood=noise, weights=weights), kind.__name__

    def _non_gaussian(self) -> tuple[LatentGaussianModel, str]:
        """Return the model and its likelihood's name."""
        assert self._at_draws is not None
        graph, hyper = self._graph, self._hyper
        likelihood = self._at_draws.non_gaussian(graph, self._observed_var, self.roles)
        fitted = likelihood.observation(hyper.draws[:1])(likelihood.start[0][:, None])
        model = self._model(likelihood=likelihood)
        if fitted.circular:
            model = replace(model, response=nearest_turn(model.response, fitted.mean()[:, 0]))
        return model, fitted.name

    def _parameter_draws(self) -> Iterator[list[Array]]:
        """Yield the likelihood's parameters for the observed rows, at some draws."""
        graph, observed_var = self._graph, self._observed_var
        outputs = [*observed_var.shape, observed_var.factor.mean, observed_var.factor.scale]
        program, needed = Program(outputs).bind(graph.data), graph.needs(*outputs)
        seen = observed_var.observed
        for draw in self._hyper.sample(_PRECISION_DRAWS):
            yield [np.broadcast_to(x, seen.shape)[seen] for x in program(graph.point(needed, draw))]

    def _approximate_prior(
        self, model: LatentGaussianModel, row_model: RowModel
    ) -> LatentGaussianModel:
        names, coefficients = self.roles.approximate, row_model.coefficients
        graph, kept = self._moved
        draws = Coefficients(graph, names).vector(np.arange(graph.fit.size))
        if len(draws) < draws_needed(draws.shape[1]):
            raise ValueError(
                f"The prior of {names} is not Gaussian, so it is approximated from the draws, and "
                f"{len(draws)} are too few. Keep at least {draws_needed(draws.shape[1])}, and "
                "preferably a thousand."
            )
        columns = np.concatenate([coefficients.columns[name] for name in names])
        if graph is not self._graph:
            model = model.with_draws(HyperLayout(graph, self.roles).hyperparameters.draws)
        given = replace(
            model, latent=row_model.training, relaxed=None, weights=model.row_weights() * kept
        )
        recovered = with_recovered_prior(given, np.searchsorted(row_model.kept, columns), draws)
        return replace(recovered, weights=model.weights)


def read_pymc(
    fit: Fit, model: Any, var_name: str | None, training: Table | None
) -> ModelSpecification:
    """Read a ``pymc.Model``."""
    graph = ModelGraph(plain_model(model), fit)
    name, rv = find_observed(graph, var_name)
    require_room(graph, rv, fit.observed[rv.name].size if rv.name in fit.observed else None)
    data_check = check_data([graph], rv.name, training)
    with data_check.explaining():
        open_imputed_predictors(graph, name)
        open_forests(graph)
        linked = non_gaussian_of(rv, linked=True)
        censored = linked and with_censored_rows(graph, rv, linked)
        read = partial(_read, data_check, name, rv, training)
        distribution = censored or non_gaussian_of(rv)
        # Only a mean that is not linear goes on to the next reader, and no failure of a check.
        for each in [distribution] if distribution else [None, linked]:
            with suppress(NotLinearError):
                return read(each, from_draws=False)
        if distribution is None:
            # A scale that follows the mean is no hyperparameter, but a part of the link.
            additive = read_additive(graph, name, rv).factor
            distribution = (
                linked if graph.uses(additive.mean) & graph.uses(additive.scale) else None
            )
        return read(distribution, from_draws=True)


def _read(
    data_check: DataCheck,
    name: str,
    rv: Any,
    training: Table | None,
    distribution: LikelihoodGraph | None,
    *,
    from_draws: bool,
) -> ModelSpecification:
    """Read the likelihood as additive noise, or as a `distribution` under a link."""
    graph = data_check.graph
    if distribution is None:
        observed_var = read_additive(graph, name, rv)
    else:
        observed_var = read_non_gaussian(
            graph, name, rv, distribution, Rewriting(), from_draws=from_draws
        )
    return GraphReader(data_check, observed_var, training, from_draws=from_draws).specification()


def _response_transform(
    graph: ModelGraph, observed_var: ObservedVariable
) -> ResponseTransform | None:
    """Describe a response that the graph computes from one ``pm.Data``."""
    outputs = graph.copy(graph.model.rvs_to_values[observed_var.rv])
    if outputs[0].owner is None or not observed_var.observed.all():
        return None
    inputs = RowInputs(graph, outputs, observed_var.observed, outputs)
    named = [key for key, row_input in inputs.inputs.items() if row_input.covariate.name]
    if len(inputs.inputs) != 1 or not named:
        return None
    program, data = Program(outputs, inputs.frozen), dict(graph.data)

    def apply(values: Array, _: Table) -> Array:
        return np.ravel(program(data | inputs.values({named[0]: values[:, None]}))[0])

    return ResponseTransform(repr(observed_var.name), named[0], apply)


def require_room(graph: ModelGraph, rv: Any, n: int | None = None) -> None:
    """Refuse a covariance matrix over the rows that is too large for memory."""
    n = n or graph.data[graph.placeholder[rv.name]].size
    parents = graph.parents(rv)
    free = [graph.free[name] for name in parents & graph.free.keys()]
    if any(isinstance(x.owner.op, MARKOV) or is_bart(x) for x in free):
        parents = set()  # those need no matrix
    sizes = [graph.draws(name)[0].size for name in parents]
    # A variable with an element for each row, such as a latent process, becomes a kernel.
    if is_dense(rv) or n in sizes:
        require_memory(
            8 * _MATRIX_COPIES * (n + sum(sizes)) ** 2,
            f"A model with {n:,} rows and a {n:,} x {n:,} covariance",
            "Use a finite basis with fewer columns, such as pm.gp.HSGP, or fewer rows.",
        )


def _check_density(
    graph: ModelGraph,
    observed_var: ObservedVariable,
    roles: Roles,
    row_model: RowModel,
    rows: GraphAtDraws | None,
) -> None:
    draws, log_likelihood = row_model.hyper.hyperparameters.draws, None
    if rows is not None and observed_var.link is not None:
        log_likelihood = rows.log_likelihood
    self_checks.check_density(graph, observed_var, roles, row_model, draws, log_likelihood)


def _assemble(
    graph: ModelGraph, observed_var: ObservedVariable, roles: Roles
) -> tuple[RowModel, Extension, GraphAtDraws | None, RowModel]:
    """Return the first way to extend the model to new rows that passes the check.

    Last comes the model that gives the user's own draws of the training rows, mostly the same one.
    """
    n, factor, position = len(observed_var.observed), observed_var.factor, observed_var.position
    with_prior = {x.name for x in roles.factors} - set(position.names if position else ())
    per_row = [x for x in roles.exact if x in with_prior and n in graph.draws(x).shape[1:]]
    gaussian = observed_var.noise is not None and observed_var.noise.gaussian
    exact = gaussian and not (roles.approximate or roles.from_draws)
    forms: list[tuple[Any, list[str]]] = [(factor.mean, [])]
    if per_row:
        process = as_process(graph, factor.mean, n)
        forms.append((factor.mean if process is None else process, per_row))
    tried = []
    for mean, local in forms:
        own = replace(observed_var, factor=replace(factor, mean=mean))
        tried.append(row_model := RowModel(graph, own, roles, local))
        as_sampled = row_model if mean is factor.mean else tried[0]
        extension, hyper = Extension(graph, roles, row_model), row_model.hyper.hyperparameters.draws
        draws = hyper[self_checks.check_draws(len(hyper))]
        rows = None if exact else GraphAtDraws(graph, observed_var, row_model, extension)
        for route in row_model.routes:
            row_model.route = route
            if self_checks.extends_to_new_rows(row_model, draws[:2]) and (
                rows is None or rows.extends_to_new_rows()
            ):
                return row_model, extension, rows, as_sampled
    _check_density(graph, observed_var, roles, as_sampled, rows)
    raise ValueError(
        f"The model of {observed_var.name!r} cannot be extended to new rows: "
        + find_obstacle(graph, observed_var, roles)
    )
