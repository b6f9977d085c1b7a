"""Predict each training row of a linked form from the others, with no new sampling."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import DensityPower, GaussianWell
from pymc_cpp.core.laws import Law
from pymc_cpp.core.linked.form import LEAST_LOG_DENSITY
from pymc_cpp.core.linked.information import MASSES, nodes
from pymc_cpp.core.linked.sites import Sites, moved, refit
from pymc_cpp.core.linked.solver import Solver
from pymc_cpp.core.linked.weights import reweight
from pymc_cpp.core.validation.alpha import ALPHAS, AlphaCurve
from pymc_cpp.core.validation.left_out import Scores, folds, optimism

_DRAWS = 32
_RIVAL_NATS = 8.0  # a fit that is further behind cannot win in a fold


def _shifts(sites: Sites, divergences: list[GaussianWell], *, robust: bool) -> Array:
    """Return each row's shift, of shape (divergences, n), were its fold new."""
    result = np.empty((len(divergences), len(sites.weights)))
    for held in folds(len(sites.weights)):
        others, rows = refit(sites, weights=sites.weights * ~held), np.flatnonzero(held)
        new, link = sites.prior.as_new(rows), sites.link.rows(rows)
        for line, divergence in zip(result, divergences, strict=True):
            solver = Solver(others, divergence, robust=robust)
            line[held] = solver.shifts(new, link, solver.parabolas(new, link))
    return np.nan_to_num(result)


def _table(
    sites: Sites,
    shift: Array,
    with_errors: Callable[[Law], Law] = lambda x: x,
    whole: Sites | None = None,
) -> Array:
    """Return the rows' errors, log densities, and probabilities below and up to them, (4, n)."""
    y, (mean, variance) = sites.form.response[:, None], sites.cavity
    clean = sites.link(nodes(mean + shift, variance, sites.form.unit)[0])
    law = with_errors(clean)
    points, log_masses = sites.quadrature(shift, whole)
    each = np.fmax(with_errors(sites.link(points)).log_density(y), LEAST_LOG_DENSITY)
    below = law.cdf(y - 1 if law.discrete else np.nextafter(y, -np.inf))
    return np.stack(
        [
            y[:, 0] - clean.mean() @ MASSES,
            logsumexp(each + log_masses, axis=1),
            below @ MASSES,
            law.cdf(y) @ MASSES,
        ]
    )


def _scores(error: Array, log_density: Array, below: Array, up_to: Array) -> Scores:
    # A response with mass of its own is in an interval if any of that mass is.
    return Scores(error, log_density, np.clip(0.5, np.minimum(below, up_to), up_to))


def plain_scores(sites: Sites, divergence: GaussianWell) -> list[Scores]:
    """Score the plug-in and CPP; the draws are weighted as for a Gaussian form."""
    hyper, n = sites.form.latent.hyper, len(sites.weights)
    fits = [moved(sites, x) for x in hyper.draws[hyper.sample(_DRAWS if hyper.names else 1)]]
    left_out, found = Solver(sites, divergence, robust=False).left_out, list[Scores]()
    for shift in np.zeros(n), _shifts(sites, [divergence], robust=False)[0]:
        tables = np.array([_table(x, shift) for x in fits])
        if not found:
            shares = softmax(-tables[:, 1], axis=0)
        mixed = np.sum(shares[:, None] * tables, axis=0)
        mixed[1] = logsumexp(tables[:, 1], b=shares, axis=0)
        one_step = _table(sites, shift)
        for row in left_out.refitted:
            mixed[:, row] += (_table(left_out.without(row), shift, whole=sites) - one_step)[:, row]
        found.append(_scores(*mixed))
    return found


def robust_scores(plain: Sites, divergence: GaussianWell) -> Scores:
    """Score robust CPP. The weights and the dispersion are fitted again without each fold."""
    found, n = reweight(plain), len(plain.weights)
    judge, best = found.judge, found.fits[0]
    shift, table = _shifts(best.sites, [divergence], robust=True)[0], np.empty((4, n))
    rivals = [
        x
        for x in found.fits
        if x.eligible.any() and (x is best or x.score > best.score - _RIVAL_NATS)
    ]
    for held in folds(n):
        counted = 1.0 * ~held
        fits = [judge.all_clean(counted), *(judge.fit(x, counted) for x in rivals)]
        verdict = max(fits, key=lambda x: x.score)
        # The fold's rows go back in, each weighted by that fit, but none predicts itself.
        sites = refit(verdict.sites, weights=verdict.clean)
        table[:, held] = _table(
            sites, shift, partial(judge.contaminated, verdict, counted=counted)
        )[:, held]
    hyper, latent = plain.form.latent.hyper, plain.form.latent_columns
    if latent.any():
        draws = (hyper.draws if found.draws is None else found.draws)[hyper.sample(_DRAWS)]
        fits_at = [moved(best.sites, x) for x in np.where(latent, draws, best.sites.hyper)]
        each = [
            _table(x, shift, partial(judge.contaminated, best))[1] for x in (best.sites, *fits_at)
        ]
        table[1] -= optimism(each[0], np.array(each[1:]))
    return _scores(*table)


def cross_validate(sites: Sites, *, robust: bool) -> AlphaCurve:
    """Score each alpha on held-out training rows."""
    shifts = _shifts(sites, [DensityPower(alpha) for alpha in ALPHAS], robust=robust)
    return AlphaCurve.of(
        np.array([sites.log_predictive(shift=x) for x in shifts])[:, sites.weights > 0.5]
    )
