"""Read the Gaussian form of a PyMC model, and check the reading."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import require_memory
from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.prior_from_draws import draws_needed, with_recovered_prior
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.pymc.encoder import RowEncoder
from pymc_cpp.readers.pymc.form import self_checks
from pymc_cpp.readers.pymc.form.roles import Roles, assign_roles
from pymc_cpp.readers.pymc.form.row_inputs import RowInputs
from pymc_cpp.readers.pymc.form.row_model import RowModel
from pymc_cpp.readers.pymc.form.scalings import ScalingReader
from pymc_cpp.readers.pymc.linked.rows import LinkedRows
from pymc_cpp.readers.pymc.linked.search import Rewriting, read_linked
from pymc_cpp.readers.pymc.model.distributions import (
    Likelihood,
    find_observed,
    is_dense,
    law_of,
    read_likelihood,
)
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.provenance.proof import UNCHECKED, Proof, prove
from pymc_cpp.readers.reading import Reading
from pymc_cpp.readers.response import ResponseTransform

_FAMILY_DRAWS = 200  # enough to average a working precision over
# Measured at the peak; a kernel takes 6 to 15.
_MATRIX_COPIES = 10


class GraphReader:
    """Reads a model whose training data are proved. What it returns does not hold the model.

    Parameters
    ----------
    proof : Proof
    likelihood : Likelihood
    training : Table, optional
        The training predictors, laid out like the new rows.
    """

    def __init__(self, proof: Proof, likelihood: Likelihood, training: Table | None = None) -> None:
        self._proof, self._likelihood, self._training = proof, likelihood, training
        self._graph = graph = proof.graph
        require_room(graph, likelihood.rv)
        self.roles = assign_roles(graph, likelihood)
        self.row_model, self._linked_rows = _assemble(graph, likelihood, self.roles)
        self._hyper = self.row_model.hyper.hyperparameters

    def reading(self) -> Reading:
        """Return the checked Gaussian form."""
        likelihood, roles, row_model = self._likelihood, self.roles, self.row_model
        _check_density(self._graph, likelihood, roles, row_model, self._linked_rows)
        linked, approximations = None, list[str]()
        if self._linked_rows is None:
            form = self._gaussian_form()
            approximations += [] if form.family.exact else [form.family.approximation()]
            kind = likelihood.family.__name__
        else:
            linked = self._linked_rows.form(self._graph, likelihood, roles)
            form, approximations = linked.latent, [linked.approximation()]
            kind = linked.link(self._hyper.draws[:1])(linked.start[0][:, None]).name
        if roles.approximate:
            form = self._approximate_prior(form)
            approximations.append(
                f"Gaussian approximation to the prior of {', '.join(roles.approximate)}, "
                "fitted to the draws"
            )
        elif self._proof.evidence == UNCHECKED and not approximations and row_model.kept.size:
            betas = row_model.coefficients.vector(self_checks.check_draws(self._graph.fit.size))
            self_checks.check_agreement(form, betas[:, row_model.kept], roles.exact)
        self._proof.report()

        attrs = {
            "reader": "pymc",
            "likelihood": kind,
            "data_check": self._proof.evidence,
            "coefficients": ", ".join(roles.coefficients),
            "hyperparameters": ", ".join(roles.hyper),
            "approximation": "; ".join(approximations) or "none",
        }
        labels = self._graph.row_labels(likelihood.name, len(likelihood.observed))
        data = self._graph.data_behind(likelihood.rv)
        encoder = RowEncoder(row_model, data, self._training)
        covariates = encoder.covariates
        return Reading(
            form,
            encoder,
            likelihood.name,
            labels[likelihood.observed],
            attrs,
            [name for covariate in covariates for name in covariate.names()],
            max((covariate.width for covariate in covariates), default=0),
            any(index.seen is not None for index in row_model.inputs.indices),
            _response_transform(self._graph, likelihood),
            linked and replace(linked, latent=form),
        )

    def _gaussian_form(self) -> GaussianForm:
        likelihood, row_model = self._likelihood, self.row_model
        family, working = likelihood.family.fit(likelihood.response, self._parameter_draws())
        return GaussianForm(
            working.response,
            self._hyper,
            row_model.training,
            row_model.new_rows,
            family,
            working.precisions,
            kernel_among=row_model.kernel_among if row_model.has_kernel else None,
            scalings=ScalingReader(row_model, likelihood.factor, self.roles),
        )

    def _parameter_draws(self) -> Iterator[list[Array]]:
        """Yield the likelihood's parameters for the observed rows, at some draws."""
        graph, likelihood = self._graph, self._likelihood
        outputs = [*likelihood.shape, likelihood.factor.mean, likelihood.factor.scale]
        program, needed = Program(outputs).bind(graph.data), graph.needs(*outputs)
        seen = likelihood.observed
        for draw in self._hyper.sample(_FAMILY_DRAWS):
            yield [np.broadcast_to(x, seen.shape)[seen] for x in program(graph.point(needed, draw))]

    def _approximate_prior(self, form: GaussianForm) -> GaussianForm:
        names, coefficients = self.roles.approximate, self.row_model.coefficients
        draws = coefficients.vector(np.arange(self._graph.fit.size), names)
        if len(draws) < draws_needed(draws.shape[1]):
            raise ValueError(
                f"The prior of {names} is not Gaussian, so it is approximated from the draws, and "
                f"{len(draws)} are too few. Keep at least {draws_needed(draws.shape[1])}, and "
                "preferably a thousand."
            )
        columns = np.concatenate([coefficients.columns[name] for name in names])
        return with_recovered_prior(form, np.searchsorted(self.row_model.kept, columns), draws)


