"""All that comes before the new rows: flags, weights and alpha, with the warnings they raise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._options import Options
from pymc_cpp._results import advice
from pymc_cpp._results.flags import describe_rows
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.objective.divergences import Divergence, resolve_divergence
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.posterior.noise_variance import transform_variance
from pymc_cpp.core.prediction.extrapolation import KeptRanges
from pymc_cpp.core.prediction.outputs import OutputBuilder
from pymc_cpp.core.prediction.predictors import ConditionedDraws, PredictorDraws, own_draws
from pymc_cpp.core.prediction.specification import OutputSpecification
from pymc_cpp.core.robust.driver import RobustFit, reweight
from pymc_cpp.core.robust.row_sets import stretched_curves
from pymc_cpp.core.robust.screening import screen
from pymc_cpp.core.validation.alpha import ALPHAS, cross_validate
from pymc_cpp.readers import ModelSpecification

Attrs = dict[str, Any]
_LINEARISATIONS = 3  # the first mends the fit, and the others only rows near the edge
_TRIMMED = 0.2  # twice the share of errors that routine data have at worst (Hampel, 1986)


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
def prepare(specification: ModelSpecification, options: Options) -> PreparedFit:
    """Flag the training rows; on request weight them, transform the noise and choose alpha."""
    plain, transform = central_posterior(specification.model), options.variance_transform
    divergence = resolve_divergence(options.divergence, options.alpha)
    plain.check_options(divergence, transforms_variance=transform is not None)

    posterior, flags, attrs = (_robust if options.robust else _plain)(specification, plain)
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
    if screening.gain and not plain.model.likelihood.expects_outliers:
        advice.warn_of_outliers(specification.labels, screening)
    advice.warn_of_absorbed(specification.labels, screening.sets)
    likelihood = specification.attrs["likelihood"]
    advice.warn_if_overdispersed(likelihood, screening.variance_inflation, consequence="plain")
    flags = describe_rows(
        plain.model,
        screening.sets,
        screening.outlier,
        screening.ambiguous,
        screening.probability,
        screening.standardised,
    )
    return plain, flags, {"method": "CPP as in Roy and Ghosh"}


def robust_fit(specification: ModelSpecification, plain: ConditionalPosterior) -> RobustFit:
    """Run robust mode. A mean that is not linear is linearised again, until the flags rest."""
    first = reweight(plain)
    if first.diagnostics.outlier.all():
        raise ValueError(
            "No training row fits the rest of the model, so robust mode has none to keep. The "
            "errors may lie in a prior, a Potential or another likelihood, which it cannot check. "
            "Write censored rows with pm.Censored, or use robust=False."
        )
    if specification.linearise_without is None:
        return first
    robust = first
    left_out, misfit = first.diagnostics.outlier, np.abs(first.diagnostics.standardised)
    # Errors may have bent the curve so far that no line through it fits the other rows. So where
    # only a losing fit sees any, the worst rows are trimmed for a trial.
    if not left_out.any() and any(np.any(x.clean < 0.5) for x in first.diagnostics.fits):
        left_out = misfit > np.quantile(misfit, 1 - _TRIMMED)
    for _ in range(_LINEARISATIONS * left_out.any()):
        if (model := specification.linearise_without(left_out)) is None:
            if robust.diagnostics.outlier.any():
                advice.warn_of_one_linearisation()
            break
        robust = reweight(central_posterior(model))
        if not (flags := robust.diagnostics.outlier).any():
            return robust if first.diagnostics.outlier.any() else first
        if np.array_equal(flags, left_out):
            break
        left_out = flags
    return robust


def find_errors(specification: ModelSpecification, plain: ConditionalPosterior) -> RobustFit:
    """Run robust mode on the training rows, and warn where its flags need care."""
    robust = robust_fit(specification, plain)
    diagnostics = robust.diagnostics
    advice.warn_if_no_majority(diagnostics)
    advice.warn_of_sets(robust.sets)
    if diagnostics.outlier.any():
        advice.warn_of_unchecked_data(specification.potentials)
    advice.warn_of_stretched_curves(stretched_curves(plain, diagnostics.outlier))
    advice.warn_of_pinned_effects(robust.pinned)
    advice.warn_of_rival(specification.labels, diagnostics.outlier, diagnostics.rival)
    advice.warn_if_ambiguous(specification.labels, diagnostics.ambiguous)
    return robust


def robust_flags(robust: RobustFit) -> dict[str, Array]:
    """Describe the training rows as robust mode sees them."""
    rows = robust.diagnostics
    return describe_rows(
        robust.posterior.model,
        robust.sets,
        rows.outlier,
        rows.ambiguous,
        robust.probability,
        rows.residual,
        rows.rival,
    )


def _robust(
    specification: ModelSpecification, plain: ConditionalPosterior
) -> tuple[ConditionalPosterior, dict[str, Array], Attrs]:
    robust = find_errors(specification, plain)
    diagnostics = robust.diagnostics
    inflation = robust.outliers.variance_inflation(diagnostics.best)
    advice.warn_if_distorted(robust.distorted)
    advice.warn_if_overdispersed(specification.attrs["likelihood"], inflation, consequence="robust")

    parts = [specification.attrs["approximation"], "row weights and noise law fitted at one draw"]
    if specification.linearise_without is not None and diagnostics.outlier.any():
        parts.append("linearised again without the outliers, if the model has a gradient")
    if robust.moved:
        parts.append("hyperparameter draws moved to a Normal approximation under those weights")
    if plain.model.own_draws is not None and robust.posterior.model.own_draws is None:
        parts.append("the linear predictor drawn from its Normal approximation")
    attrs = {
        "method": "CPP on reweighted rows: an extension by pymc_cpp, not the paper's method",
        "refit_advised_for": ", ".join(robust.distorted) or "none",
        "noise_law": robust.outliers.describe(diagnostics.best),
        "approximation": "; ".join(part for part in parts if part != "none"),
    }
    return robust.posterior, robust_flags(robust), attrs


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
