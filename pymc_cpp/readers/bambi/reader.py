"""Join a Bambi model's terms to the latent Gaussian model read from its PyMC graph.

Bambi bakes its matrices into the graph, some of them split or sorted. So the linear predictors are
written again here, on Bambi's own variables; a check against its log density confirms them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from bambi.backend.utils import get_linkinv

from pymc_cpp._tables import Table, read_table
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.latent_gaussian import SampledPredictor
from pymc_cpp.core.model.matrices import UNSEEN, NewMatrices, Rows
from pymc_cpp.readers.bambi.draws import (
    TidiedVariables,
    built,
    tidied,
    training_rows,
    versions_of_draws,
)
from pymc_cpp.readers.bambi.frames import FrameReader
from pymc_cpp.readers.bambi.response import (
    TRIALS,
    case_weights,
    categories,
    outcome_reader,
    read_censoring,
    response_columns,
    response_term,
    response_transform,
    trials_term,
    warn_of_ignored_intervals,
    warn_of_weighted_gamma,
)
from pymc_cpp.readers.bambi.terms import Term, name_of, parameters_of, read_terms
from pymc_cpp.readers.bambi.unseen import fresh_draws, with_fresh_effects
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.probes import probe_batches
from pymc_cpp.readers.pymc.links.search import Rewriting, read_non_gaussian
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import (
    ObservedVariable,
    find_observed,
    non_gaussian_of,
    read_additive,
    unsupported,
)
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.priors import gaussian_factor
from pymc_cpp.readers.pymc.own_draws import at_every_draw
from pymc_cpp.readers.pymc.provenance.data_check import check_data
from pymc_cpp.readers.pymc.reader import GraphReader, require_room
from pymc_cpp.readers.specification import ModelSpecification
from pymc_cpp.readers.variables import Variables


def _linear_predictor(backend: Any, parameter: Any, terms: Sequence[Term], n: int) -> Any:
    total: Any = pt.zeros(1)
    if parameter.intercept_term is not None:
        total += backend[name_of(parameter.intercept_term)]
    for term in terms:
        columns = pytensor.shared(term.training_columns(n), name=f"{term.key} columns")
        if term.kind == "offset":
            total += columns[:, 0]
        elif term.kind == "group":
            effects = backend[term.name][pytensor.shared(term.groups(), name=f"{term.key} groups")]
            total += effects * columns[:, 0] if effects.ndim == 1 else (effects * columns).sum(1)
        else:
            weights = backend[f"{term.name}_weights" if term.kind == "hsgp" else term.name]
            total += columns @ weights.flatten()
    return total


@dataclass(frozen=True)
class _NewRows:
    """Encodes new rows, and describes them.

    Attributes
    ----------
    effects : dict
        By a term's key, the Gaussian variable from which a new group would draw its effects.
    """

    terms: list[Term]
    frames: FrameReader
    row_model: RowModel
    effects: dict[str, str]

    def encode(self, table: Table, *, quiet: bool = False) -> Rows:
        frame = self.frames(table)
        rows = {"row": np.zeros(len(frame), dtype=bool)}
        rows |= {f"raw {x}": frame[[x]].to_numpy(float) for x in self.frames.numeric}
        for term in self.terms:
            rows[f"{term.key} columns"] = term.columns(frame)
            if not quiet:
                term.check_range(frame)
            if term.kind != "group":
                continue
            groups = term.groups(frame)
            if groups.min() < 0 and table.new_groups is False:
                mend = "is an unknown group. If it is a new one, pass sample_new_groups=True."
                raise term.factors[0].error(frame, groups < 0, mend)
            if groups.min() < 0 and term.key not in self.effects:
                raise ValueError(
                    f"X_new has unseen groups for {term.name}, whose effects are not Normal terms "
                    "of the mean. Drop those rows, or give the term a Normal prior."
                )
            rows[f"{term.key} groups"] = np.maximum(groups, 0.0)[:, None]
            rows[f"{term.key} fresh"] = term.unseen_keys(frame, groups < 0)
            rows[UNSEEN] = rows.get(UNSEEN, False) | ~np.isin(groups, term.groups())
        return rows

    def describe(self, rows: Rows) -> Callable[[Array], NewMatrices]:
        """Give each row of an unseen group fresh effects, in place of the first group's."""
        row_model = self.row_model
        as_seen = row_model.new_rows(rows)
        unseen = {key: name for key, name in self.effects.items() if rows[f"{key} fresh"].any()}

        def at(hyper: Array) -> NewMatrices:
            new, priors = as_seen(hyper), row_model.priors(hyper)
            for key, name in unseen.items():
                first = row_model.coefficients.columns[name][: rows[f"{key} columns"].shape[1]]
                new = with_fresh_effects(new, priors[name], first, rows[f"{key} fresh"])
            return new

        return at if unseen else as_seen

    def drawn(
        self, as_seen: Callable[[Rows], Array], scales: dict[str, Array], rows: Rows
    ) -> Array:
        """Add fresh effects to the drawn predictors, given each term's drawn `scales`."""
        unseen = [key for key in self.effects if rows[f"{key} fresh"].any()]
        if not unseen:
            return as_seen(rows)
        without = {
            f"{x} columns": rows[f"{x} columns"] * (rows[f"{x} fresh"] == 0)[:, None]
            for x in unseen
        }
        drawn = as_seen(rows | without)
        for key in unseen:
            drawn += fresh_draws(rows[f"{key} columns"], rows[f"{key} fresh"], scales[key])
        # What is left is the prior mean of the fresh effects, which is nearly always 0.
        without_at, true_at = self.row_model.new_rows(rows | without), self.describe(rows)
        for draw, theta in enumerate(self.row_model.hyper.hyperparameters.draws):
            ours, true = without_at(theta), true_at(theta)
            offset, design = true.offset - ours.offset, true.design - ours.design
            if draw == 0 and np.allclose(offset, 0) and abs(design).max() <= 1e-9:
                break
            drawn[:, draw] += offset + design @ self.row_model.coefficients.vector([draw])[0]
        return drawn

    def check(self, data: pd.DataFrame) -> None:
        """Send training rows down the path of X_new, and compare what arrives."""
        training = self.row_model.inputs.training
        (index,) = probe_batches(np.column_stack(list(training.values())), alone=0)
        table = read_table(data.iloc[index][list(self.frames.kinds) or data.columns[:1]], "data")
        as_new = self.encode(table, quiet=True)
        for key, as_trained in training.items():
            if (
                key != "row"
                and np.abs(as_new[key] - as_trained[index]).max() > 1e-6 * np.abs(as_trained).max()
            ):
                raise ValueError(
                    f"Training rows, passed as new ones, do not get their own {key}. Convert that "
                    "term's columns to float64 or to text, and fit again."
                )


