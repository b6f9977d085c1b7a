"""Undo Bambi's tidying of the draws, so that they are again those of its PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp.readers.bambi.terms import Term, name_of, parameters_of
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL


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


def _centred(fit: Fit, model: Any, terms: Sequence[Term]) -> Fit:
    """Move the intercepts back to the means of the predictors."""
    changes: dict[str, Any] = {}
    for term in terms:
        if term.centre is not None:
            name = name_of(parameters_of(model)[term.parameter].intercept_term)
            shift = fit.draws(term.name).reshape(fit.size, -1) @ term.centre.astype(float)
            shift = xr.Variable(("chain", "draw"), shift.reshape(fit.posterior.sizes["chain"], -1))
            changes[name] = changes.get(name, fit.posterior[name]) + shift
    return fit.with_draws(changes)


def versions_of_draws(fit: Fit, model: Any, terms: Sequence[Term]) -> list[Fit]:
    """Return the ways to read the draws, the likelier first.

    Bambi moves the intercepts of the fits that it signs. Variational draws bypass that.
    """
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
