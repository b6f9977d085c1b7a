"""The left side of a Bambi formula: transforms, trials, censoring, and labels of outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.bambi.components import Component, read_component
from pymc_cpp.readers.bambi.expressions import Applied, Expression, read_expression
from pymc_cpp.readers.bambi.terms import Term, parameters_of
from pymc_cpp.readers.response import Censoring, ResponseTransform

TRIALS = "trials"
_STATUS_CODES = {"left": -1.0, "none": 0.0, "right": 1.0}


def response_term(model: Any) -> Any:
    """Return Bambi's own description of the response."""
    return getattr(model, "response_term", None) or model.response_component.term


def _source(model: Any) -> Any:
    return parameters_of(model)[
        model.family.likelihood.parent
    ].design.response.term.term.components[0]


def response_columns(model: Any, data: pd.DataFrame) -> pd.DataFrame:
    """Return the numeric columns on the left side of the formula."""
    return data.filter(_source(model).var_names).select_dtypes("number")


@dataclass(frozen=True)
class _Transform:
    """Applies the left side of a formula to new values of its first column."""

    component: Component

    def __call__(self, values: Array, table: Table) -> Array:
        first, *others = self.component.expression.columns()
        given = {x.label: x for x in table.columns()} if others and not table.lazy else {}
        if missing := [name for name in others if name not in given]:
            raise table.lacks(f"the column(s) {missing} of the response", "Add them.")
        frame = pd.DataFrame({first: values} | {name: given[name].numbers() for name in others})
        return self.component.values(frame)[:, 0]


def response_transform(model: Any, data: pd.DataFrame) -> ResponseTransform | None:
    """Describe a response that is one function of some columns, as ``np.log(y)`` is."""
    source = _source(model)
    if (
        not hasattr(source, "call")
        or source.kind != "numeric"
        or np.size(source.value) != len(data)
    ):
        return None
    try:
        component = read_component(source, data)
    except ValueError:  # y_new cannot be transformed; the check of its range remains
        return None
    if not isinstance(component.expression, Applied):
        return None
    return ResponseTransform(source.name, component.expression.columns()[0], _Transform(component))


@dataclass(frozen=True)
class _Repeated(Expression):
    value: float

    def __call__(self, frame: pd.DataFrame) -> Array:
        return np.full(len(frame), self.value)


def trials_term(model: Any, data: pd.DataFrame) -> Term:
    """Describe the second argument of ``p(successes, trials)``."""
    source = _source(model)
    call = read_expression(source, data)
    assert isinstance(call, Applied)
    trials = call.args[1] if len(call.args) > 1 else call.kwargs["trials"]
    if not trials.columns():
        trials = _Repeated(float(np.ravel(trials(data))[0]))
    values = np.asarray(trials(data), dtype=float)[:, None]
    return Term(TRIALS, "response", "offset", [Component(source.name, trials, values)], [])


def case_weights(model: Any) -> Array | None:
    """Return the second argument of ``weighted(y, weights)``."""
    term = response_term(model)
    return np.asarray(term.data, dtype=float)[:, 1] if term.is_weighted else None


def warn_of_weighted_gamma(model: Any) -> None:
    """Bambi passes a weighted Gamma its mean and sd where PyMC takes a shape and a rate."""
    if response_term(model).is_weighted and model.family.likelihood.name == "Gamma":
        warn(
            "Bambi, as of 0.21, builds weighted() wrongly for the gamma family: it samples a model "
            "whose mean does not depend on the predictors, and these results are that model's. "
            "Repeat the rows by their weights, or write the model in PyMC."
        )


def warn_of_ignored_intervals(model: Any) -> None:
    """Bambi takes ``censored(left, right, status)``, but looks for the status in ``right``."""
    term = response_term(model)
    if term.is_censored and np.shape(term.data)[1] == 3:
        warn(
            "Bambi does not fit censored(left, right, status) as intervals: it ignores the status, "
            "and samples a model in which the left ends are exact responses. The predictions are "
            "that model's, and so too early. Fit the midpoints with censored(time, status), or the "
            "intervals as ordered categories."
        )


def _status_codes(status: Expression, table: Table) -> Array:
    wanted = status.columns()
    frame = pd.DataFrame({x.label: x.cells() for x in table.columns() if x.label in wanted})
    labels = pd.Series(np.asarray(status(frame.infer_objects()), dtype=object))
    labels = labels.mask(frame.isna().any(axis=1))
    codes = labels.map(_STATUS_CODES)
    if len(unknown := labels[codes.isna() & labels.notna()]):
        raise ValueError(
            f"X_new has the censoring status {unknown.iloc[0]!r} in {wanted}. Use one of "
            f"{list(_STATUS_CODES)}."
        )
    return codes.to_numpy(float)


def read_censoring(model: Any, data: pd.DataFrame, otherwise: Censoring | None) -> Censoring | None:
    """Describe the second argument of ``censored(time, status)``."""
    if not response_term(model).is_censored:
        return otherwise
    call = read_expression(_source(model), data)
    assert isinstance(call, Applied)
    status = call.args[-1]
    mend = f"Give X_new the column(s) {status.columns()}, as in training"
    if not status.columns():
        mend = "Make the status a column of the data and of X_new"
    return Censoring(mend if otherwise else "", status.columns(), partial(_status_codes, status))


def _codes(known: KnownLabels, codes: Array, column: Column) -> Array:
    """Read labels of outcomes. Where those are not numbers, their codes serve too."""
    present = ~pd.isna(column.cells())
    outcomes = np.full(len(present), np.nan)
    part = replace(column, values=column.cells()[present])
    numeric = column.values.dtype.kind in "biuf"
    if not present.any() or (
        numeric
        and min(map(known.position, part.factorised()[1])) < 0
        and all(isinstance(x, str) for x in known.labels)
    ):
        return column.numbers(allow_missing=True)
    outcomes[present] = codes[part.positions(known, "Use the labels of the training responses.")]
    return outcomes


def categories(model: Any) -> list[Any]:
    """Return the labels of a response that has some, in the order of their numbers."""
    source = _source(model)
    return list(source.levels) if source.kind == "categoric" else []


def outcome_reader(
    model: Any, data: pd.DataFrame, response: Array
) -> Callable[[Column], Array] | None:
    """Return a reader of responses that are labels, given the numbers that they became."""
    source = _source(model)
    if source.kind != "categoric":
        return None
    first = pd.Series(response, np.asarray(read_expression(source, data)(data), dtype=object))
    first = first[~first.index.duplicated()]
    return partial(_codes, KnownLabels(first.index), first.to_numpy())
