"""From the chosen account to the posterior that robust mode predicts from. It changes no flag.

Under additive noise each row acts as a Normal one of variance ``working_sd**2 / weight``, less an
offset for the skew, and new responses get the clean noise. Under a link the kept rows keep the
user's likelihood, so the mean stays that of a refit; a family with no dispersion is given one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.laplace.approximation import LaplaceApproximation
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.contamination import Contaminated, gross_errors
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise, Outliers
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Rows
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.exact import ExactPosterior
from pymc_cpp.core.posterior.laplace import LaplacePosterior
from pymc_cpp.core.robust.account import Account, AccountPosterior
from pymc_cpp.core.robust.clean_noise import LEVEL, CleanNoise
from pymc_cpp.core.robust.errors import CLUSTER, union
from pymc_cpp.core.robust.rounding import is_coarse
from pymc_cpp.core.robust.search import Findings

_ERROR_WIDTH = 8.0  # of the Cauchy that scores a future error, in sd of clean noise
_FINE_GAIN, _TAIL = 0.01, 3.0  # in nats, and in sd of clean noise
# With all of the trend, a mean that is only roughly right would be fitted at its quiet end.
_TREND_TRUST = 0.5
_UNSEEN = 0.3  # of a row: errors are expected even after clean rows
_FAMILY_ERROR = 0.01  # the chance that any clean row is as large as the least error expected
_BLUR = 0.1  # of the responses' spread: enough to make the errors seen a smooth distribution
_OVERDISPERSIONS, _OVERDISPERSION_COST = np.log([1e-3, 30]), 4.0  # the latter in nats


def with_final_noise(accounts: AccountPosterior, findings: Findings) -> Findings:
    """Fit additive noise for prediction. A doubtful row counts in part, so that no sd jumps."""
    account, model = findings.account, accounts.plain.model
    if not accounts.plain.closed_form:
        return findings
    kept, y = account.working.counts > 0, model.response
    # A heavy tail would discount the rows that the user has vouched for.
    vouched = np.any(kept & ~accounts.free & (np.abs(account.standardised) > _TAIL))
    vouched &= not model.likelihood.expects_outliers
    normal = bool(vouched or is_coarse(y[kept], (y - account.fitted.mean)[kept]))
    setting = replace(accounts.setting, normal=normal, trend_trust=_TREND_TRUST)
    fitted, noise, _ = accounts.fit_noise(account.working, setting, None)
    singly = ~(findings.ambiguous | union(len(y), account.errors.sets) | normal)
    counts = accounts.counts * np.where(singly, 1 - findings.probability, kept)
    noise = replace(noise, counts=counts).maximised(_FINE_GAIN)
    return replace(findings, account=replace(account, fitted=fitted, noise=noise))


def row_weights(accounts: AccountPosterior, findings: Findings) -> Array:
    """Return how much each row counts, (n,).

    A kept row counts as much as it is likely to be clean. Among a few outcomes it counts
    fully: the unexpected ones would count least, which would steepen the curve.
    A flagged group keeps its rows, for its own shift. Both rows of an ambiguous pair are kept, with
    so much noise that the prediction lies between them and its sd covers either.
    """
    account = findings.account
    groups = union(len(accounts.counts), [x for x in account.errors.sets if x.kind == "group"])
    kept = 1.0 if accounts.outcomes is not None else 1 - findings.probability
    weights = np.where(account.errors.wrong, groups & ~account.errors.dropped, kept)
    for pair in findings.pairs:
        weights[pair] = 1 / np.max((account.standardised[pair] / 2) ** 2, initial=1.0)
    return accounts.counts * weights


def _errors_seen(accounts: AccountPosterior, findings: Findings) -> tuple[Array, float]:
    """Return how much each row counts as an error that a new row could have, and their share.

    That leaves out wrong predictors, groups and runs.
    """
    sets = [x for x in findings.account.errors.sets if x.kind != "code"]
    ordinary = ~(accounts.far | union(len(accounts.counts), sets))
    errors = findings.probability * (ordinary & findings.outlier)
    return errors, (_UNSEEN + errors.sum()) / (1 + ordinary.sum())


def _new_noise(accounts: AccountPosterior, findings: Findings, unit: float) -> AdditiveNoise:
    """Describe the noise of an ordinary new row, whose clean part has variance `unit`."""
    noise, sd = findings.account.noise, np.sqrt(unit)
    errors, share = _errors_seen(accounts, findings)
    sizes = sd * noise.scores.value / np.maximum(noise.sd, noise.typical_sd)
    # The unseen errors are those that are just large enough to be told from clean noise.
    least, prior = sd * ndtri(_FAMILY_ERROR / 2 / len(sizes)), _UNSEEN / 2
    seen = ErrorsSeen.of(np.r_[sizes, -least, least], np.r_[errors, prior, prior])
    outliers = Outliers(share, seen, _ERROR_WIDTH * sd)
    shares, means, variances = noise.parts()
    return AdditiveNoise(shares, sd * means, unit * variances, unit, outliers)


def working_variance(noise: CleanNoise, trust: float) -> Array:
    """Return the variances, (n,), that weight the rows, over those of the user's likelihood."""
    return (noise.working_sd / noise.typical_sd) ** (2 * trust) * noise.typical_sd**2


