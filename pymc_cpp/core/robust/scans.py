"""Scans for sets of rows that may be wrong together: far values, whole groups, and runs.

Such rows vouch for one another, and the fit absorbs them into a slope, a dispersion, a group's sd
or a length scale. So no residual shows them. Give a set's rows a common shift, with indicator
``s``. With ``Q`` the responses' precision, and ``r`` their prior residuals,

    shift = s'Q r / s'Q s          z = s'Q r / sqrt(s'Q s)          gain = (z**2 - 1 - log z**2) / 2

where the gain is in log evidence, under a Normal prior as wide as the shift. It holds the
hyperparameters fixed, and only chooses the sets that are worth scoring.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, to_dense
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.robust.errors import RowSet
from pymc_cpp.core.robust.prior import ErrorPrior
from pymc_cpp.core.robust.rounding import rounding_step
from pymc_cpp.core.robust.scores import WorkingModel

Find = tuple[float, tuple[RowSet, ...]]
"""What some sets seem to gain, less their cost; and those sets."""

_TAIL_SHARE, _LIGHTEST_TAIL = 0.1, 0.25  # the latter is about a Normal's index over that share
# The gain is understated for a run, which the curve has bent to, and for far values, which have
# set their own slope. So such a set is scored if it gains this share of its cost.
_DISCOUNT = 1 / 3
_LARGEST_SHARE = 0.25  # of the groups, and of the rows in a set unless they are absurdly far
_FAR, _GAP = 4.0, 1.0  # from the other values' mean and from the nearest of them, in their sd
_MOST_GAPS, _SLACK = 3, 2.0  # the latter in nats: groups that lose no more still have a probability
_FEWEST_GROUPS, _FEWEST_ROWS = 6, 3
_CURVE_COLUMNS, _SMOOTH = 4, 0.1  # so many columns follow a predictor to within this variance
_ROUNDING = 1e-12  # of a variance, in single precision
_BINS = 250  # a run's ends are found no finer; the rows beside them can be lone errors


def _gain(z: Array) -> Array:
    squares = np.maximum(np.nan_to_num(z) ** 2, 1.0)
    return (squares - 1 - np.log(squares)) / 2


class _ShiftTest:
    """Finds ``s'Q r`` and ``s'Q s``. With the rows' precisions ``D``, ``Q = D - D Cov(eta) D``."""

    def __init__(self, working: WorkingModel) -> None:
        self.matrices, self._gaussian = working.matrices, working.unweighted.gaussian
        self.loo = loo = self._gaussian.loo
        self.precision, self.scores = working.counts / loo.noise, loo.residual / loo.variance

    def information(self, members: Matrix, *, pairs: bool = False) -> Array:
        """Return ``s'Q s`` for k disjoint sets, given as a sparse (k, n); with `pairs`, (k, k)."""
        weighted = sparse.csr_array(members * self.precision)
        total = weighted.sum(axis=1)
        explained = self._gaussian.covariance_of_sums(self.matrices, weighted, pairs=pairs)
        return (np.diag(total) if pairs else total) - explained


def _members(labels: Array) -> Matrix:
    """Return the indicators, (k, n), of the labels 0 to k - 1."""
    n = len(labels)
    return sparse.csr_array((np.ones(n), (labels, np.arange(n))))


