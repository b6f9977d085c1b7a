"""The model of errors under a link: a response is clean, ignores its predictors, or is shifted.

    p_clean   the user's likelihood, overdispersed if it has no dispersion and is too narrow
    p_error   a broad distribution around all responses, from `contamination`, or a false zero
    p_shifted the user's likelihood at one common shift of the predictor, as for another unit

A row counts as much as it is likely to be clean. Each further part of the mixture has a cost in
nats, so that the user's own fit stands unless the data speak against it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.laplace.approximation import LaplaceApproximation
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.contamination import Contaminated, gross_errors
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen
from pymc_cpp.core.model.likelihoods.wrapped import ZeroInflated
from pymc_cpp.core.model.observation import LEAST_LOG_DENSITY
from pymc_cpp.core.posterior.base import Evidence
from pymc_cpp.core.posterior.laplace import LaplacePosterior
from pymc_cpp.core.robust.em import OutlierDiagnostics, OutlierModel, Restart
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment
from pymc_cpp.core.robust.noise_distribution import (
    CLEAN,
    OUTLIER,
    PRIOR_COUNTS,
    SHIFTED,
    log_shares,
)
from pymc_cpp.core.robust.starts import high_leverage_rows

# In nats: what overdispersion must gain, and gross errors among ordinary or high-leverage rows.
OVERDISPERSION_COST, GROSS_COST = 4.0, 2.0

OUTCOME_COST = 5.0
"""What gross errors must gain besides, among ordinary rows with few possible outcomes. There a
steeper curve with a few errors often fits clean rows a little better, by chance."""
HANDICAP = 1.5
"""In nats, against a gross amount. The density of gross errors overlaps the clean one, and without
this it would take over the tails of the clean rows."""
ZEROS_COST = 0.02
"""What false zeros must gain for each row. A mild excess of zeros is part of most real counts."""
CLUSTER_COST, LEAST_SHIFT = 8.0, 1.5
"""What a cluster must gain, and its least distance in sd of a row's pseudo-response. A weaker or a
nearer one is the heavy tail that most real counts and amounts have."""
_LEVELS = 16
_BLUR = 0.1  # of the responses' spread: enough to make the errors seen a smooth distribution
_TAIL_SHARE, _SKEWED = 0.12, 2.0  # that a start drops, if the skewness has so many standard errors
_OVERDISPERSIONS = np.geomspace(1e-3, 30, 10)
_KEPT_SHARE, _KEPT_SHARE_OF_OUTCOMES = 0.65, 0.93  # by a start; dropping more outcomes separates
_FEW_VALUES = 8  # up to here the responses are outcomes, not amounts
_EXTREME = 3.0  # in robust sd of all responses
_CONCENTRATIONS, _INNER_STEPS, _FIRST_INNER_STEPS = 2, 3, 30
_SETTLED = 0.02  # the largest change of a weight
_SURELY_CLEAN = np.array([[0.0], [-np.inf], [-np.inf]])  # log shares
_RARE_ZERO = np.log(0.02)
_STILL = 0.3  # a move of the hyperparameters, in posterior sd
# A plain call looks closer at a residual of this many sd, or this share of high-leverage rows.
_ODD, _HIGH_LEVERAGE_SHARE = 4.0, 0.015


@dataclass(frozen=True)
class GrossErrorFit:
    """A `MixtureFit` under a link. Shapes are (n,).

    Attributes
    ----------
    approximation : LaplaceApproximation
    clean : ndarray
    eligible : ndarray of bool
        The rows that may be gross errors.
    zeros : float
        The share of gross errors that are false zeros.
    log_density : ndarray
    score : float
    adjustment : LaplaceAdjustment, optional
        The search for the dispersion, which each step of one run of EM continues.
    shift : float
        That of the cluster; 0 if there is none.
    shifted : ndarray or float
        Each row's probability of being in it.
    """

    approximation: LaplaceApproximation
    clean: Array
    eligible: Array
    zeros: float
    log_density: Array
    score: float = -np.inf
    adjustment: LaplaceAdjustment | None = None
    shift: float = 0.0
    shifted: Array | float = 0.0

    @property
    def weights(self) -> Array:
        return self.approximation.weights

    @property
    def leverage_odds(self) -> Array:
        return self.approximation.loo_marginal[1] * self.approximation.precision


Diagnostics = OutlierDiagnostics[GrossErrorFit]


def _best_overdispersion(fit: LaplaceApproximation, weights: Array) -> float:
    """Return the overdispersion that predicts the weighted rows best, if it is worth its cost."""

    def gain(overdispersion: float) -> float:
        return float(weights @ fit.log_predictive(fit.observation.overdispersed(overdispersion)))

    here = fit.observation.overdispersion
    trials = here * np.array([0.6, 1, 1 / 0.6]) if here else _OVERDISPERSIONS
    none, gains = gain(0.0), list[float]()
    for trial in trials:
        gains.append(gain(trial))
        if not here and gains[-1] < max(none, *gains) - 3 * OVERDISPERSION_COST:
            break
    best = int(np.argmax(gains))
    if gains[best] - none < OVERDISPERSION_COST:
        return 0.0
    if not 0 < best < len(gains) - 1:
        return min(trials[best], _OVERDISPERSIONS[-1])
    left, middle, right = gains[best - 1 : best + 2]
    vertex = (left - right) / (2 * (left - 2 * middle + right) - 1e-12)
    return trials[best] * (trials[1] / trials[0]) ** vertex


class GrossErrorModel(OutlierModel[GrossErrorFit]):
    """The `OutlierModel` for every likelihood that is not additive noise.

    Parameters
    ----------
    plain : LaplacePosterior
    kept : ndarray of shape (n,)
    population : ndarray of bool, shape (n,)
        The rows outside any flagged group. Only they speak of overdispersion, since counts that
        were multiplied by mistake have too much.
    """

    rival_nats = 8.0

    def __init__(self, plain: LaplacePosterior, kept: Array, population: Array) -> None:
        self.kept, self._population = kept, population
        self.plain, self._fit, self.matrices = plain, plain.fit, plain.fit.matrices
        self._model, self._columns = plain.model, plain.fit.likelihood.columns
        self._response, self._high_leverage = (
            plain.model.response,
            high_leverage_rows(self.matrices),
        )
        self._fitted = fitted = plain.observation(plain.fit.marginal[0][:, None])
        self._gross = gross_errors(fitted, self._response)
        self._outcomes = fitted.discrete and np.max(fitted.bounds()[1]) < _FEW_VALUES
        self._log_gross = self._log_gross_density(0.0)

    @cached_property
    def _blur(self) -> float:
        warped = self._fitted.warp(self._response)
        return _BLUR * (stats.iqr(warped := warped[np.isfinite(warped)]) or warped.std() or 1.0)

    def _gross_errors(self, likelihood: Likelihood, zeros: float) -> Likelihood:
        gross = self._gross(likelihood)
        return ZeroInflated(gross, np.full((1, 1), 1 - zeros)) if zeros else gross

    def _log_gross_density(self, zeros: float) -> Array:
        y = self._response
        density = self._gross_errors(self._fitted, zeros).log_density(y[:, None])[:, 0]
        spared = self._outcomes | ((y == 0) & (zeros > 0))
        return np.fmax(density, LEAST_LOG_DENSITY) - np.where(spared, 0.0, HANDICAP)

    def _contaminated(
        self, share: float, zeros: float, seen: ErrorsSeen | None, likelihood: Likelihood
    ) -> Likelihood:
        gross = self._gross_errors(likelihood, zeros)
        return Contaminated(likelihood, gross, np.full((1, 1), share), seen=seen, blur=self._blur)

    def _with_dispersion(
        self, fit: LaplaceApproximation, adjustment: LaplaceAdjustment | None
    ) -> LaplaceApproximation:
        """Refit what sets the width of clean rows; with no `adjustment`, only overdispersion."""
        theta, observation = fit.theta, fit.observation
        if adjustment is not None and self._columns.any():
            theta = np.where(self._columns, adjustment.mode(fit.quasi_likelihood), theta)
            observation = fit.observation_given(theta)
        if self._fitted.overdispersed(1.0) is not None:
            amount = _best_overdispersion(fit, fit.weights * self._population)
            observation = observation.overdispersed(amount)
        if theta is fit.theta and observation.overdispersion == fit.observation.overdispersion:
            return fit
        return fit.iterate(_INNER_STEPS, theta=theta, observation=observation)

    def _adjustment(self) -> LaplaceAdjustment:
        return LaplaceAdjustment(self._model.hyper, ~self._columns)

    def _without_errors(self, fit: LaplaceApproximation) -> GrossErrorFit:
        for _ in range(_CONCENTRATIONS + 1):
            before, fit = fit, self._with_dispersion(fit, None)
            if fit is before:
                break
        log_density, ones = fit.log_predictive(), np.ones(len(fit.weights))
        cost = OVERDISPERSION_COST if fit.observation.overdispersion else 0.0
        return GrossErrorFit(
            fit, ones, ones < 0, 0.0, log_density, log_density @ fit.weights - cost
        )

    @cached_property
    def _null(self) -> GrossErrorFit:
        """The user's own draws hold the dispersion of all rows already."""
        return self._without_errors(self._fit)

    def null_fit(self, counted: Array, whole: GrossErrorFit | None = None) -> GrossErrorFit | None:
        if whole is None:
            return self._null
        if self._null.score < whole.score - self.rival_nats:
            return None
        return self._without_errors(self._null.approximation.iterate(weights=counted))

    def _extreme(self) -> Array:
        """Mark the responses that are far from most others, whatever their predictors."""
        warped = np.nan_to_num(self._fitted.warp(self._response), neginf=np.nan)
        sd = stats.median_abs_deviation(warped, scale="normal", nan_policy="omit")
        return np.abs(warped - np.nanmedian(warped)) > (_EXTREME * sd or np.inf)

    def _lone_error_odds(self, fit: GrossErrorFit) -> Array:
        log_share = np.log(PRIOR_COUNTS[0, OUTLIER] / len(self._response))
        return self._log_gross + log_share - fit.log_density

    def lone_error_odds(self) -> Array:
        return self._lone_error_odds(self._null)

    def error_probability(self, fit: GrossErrorFit) -> Array:
        """A row that the fit takes for surely clean could still be the only error of its kind."""
        return np.where(fit.eligible, 1 - fit.clean, special.expit(self._lone_error_odds(fit)))

    def _suspects(self) -> Array:
        """Mark the rows that would be gross errors even if no other were."""
        return self.lone_error_odds() > 0

    @cached_property
    def _heavy_tail(self) -> Array | None:
        """Mark one tail of the rows, if it is heavier than the other though the dispersion fits."""
        if self._outcomes:
            return None
        scores = LaplacePosterior(self._model, self._null.approximation).loo_scores()
        # A count is spread over its step of the cdf, or clean counts near 0 would look skewed.
        levels = np.linspace(scores.below, scores.up_to, 2 * _LEVELS + 1)[1::2]
        z = special.ndtri(np.clip(levels, 1e-6, 1 - 1e-6))
        skewness = stats.skew(z[:, self.kept > 0].ravel()) * np.sqrt(self.kept.sum() / 6)
        z = np.sign(skewness) * z.mean(axis=0)
        return z > np.quantile(z, 1 - _TAIL_SHARE) if abs(skewness) > _SKEWED else None

    def _cluster(
        self, fit: LaplaceApproximation, shift: float, member: Array, iteration: int
    ) -> tuple[float, Array]:
        """Refit the cluster's shift on a shrinking grid; return it, and each row's log density."""
        least = LEAST_SHIFT / np.sqrt(np.median(fit.information.fisher))
        sizes = np.maximum(
            abs(shift) * np.exp(np.linspace(-1.5, 1.5, 9) / 2 ** min(iteration, 3)), least
        )
        shifts = np.copysign(sizes, shift)
        each = fit.observation.log_likelihood(self._response, fit.loo_marginal[0][:, None] + shifts)
        shift = shifts[np.argmax(member @ each)]
        return shift, fit.log_predictive(shift=shift)

    def suspicious(self) -> bool:
        residual, sd = self.residuals(self._null)
        return bool(
            self._null.approximation is not self._fit
            or self._suspects().any()
            or self._heavy_tail is not None
            or self._high_leverage.mean() > _HIGH_LEVERAGE_SHARE
            or np.any(self._extreme() & (np.abs(residual) > _ODD * sd))
        )

    def starts(self, fits: Sequence[GrossErrorFit]) -> Iterator[GrossErrorFit]:
        y, levered, fit = self._response, self._high_leverage, self._fit
        fresh = replace(self._null, approximation=fit, eligible=np.ones(len(y), dtype=bool))
        if levered.any() and self._outcomes:
            yield replace(fresh, clean=1.0 * ~levered, eligible=levered)

        # Concentration steps, as in least trimmed squares: keep the rows that fit best.
        kept = ~levered if self._outcomes else ~(levered | self._extreme())
        share = _KEPT_SHARE_OF_OUTCOMES if self._outcomes else _KEPT_SHARE
        for _ in range(1 if self._outcomes else _CONCENTRATIONS):
            fit = fit.iterate(weights=self.kept * kept)
            log_odds = fit.log_predictive() - self._log_gross
            kept = (log_odds >= np.quantile(log_odds, 1 - share)) & ~levered
        yield replace(fresh, approximation=fit, clean=1.0 * kept)
        if (suspects := self._suspects()).any():
            yield self.start_without(suspects)
        if (tail := self._heavy_tail) is not None:
            away = np.sum((self._fit.pseudo_response - self._fit.loo_marginal[0])[tail])
            shift = np.copysign(2 * LEAST_SHIFT / np.sqrt(np.median(fit.information.fisher)), away)
            yield replace(self.start_without(tail), shift=shift, shifted=0.9 * tail)
        counts = self._fitted.discrete and self._fitted.linear_score and not self._outcomes
        if counts and np.sum((y == 0) & (fit.log_predictive() < _RARE_ZERO)) > 1:
            yield replace(fresh, approximation=fit, clean=1.0 * ((y > 0) & ~levered), zeros=0.5)

    def start_without(self, outlying: Array) -> GrossErrorFit:
        return replace(self._null, clean=1.0 * ~outlying, eligible=np.ones(len(outlying), bool))

    def hyperparameters(self, fit: GrossErrorFit) -> Array:
        return fit.approximation.theta

    def resumed(self, fit: GrossErrorFit) -> GrossErrorFit | None:
        return fit if fit.eligible.any() else None

    def step(self, fit: GrossErrorFit, counted: Array, iteration: int) -> GrossErrorFit:
        clean, eligible, zeros, log_gross = fit.clean, fit.eligible, fit.zeros, self._log_gross
        adjustment = fit.adjustment if iteration else self._adjustment()
        adjustment = adjustment if counted is self.kept else None  # a fold keeps the dispersion
        steps = _INNER_STEPS if iteration else _FIRST_INNER_STEPS
        weighted = fit.approximation.iterate(steps, weights=clean * counted)
        weighted = self._with_dispersion(weighted, adjustment)
        if zeros:
            errors = (1 - clean) * counted
            zeros = (errors @ (self._response == 0) + 0.5) / (errors.sum() + 1)
            log_gross = self._log_gross_density(zeros)
        shift, shifted = fit.shift, fit.shifted * np.ones(len(clean))
        membership = np.stack([clean, np.maximum(1 - clean - shifted, 0.0), shifted]) * counted
        joint = np.where(eligible, log_shares(membership, self._high_leverage), _SURELY_CLEAN)
        joint[CLEAN] += weighted.log_predictive()
        joint[OUTLIER] += log_gross
        if shift:
            shift, log_shifted = self._cluster(weighted, shift, membership[SHIFTED], iteration)
        joint[SHIFTED] += log_shifted if shift else -np.inf
        log_density = special.logsumexp(joint, axis=0)
        clean, _, shifted = np.exp(joint - log_density)
        score = log_density @ counted - self._cost(weighted, clean, eligible, zeros)
        score -= CLUSTER_COST if shift else 0.0
        return GrossErrorFit(
            weighted, clean, eligible, zeros, log_density, score, adjustment, shift, shifted
        )

    def _cost(
        self, fit: LaplaceApproximation, clean: Array, eligible: Array, zeros: float
    ) -> float:
        cost = GROSS_COST * len(np.unique(self._high_leverage[eligible]))
        if self._outcomes and eligible.all():
            cost = OUTCOME_COST
            if np.sum(1 - clean[self._high_leverage]) > 1:  # it has both kinds of error
                cost += GROSS_COST
        if fit.observation.overdispersion:
            cost += OVERDISPERSION_COST
        if zeros:
            cost += GROSS_COST + ZEROS_COST * len(eligible)
        return cost

    def converged(self, fit: GrossErrorFit, before: GrossErrorFit) -> bool:
        return bool(np.abs(fit.clean - before.clean).max() < _SETTLED)

    def finish(self, fit: GrossErrorFit, counted: Array) -> GrossErrorFit:
        return replace(fit, approximation=fit.approximation.iterate(weights=fit.clean * counted))

    def tempered(self, fit: GrossErrorFit, share: float) -> GrossErrorFit:
        return self._null

    def with_weights(
        self, fit: GrossErrorFit, rows: Array, weights: Array | float
    ) -> GrossErrorFit:
        """Start from the plain fit: where only the prior is left, Newton's method would stray."""
        changed, own = fit.weights.copy(), fit.approximation
        changed[rows] = weights
        restarted = self._fit.at(own.theta).iterate(weights=changed, observation=own.observation)
        return replace(fit, approximation=restarted)

    def gaussian(self, fit: GrossErrorFit) -> GaussianPosterior:
        return fit.approximation.gaussian

    def residuals(self, fit: GrossErrorFit) -> tuple[Array, Array]:
        mean, variance, _ = LaplacePosterior(self._model, fit.approximation).loo_moments()
        return self._response - mean, np.sqrt(variance)

    def _posterior(
        self, fit: GrossErrorFit, approximation: LaplaceApproximation, counted: Array | float
    ) -> LaplacePosterior:
        """New rows can expect the share of gross errors that the ordinary rows have."""
        ordinary = ~self._high_leverage * counted
        # The prior's count goes to the responses of all rows alike.
        errors = PRIOR_COUNTS[0, OUTLIER] / len(ordinary) + (1 - fit.clean).clip(0) * ordinary
        share = errors.sum() / (PRIOR_COUNTS[0].sum() + ordinary.sum())
        # Among a limited number of outcomes, or on a circle, no error can be of an absurd size.
        limited = self._fitted.discrete and np.isfinite(self._fitted.bounds()[1]).all()
        seen = None if limited or self._fitted.circular else ErrorsSeen.of(self._response, errors)
        contaminate = partial(self._contaminated, share, fit.zeros, seen)
        model = replace(
            self._model,
            likelihood=replace(approximation.likelihood, contaminate=contaminate),
            weights=approximation.weights,
            own_draws=self._model.own_draws if approximation is self._fit else None,
        )
        return LaplacePosterior(model, approximation)

    def posterior(self, diagnostics: Diagnostics) -> LaplacePosterior:
        return self._posterior(diagnostics.best, diagnostics.best.approximation, self.kept)

    def held_out_posterior(
        self, fit: GrossErrorFit, counted: Array, whole: GrossErrorFit
    ) -> LaplacePosterior:
        # A fold without its errors may see no need of them, and would take them back whole.
        weights = self.kept * np.where(counted, fit.clean, np.minimum(fit.clean, whole.clean))
        return self._posterior(fit, fit.approximation.iterate(weights=weights), counted)

    def variance_inflation(self, fit: GrossErrorFit) -> float:
        own = fit.approximation
        return own.observation.variance_inflation(own.marginal[0], own.weights)

    def describe(self, fit: GrossErrorFit) -> str:
        text = f"variance {self.variance_inflation(fit):.3g} times the likelihood's"
        text += f", {1 - fit.clean.mean():.1%} gross errors"
        if fit.shift:
            text += f", {np.mean(fit.shifted):.1%} shifted by {fit.shift:.3g} on the link's scale"
        return f"{text}, {fit.zeros:.0%} of them false zeros" if fit.zeros else text

    def moves_hyperparameters(self, diagnostics: Diagnostics) -> bool:
        return diagnostics.best.approximation is not self._fit

    def evidence(self, diagnostics: Diagnostics) -> Evidence:
        return self.posterior(diagnostics).evidence()

    def at(self, theta: Array, diagnostics: Diagnostics, *, far: bool) -> Restart | None:
        """Go on from the best fit alone, since each start has fitted its own dispersion."""
        best, spread = diagnostics.best, self._model.hyper.draws.std(axis=0)
        unit = np.minimum(spread, np.abs(theta)) + 1e-300
        if np.max(np.abs(theta - best.approximation.theta) / unit) < _STILL:
            return None
        return Restart(self, replace(best, approximation=best.approximation.at(theta)), False)