def _additive_likelihood(
    graph: ModelGraph, name: str, rv: Any, model: Any, predictors: dict[str, Any]
) -> ObservedVariable:
    ours = {
        key: graph.copy(get_linkinv(model.family.link[key], model.backend.INVLINKS)(predictor))[0]
        for key, predictor in predictors.items()
    }
    observed_var = read_additive(graph, name, rv)
    factor = observed_var.factor
    return replace(
        observed_var,
        factor=replace(
            factor, mean=ours.get("mu", factor.mean), scale=ours.get("sigma", factor.scale)
        ),
        shape=[ours["nu"]] if "nu" in ours else observed_var.shape,
    )


def _effect_scales(graph: ModelGraph, term: Term, variable: str) -> Array:
    """Return the prior sd of one group's effects at each draw, of shape (T,) or (T, q)."""
    if variable != term.name:  # standardised effects, which Bambi multiplies by their scale
        return graph.fit.draws(term.sigma_name)
    factor = gaussian_factor(graph, graph.free[variable])
    assert factor is not None
    return at_every_draw(graph, factor.scale[0])


def _group_at(key: str, rows: Rows) -> Array:
    return np.where(rows[f"{key} fresh"] > 0, -1, rows[f"{key} groups"][:, 0])


def _training_columns(
    terms: Sequence[Term], data: pd.DataFrame, frames: FrameReader
) -> list[TrainingColumn]:
    """Return the numeric columns that the terms read, and each grouping factor once."""
    fitted = [x for term in terms if term.kind != "offset" for x in term.components]
    predictors = {name for x in fitted for name in x.expression.columns()}
    columns = {
        name: TrainingColumn(
            name,
            data[name].to_numpy(float),
            place=(f"raw {name}", 0) if name in predictors else None,
            is_size=name not in predictors,
        )
        for name in frames.numeric
    }
    for term in terms:
        if term.kind == "group":
            name, groups = ":".join(x.name for x in term.factors), term.groups()
            levels = [x.levels for x in term.factors]
            shape = [len(x) for x in levels if x is not None]
            labels = {
                int(group): ":".join(
                    str(x[i])
                    for x, i in zip(levels, np.unravel_index(group, shape), strict=True)
                    if x is not None
                )
                for group in np.unique(groups)
            }
            columns[name] = TrainingColumn(name, groups, partial(_group_at, term.key), labels)
    return list(columns.values())


