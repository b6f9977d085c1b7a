"""Sets of rows that may be wrong together: far values, whole groups, and runs.

Such rows vouch for one another, and the fit absorbs them into a slope, a dispersion, a group's sd
or a length scale. So EM, which judges a row by the others, keeps them. Give a set's rows a common
shift, with indicator ``s``. With ``Q`` the responses' precision, and ``r`` their prior residuals,

    shift = s'Q r / s'Q s          z = s'Q r / sqrt(s'Q s)          gain = (z**2 - 1 - log z**2) / 2

where the gain is in log evidence, under a Normal prior as wide as the shift. That only proposes
sets, since it holds the hyperparameters. The driver finds those afresh, and weighs the evidence.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from pymc_cpp._util.arrays import Array, Matrix, to_dense
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Rows
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.robust.starts import slope_columns

Kind = Literal["response", "predictor", "group", "run"]

# What a set must gain, in nats, beyond the log of the number of sets that were tried. A group or a
# run that stands apart may well be real, so it needs strong evidence: 3 to 5 on Kass and Raftery's
# scale. A run needs more, since a curve's prior is seldom right everywhere.
_GROUP_MARGIN, _RUN_MARGIN = 4.0, 7.0
# Far values must be far in two ways. In sd: real predictors often reach 4, and seldom 10. And in
# the surprise, in nats, of their gap from a Pareto tail: in a skewed predictor gaps are common.
_DISTANCES, _DISTANCE_MARGINS = (4.0, 10.0, 30.0), (8.0, 0.0, -3.0)
_SURPRISES, _SURPRISE_MARGINS = (4.0, 12.0), (20.0, -3.0)
_TAIL_SHARE, _LIGHTEST_TAIL = 0.1, 0.25  # the latter is about a Normal's index over that share
# The gain is understated for a run, which the curve has bent to, and under a link, where it rests
# on one Newton step. There this part of what is asked of a set earns it a trial.
_PROMISED = 1 / 3
_LARGEST_SHARE = 0.25  # of the rows in a set, and of the groups
FAR, _GAP = 4.0, 1.0  # from the other values' mean and from the nearest of them, in their sd
_ISOLATED = 10.0  # times the range of the other values
_REPEATS = 3  # far out in a tail, values are too sparse to be equal so often by chance
_STRETCH, _PULL = 2.0, 1.0  # a factor on a predictor's sd, and a bias in posterior sd
_MOST_GAPS = 3
_FEWEST_GROUPS, _FEWEST_IN_RUN = 6, 3
_CURVE_COLUMNS, _SMOOTH = 4, 0.1  # so many columns follow a predictor to within this variance
_ROUNDING = 1e-12  # of a variance, in single precision
_BINS = 250  # a run's ends are found no finer; EM sees to the rows beside them
_STIFFENINGS = 1.0, 10.0, 100.0
_RUN_SHIFT = 3.0  # in sd of the noise; less is a curve's ordinary misfit


@dataclass(frozen=True)
class RowSet:
    """Rows that share one error.

    Attributes
    ----------
    kind : str
    column : TrainingColumn
        The values that pick them.
    rows : ndarray of bool, shape (n,)
    shift : float
        An estimate, on the scale of the linear predictor.
    probability : float
        That the rows are wrong together, once the evidence has been weighed.
    """

    kind: Kind
    column: TrainingColumn
    rows: Array
    shift: float
    probability: float = 0.0

    @property
    def may_be_real(self) -> bool:
        """Whether it could be no error, but an outstanding group or a change of regime."""
        return self.kind in ("group", "run")

    def describe(self) -> str:
        """Give the reason in plain words."""
        name, values = self.column.name, self.column.values[self.rows]
        if self.kind == "response":
            return self.kind
        if self.kind == "group":
            labels = self.column.labels
            return f"group {int(values[0]) if labels is None else labels[int(values[0])]} of {name}"
        span = f"{values.min():.6g}" + (f" to {values.max():.6g}" if np.ptp(values) else "")
        return (
            f"predictor {name}, at {span}"
            if self.kind == "predictor"
            else f"run along {name}, {span}"
        )


def union(n: int, sets: Iterable[RowSet]) -> Array:
    """Mark, among n rows, those in any of some sets."""
    return np.any([np.zeros(n, dtype=bool), *(x.rows for x in sets)], axis=0)


@dataclass(frozen=True)
class Proposal:
    """Sets to be tried together, what they must gain, and what they seem to gain beyond that."""

    sets: tuple[RowSet, ...]
    cost: float
    promise: float


def _gain(z: Array) -> Array:
    squares = np.maximum(np.nan_to_num(z) ** 2, 1.0)
    return (squares - 1 - np.log(squares)) / 2


class _ShiftTest:
    """Finds ``s'Q r`` and ``s'Q s``. With the rows' precisions ``D``, ``Q = D - D Cov(eta) D``."""

    def __init__(self, posterior: ConditionalPosterior) -> None:
        self.matrices, self._gaussian = posterior.model.latent(posterior.theta), posterior.gaussian
        self.loo = loo = self._gaussian.loo
        self.exact = posterior.closed_form
        self.precision = posterior.model.row_weights() / loo.noise
        self.scores = loo.residual / loo.variance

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


