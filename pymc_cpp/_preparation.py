"""All that comes before the new rows: flags, weights and alpha, with the warnings they raise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._known_rows import known_attrs
from pymc_cpp._options import Options
from pymc_cpp._results import advice
from pymc_cpp._review import Review
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.objective.divergences import Divergence, resolve_divergence
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.posterior.noise_variance import transform_variance
from pymc_cpp.core.prediction.extrapolation import KeptRanges
from pymc_cpp.core.prediction.outputs import OutputBuilder
from pymc_cpp.core.prediction.predictors import ConditionedDraws, PredictorDraws, own_draws
from pymc_cpp.core.prediction.specification import OutputSpecification
from pymc_cpp.core.robust.distortions import stretched_curves
from pymc_cpp.core.robust.driver import KnownRows, RobustFit, robust_fit
from pymc_cpp.core.robust.screening import screen
from pymc_cpp.core.robust.weighting import describe, variance_inflation
from pymc_cpp.core.validation.alpha import ALPHAS, cross_validate
from pymc_cpp.readers import ModelSpecification

Attrs = dict[str, Any]


@dataclass(frozen=True)
class PreparedFit:
    """All that is known before any new row is seen.

    Attributes
    ----------
    solver, divergence, plugin, draws, ranges
        As for `OutputBuilder`.
    diagnostics : dict of ndarray, each of shape (n,)
    attrs : dict
    non_normal : bool
        Whether the user has been warned of the Laplace approximation for all rows.
    """

    solver: DrawSolver
    divergence: Divergence
    plugin: PredictorDraws
    draws: PredictorDraws
    ranges: KeptRanges
    diagnostics: dict[str, Array]
    attrs: Attrs
    non_normal: bool

    def builder(self, outputs: OutputSpecification) -> OutputBuilder:
        """Return the means to predict new rows."""
        return OutputBuilder(
            self.solver, self.divergence, self.plugin, self.draws, self.ranges, outputs
        )


@np.errstate(all="ignore")  # a likelihood is often evaluated far in its tails
def prepare(specification: ModelSpecification, options: Options, known: KnownRows) -> PreparedFit:
    """Flag the training rows; on request weight them, transform the noise and choose alpha."""
    plain, transform = central_posterior(specification.model), options.variance_transform
    divergence = resolve_divergence(options.divergence, options.alpha)
    plain.check_options(divergence, transforms_variance=transform is not None)

    posterior, flags, attrs = (
        _robust(specification, plain, known) if options.robust else _plain(specification, plain)
    )
    if transform is not None:
        posterior = transform_variance(posterior, transform)
    attrs |= _chosen_alpha(posterior) if options.tuned else {"alpha": options.alpha}
    weights = posterior.model.row_weights()
    non_normal = advice.warn_if_non_normal(posterior.non_normality(), weights)

    solver = DrawSolver(posterior, options.tolerance)
    unchanged = posterior is plain or posterior.model.own_draws is not None
    plugin = own_draws(plain) or ConditionedDraws(
        solver if unchanged else DrawSolver(plain, options.tolerance)
    )
    mean, sd, leverage = solver.loo_summary()
    diagnostics = {"loo_mean": mean, "loo_sd": sd, "response": plain.model.response}
    diagnostics |= {"leverage": leverage, "weight": weights / np.max(weights, initial=1.0)}
    return PreparedFit(
        solver,
        resolve_divergence(options.divergence, attrs["alpha"]),
        plugin,
        plugin if unchanged else ConditionedDraws(solver),
        KeptRanges(plain.model.columns, flags["outlier"]),
        diagnostics | flags,
        attrs | solver.attrs(),
        non_normal,
    )


def _plain(
    specification: ModelSpecification, plain: ConditionalPosterior
) -> tuple[ConditionalPosterior, dict[str, Array], Attrs]:
    screening = screen(plain)
    review = Review(specification, screening.accounts, screening.findings)
    if sets := [x for x in screening.findings.account.errors.sets if x.kind != "code"]:
        advice.warn_of_absorbed(specification.labels, sets)
        review.warn_of_misfit()
    elif screening.harmful and not plain.model.likelihood.expects_outliers:
        advice.warn_of_outliers(specification.labels, screening)
        review.warn_of_misfit()
    likelihood = specification.attrs["likelihood"]
    advice.warn_if_overdispersed(likelihood, screening.variance_inflation, consequence="plain")
    return plain, review.diagnostics(), {"method": "CPP as in Roy and Ghosh"}


def checked_robust_fit(
    specification: ModelSpecification, plain: ConditionalPosterior, known: KnownRows, use: str
) -> tuple[RobustFit, Review]:
    """Run robust mode, report what it drops, and warn where its flags need care for some `use`."""
    robust = robust_fit(plain, specification.linearise_without, known)
    findings, labels = robust.findings, specification.labels
    review = Review(specification, robust.accounts, findings, known)
    review.log_dropped()
    if robust.stale and use == "robust":  # a robust posterior checks itself
        advice.warn_of_one_linearisation()
    advice.warn_if_no_majority(findings.outlier[~known.drop])
    if findings.outlier.any():
        advice.warn_of_unchecked_data(specification.potentials)
    advice.warn_of_stretched_curves(stretched_curves(plain, findings.outlier))
    advice.warn_of_pinned_effects(robust.pinned)
    advice.warn_of_rival(labels, findings.account.errors.wrong, findings.rival)
    advice.warn_if_ambiguous(labels, findings.ambiguous)
    likelihood, inflation = specification.attrs["likelihood"], variance_inflation(robust.posterior)
    narrow = advice.warn_if_overdispersed(likelihood, inflation, consequence=use)
    if findings.outlier.any() or not narrow:  # that warning has said all there is to say
        review.warn_of_misfit()
    return robust, review


def _robust(
    specification: ModelSpecification, plain: ConditionalPosterior, known: KnownRows
) -> tuple[ConditionalPosterior, dict[str, Array], Attrs]:
    robust, review = checked_robust_fit(specification, plain, known, "robust")
    advice.warn_if_distorted(robust.distorted)

    parts = [specification.attrs["approximation"], "row weights and noise law fitted at one draw"]
    if specification.linearise_without is not None and robust.findings.outlier.any():
        parts.append("linearised again without the outliers, if the model has a gradient")
    if robust.moved:
        parts.append("hyperparameter draws moved to a Normal approximation under those weights")
    if plain.model.own_draws is not None and robust.posterior.model.own_draws is None:
        parts.append("the linear predictor drawn from its Normal approximation")
    attrs = {
        "method": "CPP on reweighted rows: an extension by pymc_cpp, not the paper's method",
        "refit_advised_for": ", ".join(robust.distorted) or "none",
        "noise_law": describe(robust.findings.account),
        "approximation": "; ".join(part for part in parts if part != "none"),
        **known_attrs(known, specification.labels),
    }
    return robust.posterior, review.diagnostics(), attrs


def _chosen_alpha(posterior: ConditionalPosterior) -> Attrs:
    curve = cross_validate(posterior)
    advice.warn_if_flat(curve)
    return {
        "alpha": curve.alpha,
        "alpha_grid": ALPHAS.copy(),
        "alpha_score": curve.score,
        "alpha_score_se": curve.error,
        "alpha_curve_flat": int(curve.flat),
    }
