"""Say which training rows conform, and whether discounting the others would predict better."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm, Training
from pymc_cpp.core.gaussian.posterior import LeaveOneOut
from pymc_cpp.core.robust.ambiguity import settle_ambiguous
from pymc_cpp.core.robust.fitting import Fitter, Verdict
from pymc_cpp.core.robust.judging import find_starts, fit_from_all_starts, is_novel, least_noise
from pymc_cpp.core.robust.noise_law import CLEAN
from pymc_cpp.core.robust.starts import robust_sd

MAJORITY = 0.55
_FAMILY_ERROR = 0.01  # the chance that any of the clean rows is called an outlier
# In nats. Clean data give robust mode a larger total gain about once in a hundred times.
_DECISIVE_GAIN = 7.0
_LAW_PARAMETERS = 3.0  # about what the law gains in nats by being fitted to the rows it scores
_LARGEST_GAIN = 5.0  # for one row, so that a single one cannot carry the test
# To be worth a warning: the gain in nats a row and in its standard errors, and the factor by
# which the outliers raise the mean squared error.
_USEFUL_GAIN, _SURE_GAIN, _USEFUL_INFLATION = 0.05, 3.0, 1.25


@dataclass(frozen=True)
class Conformity:
    """How the training rows conform. Shapes are (n,).

    Attributes
    ----------
    outlier : ndarray of bool
        The rows that are more likely gross errors than clean.
    ambiguous : ndarray of bool
        Pairs of rows of which one is wrong, with no telling which.
    standardised : ndarray
        Leave-one-out residuals against the conforming rows, over their sd.
    plain : LeaveOneOut
        Of the model as it is.
    fitter : Fitter
    fits : list of Verdict
        The best first; empty if the model interpolates its data.
    distorted : list of str
        The hyperparameters, other than the noise, for which only a refit would be exact.
    moved : bool
        Whether the draws of the hyperparameters were moved.
    """

    outlier: Array
    ambiguous: Array
    standardised: Array
    plain: LeaveOneOut
    fitter: Fitter
    fits: list[Verdict]
    distorted: list[str] = field(default_factory=list)
    moved: bool = False

    def describe(self) -> str:
        """Summarise the fitted law, for the attrs."""
        if not self.fits:
            return "none: the model leaves no noise to fit"
        best = self.fits[0]
        _, wild, shifted = best.membership.mean(axis=1)
        return (
            f"tail {best.law.tail:.2f}, skew {best.law.skew:.2f}, clean sd {best.sd.min():.3g} "
            f"to {best.sd.max():.3g}, {len(best.categories)} categories with their own sd, "
            f"{wild:.1%} wild and {shifted:.1%} shifted"
        )

    @property
    def has_majority(self) -> bool:
        """Whether clearly more than half the rows conform."""
        return bool(np.mean(~self.outlier) >= MAJORITY)


def judge(
    training: Training, response: Array, previous: Conformity | None = None, *, afresh: bool = True
) -> Conformity:
    """Judge the rows at one vector of hyperparameters, from new starts or only the last fit."""
    fitter = Fitter(training, response, least_noise(training, response))
    plain, fits = condition(training, response).loo, list[Verdict]()
    if previous is not None and previous.fits:
        fits += filter(None, [fitter.fit(fitter.resume(previous.fits[0], previous.fitter))])
    if afresh or not fits:
        fits = fit_from_all_starts(fitter, find_starts(training, response, plain), plain, fits)
    return conformity(fitter, plain, fits)


def conformity(fitter: Fitter, plain: LeaveOneOut, fits: list[Verdict]) -> Conformity:
    """Flag the rows by the first of some fits."""
    if not fits:  # there is no noise to fit: flag only what the model's own variance rejects
        z = plain.residual / np.sqrt(plain.variance)
        outlier = np.abs(z) > _extreme(len(z)) * max(1.0, robust_sd(z))
        return Conformity(outlier, np.zeros(len(z), dtype=bool), z, plain, fitter, [])
    fits[0], ambiguous = settle_ambiguous(fitter, fits[0])
    best, rows = fits[0], fits[0].rows
    z = rows.value / (best.sd * np.sqrt(1 + rows.reach))
    return Conformity(
        (best.membership[CLEAN] < 0.5) & ~ambiguous, ambiguous, z, plain, fitter, fits
    )


@dataclass(frozen=True)
class Screening:
    """What a plain call finds.

    Attributes
    ----------
    outlier, ambiguous, standardised : ndarray of shape (n,)
        As in `Conformity`, but flagged only on evidence beyond chance.
    gain : float
        The nats a row that robust mode would gain, or 0 if that is slight, unsure, or not for
        outliers.
    error_ratio : float
        Its leave-one-out RMSE on the conforming rows, over the plain one.
    """

    outlier: Array
    ambiguous: Array
    standardised: Array
    gain: float = 0.0
    error_ratio: float = 1.0


def screen(form: GaussianForm) -> Screening:
    """Judge the rows at the central draw, changing nothing."""
    training, response = form.training(form.hyper.centre()), form.response
    plain, n = condition(training, response).loo, len(response)
    z, starts = plain.residual / np.sqrt(plain.variance), find_starts(training, response, plain)
    none = starts[0][0]
    if np.abs(z).max() < _extreme(n) and not any(is_novel(x, [none]) for x, _ in starts):
        return Screening(none, none, z)
    fitter = Fitter(training, response, least_noise(training, response))
    found = conformity(fitter, plain, fit_from_all_starts(fitter, starts, plain, []))
    if not found.fits:
        return Screening(found.outlier, none, z)
    best, clean = found.fits[0], ~found.outlier
    gains = (
        best.log_density + 0.5 * (z**2 + np.log(2 * np.pi * plain.variance)) - _LAW_PARAMETERS / n
    )
    if gains.sum() < _DECISIVE_GAIN and np.abs(z).max() < _extreme(n):
        return Screening(none, found.ambiguous, z)
    ours = np.mean(best.rows.value[clean] ** 2) + best.rows.least_sd**2
    useful = found.outlier.any() and np.mean(plain.residual**2) > _USEFUL_INFLATION * ours
    ratio = np.sqrt(ours / (np.mean(plain.residual[clean] ** 2) + best.rows.least_sd**2))
    return Screening(
        found.outlier, found.ambiguous, found.standardised, useful * useful_gain(gains), ratio
    )


def useful_gain(gains: Array, least_sure: float = _SURE_GAIN) -> float:
    """Return the mean of the rows' gains in log density, or 0 if it is slight or unsure."""
    gains = np.clip(gains, -_LARGEST_GAIN, _LARGEST_GAIN)
    least = max(_USEFUL_GAIN, least_sure * gains.std() / np.sqrt(len(gains)))
    return float(gains.mean() * (gains.mean() > least))


def _extreme(n: int) -> float:
    """Return the size that none of n standard Normal residuals is likely to reach."""
    return float(-ndtri(_FAMILY_ERROR / 2 / n))
