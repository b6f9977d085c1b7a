"""Match by value: find each of a model's columns in the training table given as ``X=``."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.matching.by_name import match_by_name
from pymc_cpp.readers.matching.copies import agree, agreed, coding, exact_copies, scaled_copies
from pymc_cpp.readers.matching.covariate import POSITION_WARNING, Covariate, select

_UNMATCHED_COLUMN_WARNING = (
    "X has no column names, and none of its columns equals the model's {!r}. That column of X_new "
    "is taken to be like {}. To settle this, name the columns of X, or leave X out."
)
_COPIES_WARNING = (
    "In X, column {!r} is a shifted or scaled copy of {!r}, but in X_new it is not. The model's "
    "own, the latter, is used. Scale new rows as the training rows were, or pass one of the two."
)


def require_training_rows(training: Table, n: int) -> None:
    """Raise an error unless the table given as X has one row for each of n responses."""
    if len(training.index) != n:
        raise ValueError(
            f"X has {len(training.index)} rows, but the fit has {n}. Pass the training "
            "predictors, in their order."
        )


def _as_numbers(column: Column, like: Column, *, gaps: bool = False, bound: bool = False) -> Array:
    """Read a column as the same kind as a training column. Dates count days from its first."""
    if like.holds_dates:
        origin = pd.Timestamp(like.values[0])
        return np.asarray((column.dates(origin.tz) - origin) / pd.Timedelta(days=1))
    return (
        1.0 * column.booleans()
        if like.values.dtype.kind == "b"
        else column.numbers(allow_missing=gaps, allow_infinite=gaps or bound)
    )


class _Counterparts:
    """The columns of X, each with the column of X_new that continues it."""

    def __init__(self, new: Table, training: Table) -> None:
        self.new, self.trained = new, training.columns()
        self.labels = training.labels() if new.labels() else None
        self.known = np.full((len(training.index), len(self.trained)), np.nan)
        for j, column in enumerate(self.trained):
            with suppress(ValueError):  # text
                self.known[:, j] = _as_numbers(column, column, gaps=True)
        self._columns = new.columns()
        self._present = set(new.labels() or ())

    def has(self, j: int) -> bool:
        return self.labels is None or self.labels[j] in self._present

    def column(self, j: int) -> Column:
        if self.labels is None:
            return select(self.new, self._columns, None, len(self.trained), "X")[j]
        return select(self.new, self._columns, [self.labels[j]], 1, "X")[0]

    def numbers(self, j: int, *, bound: bool = False) -> Array:
        return _as_numbers(self.column(j), self.trained[j], bound=bound)

    @cached_property
    def groupings(self) -> dict[int, tuple[Array, list[object]]]:
        factorised = {}
        for j, column in enumerate(self.trained):
            with suppress(ValueError, TypeError):  # gaps, or cells that are no labels
                factorised[j] = column.factorised()
        return factorised


class _Continuation:
    """The ways in which X_new can continue one column of a covariate, the most direct first."""

    def __init__(self, covariate: Covariate, position: int, source: _Counterparts) -> None:
        self._covariate, self._position, self._source = covariate, position, source
        self._target = covariate.values[:, position]
        given = slice(None) if covariate.gaps is None else ~covariate.gaps[:, position]
        target, known = self._target[given], source.known[given]
        self._exact = exact_copies(target, known).tolist()
        self._scaled = [x for x in scaled_copies(target, known) if x[0] not in self._exact]

    def values(self) -> Array:
        ways = self._copied, self._rescaled, self._constant, self._named, self._coded
        for way in ways:
            if options := way():
                return agreed(options, self._target)
        if copies := [*self._exact, *(j for j, *_ in self._scaled), *self._codings]:
            self._source.column(copies[0])  # raises an error if X_new lacks it
        raise ValueError(
            f"The model uses {self._covariate.describe()}, which is not among the columns of X, "
            "even shifted, scaled or as labels. Put the values that the model has in both X and "
            "X_new, or compute them inside the model from pm.Data."
        )

    def _copied(self) -> list[Array]:
        source, names = self._source, self._covariate.names()
        present = list(filter(source.has, self._exact))
        present = [j for j in present if source.trained[j].label in names] or present
        read = self._covariate.read if self._covariate.boolean else None
        bound = self._covariate.is_bound
        options = [
            read(source.column(j)) if read else source.numbers(j, bound=bound) for j in present
        ]
        # Dummies of different categories mirror each other by chance.
        if options and self._scaled and len(np.unique(self._target)) > 2:
            with suppress(ValueError):  # a column that is not needed may hold anything
                for j, other in self._lines().items():
                    if not agree([options[0], other], self._target):
                        labels = (source.trained[i].label or i for i in (j, present[0]))
                        warn(_COPIES_WARNING.format(*labels))
        return options

    def _lines(self) -> dict[int, Array]:
        rescaled = {}
        for j, slope, intercept in self._scaled:
            if self._source.has(j):
                trained, fresh = self._source.known[:, j], self._source.numbers(j)
                # Any function of a two-valued column looks like a line on those two values.
                if len(np.unique(trained)) > 2 or np.isin(fresh, trained).all():
                    rescaled[j] = intercept + slope * fresh
        return rescaled

    def _rescaled(self) -> list[Array]:
        # Group numbers must come out whole, so they are looked up.
        return [] if self._covariate.is_index else list(self._lines().values())

    def _constant(self) -> list[Array]:
        constant = np.ptp(self._target) == 0 and self._covariate.width > 1
        return [np.full(len(self._source.new.index), self._target[0])] if constant else []

    def _named(self) -> list[Array]:
        source, covariate = self._source, self._covariate
        whole = covariate.labels is None or set(covariate.labels) <= set(source.new.labels() or ())
        if not whole or (columns := covariate.named_in(source.new)) is None:
            return []
        column = columns[self._position]
        # A name that X has too, but for other values, hides a transform.
        if column.label in (source.labels or ()) and column.label not in covariate.levels:
            return []
        return [covariate.read(column)]

    @cached_property
    def _codings(self) -> dict[int, Array]:
        source = self._source
        tables = {
            j: coding(self._target, groups)
            for j, (groups, _) in source.groupings.items()
            if self._covariate.is_index or np.isnan(source.known[0, j])
        }
        return {j: table for j, table in tables.items() if table is not None}

    def _coded(self) -> list[Array]:
        source, covariate, options = self._source, self._covariate, []
        for j in filter(source.has, self._codings):
            labels, table = source.groupings[j][1], self._codings[j]
            # The model's own labels cover its levels that have no training rows too.
            for known in covariate.levels.values():
                if np.array_equal([known.position(label) for label in labels], table):
                    labels, table = known.labels, np.arange(float(len(known.labels)))
            options.append(covariate.numbered(source.column(j), KnownLabels(labels), table))
        return options


def _named_beside_unnamed(
    covariates: Sequence[Covariate], new: Table, known: Array
) -> dict[int, Array]:
    """Read, by their positions in the list, the covariates that X_new names and X does not.

    The name chooses the new column, and X tells its shift and scale.
    """
    triples = {
        i: [(covariate, *pair) for pair in zip(covariate.values.T, columns, strict=True)]
        for i, covariate in enumerate(covariates)
        if (columns := covariate.named_in(new)) is not None
    }
    copies = {
        j: column
        for group in triples.values()
        for _, target, column in group
        for j in exact_copies(target, known)
    }

    def read(covariate: Covariate, target: Array, column: Column) -> Array:
        given = covariate.read(column)
        if exact_copies(target, known).size or np.ptp(target) == 0 or covariate.is_index:
            return given
        options = [
            intercept + slope * fresh
            for j, slope, intercept in scaled_copies(target, known)
            for fresh in [copies.get(j, column).numbers()]
            if len(np.unique(known[:, j])) > 2 or np.isin(fresh, known[:, j]).all()
        ]
        values = agreed(options, target) if options else given
        if not options or not np.allclose(values, given):
            assumption = "X's, and shifted or scaled as in training" if options else "the model's"
            warn(_UNMATCHED_COLUMN_WARNING.format(column.label, assumption))
        return values

    return {i: np.column_stack([read(*x) for x in group]) for i, group in triples.items()}


def match_by_value(covariates: Sequence[Covariate], new: Table, training: Table) -> list[Array]:
    """Return each covariate's values for the new rows, of shape (m, k)."""
    require_training_rows(training, len(covariates[0].values))
    source = _Counterparts(new, training)
    named = {} if source.labels else _named_beside_unnamed(covariates, new, source.known)
    by_position = source.labels is None and len(named) < len(covariates)
    if by_position and new.labels() and len(source.trained) == len(new.columns()) > 1:
        warn(POSITION_WARNING)

    def continued(covariate: Covariate) -> Array:
        # An infinite bound has no scaled copy. If X has no exact one either, it goes by name.
        if (
            np.isinf(covariate.values).any()
            and not exact_copies(covariate.values[:, 0], source.known).size
        ):
            return match_by_name([covariate], new)[0]
        columns = range(covariate.width)
        if np.array_equal(covariate.values, source.known) and covariate.width > 1:
            return np.column_stack([source.numbers(j) for j in columns])
        return np.column_stack([_Continuation(covariate, j, source).values() for j in columns])

    return [named[i] if i in named else continued(x) for i, x in enumerate(covariates)]
