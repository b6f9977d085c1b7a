"""Predict each training row from the others, by the plug-in and by CPP, with no new sampling."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence
from pymc_cpp.core.families import Moments
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.posterior import Forecast, LeaveOneOut, Loadings
from pymc_cpp.core.robust.moved_draws import DrawMover, evidence_of

# As many draws are used as have posteriors of this size in all, within bounds.
_DRAW_BYTES, _FEWEST_DRAWS, _MOST_DRAWS = 2e8, 16, 256
# Below this share of effective draws, a row has moved the hyperparameters too far to reweight.
_LEAST_EFFECTIVE, _MOST_REFITS = 0.25, 6
# A shift costs a pass over all rows. Beyond this many pairs, only the largest shifts are found.
_SHIFT_PAIRS, _FEWEST_SHIFTS = 1e7, 500
_FOLDS, _FOLDS_OF_MANY, _MANY_ROWS = 10, 4, 1000


@dataclass(frozen=True)
class Scores:
    """How each training row is predicted without it. All shapes are (n,).

    Attributes
    ----------
    error : ndarray
        The response less its prediction.
    log_density, cdf : ndarray
        Of the predictive, at the response.
    """

    error: Array
    log_density: Array
    cdf: Array


def folds(n: int) -> Iterator[Array]:
    """Yield a mask of shape (n,) for each fold of the rows."""
    count = _FOLDS if n <= _MANY_ROWS else _FOLDS_OF_MANY
    labels = np.random.default_rng(0).permutation(n) % count
    return (labels == fold for fold in np.unique(labels))


def optimism(central: Array, at_draws: Array) -> Array:
    """Return what each row gains by its part in the hyperparameters of the prior, in nats.

    Parameters
    ----------
    central : ndarray of shape (n,)
        Its leave-one-out log density at their central values.
    at_draws : ndarray of shape (k, n)
        The same at k draws. Their harmonic mean takes the row out of the draws too.
    """
    return central + logsumexp(-at_draws, axis=0) - np.log(len(at_draws))


def shifts(form: GaussianForm, divergence: Divergence) -> Array:
    """Return CPP less the plug-in for each row, were it new, at the central draw.

    Dropping row ``i`` takes ``Q[:, i] Q[i] / Q[i, i]`` from the precision matrix, and the weight of
    row ``j`` in its mean is ``-Q[i, j] / Q[i, i]``.
    """
    training, weights, n = (
        form.training(form.hyper.centre()),
        form.row_weights(),
        len(form.response),
    )
    posterior = condition(training, form.response, weights)
    loo, result = posterior.loo, np.zeros(n)
    rows = np.argsort(-loo.leverage)[: max(_FEWEST_SHIFTS, int(_SHIFT_PAIRS / n))]
    forecast = posterior.forecast(training.as_new(rows))
    for block in cached_runs(len(rows), n):
        for i, fitted in zip(rows[block], forecast.influence(block), strict=True):
            influence = fitted / max(1 - loo.leverage[i], np.finfo(float).eps)
            influence[i] = 0.0
            kept = 1 - influence**2 * loo.variance / loo.variance[i]
            variance = loo.variance / np.maximum(kept, np.finfo(float).eps)
            pull = loo.residual / loo.variance + influence * loo.residual[i] / loo.variance[i]
            others = replace(loo, residual=pull * variance, variance=variance)
            result[i] = _shift(divergence, others.anchor(form.anchored), influence, loo, i)
    return result


def _shift(
    divergence: Divergence, others: LeaveOneOut, influence: Array, own: LeaveOneOut, i: int
) -> float:
    latent, noise = own.latent[[i]], own.noise[[i]]
    loadings = lambda: Loadings.of_shared(np.sqrt(latent)[:, None])  # noqa: E731
    forecast = Forecast(np.zeros(1), latent, noise, lambda _: influence[None], loadings)
    return float(solver.minimise(divergence, others, forecast)[0][0])


def plain_scores(form: GaussianForm, divergence: Divergence) -> tuple[Scores, Scores]:
    """Score the plug-in and CPP.

    The coefficients are integrated out exactly. The draws of the hyperparameters are weighted by
    one over the row's predictive density, which takes the row out of their posterior.
    """
    response, weights, n = form.response, form.row_weights(), len(form.response)
    size = condition(form.training(form.hyper.centre()), response, weights).nbytes
    count = int(np.clip(_DRAW_BYTES / size, _FEWEST_DRAWS, _MOST_DRAWS)) if form.hyper.names else 1

    def at(hyper: Array) -> list[Array]:
        loo = condition(form.training(hyper), response, weights).loo
        return [response - loo.residual, loo.latent + loo.noise, loo.noise]

    found = np.array(list(thread_map(at, form.hyper.draws[form.hyper.sample(count)])))

    def each_draw(shift: Array) -> Array:
        every = [Moments((x[0] + shift)[:, None], x[1][:, None], x[2][:, None]) for x in found]
        family = form.family
        return np.array([[f(x, response) for x in every] for f in (family.log_density, family.cdf)])

    moved = shifts(form, divergence)
    plugin = each_draw(np.zeros(n))
    log_shares = -plugin[0] - logsumexp(-plugin[0], axis=0)
    shares = softmax(log_shares, axis=0)
    error, correction = response - np.sum(shares * found[:, 0], axis=0), np.zeros(n)
    effective = 1 / np.square(shares).sum(axis=0) / len(found)
    doubtful = [i for i in np.argsort(effective)[:_MOST_REFITS] if effective[i] < _LEAST_EFFECTIVE]
    if doubtful and form.family.exact:
        for i, (residual, log_density) in zip(doubtful, _refitted(form, doubtful), strict=True):
            error[i] = residual
            correction[i] = log_density - logsumexp(log_shares[:, i] + plugin[0, :, i])

    def scores(shift: Array, log_density: Array, cdf: Array) -> Scores:
        mixed = logsumexp(log_shares + log_density, axis=0) + correction
        return Scores(error - shift, mixed, np.sum(shares * cdf, axis=0))

    return scores(np.zeros(n), *plugin), scores(moved, *each_draw(moved))


def _refitted(form: GaussianForm, rows: list[int]) -> list[tuple[float, float]]:
    """Return some rows' residuals and log densities, as ratios of the evidence with and without."""

    def fit(weights: Array) -> tuple[Array, float]:
        mover, weighted = DrawMover(form.hyper), evidence_of(replace(form, robust_weights=weights))
        loo = condition(form.training(mover.mode(weighted)), form.response, weights).loo
        return loo.residual, mover.log_evidence(weighted)

    every = np.arange(len(form.response))
    whole, found = fit(np.ones(len(every)))[1], []
    for row in rows:
        residual, without = fit(1.0 * (every != row))
        found.append((residual[row], whole - without - 0.5 * np.log(2 * np.pi)))
    return found
