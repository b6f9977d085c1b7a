"""Robust mode from start to end.

1. The search finds the likely accounts of the data, and with them the flags.
2. The chosen account weights the rows, and the user's draws of the hyperparameters are moved to a
   Laplace approximation under those weights.
3. A mean or a prior that is known only by its draws is linearised again without the flagged rows,
   and all is repeated until the flags converge.
4. Wells that a prediction would rest on are centred on the plug-in. CPP then runs on that model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.robust.account import NEGLIGIBLE, AccountPosterior
from pymc_cpp.core.robust.distortions import pinned_effects
from pymc_cpp.core.robust.errors import Errors
from pymc_cpp.core.robust.prior import ErrorPrior
from pymc_cpp.core.robust.proposers import PROPOSERS, TRIMMED
from pymc_cpp.core.robust.search import Findings, Search
from pymc_cpp.core.robust.weighting import weighted_posterior, with_final_noise

CENTRED_LEVERAGE = 0.25
"""CPP pulls a prediction towards what it would be without the rows that it rests on, by about
their leverage times its sd. Above this leverage, robust mode centres a row's well on the mean."""
_COMPARED_ROWS = 200
_LINEARISATIONS = 3  # the first mends the fit, and the others only rows near the edge


Relinearise = Callable[[LatentGaussianModel, Array], LatentGaussianModel | None]


class KnownRows(NamedTuple):
    """The user's word: masks, (n,), of the wrong and the right rows; and whether to seek others."""

    drop: Array
    keep: Array
    detect: bool = True


def find_errors(
    plain: ConditionalPosterior, known: KnownRows | None = None, least_noise: float = 0.0
) -> tuple[AccountPosterior, Findings]:
    """Search the accounts of a fit's rows, with any floor under the variance of additive noise."""
    none = np.zeros(len(plain.model.response), dtype=bool)
    drop, keep, detect = known or KnownRows(none, none)
    accounts = AccountPosterior(plain, ErrorPrior(), drop, keep if detect else ~none)
    accounts.least_noise = max(accounts.least_noise, least_noise)
    search = Search(accounts, accounts.score(Errors(0 * none), None, move=bool(drop.any())))
    search.run(PROPOSERS if accounts.free.any() else ())
    findings = search.findings()
    account, errors = findings.account, findings.account.errors
    if any(x.kind == "run" for x in errors.sets):  # no new row shares its shift, so its rows go
        sets = tuple(replace(x, shift=0.0) if x.kind == "run" else x for x in errors.sets)
        account = accounts.score(replace(errors, sets=sets), account, move=False)
    probability = np.where(drop, 1.0, findings.probability)
    return accounts, replace(findings, account=account, probability=probability)


@dataclass(frozen=True)
class RobustFit:
    """What robust mode makes of a fit.

    Attributes
    ----------
    posterior : ConditionalPosterior
        Of the weighted rows, at the central draw.
    accounts : AccountPosterior
    findings : Findings
    trust : float
        As for `weighted_posterior`.
    moved : bool
        Whether the draws of the hyperparameters were moved.
    distorted : list of str
        The hyperparameters, other than dispersions, for which only a refit would be exact.
    pinned : list of str
        The predictors whose effects a prior holds back, since the outliers have set its scale.
    stale : bool
        Whether the mean or a prior had to be linearised again, and could not be.
    """

    posterior: ConditionalPosterior
    accounts: AccountPosterior
    findings: Findings
    trust: float
    moved: bool
    distorted: list[str]
    pinned: list[str]
    stale: bool = False


