"""From a user's arguments to the model that CPP runs on, with the warnings that this raises."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._containers import Container, read_groups
from pymc_cpp._warnings import warn
from pymc_cpp.core import robust as conformity
from pymc_cpp.core.conditioning import condition
from pymc_cpp.core.form import Array, GaussianForm
from pymc_cpp.core.noise_scale import transform_variance
from pymc_cpp.core.predictive import NoiseMixture
from pymc_cpp.core.tuning import ALPHAS, cross_validate
from pymc_cpp.readers import orient, read_fit
from pymc_cpp.readers.fit import Fit, Reading
from pymc_cpp.readers.table import Table, read_table

_NAMED_ROWS = 5


def read_inputs(
    idata: Container, X_new: Any, model: Any, X: Any, var_name: str | None
) -> tuple[Fit, Reading, Table]:
    """Read a fit, and the table of new rows that goes with it."""
    fit = Fit(read_groups(idata))
    table = read_table(X_new, "X_new")
    training = None if X is None else read_table(X, "X")
    reading = read_fit(fit, model, var_name, training)
    return fit, reading, orient(table, reading, training)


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
        _warn_of_limits(found)
    else:
        found = conformity.screen(form)
        outlier = found.outlier & found.decisive
        if outlier.any() and form.weights is None:  # a Student-t fit expects outliers
            _warn_of_outliers(reading, found)
    if transform is not None:
        form = transform_variance(form, transform)
    if robust:
        loo = condition(form.training(form.hyper.centre()), form.response, form.weights).loo
        mixture = conformity.fit_noise(loo.residual, loo.latent, loo.noise, outlier)
    return Prepared(form, mixture, outlier, attrs)


def _warn_of_outliers(reading: Reading, found: conformity.Conformity) -> None:
    flagged = np.flatnonzero(found.outlier)
    worst = flagged[np.argsort(-np.abs(found.standardised[flagged]))][:_NAMED_ROWS]
    warn(
        f"{len(flagged)} of {len(found.weights)} training rows look like outliers; the worst are "
        f"{', '.join(map(str, reading.labels[worst]))}. The paper's CPP follows outliers almost as "
        "far as the posterior mean does. Pass robust=True to discount them; cpp_diagnostics has "
        "all the flags."
    )


def _warn_of_limits(found: conformity.Conformity) -> None:
    if not found.has_majority:
        warn(
            f"No clear majority of the training rows conforms: {found.outlier.sum()} of "
            f"{len(found.weights)} are flagged, and the predictions follow the rest. The data may "
            "mix two populations. Look at cpp_diagnostics, and model the mixture."
        )
    if found.distorted:
        warn(
            f"The outliers may have distorted the draws of {', '.join(found.distorted)}, which "
            "robust=True corrects only approximately. For exact results, refit without the rows "
            "flagged in cpp_diagnostics."
        )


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
