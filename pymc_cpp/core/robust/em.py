"""EM for a contamination mixture, from several starts. ``docs/robust.md`` derives it.

    p(y[i] | other rows) = (1 - share) p_clean(y[i] | other rows) + share p_error(y[i])

The E step finds each row's probability of being clean. It uses the leave-one-out predictive, so a
row has no say in its own mean. The M step conditions on the rows with those weights, and fits the
spread of clean responses and the share of errors. An `OutlierModel` supplies the two densities.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.base import Evidence

_MOST_STEPS = 20
_FAMILY_ERROR = 0.01  # the chance that any clean row has an `extreme_residual`
_MAJORITY = 0.55
_LONELY = 0.3  # in leverage odds; below it, more than three rows inform a row's mean
_CONTRADICTION = 3.0  # in sd
_DECISIVE_ODDS = 10.0
# Above this correlation only the prior tells two rows apart, and it is seldom meant to.
_INSEPARABLE, _DECISIVE_PRIOR_ODDS = 0.95, 1e10
_MOST_SUSPECTS = 100
CLOSE = 1.0
"""In nats: a slight change of the data could tip the balance between two fits so close."""
_OTHER_MEAN, _OTHER_SD = 1.0, 1.2  # a move in posterior sd, and a factor


class MixtureFit(Protocol):
    """One state of EM. Shapes are (n,)."""

    @property
    def clean(self) -> Array:
        """Each row's probability of being clean."""

    @property
    def weights(self) -> Array:
        """How much each row counts in the posterior."""

    @property
    def leverage_odds(self) -> Array:
        """The variance of each row's leave-one-out mean, over that of its noise."""

    @property
    def log_density(self) -> Array:
        """Of each response under the mixture, without its row."""

    @property
    def score(self) -> float:
        """Their sum, with the log prior of the mixture's parameters."""


Fit = TypeVar("Fit", bound=MixtureFit)


@dataclass(frozen=True)
class OutlierDiagnostics(Generic[Fit]):
    """What EM makes of the training rows. Shapes are (n,).

    Attributes
    ----------
    fits : list of MixtureFit
        One for each local optimum, the best first.
    outlier : ndarray of bool
        The rows that are more likely errors than clean.
    ambiguous : ndarray of bool
        Pairs of rows of which one is wrong, with no telling which.
    residual, standardised : ndarray
        Each response less what the clean rows predict, and that over its sd.
    rival : ndarray of bool, optional
        The outliers of another fit that is about as good, and predicts otherwise.
    """

    fits: list[Fit]
    outlier: Array
    ambiguous: Array
    residual: Array
    standardised: Array
    rival: Array | None = None

    @property
    def best(self) -> Fit:
        """The fit that flagged the rows."""
        return self.fits[0]

    @property
    def has_majority(self) -> bool:
        """Whether clearly more than half the rows are clean."""
        return bool(np.mean(~self.outlier) >= _MAJORITY)


class Restart(NamedTuple):
    """How EM goes on at other hyperparameters: from the last fit, and if `afresh` from all."""

    model: "OutlierModel"
    start: MixtureFit | None
    afresh: bool


