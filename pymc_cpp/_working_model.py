"""From a reading to the model that CPP runs on, with the warnings that this raises."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._options import Options
from pymc_cpp._results import advice
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import Divergence, resolve_divergence
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.training_rows import training_summary
from pymc_cpp.core.gaussian.noise_variance import transform_variance
from pymc_cpp.core.prediction.joint import Anchors
from pymc_cpp.core.robust.conformity import Conformity, Screening, screen
from pymc_cpp.core.robust.weights import reweight
from pymc_cpp.core.validation.alpha import ALPHAS, cross_validate
from pymc_cpp.readers import Reading


@dataclass(frozen=True)
class WorkingModel:
    """All that is known before any new row is seen.

    Attributes
    ----------
    estimator : Estimator
        For the model that CPP runs on.
    ordinary : Estimator
        For the user's own posterior; the same object unless weights or draws were changed.
    divergence : Divergence
    anchors : Anchors
    diagnostics : dict of ndarray, each of shape (n,)
    attrs : dict
    """

    estimator: Estimator
    ordinary: Estimator
    divergence: Divergence
    anchors: Anchors
    diagnostics: dict[str, Array]
    attrs: dict[str, Any]


def working_model(reading: Reading, options: Options) -> WorkingModel:
    """Flag the training rows; on request weight them, transform the noise and choose alpha."""
    form = reading.form
    attrs: dict[str, Any] = {"method": "CPP as in Roy and Ghosh", "alpha": options.alpha}
    found: Conformity | Screening
    if options.robust:
        form, found = reweight(form)
        attrs["method"] = "CPP on reweighted rows: an extension by pymc_cpp, not the paper's method"
        attrs["refit_advised_for"] = ", ".join(found.distorted) or "none"
        attrs["noise_law"] = found.describe()
        attrs["approximation"] = _approximation(reading, found)
        advice.warn_of_limits(found)
        advice.warn_if_ambiguous(reading.labels, found.ambiguous)
    else:
        found = screen(form)
        if found.gain and not form.family.expects_outliers:
            advice.warn_of_outliers(reading.labels, found)
    if options.variance_transform is not None:
        form = transform_variance(form, options.variance_transform)
    if options.tuned:
        curve = cross_validate(form)
        advice.warn_if_flat(curve)
        attrs |= {
            "alpha": curve.alpha,
            "alpha_grid": ALPHAS.copy(),
            "alpha_score": curve.score,
            "alpha_score_se": curve.error,
            "alpha_curve_flat": int(curve.flat),
        }

    estimator = Estimator(form, options.tolerance)
    attrs |= estimator.accuracy.attrs()
    return WorkingModel(
        estimator,
        estimator if form is reading.form else Estimator(reading.form, options.tolerance),
        resolve_divergence(options.divergence, attrs["alpha"]),
        Anchors.of(estimator),
        _diagnostics(estimator) | {"outlier": found.outlier, "ambiguous": found.ambiguous},
        attrs,
    )


def _approximation(reading: Reading, found: Conformity) -> str:
    parts = [reading.attrs["approximation"], "row weights and noise law fitted at one draw"]
    if found.moved:
        parts.append("hyperparameter draws moved to a Normal approximation under those weights")
    return "; ".join(part for part in parts if part != "none")


def _diagnostics(estimator: Estimator) -> dict[str, Array]:
    mean, sd, leverage = training_summary(estimator)
    weights = estimator.form.row_weights()
    return {
        "loo_mean": mean,
        "loo_sd": sd,
        "response": estimator.form.response,
        "leverage": leverage,
        "weight": weights / np.max(weights, initial=1.0),
    }