def _additive(
    accounts: AccountPosterior, findings: Findings, trust: float, held: bool
) -> ExactPosterior:
    """Apply the account's weights and noise scales. The model's sigma still sets the level."""
    account, counts = findings.account, row_weights(accounts, findings)
    noise, model, kept = account.noise, account.working.posterior.model, account.working.counts > 0
    weights, offsets = noise.weights_and_offsets()
    weights = np.where(kept & ~findings.ambiguous, weights**trust, 1.0)
    offsets = trust * offsets * ~findings.ambiguous
    factors = working_variance(noise, trust)
    # The model's own noise will fit the weighted residuals, so clean noise is stated in that unit.
    slack = 1 / (1 + weights * noise.scores.leverage_odds / factors)
    squares = (slack * (noise.scores.value - offsets)) ** 2 / factors
    weights *= counts
    unit = np.clip((weights @ slack) / max(weights[kept] @ squares[kept], 1e-300), 0.5, 10.0)
    unit = 1.0 if noise.setting.normal else unit  # there the fitted sd is only a bound
    unit, level = (1.0, 1.0) if held else (unit, factors[kept].mean())
    theta = account.working.posterior.theta
    gaussian, trend, chosen = account.fitted.gaussian, noise.trend, noise.categories
    categories, least, coefficients = accounts.categories, accounts.least_noise, noise.values

    def latent(at: Array) -> ModelMatrices:
        matrices = model.latent(at)
        return replace(matrices, noise=matrices.noise * factors / level)

    def latent_at(rows: Rows) -> Callable[[Array], NewMatrices]:
        describe = model.latent_at(rows)
        new = describe(theta)
        mean = gaussian.forecast(new).mean
        terms = np.c_[trend.terms(mean), categories.terms(new.design, chosen)]
        scales = np.maximum(np.exp(2 * terms @ coefficients[LEVEL:]), least / new.noise) / level

        def at(values: Array) -> NewMatrices:
            new = describe(values)
            return replace(new, noise=new.noise * scales)

        return at

    weighted = replace(
        model,
        latent=latent,
        latent_at=latent_at,
        likelihood=_new_noise(accounts, findings, unit),
        weights=weights * accounts.counts[kept].sum() / weights[kept].sum(),
        skew_offsets=offsets * np.sqrt(account.working.noise),
    )
    return ExactPosterior(weighted, theta)


def _best_overdispersion(fit: LaplaceApproximation, weights: Array) -> float:
    """Return the overdispersion that predicts the weighted rows best, if it is worth its cost."""

    def loss(log_amount: float) -> float:
        observation = fit.observation.overdispersed(np.exp(log_amount))
        return -float(weights @ fit.log_predictive(observation))

    best = minimize_scalar(loss, bounds=_OVERDISPERSIONS, options={"xatol": 0.05})
    return float(np.exp(best.x)) if loss(-np.inf) - best.fun > _OVERDISPERSION_COST else 0.0