class OutlierModel(ABC, Generic[Fit]):
    """The densities of clean responses and of errors, at one vector of hyperparameters.

    Where a method takes `counted`, of shape (n,), rows with a 0 are judged but have no effect.

    Attributes
    ----------
    plain : ConditionalPosterior
        With every kept row at full weight.
    kept : ndarray of shape (n,)
        0 for the rows that are set aside from the start, and else their case weights.
    matrices : ModelMatrices
    rival_nats : float
        A fit that is further behind the best cannot win when a fold of the rows is left out.
    """

    rival_nats: ClassVar[float]
    plain: ConditionalPosterior
    kept: Array
    matrices: ModelMatrices

    # The steps of EM.

    @abstractmethod
    def suspicious(self) -> bool:
        """Tell cheaply whether any row might be an error, so that a plain call can skip EM."""

    def null_fit(self, counted: Array, whole: Fit | None = None) -> Fit | None:
        """Return the fit with no errors, if that is a rival to the mixture's, or to `whole`."""
        return None

    @abstractmethod
    def starts(self, fits: Sequence[Fit]) -> Iterator[Fit]:
        """Yield guesses that errors cannot steer. `fits` grows as they are tried."""

    @abstractmethod
    def start_without(self, outlying: Array) -> Fit:
        """Return the start that takes some rows for errors."""

    def resumed(self, fit: Fit) -> Fit | None:
        """Turn a fit into a start, if it can be one."""
        return fit

    @abstractmethod
    def step(self, fit: Fit, counted: Array, iteration: int) -> Fit | None:
        """Take an M step and an E step; return None if too few clean rows remain."""

    @abstractmethod
    def converged(self, fit: Fit, before: Fit) -> bool:
        """Tell whether a step changed little."""

    def same(self, fit: Fit, other: Fit) -> bool:
        """Tell whether a fit is bound for an optimum that is known already."""
        return False

    def finish(self, fit: Fit, counted: Array) -> Fit:
        """Complete what the steps did only roughly."""
        return fit

    def merits(self, fits: list[Fit]) -> Array:
        """Return what rival fits are compared by, in nats."""
        return np.nan_to_num([x.score for x in fits], nan=-np.inf)

    def best(self, fits: list[Fit]) -> Fit:
        """Return the fit of most merit. With none, return one that flags rows by a fixed rule."""
        return fits[int(np.argmax(self.merits(fits)))]

    # What a fit implies.

    @abstractmethod
    def with_weights(self, fit: Fit, rows: Array, weights: Array | float) -> Fit:
        """Overrule the weights of some rows."""

    @abstractmethod
    def tempered(self, fit: Fit, share: float) -> Fit:
        """Keep at most a `share` of what a fit with no outliers changes in the rows' weights."""

    @abstractmethod
    def gaussian(self, fit: Fit) -> GaussianPosterior:
        """Condition on the rows as a fit weights them."""

    @abstractmethod
    def residuals(self, fit: Fit) -> tuple[Array, Array]:
        """Return each response less its leave-one-out mean, and the sd of a clean one's."""

    @abstractmethod
    def posterior(self, diagnostics: OutlierDiagnostics[Fit]) -> ConditionalPosterior:
        """Return that of the weighted rows, with a likelihood that expects future errors."""

    @abstractmethod
    def held_out_posterior(self, fit: Fit, counted: Array, whole: Fit) -> ConditionalPosterior:
        """Do the same for a fit to some rows, and put the others back as that fit weights them.

        The level of the noise stays that of the `whole` fit.
        """

    @abstractmethod
    def describe(self, fit: Fit) -> str:
        """Summarise a fit, for the attrs."""

    @abstractmethod
    def lone_error_odds(self) -> Array:
        """Return the log odds, (n,), that each row is an error if no other is."""

    def error_probability(self, fit: Fit) -> Array:
        """Return each row's probability of being an error, of shape (n,)."""
        return 1 - fit.clean

    def variance_inflation(self, fit: Fit) -> float:
        """Return the variance of clean responses, over what the user's likelihood allows."""
        return 1.0

    def log_evidence(self, fit: Fit) -> float:
        """Return the kept rows' log density under the mixture, as expectation propagation does.

        The `score` adds up leave-one-out densities, and so charges nothing for a flexible mean.
        The Gaussian that the weights define gives that charge, as its evidence less the same sum.
        """
        gaussian = self.gaussian(fit)
        loo, slack = gaussian.loo, np.maximum(1 - gaussian.loo.leverage, 1e-12)
        each = fit.weights * np.log(loo.noise) + loo.residual**2 / loo.variance - np.log(slack)
        return fit.score + gaussian.log_evidence + each.sum() / 2

    # The hyperparameters.

    def hyperparameters(self, fit: Fit) -> Array:
        """Return those of a fit, of shape (D,)."""
        return self.plain.theta

    @abstractmethod
    def moves_hyperparameters(self, diagnostics: OutlierDiagnostics[Fit]) -> bool:
        """Tell whether the user's draws of them no longer hold."""

    @abstractmethod
    def evidence(self, diagnostics: OutlierDiagnostics[Fit]) -> Evidence:
        """Return the marginal likelihood of the weighted rows."""

    @abstractmethod
    def at(
        self, theta: Array, diagnostics: OutlierDiagnostics[Fit], *, far: bool
    ) -> Restart | None:
        """Move to hyperparameters that may be `far` from the draws; None if EM would not change."""


def extreme_residual(n: int) -> float:
    """Return the size that none of n standard Normal residuals is likely to reach."""
    return float(-ndtri(_FAMILY_ERROR / 2 / n))


