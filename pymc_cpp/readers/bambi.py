"""Read a Bambi model: its PyMC graph, with formulae's design matrices as the row inputs.

Bambi bakes its matrices into the graph, some of them split or sorted. So the linear predictors are
written again here, on Bambi's own variables; the check against its log density proves them equal.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr

from pymc_cpp._warnings import warn
from pymc_cpp.core.form import Array, NewRows, Rows
from pymc_cpp.readers.fit import Fit, Reading
from pymc_cpp.readers.graph import HSGP_WARNING, GraphReader
from pymc_cpp.readers.graph.affine import integrate_out
from pymc_cpp.readers.graph.checks import probe_rows
from pymc_cpp.readers.graph.factors import read_likelihood
from pymc_cpp.readers.graph.fitted import ANOTHER_MODEL, FittedModel
from pymc_cpp.readers.graph.program import Program
from pymc_cpp.readers.matching import SPLINE_WARNING
from pymc_cpp.readers.table import Table


@dataclass(frozen=True)
class _Term:
    """One term of a linear predictor.

    Attributes
    ----------
    name : str
        Its name in the PyMC model.
    term : object
        Bambi's term.
    kind : str
        "common", "offset", "hsgp" or "group".
    centre : ndarray or float
        What Bambi subtracts from its columns.
    """

    name: str
    term: Any
    kind: str
    centre: Array | float = 0.0

    def matrix(self, frame: pd.DataFrame | None, *, quiet: bool = False) -> Array:
        """Return the term's columns for new rows, or for the training rows."""
        source = self.term.term.expr if self.kind == "group" else self.term.term
        values = np.asarray(source.data if frame is None else source.eval_new_data(frame), float)
        values = values.reshape(len(values), -1)
        if frame is not None and not quiet:
            _check_knots(source, frame)
        return (
            _hsgp_basis(self.term, values, quiet) if self.kind == "hsgp" else values - self.centre
        )


def _name(term: Any) -> str:
    return str(term.alias or term.name)


def _parameters(model: Any) -> dict[str, Any]:
    found = getattr(model, "conditional_parameters", None)
    return dict(model.distributional_components if found is None else found)


def _terms(model: Any, parameter: Any) -> Iterator[_Term]:
    centred = parameter.intercept_term is not None and model.center_predictors
    for term in parameter.common_terms.values():
        yield _Term(_name(term), term, "common", np.mean(term.data, axis=0) if centred else 0.0)
    for kind, terms in (
        ("offset", parameter.offset_terms),
        ("hsgp", parameter.hsgp_terms),
        ("group", parameter.group_specific_terms),
    ):
        yield from (_Term(_name(term), term, kind) for term in terms.values())


def _hsgp_basis(term: Any, values: Array, quiet: bool) -> Array:
    """Evaluate the basis, with a block of columns for each level of ``by``."""
    if term.by_levels is None:
        processes, level = [term.hsgp], np.zeros(len(values), dtype=int)
    else:
        processes = [term.hsgp[name] for name in term.by_levels]
        values, level = values[:, :-1], values[:, -1].astype(int)
    inputs = values - np.atleast_2d(term.mean)[level]
    inputs = inputs / (term.maximum_distance if term.scale_predictors else 1.0)
    blocks, outside = [], 0
    for i, process in enumerate(processes):
        basis, half_width = Program([process.prior_linearized(inputs)[0], process.L])({})
        blocks.append(basis * (level == i)[:, None])
        outside += (np.abs(inputs - process._X_center) > half_width).any(axis=1) @ (
            1 * (level == i)
        )
    if outside and not quiet:
        warn(HSGP_WARNING.format(f"{outside} of {len(values)}"))
    return np.stack(blocks, axis=2).reshape(len(values), -1)


def _check_knots(term: Any, frame: pd.DataFrame) -> None:
    for component in getattr(term, "components", []):
        call = getattr(component, "call", None)
        knots = getattr(getattr(call, "stateful_transform", None), "_knots", None)
        if call is None or knots is None:
            continue
        argument = call.args[0] if call.args else call.kwargs["x"]
        x = np.asarray(argument.eval(frame, component.env))
        if outside := np.sum((x < np.min(knots)) | (x > np.max(knots))):
            warn(SPLINE_WARNING.format(f"the spline {component.name} ({outside} of {len(x)})"))


