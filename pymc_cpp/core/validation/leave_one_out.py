"""Predict each training row from the others, with no new sampling.

Given the hyperparameters, the posterior leaves a row out itself. Importance weights take it out of
their draws too, smoothed as by Vehtari, Simpson, Gelman, Yao and Gabry (2024):

    p(y[i] | others) = sum over t of r[t] p(y[i] | others, theta[t]),   r[t] ~ 1 / that density

Where the weights or a Laplace approximation fail for a row, it takes the first of these that holds:

1. The same importance sampling on the user's own draws of the linear predictor.
2. A fit without the row, at the mode of the hyperparameters. Its density is a ratio of evidences.

Robust mode's weights and noise were fitted to the rows that they score. What that gains a row is
measured by fitting them again without each fold, and is taken off.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs, folds
from pymc_cpp.core.model.latent_gaussian import SampledPredictor
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.model.observation import NonGaussian
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.base import LeaveOneOutScores
from pymc_cpp.core.robust.driver import RobustFit, without_fold
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment

Smooth = Callable[[Array], tuple[Array, Array]]
"""Maps log densities of shape (rows, draws) to smoothed log weights, and each row's Pareto k."""

_PARETO_LIMIT = 0.7
# Stratified draws of the hyperparameters: at first, and where their weights turn out uneven.
_EXACT_DRAWS, _LAPLACE_DRAWS = (32, 256), (12, 64)
_MANY_ROWS, _DRAWS_OF_MANY = 3000, 6  # so many rows leave the hyperparameters little room
_DRAW_BYTES = 4e8  # of all their posteriors, which stands for the work
_OWN_DRAWS, _OWN_ROWS, _RESAMPLED = 1000, 2000, 100
# Weights with this share of effective draws need no smoothing. With fewer than this many such
# draws, their Pareto k means nothing either.
_EVEN, _FEWEST_EFFECTIVE = 0.6, 10
_MOST_REFITS, _MOST_SEARCHES, _SEARCH_ROUNDS = 24, 6, 3
# The skewness of a row's leave-one-out predictor, and the error of one Newton step in its sd.
# Above the first of each, another way does better; above the second, this one fails.
_SKEWNESS, _STEP_ERROR = (0.35, 1.0), (0.1, 0.5)
_FAR_SHIFT = 5.0
_LOG_DENSITY = LeaveOneOutScores._fields.index("log_density")


class Method(NamedTuple):
    """A way to predict from a posterior: what it expects of responses, and its shifts, (n,)."""

    likelihood: AdditiveNoise | NonGaussian
    shift: Array


class Validation(NamedTuple):
    """One method's scores, and the rows, (n,), for which no way of finding them held.

    `pareto_k`, (n,), is that of each row's latest importance weights; NaN if those were even.
    """

    scores: LeaveOneOutScores
    untrusted: Array
    pareto_k: Array


def _scores(posterior: ConditionalPosterior, methods: Sequence[Method]) -> Array:
    """Return the scores at one draw, of shape (methods, 4, n)."""
    posterior.loo_predictor()  # factorises once for all methods
    return np.array(
        [
            posterior.with_model(replace(posterior.model, likelihood=likelihood)).loo_scores(shift)
            for likelihood, shift in methods
        ]
    )


def _mixed(each: Array, log_weights: Array) -> Array:
    """Average scores of shape (methods, 4, rows, draws), with log weights (rows, draws)."""
    mixed = np.sum(each * np.exp(log_weights), axis=-1)
    mixed[:, _LOG_DENSITY] = logsumexp(each[:, _LOG_DENSITY] + log_weights, axis=-1)
    return mixed


def _over_hyperparameters(
    posterior: ConditionalPosterior, methods: Sequence[Method], smooth: Smooth, count: int
) -> tuple[Array, Array, Array]:
    """Return the scores, (methods, 4, n), the rows whose importance weights fail, and their k."""
    hyper = posterior.model.hyper
    thetas = np.unique(hyper.draws[hyper.sample(count)], axis=0) if hyper.names else hyper.draws[:1]
    each = np.stack([_scores(posterior.at(theta), methods) for theta in thetas], axis=-1)
    left_out = np.reshape(posterior.model.case_weights, (-1, 1)) * each[0, _LOG_DENSITY]
    log_weights = log_softmax(-left_out, axis=1)
    effective = 1 / np.exp(2 * log_weights).sum(axis=1)
    failed, k = ~(effective >= _EVEN * len(thetas)), np.full(len(effective), np.nan)
    if (rows := np.flatnonzero(failed)).size:
        log_weights[rows], k[rows] = smooth(left_out[rows])
        # A tail that is fitted to a few draws often looks heavy by chance.
        heavy = (k[rows] > _PARETO_LIMIT) & (effective[rows] < _EVEN * len(thetas) / 2)
        failed[rows] = heavy | ~(effective[rows] >= _FEWEST_EFFECTIVE)
    return _mixed(each, log_weights), failed, k