def _distance(posterior: ConditionalPosterior, plain: ConditionalPosterior) -> float:
    """Return the root mean square gap between two fits' means, in the plain one's posterior sd."""
    rows = np.arange(0, n := len(plain.model.response), n // _COMPARED_ROWS + 1)
    both = posterior, plain.at(posterior.theta)
    ours, theirs = (x.gaussian.forecast(x.model.latent(x.theta).as_new(rows)) for x in both)
    return float(np.sqrt(np.mean((ours.mean - theirs.mean) ** 2 / (theirs.latent + 1e-300))))


def _draws_hold(accounts: AccountPosterior, posterior: ConditionalPosterior) -> bool:
    """Tell whether the user's draws of the hyperparameters still suit the weighted rows."""
    if not posterior.closed_form:
        return posterior.gaussian is accounts.plain.gaussian
    if accounts.plain.model.likelihood.expects_outliers:
        return False
    loo, model = accounts.whole.unweighted.gaussian.loo, posterior.model
    residual, weights = loo.residual * (1 - loo.leverage), model.row_weights()
    noise = model.latent(accounts.plain.theta).noise
    after = weights @ ((residual - model.skew_offsets) ** 2 / noise)
    before = weights.sum() * np.mean(residual**2 / loo.noise)
    return bool(abs(after - before) <= NEGLIGIBLE * np.sqrt(2 / len(weights)) * before)


@np.errstate(all="ignore")  # a likelihood is often evaluated far in its tails
def reweight(plain: ConditionalPosterior, known: KnownRows | None = None) -> RobustFit:
    """Find the errors, weight the rows, and move the hyperparameter draws to match."""
    accounts, findings = find_errors(plain, known)
    if findings.outlier.all():
        raise ValueError(
            "No training row fits the rest of the model, so robust mode has none to keep. The "
            "errors may lie in a prior, a Potential or another likelihood, which it cannot check. "
            "Write censored rows with pm.Censored, or use robust=False."
        )
    account, untouched = findings.account, not (findings.outlier | findings.ambiguous).any()
    findings = with_final_noise(accounts, findings)
    posterior, trust = weighted_posterior(accounts, findings), 1.0
    # With no errors, the mean stays within the uncertainty of the user's own.
    if untouched and plain.closed_form and not plain.model.likelihood.expects_outliers:
        trust = 1 / max(_distance(posterior, plain), 1.0)
        posterior = weighted_posterior(accounts, findings, trust) if trust < 1 else posterior
    slight = untouched or (plain.closed_form and not account.adjustment and not findings.pairs)
    moved = bool(plain.model.hyper.names) and not (slight and _draws_hold(accounts, posterior))
    distorted: list[str] = []
    if moved:
        posterior, adjustment = accounts.at_mode(posterior, account.adjustment)
        posterior = posterior.with_draws(adjustment.draws(accounts.evidence(posterior)))
        if findings.outlier.any():
            distorted = adjustment.distorted(plain.dispersion_columns)
    posterior = posterior.at(posterior.model.hyper.centre())
    centred = posterior.gaussian.loo.leverage > CENTRED_LEVERAGE
    posterior = posterior.with_model(replace(posterior.model, centred_on_plugin=centred))
    pinned = pinned_effects(posterior, findings.outlier)
    return RobustFit(posterior, accounts, findings, trust, moved, distorted, pinned)


def robust_fit(
    plain: ConditionalPosterior,
    linearise_without: Relinearise | None,
    known: KnownRows | None = None,
) -> RobustFit:
    """Run robust mode. With `linearise_without`, go on until the flags converge."""
    robust = first = reweight(plain, known)
    if linearise_without is None:
        return first
    left_out, misfit = first.findings.outlier, np.abs(first.findings.account.standardised)
    if (relaxed := plain.model.relaxed) is not None:
        # Errors that press a coefficient against its bound make the recovered prior hold it there.
        unbounded = central_posterior(replace(plain.model, latent=relaxed))
        found = find_errors(unbounded, known)[1].outlier
        left_out = left_out | found if np.mean(left_out | found) < 0.5 else left_out
    elif not left_out.any() and first.findings.contested and not plain.model.own_draws:
        # Errors may have bent the curve so far that its linearisation misfits the other rows. So if
        # errors were proposed but none flagged, linearise again without the worst rows.
        left_out = misfit > np.quantile(misfit, 1 - 2 * TRIMMED)
    if not left_out.any():
        return first
    for _ in range(_LINEARISATIONS):
        if (model := linearise_without(plain.model, left_out)) is None:
            return replace(robust, stale=bool(robust.findings.outlier.any()))
        robust = reweight(central_posterior(model), known)
        if not (flags := robust.findings.outlier).any():
            return robust if first.findings.outlier.any() else first
        if np.array_equal(flags, left_out):
            break
        left_out = flags
    return robust


def without_fold(robust: RobustFit, held: Array) -> ConditionalPosterior:
    """Search again without some rows, from the chosen account; then weight them as that finds them.

    The hyperparameters stay those of the whole fit, and so does each set of rows.
    """
    accounts, chosen = robust.accounts, robust.findings.account
    fold = accounts.without(held)
    errors = chosen.errors.with_causes(chosen.errors.causes * ~held)
    search = Search(fold, fold.score(errors, chosen, move=False))
    search.climb(search.null)
    search.climb(search.score(errors.with_causes(0 * errors.causes), chosen))
    findings = with_final_noise(fold, search.findings())
    working = accounts.working(findings.account.errors, chosen.working)
    # A wrong row of the fold must not teach the fit what errors to expect.
    probability = findings.probability * ~(held & findings.outlier)
    account = replace(findings.account, working=working)
    findings = replace(findings, account=account, probability=probability)
    return weighted_posterior(accounts, findings, robust.trust, held=True)