def _require_one_predictor(model: Any, name: str) -> None:
    outputs = [x.output for x in model.backend.distributional_components.values()]
    if any(getattr(output, "ndim", 0) > 1 for output in outputs):
        raise unsupported(
            name, f"Bambi's {model.family.name} family, with several linear predictors for a row"
        )


def _rewriting(model: Any, predictors: dict[str, Any], trials: Term | None, n: int) -> Rewriting:
    """Like Bambi, predict responses that are neither censored nor truncated."""
    components, response = model.backend.distributional_components, response_term(model)
    variables = {
        components[key].output: x
        for key, x in predictors.items()
        if hasattr(components[key].output, "owner")
    }
    variables = {old: new if old.ndim else new[0] for old, new in variables.items()}
    parameters = {}
    if trials is not None:
        parameters[TRIALS] = pytensor.shared(
            trials.training_columns(n), name=f"{trials.key} columns"
        )[:, 0]
    return Rewriting(variables, parameters, response.is_censored or response.is_truncated)


def read_bambi(fit: Fit, model: Any, var_name: str | None) -> ModelSpecification:
    """Read a ``bambi.Model``, built or not."""
    model = built(model)
    backend, parameters, data = model.backend.model, parameters_of(model), training_rows(model)
    name, rv = find_observed(ModelGraph(backend, fit), var_name)
    _require_one_predictor(model, name)
    warn_of_weighted_gamma(model)
    every = [term for key in parameters for term in read_terms(model, key, data)]
    versions = [ModelGraph(backend, draws) for draws in versions_of_draws(fit, model)]
    require_room(versions[0], rv)
    data_check = check_data(versions, rv.name, None)

    graph, parent = data_check.graph, model.family.likelihood.parent
    distribution = non_gaussian_of(rv, linked=model.family.link[parent].name != "identity")
    predictors = {
        key: _linear_predictor(
            graph.model, parameter, [x for x in every if x.parameter == key], len(data)
        )
        for key, parameter in parameters.items()
        if distribution or key in ("mu", "sigma", "nu")
    }
    terms = [term for term in every if term.parameter in predictors]
    if distribution is None:
        observed_var = _additive_likelihood(graph, name, rv, model, predictors)
    else:
        trials = trials_term(model, data) if TRIALS in distribution.parameters else None
        terms += filter(None, [trials])
        observed_var = read_non_gaussian(
            graph, name, rv, distribution, _rewriting(model, predictors, trials, len(data))
        )
    reader = GraphReader(data_check, replace(observed_var, weights=case_weights(model)))
    warn_of_ignored_intervals(model)
    effects = {
        term.key: variable
        for term in terms
        for variable in (term.name, f"{term.name}_offset")
        if (term.kind, term.parameter) == ("group", parent) and variable in reader.roles.exact
    }
    new_rows = _NewRows(terms, FrameReader(terms, data), reader.row_model, effects)
    new_rows.check(data)
    specification = reader.specification().with_latent_at(new_rows.describe)
    if isinstance(sampled := specification.model.own_draws, SampledPredictor) and effects:
        scales = {
            x.key: _effect_scales(graph, x, effects[x.key]) for x in terms if x.key in effects
        }
        sampled = replace(
            sampled, predictor_at=partial(new_rows.drawn, sampled.predictor_at, scales)
        )
        specification = replace(
            specification, model=replace(specification.model, own_draws=sampled)
        )
    untidied, kinds = specification.variables, new_rows.frames.kinds
    factors = {name: data[name].astype(object) for name, kind in kinds.items() if kind.labels}

    def variables() -> Variables:
        assert untidied is not None
        return TidiedVariables(untidied(), partial(tidied, model, fit, graph.fit))

    return replace(
        specification,
        variables=variables,
        model=replace(specification.model, columns=_training_columns(terms, data, new_rows.frames)),
        encode=new_rows.encode,
        labels=data.index.to_flat_index().rename(specification.labels.name),
        attrs=specification.attrs | {"reader": "bambi"},
        names=new_rows.frames.names,
        width=0,
        grouped=any(term.kind == "group" for term in terms),
        transform=response_transform(model, data),
        outcome=outcome_reader(model, data, observed_var.response),
        categories=categories(model),
        table=response_columns(model, data).assign(**factors),
        indexed=True,
        censoring=read_censoring(model, data, specification.censoring),
    )
