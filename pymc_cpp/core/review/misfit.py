"""Evidence that the model is wrong, and not the rows in doubt: those dropped, or nearly so.

1. A rival model is scored by the posterior of `AccountPosterior`. It counts if it takes most of
   those rows for clean, and ``log p(its account | y) > log p(the chosen account | y) - _AS_WELL``.
   Only the rivals that the ranks of the residuals point to are scored.
2. The predictors foretell the rows, by Fisher's exact test on an end of a range or on a category.
3. Many of them stand together on one side.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri
from scipy.stats import binom, hypergeom, rankdata

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.robust.account import AccountPosterior
from pymc_cpp.core.robust.errors import LONE, Errors
from pymc_cpp.core.robust.search import Findings

_NEARLY = 0.25  # the probability from which a row is nearly dropped
_AS_WELL = 3.0  # in nats: less is no strong evidence, on Kass and Raftery's scale
_CHANCE = 0.02  # that one kind of test finds anything among scattered errors; there are several
_MOST = 0.8  # the share of the rows in doubt that a pattern must cover
_MANY, _MANY_SHARE = 5, 0.01  # of the rows; four scattered errors often lie on one side
_KNOTS, _RANGE = (0.1, 0.5, 0.9), 3.0  # of a curve, as quantiles; and of a predictor, in sd
_PASSES, _ORDERS = 3, 100


class Misfit(NamedTuple):
    """One piece of evidence.

    Attributes
    ----------
    kind : str
    subject : str
        The predictors that it concerns, or for "place" where the rows lie.
    rows : int
        How many rows it bears on.
    """

    kind: Literal["log", "curve", "product", "spread", "tail", "zeros", "place", "together"]
    subject: str
    rows: int


_Rival = tuple[Misfit, LatentGaussianModel]


class _Doubt:
    """The rows in doubt, and the tests on them. `excused` rows have a cause of their own."""

    def __init__(self, accounts: AccountPosterior, findings: Findings, excused: Array) -> None:
        self.accounts, self.findings, self.chosen = accounts, findings, findings.account
        self.model, errors = accounts.plain.model, findings.account.errors
        # A repeated zero may be a code, but it may as well be real.
        codes = [x for x in errors.sets if x.kind == "code" and x.column.values[x.rows].any()]
        sets = (*codes, *(x for x in errors.sets if x.kind in ("group", "run")))
        causes = LONE * (excused & findings.outlier & (accounts.counts > 0))
        self.granted = Errors(causes, sets).with_causes(causes)
        self.judged = (accounts.counts > 0) & ~self.granted.wrong
        self.rows = self.judged & (findings.probability > _NEARLY)
        self.dropped = self.rows & findings.outlier
        self.above = self.chosen.standardised > 0

    def cleared_by(self, model: LatentGaussianModel) -> int:
        """Count the rows in doubt that a rival takes for clean, if it is about as good."""
        accounts, errors = self.accounts, self.granted
        rival = AccountPosterior(
            central_posterior(model), accounts.prior, accounts.counts == 0, ~accounts.free
        )
        for _ in range(_PASSES):  # one gross error can mask the others
            account = rival.score(errors, self.chosen, move=False)
            wrong = self.findings.outlier & (errors.probability(account.log_shares) > 0.5)
            if np.mean(wrong[self.rows]) > 0.5:
                return 0
            fresh = wrong & self.judged & ~errors.wrong
            if account.log_weight > self.chosen.log_weight - _AS_WELL:
                # The rival may be the better model, and still do better without those rows.
                blaming = errors.with_causes(np.maximum(errors.causes, self.chosen.errors.causes))
                lead = rival.score(blaming, account, move=False).log_weight - account.log_weight
                if lead < _AS_WELL:
                    return int(np.sum(self.rows & ~wrong))
            if not fresh.any():
                break
            errors = errors.with_causes(errors.causes + LONE * fresh)
        return 0

    def _with_terms(self, terms: Array) -> LatentGaussianModel:
        """Add columns, (n, k), each of which may explain as much as all residuals hold."""
        working, latent = self.accounts.whole, self.model.latent
        residual = working.unweighted.gaussian.loo.residual[self.judged]
        terms = orth(terms - terms.mean(axis=0)) * np.sqrt(len(terms))
        sd = np.full(terms.shape[1], residual.std())
        return replace(self.model, latent=lambda x: latent(x).with_columns(terms, sd))

    def _with_logarithm(self, predictors: Array) -> LatentGaussianModel:
        """Scaled by the geometric mean, the logarithm has a Jacobian of 1 (Box and Cox, 1964)."""
        y, judged = self.model.response, self.judged
        logs = np.log(y[judged] + (y[judged].min() == 0) * y[y > 0].min())
        response = y.copy()
        response[judged] = np.exp(logs.mean()) * (logs - np.median(logs)) + np.median(y[judged])
        model = self._with_terms(np.log(predictors)) if predictors.size else self._with_noise(1.0)
        return replace(model, response=response)

    def _with_noise(self, factors: Array | float) -> LatentGaussianModel:
        """Multiply the variances of the noise."""

        def latent(theta: Array) -> ModelMatrices:
            matrices = self.model.latent(theta)
            return replace(matrices, noise=matrices.noise * factors)

        return replace(self.model, latent=latent)

    def rivals(self, names: Sequence[str], values: Array) -> Iterator[_Rival]:
        """Yield the models that are worth scoring, given the predictors' `values`, (n, p)."""
        y, judged, additive = self.model.response, self.judged, self.accounts.setting.additive
        positive = y[judged].min() >= 0 and np.mean(y[judged] == 0) < 1 - _MOST
        if additive and positive and self.above[self.rows].mean() > 0.5:
            # A power law needs the logarithms of the predictors that span orders of magnitude too.
            low, high = values.min(axis=0), values.max(axis=0)
            wide = np.flatnonzero((low > 0) & (high > _ORDERS * low))[: len(_KNOTS)]
            also = "".join(f" and of {names[j]}" for j in wide)
            yield Misfit("log", also, 0), self._with_logarithm(values[:, wide])
        if not names:
            return
        whole = (values - values[judged].mean(axis=0)) / values[judged].std(axis=0)
        u, z = whole[judged].clip(-_RANGE, _RANGE), self.chosen.standardised[judged]
        whole = whole.clip(whole[judged].min(axis=0), whole[judged].max(axis=0))
        ranks, sizes = (ndtri(rankdata(x) / (len(x) + 1)) for x in (z, np.abs(z)))
        # The score tests of all squares and products at once.
        variances = u.T**2 @ u**2 - (u.T @ u) ** 2 / len(u)
        scores = np.abs((u.T * ranks) @ u) / np.sqrt(np.maximum(variances, 1.0))
        bends = np.diag(scores) * [len(np.unique(x[:: len(x) // 200 + 1])) > 2 for x in u.T]
        if bends.max() > _critical(len(names)):
            x = whole[:, j := bends.argmax()]
            knots = np.quantile(x[judged], [0, *_KNOTS])
            yield Misfit("curve", names[j], 0), self._with_terms((x[:, None] - knots).clip(0) ** 2)
        if (products := np.triu(scores, 1)).max() > _critical(len(names) ** 2 / 2):
            j, k = np.unravel_index(products.argmax(), products.shape)
            terms = whole[:, [j]] * whole[:, [k]]
            yield Misfit("product", f"{names[j]} and {names[k]}", 0), self._with_terms(terms)
        if additive and (fans := np.abs(sizes @ u) / np.sqrt(len(u))).max() > _critical(len(names)):
            x = whole[:, j := fans.argmax()].clip(-_RANGE, _RANGE)
            sizes = np.abs(y - self.chosen.fitted.mean)[judged]
            slope = np.polyfit(x[judged], np.log(sizes + 1e-3 * sizes.mean()), 1)[0]
            yield Misfit("spread", names[j], 0), self._with_noise(np.exp(2 * slope * x))

    def tail(self, far: Array) -> Iterator[Misfit]:
        """Test the account with no errors, in which only a heavy tail keeps the `far` rows clean.

        Where such rows lie on both sides, it matters little which account is right. So they must
        move the mean by two of its standard errors.
        """
        residual = self.model.response - response_moments(self.findings)[0]
        rows = self.rows | (far & self.judged & self.accounts.free)
        pull = residual[rows].sum() / np.linalg.norm(residual[self.judged & ~rows])
        if self.findings.log_odds < _AS_WELL and abs(pull) > _critical(1):
            yield Misfit("tail", "above" if pull > 0 else "below", int(rows.sum()))

    def zeros(self) -> Iterator[Misfit]:
        """Extra zeros need no test: they cost what as many errors do, less the errors' sizes."""
        zero, additive = self.model.response == 0, self.accounts.setting.additive
        # If the zeros are the majority, it is the other rows that are in doubt.
        share = max(zero[self.rows].mean(), additive * zero[self.judged & ~self.rows].mean())
        if self.accounts.outcomes is None and self.rows.sum() >= _MANY and share > 0.5:
            yield Misfit("zeros", "", int(np.sum(zero & self.judged)))

    def place(self, names: Sequence[str], values: Array) -> Iterator[Misfit]:
        """Find an end of a range, or a category, that holds most of the rows against the odds."""
        count, places = int(self.rows.sum()), []
        for side in 1, -1:
            signed = side * values
            ordered = -np.sort(-signed[self.rows], axis=0)
            for inside in {int(np.ceil(_MOST * count)), count}:
                sizes = np.sum(signed[self.judged] >= ordered[inside - 1], axis=0)
                found = np.sum(ordered >= ordered[inside - 1], axis=0)
                chances = hypergeom.sf(found - 1, self.judged.sum(), sizes, count)
                j = chances.argmin()
                places.append((chances[j], j, side, side * ordered[inside - 1, j], found[j]))
        chance, j, side, edge, found = min(places)
        if found > 2 and chance * len(places) * len(names) < _CHANCE:
            where = f"{names[j]} is {edge:.4g} or {'more' if side > 0 else 'less'}"
            if len(np.unique(values[:, j])) == 2:
                where = f"{names[j]} is {edge:.4g}"
            if " = " in names[j]:  # the indicator of a category
                where = names[j].replace(" = ", " is " if side > 0 else " is not ", 1)
            yield Misfit("place", where, int(found))

    def together(self) -> Iterator[Misfit]:
        """Find many dropped rows that share a shift or a factor."""
        if not (rows := self.dropped).any():
            return
        sizes = np.abs(self.chosen.standardised)
        far = self.judged & (sizes > max(np.median(sizes[rows]) / 2, _RANGE))
        expected, y = response_moments(self.findings)[0][rows], self.model.response[rows]
        for sizes in y - expected, np.log(np.abs(y / expected)):
            near = np.abs(sizes / np.median(sizes) - 1) < 2 * self.accounts.prior.cluster_spread
            if near.mean() >= _MOST:
                yield from one_sided(rows, self.above, far)
                return


def one_sided(dropped: Array, above: Array, far: Array | bool = False) -> list[Misfit]:
    """Apply a sign test to many `dropped` rows, (n,), and to any kept ones almost as `far` out."""
    count, side, rows = int(dropped.sum()), above[dropped].mean() > 0.5, dropped | far
    chance = binom.cdf(np.sum(rows & (above != side)), rows.sum(), 0.5)
    if count < max(_MANY, _MANY_SHARE * len(rows)) or chance > 1.01 * 0.5**_MANY:
        return []
    return [Misfit("together", "above" if side else "below", count)]


def _critical(tests: float) -> float:
    """Return the score that any of some two-sided tests exceeds with probability `_CHANCE`."""
    return float(-ndtri(_CHANCE / 2 / max(tests, 1)))


def response_moments(findings: Findings) -> tuple[Array, Array]:
    """Return the mean and the sd, each (n,), of clean responses at the chosen account's fit."""
    account = findings.account
    mean, posterior = account.fitted.mean, account.working.posterior
    if posterior.closed_form:
        return mean, account.noise.sd * np.sqrt(account.working.noise)
    likelihood = posterior.observation(mean[:, None]).uncensored()
    sd = np.sqrt(likelihood.variance()) * account.noise.sd[:, None]
    return likelihood.mean()[:, 0], sd[:, 0]


def _predictors(columns: Sequence[TrainingColumn], doubt: _Doubt) -> tuple[list[str], Array]:
    """Name and stack the predictors that vary. A factor gives the category most in doubt."""
    found = {}
    for column in columns:
        name, values = column.name, column.values
        if column.is_factor:
            codes = values.astype(int)
            level = int(np.bincount(codes, doubt.rows - doubt.rows.mean()).argmax())
            name, values = f"{name} = {column.label(level)}", 1.0 * (codes == level)
        if np.isfinite(values).all() and np.ptp(values[doubt.judged]) > 0:
            found[name] = values
    return list(found), np.reshape([*found.values()], (len(found), len(doubt.rows))).T


@np.errstate(all="ignore")
def find_misfit(
    accounts: AccountPosterior,
    findings: Findings,
    columns: Sequence[TrainingColumn],
    excused: Array,
    far: Array,
) -> tuple[list[Misfit], Array]:
    """Return the evidence against the model, and the rows in doubt, (n,).

    Parameters
    ----------
    accounts, findings
    columns : sequence of TrainingColumn
        The user's predictors.
    excused : ndarray of bool, shape (n,)
        The rows with a code or an absurd value in a predictor, which no model would make right.
    far : ndarray of bool, shape (n,)
        The responses that are far out under the user's own likelihood.
    """
    doubt = _Doubt(accounts, findings, excused)
    tail = [*doubt.tail(far)]
    if not (doubt.dropped.any() or (tail and doubt.rows.any())):
        return tail, doubt.rows
    names, values = _predictors(columns, doubt)
    misfits = [*doubt.zeros()]
    for misfit, model in doubt.rivals(names, values):
        with suppress(ValueError):  # a rival that cannot be fitted is no evidence
            misfits += [misfit._replace(rows=rows)] if (rows := doubt.cleared_by(model)) else []
    return [
        *(misfits or tail),
        *(doubt.place(names, values) if names else ()),
        *doubt.together(),
    ], doubt.rows
