"""Score robust mode on its training rows, with no row helping to score itself.

The noise law and the weights are fitted again without each fold. The fold's rows then go back in,
each weighted by that fit, and a row's leave-one-out prediction does not depend on its own weight.
"""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import Divergence
from pymc_cpp.core.families import Moments
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.noise_variance import noise_columns
from pymc_cpp.core.robust.conformity import Conformity
from pymc_cpp.core.robust.judging import ranked
from pymc_cpp.core.robust.noise_law import Judgement
from pymc_cpp.core.robust.weights import new_noise, reweight
from pymc_cpp.core.validation.left_out import Scores, folds, optimism, plain_scores, shifts

_DRAWS = 32
_RIVAL_NATS = 15.0  # a fit that is further behind cannot win in a fold


def _score_fold(found: Conformity, held: Array, shift: Array) -> Array | None:
    """Return the errors, log densities and probabilities of the `held` rows, of shape (3, k)."""
    fitter, counted = found.fitter, 1.0 * ~held
    best = found.fits[0]
    starts = [x for x in found.fits if x.score > best.score - _RIVAL_NATS]
    fits = [fitter.fit(fitter.resume(x, fitter), counted=counted) for x in starts]
    if not any(fits):
        return None
    verdict = ranked(fitter, [x for x in fits if x], found.plain)[0]
    weights = np.where(held, Judgement(verdict.law, verdict.rows).sites()[0], verdict.weights)
    loo = fitter.posterior(replace(verdict, weights=weights)).loo
    error, noise = (loo.residual + verdict.offsets - shift)[held], verdict.sd[held, None] ** 2
    moments = Moments(0 * noise, loo.latent[held, None] + noise, noise)
    # The tail's floor stands in for the spread of the draws of the scale.
    family = new_noise(verdict, fitter.remote, least_tail=verdict.rows.least_tail)
    return np.stack([error, family.log_density(moments, error), family.cdf(moments, error)])


def _optimism(form: GaussianForm) -> Array | float:
    """The folds refit the noise, so only the other hyperparameters vary here."""
    centre, weights = form.hyper.centre(), form.row_weights()
    names, first = np.unique(np.array(form.hyper.names, dtype=str), return_index=True)
    noisy = np.isin(form.hyper.names, names[np.isin(first, noise_columns(form, first))])
    if noisy.all():
        return 0.0

    def log_density(hyper: Array) -> Array:
        loo = condition(form.training(hyper), form.response, weights).loo
        moments = Moments(*(x[:, None] for x in (-loo.residual, loo.latent + loo.noise, loo.noise)))
        return form.family.log_density(
            moments, 0 * weights if form.recentred is None else form.recentred
        )

    draws = form.hyper.draws[form.hyper.sample(_DRAWS)]
    return optimism(
        log_density(centre), np.array([log_density(x) for x in np.where(noisy, centre, draws)])
    )


def robust_scores(form: GaussianForm, divergence: Divergence) -> Scores:
    """Score robust CPP."""
    weighted, found = reweight(form)
    n = len(form.response)
    if found.fits:
        shift, table = shifts(weighted, divergence), np.empty((3, n))
        for held in folds(n):
            if (scored := _score_fold(found, held, shift)) is None:
                break
            table[:, held] = scored
        else:
            return Scores(table[0], table[1] - _optimism(weighted), table[2])
    # With too few rows to fit a law to, robust mode has only its prior tail.
    return plain_scores(replace(weighted, robust_weights=None, family=form.family), divergence)[1]
