"""The posterior over accounts of the data. It alone decides which rows are wrong.

    log p(account | y) = log p(kept responses | theta, clean noise) + log p(theta) + log p(noise)
                       + sum over errors of [log p(its rows) + log p(its responses | kept rows)]

The first term is found as in expectation propagation. It is the evidence of a Gaussian
`WorkingModel`, in which each row's leave-one-out density is traded for that under clean noise. For
Normal noise that is exact. ``theta`` and the noise are at their modes for the account.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods.contamination import gross_errors
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.model.matrices import NewMatrices, Rows
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.posterior.base import Evidence
from pymc_cpp.core.posterior.exact import ExactPosterior
from pymc_cpp.core.robust.clean_noise import LEVEL, CleanNoise, NoiseSetting
from pymc_cpp.core.robust.errors import CLEAN, CLUSTER, LONE, Errors, RowSet
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment
from pymc_cpp.core.robust.prior import ErrorPrior
from pymc_cpp.core.robust.rounding import least_noise, rounding_step
from pymc_cpp.core.robust.row_prior import RowPrior
from pymc_cpp.core.robust.scale_terms import Categories, Trend
from pymc_cpp.core.robust.scans import around, far_values
from pymc_cpp.core.robust.scores import Fitted, Scores, WorkingModel
from pymc_cpp.core.robust.trimming import outlyingness, slope_columns

NEGLIGIBLE = 0.5
"""A change of a hyperparameter, in its posterior sd."""
_MOST_FITS, _CONVERGED = 10, 0.2  # of the noise, and the gain in nats at which they end
_FEW_OUTCOMES = 8
_STALE = 0.3  # a relative change of additive noise, above which the mode is found again
_MODE_ROUNDS = 3  # under a link, the pseudo-observations move with the hyperparameters
_SHIFT_WIDTH = 3.0  # of the prior that a shift is integrated under, over its estimate
# Guesses at the linear predictor of rows with a wrong predictor, about the kept rows' mean:
# (weight of the rows' own deviations, share of the kept rows' variance). The best is used.
_READINGS = (1.0, 0.05), (1.0, 0.4), (0.0, 1.0)
_LONELY, _MOST_LONELY = 0.3, 100  # leverage odds at which three rows inform a mean; and how many


@dataclass(frozen=True)
class Account:
    """Some errors, with the hyperparameters and the clean noise that go with them.

    Attributes
    ----------
    errors : Errors
    working : WorkingModel
        Of the kept rows, with a shift for each group and run.
    adjustment : LaplaceAdjustment or None
        The search for the hyperparameters' mode; None while they are at the central draw.
    anchor : ndarray of bool, shape (n,)
        The rows that were dropped when the hyperparameters were found.
    fitted : Fitted
    noise : CleanNoise
    log_posterior : float
    log_shares : ndarray of shape (3, n)
        Each row's log probability of being clean, lone or in the cluster, in the `neighbourhood`.
    log_weight : float
        The `log_posterior`, raised by that neighbourhood's weight over its likeliest member's.
    """

    errors: Errors
    working: WorkingModel
    adjustment: LaplaceAdjustment | None
    anchor: Array
    fitted: Fitted
    noise: CleanNoise
    log_posterior: float
    log_shares: Array
    log_weight: float

    @cached_property
    def standardised(self) -> Array:
        """Each row's score, over its sd as a clean one."""
        scores = self.fitted.scores
        return scores.value / np.sqrt(self.noise.sd**2 + scores.leverage_odds)


def _with_shifts(model: LatentGaussianModel, sets: Sequence[RowSet]) -> LatentGaussianModel:
    """Give each set a coefficient, whose prior sd is `_SHIFT_WIDTH` times its shift.

    The new rows of a group share its coefficient. No other new row has one.
    """
    members = np.column_stack([1.0 * x.rows for x in sets])
    sd = _SHIFT_WIDTH * np.abs([x.shift for x in sets])

    def latent_at(rows: Rows) -> Callable[[Array], NewMatrices]:
        describe = model.latent_at(rows)
        shifts = np.zeros((len(next(iter(rows.values()))), len(sets)))
        for place, row_set in enumerate(sets):
            if group_at := row_set.column.group_at:
                shifts[:, place] = group_at(rows) == row_set.column.values[row_set.rows][0]
        return lambda theta: describe(theta).with_columns(shifts)

    return replace(
        model,
        latent=lambda theta: model.latent(theta).with_columns(members, sd),
        latent_at=latent_at,
        own_draws=None,
        scalings=None,
    )