def _group_numbers(term: Any, frame: pd.DataFrame) -> Array:
    """Return each row's group, or -1 for one that the fit has not seen."""
    factor = term.term.factor
    keys = frame.groupby(sorted(factor.var_names), observed=True, sort=False).ngroup().to_numpy()
    distinct = frame.iloc[np.unique(keys, return_index=True)[1]]

    def look_up(rows: pd.DataFrame) -> Array:
        try:
            indicators = np.asarray(factor.eval_new_data(rows)).reshape(len(rows), -1)
        except ValueError:  # formulae refuses a batch that has any unseen level
            half = len(rows) // 2
            parts = [look_up(rows.iloc[:half]), look_up(rows.iloc[half:])] if half else [[-1]]
            return np.concatenate(parts)
        return np.where(indicators.any(axis=1), indicators.argmax(axis=1), -1)

    return look_up(distinct)[keys]


def _restore_draws(fit: Fit, model: Any, terms: dict[str, list[_Term]]) -> Fit:
    """Undo Bambi's tidying: centre the intercepts again, and bring back the dropped offsets."""
    posterior = fit.posterior
    changes: dict[str, Any] = {}
    try:
        for key, parameter in _parameters(model).items():
            for term in terms[key]:
                if term.kind == "common" and np.any(term.centre):
                    intercept = _name(parameter.intercept_term)
                    shift = fit.draws(term.name).reshape(fit.size, -1) @ np.ravel(term.centre)
                    shift = xr.Variable(
                        ("chain", "draw"), shift.reshape(posterior.sizes["chain"], -1)
                    )
                    changes[intercept] = changes.get(intercept, posterior[intercept]) + shift
                offset = f"{term.name}_offset"
                if offset in model.backend.model.named_vars and offset not in posterior:
                    sigma = f"{term.name}_{term.term.hyperprior_alias.get('sigma', 'sigma')}"
                    changes[offset] = posterior[term.name] / posterior[sigma]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"idata does not match the terms of the model ({error}). {ANOTHER_MODEL}"
        ) from error
    restored = copy.copy(fit)
    restored.posterior = posterior.assign(changes)
    return restored


def _linear_predictor(graph: Any, parameter: Any, terms: list[_Term]) -> Any:
    total: Any = pt.zeros(1)
    if parameter.intercept_term is not None:
        total += graph[_name(parameter.intercept_term)]
    for term in terms:
        columns = pytensor.shared(term.matrix(None, quiet=True), name=f"{id(term)} columns")
        if term.kind == "offset":
            total += columns[:, 0]
        elif term.kind == "group":
            groups = pytensor.shared(np.asarray(term.term.group_index), name=f"{id(term)} groups")
            effects = graph[term.name][groups]
            total += effects * columns[:, 0] if effects.ndim == 1 else (effects * columns).sum(1)
        else:
            weights = graph[f"{term.name}_weights" if term.kind == "hsgp" else term.name]
            total += columns @ weights.flatten()
    return total