def _by_own_draws(
    posterior: ConditionalPosterior, methods: Sequence[Method], smooth: Smooth, rows: Array
) -> tuple[Array, Array]:
    """Return some rows' scores, (methods, 4, rows), and the Pareto k of their weights, if any."""
    model, scores = posterior.model, np.empty((len(methods), 4, len(rows)))
    k, total = np.full(len(rows), np.nan), len(model.hyper.draws)
    if not isinstance(model.own_draws, SampledPredictor):
        return scores, k
    draws = np.unique(np.linspace(0, total - 1, _OWN_DRAWS).astype(int))
    predictors, observations = model.own_draws.training(draws, rows)
    for run in cached_runs(len(rows), len(draws)):
        predictor, y = predictors[run], model.response[rows[run]]
        observation = observations.rows(run).near(predictor, 0.0)
        counts = np.broadcast_to(model.case_weights, model.response.shape)[rows[run], None]
        log_weights, k[run] = smooth(counts * observation.log_likelihood(y, predictor))
        # A mean and a cdf can cost a quadrature at each draw, and need far fewer draws.
        levels = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        order = np.argsort(predictor, axis=1)
        ends = np.exp(np.take_along_axis(log_weights, order, axis=1)).cumsum(axis=1)
        places = np.array([np.searchsorted(x[:-1], levels) for x in ends])
        kept = np.take_along_axis(order, places, axis=1)
        for number, (likelihood, shift) in enumerate(methods):
            clean = observation(predictor + shift[rows[run], None])
            each = likelihood.contaminate(clean).log_density(y[:, None])
            clean = clean.map(lambda x, kept=kept: _resampled(x, kept))  # type: ignore[misc]
            scores[number, :, run] = LeaveOneOutScores.of(
                y,
                clean.mean(),
                likelihood.contaminate(clean),
                np.full(_RESAMPLED, 1 / _RESAMPLED),
                logsumexp(each + log_weights, axis=1),
            )
    return scores, k


def _resampled(parameter: Array, kept: Array) -> Array:
    if parameter.shape[1] == 1:
        return parameter
    return parameter[np.arange(len(kept))[:, None] % len(parameter), kept]


def _alike(methods: Sequence[Method]) -> list[bool]:
    return [x.likelihood is methods[0].likelihood for x in methods]


def _set_density(scores: Array, methods: Sequence[Method], ratio: float) -> None:
    """Give one row's `scores`, (methods, 4), a log ratio of evidences, and keep the shifts' gains.

    Far out in a tail, no approximation to the row's predictor is as good. A method that expects
    errors scores such a row by their density, and is left alone.
    """
    scores[_alike(methods), _LOG_DENSITY] += ratio - scores[0, _LOG_DENSITY]


def _at_mode(posterior: ConditionalPosterior) -> tuple[ConditionalPosterior, float, bool]:
    """Return the fit at the hyperparameters' mode, its log evidence, and whether all have moved."""
    adjustment = LaplaceAdjustment(posterior.model.hyper)
    for _ in range(1 if posterior.closed_form else _SEARCH_ROUNDS):
        posterior = posterior.at(adjustment.mode(evidence := posterior.evidence()))
    total = adjustment.log_evidence(evidence) - evidence(posterior.theta) + posterior.log_evidence()
    return posterior, total, len(adjustment.columns) == len(posterior.theta)


def _by_evidence(
    posterior: ConditionalPosterior, methods: Sequence[Method], rows: Array, scores: Array
) -> Array:
    """Refit without each of some rows, into `scores`; mark those for which that can be trusted."""
    holds = np.zeros(len(rows), dtype=bool)
    _, whole, resolved = _at_mode(posterior)
    for place, row in enumerate(rows if resolved else ()):
        without, evidence, _ = _at_mode(posterior.without(row))
        refit = _scores(without, methods)[..., row]
        alike = _alike(methods)
        refit[alike, _LOG_DENSITY] = scores[alike, _LOG_DENSITY, row]
        _set_density(refit, methods, whole - evidence)
        scores[..., row] = refit
        holds[place] = without.loo_diagnostics()[0][row] <= _SKEWNESS[1]
    return holds


