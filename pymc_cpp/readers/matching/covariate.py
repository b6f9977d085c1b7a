"""One of a model's predictors, and how the columns that stand for it are chosen and read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table, find_steps
from pymc_cpp._tables.cells import as_number
from pymc_cpp._util.arrays import Array

NEW_LEVEL = "If it is a new group, pass sample_new_groups=True."
_SPARE_BITS = 16  # of a hash; the other 48 are exact as a float
POSITION_WARNING = (
    "X_new names its columns but the fit does not, so they are matched by position. Check their "
    "order. To match by name, give the model coords or pass the training DataFrame as X=; to "
    "silence this, pass an array."
)


@dataclass(frozen=True)
class Covariate:
    """An array of the model that has one entry for each training row.

    Attributes
    ----------
    name : str or None
        None for a plain NumPy array.
    values : ndarray of shape (n, k)
    labels : tuple of str, optional
        The names of its columns.
    boolean : bool
        Whether the model takes it as true or false.
    is_index : bool
        Whether it holds group numbers.
    levels : dict
        By dimension of the model that those numbers may count along, its labels.
    is_bound : bool
        Whether it censors or truncates the response, and so may be infinite.
    groups : int
        The number of the model's groups, if it counts any. New ones are numbered from there.
    in_time : bool
        Whether it counts the steps of a series, which goes on.
    gaps : ndarray of bool, shape (n, k), optional
        The training values that the model imputes.
    """

    name: str | None
    values: Array
    labels: tuple[str, ...] | None = None
    boolean: bool = False
    is_index: bool = False
    levels: Mapping[str, KnownLabels] = field(default_factory=dict)
    is_bound: bool = False
    groups: int = 0
    in_time: bool = False
    gaps: Array | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])

    def names(self) -> list[str]:
        """List the names under which a table may hold it."""
        return [*filter(None, [self.name]), *(self.labels or ()), *self.levels]

    def describe(self) -> str:
        """Name the predictor in a message."""
        if self.name is None and self.labels:
            return "the training matrix"
        if self.name is None:
            return f"a NumPy array of shape {self.values.shape} that starts {self.values[0, :3]}"
        return repr(self.name) + "".join(f" (or the labels of {dim!r})" for dim in self.levels)

    def named_in(self, new: Table) -> list[Column] | None:
        """Return the columns that a table gives for it by name, if it does."""
        for name in filter(None, [self.name, *self.levels]):
            block = new.blocks.get(name)
            if block is not None and (new.keyed or self.width == 1):
                labels = self.labels if block.labels else None
                return select(new, new.columns([name]), labels, self.width, self.describe())
        if self.labels is not None and new.labels() is not None:
            return select(new, new.columns(), self.labels, self.width, self.describe())
        if self.width == 1 and None in new.blocks:  # one row, as a Series
            return [x for x in new.columns() if x.label in self.names()][:1] or None
        return None

    def read(self, column: Column) -> Array:
        """Return a column as the model holds it, of shape (m,): labels become their numbers."""
        if self.boolean:
            return 1.0 * column.booleans()
        if not self.levels:
            return column.numbers(allow_infinite=self.is_bound)
        named_levels = self.levels.get(str(column.label))
        options = list(self.levels.values()) if named_levels is None else [named_levels]
        numeric_labels = any(as_number(x) is not None for known in options for x in known.labels)
        if not numeric_labels or (named_levels is None and column.holds_numbers):
            with suppress(ValueError):
                return column.numbers()
        distinct = column.factorised()[1]
        fitting = [known for known in options if min(map(known.position, distinct)) >= 0]
        first, *others = (self.numbered(column, known) for known in fitting or options[:1])
        if any(not np.array_equal(first, other) for other in others):
            raise ValueError(
                f"The labels in column {column.label!r} fit several dimensions of the model, "
                f"{list(self.levels)}. Name the column after the one that it belongs to."
            )
        return first

    def numbered(self, column: Column, known: KnownLabels, numbers: Array | None = None) -> Array:
        """Give labels the `numbers` of the known ones, by default their positions."""
        if self.in_time and (numbers is None or np.array_equal(numbers, range(len(numbers)))):
            return 1.0 * find_steps(column, known)
        mend = NEW_LEVEL if self.groups else "Use one of those."
        positions = column.positions(
            known, None if self.groups and column.table.new_groups else mend
        )
        found = 1.0 * (positions if numbers is None else numbers[positions])
        if (unknown := positions < 0).any():
            # A new group's number depends on its label alone, and so is the same in any batch.
            texts = np.array([str(x) for x in column.cells()[unknown]], dtype=object)
            found[unknown] = self.groups + (pd.util.hash_array(texts) >> np.uint64(_SPARE_BITS))
        return found


def select(
    table: Table, columns: list[Column], labels: Sequence[str] | None, width: int, of: str
) -> list[Column]:
    """Pick some of a table's columns, by name where both sides have names and else by position."""
    named = {column.label: column for column in columns if column.label is not None}
    if labels is not None and named:
        if missing := [label for label in labels if label not in named]:
            raise table.lacks(f"the column(s) {missing} of {of}", "Add or rename them.")
        return [named[label] for label in labels]
    if len(columns) != width:
        listed = f", {list(named)[:20]}," if named else ""
        raise ValueError(
            f"X_new has {len(columns)} column(s){listed} where {of} has {width}. Pass the columns "
            "that the model was fitted to, in their order. If the model uses only some, as a "
            "kernel with active_dims does, pass the whole training table as X=."
            f"{table.misread()}"
        )
    return columns
