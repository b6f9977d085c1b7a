"""Judge a linked form's rows, and move the hyperparameter draws to match."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import log_evidence
from pymc_cpp.core.gaussian.noise_variance import noise_columns
from pymc_cpp.core.linked.information import MASSES, moments, nodes
from pymc_cpp.core.linked.judging import Judge, Verdict
from pymc_cpp.core.linked.sites import Sites, moved
from pymc_cpp.core.robust.conformity import MAJORITY, Screening, useful_gain
from pymc_cpp.core.robust.moved_draws import DrawMover, Evidence

_ROUNDS = 3
_STILL = 0.3  # a move of the hyperparameters, in posterior sd
_ODD = 4.0  # a residual, in sd, that makes a plain call look closer
_REMOTE_SHARE = 0.015


def left_out_moments(sites: Sites) -> tuple[Array, Array]:
    """Return the mean and the variance of each training response without its row."""
    points = nodes(*sites.cavity, sites.form.unit)[0]
    return moments(sites.link(points), points.shape, MASSES)


def _standardised(sites: Sites) -> Array:
    mean, variance = left_out_moments(sites)
    return np.nan_to_num((sites.form.response - mean) / np.sqrt(variance))


def widening(sites: Sites) -> float:
    """Return the factor by which the excess raises the clean rows' variance."""
    return sites.link.widening(sites.marginal[0], sites.weights)


@dataclass(frozen=True)
class Weighting:
    """What robust mode makes of a linked form.

    Attributes
    ----------
    judge : Judge
    fits : list of Verdict
        The best first.
    draws : ndarray of shape (T, D) or None
        The moved hyperparameters; None if the user's fit stands as it is.
    distorted : list of str
        The hyperparameters for which only a refit would be exact.
    """

    judge: Judge
    fits: list[Verdict]
    draws: Array | None = None
    distorted: list[str] = field(default_factory=list)

    @property
    def outlier(self) -> Array:
        """Mark the rows that are more likely gross errors than clean."""
        return self.fits[0].clean < 0.5

    @property
    def has_majority(self) -> bool:
        """Whether clearly more than half the rows conform."""
        return bool(np.mean(~self.outlier) >= MAJORITY)

    def describe(self) -> str:
        """Summarise the fitted law, for the attrs."""
        best = self.fits[0]
        gross = 1 - best.clean.mean()
        return (
            f"variance {widening(best.sites):.3g} times the likelihood's, {gross:.1%} gross errors"
            + f", {best.zeros:.0%} of them false zeros" * bool(best.zeros)
        )


def _evidence(sites: Sites) -> Evidence:
    """Hold the working responses for the prior's part, and the cavities for the link's."""
    form = sites.form

    def evidence(values: Array) -> float:
        total = 0.0
        if form.latent_columns.any():
            training = sites.training(form.latent.training(values))
            total += log_evidence(training, sites.working, sites.weights)
        if form.link_columns.any():
            link = form.link(values[None]).widened(sites.link.excess)
            total += sites.weights @ sites.log_predictive(link)
        return total

    return evidence


def reweight(plain: Sites) -> Weighting:
    """Weight the rows by how they conform, given their plain fit."""
    judge, form, ones = Judge(plain), plain.form, np.ones(len(plain.weights))
    best, *others = fits = judge.fits(judge.all_clean(ones))
    hyper = form.latent.hyper
    if best.sites is plain or not hyper.names:
        return Weighting(judge, fits, None if best.sites is plain else hyper.draws)
    mover, spread = DrawMover(hyper), hyper.draws.std(axis=0) + 1e-300
    for _ in range(_ROUNDS):
        mode = mover.mode(_evidence(best.sites))
        step = np.max(np.abs(mode - best.sites.hyper) / np.minimum(spread, np.abs(mode) + 1e-300))
        best = replace(best, sites=moved(best.sites, mode))
        if step < _STILL:
            break
        best = judge.fit(best, ones)

    def of_noise(far: Array) -> Array:
        linked = form.link_columns[far]
        return np.r_[far[linked], noise_columns(form.latent, far[~linked])]

    names = mover.distorted(of_noise)
    draws = mover.draws(_evidence(best.sites))
    return Weighting(judge, [best, *others], draws, names * bool(np.any(best.clean < 0.5)))


def screen(plain: Sites) -> tuple[Screening, float]:
    """Judge the rows and change nothing; also return the `widening` that they call for."""
    judge, y, z = Judge(plain), plain.form.response, _standardised(plain)
    bare, none = judge.all_clean(np.ones(len(y))), np.zeros(len(y), dtype=bool)
    odd = (
        judge.suspects(bare).any() or bare.sites is not plain or judge.remote.mean() > _REMOTE_SHARE
    )
    best = judge.fits(bare)[0] if odd or np.sum(judge.extreme() & (np.abs(z) > _ODD)) else bare
    if not (outlier := best.clean < 0.5).any():
        return Screening(none, none, z), widening(best.sites)
    errors = [np.mean((y - left_out_moments(x)[0])[~outlier] ** 2) for x in (best.sites, plain)]
    gain = useful_gain(best.log_density - plain.log_predictive(), least_sure=1.5)
    gain *= useful_gain(best.log_density - bare.log_density, least_sure=1.5) > 0
    found = Screening(outlier, none, _standardised(best.sites), gain, np.sqrt(np.divide(*errors)))
    return found, widening(best.sites)
