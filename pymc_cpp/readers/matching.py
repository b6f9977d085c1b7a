"""Decide which columns of ``X_new`` stand for which of a model's predictors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_cpp._warnings import warn
from pymc_cpp.core.form import Array
from pymc_cpp.readers.table import Column, Table

_POSITION_WARNING = (
    "X_new names its columns but the fit does not, so they are matched by position. Check their "
    "order. To match by name, give the model coords or pass the training DataFrame as X=; to "
    "silence this, pass an array."
)
_FORM_WARNING = (
    "X has no column names, and none of its columns equals the model's {!r}. That column of X_new "
    "is taken to be like {}. To settle this, name the columns of X, or leave X out."
)
SPLINE_WARNING = (
    "X_new has rows beyond the knots of {}, where predictions mean little. Refit with wider "
    "boundary knots, or drop those rows."
)


@dataclass(frozen=True)
class Predictor:
    """An array of the model that has one entry for each training row.

    Attributes
    ----------
    name : str or None
        None for a plain NumPy array.
    values : ndarray of shape (n, k)
    labels : tuple of str, optional
        The names of its columns.
    """

    name: str | None
    values: Array
    labels: tuple[str, ...] | None = None

    def describe(self) -> str:
        """Name the predictor in a message."""
        if self.name is not None:
            return repr(self.name)
        return f"a NumPy array of shape {self.values.shape} that starts {self.values[0, :3]}"


def _select(
    columns: list[Column], labels: Sequence[str] | None, width: int, of: str
) -> list[Column]:
    """Pick columns by name where both sides have names, and else by position."""
    named = {column.label: column for column in columns if column.label is not None}
    if labels is not None and named:
        missing = [label for label in labels if label not in named]
        if missing:
            raise ValueError(
                f"X_new lacks the column(s) {missing} of {of}; it has {list(named)}. "
                "Add or rename them."
            )
        return [named[label] for label in labels]
    if len(columns) != width:
        raise ValueError(
            f"X_new has {len(columns)} column(s) where {of} has {width}. Pass the columns that "
            "the model was fitted to, in their order, or name them by passing the training "
            "DataFrame as X=."
        )
    return columns


def _numbers(columns: list[Column]) -> Array:
    return np.column_stack([column.numbers() for column in columns])


def _by_name(predictor: Predictor, new: Table) -> list[Column] | None:
    width, labels = predictor.values.shape[1], predictor.labels
    block = new.blocks.get(predictor.name) if predictor.name is not None else None
    if block is not None and (new.keyed or width == 1):
        columns = new.columns([predictor.name])
        return _select(columns, labels if block.labels else None, width, predictor.describe())
    if labels is not None and new.labels() is not None:
        return _select(new.columns(), labels, width, predictor.describe())
    return None


def _same(target: Array, candidates: Array) -> Array:
    """Find the columns of `candidates` that equal `target`, to single precision."""
    slack = np.minimum(2e-7 * np.abs(target), 1e-4 * np.ptp(target))[:, None]
    near = np.flatnonzero((np.abs(candidates[:20] - target[:20, None]) <= slack[:20]).all(axis=0))
    return near[(np.abs(candidates[:, near] - target[:, None]) <= slack).all(axis=0)]


def _derive(
    target: Array, known: Array, read: Callable[[int], Array], *, affine: bool
) -> Array | None:
    """Continue a training column from the `known` one that it copies; `read` gives new values."""
    options = [read(j) for j in _same(target, known)]
    if not options and affine and np.ptp(target) > 0:
        for j, column in enumerate(known.T):
            centred = column - column.mean()
            if not np.ptp(column) > 0:
                continue
            slope = centred @ (target - target.mean()) / (centred @ centred)
            if np.abs(target.mean() + slope * centred - target).max() > 1e-6 * np.ptp(target):
                continue
            # Any function of a two-valued column looks affine on those two values.
            if len(np.unique(column)) > 2 or np.isin(read(j), column).all():
                options.append(target.mean() + slope * (read(j) - column.mean()))
    if any(not np.allclose(o, options[0], rtol=0, atol=1e-6 * np.ptp(target)) for o in options):
        raise ValueError(
            "Two training columns are copies of each other but differ in X_new, so it is unclear "
            "which one the model uses. Put the predictors in pm.Data, and key X_new by their names."
        )
    return options[0] if options else None


def require_training_rows(training: Table, n: int) -> None:
    """Raise an error unless the table given as X has one row for each of n responses."""
    if len(training.index) != n:
        raise ValueError(
            f"X has {len(training.index)} rows, but the fit has {n}. Pass the training "
            "predictors, in their order."
        )


def _numeric_columns(training: Table) -> Array:
    """Return the table as a matrix, with NaN in the columns that a model cannot hold."""
    own = training.columns()
    known = np.full((len(training.index), len(own)), np.nan)
    for j, column in enumerate(own):
        with suppress(ValueError):  # text or gaps
            known[:, j] = column.numbers()
    return known


def _named_beside_unnamed(
    predictors: Sequence[Predictor], new: Table, known: Array
) -> dict[int, Array]:
    """Read, by their positions in the list, the predictors that X_new names and X does not.

    The name chooses the new column, and X tells its shift and scale.
    """
    pairs = {
        i: list(zip(predictor.values.T, columns, strict=True))
        for i, predictor in enumerate(predictors)
        if (columns := _by_name(predictor, new)) is not None
    }
    copies = {j: c for group in pairs.values() for target, c in group for j in _same(target, known)}

    def read(target: Array, column: Column) -> Array:
        if _same(target, known).size or np.ptp(target) == 0:
            return column.numbers()
        found = _derive(target, known, lambda j: copies.get(j, column).numbers(), affine=True)
        if found is None or not np.allclose(found, column.numbers()):
            form = "the model's" if found is None else "X's, and shifted or scaled as in training"
            warn(_FORM_WARNING.format(column.label, form))
        return column.numbers() if found is None else found

    return {i: np.column_stack([read(*pair) for pair in group]) for i, group in pairs.items()}


def _from_training(predictors: Sequence[Predictor], new: Table, training: Table) -> list[Array]:
    """Match by value: find each of the model's columns in the training table that was given."""
    require_training_rows(training, len(predictors[0].values))
    known = _numeric_columns(training)
    width, labels = known.shape[1], training.labels() if new.labels() else None
    named = {} if labels else _named_beside_unnamed(predictors, new, known)
    numeric = set(compress(labels or (), np.isfinite(known[0])))
    by_position = labels is None and len(named) < len(predictors)
    if by_position and new.labels() and width == len(new.columns()) > 1:
        warn(_POSITION_WARNING)

    def counterpart(j: int) -> Array:
        """Read the new values of a column of X; only the columns that are read must exist."""
        if labels is None:
            return _select(new.columns(), None, width, "X")[j].numbers()
        return _select(new.columns(), [labels[j]], 1, "X")[0].numbers()

    def by_value(predictor: Predictor) -> Array:
        values = predictor.values
        if values.shape == known.shape and np.array_equal(values, known):
            return np.column_stack([counterpart(j) for j in range(width)])
        parts = [_derive(target, known, counterpart, affine=True) for target in values.T]
        for j, part in enumerate(parts):
            if part is None and np.ptp(values[:, j]) == 0 and values.shape[1] > 1:
                parts[j] = np.full(len(new.index), values[0, j])
        missing = [j for j, part in enumerate(parts) if part is None]
        columns = _by_name(predictor, new) if missing else []
        # A name that X has too, but for other numbers, hides a transform that cannot be repeated.
        if columns is None or any(columns[j].label in numeric for j in missing):
            raise ValueError(
                f"The model uses {predictor.describe()}, which is not among the columns of X, "
                "even shifted or scaled. Put the values that the model has in both X and X_new, "
                "or compute them inside the model from pm.Data."
            )
        for j in missing:
            parts[j] = columns[j].numbers()
        return np.column_stack(parts)  # type: ignore[arg-type]

    return [named[i] if i in named else by_value(p) for i, p in enumerate(predictors)]