def run_em(
    model: OutlierModel[Fit], start: Fit | None, counted: Array, known: Sequence[Fit] = ()
) -> Fit | None:
    """Iterate from a start; return None on reaching a `known` fit, or running out of rows."""
    if (fit := start) is None:
        return None
    for iteration in range(_MOST_STEPS):
        before, stepped = fit, model.step(fit, counted, iteration)
        if stepped is None or any(model.same(stepped, other) for other in known):
            return None
        fit = stepped
        if model.converged(fit, before):
            break
    return model.finish(fit, counted)


def diagnose(
    model: OutlierModel[Fit], start: Fit | None = None, *, afresh: bool = True
) -> OutlierDiagnostics[Fit]:
    """Run EM from a `start`, and if `afresh` or that fails from the model's own; flag the rows."""
    fits = list(filter(None, [run_em(model, start, model.kept)]))
    afresh |= not fits
    fits += filter(None, [model.null_fit(model.kept)])
    for guess in model.starts(fits) if afresh else ():
        fits += filter(None, [run_em(model, guess, model.kept, fits)])
    best = model.best(fits)
    others, rival = [x for x in fits if x is not best], _rival(model, fits, best)
    best, ambiguous = _keep_ambiguous_pairs(model, best)
    residual, sd = model.residuals(best)
    outlier = ((best.clean < 0.5) & ~ambiguous) | (model.kept < model.plain.model.case_weights)
    standardised = np.nan_to_num(residual / sd)
    return OutlierDiagnostics([best, *others], outlier, ambiguous, residual, standardised, rival)


def _rival(model: OutlierModel[Fit], fits: list[Fit], best: Fit) -> Array | None:
    """Return the flags of a fit that scores about as well as the best, and predicts otherwise."""
    merits = model.merits(fits) if len(fits) > 1 else np.zeros(len(fits))
    for fit, merit in zip(fits, merits, strict=True):
        if merit > merits.max() - CLOSE and np.any((fit.clean < 0.5) != (best.clean < 0.5)):
            (first, sd), (second, other_sd) = model.residuals(best), model.residuals(fit)
            mean_variance = sd**2 * best.leverage_odds / (1 + best.leverage_odds)
            moved = np.median((first - second) ** 2 / mean_variance) > _OTHER_MEAN**2
            if moved or abs(np.log(np.median(other_sd / sd))) > np.log(_OTHER_SD):
                return fit.clean < 0.5
    return None


def _keep_ambiguous_pairs(model: OutlierModel[Fit], fit: Fit) -> tuple[Fit, Array]:
    """Find pairs of rows that contradict each other, with no third row to say which is wrong.

    With both rows in the fit, their leave-one-out residuals are correlated by ``rho``. Dropping row
    ``i`` lowers the misfit by ``z[i]**2``, so the odds that ``i`` is the wrong one are
    ``exp((z[i]**2 - z[j]**2) / 2)``. Both rows of an undecided pair are kept, with so much noise
    that the prediction lies between them and its sd covers either.
    """
    weights = np.zeros(len(fit.clean))
    discounted = (fit.clean < 0.9) | (fit.weights < 0.3)
    suspects = np.flatnonzero(discounted & (fit.leverage_odds > _LONELY) & (model.kept > 0))
    suspects = suspects[:_MOST_SUSPECTS]
    if not suspects.size:
        return fit, weights > 0
    gaussian = model.gaussian(model.with_weights(fit, suspects, 1.0))
    sd = np.sqrt(gaussian.loo.variance)
    z, forecast = gaussian.loo.residual / sd, gaussian.forecast(model.matrices.as_new(suspects))
    # Where the clean rows reject both rows of a pair, they have decided.
    rejected = (fit.clean < 0.5) & (np.abs(np.divide(*model.residuals(fit))) > _CONTRADICTION)
    for i, influence in zip(suspects, forecast.influence(slice(None)), strict=True):
        rho = -influence * sd * sd[i] / gaussian.loo.noise[i]
        rho[i] = 0.0
        j = np.argmax(np.abs(rho))
        cured = (z[i] - rho[j] * z[j]) ** 2 <= _CONTRADICTION**2 * max(1 - rho[j] ** 2, 1e-6)
        odds = _DECISIVE_PRIOR_ODDS if abs(rho[j]) > _INSEPARABLE else _DECISIVE_ODDS
        undecided = abs(z[i] ** 2 - z[j] ** 2) < 2 * np.log(odds)
        if abs(z[i]) > _CONTRADICTION and cured and undecided and not rejected[[i, j]].all():
            weights[[i, j]] = 1 / z[i] ** 2
    pairs = np.flatnonzero(weights)
    return model.with_weights(fit, pairs, weights[pairs]) if pairs.size else fit, weights > 0
