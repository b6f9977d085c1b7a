"""One search for the likely accounts, and each row's share of their weight.

Proposers suggest errors. The search scores each proposal, and climbs from it by changing the cause
of single rows. Each peak that it finds stands for its neighbours, which differ in such causes:

    probability[i] = sum over the peaks of weight(neighbours) * p(row i is wrong among them)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.account import Account, AccountPosterior
from pymc_cpp.core.robust.errors import CLEAN, LONE, Errors
from pymc_cpp.core.robust.scores import WorkingModel

_ROUNDS, _CLIMBS, _SHARERS = 6, 12, 2
_HOPELESS = 25.0  # in nats: no better mode of the hyperparameters makes up for so much
_WORTH_A_FIT = np.log([0.1, 0.02])  # odds, to drop a row and to keep one, that a refit could turn
_DRAG = 2.0  # a safety factor on how far one error moves another row's score; there may be several
_SHARED = np.log(100)  # log odds within which two rows share the blame
_CLOSE, _OTHER_SD = 1.0, 1.2  # in nats, and a factor: for a second reading


class Scored(NamedTuple):
    """What is kept of an account. The arrays have shape (n,)."""

    errors: Errors
    log_weight: float
    log_shares: Array
    mean: Array
    sd: float
    theta: Array


@dataclass(frozen=True)
class Findings:
    """The result of a search. Shapes are (n,).

    Attributes
    ----------
    probability : ndarray
        That each row is wrong.
    account : Account
        One whose wrong rows are those with a probability above one half.
    log_odds : float
        Of the best account, over that with no errors.
    contested : bool
        Whether any account with errors was worth scoring.
    pairs : list of ndarray of shape (2,)
        Rows of which one is wrong, with no telling which.
    rival : ndarray of bool, optional
        The wrong rows of another account that is about as good, and predicts otherwise.
    """

    probability: Array
    account: Account
    log_odds: float
    contested: bool
    pairs: list[Array]
    rival: Array | None

    @property
    def outlier(self) -> Array:
        """The rows that are more likely wrong than clean."""
        return self.probability > 0.5

    @property
    def ambiguous(self) -> Array:
        """The rows of the `pairs`."""
        return np.isin(np.arange(len(self.probability)), self.pairs)


def undragged(rows: Array, working: WorkingModel, z: Array, leverage_odds: Array) -> Array:
    """Of some rows that look wrong, mark those that the worst cannot have made to look so.

    It moves another row's score by their correlation, which is at most the geometric mean of their
    leverage odds. In a sparse design, only the worst in a row's own group is taken to do that.
    """
    index = np.flatnonzero(rows)
    index = index[np.argsort(-np.abs(z[index]), kind="stable")]
    groups = np.zeros(len(index))
    if len(index) > 1 and working.matrices.sparsity is not None:
        groups = working.matrices.rarest_columns()[index]
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    worst = index[first][group]
    drag = _DRAG * np.sqrt(leverage_odds[index] * leverage_odds[worst]) * np.abs(z[worst])
    return np.isin(np.arange(len(rows)), index[(index == worst) | (np.abs(z[index]) > drag)])


def _is_peak(account: Scored) -> bool:
    """Tell whether no row would gain much by another cause. Else a better account stands for it."""
    shares = account.log_shares
    here = shares[account.errors.causes, np.arange(shares.shape[1])]
    return bool(np.all(shares.max(axis=0) - here < _CLOSE))


def _log_coverage(account: Scored, accounts: Sequence[Scored]) -> float:
    """Return the log of how many neighbourhoods hold an account, so that none counts twice."""
    own = account.errors.causes, np.arange(len(account.errors.causes))
    alike = [x for x in accounts if x.errors.key[1] == account.errors.key[1]]
    chances = [x.log_shares[own].sum() for x in alike]
    return float(logsumexp(chances) - account.log_shares.max(axis=0).sum())


class Search:
    """The accounts that have been scored.

    Attributes
    ----------
    posterior : AccountPosterior
    null, best : Account
        That with no errors, and that of the highest posterior.
    scored : dict of Scored
    """

    def __init__(self, posterior: AccountPosterior, null: Account) -> None:
        self.posterior, self.null, self.best = posterior, null, null
        self.scored: dict[object, Scored] = {}
        self._record(null)

    def _record(self, account: Account) -> Account:
        known = self.scored.get(key := account.errors.key)
        if known is None or account.log_weight > known.log_weight:
            sd = account.noise.typical_sd * account.working.unit**self.posterior.setting.additive
            parts = account.errors, account.log_weight, account.log_shares, account.fitted.mean
            self.scored[key] = Scored(*parts, sd, account.working.posterior.theta)
        if account.log_weight > self.best.log_weight:
            self.best = account
        return account

    def score(self, errors: Errors, parent: Account, move: bool | None = None) -> Account | None:
        """Score some errors, unless that has been done, or they leave no majority clean."""
        counts = self.posterior.counts
        errors = errors.with_causes(errors.causes * self.posterior.free * (counts > 0))
        if errors.key in self.scored or counts @ errors.wrong > counts.sum() / 2:
            return None
        return self._record(self.posterior.score(errors, parent, move))

    def _moves(self, account: Account) -> Iterator[Array]:
        """Yield other causes: all changes that gain singly, then the best one, then any swaps."""
        causes, joint = account.errors.causes, account.log_shares.copy()
        rows = np.arange(len(causes))
        here, joint[causes, rows] = joint[causes, rows], -np.inf
        other, gain = joint.argmax(axis=0), joint.max(axis=0) - here
        z, odds = account.standardised, account.noise.leverage_odds
        leaving = undragged((gain > 0) & (causes == CLEAN), account.working, z, odds)
        yield np.where(leaving | ((gain > 0) & (causes != CLEAN)), other, causes)
        for side, least in zip([causes == CLEAN, causes != CLEAN], _WORTH_A_FIT, strict=True):
            if (gains := np.where(side, gain, -np.inf)).max() > least:
                yield np.where(rows == gains.argmax(), other, causes)
        swapped = causes.copy()
        for wrong, kept, log_odds in self.posterior.swaps(account):
            if log_odds > 0 and swapped[kept] == CLEAN:
                swapped[[wrong, kept]] = CLEAN, LONE
        yield swapped

    def climb(self, account: Account | None) -> None:
        """Take the first move that raises the posterior, until none does."""
        for steps_left in range(_CLIMBS, 0, -1):
            if account is None:
                return
            here, errors = account, account.errors
            trials = (self.score(errors.with_causes(x), here) for x in self._moves(here))
            account = next((x for x in trials if x and x.log_weight > here.log_weight), None)
            if account:  # give up if even this pace would not catch up with the best
                reach = steps_left * (account.log_weight - here.log_weight) + _HOPELESS
                account = account if self.best.log_weight - account.log_weight < reach else None

    def run(self, proposers: Sequence["Proposer"]) -> None:
        """Let each proposer go on from the best account, until that stays."""
        before = None
        for _ in range(_ROUNDS):
            if self.best is before:
                break
            before = self.best
            for proposer in proposers:
                proposer(self, before)
            if before is self.null and self.best.log_weight - before.log_weight < _HOPELESS:
                self.climb(self.null)
            if self.posterior.setting.additive:
                self._share_hyperparameters()

    def _likely(self) -> list[Scored]:
        ranked = sorted(self.scored.values(), key=lambda x: -x.log_weight)
        return [x for x in ranked if x.log_weight > self.best.log_weight - _HOPELESS]

    def _share_hyperparameters(self) -> None:
        """Let the simplest of the likely accounts try the best one's hyperparameters.

        Where the noise's sd also scales a prior, a tighter fit would otherwise gain by that alone.
        """
        best = self.best
        rivals = [x for x in self._likely() if x.errors.key[1] == best.errors.key[1]]
        for rival in sorted(rivals, key=lambda x: x.errors.wrong.sum())[:_SHARERS]:
            if not np.array_equal(rival.theta, best.working.posterior.theta):
                self._record(self.posterior.score(rival.errors, best, move=False))

    def _probability(self) -> tuple[Array, list[Array]]:
        """Return `Findings.probability` and `Findings.pairs`."""
        first, *others = self._likely()
        peaks = [first, *filter(_is_peak, others)]
        weights = softmax([x.log_weight - _log_coverage(x, peaks) for x in peaks])
        each = [x.errors.probability(x.log_shares) for x in peaks]
        probability, pairs = np.minimum(weights @ each / weights.sum(), 1.0), list[Array]()
        for wrong, kept, log_odds in self.posterior.swaps(self.best):
            # The mean field cannot exchange two rows, so they share what blame falls on either.
            either = min(probability[wrong] + probability[kept], 1.0)
            if log_odds > -_SHARED and either > 0.5 and kept not in np.ravel(pairs):
                probability[[wrong, kept]] = either * expit([-log_odds, log_odds])
                pairs += [np.array([wrong, kept])] * int(log_odds < _SHARED)
        return probability, pairs

    def findings(self) -> Findings:
        """Weigh the accounts, and fit the one that has just the flagged rows wrong."""
        (probability, pairs), best, scored = self._probability(), self.best, self.scored.values()
        flags = probability > 0.5
        nearest = min(scored, key=lambda x: (np.sum(x.errors.wrong != flags), -x.log_weight))
        sets = tuple(x for x in nearest.errors.sets if flags[x.rows].all())
        errors = Errors(nearest.errors.causes, sets)
        errors = errors.with_causes(np.where(flags & ~errors.wrong, LONE, errors.causes * flags))
        account = self.null if errors.key == self.null.errors.key else best
        if errors.key != account.errors.key and np.any(self.posterior.counts * ~errors.dropped):
            account = self.posterior.score(
                errors, best, errors.key[1] != best.errors.key[1] or None
            )
        log_odds = best.log_weight - self.scored[self.null.errors.key].log_weight
        rival = self._rival(nearest, np.isin(np.arange(len(flags)), pairs))
        return Findings(probability, account, log_odds, len(scored) > 1, pairs, rival)

    def _rival(self, chosen: Scored, ambiguous: Array) -> Array | None:
        """Find an account about as good as the chosen one, with another mean or another noise.

        With odds ``o`` and a mean ``d`` posterior sd away, it adds about ``o * d**2`` to the mean's
        variance. So the farther it lies, the lower its odds may be. Not so among a few outcomes:
        a steeper curve with some errors lies far off, and has fair odds, in clean data too.
        """
        farthest = np.inf if self.posterior.outcomes is None else 1.0
        for other in self.scored.values():
            disputed = (other.errors.wrong != chosen.errors.wrong) & ~ambiguous
            if (gap := chosen.log_weight - other.log_weight) < _HOPELESS and disputed.sum() > 1:
                squares = np.median((other.mean - chosen.mean) ** 2 / self.best.fitted.variance)
                differs = squares > 1 or abs(np.log(other.sd / chosen.sd)) > np.log(_OTHER_SD)
                if differs and gap < _CLOSE + np.log(np.clip(squares, 1, farthest)):
                    return other.errors.wrong
        return None


Proposer = Callable[[Search, Account], None]
"""Gives a search some errors to score and climb from, going on from one account."""