def _check_spline(training: Array, new: Array) -> None:
    """Recognise a B-spline basis, whose rows are weights, and warn of rows that are not."""
    sums = training.sum(axis=1)
    local = (
        training.shape[1] > 3 and np.mean(training == 0) > 0.1 and np.mean(training % 1 > 0) > 0.1
    )
    if local and training.min() >= 0 and sums.max() < 1 + 1e-6 and np.mean(sums > 1 - 1e-6) > 0.3:
        outside = (new.min(axis=1) < -1e-9) | (new.sum(axis=1) < min(sums.min(), 1) - 0.5)
        if outside.any():
            warn(SPLINE_WARNING.format(f"a spline basis ({outside.sum()} of {len(new)})"))


def match(
    predictors: Sequence[Predictor], new: Table, training: Table | None = None
) -> list[Array]:
    """Return each predictor's values for the new rows, of shape (m, k).

    Parameters
    ----------
    predictors : sequence of Predictor
    new : Table
    training : Table, optional
        The training predictors laid out like `new`. With it, columns are matched by value.
    """
    if not predictors:
        return []
    if training is not None:
        found = _from_training(predictors, new, training)
    else:
        found = _from_names(predictors, new)
    for predictor, values in zip(predictors, found, strict=True):
        _check_spline(predictor.values[:1000], values)
    return found


