"""Which cells of a table are wrong, and what they probably were.

Each column is mapped to about standard Normal values by one of Johnson's curves, and the rows of
those values are multivariate Normal:

    u[i, j] = (asinh((x[i, j] - centre[j]) / width[j]) - level[j]) / slope[j]        u[i] ~ N(m, S)

A cell is wrong if it lies more than `_CUT` sd from its mean given the row's right cells. In each
row, one cell at a time is set aside or taken back, until that holds for all. This is the objective
of the cellwise MCD (Raymaekers and Rousseeuw, 2024), with a wider cut.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import thinning
from pymc_cpp.core.robust.prior import ErrorPrior
from pymc_cpp.core.robust.rounding import rounding_step
from pymc_cpp.core.robust.scans import far_values

# In sd. Real columns are only roughly Normal together, so the cut is wide. It is less in a row that
# the regression rejects, and least for a code. The response has the least too, so that it takes the
# blame for a misfit that a predictor could explain no better.
_CUT, _MISFIT_CUT, _LEAST_CUT = 5.0, 4.0, 3.0
_CODE = re.compile(r"9+[78]?|88+|77+")
_TAIL = 0.02  # the share at each end that may be wrong, and so shapes no curve
_KNOTS, _WIDTHS = 17, np.geomspace(1e-3, 10, 13)  # the latter in ranges of the knots
_FINEST = 0.05  # in a column's sd: the curves are no more exact than this
_TRIMMED, _REFITS = 0.05, 3
_MOST_ABSURD = 0.2  # more rows that lie apart with various values are another kind, not errors
_MOST_ROWS = 3000  # that the Normal is fitted to
_ROWS_PER_COLUMN = 3  # with fewer, each column is judged by itself


class CellFindings(NamedTuple):
    """What is found in m rows and k columns. All shapes are (m, k).

    Attributes
    ----------
    wrong : ndarray of bool
    code : ndarray of bool
        The values that look like a code for "missing".
    gross : ndarray of bool
        Those, and the values that lie absurdly far beyond a gap.
    far : ndarray of bool
        The cells that are extreme in their column, whatever the rest of the row.
    mean, sd : ndarray
        Of each cell's ``u``, given the row's other right cells.
    """

    wrong: Array
    code: Array
    gross: Array
    far: Array
    mean: Array
    sd: Array


def _codes_and_absurd(values: Array) -> tuple[Array, Array]:
    """Mark the values beyond a gap that are written like codes, and those that are absurdly far."""
    code = np.zeros(len(values), dtype=bool)
    absurd = code.copy()
    for rows in far_values(values, far=_LEAST_CUT):
        rest, (distinct, counts) = values[~rows], np.unique(values[rows], return_counts=True)
        if np.ptp(values) - np.ptp(rest) < _LEAST_CUT * rounding_step(rest):
            continue  # the next few levels of a count
        if np.abs(distinct - rest.mean()).min() > ErrorPrior.code * np.unique(rest).std():
            absurd |= rows & (rows.mean() < _MOST_ABSURD)
        for value, count in zip(distinct, counts, strict=True):
            nines = _CODE.fullmatch(f"{abs(value):.12g}".replace(".", ""))
            alone = nines and abs(value) > 90
            if alone or (count > 1 and (nines or value <= 0 <= rest.min())):
                code |= values == value
    return code | _negative_code(values), absurd


def _negative_code(values: Array) -> Array:
    """Mark a repeated negative value in a column that has no other, unless it is the next level."""
    distinct, negative = np.unique(values), values < 0
    if len(distinct) < _KNOTS or distinct[1] < 0 or negative.sum() < 2:
        return np.zeros(len(values), dtype=bool)
    return negative & (distinct[1] - distinct[0] > 2 * np.median(np.diff(distinct[1:_KNOTS])))


def _curve(values: Array) -> tuple[float, float, float, float]:
    """Return the centre, width, level and slope that make a column's quantiles most Normal."""
    n, ordered = len(values), np.sort(values)
    reach = -ndtri(min(max(_TAIL, 2.5 / n), 0.25))
    knots = np.unique(ordered[(n * ndtr(np.linspace(-reach, reach, _KNOTS))).astype(int)])
    if len(knots) < 3:
        span = np.ptp(values) or 1.0
        return values.mean(), 1e3 * span, 0.0, (values.std() or 1.0) / (1e3 * span)
    scores = ndtri(sum(np.searchsorted(ordered, knots, x) for x in ("left", "right")) / (2 * n))
    centres = np.quantile(knots, np.linspace(0, 1, 5))
    centre, width = (x.ravel() for x in np.meshgrid(centres, np.ptp(knots) * _WIDTHS))
    curves = np.arcsinh((knots[:, None] - centre) / width)
    slopes, levels = np.polyfit(scores, curves, 1)
    best = np.argmin(np.square((curves - levels) / slopes - scores[:, None]).sum(axis=0))
    return centre[best], width[best], levels[best], slopes[best]


