"""Which rows a conclusion rests on: the fewest whose removal moves an end of an interval across 0.

Leaving out row i reweights the draws by ``1 / p(y[i] | θ)``. That estimates, for every row at once,
how a quantity's mean and sd would change, and so the ends of its interval. The search then repeats:

1. Rank the rows by how far they move the end towards 0.
2. Remove as many as should cover two thirds of the way, and condition on the others.

Once the end has crossed 0, the last rows are put back while it stays there. So the estimates only
choose what to try, and each answer comes from conditioning. The ranking is that of Broderick,
Giordano and Meager (arXiv:2011.14999), with importance weights in place of their linear ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs, thinning

_SHARE, _AT_LEAST = 0.05, 3  # the most rows that are tried
_HOPE = 2  # rows that go together can move an end more than their sum; beyond this, none are tried
_STRIDE = 2 / 3
_NEAR, _NOISE = 0.3, 0.02  # in sd: a gap that one step covers, and one that the draws cannot show
# A row's mean weight, for a geometric mean of 1, above which its estimate is too rough to report;
# and too rough even to rank it, since only a quarter of the draws count.
_UNEVEN, _VERY_UNEVEN = 1.3, 2
_MEASURED = 3  # so many leading rows are left out in fact if their weights are uneven
_DRAWS, _VALUES, _BATCH_VALUES = 1000, 2**26, 2**21
MEAN, LOWER, UPPER, SD = range(4)
Removed = frozenset[int]


class Given(NamedTuple):
    """Draws of k quantities, (T, k); and for a slice of them, the rows' log densities, (S, n)."""

    values: Array
    terms: Callable[[slice], Array]


def summarise(values: Array, level: float) -> Array:
    """Return the mean, an equal-tailed interval and the sd of draws, (T, k), as (4, k)."""
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.vstack([values.mean(axis=0), ends, values.std(axis=0)])


