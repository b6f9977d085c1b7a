"""Proposers suggest accounts to the search. None judges: a poor suggestion costs only time."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.robust import scans, trimming
from pymc_cpp.core.robust.account import Account
from pymc_cpp.core.robust.errors import CLEAN, CLUSTER, LONE, Errors, union
from pymc_cpp.core.robust.scores import WorkingModel
from pymc_cpp.core.robust.search import Search, undragged

_DELETIONS = 20
TRIMMED = 0.12  # a little more than routine data have wrong (Hampel et al., 1986)
_MISFIT = 2.0  # standard errors of the scores' skewness or kurtosis
_UNEXPECTED = 2.0  # in sd
_MASKED = 8.0  # times the median size of a residual
_CURVE_COLUMNS = 10  # with more, the coefficients can follow the clean rows by themselves
_SETS = 3  # in one round


def _cut(search: Search, account: Account, working: WorkingModel, z: Array) -> Array:
    """Mark the rows that `trimming.cut` takes for errors, among those in no set."""
    posterior, wrong = search.posterior, np.zeros(len(z), dtype=bool)
    rows = (posterior.counts > 0) & ~account.errors.replaced
    wrong[rows] = trimming.cut(z[rows], posterior.least_sd(working).mean(), posterior.prior)
    return wrong & posterior.free


def _concentrate(search: Search, account: Account, wrong: Array) -> None:
    """From a guess, refit and cut the scores in turn, and propose the rows on which that ends."""
    working, seen = account.working, []
    for step in range(_DELETIONS):
        seen.append(wrong.tobytes())
        working = search.posterior.working(account.errors.with_causes(LONE * wrong), working)
        scores = working.unweighted.scores
        wanted = _cut(search, account, working, z := scores.studentised)
        if step < _DELETIONS - 1:
            wanted &= wrong | undragged(wanted & ~wrong, working, z, scores.leverage_odds)
        if (wrong := wanted).tobytes() in seen:
            break
    _propose(search, account, wrong, scores.value)


def _propose(
    search: Search, parent: Account, wrong: Array, sizes: Array, move: bool | None = None
) -> Account | None:
    """Propose some rows as lone errors, and those of about the same size as a cluster."""
    lone = search.score(parent.errors.with_causes(LONE * wrong), parent, move)
    sizes = lone.fitted.scores.value if lone else sizes
    causes = np.where(trimming.densest_cluster(sizes, wrong), CLUSTER, LONE * wrong)
    cluster = search.score(parent.errors.with_causes(causes), lone or parent)
    for account in sorted(filter(None, [lone, cluster]), key=lambda x: -x.log_weight):
        search.climb(account)
    return lone


def worst_rows(search: Search, account: Account) -> None:
    """Delete the worst rows in turn. Then split what is left into a majority and a cluster."""
    _concentrate(search, account, account.errors.causes != CLEAN)
    posterior, working, causes = search.posterior, account.working, account.errors.causes.copy()
    rows = np.flatnonzero(working.counts > 0)
    z, least_sd = working.unweighted.scores.studentised[rows], posterior.least_sd(working).mean()
    if (apart := rows[trimming.split(z, least_sd, posterior.prior)]).size:
        causes[causes == CLUSTER], causes[apart] = LONE, CLUSTER
        search.climb(search.score(account.errors.with_causes(causes), account))


def rows_at_a_bound(search: Search, account: Account) -> None:
    """Propose as a cluster the unexpected responses at a bound, such as false zeros."""
    scores = account.working.unweighted.scores
    for end in (scores.lower, scores.upper) if account is search.null else ():
        rows = np.isinf(end) & (np.abs(scores.studentised) > _UNEXPECTED)
        if rows.sum() > 1:
            search.climb(search.score(Errors(CLUSTER * rows), account, move=True))


def hidden_rows(search: Search, account: Account) -> None:
    """Start from rows that can hide one another: by least trimmed squares, and far ones."""
    if account is not search.null:
        return
    working, posterior = account.working, search.posterior
    fit = working.matrices, working.target, working.noise, working.counts > 0
    residuals = trimming.trimmed_residuals(*fit) if working.posterior.closed_form else ()
    guesses = [_cut(search, account, working, x) for x in residuals]
    guesses += [posterior.far, *scans.far_values(working.posterior.model.response)]
    for guess in {x.tobytes(): x for x in np.array(guesses) & posterior.free}.values():
        if guess.any() and guess.mean() < 0.5:
            _concentrate(search, account, guess)
            if posterior.moves and not working.posterior.closed_form:  # a dispersion may hide them
                _propose(search, account, guess, working.unweighted.scores.value, move=True)


def _bends(account: Account) -> bool:
    """Tell whether the hyperparameters set the shape of a nonlinear mean."""
    model, matrices = account.working.posterior.model, account.working.matrices
    if matrices.sparsity or matrices.design.shape[1] > _CURVE_COLUMNS:
        return False
    ends = map(model.latent, model.hyper.draws[[0, -1]])
    spans = [np.c_[x.offset, to_dense(x.design)] for x in ends]
    return np.linalg.matrix_rank(np.hstack(spans)) > np.linalg.matrix_rank(spans[0])


def absorbed_rows(search: Search, account: Account) -> None:
    """Find the hyperparameters without the worst rows, where they may have absorbed errors.

    That is so for a dispersion under a link, the shape of a curve, and noise that varies by row.
    """
    working, scores = account.working, account.working.unweighted.scores
    if account is not search.null:
        return
    z, guesses = scores.studentised, []
    if not working.posterior.closed_form:
        kept = z[working.counts > 0]
        moments = np.array([stats.skew(kept), stats.kurtosis(kept) / 2]) * np.sqrt(len(kept) / 6)
        if np.abs(moments).max() > _MISFIT:
            guesses.append(np.sign(moments[0]) * z if abs(moments[0]) > _MISFIT else np.abs(z))
    elif np.ptp(working.noise) > 0:
        size = np.abs(z) * np.sqrt(working.noise)
        guesses += [size] * int(size.max() > _MASKED * np.median(size))
    guesses += [np.abs(z)] * int(_bends(account))
    for misfit in guesses:
        wrong = misfit > np.quantile(misfit, 1 - TRIMMED)
        if trimmed := _propose(search, account, wrong, scores.value, move=True):
            _concentrate(search, trimmed, wrong)


def sets_of_rows(search: Search, account: Account) -> None:
    """Add to the best account each of the sets that the scans find, less the rows in any other."""
    finds = scans.scan(account.working, search.posterior.prior)
    for _, found in sorted(finds, key=lambda x: -x[0])[:_SETS]:
        errors, n = search.best.errors, len(account.anchor)
        free = search.posterior.free & ~union(n, errors.sets)
        if not (sets := [replace(x, rows=x.rows & free) for x in found if np.any(x.rows & free)]):
            continue
        cleared = np.any([scans.around(x) for x in sets], axis=0)
        search.climb(trial := search.score(errors.with_sets(sets, cleared), search.best, True))
        if trial and sets[0].kind == "group":  # most rows of a small one can be wrong by chance
            singly = errors.with_causes(np.where(union(n, sets), LONE, trial.errors.causes))
            search.climb(search.score(singly, trial, move=True))


PROPOSERS = hidden_rows, worst_rows, rows_at_a_bound, absorbed_rows, sets_of_rows