def _from_names(predictors: Sequence[Predictor], new: Table) -> list[Array]:
    # A NumPy array may repeat the columns of a named or a wider one, as a sum of kernels does.
    order = sorted(predictors, key=lambda p: (p.name is None, -p.values.shape[1]))
    sources: list[Predictor] = []
    for predictor in order:
        if predictor.name is not None or not all(
            any(_same(target, source.values).size for source in sources)
            for target in predictor.values.T
        ):
            sources.append(predictor)

    found = {id(source): _by_name(source, new) for source in sources}
    unmatched = [source for source in sources if found[id(source)] is None]
    if unmatched:
        taken = {column.label for columns in found.values() for column in columns or []}
        spare = [column for column in new.columns() if column.label not in taken]
        lone, width = unmatched[0], unmatched[0].values.shape[1]
        # Positions settle a lone predictor, or one matrix beside named columns.
        positional = len(sources) == 1 or (width > 1 and lone.name is not None and bool(taken))
        if len(unmatched) > 1 or not positional or (new.keyed and lone.name is not None):
            raise ValueError(_unmatched_message(unmatched, new))
        found[id(lone)] = _select(spare, None, width, lone.describe())
        if width > 1 and new.labels():
            warn(_POSITION_WARNING)

    values = {key: _numbers(columns or []) for key, columns in found.items()}
    if len(sources) < len(predictors):
        known = np.hstack([source.values for source in sources])
        fresh = list(np.hstack([values[id(source)] for source in sources]).T)
        for predictor in predictors:
            if id(predictor) not in values:
                parts = [
                    _derive(t, known, fresh.__getitem__, affine=False) for t in predictor.values.T
                ]
                values[id(predictor)] = np.column_stack(parts)  # type: ignore[arg-type]
    return [values[id(predictor)] for predictor in predictors]


def _unmatched_message(unmatched: list[Predictor], new: Table) -> str:
    described = ", ".join(predictor.describe() for predictor in unmatched)
    if any(predictor.name is None for predictor in unmatched):
        return (
            f"The model has several predictors, and X_new cannot name {described}. Pass the "
            "training columns as X=, laid out like X_new. Or wrap each array in pm.Data and "
            "rebuild the model; there is no need to sample again."
        )
    has = f"it has {list(new.labels() or [])}" if new.labels() else "its columns have no names"
    return (
        f"X_new lacks the model's predictor(s) {described}; {has}. Pass a dict or DataFrame keyed "
        "by the names of the pm.Data, or pass the training columns as X=, laid out like X_new."
    )
