"""From a user's arguments to the model that CPP runs on, with the warnings that this raises."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_cpp._cautions import warn_of_limits, warn_of_outliers
from pymc_cpp._containers import Container, read_groups
from pymc_cpp._errors import explained
from pymc_cpp._tables import Table, conform, read_table
from pymc_cpp._warnings import warn
from pymc_cpp.core import robust as conformity
from pymc_cpp.core.conditioning import central_loo
from pymc_cpp.core.form import Array, GaussianForm
from pymc_cpp.core.noise_scale import transform_variance
from pymc_cpp.core.predictive import NoiseMixture
from pymc_cpp.core.tuning import ALPHAS, cross_validate
from pymc_cpp.readers import read_fit
from pymc_cpp.readers.fit import Fit, Reading

_UNREAD = (
    "Check that it is the model that was sampled. If so, it uses something that CPP cannot follow: "
    "compute that outside the model and pass it as pm.Data, or use pm.sample_posterior_predictive."
)
_UNLIKE = "Give its columns the types and the shapes that they had in training."


def read_inputs(
    idata: Container, X_new: Any, model: Any, X: Any, var_name: str | None
) -> tuple[Fit, Reading, Table]:
    """Read a fit, and the table of new rows that goes with it."""
    fit = Fit(read_groups(idata))
    table = read_table(X_new, "X_new")
    training = None if X is None else read_table(X, "X")
    with explained("The model could not be read", _UNREAD):
        reading = read_fit(fit, model, var_name, training)
    width, names = reading.width, list(reading.names)
    if training is not None:
        width, names = len(training.columns()), [*(training.labels() or ()), *names]
    form = replace(reading.form, new_rows=partial(_explain_twice, reading.form.new_rows))
    reading = replace(reading, form=form, encode=partial(_explain, reading.encode))
    return fit, reading, conform(table, width, names)


def _explain(function: Callable[[Any], Any], argument: Any) -> Any:
    with explained("The model could not be applied to X_new", _UNLIKE):
        return function(argument)


def _explain_twice(function: Callable[[Any], Any], argument: Any) -> Any:
    return partial(_explain, _explain(function, argument))


@dataclass(frozen=True)
class Prepared:
    """The model that CPP runs on.

    Attributes
    ----------
    form : GaussianForm
    mixture : NoiseMixture
    outlier : ndarray of bool, shape (n,)
    attrs : dict
    """

    form: GaussianForm
    mixture: NoiseMixture
    outlier: Array
    attrs: dict[str, Any]


def prepare(
    reading: Reading, robust: bool, transform: str | Callable[[Array], Array] | None
) -> Prepared:
    """Flag the training rows; on request, weight them and transform the noise variance."""
    form, mixture = reading.form, reading.mixture
    attrs = {"method": "CPP as in Roy and Ghosh"}
    if robust:
        form, found = conformity.reweight(form)
        outlier = found.outlier
        attrs = {
            "method": "CPP on reweighted rows: an extension by pymc_cpp, not the paper's method",
            "refit_advised_for": ", ".join(found.distorted) or "none",
        }
        warn_of_limits(found)
    else:
        found = conformity.screen(form)
        outlier = found.outlier & found.decisive
        if outlier.any() and form.weights is None:  # a Student-t fit expects outliers
            warn_of_outliers(reading.labels, found)
    if transform is not None:
        form = transform_variance(form, transform)
    if robust:
        loo = central_loo(form)
        mixture = conformity.fit_noise(loo.residual, loo.latent, loo.noise, outlier)
    return Prepared(form, mixture, outlier, attrs)


def choose_alpha(prepared: Prepared) -> tuple[float, dict[str, Any]]:
    """Choose alpha by cross-validation; return it, and the attrs that record the curve."""
    curve = cross_validate(prepared.form, prepared.mixture)
    if curve.flat:
        warn(
            f"The cross-validated score is flat in alpha: it varies by {np.ptp(curve.score):.2g} "
            "nats a row, too little to choose by. alpha=1 is used; pass it to skip the search."
        )
    return curve.alpha, {
        "alpha_grid": ALPHAS.copy(),
        "alpha_score": curve.score,
        "alpha_score_se": curve.error,
        "alpha_curve_flat": int(curve.flat),
    }
