"""Robust mode for a linked form: which rows are gross errors, and how wide the others are.

A row is clean, or else its response has nothing to do with its predictors. Clean rows follow the
user's likelihood, widened if that has no dispersion of its own and is too narrow. Each row is
judged by its leave-one-out predictive, and counts as much as it is likely to be clean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.laws import Law
from pymc_cpp.core.laws.gross_errors import Contaminated, gross_errors
from pymc_cpp.core.laws.wrapped import ZeroInflated
from pymc_cpp.core.linked.form import LEAST_LOG_DENSITY
from pymc_cpp.core.linked.sites import Sites, refit
from pymc_cpp.core.robust.moved_draws import DrawMover
from pymc_cpp.core.robust.noise_law import CLEAN, PRIOR_COUNTS, WILD, log_shares
from pymc_cpp.core.robust.starts import remote_rows

# In nats: what overdispersion must gain, and gross errors among ordinary or among remote rows.
EXCESS_COST, GROSS_COST = 4.0, 2.0
OUTCOME_COST = 4.0
"""What gross errors must gain besides, among ordinary rows with few possible outcomes. There a
steeper curve with a few errors often fits clean rows a little better, by chance."""
HANDICAP = 1.5
"""In nats, against a gross amount. The law of gross errors overlaps the clean one, and without this
it would take over the tails of the clean rows."""
ZEROS_COST = 0.02
"""What false zeros must gain for each row. A mild excess of zeros is part of most real counts."""
_EXCESSES = np.geomspace(1e-3, 30, 10)
_KEPT_SHARE, _KEPT_SHARE_OF_OUTCOMES = 0.65, 0.93  # by a start; dropping more outcomes separates
_FEW_VALUES = 8  # up to here the responses are outcomes, not amounts
_EXTREME = 3.0  # in robust sd of all responses
_CONCENTRATIONS, _MOST_STEPS, _INNER_STEPS = 2, 15, 3
_SETTLED = 0.02  # the largest change of a weight
_RARE_ZERO = np.log(0.02)


@dataclass(frozen=True)
class Verdict:
    """A fit of the mixture. Shapes are (n,).

    Attributes
    ----------
    sites : Sites
    clean : ndarray
        The probability that a row is clean.
    eligible : ndarray of bool
        The rows that may be gross errors.
    zeros : float
        The share of gross errors that are false zeros.
    log_density : ndarray
        Of each response, without its row.
    score : float
        Their sum, less the costs.
    """

    sites: Sites
    clean: Array
    eligible: Array
    zeros: float
    log_density: Array
    score: float = -np.inf


class Judge:
    """Fits the mixture to the training rows, given their `plain` fit."""

    def __init__(self, plain: Sites) -> None:
        self.plain, self._form = plain, plain.form
        self.remote = remote_rows(plain.prior)
        self._law = plain.link(plain.marginal[0][:, None])
        self._gross = gross_errors(self._law, plain.form.response)
        self._outcomes = self._law.discrete and np.max(self._law.bounds()[1]) < _FEW_VALUES
        self.log_gross = self._log_gross(0.0)
        self._widens = self._law.widened(1.0) is not None

    def _gross_law(self, law: Law, zeros: float) -> Law:
        gross = self._gross(law)
        return ZeroInflated(gross, np.full((1, 1), 1 - zeros)) if zeros else gross

    def _log_gross(self, zeros: float) -> Array:
        y = self._form.response
        found = self._gross_law(self._law, zeros).log_density(y[:, None])[:, 0]
        spared = self._outcomes | ((y == 0) & (zeros > 0))
        return np.fmax(found, LEAST_LOG_DENSITY) - HANDICAP * ~spared

    def contaminated(self, verdict: Verdict, law: Law, counted: Array | float = 1.0) -> Law:
        """Add to the law of some ordinary rows the gross errors that they can expect."""
        ordinary = ~self.remote * counted
        wild = PRIOR_COUNTS[0, WILD] + (1 - verdict.clean) @ ordinary
        share = wild / (PRIOR_COUNTS[0].sum() + ordinary.sum())
        return Contaminated(law, self._gross_law(law, verdict.zeros), np.full((1, 1), share))

    def _excess(self, sites: Sites) -> float:
        """Return the overdispersion that predicts the weighted rows best, if it is worth it."""

        def gain(excess: float) -> float:
            return float(sites.weights @ sites.log_predictive(sites.link.widened(excess)))

        here = sites.link.excess
        trials = here * np.array([0.6, 1, 1 / 0.6]) if here else _EXCESSES
        none, gains = gain(0.0), list[float]()
        for excess in trials:
            gains.append(gain(excess))
            if not here and gains[-1] < max(none, *gains) - 3 * EXCESS_COST:
                break
        best = int(np.argmax(gains))
        if gains[best] - none < EXCESS_COST:
            return 0.0
        if not 0 < best < len(gains) - 1:
            return min(trials[best], _EXCESSES[-1])
        left, middle, right = gains[best - 1 : best + 2]
        return trials[best] * (trials[1] / trials[0]) ** (
            (left - right) / (2 * (left - 2 * middle + right) - 1e-12)
        )

    def _with_dispersion(self, sites: Sites, mover: DrawMover | None) -> Sites:
        """Refit what sets the width of the clean rows; without a `mover`, only the excess."""
        form, hyper, link = self._form, sites.hyper, sites.link
        if mover is not None and form.link_columns.any():

            def evidence(values: Array) -> float:
                trial = form.link(values[None]).widened(sites.link.excess)
                return float(sites.weights @ sites.log_predictive(trial))

            hyper = np.where(form.link_columns, mover.mode(evidence), hyper)
            link = form.link(hyper[None]).widened(link.excess)
        if self._widens:
            link = link.widened(self._excess(sites))
        if hyper is sites.hyper and link.excess == sites.link.excess:
            return sites
        return refit(sites, _INNER_STEPS, hyper=hyper, link=link)

    def _mover(self) -> DrawMover:
        return DrawMover(self._form.latent.hyper, ~self._form.link_columns)

    def all_clean(self, counted: Array) -> Verdict:
        """Fit with no gross errors."""
        sites = self.plain if counted.all() else refit(self.plain, weights=counted)
        # The user's own draws hold the dispersion of all rows already.
        mover = None if counted.all() else self._mover()
        for _ in range(_CONCENTRATIONS + 1):
            before, sites = sites, self._with_dispersion(sites, mover)
            if sites is before:
                break
        log_density, ones = sites.log_predictive(), np.ones(len(counted))
        score = log_density @ counted - EXCESS_COST * (sites.link.excess > 0)
        return Verdict(sites, ones, ones < 0, 0.0, log_density, score)

    def fit(self, start: Verdict, counted: Array) -> Verdict:
        """Iterate from a start. Rows that are not `counted` are judged, but have no effect."""
        sites, clean, zeros, y = start.sites, start.clean, start.zeros, self._form.response
        mover, log_gross = self._mover(), self.log_gross
        for step in range(_MOST_STEPS):
            sites = refit(sites, _INNER_STEPS * (1 if step else 10), weights=clean * counted)
            sites = self._with_dispersion(sites, mover)
            if zeros:
                wild = (1 - clean) * counted
                zeros = (wild @ (y == 0) + 0.5) / (wild.sum() + 1)
                log_gross = self._log_gross(zeros)
            shares = log_shares(np.stack([clean, 1 - clean, 0 * clean]) * counted, self.remote)
            own = sites.log_predictive() + shares[CLEAN] * start.eligible
            log_density = np.logaddexp(
                own, np.where(start.eligible, log_gross + shares[WILD], -np.inf)
            )
            before, clean = clean, np.exp(own - log_density)
            if np.abs(clean - before).max() < _SETTLED:
                break
        kinds = sum(bool(start.eligible[x].any()) for x in (self.remote, ~self.remote))
        cost = EXCESS_COST * (sites.link.excess > 0) + GROSS_COST * kinds
        cost += OUTCOME_COST * (self._outcomes and start.eligible.all())
        cost += (GROSS_COST + ZEROS_COST * len(y)) * (zeros > 0)
        sites = refit(sites, weights=clean * counted)
        return Verdict(
            sites, clean, start.eligible, zeros, log_density, log_density @ counted - cost
        )

    def extreme(self) -> Array:
        """Mark the responses that are far from most others, whatever their predictors."""
        warped = np.nan_to_num(self._law.warp(self._form.response), neginf=np.nan)
        sd = stats.median_abs_deviation(warped, scale="normal", nan_policy="omit")
        return np.abs(warped - np.nanmedian(warped)) > (_EXTREME * sd or np.inf)

    def _starts(self, bare: Verdict) -> Iterator[Verdict]:
        y, everyone = self._form.response, np.ones(len(bare.clean), dtype=bool)
        outcomes = self._outcomes
        fresh = replace(bare, sites=self.plain, eligible=everyone)
        if self.remote.any() and outcomes:
            yield replace(fresh, clean=1.0 * ~self.remote, eligible=self.remote)
        kept, sites = ~(self.remote | (self.extreme() & (not outcomes))), self.plain
        for _ in range(1 if outcomes else _CONCENTRATIONS):
            sites = refit(sites, weights=1.0 * kept)
            fit = sites.log_predictive() - self.log_gross
            cut = np.quantile(fit, 1 - (_KEPT_SHARE_OF_OUTCOMES if outcomes else _KEPT_SHARE))
            kept = (fit >= cut) & ~self.remote
        yield replace(fresh, sites=sites, clean=1.0 * kept)
        if (likelier := self.suspects(bare)).any():
            yield replace(bare, clean=1.0 * ~likelier, eligible=everyone)
        rare = (y == 0) & (sites.log_predictive() < _RARE_ZERO)
        if self._law.discrete and self._law.linear_score and not outcomes and rare.sum() > 1:
            yield replace(fresh, sites=sites, clean=1.0 * ((y > 0) & ~self.remote), zeros=0.5)

    def suspects(self, bare: Verdict) -> Array:
        """Mark the rows that would be gross errors even if no other were."""
        return bare.log_density < self.log_gross + np.log(PRIOR_COUNTS[0, WILD] / len(bare.clean))

    def fits(self, bare: Verdict) -> list[Verdict]:
        """Return the fit with no gross errors and those from all starts, the best first."""
        counted = np.ones(len(bare.clean))
        found = [bare, *(self.fit(start, counted) for start in self._starts(bare))]
        return sorted(found, key=lambda x: -np.nan_to_num(x.score, nan=-np.inf))
