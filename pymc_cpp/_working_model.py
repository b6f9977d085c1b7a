"""From a reading to the model that CPP runs on, with the warnings that this raises."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_cpp._options import Options
from pymc_cpp._results import advice
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import resolve_divergence
from pymc_cpp.core.draws.anchors import Anchors
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.training_rows import training_summary
from pymc_cpp.core.gaussian.noise_variance import transform_variance
from pymc_cpp.core.linked import weights as linked_weights
from pymc_cpp.core.linked.form import LinkedForm
from pymc_cpp.core.linked.shift import DOUBT
from pymc_cpp.core.linked.sites import first_fit
from pymc_cpp.core.linked.solver import AnchoredSolver, Solver, built_in
from pymc_cpp.core.linked.weights import Weighting
from pymc_cpp.core.prediction.linked_draws import MovedDraws, OwnDraws
from pymc_cpp.core.prediction.linked_outputs import LinkedPlan
from pymc_cpp.core.prediction.outputs import OutputPlan
from pymc_cpp.core.prediction.wanted import Plan, Wanted
from pymc_cpp.core.robust.conformity import Conformity, Screening, screen
from pymc_cpp.core.robust.weights import reweight
from pymc_cpp.core.validation import linked_scores
from pymc_cpp.core.validation.alpha import ALPHAS, AlphaCurve, cross_validate
from pymc_cpp.readers import Reading

# Anchors: for each hyperparameter where they carry the whole posterior, and under a tolerance.
_MOVED_ANCHORS, _FINE_ANCHORS = 6, 64


@dataclass(frozen=True)
class WorkingModel:
    """All that is known before any new row is seen.

    Attributes
    ----------
    plan : callable
        Maps what is wanted to the plan that gives it.
    diagnostics : dict of ndarray, each of shape (n,)
    attrs : dict
    doubted : bool
        Whether the user has been warned of the approximation for all rows.
    """

    plan: Callable[[Wanted], Plan]
    diagnostics: dict[str, Array]
    attrs: dict[str, Any]
    doubted: bool = False


def working_model(reading: Reading, options: Options) -> WorkingModel:
    """Flag the training rows; on request weight them, transform the noise and choose alpha."""
    if reading.linked is None:
        return _gaussian(reading, options)
    with np.errstate(all="ignore"):  # a law is often evaluated far in its tails
        return _linked(reading, reading.linked, options)


def _first_attrs(options: Options) -> dict[str, Any]:
    return {"method": "CPP as in Roy and Ghosh", "alpha": options.alpha}


def _robust_attrs(reading: Reading, found: Conformity | Weighting, moved: bool) -> dict[str, Any]:
    advice.warn_of_limits(found)
    parts = [reading.attrs["approximation"], "row weights and noise law fitted at one draw"]
    parts += ["hyperparameter draws moved to a Normal approximation under those weights"] * moved
    return {
        "method": "CPP on reweighted rows: an extension by pymc_cpp, not the paper's method",
        "refit_advised_for": ", ".join(found.distorted) or "none",
        "noise_law": found.describe(),
        "approximation": "; ".join(part for part in parts if part != "none"),
    }


def _alpha_attrs(curve: AlphaCurve) -> dict[str, Any]:
    advice.warn_if_flat(curve)
    return {
        "alpha": curve.alpha,
        "alpha_grid": ALPHAS.copy(),
        "alpha_score": curve.score,
        "alpha_score_se": curve.error,
        "alpha_curve_flat": int(curve.flat),
    }


def _gaussian(reading: Reading, options: Options) -> WorkingModel:
    form, attrs = reading.form, _first_attrs(options)
    found: Conformity | Screening
    if options.robust:
        form, found = reweight(form)
        attrs |= _robust_attrs(reading, found, found.moved)
        advice.warn_if_ambiguous(reading.labels, found.ambiguous)
    else:
        found = screen(form)
        if found.gain and not form.family.expects_outliers:
            advice.warn_of_outliers(reading.labels, found)
    if options.variance_transform is not None:
        form = transform_variance(form, options.variance_transform)
    if options.tuned:
        attrs |= _alpha_attrs(cross_validate(form))

    estimator = Estimator(form, options.tolerance)
    ordinary = estimator if form is reading.form else Estimator(reading.form, options.tolerance)
    divergence = resolve_divergence(options.divergence, attrs["alpha"])
    return WorkingModel(
        partial(OutputPlan, estimator, ordinary, divergence, Anchors.of(estimator)),
        _diagnostics(estimator) | {"outlier": found.outlier, "ambiguous": found.ambiguous},
        attrs | estimator.accuracy.attrs(),
    )


def _linked(reading: Reading, form: LinkedForm, options: Options) -> WorkingModel:
    built_in(resolve_divergence(options.divergence, options.alpha))
    if options.variance_transform is not None:
        raise ValueError(
            f"variance_transform needs a noise variance, which the {reading.attrs['likelihood']} "
            "likelihood does not have. Leave variance_transform out."
        )
    sites, hyper, attrs = first_fit(form), form.latent.hyper, _first_attrs(options)
    moved_draws, with_errors, count = None, None, None
    if options.robust:
        weighting = linked_weights.reweight(sites)
        best, outlier, moved_draws = weighting.fits[0], weighting.outlier, weighting.draws
        sites, with_errors = best.sites, partial(weighting.judge.contaminated, best)
        attrs |= _robust_attrs(reading, weighting, moved_draws is not None and bool(hyper.names))
        factor = linked_weights.widening(sites)
    else:
        screening, factor = linked_weights.screen(sites)
        outlier = screening.outlier
        if screening.gain:
            advice.warn_of_outliers(reading.labels, screening)
    advice.warn_if_too_narrow(reading.attrs["likelihood"], factor, robust=options.robust)
    if options.tuned:
        attrs |= _alpha_attrs(linked_scores.cross_validate(sites, robust=options.robust))
    if moved_draws is not None:
        hyper, count = replace(hyper, draws=moved_draws), _MOVED_ANCHORS * min(len(hyper.names), 4)
        attrs["approximation"] += "; the linear predictor drawn from its Normal approximation"
    if options.tolerance is not None:
        count = _FINE_ANCHORS

    central = Solver(
        sites,
        built_in(resolve_divergence(options.divergence, attrs["alpha"])),
        robust=options.robust,
    )
    solver, own = AnchoredSolver(central, hyper, count, options.tolerance), OwnDraws(form)
    doubted = advice.warn_if_unsettled(central.left_out.table[DOUBT], sites.weights)
    draws = own if moved_draws is None else MovedDraws(solver, moved_draws)
    mean, variance = linked_weights.left_out_moments(sites)
    discrete = sites.link(sites.marginal[0][:, None]).discrete
    return WorkingModel(
        partial(LinkedPlan, solver, own, draws, with_errors, discrete),
        {
            "loo_mean": mean,
            "loo_sd": np.sqrt(variance),
            "response": form.response,
            "leverage": 1 - 1 / (1 + sites.cavity[1] * sites.shape.fisher),
            "weight": sites.weights,
            "outlier": outlier,
            "ambiguous": np.zeros_like(outlier),
        },
        attrs
        | {
            "tolerance": "approximate" if options.tolerance is None else options.tolerance,
            "accuracy": f"approximate, at {len(solver.solvers)} draw(s) of the hyperparameters",
        },
        doubted,
    )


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