def validate(
    posterior: ConditionalPosterior, methods: Sequence[Method], smooth: Smooth
) -> tuple[Array, Array, Array]:
    """Score each row by some methods, of which the first is the posterior's own.

    Returns
    -------
    scores : ndarray of shape (methods, 4, n)
    untrusted, pareto_k : ndarray of shape (n,)
    """
    model, (first, more) = (
        posterior.model,
        _EXACT_DRAWS if posterior.closed_form else _LAPLACE_DRAWS,
    )
    if len(model.response) > _MANY_ROWS:
        first = _DRAWS_OF_MANY
    scores, uneven, k = _over_hyperparameters(posterior, methods, smooth, first)
    skewness, step_error = np.nan_to_num(posterior.loo_diagnostics(), nan=np.inf)

    def worst(rows: Array, count: int) -> Array:
        index = np.flatnonzero(rows)
        return index[np.argsort(scores[0, _LOG_DENSITY, index] - step_error[index])][:count]

    doubtful = uneven | (skewness > _SKEWNESS[0]) | (step_error > _STEP_ERROR[0])
    # A closed form comes with the user's draws only where it holds weights or a prior fixed.
    if (rows := worst(doubtful | posterior.closed_form, _OWN_ROWS)).size:
        own, own_k = _by_own_draws(posterior, methods, smooth, rows)
        holds, k[rows] = own_k <= _PARETO_LIMIT, np.where(np.isnan(own_k), k[rows], own_k)
        scores[..., rows[holds]] = own[..., holds]
        uneven[rows[holds]] = skewness[rows[holds]] = step_error[rows[holds]] = 0

    if uneven.any() and (more := int(min(more, _DRAW_BYTES / posterior.gaussian.nbytes))) > first:
        again, failed, again_k = _over_hyperparameters(posterior, methods, smooth, more)
        scores[..., uneven], k[uneven] = again[..., uneven], again_k[uneven]
        uneven &= failed
    if (rows := worst(step_error > _STEP_ERROR[0], _MOST_REFITS)).size:
        one_step = _scores(posterior, methods)
        for row in rows:
            refit = _scores(without := posterior.without(row), methods)[..., row]
            if step_error[row] > _STEP_ERROR[1] and model.weights is None:
                _set_density(refit, methods, posterior.log_evidence() - without.log_evidence())
            scores[..., row] += refit - one_step[..., row]
        step_error[rows] = 0.0
    if (rows := worst(uneven, _MOST_SEARCHES)).size and model.weights is None:
        uneven[rows] = ~_by_evidence(posterior, methods, rows, scores)
    untrusted = uneven | (skewness > _SKEWNESS[1]) | (step_error > _STEP_ERROR[1])
    return scores, untrusted | ~np.isfinite(scores[:, _LOG_DENSITY]).all(axis=0), k


def _optimism(robust: RobustFit, shift: Array) -> Array:
    """Return what each row's scores gain, (4, n), by its part in the weights and in the noise.

    A fold's rows go back in, as the fit without them weights them. The hyperparameters are held,
    since the importance weights see to those.
    """
    gain = np.zeros((4, len(shift)))
    if robust.posterior.gaussian is robust.accounts.plain.gaussian:  # nothing was fitted
        return gain
    whole = np.array(robust.posterior.loo_scores(shift))
    for held in folds(robust.findings.account.standardised):  # each has its share of the tails
        gain[:, held] = (whole - without_fold(robust, held).loo_scores(shift))[:, held]
    return gain


def leave_one_out(
    plain: ConditionalPosterior, robust: RobustFit, divergence: Divergence, smooth: Smooth
) -> list[Validation]:
    """Score the plug-in, CPP and robust CPP. The shifts are those of the central draw."""
    likelihood = plain.model.likelihood
    shifts = np.zeros(len(plain.model.response)), plain.loo_shifts(divergence)
    own = Method(robust.posterior.model.likelihood, robust.posterior.loo_shifts(divergence))
    work = [(plain, [Method(likelihood, shift) for shift in shifts]), (robust.posterior, [own])]
    if robust.posterior.gaussian is plain.gaussian and not robust.moved:  # no row was set aside
        work = [(plain, [*work[0][1], own])]
    validations = []
    for posterior, methods in work:
        scores, untrusted, k = validate(posterior, methods, smooth)
        validations += [Validation(LeaveOneOutScores(*x), untrusted, k) for x in scores]
    # A shift of many sd is CPP's own doing, but the fold that it was found in then decides it.
    far = np.abs(shifts[1]) > _FAR_SHIFT * np.sqrt(plain.gaussian.loo.latent)
    validations[1] = validations[1]._replace(untrusted=validations[1].untrusted | far)
    honest = np.subtract(validations[-1].scores, _optimism(robust, own.shift))
    return [*validations[:-1], validations[-1]._replace(scores=LeaveOneOutScores(*honest))]