def _outcomes(plain: ConditionalPosterior) -> tuple[Array | None, bool]:
    """Return `AccountPosterior.outcomes`, and whether there are but two.

    A yes/no outcome has no noise to relax: its mean is all of its distribution.
    """
    likelihood, y = plain.observation(plain.loo_predictor()[:, None]), plain.model.response
    if not likelihood.discrete or (most := np.max(likelihood.bounds()[1])) >= _FEW_OUTCOMES:
        return None, False
    return gross_errors(likelihood, y)(likelihood).log_density(y[:, None])[:, 0], most == 1


class AccountPosterior:
    """Scores accounts of one fit's rows.

    Parameters
    ----------
    plain : ConditionalPosterior
    prior : ErrorPrior
    drop, keep : ndarray of bool, shape (n,)
        The rows that are known to be wrong, which no account sees; and those known to be right.

    Attributes
    ----------
    counts : ndarray of shape (n,)
        How often each row counts.
    free : ndarray of bool, shape (n,)
        The rows that an account may call wrong.
    moves : bool
        Whether an account has hyperparameters of its own.
    outcomes : ndarray of shape (n,), optional
        Among a few possible outcomes, an error has no size. It is drawn at their overall rates, so
        that a rare event is no error for being rare. This is each response's log rate.
    far : ndarray of bool, shape (n,)
        The rows that lie far out in a predictor.
    row_prior : RowPrior
    whole : WorkingModel
        Of all rows, at the central draw. Under additive noise, it has Normal noise.
    """

    def __init__(
        self, plain: ConditionalPosterior, prior: ErrorPrior, drop: Array, keep: Array
    ) -> None:
        self.plain, self.prior, model = plain, prior, plain.model
        self.counts = model.case_weights * (1.0 * ~drop)
        self.moves = bool(model.hyper.names)
        self.free = (self.counts > 0) & ~keep
        if plain.closed_form:
            weights = model.case_weights * np.ones(len(drop))
            model = replace(model, likelihood=AdditiveNoise(), weights=weights, own_draws=None)
            plain = ExactPosterior(model, plain.theta)
        self.whole = WorkingModel(plain)
        matrices = self.whole.matrices
        self.outcomes, binary = _outcomes(plain)
        first_cost = prior.outcome_cost * (self.outcomes is not None)
        slopes, y = slope_columns(matrices), model.response[~drop]
        self.far = outlyingness(slopes) > prior.far
        far, absurd = self.far.copy(), far_values(y, rounding_step(y) / 2, prior.absurd)
        far[~drop] = np.any([far[~drop], *absurd], axis=0)
        self.row_prior = RowPrior(prior, self.counts, far, slopes, first_cost)
        self.categories = Categories(matrices.design)
        self.setting = NoiseSetting(prior, self.categories.members, plain.closed_form, binary)
        self.least_noise = least_noise(matrices, y) if plain.closed_form else 0

    def without(self, rows: Array) -> "AccountPosterior":
        """Return a copy that fits without `rows`, at fixed hyperparameters, but scores them."""
        others = copy(self)
        others.counts, others.moves = self.counts * ~rows, False
        others.row_prior = replace(self.row_prior, counts=others.counts)
        return others

    def working(self, errors: Errors, parent: WorkingModel) -> WorkingModel:
        """Condition on the rows that some errors leave, at the hyperparameters of a `parent`."""
        shifted, counts = [x for x in errors.sets if x.shifted], self.counts * ~errors.dropped
        model = replace(self.whole.posterior.model, weights=counts)
        if shifted:
            start = central_posterior(_with_shifts(model, shifted))
        elif parent.posterior.model.latent is not model.latent or np.any(counts > parent.counts):
            start = self.whole.posterior.with_model(model)  # Newton's method could stray
        elif np.array_equal(counts, parent.counts):
            return parent
        else:
            start = parent.posterior.with_model(model)
        return WorkingModel(start.at(parent.posterior.theta))

    def evidence(self, posterior: ConditionalPosterior) -> Evidence:
        """Return a posterior's marginal likelihood, with a floor under additive noise."""
        if isinstance(posterior, ExactPosterior):
            return posterior.evidence(self.least_noise)
        return posterior.evidence()

    def at_mode(
        self, posterior: ConditionalPosterior, earlier: LaplaceAdjustment | None
    ) -> tuple[ConditionalPosterior, LaplaceAdjustment]:
        """Move a posterior to its hyperparameters' mode, going on from any `earlier` search."""
        adjustment = copy(earlier) if earlier else LaplaceAdjustment(posterior.model.hyper)
        for _ in range(1 if posterior.closed_form else _MODE_ROUNDS):
            before = adjustment.movement()
            posterior = posterior.at(adjustment.mode(self.evidence(posterior)))
            if np.all(np.abs(adjustment.movement() - before) < NEGLIGIBLE):
                break
        return posterior, adjustment

    def score(self, errors: Errors, parent: Account | None, move: bool | None = None) -> Account:
        """Fit an account, starting from a `parent`.

        The hyperparameters `move` to their mode; by default, if the rows that differ from those
        they were found for would change the noise much.
        """
        working = self.working(errors, parent.working if parent else self.whole)
        adjustment, anchor = parent.adjustment if parent else None, errors.dropped
        start = None
        if parent and move is None:
            squares = np.sum(parent.standardised[errors.dropped != parent.anchor] ** 2)
            n = self.counts.sum()
            move = squares > (_STALE * n if self.setting.additive else NEGLIGIBLE * np.sqrt(2 * n))
            anchor, start = (anchor, None) if move else (parent.anchor, parent.noise)
        if move := move and self.moves:
            posterior, adjustment = self.at_mode(working.posterior, adjustment)
            working = WorkingModel(posterior)
        fitted, noise, total = self.fit_noise(working, self.setting, start)
        if not self.setting.additive:
            total += np.logaddexp(0, self.prior.relaxing - noise.gain_over_the_likelihood())
        densities, log_errors = self._errors(errors, working, fitted, noise)
        total += log_errors + (adjustment or self._unmoved).log_prior(working.posterior.theta)
        densities = np.fmax(densities, -1e300)
        densities[LONE:, ~self.free | errors.replaced] = -np.inf
        shares, gain = self.row_prior.neighbourhood(errors, densities)
        total, weight = np.nan_to_num([total, total + gain], nan=-1e300, neginf=-1e300)
        return Account(errors, working, adjustment, anchor, fitted, noise, total, shares, weight)

    @cached_property
    def _unmoved(self) -> LaplaceAdjustment:
        return LaplaceAdjustment(self.plain.model.hyper)

    def least_sd(self, working: WorkingModel) -> Array:
        """Return the floor under the sd of each clean score.

        Under a link, clean noise is never narrower than the likelihood, which has been refitted.
        """
        if not self.setting.additive:
            return np.ones(len(working.noise))
        return np.sqrt(self.least_noise / working.noise)

    def fit_noise(
        self, working: WorkingModel, setting: NoiseSetting, start: CleanNoise | None
    ) -> tuple[Fitted, CleanNoise, float]:
        """Alternate between the noise and the mean; return the fit of the highest evidence.

        That includes the prior of the noise.
        """
        counts, least_sd, kept = working.counts, self.least_sd(working), working.counts > 0
        used, offsets = _sites(start) if start else (1.0, 0.0)
        if start is None:
            fitted, categories = working.unweighted, tuple[int, ...]()
            values = np.r_[0.0 if setting.normal else self.prior.tail, np.zeros(6)]
            informed = counts / (1 + fitted.scores.leverage_odds)  # a lonely row says little
            squares = (informed @ fitted.scores.studentised**2 + 1e-9) / (informed.sum() + 1e-9)
            values[LEVEL] = np.log(max(np.sqrt(squares), least_sd.min()))
        else:
            fitted, values, categories = working.fit(used, offsets), start.values, start.categories
        fits: list[tuple[Fitted, CleanNoise, float]] = []
        for turn in range(_MOST_FITS):
            sd = np.exp(values[LEVEL]) * working.unit
            rows = Trend.of(fitted.mean[kept], sd), fitted.mean, counts, least_sd, fitted.scores
            noise = CleanNoise(setting, values, categories, *rows).maximised()
            if not turn:
                noise = noise.with_more_categories()
            loo, (weights, offsets) = fitted.gaussian.loo, _sites(noise)
            variance = loo.latent + loo.noise
            # A conflict of two rows enters both leave-one-out terms, but the evidence once. That
            # cancels in `traded`, unless the Gaussian model fits them worse than clean noise does.
            squares = loo.residual**2 / variance
            odds = loo.latent / loo.noise
            twice = 1 - (1 + odds) / (1 + counts * odds) ** 2  # the leverage, if a row counts once
            squares -= twice * np.maximum(squares - noise.deviance(), 0)
            traded = noise.log_density() + (squares + np.log(variance)) / 2
            total = fitted.gaussian.log_evidence + counts[kept] @ traded[kept] + noise.log_prior
            # How far the updated weights would move the fit. A down-weighted row hides its
            # conflict with others, so the evidence is too high where a weight would rise.
            change = counts * loo.leverage * (weights / used - 1) ** 2 * loo.residual**2 / variance
            total -= change @ (weights > used) / 2
            gain = total - fits[-1][2] if fits else np.inf
            fits = [max([*fits, (fitted, noise, float(total))], key=lambda x: x[2])]
            if not gain > _CONVERGED or change.sum() < _CONVERGED:
                break
            fitted, used = working.fit(weights, offsets), weights
            values, categories = noise.values, noise.categories
        return fits[0]

    def _lone(self, scores: Scores, noise: CleanNoise, rows: Array | slice = slice(None)) -> Array:
        """Return the log density of lone errors. One is no smaller where the noise is small."""
        if self.outcomes is not None:
            return self.outcomes[rows]
        scale = np.maximum(noise.sd[rows], noise.typical_sd), scores.leverage_odds
        density = self.prior.log_size(scores.value, *scale)
        if (index := scores.intervals).size:
            lower, upper = (self.prior.size_cdf(x, *scale) for x in (scores.lower, scores.upper))
            density[index] = np.log(np.maximum(upper - lower, 1e-16))[index]
        return density + scores.log_jacobian

    def _cluster(
        self, members: Array, working: WorkingModel, fitted: Fitted, noise: CleanNoise
    ) -> tuple[Array, float]:
        """Return each row's log density in the cluster, and the log probability of its shift.

        That is a shift of the linear predictor, as when some amounts are in another unit.
        """
        if not members.any() or self.outcomes is not None:
            return np.full(len(members), -np.inf), 0.0
        prior = self.prior
        own = working.peaks(np.flatnonzero(members), fitted.mean[members])
        sizes = own.point - fitted.mean[members]
        variance = np.fmin((noise.sd[members] / own.slope) ** 2, 1e300) + fitted.variance[members]
        # A response at a bound says only that the shift is large, as false zeros do.
        bounded = np.isinf(fitted.scores.upper - fitted.scores.lower)
        if bounded[members].all():
            sizes, variance = 2 * sizes, len(sizes) * (2 * sizes) ** 2 + variance
        shift = np.average(sizes, weights=1 / variance)
        distance = abs(fitted.scores.value[members].mean()) / noise.sd_of(members)
        shift *= max(prior.least_shift / (distance + 1e-9), 1.0)
        most = (prior.cluster_spread * shift) ** 2  # this counts as one more member
        excess = max(np.sum((sizes - shift) ** 2 - variance), 0.0)
        spread = min((excess + most) / (len(sizes) + 1), most)

        mean = fitted.mean + shift
        line = working.linearised(np.arange(len(mean)), mean, 0 * mean)
        scores = line.scores(mean, fitted.variance + spread)
        density = scores.normal(0.0, noise.sd**2 + scores.leverage_odds)[0] + scores.log_jacobian
        density[bounded & ~bounded[members].all()] = -np.inf  # or it would join any cluster
        width = np.sqrt(2 * np.pi / (np.sum(1 / (variance + spread)) + shift**-2))
        log_shift = prior.log_size(shift, working.unit * noise.typical_sd) + np.log(width)
        return density, float(log_shift - prior.together)

    def _errors(
        self, errors: Errors, working: WorkingModel, fitted: Fitted, noise: CleanNoise
    ) -> tuple[Array, float]:
        """Return each row's log density by cause, (3, n), and the formula's sum over the errors."""
        prior, counts, wrong = self.prior, self.counts, errors.causes != CLEAN
        in_cluster, total = self._cluster(errors.causes == CLUSTER, working, fitted, noise)
        densities = np.stack([noise.log_density(), self._lone(fitted.scores, noise), in_cluster])
        total += counts[wrong] @ densities[errors.causes[wrong], wrong]
        total += self.row_prior.log_probability(errors)
        for row_set in errors.sets:
            if row_set.kind == "code":  # its value is paid for once; a repeat is as any response
                total += densities[LONE, row_set.rows].mean() - (usual := noise.mean_log_density())
                total += usual * (counts @ row_set.rows)
            elif row_set.kind == "predictor":
                total += self._without_predictor(np.flatnonzero(row_set.rows), working, noise)
                total += prior.log_predictor(row_set.surprise, row_set.rows.sum())
                total -= np.log(row_set.candidates)
            elif row_set.kind == "run":
                # At an end of the range a run shows one jump, not two, and a curve is least sure.
                ends = around(row_set)[np.argsort(row_set.column.values)[[0, -1]]]
                total -= np.log(row_set.candidates) + prior.run_cost * (1 + ends.any())
        groups = Counter((x.column.name, x.candidates) for x in errors.sets if x.kind == "group")
        for (_, count), wrong_groups in groups.items():
            total += prior.log_rows(wrong_groups, count) - prior.log_rows(0, count) - prior.together
        return densities, total + self._log_shifts(errors, working, fitted, noise)

    def _without_predictor(self, rows: Array, working: WorkingModel, noise: CleanNoise) -> float:
        """Return the log density of some responses, if a predictor of theirs is unknown."""
        ordinary, totals = noise.fitted[working.counts > 0], []
        for trust, share in _READINGS:
            mean = ordinary.mean() + trust * (noise.fitted[rows] - noise.fitted[rows].mean())
            variance = np.full(len(rows), min(share + 1 / len(rows), 1) * ordinary.var())
            scores = working.linearised(rows, mean, variance).scores(mean, variance)
            totals.append(self.counts[rows] @ noise.log_density(scores, rows))
        return float(np.fmax.reduce(totals))

    def _log_shifts(
        self, errors: Errors, working: WorkingModel, fitted: Fitted, noise: CleanNoise
    ) -> float:
        """Trade the Normal prior, under which the evidence holds each shift, for that of a size."""
        if not (sets := [x for x in errors.sets if x.shifted]):
            return 0.0
        columns = working.matrices.design.shape[1] - len(sets) + np.arange(len(sets))
        shifts, covariance = fitted.gaussian.coefficient_moments(working.matrices, columns)
        sd = working.unit * np.array([noise.sd_of(x.rows) for x in sets])
        runs = np.array([x.kind == "run" for x in sets])
        if np.any(runs & (np.abs(shifts) < self.prior.least_run * sd)):
            return -np.inf
        widths = _SHIFT_WIDTH * np.abs([x.shift for x in sets])
        # A group's shift is measured against the spread of the groups, if that is the larger.
        sizes = self.prior.log_size(shifts, np.maximum(sd, np.sqrt(np.diag(covariance))))
        return float(np.sum(sizes - norm.logpdf(shifts, scale=widths)))

    def swaps(self, account: Account) -> list[tuple[int, int, float]]:
        """For each lone error that few others inform, find the kept row that could take the blame.

        Returns
        -------
        list of (wrong row, kept row, log odds)
            The odds are those of the account in which the two change places.
        """
        fitted, noise, working = account.fitted, account.noise, account.working
        lonely = np.flatnonzero((account.errors.causes == LONE) & (noise.leverage_odds > _LONELY))
        if not (lonely := lonely[np.argsort(-noise.leverage_odds[lonely])][:_MOST_LONELY]).size:
            return []
        loo, found = fitted.gaussian.loo, []
        reach = np.sqrt(loo.variance) * self.free * (working.counts > 0)
        forecast = fitted.gaussian.forecast(working.matrices.as_new(lonely))
        for i, influence in zip(lonely, forecast.influence(slice(None)), strict=True):
            pair = np.array([i, j := np.argmax(np.abs(influence) * reach)])
            # Row i as the kept rows predict it without row j, and row j as they do with row i.
            covariance = influence[j] * loo.variance[j]
            residual = loo.residual[i] + influence[j] * loo.residual[j]
            variance = loo.latent[i] + influence[j] * covariance
            gain = covariance / (variance + loo.noise[i])
            mean = fitted.mean[pair] + [loo.residual[i] - residual, gain * residual]
            variances = (fitted.variance[pair] + covariance * np.r_[influence[j], -gain]).clip(0)
            scores = working.linearised(pair, mean, variances).scores(mean, variances)
            after = noise.log_density(scores, pair)[0] + self._lone(scores, noise, pair)[1]
            before = noise.log_density()[j] + self._lone(fitted.scores, noise)[i]
            if reach[j] > 0 and np.isfinite(after - before):
                found.append((int(i), int(j), float(after - before)))
        return found


def _sites(noise: CleanNoise) -> tuple[Array, Array]:
    """Return the weights and the offsets of `WorkingModel.fit` that stand for some clean noise."""
    weights, offsets = noise.weights_and_offsets()
    return np.where(noise.counts > 0, weights, 1.0) / noise.working_sd**2, offsets
