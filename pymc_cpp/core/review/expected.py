"""What the other rows expect of each response, and how far out it lies under the user's model."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.laplace.information import MASSES, NODES
from pymc_cpp.core.model.likelihoods import Likelihood, mixture
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.robust.account import Account, AccountPosterior
from pymc_cpp.core.robust.driver import RobustFit
from pymc_cpp.core.robust.errors import union
from pymc_cpp.core.robust.weighting import working_variance

_EVEN_NODES = ndtri((np.arange(16) + 0.5) / 16)


def clean_moments(robust: RobustFit) -> tuple[Array, Array, Array]:
    """Return each row's leave-one-out mean and sd as a clean one, and its leverage; each (n,).

    In a flagged group, the mean and the sd are those of a new group.
    """
    posterior, account = robust.posterior, robust.findings.account
    plain = robust.accounts.plain.model
    mean, sd, leverage = DrawSolver(posterior).loo_summary()
    if isinstance(likelihood := posterior.model.likelihood, AdditiveNoise):
        # The rows were weighted by a noise that is more even than the clean one, in other units.
        factor = account.noise.sd**2 / working_variance(account.noise, robust.trust)
        sd = sd * np.sqrt(leverage + (1 - leverage) * factor * likelihood.variance)
    elif (parts := _at_nodes(posterior, NODES)).uncensored() is not parts:
        # A row that is censored at its own response could only be expected to lie at about that.
        mean, variance = mixture.moments(parts.uncensored(), (len(mean), len(NODES)), MASSES)
        sd = np.sqrt(variance)
    if (apart := union(len(mean), [x for x in account.errors.sets if x.kind == "group"])).any():
        # Such a group's shift would let its rows predict one another.
        weights = plain.case_weights * ~robust.findings.outlier
        model = replace(posterior.model, latent=plain.latent, weights=weights)
        moments = central_posterior(model).loo_moments()
        mean[apart], sd[apart] = moments[0, apart], np.sqrt(moments[1, apart])
    return mean, sd, leverage


def _at_nodes(posterior: ConditionalPosterior, nodes: Array) -> Likelihood:
    """Return the likelihood at k Normal scores of each row's leave-one-out predictor, (n, k)."""
    spread = np.sqrt(posterior.gaussian.loo.latent)
    return posterior.observation(posterior.loo_predictor()[:, None] + spread[:, None] * nodes)


def clean_quantiles(robust: RobustFit, rows: Array, levels: Array) -> Array:
    """Return the mean of m clean responses and their quantiles at k `levels`: (1 + k, m)."""
    mean, sd, _ = (x[rows] for x in clean_moments(robust))
    if robust.posterior.closed_form:
        return np.vstack([mean, mean + sd * ndtri(levels)[:, None]])
    parts = _at_nodes(robust.posterior, _EVEN_NODES).uncensored()
    parts = parts.map(lambda x: x if len(x) == 1 else x[rows])
    return np.vstack([mean, *(mixture.quantile(parts, len(rows), x) for x in levels)])


def tail_probability(accounts: AccountPosterior, account: Account) -> Array:
    """Return the chance of so extreme a response, (n,), under the user's model of the kept rows."""
    if accounts.plain.model.likelihood.expects_outliers:
        below = accounts.plain.loo_scores().below
        return 2 * np.minimum(below, 1 - below)
    scores, counts = account.working.unweighted.scores, account.working.counts
    if not accounts.setting.additive:
        return 2 * ndtr(-np.abs(scores.studentised))
    # The noise's sd is estimated without the row itself, as for a studentised residual. The fitted
    # sd counts as one more row, for when the coefficients leave hardly any free.
    squares, slack = scores.studentised**2, counts / (1 + scores.leverage_odds)
    freedom = 1 + np.maximum(slack.sum() - counts, 0)
    total = 1 + np.maximum(slack @ squares - counts * squares, 0)
    variance = np.maximum(total / freedom, accounts.least_sd(account.working) ** 2)
    return 2 * stdtr(freedom, -np.sqrt(squares / variance))


def hold_on_slopes(account: Account, rows: Array) -> tuple[Array, Array]:
    """Return by what factor m kept rows narrow the mean at each of them, and how far they move it.

    Both have shape (m,), and the move is in sd without them. At a row that lies far out in a
    predictor, those are the figures for the predictor's slope.
    """
    posterior, new = account.working.posterior, account.working.matrices.as_new(rows)
    held, free = (x.gaussian.forecast(new) for x in (posterior, posterior.without(rows)))
    return np.sqrt(free.latent / held.latent), np.abs(free.mean - held.mean) / np.sqrt(free.latent)
