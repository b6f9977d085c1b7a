"""Undo Bambi's tidying of the draws, so that they are again those of its PyMC model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.bambi.terms import Term, name_of, parameters_of
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL
from pymc_cpp.readers.variables import Draws, UnconstrainedDensity, Variables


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
            shift = fit.draws(term.name).reshape(fit.size, -1) @ term.centre.astype(float)
            shift = xr.Variable(("chain", "draw"), shift.reshape(fit.posterior.sizes["chain"], -1))
            changes[name] = changes.get(name, fit.posterior[name]) + sign * shift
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


@dataclass
class TidiedVariables(Variables):
    """A PyMC model's `Variables`, with intercepts that are moved as Bambi moved the user's."""

    untidied: Variables
    bambi_model: Any
    terms: Sequence[Term]

    def __post_init__(self) -> None:
        inner = self.untidied
        self.model, self.exact, self.others = inner.model, inner.exact, inner.others

    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        """See `Variables`."""
        return self.untidied.free(theta, coefficients, origins)

    def density(self, kept: Array) -> UnconstrainedDensity:
        """See `Variables`."""
        return self.untidied.density(kept)

    def posterior(self, free: Draws, generator: np.random.Generator) -> xr.Dataset:
        """See `Variables`."""
        fit = Fit({"posterior": self.untidied.posterior(free, generator)})
        return _centred(fit, self.bambi_model, self.terms, -1).posterior


def were_moved(fit: Fit, version: Fit) -> bool:
    """Tell whether one of the `versions_of_draws` has other intercepts than the fit."""
    return any(not x.equals(version.posterior[name]) for name, x in fit.posterior.items())
