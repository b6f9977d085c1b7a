"""The model of errors under additive noise: clean noise of `noise_distribution`, or an outlier.

Each row acts as a Normal one with variance ``working_sd**2 / weight``, less an offset for the skew.
So one exact conditioning gives every leave-one-out residual that the next E step needs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.special import betainc, gammaln

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise, Outliers
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Rows
from pymc_cpp.core.posterior.base import Evidence
from pymc_cpp.core.posterior.exact import ExactPosterior
from pymc_cpp.core.robust import noise_distribution, starts
from pymc_cpp.core.robust.em import OutlierDiagnostics, OutlierModel, Restart, extreme_residual
from pymc_cpp.core.robust.noise_distribution import (
    CLEAN,
    OUTLIER,
    OUTLIER_WIDTH,
    PRIOR_COUNTS,
    SHAPE_LIMITS,
    SHIFTED,
    NoiseParameters,
    Residuals,
    Responsibilities,
)
from pymc_cpp.core.robust.rounding import coarse_step, least_noise
from pymc_cpp.core.robust.scale_terms import (
    CATEGORY_PRIOR,
    TREND_PRIOR,
    TREND_ROWS,
    Categories,
    Trend,
)

# In nats: what a category must gain, beyond the log of how many there are.
CATEGORY_COST = 4.0
# The same for a cluster, by its distance in sd. A near one is often the tail of the clean rows.
CLUSTER_DISTANCES, CLUSTER_COSTS = (4.0, 8.0), (8.0, 0.0)
TREND_TRUST = 0.5
"""The power of the scale's trend that weights the rows. With all of it, a mean that is only roughly
linear would be fitted at its quiet end, and be far off at the other."""
_CATEGORY_TRIALS = np.array([-1.6, -0.6, 0.6, 1.4, 2.6])  # of its log scale
_MOST_CATEGORIES = 40
_LEAST_FREEDOM = 2.0
_START_TAIL = 0.3
_UNDAMPED_STEPS, _CLUSTER_STEPS = 5, 2
_SETTLED, _ARRIVED = 0.03, 0.08  # by `_distance`: from the last step, and from another fit
# In nats. A category lies apart too, so that alone must not decide.
_MOST_SEPARATION = 6.0
_MARGIN = 1.0  # a further coefficient, for the noise's own parameters
_MASKED = 8.0  # times the median size of a residual
_NEGLIGIBLE = 0.5  # a change of the noise level, in its posterior sd


@dataclass(frozen=True)
class NoiseFit:
    """A `MixtureFit` of the noise. Shapes are (n,) unless stated.

    Attributes
    ----------
    parameters : NoiseParameters
    trend : Trend
    categories : tuple of int
        Those with a scale of their own.
    membership : ndarray of shape (3, n)
        The probability of each kind.
    sd : ndarray
        Of each row's clean noise.
    working_sd : ndarray
        The same with only `TREND_TRUST` of its trend.
    weights, offsets : ndarray
    rows : Residuals
    log_density : ndarray
    score : float
    searching : bool
        Whether the next step looks for more categories.
    """

    parameters: NoiseParameters
    trend: Trend
    categories: tuple[int, ...]
    membership: Array
    sd: Array
    working_sd: Array
    weights: Array
    offsets: Array
    rows: Residuals
    log_density: Array
    score: float = -np.inf
    searching: bool = True

    @property
    def clean(self) -> Array:
        return self.membership[CLEAN]

    @property
    def leverage_odds(self) -> Array:
        return self.rows.leverage_odds


@dataclass(frozen=True)
class ThresholdFit:
    """Stands in where a model leaves no noise to fit: only what its variance rejects is flagged."""

    clean: Array
    weights: Array
    leverage_odds: Array
    log_density: Array
    score: float = -np.inf


AnyFit = NoiseFit | ThresholdFit
Diagnostics = OutlierDiagnostics[AnyFit]


def _separation(basis: Array, outlying: Array) -> float:
    """Return the evidence, in nats, that some rows lie apart in the predictors, as no set would."""
    (n, p), k = basis.shape, int(outlying.sum())
    if not (1 < k < n and 0 < p < n - 1):
        return 0.0
    explained = np.square(outlying @ basis).sum() / (k * (1 - k / n))
    chance = betainc((n - p - 1) / 2, p / 2, np.clip(1 - explained, 0, 1))
    sets = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return float(np.clip(-np.log(chance + 1e-300) - sets, 0, _MOST_SEPARATION))


def _distance(first: AnyFit, second: AnyFit) -> float:
    """Return the root mean square change in the rows' scores, and in their log scales."""
    assert isinstance(first, NoiseFit)
    assert isinstance(second, NoiseFit)
    odds, z = first.leverage_odds, first.rows.value
    scores = [
        x.weights * (z - x.offsets) / (x.sd * (1 + x.weights * odds)) for x in (first, second)
    ]
    squares = (scores[0] - scores[1]) ** 2 + np.log(first.sd / second.sd) ** 2
    return float(np.sqrt(squares.mean()))


