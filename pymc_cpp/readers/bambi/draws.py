"""Undo Bambi's tidying of the draws, so that they are again those of its PyMC model."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.bambi.terms import Term, name_of, parameters_of, read_terms
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL
from pymc_cpp.readers.variables import Draws, Terms, UnconstrainedDensity, Variables


def built(model: Any) -> Any:
    """Return the model, or a built copy of it."""
    if model.backend is None or not model.built:
        model = copy.copy(model)
        model.build()
    return model


def training_rows(model: Any) -> pd.DataFrame:
    """Return the rows of the data that Bambi kept."""
    if not model.dropna:
        return model.data
    used = set().union(*(x.design.model.var_names for x in parameters_of(model).values()))
    return model.data.dropna(subset=[name for name in model.data.columns if name in used])


def _terms(model: Any) -> list[Term]:
    return [term for key in parameters_of(model) for term in read_terms(model, key, None)]


def _with_offsets(fit: Fit, graph: Any, terms: Sequence[Term]) -> Fit:
    """Bring back the standardised group effects, which Bambi drops."""
    posterior = fit.posterior
    return fit.with_draws(
        {
            offset: posterior[term.name] / posterior[term.sigma_name]
            for term in terms
            if (offset := f"{term.name}_offset") in graph.named_vars and offset not in posterior
        }
    )


def _centred(fit: Fit, model: Any, terms: Sequence[Term], sign: int = 1) -> Fit:
    """Move the intercepts back to the means of the predictors, or with a `sign` of -1 away."""
    changes: dict[str, Any] = {}
    for term in terms:
        if term.centre is not None:
            name = name_of(parameters_of(model)[term.parameter].intercept_term)
            level = changes.get(name, fit.posterior[name])  # with one for each category, if several
            slopes = fit.posterior[term.name].transpose(*level.dims, ...).to_numpy()
            changes[name] = level + sign * slopes.reshape(*level.shape, -1) @ term.centre.astype(
                float
            )
    return fit.with_draws(changes)


def versions_of_draws(fit: Fit, model: Any) -> list[Fit]:
    """Return the ways to read the draws, the likelier first.

    Bambi moves the intercepts of the fits that it signs. Variational draws bypass that.
    """
    terms = _terms(model)
    try:
        untouched = _with_offsets(fit, model.backend.model, terms)
        if not any(term.centre is not None and np.any(term.centre) for term in terms):
            return [untouched]
        options = [_centred(untouched, model, terms), untouched]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"idata does not match the terms of the model ({error}). {ANOTHER_MODEL}"
        ) from error
    signed = fit.posterior.attrs.get("modeling_interface") == "bambi"
    return options if signed or fit.from_mcmc else options[::-1]


@dataclass
class TidiedVariables(Variables):
    """A PyMC model's `Variables`, with intercepts that are moved as Bambi moved the user's."""

    untidied: Variables
    tidy: Callable[[xr.Dataset], xr.Dataset]

    def __post_init__(self) -> None:
        inner = self.untidied
        self.model, self.exact, self.others = inner.model, inner.exact, inner.others

    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        """See `Variables`."""
        return self.untidied.free(theta, coefficients, origins)

    def terms(self, free: Draws | None, kept: Array) -> Terms:
        """See `Variables`."""
        return self.untidied.terms(free, kept)

    def density(self, kept: Array) -> UnconstrainedDensity:
        """See `Variables`."""
        return self.untidied.density(kept)

    def posterior(self, free: Draws, kept: Array, generator: np.random.Generator) -> xr.Dataset:
        """See `Variables`."""
        return self.tidy(self.untidied.posterior(free, kept, generator))


def tidied(model: Any, fit: Fit, version: Fit, posterior: xr.Dataset) -> xr.Dataset:
    """Move the intercepts of a `posterior`, if the chosen `version` had to move the fit's back."""
    if all(x.equals(version.posterior[name]) for name, x in fit.posterior.items()):
        return posterior
    return _centred(Fit({"posterior": posterior}), model, _terms(model), -1).posterior