def _tail_scale(sizes: Array) -> float:
    """Return the sd of the Normal that has the tail of some absolute misfits, or 1 if that is more.

    It is read at two quantiles, and their trend is carried as far again.
    """
    shares = np.array([0.25, _TRIMMED])
    quantiles = np.quantile(sizes, 1 - shares, method="lower")
    near, far = np.maximum(quantiles / -ndtri(shares / 2), 1e-9)
    return max(far * max(far / near, 1.0), 1.0)


class CellModel:
    """The distribution of a table's rows.

    Parameters
    ----------
    values : ndarray of shape (n, p)
        The first column is the response.
    kept : ndarray of bool, shape (n,)
        The rows that are not known to be wrong.
    """

    def __init__(self, values: Array, kept: Array) -> None:
        self._code, absurd = np.transpose([_codes_and_absurd(x) for x in values.T], (1, 2, 0))
        rows = np.flatnonzero(kept | ~kept.any())
        rows = rows[thinning(len(rows), _MOST_ROWS)]
        self._gross = self._code | absurd
        sample, aside = values[rows], self._gross[rows]
        aside &= ~aside.all(axis=0)
        self._curves = np.transpose([_curve(x[~y]) for x, y in zip(sample.T, aside.T, strict=True)])
        centre, width, level, slope = self._curves
        self._u, (n, p) = (np.arcsinh((values - centre) / width) - level) / slope, sample.shape
        # A yes/no column informs the others, but either of its values is possible.
        self._negative = (values < 0) & (np.sum((values < 0) & ~self._code, axis=0) == 0)
        self._judged = np.any((values > values.min(axis=0)) & (values < values.max(axis=0)), axis=0)
        self._joint = n >= _ROWS_PER_COLUMN * p + 10
        # The fewer the rows, the less is known of the tails.
        freedom = max(n - p * self._joint - 1, 1)
        self._cuts = -stdtrit(freedom, ndtr(-np.array([_CUT, _MISFIT_CUT, _LEAST_CUT])))
        self._extreme = self._judged & (self._gross | (np.abs(self._u) > self._cuts[1]))
        self._fit(self._u[rows], self._extreme[rows], aside)

    def from_normal(self, u: Array) -> Array:
        """Map ``u`` of the first k columns, of shape (..., k), to their values."""
        centre, width, level, slope = self._curves[:, : u.shape[-1]]
        return centre + width * np.sinh(level + slope * u)

    def _fit(self, u: Array, aside: Array, gross: Array) -> None:
        """Fit to the rows that conform best, with the cells that are set `aside` filled in."""
        (n, p), filled = u.shape, np.where(aside, 0.0, u)
        self._mean, self._precision, self._scale = np.zeros(p), np.eye(p), np.ones(p)
        fitted = np.ones(n, dtype=bool)
        for _ in range(_REFITS * self._joint):
            self._mean, covariance = filled[fitted].mean(axis=0), np.cov(filled[fitted].T)
            self._precision = np.linalg.inv(covariance + _FINEST**2 * np.eye(p))
            mean, sd = self._conditional(u, aside)
            filled = np.where(aside, mean, u)
            worst = np.max(np.abs(u - mean) / sd * (self._judged & ~aside), axis=1)
            fitted = worst <= max(np.quantile(worst, 1 - _TRIMMED), _LEAST_CUT)
        misfit = np.abs(u - mean) / sd if self._joint else np.abs(u)
        for j in np.flatnonzero(self._judged):
            varied = misfit[(u[:, j] != np.median(u[:, j])) & ~gross[:, j], j]
            self._scale[j] = _tail_scale(varied) if varied.size else 1.0

    def _conditional(self, u: Array, aside: Array) -> tuple[Array, Array]:
        """Return each cell's mean and sd given the row's other cells, but for those set `aside`."""
        precision, centred = self._precision, np.where(aside, 0.0, u - self._mean)
        pull, diagonal = centred @ precision, np.diag(precision)
        mean, variance = centred - pull / diagonal, np.tile(1 / diagonal, (len(u), 1))
        patterns: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(aside.any(axis=1)).tolist():
            patterns.setdefault(aside[row].tobytes(), []).append(row)
        for rows in patterns.values():
            gaps = np.flatnonzero(aside[rows[0]])
            covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            guesses = -pull[np.ix_(np.array(rows), gaps)] @ covariance
            rest = diagonal - np.sum(precision[gaps] * (covariance @ precision[gaps]), axis=0)
            rest[gaps] = 1 / np.diag(covariance)
            mean[rows] = centred[rows] - (pull[rows] + guesses @ precision[gaps]) / rest
            mean[np.ix_(np.array(rows), gaps)], variance[rows] = guesses, 1 / rest
        return self._mean + mean, self._scale * np.sqrt(variance)

    def judge(self, rows: Array, misfit: Array, blamed: Array) -> CellFindings:
        """Find the wrong cells in some rows.

        Parameters
        ----------
        rows : ndarray of int, shape (m,)
        misfit : ndarray of bool, shape (m,)
            The rows that the regression rejects. Their response is wrong, unless a predictor is.
        blamed : ndarray of bool, shape (m, k)
            The cells that are known to be wrong, in the first k columns. Those are reported.
        """
        u, code, k = self._u[rows], self._code[rows], blamed.shape[1]
        cuts = np.where(code, self._cuts[2], self._cuts[1 * misfit, None])
        cuts[:, 0], cuts[:, ~self._judged] = self._cuts[2] / self._scale[0], np.inf
        cuts[:, :k][blamed | (code & self._negative[rows])[:, :k]] = 0.0
        wrong = self._extreme[rows] | (cuts == 0)
        mean, sd, active = np.empty(u.shape), np.empty(u.shape), np.arange(len(u))
        for steps_left in range(2 * u.shape[1], -1, -1):
            mean[active], sd[active] = self._conditional(u[active], wrong[active])
            excess = np.square((u - mean)[active] / sd[active]) - cuts[active] ** 2
            gain = np.where(wrong[active], -excess, excess)
            moving = gain.max(axis=1) > 0
            if not (steps_left and (active := active[moving]).size):
                break
            wrong[active, gain[moving].argmax(axis=1)] ^= True
        # Whether a response alone is wrong is for the regression to say, which knows more of it.
        too = np.abs(u - mean)[:, 0] > self._cuts[2] * sd[:, 0]
        wrong[:, 0] = np.where(wrong[:, 1:].any(axis=1), too & self._judged[0], misfit)
        far = self._extreme[rows] | (cuts == 0)
        return CellFindings(*(x[:, :k] for x in (wrong, code, self._gross[rows], far, mean, sd)))