def _only_noise_differs(first: ModelMatrices, second: ModelMatrices) -> bool:
    ratio = first.noise / second.noise
    return bool(
        first.kernel is None
        and np.ptp(ratio) <= 1e-9 * ratio.max()
        and not (first.prior.root != second.prior.root).sum()
        and np.array_equal(first.offset, second.offset)
        and not (first.design != second.design).sum()
    )


def _outliers(share: float, sizes: Array, weights: Array, unit: float) -> Outliers:
    """Describe errors by their `sizes` in sd of clean noise, whose variance is `unit`.

    The prior's count goes to errors that are just large enough to be told from clean noise.
    """
    least, sd = extreme_residual(len(sizes)), np.sqrt(unit)
    prior = np.full(2, PRIOR_COUNTS[0, OUTLIER] / 2)
    seen = ErrorsSeen.of(sd * np.r_[sizes, -least, least], np.r_[weights, prior])
    return Outliers(share, seen, OUTLIER_WIDTH * sd)


class NoiseMixtureModel(OutlierModel[AnyFit]):
    """The `OutlierModel` for Normal and Student-t likelihoods; it takes the place of the latter.

    Parameters
    ----------
    model : LatentGaussianModel
    theta : ndarray of shape (D,)
    kept : ndarray of shape (n,)
    earlier : ndarray of bool, shape (n,), optional
        The outliers that were found at the previous hyperparameters.
    floor : float, optional
        The `least_noise` at the user's own draws. Found anew, it would rise with each move.
    """

    rival_nats = 15.0

    def __init__(
        self,
        model: LatentGaussianModel,
        theta: Array,
        kept: Array,
        earlier: Array | None = None,
        floor: float | None = None,
    ) -> None:
        self._original, self._theta, self._earlier = model, theta, earlier
        self.kept, weights = kept, None if np.all(kept == 1) else kept
        self._model = replace(model, weights=weights, likelihood=AdditiveNoise(), own_draws=None)
        self._response, self.plain = model.response, ExactPosterior(self._model, theta)
        self.matrices = model.latent(theta)
        self._loo = self.plain.conditioned(self.matrices).loo
        self._base, self._floor = np.sqrt(self.matrices.noise), floor

    @cached_property
    def _least_noise(self) -> float:
        return least_noise(self.matrices, self._response)

    @cached_property
    def _coarse_step(self) -> float:
        return coarse_step(self._response, self._loo.residual[self.kept > 0])

    @property
    def _least_sd(self) -> float:
        """Rounding to one of two neighbours has an sd of up to half the step."""
        return max(np.sqrt(self._least_noise), self._coarse_step / 2)

    @cached_property
    def _categories(self) -> Categories:
        return Categories(self.matrices.design)

    @cached_property
    def _high_leverage(self) -> Array:
        return starts.high_leverage_rows(self.matrices)

    @cached_property
    def _guesses(self) -> list[tuple[Array, Array]]:
        """Guesses at the outliers, each with its residuals. The first is that there are none."""
        residual = self._loo.residual * np.sqrt(self._loo.noise / self._variance)
        return [
            (np.zeros(len(residual), dtype=bool), residual),
            *starts.trimmed_fits(self.matrices, self._response),
            starts.around_the_mode(residual, self._base),
        ]

    def _standardised(self) -> Array:
        return self._loo.residual / np.sqrt(self._variance)

    @cached_property
    def _variance(self) -> Array:
        """That of a leave-one-out residual. A row that counts for several is no less noisy."""
        return np.where(self.kept > 0, self._loo.latent + self._loo.noise, self._loo.variance)

    def lone_error_odds(self) -> Array:
        z = self._standardised()
        error = PRIOR_COUNTS[0, OUTLIER] / len(z) * OUTLIER_WIDTH / (OUTLIER_WIDTH**2 + z**2)
        return np.log(error * np.sqrt(2 / np.pi)) + z**2 / 2

    def suspicious(self) -> bool:
        z, none = self._standardised(), self._guesses[0][0]
        extreme = np.abs(z).max() >= extreme_residual(len(z))
        return bool(extreme) or any(starts.is_novel(x, [none]) for x, _ in self._guesses)

    def starts(self, fits: Sequence[AnyFit]) -> Iterator[AnyFit]:
        tried: list[Array] = []
        for outlying, residual in self._guesses:
            if not tried or starts.is_novel(outlying, [*tried, *(x.clean < 0.5 for x in fits)]):
                tried.append(outlying)
                yield self._start(outlying, residual)

    def start_without(self, outlying: Array) -> NoiseFit:
        loo = condition(self.matrices, self._response, self.kept * ~outlying).loo
        return self._start(outlying, loo.residual / np.sqrt(1 + loo.latent / loo.noise))

    def _start(self, outlying: Array, residual: Array) -> NoiseFit:
        """Take some rows for outliers, and their densest cluster for the shifted kind."""
        n, least_sd = len(residual), self._least_sd
        membership, zeros = np.zeros((3, n)), np.zeros(n)
        membership[CLEAN] = ~outlying
        membership[SHIFTED] = 0.5 * starts.densest_cluster(residual, outlying)
        membership[OUTLIER] = 1 - membership.sum(axis=0)
        level = max(
            starts.robust_sd((residual / self._base)[~outlying]), least_sd / self._base.mean()
        )
        scale, sd = np.r_[np.log(level), np.zeros(len(TREND_PRIOR) - 1)], level * self._base
        tail = SHAPE_LIMITS[0, 0] if self._coarse_step else _START_TAIL
        parameters, trend = NoiseParameters(scale, tail, 0.0), Trend(0.0, 1.0, 0.0, 0.0)
        rows = Residuals(residual, zeros, zeros, zeros, zeros, zeros, least_sd, 0.0, zeros)
        return NoiseFit(
            parameters, trend, (), membership, sd, sd, self.kept * ~outlying, zeros, rows, zeros
        )

    def resumed(self, fit: AnyFit) -> AnyFit | None:
        """Keep the level of the noise, though the model's own may have changed since."""
        if not isinstance(fit, NoiseFit):
            return None
        scale = fit.parameters.scale[: len(TREND_PRIOR)].copy()
        scale[0] += np.mean(fit.rows.log_base - np.log(self._base))
        parameters = replace(fit.parameters, scale=scale)
        return replace(fit, parameters=parameters, categories=(), score=-np.inf, searching=True)

    def _terms(self, trend: Trend, fitted: Array, categories: tuple[int, ...]) -> Array:
        terms = trend.terms(fitted)
        if not categories:
            return terms
        return np.hstack([terms, self._categories.members[:, list(categories)].toarray()])

    def _loo_residuals(self, fit: NoiseFit, counted: Array) -> tuple[Residuals, Trend] | None:
        """Leave each row out in turn; return None if too few clean rows remain to fit the noise."""
        loo = self.gaussian(fit).loo
        value, membership = loo.residual + fit.offsets, fit.membership * counted
        freedom, clean = membership[CLEAN] @ (1 - loo.leverage), membership[CLEAN] > 0.5
        if freedom < _LEAST_FREEDOM or not clean.any():
            return None
        typical, fitted = np.exp(np.log(fit.sd[clean]).mean()), self._response - value
        trend = Trend.of(fitted[clean], typical)
        return Residuals(
            value,
            loo.latent / fit.sd**2,
            self._terms(trend, fitted, fit.categories),
            np.log(self._base),
            noise_distribution.log_shares(membership, self._high_leverage),
            noise_distribution.log_shifted(value, typical**2, membership[SHIFTED]),
            self._least_sd,
            np.sqrt(2 / freedom),
            counted,
            self._coarse_step > 0,
        ), trend

    def _more_categories(
        self, current: Responsibilities, rows: Residuals, chosen: tuple[int, ...]
    ) -> dict[int, float]:
        """Find the categories that a scale of their own would serve, and roughly that scale."""
        members = self._categories.members
        if rows.coarse or not members.shape[1] or len(chosen) >= _MOST_CATEGORIES:
            return {}
        trials = [
            Responsibilities(current.parameters, rows, x).log_density for x in _CATEGORY_TRIALS
        ]
        gains = ((trials - current.log_density) * rows.counted) @ members
        gains[:, list(chosen)] = 0.0
        best, scales, taken = gains.max(axis=0), {}, np.zeros(len(rows.value), dtype=bool)
        passing = np.flatnonzero(best > CATEGORY_COST + np.log(len(best)))
        for category in passing[np.argsort(-best[passing])][: _MOST_CATEGORIES - len(chosen)]:
            own = members.indices[members.indptr[category] : members.indptr[category + 1]]
            if not taken[own].any():
                taken[own] = True
                scales[int(category)] = _CATEGORY_TRIALS[gains[:, category].argmax()]
        return scales

    def _prior_precision(self, categories: tuple[int, ...]) -> Array:
        trend = TREND_PRIOR**-2.0 * (1 + TREND_ROWS / len(self._response))
        return np.r_[trend, np.full(len(categories), CATEGORY_PRIOR**-2.0)]

    def step(self, fit: AnyFit, counted: Array, iteration: int) -> AnyFit | None:
        assert isinstance(fit, NoiseFit)
        fit = replace(fit, weights=fit.weights * (counted > 0))
        if (residuals := self._loo_residuals(fit, counted)) is None:
            return None
        (rows, trend), categories = residuals, fit.categories
        current = noise_distribution.maximise(
            fit.parameters, rows, self._prior_precision(categories)
        )
        if fit.searching and (more := self._more_categories(current, rows, categories)):
            categories += tuple(more)
            scale = np.r_[current.parameters.scale, list(more.values())]
            rows = replace(rows, terms=self._terms(trend, self._response - rows.value, categories))
            current = noise_distribution.maximise(
                replace(current.parameters, scale=scale), rows, self._prior_precision(categories)
            )

        score = current.log_density @ counted
        if (member := fit.membership[SHIFTED]).any():  # the cluster must pay for itself
            merged = np.logaddexp(*rows.log_shares[OUTLIER:])
            shares = np.stack([rows.log_shares[CLEAN], merged, merged])
            bare = replace(rows, log_shares=shares, log_shifted=np.full(len(member), -np.inf))
            without = Responsibilities(current.parameters, bare)
            distance = abs(np.average(rows.value / current.sd, weights=member))
            score -= np.interp(distance, CLUSTER_DISTANCES, CLUSTER_COSTS)
            if score < without.log_density @ counted and iteration >= _CLUSTER_STEPS:
                current, rows, score = without, bare, without.log_density @ counted
        each = CATEGORY_COST + np.log(max(self._categories.members.shape[1], 1))
        score -= current.parameters.cost(self._prior_precision(categories)) + each * len(categories)

        (weights, offsets), membership = current.weights_and_offsets(), current.membership
        weights = weights * counted
        if iteration >= _UNDAMPED_STEPS:  # rows that judge each other can take turns
            weights = (weights + fit.weights) / 2
            membership = (membership + fit.membership * (membership > 0)) / 2
        own = slice(1, len(TREND_PRIOR))
        ignored = np.exp((TREND_TRUST - 1) * rows.terms[:, own] @ current.parameters.scale[own])
        return NoiseFit(
            current.parameters,
            trend,
            categories,
            membership,
            current.sd,
            current.sd * ignored / np.sqrt(np.mean(ignored**2)),
            weights,
            offsets,
            rows,
            current.log_density,
            score,
            searching=categories != fit.categories,
        )

    def converged(self, fit: AnyFit, before: AnyFit) -> bool:
        assert isinstance(fit, NoiseFit)
        assert isinstance(before, NoiseFit)
        before = replace(before, weights=before.weights * (fit.rows.counted > 0))
        return not fit.searching and _distance(fit, before) < _SETTLED

    def same(self, fit: AnyFit, other: AnyFit) -> bool:
        return _distance(fit, other) < _ARRIVED

    def best(self, fits: list[AnyFit]) -> AnyFit:
        if fits:
            return super().best(fits) if len(fits) > 1 else fits[0]
        z = self._standardised()
        limit = extreme_residual(len(z)) * max(1.0, starts.robust_sd(z))
        clean = 1.0 * ((self.kept > 0) & (np.abs(z) <= limit))
        return ThresholdFit(
            clean, self.kept * clean, np.zeros(len(z)), self.plain.loo_log_density()
        )

    def merits(self, fits: list[AnyFit]) -> Array:
        """Charge each fit for the rows that it drops.

        Dropping rows lets p coefficients fit the rest by chance. The marginal likelihood charges p
        times the log of the factor by which they tighten, and leave-one-out scores do not.
        """
        slopes, p = starts.slope_columns(self.matrices), self._loo.leverage.sum() + _MARGIN
        basis = orth((slopes - slopes.mean(axis=0)) / (np.abs(slopes).max(axis=0) + 1e-300), 1e-9)

        def score(fit: AnyFit) -> float:
            assert isinstance(fit, NoiseFit)
            clean, counted = fit.clean > 0.5, fit.rows.counted > 0
            before, after = (
                x[clean & counted].var() + self._least_noise
                for x in (self._loo.residual, fit.rows.value)
            )
            charge = p * max(np.log(before / after) / 2, 0.0)
            return fit.score + _separation(basis, ~clean & counted) - charge

        return np.array([score(fit) for fit in fits])

    def tempered(self, fit: AnyFit, share: float) -> AnyFit:
        if not isinstance(fit, NoiseFit):
            return fit
        factors = (fit.working_sd / self._base) ** (share - 1)
        working_sd = fit.working_sd * factors / np.exp(np.log(factors).mean())
        return replace(
            fit,
            working_sd=working_sd,
            weights=fit.weights**share * self.kept ** (1 - share),
            offsets=share * fit.offsets,
        )

    def with_weights(self, fit: AnyFit, rows: Array, weights: Array | float) -> AnyFit:
        assert isinstance(fit, NoiseFit)
        changed = replace(fit, weights=fit.weights.copy(), offsets=fit.offsets.copy())
        changed.weights[rows], changed.offsets[rows] = weights, 0.0
        return changed

    def gaussian(self, fit: AnyFit) -> GaussianPosterior:
        if not isinstance(fit, NoiseFit):
            return condition(self.matrices, self._response, fit.weights)
        matrices = replace(self.matrices, noise=fit.working_sd**2)
        return condition(matrices, self._response - fit.offsets, fit.weights)

    def residuals(self, fit: AnyFit) -> tuple[Array, Array]:
        if not isinstance(fit, NoiseFit):
            return self._loo.residual, np.sqrt(self._variance)
        return fit.rows.value, fit.sd * np.sqrt(1 + fit.leverage_odds)

    def _new_noise(self, fit: NoiseFit, unit: float, least_tail: float = 0.0) -> AdditiveNoise:
        """Describe the noise of an ordinary new row, whose clean part has variance `unit`."""
        ordinary = ~self._high_leverage * fit.rows.counted
        counts = PRIOR_COUNTS[0] + fit.membership @ ordinary
        counts /= counts.sum()
        # As in the density, an error in a quiet row does not count as a larger one.
        sizes = fit.rows.value / np.maximum(fit.sd, np.exp(np.log(fit.sd).mean()))
        outliers = _outliers(1 - counts[CLEAN], sizes, (1 - fit.clean).clip(0) * ordinary, unit)
        if (member := fit.membership[SHIFTED] * ordinary).sum() > 1:
            z = np.sqrt(unit) * fit.rows.value / fit.sd
            centre = np.average(z, weights=member)
            variance = unit + np.average((z - centre) ** 2, weights=member)
            outliers = replace(outliers, cluster=(counts[SHIFTED], centre, variance))
        shares, means, variances = fit.parameters.parts(least_tail)
        return AdditiveNoise(shares, np.sqrt(unit) * means, unit * variances, unit, outliers)

    def _weighted(self, diagnostics: Diagnostics) -> LatentGaussianModel:
        """Give the model a fit's weights and scales, and leave the level to its own noise."""
        model, fit, clean = self._model, diagnostics.best, ~diagnostics.outlier
        if not isinstance(fit, NoiseFit):
            share = (PRIOR_COUNTS[0, CLEAN] + clean.sum()) / (PRIOR_COUNTS[0].sum() + len(clean))
            outliers = _outliers(1 - share, self._standardised(), 1.0 * ~clean, 1.0)
            return replace(model, weights=fit.weights, likelihood=AdditiveNoise(outliers=outliers))
        factors = fit.working_sd**2 / self.matrices.noise
        level, weights = factors[clean].mean(), fit.weights / fit.weights[clean].mean()
        weights *= self.kept[clean].mean()
        # The model's own noise will fit the weighted residuals, so the fit is stated in that unit.
        slack = 1 / (1 + fit.weights * fit.leverage_odds * (fit.sd / fit.working_sd) ** 2)
        squares = np.square(slack * (fit.rows.value - fit.offsets) / fit.working_sd)
        unit = np.clip((weights @ slack) / max(weights @ squares, 1e-300), 0.5, 10.0)
        unit = 1.0 if self._coarse_step else unit  # there the fit's own sd is only a bound
        theta, gaussian = self._theta, self.gaussian(fit)
        categories, least = self._categories, self._least_sd**2

        def latent(at: Array) -> ModelMatrices:
            own = model.latent(at)
            return replace(own, noise=own.noise * factors / level)

        def latent_at(rows: Rows) -> Callable[[Array], NewMatrices]:
            describe = model.latent_at(rows)
            fitted = describe(theta)
            terms = fit.trend.terms(gaussian.forecast(fitted).mean)
            terms = np.hstack([terms, categories.terms(fitted.design, fit.categories)])
            own = np.maximum(np.exp(2 * terms @ fit.parameters.scale), least / fitted.noise) / level

            def at(values: Array) -> NewMatrices:
                new = describe(values)
                return replace(new, noise=new.noise * own)

            return at

        return replace(
            model,
            latent=latent,
            latent_at=latent_at,
            likelihood=self._new_noise(fit, unit),
            weights=weights,
            skew_offsets=fit.offsets,
        )

    def posterior(self, diagnostics: Diagnostics) -> ExactPosterior:
        return ExactPosterior(self._weighted(diagnostics), self._theta)

    def held_out_posterior(self, fit: AnyFit, counted: Array, whole: AnyFit) -> ExactPosterior:
        assert isinstance(fit, NoiseFit)
        assert isinstance(whole, NoiseFit)
        level = np.exp(np.average(np.log(whole.sd / fit.sd), weights=whole.clean))
        judged = Responsibilities(fit.parameters, fit.rows).weights_and_offsets()[0]
        model = replace(
            self._model,
            latent=lambda _: replace(self.matrices, noise=(level * fit.sd) ** 2),
            # The tail's floor stands in for the spread of the draws of the scale.
            likelihood=self._new_noise(fit, 1.0, fit.rows.least_tail),
            weights=np.where(counted, fit.weights, self.kept * judged)
            * (fit.sd / fit.working_sd) ** 2,
            skew_offsets=fit.offsets,
        )
        return ExactPosterior(model, self._theta)

    def describe(self, fit: AnyFit) -> str:
        if not isinstance(fit, NoiseFit):
            return "none: the model leaves no noise to fit"
        _, outliers, shifted = fit.membership.mean(axis=1)
        return (
            f"tail {fit.parameters.tail:.2f}, skew {fit.parameters.skew:.2f}, clean sd "
            f"{fit.sd.min():.3g} to {fit.sd.max():.3g}, {len(fit.categories)} categories with "
            f"their own sd, {outliers:.1%} outliers and {shifted:.1%} shifted"
        )

    def _masked(self, diagnostics: Diagnostics) -> Array:
        """Mark rows far off in the response's units, which a noise scale may have absorbed."""
        size = np.abs(diagnostics.residual)
        far = (size > _MASKED * np.median(size)) & (np.abs(diagnostics.standardised) > 2)
        return far & (len(self._theta) > 1)

    def _distorts(self, diagnostics: Diagnostics) -> bool:
        """Tell whether outliers, or a heavy-tailed likelihood, have shaped the user's draws."""
        squares = np.sum(diagnostics.standardised[diagnostics.outlier] ** 2)
        noticed = squares > _NEGLIGIBLE * np.sqrt(2 * len(self._response) / len(self._theta))
        hidden = (self._masked(diagnostics) | diagnostics.ambiguous).any()
        return bool(noticed or hidden or self._original.likelihood.expects_outliers)

    def moves_hyperparameters(self, diagnostics: Diagnostics) -> bool:
        """Without outliers too, the weights may call for a noise level that the draws lack."""
        if self._distorts(diagnostics):
            return True
        weighted, residual = (
            self._weighted(diagnostics),
            self._loo.residual * (1 - self._loo.leverage),
        )
        noise, weights = weighted.latent(self._theta).noise, weighted.row_weights()
        after = weights @ ((residual - weighted.skew_offsets) ** 2 / noise)
        before = weights.sum() * np.mean(residual**2 / self._loo.noise)
        return bool(abs(after - before) > _NEGLIGIBLE * np.sqrt(2 / len(weights)) * before)

    def evidence(self, diagnostics: Diagnostics) -> Evidence:
        model = self._weighted(diagnostics)
        if self._earlier is None:  # the hyperparameters are still those that hid such rows
            model = replace(model, weights=model.row_weights() * ~self._masked(diagnostics))
        return ExactPosterior(model, self._theta).evidence(self._floor or self._least_noise)

    def at(self, theta: Array, diagnostics: Diagnostics, *, far: bool) -> Restart | None:
        if self._earlier is None:
            settled = not self._distorts(diagnostics)
        else:
            changed = np.sum(diagnostics.outlier != self._earlier)
            settled = changed < 0.5 + 0.002 * len(self._response)
        # EM fits the level of the noise itself, so a change in that alone would lead nowhere new.
        if settled or (
            len(theta) == 1 and _only_noise_differs(self.matrices, self._model.latent(theta))
        ):
            return None
        floor = self._floor or self._least_noise
        moved = NoiseMixtureModel(self._original, theta, self.kept, diagnostics.outlier, floor)
        return Restart(moved, moved.resumed(diagnostics.best), far and len(theta) > 1)
