"""Predict each training row from the others, with no new sampling.

Given the hyperparameters, the posterior leaves a row out itself. Importance weights take it out of
their draws too:

    p(y[i] | others) = sum over t of r[t] p(y[i] | others, theta[t]),   r[t] ~ 1 / that density

Robust mode's weights and noise are fitted again without each fold. The fold's rows then go back in,
as that fit weights them, and a row's own weight has no part in its prediction.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import folds
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.base import LeaveOneOutScores
from pymc_cpp.core.robust.driver import RobustFit, reweight
from pymc_cpp.core.robust.em import run_em
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment

# As many draws are used as have posteriors of this size in all, within bounds.
_DRAW_BYTES, _FEWEST_DRAWS, _MOST_DRAWS = 2e8, 16, 256
_COSTLY_DRAWS = 32  # where each takes an iteration, or is only for a correction
# Below this share of effective draws, a row has moved the hyperparameters too far to reweight.
_LEAST_EFFECTIVE, _MOST_REFITS = 0.25, 6
_ERROR, _LOG_DENSITY = range(2)  # positions among the scores


def plain_scores(
    posterior: ConditionalPosterior, divergence: Divergence
) -> list[LeaveOneOutScores]:
    """Score the plug-in and CPP. The shifts are those of the central draw."""
    hyper, n = posterior.model.hyper, len(posterior.model.response)
    count = int(np.clip(_DRAW_BYTES / posterior.gaussian.nbytes, _FEWEST_DRAWS, _MOST_DRAWS))
    count = count if posterior.closed_form else _COSTLY_DRAWS
    shifts = np.zeros(n), posterior.loo_shifts(divergence)

    def at(theta: Array) -> list[LeaveOneOutScores]:
        conditional = posterior.at(theta)
        return [conditional.loo_scores(shift) for shift in shifts]

    thetas = hyper.draws[hyper.sample(count if hyper.names else 1)]
    each = np.array(list(thread_map(at, thetas)))  # by draw, method, score and row
    shares = softmax(-each[:, 0, _LOG_DENSITY], axis=0)
    log_shares = -each[:, 0, _LOG_DENSITY] - logsumexp(-each[:, 0, _LOG_DENSITY], axis=0)
    mixed = np.einsum("tn,tmsn->msn", shares, each)
    mixed[:, _LOG_DENSITY] = logsumexp(log_shares[:, None] + each[:, :, _LOG_DENSITY], axis=0)

    effective = 1 / np.square(shares).sum(axis=0) / len(thetas)
    rows = [i for i in np.argsort(effective)[:_MOST_REFITS] if effective[i] < _LEAST_EFFECTIVE]
    if rows and posterior.closed_form and posterior.model.weights is None:
        mixed[:, :2, rows] += _refitted(posterior, rows) - mixed[0][:2, rows]
    return [
        LeaveOneOutScores(*scores + posterior.loo_correction(shift))
        for scores, shift in zip(mixed, shifts, strict=True)
    ]


def _refitted(posterior: ConditionalPosterior, rows: list[int]) -> Array:
    """Return some rows' errors and log densities, (2, k), from the evidence with and without."""
    model, every = posterior.model, np.arange(len(posterior.model.response))

    def fit(weights: Array) -> tuple[Array, float]:
        weighted = posterior.with_model(replace(model, weights=weights))
        adjustment, evidence = LaplaceAdjustment(model.hyper), weighted.evidence()
        errors = weighted.at(adjustment.mode(evidence)).loo_scores().error
        return errors, adjustment.log_evidence(evidence)

    whole, scores = fit(np.ones(len(every)))[1], []
    for row in rows:
        errors, without = fit(1.0 * (every != row))
        scores.append((errors[row], whole - without - 0.5 * np.log(2 * np.pi)))
    return np.transpose(scores)


def robust_scores(plain: ConditionalPosterior, divergence: Divergence) -> LeaveOneOutScores:
    """Score robust CPP."""
    robust, n = reweight(plain), len(plain.model.response)
    outliers, best = robust.outliers, robust.diagnostics.best
    rivals = [
        outliers.resumed(fit)
        for fit in robust.diagnostics.fits
        if fit is best or fit.score > best.score - outliers.rival_nats
    ]
    shift, scores = robust.posterior.loo_shifts(divergence), np.empty((4, n))
    for held in folds(n):
        counted = 1.0 * ~held
        fits = [outliers.null_fit(counted), *(run_em(outliers, x, counted) for x in rivals)]
        if not any(fits):  # too few rows to fit the noise to: robust mode has only its prior tail
            model = replace(robust.posterior.model, weights=None, likelihood=plain.model.likelihood)
            return plain_scores(robust.posterior.with_model(model), divergence)[1]
        fit = outliers.ranked([x for x in fits if x])[0]
        fold_scores = outliers.held_out_posterior(fit, counted).loo_scores(shift)
        scores[:, held] = np.array(fold_scores)[:, held]
    scores[_LOG_DENSITY] -= _optimism(robust)
    return LeaveOneOutScores(*scores)


def _optimism(robust: RobustFit) -> Array | float:
    """Return what each row gains, in nats, by its part in the hyperparameters that no fold refits.

    That is its density at their central values, over the harmonic mean of those at their draws.
    """
    posterior, refitted = robust.posterior, robust.outliers.refitted_columns()
    if refitted.all():
        return 0.0
    hyper = posterior.model.hyper
    thetas = np.where(refitted, posterior.theta, hyper.draws[hyper.sample(_COSTLY_DRAWS)])
    each = np.array([posterior.at(theta).loo_log_density() for theta in thetas])
    return posterior.loo_log_density() + logsumexp(-each, axis=0) - np.log(len(each))