def far_values(values: Array, least_sd: float = 0.0, far: float = _FAR) -> Iterator[Array]:
    """Yield masks of the values that lie beyond a gap, far from the rest, on either side."""
    n, ascending = len(values), np.sort(values)
    first = n // 2
    for side in (1, -1):
        ordered = side * (ascending[::side] - (middle := ascending[n // 2]))
        gaps = np.diff(ordered[first:])
        if not gaps.size or gaps.max() <= _GAP * ordered[: first + 1].std() * np.sqrt(first / n):
            continue  # no sd of more values can be less than that
        counts = np.arange(first + 1, n)
        mean, square = ((ordered**k).cumsum()[first:-1] / counts for k in (1, 2))
        sd = np.sqrt(np.maximum(square - mean**2, least_sd**2))
        least = np.where(counts < (1 - _LARGEST_SHARE) * n, max(far, ErrorPrior.absurd), far)
        apart = (gaps > _GAP * sd) & (ordered[first + 1 :] - mean > least * sd) & (sd > 0)
        found = np.flatnonzero(apart)
        widest = found[np.argsort(-gaps[found] / sd[found], kind="stable")[:_MOST_GAPS]]
        for last in first + np.sort(widest):
            yield side * (values - middle) > ordered[last]


def _surprise(values: Array, rows: Array) -> float:
    """Return minus the log chance of so wide a gap before some far rows, under a Pareto tail.

    The log of the k-th largest value exceeds that of the next by an exponential of mean
    ``index / k``. The index is Hill's estimate, from the values before the gap.
    """
    centred = values - np.median(values[~rows])
    centred *= np.sign(centred[rows][0])
    tail = np.sort(centred[~rows])[-int(_TAIL_SHARE * len(values)) - 5 :]
    if not (tail := np.log(tail[tail > 0])).size:
        return np.inf
    index = max(tail.mean() - tail[0], _LIGHTEST_TAIL)
    return float(rows.sum() * (np.log(centred[rows].min()) - tail[-1]) / index)


def _far_predictors(
    test: _ShiftTest, column: TrainingColumn, tried: int, prior: ErrorPrior
) -> Iterator[Find]:
    """Yield the far values of one of `tried` predictors."""
    for rows in far_values(values := column.values):
        if np.ptp(values) - np.ptp(values[~rows]) < _FAR * rounding_step(values[~rows]):
            continue  # the next few levels of a count
        (information,) = test.information(sparse.csr_array(1.0 * rows[None]))
        gain, surprise = _gain(test.scores @ rows / np.sqrt(information)), _surprise(values, rows)
        gain += _DISCOUNT * (min(surprise, 2 * prior.predictor_cost) - prior.predictor_cost)
        yield float(gain), (RowSet("predictor", column, rows, tried, surprise=surprise),)


def _codes(response: Array, prior: ErrorPrior) -> Iterator[Find]:
    """Yield each value that is repeated among the far responses."""
    for rows in far_values(response, rounding_step(response) / 2, prior.code):
        values, counts = np.unique(response[rows], return_counts=True)
        if counts.max() >= _FEWEST_ROWS:
            coded = response == values[counts.argmax()]
            yield float(counts.max()), (RowSet("code", TrainingColumn("", response), coded),)


def _groups(test: _ShiftTest, column: TrainingColumn, prior: ErrorPrior) -> Iterator[Find]:
    """Yield outlying groups. The scale of z is fitted, since they inflate the groups' sd."""
    labels = np.unique(column.values, return_inverse=True)[1]
    count, members = labels.max() + 1, _members(labels)
    if not _FEWEST_GROUPS <= count < len(labels):
        return
    score, information = members @ test.scores, test.information(members)
    # Where the prior is flat, a group has a shift of its own already.
    free = information > 1e-6 * (members @ (1 / test.loo.variance))
    if (count := free.sum()) < _FEWEST_GROUPS:
        return
    z = score[free] / np.sqrt(information[free])
    order, k = np.argsort(-np.abs(z - np.median(z))), np.arange(1, int(_LARGEST_SHARE * count) + 1)
    sums, squares = (np.cumsum(x[order][::-1])[::-1][k] for x in (z, z**2))
    rest = squares / (count - k) - (sums / (count - k)) ** 2 + 1e-12
    last = (z[order][k - 1] - sums / (count - k)) ** 2 / rest
    costs = prior.together + prior.log_rows(0, count) - prior.log_rows(k, count)
    gains = count / 2 * np.log(z.var() / rest) - k * (1 + np.log(np.maximum(last, 1))) / 2 - costs
    # No group is taken along by the others: each must stand out by itself.
    gains = np.where(last > _FAR**2, gains, -np.inf)
    best = np.argmax(gains)
    chosen = np.flatnonzero(free)[order[: best + 1]]
    sets = [RowSet("group", column, labels == x, count, score[x] / information[x]) for x in chosen]
    yield gains[best] + _SLACK, tuple(sets)


def _roughness(columns: Array) -> Array:
    """Return each column's variance as its neighbouring rows estimate it (von Neumann's way)."""
    return np.square(np.diff(columns, axis=0)).mean(axis=0) / 2


def has_curve(matrices: ModelMatrices, values: Array) -> bool:
    """Tell whether several columns of the design, or of the kernel, are smooth in a predictor."""
    design = matrices.design
    if matrices.sparsity is not None:
        design = design[:, matrices.sparsity.shared]
    if matrices.kernel is not None:
        design = np.c_[design, matrices.kernel[:, :: len(values) // 8 + 1]]
    if design.shape[1] <= _CURVE_COLUMNS - 1:
        return False
    order = np.argsort(values, kind="stable")[:: len(values) // _BINS + 1]
    ordered = to_dense(design[order])
    varied = np.count_nonzero(np.diff(ordered, axis=0), axis=0) > 2  # an indicator is no curve
    smooth = ordered[:, varied & (_roughness(ordered) < _SMOOTH * ordered.var(axis=0))]
    if smooth.shape[1] < _CURVE_COLUMNS:
        return False
    # Nor is another predictor that is collinear with this one: it is rough around its line.
    line = values[order] - values[order].mean()
    bends = smooth - np.outer(line, line @ smooth / (line @ line + 1e-300))
    spread = np.maximum(bends.var(axis=0), _ROUNDING * smooth.var(axis=0))
    return bool(np.sum(_roughness(bends) < _SMOOTH * spread) >= _CURVE_COLUMNS)


def _runs(test: _ShiftTest, column: TrainingColumn, prior: ErrorPrior) -> Iterator[Find]:
    """Along a curve, scan all windows at once, by cumulative sums of ``Q``."""
    if not column.counts_steps and (column.may_jump or not has_curve(test.matrices, column.values)):
        return
    values, n = column.values, len(column.values)
    edges = np.unique(np.sort(values)[:: n // _BINS + 1])
    members = _members(labels := np.searchsorted(edges, values, side="right") - 1)
    table = np.pad(test.information(members, pairs=True).cumsum(0).cumsum(1), (1, 0))
    first, stop = np.triu_indices(len(edges) + 1, 1)

    def within(each: Array) -> Array:
        totals = np.r_[0, np.cumsum(members @ each)]
        return totals[stop] - totals[first]

    information = table[stop, stop] + table[first, first] - 2 * table[first, stop]
    score, size = within(test.scores), within(np.ones(n))
    possible = (size >= _FEWEST_ROWS) & (size <= _LARGEST_SHARE * n) & (information > 0)
    if not (tried := possible.sum()):
        return
    z = np.where(possible, score / np.sqrt(information), 0.0)
    best = np.argmax(np.abs(z))
    rows, shift = (labels >= first[best]) & (labels < stop[best]), score[best] / information[best]
    if abs(shift) > prior.least_run * np.median(np.sqrt(test.loo.noise)) / 2:
        gain = _gain(z[best]) - _DISCOUNT * (prior.run_cost + np.log(tried))
        yield float(gain), (RowSet("run", column, rows, tried, shift),)


def scan(working: WorkingModel, prior: ErrorPrior) -> list[Find]:
    """Return the sets that seem to pay for themselves in a fit."""
    model, test = working.posterior.model, _ShiftTest(working)
    finds = [*_codes(model.response, prior)]
    for column in model.columns:
        if column.group_at is not None:
            finds += _groups(test, column, prior)
        elif np.isfinite(column.values).all() and not column.is_size:
            finds += _far_predictors(test, column, len(model.columns), prior)
            finds += _runs(test, column, prior)
    return [x for x in finds if x[0] > 0]


def around(row_set: RowSet) -> Array:
    """Mark the rows whose fit a set has bent: its own, and for a run as many again on each side."""
    if row_set.kind != "run":
        return row_set.rows
    ranks = np.argsort(np.argsort(row_set.column.values, kind="stable"))
    own = ranks[row_set.rows]
    return (own.min() - len(own) <= ranks) & (ranks <= own.max() + len(own))