class _BambiReader:
    def __init__(self, fit: Fit, model: Any, var_name: str | None) -> None:
        from bambi.backend.utils import get_linkinv

        graph, parameters = model.backend.model, _parameters(model)
        terms = {key: list(_terms(model, parameter)) for key, parameter in parameters.items()}
        read_likelihood(FittedModel(graph, fit), var_name)  # refuses other families first
        fitted = FittedModel(graph, _restore_draws(fit, model, terms))
        likelihood = read_likelihood(fitted, var_name)
        changes = {}
        for key, role in (("mu", "mean"), ("sigma", "scale")):
            if key in parameters:
                inverse = get_linkinv(model.family.link[key], model.backend.INVLINKS)
                predictor = _linear_predictor(graph, parameters[key], terms[key])
                (changes[role],) = fitted.copy(inverse(predictor))
        self._terms = {id(term): term for key in ("mu", "sigma") for term in terms.get(key, [])}
        self._in_noise = {id(term) for term in terms.get("sigma", [])}
        self._graph = GraphReader(
            fitted, replace(likelihood, factor=replace(likelihood.factor, **changes))
        )

        def variables(design: Any) -> set[str]:
            return set(design.model.var_names) & set(model.data.columns)

        used = set().union(*(variables(parameter.design) for parameter in parameters.values()))
        complete = model.data.dropna(subset=sorted(used)) if model.dropna else model.data
        needed = set().union(*(term.term.term.var_names for term in self._terms.values()))
        self._data = complete[[name for name in complete.columns if name in needed]]

    def reading(self) -> Reading:
        self._check_formula()
        reading = self._graph.reading()
        labels = reading.labels
        if len(self._data) == len(labels):
            labels = self._data.index.to_flat_index().rename(labels.name)
        return replace(
            reading,
            form=replace(reading.form, new_rows=self._new_rows),
            encode=lambda table: self._encode(self._frame(table)),
            labels=labels,
            attrs=reading.attrs | {"reader": "bambi"},
            predictors=(),
        )

    def _check_formula(self) -> None:
        index = probe_rows(len(self._data))
        found = self._encode(self._data.iloc[index], quiet=True)
        for key, own in self._graph.assembly.inputs.training.items():
            if key != "row" and np.abs(found[key] - own[index]).max() > 1e-6 * np.abs(own).max():
                raise ValueError(
                    f"The term {self._terms[int(key.split()[0])].name} changes with the other rows "
                    "in the data, so it cannot be applied to new rows. Use center() or scale(), "
                    "which remember the training data, or compute the column beforehand."
                )

    def _frame(self, table: Table) -> pd.DataFrame:
        available = {column.label: column for column in table.columns()}
        if missing := [name for name in self._data.columns if name not in available]:
            raise ValueError(
                f"X_new lacks the column(s) {missing} of the formula. Pass a DataFrame with the "
                "raw predictors under their names."
            )
        frame = pd.DataFrame(index=pd.RangeIndex(len(table.index)))
        for name, own in self._data.items():
            column = available[name]
            if pd.api.types.is_numeric_dtype(own):
                numbers = column.numbers()
                whole = own.dtype.kind in "iub" and not (numbers % 1).any()
                frame[name] = (
                    numbers.astype(bool if own.dtype.kind == "b" else int) if whole else numbers
                )
                continue
            frame[name] = np.asarray(column.values)
            if (gaps := np.flatnonzero(frame[name].isna())).size:
                raise column.error(gaps[0], "NaN", "Drop that row or fill in the value.")
        return frame

    def _encode(self, frame: pd.DataFrame, *, quiet: bool = False) -> Rows:
        rows, unseen = {}, {}
        for key, term in self._terms.items():
            try:
                with np.errstate(all="ignore"):
                    rows[f"{key} columns"] = term.matrix(frame, quiet=quiet)
            except ValueError as error:
                raise ValueError(
                    f"The term {term.name} cannot be evaluated on X_new: {error} Use levels that "
                    "the training data had; only group terms, as in (1|g), take new ones."
                ) from error
            if term.kind == "group":
                groups = _group_numbers(term.term, frame)
                rows[f"{key} groups"] = np.maximum(groups, 0.0)[:, None]
                unseen[f"{key} unseen"] = groups < 0
                if groups.min() < 0:
                    self._effects(key)
        return self._graph.complete(rows, len(frame)) | unseen

    def _effects(self, key: int) -> str:
        """Name the Gaussian variable from which a new group would draw its effects."""
        name = self._terms[key].name
        for candidate in (f"{name}_offset", name):
            if candidate in self._graph.roles.exact and key not in self._in_noise:
                return candidate
        raise ValueError(
            f"X_new has unseen groups for {name}, whose effects are not Normal terms of the mean. "
            "Drop those rows, or give the term a Normal prior."
        )

    def _new_rows(self, rows: Rows) -> Callable[[Array], NewRows]:
        """Give each row of an unseen group fresh effects, in place of the first group's."""
        assembly = self._graph.assembly
        as_seen = assembly.new_rows({key: rows[key] for key in assembly.inputs.training})
        masks = {key: rows.get(f"{key} unseen", np.zeros(1, dtype=bool)) for key in self._terms}
        unseen = {self._effects(key): mask for key, mask in masks.items() if mask.any()}

        def at(hyper: Array) -> NewRows:
            new, priors = as_seen(hyper), assembly.priors(hyper)
            offset, design, variance = (
                new.offset.copy(),
                new.design.copy(),
                np.zeros(len(new.noise)),
            )
            for name, mask in unseen.items():
                offset[mask], design[mask], loadings = integrate_out(
                    priors[name], assembly.coefficients.columns[name], offset[mask], design[mask]
                )
                variance[mask] += np.square(loadings).sum(axis=1)
            return NewRows(offset, design, new.noise, variance)

        return at if unseen else as_seen


def read_bambi(fit: Fit, model: Any, var_name: str | None) -> Reading:
    """Read a ``bambi.Model``, built or not."""
    if model.backend is None or not model.built:
        model = copy.copy(model)
        model.build()
    return _BambiReader(fit, model, var_name).reading()
