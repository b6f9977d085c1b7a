"""Choose the reader for a fit."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pymc_cpp._tables import Table
from pymc_cpp._tables.row_numbers import count_numbered, unnamed
from pymc_cpp._util.errors import explained
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.conjugate import CONJUGATE_MARK, read_conjugate
from pymc_cpp.readers.fit import Fit, UnsupportedError
from pymc_cpp.readers.no_model.reader import read_inferred
from pymc_cpp.readers.specification import ModelSpecification

_UNREAD = (
    "Check that it is the model that was sampled. If so, it uses something that CPP cannot follow: "
    "compute that outside the model and pass it as pm.Data."
)
REFIT_INSTEAD = (
    " If the model has a log-likelihood for each row, pymc_cpp.robust_posterior can still refit it "
    "without its wrong rows; predict from that with pm.sample_posterior_predictive."
)
_NOT_THE_MODELS_FAULT = "another model", "var_name=", "pm.set_data", "X has"
_UNLIKE = "Give its columns the types and the shapes that they had in training."


def _explain(function: Callable[[Any], Any], argument: Any) -> Any:
    with explained("The model could not be applied to X_new", _UNLIKE):
        return function(argument)


def _explain_twice(function: Callable[[Any], Any], argument: Any) -> Any:
    return partial(_explain, _explain(function, argument))


def read_fit(
    fit: Fit,
    model: Any,
    var_name: str | None,
    training: Table | None,
    *,
    with_variables: bool = False,
) -> ModelSpecification:
    """Read a fit, given the table of `training` predictors if the user passed one.

    The result holds the user's model only if `with_variables`.
    """
    model = find_model(fit, model)
    try:
        with explained("The model could not be read", _UNREAD):
            specification = _run_reader(fit, model, var_name, training, infer=not with_variables)
    except ValueError as error:
        if fit.stuck and not isinstance(error, UnsupportedError):
            raise ValueError(f"The fit could not be read. {fit.stuck}") from error
        if model is not None and not any(x in str(error) for x in _NOT_THE_MODELS_FAULT):
            error.args = (f"{error}{REFIT_INSTEAD}",)
        raise
    if not with_variables:
        specification = replace(specification, variables=None)
    if fit.stuck:
        warn(f"{fit.stuck} Until then the predictions are not to be trusted.")
    if training is not None:
        specification = _with_training_table(specification, training)
    if not specification.indexed:
        numbered = count_numbered(specification.labels, fit.posterior.indexes)
        specification = replace(specification, numbered=numbered)
    specification = specification.with_latent_at(
        partial(_explain_twice, specification.model.latent_at)
    )
    return replace(specification, encode=partial(_explain, specification.encode))


def _with_training_table(specification: ModelSpecification, training: Table) -> ModelSpecification:
    """Take the names, the labels and the values of the user's own table."""
    labels, index, table = specification.labels, training.index.to_flat_index(), specification.table
    rows: Any = slice(None)
    # Rows that the model does not label are numbered, and take the labels that they have in X.
    if unnamed(labels) and labels.isin(range(len(index))).all():
        rows, labels = labels, index[labels].rename(labels.name)
        specification = replace(specification, indexed=bool(training.labels()))
    if (
        table is None
        and training.labels()
        and not training.lazy
        and len(index[rows]) == len(labels)
    ):
        table = pd.DataFrame({x.label: x.values for x in training.columns()}).iloc[rows]
    names, width = [*(training.labels() or ()), *specification.names], len(training.columns())
    return replace(specification, width=width, names=names, labels=labels, table=table)


def find_model(fit: Fit, model: Any) -> Any:
    """Return the PyMC or Bambi model of a fit, by default that in context; or None."""
    # Whoever has a model has imported its library; the others need not wait for that import.
    pymc = sys.modules.get("pymc")
    if model is None and pymc is not None and CONJUGATE_MARK not in fit.constants.attrs:
        model = pymc.Model.get_context(error_if_none=False)
    if is_bambi(model):
        return model
    # In PyMC 6, a frozen model is no pm.Model, but shares its base class.
    kind = getattr(pymc.model.core, "BaseModel", pymc.Model) if pymc else ()
    if model is not None and not isinstance(model, kind):
        raise TypeError(
            f"model is a {type(model).__name__}. Pass the pm.Model or bambi.Model that was "
            "sampled; a wrapper mostly holds it as .model."
        )
    if fit.posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError("idata comes from Bambi. Pass the bambi.Model itself as model=.")
    return model


def is_bambi(model: Any) -> bool:
    """Tell whether a model is Bambi's, without importing it."""
    return isinstance(model, getattr(sys.modules.get("bambi"), "Model", ()))


def _run_reader(
    fit: Fit, model: Any, var_name: str | None, training: Table | None, *, infer: bool
) -> ModelSpecification:
    if model is None and CONJUGATE_MARK in fit.constants.attrs:
        return read_conjugate(fit, var_name, training)
    if is_bambi(model):
        from pymc_cpp.readers.bambi import read_bambi

        return read_bambi(fit, model, var_name)
    if model is None and not infer:
        raise UnsupportedError(
            "A robust posterior needs the model's own priors and variables. Pass the model that "
            "was sampled as model=, or call this within its context."
        )
    if model is None:
        return read_inferred(fit, var_name, training)

    from pymc_cpp.readers.pymc.reader import read_pymc

    return read_pymc(fit, model, var_name, training)