def far_values(values: Array) -> Iterator[Array]:
    """Yield masks of the values that lie beyond a gap, far from the rest, on either side."""
    n, ascending = len(values), np.sort(values)
    first = int(np.ceil((1 - _LARGEST_SHARE) * n)) - 1
    for side in (1, -1):
        ordered = side * (ascending[::side] - (middle := ascending[n // 2]))
        gaps = np.diff(ordered[first:])
        if not gaps.size or gaps.max() <= _GAP * ordered[: first + 1].std() * np.sqrt(first / n):
            continue  # no sd of more values can be less than that
        counts = np.arange(first + 1, n)
        mean, square = ((ordered**k).cumsum()[first:-1] / counts for k in (1, 2))
        sd = np.sqrt(np.maximum(square - mean**2, 0.0))
        apart = (gaps > _GAP * sd) & (ordered[first + 1 :] - mean > FAR * sd) & (sd > 0)
        found = np.flatnonzero(apart)
        widest = found[np.argsort(-gaps[found] / sd[found], kind="stable")[:_MOST_GAPS]]
        for last in first + np.sort(widest):
            yield side * (values - middle) > ordered[last]


def _distance(values: Array, rows: Array) -> float:
    """Return how far some rows lie from the mean of the others, in the others' sd."""
    rest = values[~rows]
    return float(np.abs(values[rows] - rest.mean()).min() / rest.std())


def _far_responses(values: Array) -> Iterator[Array]:
    """Yield those `far_values` that lie further out than real data do."""
    return (rows for rows in far_values(values) if _distance(values, rows) >= _DISTANCES[1])


def _log_choices(n: int, k: Array | int) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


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


def _far_sets(test: _ShiftTest, column: TrainingColumn, tried: int | None) -> Iterator[Proposal]:
    """Propose the far values of one of `tried` predictors, or else of the response."""
    for rows in (far_values if tried else _far_responses)(column.values):
        rest, distance = column.values[~rows], _distance(column.values, rows)
        if tried and rows.sum() < 2:
            continue
        (information,), score = (
            test.information(sparse.csr_array(1.0 * rows[None])),
            test.scores @ rows,
        )
        gain, shift = _gain(score / np.sqrt(information)), score / information
        if not np.isfinite(shift):
            continue
        margin = max(
            np.interp(distance, _DISTANCES, _DISTANCE_MARGINS),
            np.interp(_surprise(column.values, rows), _SURPRISES, _SURPRISE_MARGINS),
        )
        if tried:
            cost = np.log(tried) + margin
            promise = gain - (cost if test.exact else _PROMISED * cost)
            yield Proposal((RowSet("predictor", column, rows, shift),), cost, promise)
        elif margin <= 0:
            # Rows that are picked for their responses might have been any rows, unless they are of
            # another order of size than a rest that is not mostly ties, or repeat a code.
            gap = np.abs(column.values[rows] - np.median(rest)).min()
            isolated = gap > _ISOLATED * np.ptp(rest) and len(np.unique(rest)) > 2 * rows.sum()
            coded = _REPEATS * len(np.unique(column.values[rows])) <= rows.sum()
            cost = (
                _GROUP_MARGIN if isolated or coded else float(_log_choices(len(rows), rows.sum()))
            )
            yield Proposal((RowSet("response", column, rows, shift),), cost, float(gain))


def _groups(test: _ShiftTest, column: TrainingColumn) -> Iterator[Proposal]:
    """Take the groups' z for Normal with a free scale, since the groups' sd has absorbed them."""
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
    costs = _GROUP_MARGIN + _log_choices(count, k)
    promises = (
        count / 2 * np.log(z.var() / rest) - k * (1 + np.log(np.maximum(last, 1))) / 2 - costs
    )
    # No group is taken along by the others: each must stand out by itself.
    promises = np.where(last > FAR**2, promises, -np.inf)
    best = np.argmax(promises)
    chosen = np.flatnonzero(free)[order[: best + 1]]
    sets = [RowSet("group", column, labels == x, score[x] / information[x]) for x in chosen]
    yield Proposal(tuple(sets), costs[best], promises[best])


def _roughness(columns: Array) -> Array:
    """Return each column's variance as its neighbouring rows estimate it (von Neumann's way)."""
    return np.square(np.diff(columns, axis=0)).mean(axis=0) / 2


def _has_curve(matrices: ModelMatrices, values: Array) -> bool:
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


def _best_window(test: _ShiftTest, column: TrainingColumn, touching: Array) -> Proposal | None:
    """Scan at once, by cumulative sums of ``Q``, all windows that hold any of some rows."""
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
    possible = (size >= _FEWEST_IN_RUN) & (size <= _LARGEST_SHARE * n) & (information > 0)
    tried = possible.sum()
    if not (possible := possible & (within(1.0 * touching) > 0)).any():
        return None
    z = np.where(possible, score / np.sqrt(information), 0.0)
    best = np.argmax(np.abs(z))
    rows = (labels >= first[best]) & (labels < stop[best])
    # Near an end of the range, too little lies beyond a run to show that the curve does not turn.
    low, high = values[rows].min(), values[rows].max()
    at_an_end = min(low - values.min(), values.max() - high) <= (high - low) / 2
    cost = (2 * _RUN_MARGIN if at_an_end else _RUN_MARGIN) + np.log(tried)
    row_set = RowSet("run", column, rows, score[best] / information[best])
    return Proposal((row_set,), cost, _gain(z[best]) - _PROMISED * cost)


def _runs(test: _ShiftTest, column: TrainingColumn) -> Iterator[Proposal]:
    if column.counts_steps or (not column.may_jump and _has_curve(test.matrices, column.values)):
        best = _best_window(test, column, np.ones(len(column.values), dtype=bool))
        if best and stands_out(best.sets[0], np.sqrt(test.loo.noise) / 2):
            yield best


def proposals(posterior: ConditionalPosterior) -> list[Proposal]:
    """Return the sets that promise to pay for themselves at a posterior's hyperparameters."""
    columns, test = posterior.model.columns, _ShiftTest(posterior)
    found = [*_far_sets(test, TrainingColumn("", posterior.model.response), None)]
    for column in columns:
        if column.group_at is not None:
            found += _groups(test, column)
        elif np.isfinite(column.values).all():
            found += [*_far_sets(test, column, len(columns)), *_runs(test, column)]
    return [proposal for proposal in found if proposal.promise > 0]


def variants(proposal: Proposal, posterior: ConditionalPosterior) -> list[Proposal]:
    """Find a run's ends again under ever stiffer curves, which cannot bend towards it.

    Less weight on all rows stiffens any curve, whatever its hyperparameters are called.
    """
    run, distinct = proposal.sets[0], {}
    for factor in _STIFFENINGS:
        model = replace(posterior.model, weights=posterior.model.row_weights() / factor)
        if window := _best_window(_ShiftTest(posterior.with_model(model)), run.column, run.rows):
            distinct[window.sets[0].rows.tobytes()] = window
    return list(distinct.values()) or [proposal]


def remeasured(proposal: Proposal, plain: ConditionalPosterior, outlier: Array) -> Proposal:
    """Measure the shift of a predictor's far values from the fit without them.

    Under a link, one Newton step falls short. And if those values are wrong, the shift is known
    beforehand, to within the spread of the fitted values: so the cost of a wider prior is repaid.
    """
    (row_set,), model = proposal.sets, plain.model
    kept, matrices = ~(outlier | row_set.rows), model.latent(plain.theta)
    others = central_posterior(replace(model, weights=model.row_weights() * kept)).gaussian
    rows = matrices.as_new(np.flatnonzero(row_set.rows))
    pull = np.mean(plain.gaussian.forecast(rows).mean - others.forecast(rows).mean)
    shift = max(row_set.shift, pull, key=abs)
    fitted = others.forecast(matrices.as_new(np.flatnonzero(kept)[:: len(kept) // _BINS + 1])).mean
    variance = fitted.var() + np.median(others.loo.noise) / row_set.rows.sum()
    repaid = np.log(max(shift**2 / variance, 1.0)) / 2
    return Proposal((replace(row_set, shift=shift),), proposal.cost - repaid, proposal.promise)


def stretched_curves(posterior: ConditionalPosterior, outlier: Array) -> list[str]:
    """Name the predictors with a basis that was laid out over twice the clean rows' range."""
    spans = [
        x
        for x in posterior.model.columns
        if x.group_at is None and np.ptp(x.values) > 2 * np.ptp(x.values[~outlier])
    ]
    if not spans:
        return []
    matrices = replace(posterior.model.latent(posterior.theta), kernel=None)
    return [x.name for x in spans if _has_curve(matrices, x.values)]


def _stretched(values: Array, outlier: Array) -> Array:
    return values.std(axis=0) > _STRETCH * values[~outlier].std(axis=0)


def pinned_effects(posterior: ConditionalPosterior, outlier: Array) -> list[str]:
    """Name the predictors whose outliers have set the scale of a prior that now biases the fit.

    For a centred column ``s`` of the design, ``s'Q r`` is the pull of the prior on its slope. Over
    ``sqrt(s'D s)``, that is the bias in sd of a fit to the other rows.
    """
    columns = [x for x in posterior.model.columns if x.group_at is None and not outlier.all()]
    if not (names := [x.name for x in columns if _stretched(x.values, outlier)]):
        return []
    test = _ShiftTest(posterior)
    design, precision = slope_columns(test.matrices), test.precision * ~outlier
    centred = design[:, _stretched(design, outlier)]
    centred = (centred - precision @ centred / precision.sum()) * ~outlier[:, None]
    pulls = np.abs(test.scores @ centred) / np.sqrt(precision @ centred**2)
    return names if np.any(pulls > _PULL) else []


def around(row_set: RowSet) -> Array:
    """Mark the rows whose fit a set has bent: its own, and for a run as many again on each side."""
    if row_set.kind != "run":
        return row_set.rows
    ranks = np.argsort(np.argsort(row_set.column.values, kind="stable"))
    own = ranks[row_set.rows]
    return (own.min() - len(own) <= ranks) & (ranks <= own.max() + len(own))


def stands_out(row_set: RowSet, sd: Array) -> bool:
    """Tell whether a set's shift is large enough, given the sd of each row's clean noise."""
    return row_set.kind != "run" or abs(row_set.shift) > _RUN_SHIFT * np.median(sd)


def with_shifts(
    model: LatentGaussianModel, sets: Sequence[RowSet], width: float = 1.0
) -> LatentGaussianModel:
    """Give each set a coefficient, whose prior sd is `width` times its shift.

    The new rows of a group share its coefficient. No other new row has one.
    """
    if not sets:
        return model
    members = np.column_stack([1.0 * x.rows for x in sets])
    sd = width * np.abs([x.shift for x in sets])

    def latent_at(rows: Rows) -> Callable[[Array], NewMatrices]:
        describe = model.latent_at(rows)
        own = np.zeros((len(next(iter(rows.values()))), len(sets)))
        for place, row_set in enumerate(sets):
            if row_set.kind == "group" and (group_at := row_set.column.group_at):
                own[:, place] = group_at(rows) == row_set.column.values[row_set.rows][0]
        return lambda theta: describe(theta).with_columns(own)

    return replace(
        model,
        latent=lambda theta: model.latent(theta).with_columns(members, sd),
        latent_at=latent_at,
        own_draws=None,
        scalings=None,
    )