def _reweighted(given: Given, kept: Array, summary: Array) -> tuple[Array, Array]:
    """Estimate each row's effects on a `summary`, (n, 3, k); and its mean weight, (n,)."""
    stride = thinning(len(given.values), max(_DRAWS, _VALUES // len(kept))).step
    values = given.values[::stride]
    z = np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))
    moments, centre = np.c_[np.ones(len(z)), z, z**2], None
    sums = np.zeros((len(kept), moments.shape[1]))
    for run in runs(len(z), max(_BATCH_VALUES // len(kept), 8)):
        terms = np.where(kept, given.terms(slice(run.start * stride, run.stop * stride, stride)), 0)
        centre = terms.mean(axis=0) if centre is None else centre
        # Weights are truncated at the root of their number (Ionides, 2008).
        sums += np.exp(np.fmin(centre - terms, np.log(len(z)) / 2)).T @ moments[run]
    shift, square = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    growth = np.sqrt(np.maximum(square - shift**2, 0)) - 1
    effects = (shift * summary[SD])[:, None] + growth[:, None] * (summary[:SD] - summary[MEAN])
    return effects, sums[:, 0] / len(z)


class Influence:
    """Leaves out rows, or whole groups of them. Both are called units, and are numbered from 0.

    Parameters
    ----------
    condition : callable
        Maps a mask of rows, (n,), to the posterior `Given` those.
    kept : ndarray of bool, shape (n,)
    start : Given
        The posterior given the `kept` rows.
    groups : ndarray of int, shape (n,), optional
    level : float
    """

    def __init__(
        self,
        condition: Callable[[Array], Given],
        kept: Array,
        start: Given,
        groups: Array | None,
        level: float,
    ) -> None:
        self._condition, self._kept, self._level = condition, kept, level
        self._unit_of = np.arange(len(kept)) if groups is None else groups
        self._units = np.unique(self._unit_of[kept])
        self.summary = summarise(start.values, level)
        self._summaries: dict[Removed, Array] = {frozenset(): self.summary}
        self._latest: tuple[Removed, Given] = frozenset(), start
        self._first = _reweighted(start, kept, self.summary) if groups is None else None
        self.most = min(max(int(_SHARE * len(self._units)), _AT_LEAST), len(self._units) - 1)

    def _rows(self, removed: Removed) -> Array:
        return self._kept & ~np.isin(self._unit_of, list(removed))

    def _given(self, removed: Removed) -> Given:
        if self._latest[0] != removed:
            self._latest = removed, self._condition(self._rows(removed))
        return self._latest[1]

    def _without(self, removed: Removed) -> Array:
        if removed not in self._summaries:
            self._summaries[removed] = summarise(self._given(removed).values, self._level)
        return self._summaries[removed]

    def _effects(self, removed: Removed, statistic: int, column: int) -> Array:
        """Return how each further unit's removal would change one entry of the summary."""
        effects = np.zeros(self._unit_of.max() + 1)
        if self._first is None:
            # No weights can undo a group: its own rows have pinned its effect.
            measured, removed = np.setdiff1d(self._units, list(removed)), frozenset()
        else:
            rows, (estimates, weights) = self._rows(removed), self._first
            if removed:
                estimates, weights = _reweighted(self._given(removed), rows, self._without(removed))
            effects[rows] = estimates[rows, statistic, column]
            leading = np.argsort(-np.abs(effects))[:_MEASURED]
            if reported := statistic == MEAN:  # a row of high leverage may not even seem to lead
                leading = np.union1d(leading, np.argsort(-weights)[:_MEASURED])
            measured = leading[weights[leading] > (_UNEVEN if reported else _VERY_UNEVEN)]
        for unit in measured.tolist():
            change = self._without(removed | {unit}) - self._without(removed)
            effects[unit] = change[statistic, column]
        return np.nan_to_num(effects)

    def strongest(self, column: int) -> tuple[int, float]:
        """Return the unit whose removal moves a quantity's mean most, and by how many sd."""
        shifts = self._effects(frozenset(), MEAN, column)[self._units] / self.summary[SD, column]
        return int(self._units[unit := np.abs(shifts).argmax()]), float(shifts[unit])

    def overturning(self, column: int) -> list[int]:
        """Return the fewest units found whose removal changes whether the interval holds 0."""
        mean, lower, upper, _ = self.summary[:, column]
        ends = [LOWER, UPPER] if mean > 0 else [UPPER, LOWER]
        best: list[int] = []
        for end in ends if lower <= 0 <= upper else ends[:1]:
            best = self._search(end, column, len(best) - 1 if best else self.most) or best
        return best

    def _search(self, end: int, column: int, most: int) -> list[int]:
        """Return at most so many units that take an `end` of the interval across 0, or none."""
        scale = np.sign(self.summary[end, column]) * self.summary[SD, column]

        def gap(units: list[int]) -> float:
            return float(self._without(frozenset(units))[end, column] / scale)

        removed: list[int] = []
        while scale and len(removed) < most:
            gains = -self._effects(frozenset(removed), end, column) / scale
            order = np.argsort(-gains)[: min(most - len(removed), np.sum(gains > 0))].tolist()
            total, left = np.r_[0, np.cumsum(gains[order])], gap(removed)
            if not _HOPE * total[-1] > left:
                break
            step = np.searchsorted(total, left if left < _NEAR else _STRIDE * left)
            low, high = 0, int(np.clip(step, 1, len(order)))
            if gap(removed + order[:high]) >= 0:
                removed += order[:high]
                continue
            while (beyond := gap(removed + order[:high])) < -_NOISE:
                short = gap(removed + order[:low])
                crossing = np.interp(0, [beyond, short], total[[high, low]])
                if not low < (probe := int(np.searchsorted(total, crossing))) < high:
                    break
                low, high = (low, probe) if gap(removed + order[:probe]) < 0 else (probe, high)
            found = removed + order[:high]
            return found if gap(found) < 0 else []  # NaN, if the quantity was lost
        return []