def _overdispersed(fit: LaplaceApproximation, population: Array) -> LaplaceApproximation:
    """Refit with the overdispersion of some rows, if the family has no dispersion of its own."""
    if fit.observation(fit.marginal[0][:, None]).overdispersed(1.0) is None:
        return fit
    for _ in range(3):
        amount = _best_overdispersion(fit, fit.weights * population)
        if np.isclose(amount, fit.observation.overdispersion, rtol=0.05, atol=0):
            break
        fit = fit.iterate(observation=fit.observation.overdispersed(amount))
    return fit


def _contaminated(gross: Callable[..., Likelihood], clean: Likelihood, **parts: Any) -> Likelihood:
    return Contaminated(clean, gross(clean), **parts)


def _linked(accounts: AccountPosterior, findings: Findings) -> LaplacePosterior:
    """Return the weighted posterior under a link; new rows get the training error rate."""
    plain, account = accounts.plain, findings.account
    changed = (account.errors.wrong | findings.ambiguous | (findings.probability == 1)).any()
    posterior = account.working.posterior if changed else plain
    assert isinstance(plain, LaplacePosterior)
    assert isinstance(posterior, LaplacePosterior)
    fit, y = posterior.fit, plain.model.response
    # Counts that were multiplied by mistake have too much variance. So the rows of a flagged group
    # count by their own noise, and have no say in the overdispersion.
    own = np.where(account.errors.wrong, account.noise.typical_sd / account.noise.sd, 1.0)
    if changed:
        fit = fit.iterate(weights=row_weights(accounts, findings) * own.clip(0, 1) ** 2)
    fit = _overdispersed(fit, ~account.errors.wrong)
    likelihood = plain.observation(plain.fit.marginal[0][:, None])
    errors, share = _errors_seen(accounts, findings)
    # Among a limited number of outcomes, or on a circle, no error can be of an absurd size.
    most = likelihood.bounds()[1]
    limited = likelihood.circular or (likelihood.discrete and np.isfinite(most).all())
    # An unseen error has the response of any row.
    seen = None if limited else ErrorsSeen.of(y, errors + _UNSEEN / len(y))
    warped, gross = likelihood.warp(y), gross_errors(likelihood, y)
    blur = _BLUR * (stats.iqr(warped := warped[np.isfinite(warped)]) or warped.std() or 1.0)
    contaminate = partial(_contaminated, gross, share=np.full((1, 1), share), seen=seen, blur=blur)
    model = replace(
        posterior.model,
        likelihood=replace(fit.likelihood, contaminate=contaminate),
        weights=fit.weights,
        own_draws=plain.model.own_draws if fit is plain.fit else None,
    )
    return LaplacePosterior(model, fit)


def weighted_posterior(
    accounts: AccountPosterior, findings: Findings, trust: float = 1.0, held: bool = False
) -> ConditionalPosterior:
    """Return that of the weighted rows, with a likelihood that expects future errors.

    Under additive noise, `trust` is the share of the clean noise's weights that is used. That noise
    keeps its own level if the hyperparameters will be `held`.
    """
    if accounts.plain.closed_form:
        return _additive(accounts, findings, trust, held)
    return _linked(accounts, findings)


def variance_inflation(posterior: ConditionalPosterior) -> float:
    """Return the variance of a posterior's responses, over what the user's family allows."""
    if not isinstance(posterior, LaplacePosterior):
        return 1.0
    fit = posterior.fit
    return posterior.observation.variance_inflation(fit.marginal[0], fit.weights)


def describe(account: Account) -> str:
    """Summarise an account's clean noise and errors, for the attrs."""
    noise, sd = account.noise, account.noise.sd[account.working.counts > 0]
    return (
        f"tail {noise.values[0]:.2f}, skew {noise.values[1]:.2f}, clean sd {sd.min():.3g} to "
        f"{sd.max():.3g} times the likelihood's, {len(noise.categories)} categories with their own "
        f"sd, {account.errors.wrong.mean():.1%} outliers, of which "
        f"{np.sum(account.errors.causes == CLUSTER)} in a cluster"
    )