def read_pymc(fit: Fit, model: Any, var_name: str | None, training: Table | None) -> Reading:
    """Read a ``pymc.Model``."""
    graph = ModelGraph(model, fit)
    name, rv = find_observed(graph, var_name)
    require_room(graph, rv, fit.observed[rv.name].size if rv.name in fit.observed else None)
    proof = prove([graph], rv.name, training)
    with proof.explaining():
        law = law_of(rv)
        likelihood = (
            read_linked(graph, name, rv, law, Rewriting())
            if law
            else read_likelihood(graph, name, rv)
        )
        return GraphReader(proof, likelihood, training).reading()


def _response_transform(graph: ModelGraph, likelihood: Likelihood) -> ResponseTransform | None:
    """Describe a response that the graph computes from one ``pm.Data``."""
    outputs = graph.copy(graph.model.rvs_to_values[likelihood.rv])
    if outputs[0].owner is None or not likelihood.observed.all():
        return None
    inputs = RowInputs(graph, outputs, likelihood.observed, outputs)
    named = [key for key, found in inputs.inputs.items() if found.covariate.name]
    if len(inputs.inputs) != 1 or not named:
        return None
    program, data = Program(outputs, inputs.frozen), dict(graph.data)

    def apply(values: Array, _: Table) -> Array:
        return np.ravel(program(data | inputs.values({named[0]: values[:, None]}))[0])

    return ResponseTransform(repr(likelihood.name), named[0], apply)


def require_room(graph: ModelGraph, rv: Any, n: int | None = None) -> None:
    """Refuse a covariance matrix over the rows that is too large for memory."""
    n = n or graph.data[graph.placeholder[rv.name]].size
    sizes = [graph.draws(name)[0].size for name in graph.parents(rv)]
    # A variable with an element for each row, such as a latent process, becomes a kernel.
    if is_dense(rv) or n in sizes:
        require_memory(
            8 * _MATRIX_COPIES * (n + sum(sizes)) ** 2,
            f"A model with {n:,} rows and a {n:,} x {n:,} covariance",
            "Use a finite basis with fewer columns, such as pm.gp.HSGP, or fewer rows.",
        )


def _check_density(
    graph: ModelGraph,
    likelihood: Likelihood,
    roles: Roles,
    row_model: RowModel,
    rows: LinkedRows | None,
) -> None:
    draws, linked = row_model.hyper.hyperparameters.draws, rows.log_likelihood if rows else None
    self_checks.check_density(graph, likelihood, roles, row_model, draws, linked)


def _assemble(
    graph: ModelGraph, likelihood: Likelihood, roles: Roles
) -> tuple[RowModel, LinkedRows | None]:
    """Return the first way to extend the model to new rows that passes the check."""
    n, with_prior = len(likelihood.observed), {factor.name for factor in roles.factors}
    per_row = [x for x in roles.exact if x in with_prior and n in graph.draws(x).shape[1:]]
    for local in [[], per_row] if per_row else [[]]:
        row_model = RowModel(graph, likelihood, roles, local)
        hyper = row_model.hyper.hyperparameters.draws
        draws = hyper[self_checks.check_draws(len(hyper))]
        rows = LinkedRows(graph, likelihood, row_model) if likelihood.link else None
        for route in row_model.routes:
            row_model.route = route
            if self_checks.extends_to_new_rows(row_model, draws[:2]) and (
                rows is None or rows.extends_to_new_rows()
            ):
                return row_model, rows
    _check_density(graph, likelihood, roles, row_model, rows)
    raise ValueError(
        f"The model of {likelihood.name!r} cannot be extended to new rows: "
        + _obstacle(graph, likelihood, roles)
    )


def _obstacle(graph: ModelGraph, likelihood: Likelihood, roles: Roles) -> str:
    """Say why a model has no reading for new rows, and how to give it one."""
    n, factor = len(likelihood.observed), likelihood.factor
    used = graph.uses(factor.mean, factor.scale, *likelihood.shape)
    if imputed := [
        x.removesuffix("_unobserved") for x in sorted(used) if x.endswith("_unobserved")
    ]:
        return (
            f"PyMC imputes the missing values of the predictor {imputed[0]!r}, which makes it a "
            "random variable with no place for new values. Drop or fill the incomplete rows, hold "
            "the predictor in pm.Data, and sample again."
        )
    for name in [*roles.hyper, *roles.approximate]:
        if name in used and n in graph.draws(name).shape[1:]:
            part = "noise" if name in graph.uses(factor.scale, *likelihood.shape) else "mean"
            return (
                f"its {part} depends on {name!r}, which has an element for each training row and "
                "none for a new one. Only a Gaussian one that enters the mean linearly can be "
                "extended. For a Gaussian process elsewhere, use pm.gp.HSGP in place of gp.Latent."
            )
    return (
        "a row's mean or noise depends on other rows or on its position, as with lags, random "
        "walks, ranks or a fixed covariance matrix. Compute such terms outside the model and pass "
        "them as pm.Data, or write them as a Gaussian process on pm.Data."
    )
