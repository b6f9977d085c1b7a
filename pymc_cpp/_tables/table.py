"""Rows of predictors, and their columns read as numbers, dates or labels."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables import cells
from pymc_cpp._tables.labels import KnownLabels, shorten
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn

_FILL = "Drop that row or fill in the value."
_NUMBERS = "integer", "floating", "mixed-integer-float"
_SEPARATORS = ";\t|,"


def is_lazy(values: Any) -> bool:
    """Tell whether an object is backed by Dask, without importing Dask."""
    graph = getattr(values, "__dask_graph__", None)
    return graph is not None and graph() is not None


def text_labels(labels: Iterable[Hashable] | None) -> tuple[str, ...] | None:
    """Return labels as names, or None where they only count positions."""
    names = [] if labels is None else list(labels)
    return None if names == list(range(len(names))) else tuple(map(str, names))


@dataclass(frozen=True)
class Column:
    """One unchecked column of a table, with what is needed to name a bad cell."""

    label: str | None
    position: int
    values: Any
    table: "Table"

    def cells(self) -> Array:
        """Return the cells as objects, of shape (rows,)."""
        if self.values.dtype.kind in "mM":
            return pd.Index(self.values).to_numpy(dtype=object)
        if np.ma.isMaskedArray(self.values):
            return np.array(self.values.tolist(), dtype=object)
        return np.asarray(self.values, dtype=object)

    @property
    def holds_dates(self) -> bool:
        """Whether the first cell is a date."""
        return cells.is_date(self.values[0])

    @property
    def holds_numbers(self) -> bool:
        """Whether all cells are numbers as such, and not as text."""
        return pd.api.types.infer_dtype(self.values) in _NUMBERS

    def numbers(self, *, allow_missing: bool = False, allow_infinite: bool = False) -> Array:
        """Return the column as finite floats of shape (rows,), or raise an error at a cell."""
        values = self.values
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            numbers = np.ma.filled(values.astype(float, copy=False), np.nan)
        elif values.dtype.kind in "mM" or self.holds_dates:
            raise self.error(
                0,
                "a date or a duration",
                "Convert the column to numbers as for the fit, or pass the training dates in X=.",
            )
        else:
            objects, numbers = self.cells(), np.full(len(values), np.nan)
            for row in np.flatnonzero(~pd.isna(objects)).tolist():
                cell = objects[row]
                if (number := cells.as_number(cell)) is None:
                    mend = cells.number_mend(cell) + self.table.misread()
                    raise self.error(row, f"{cell!r}, not a number,", mend)
                numbers[row] = number
        allowed = (np.isnan(numbers) & allow_missing) | (np.isinf(numbers) & allow_infinite)
        bad = np.flatnonzero(~(np.isfinite(numbers) | allowed))
        if bad.size and np.isnan(numbers[bad[0]]):
            raise self._gap(bad[0])
        if bad.size:
            raise self.error(bad[0], "infinity", _FILL)
        return numbers

    def booleans(self) -> Array:
        """Return the column as True and False, of shape (rows,). Only 0 and 1 stand for them."""
        numbers = self.numbers()
        if (bad := np.flatnonzero((numbers != 0) & (numbers != 1))).size:
            raise self.error(
                bad[0],
                f"{numbers[bad[0]]:g}",
                "The fit holds this column as True or False: use those, or 1 and 0. Drop the "
                "rows where it is missing.",
            )
        return numbers == 1

    def dates(self, zone: Any = None) -> pd.DatetimeIndex:
        """Return the column as times in a zone, or without one, as the fit's own are."""
        codes, distinct = self.factorised()
        parsed = []
        for code, cell in enumerate(distinct):
            date = cells.as_date(cell)
            if date is None or (date.tz is not None and zone is None):
                raise self.error(
                    int(np.argmax(codes == code)),
                    f"{str(cell)!r}, not a date like the fit's,",
                    "Convert the column with pandas.to_datetime, giving its format, and give it "
                    "a time zone only if the training dates have one.",
                )
            parsed.append(date.tz_localize(zone) if date.tz is None else date.tz_convert(zone))
        return pd.DatetimeIndex(parsed)[codes]

    def factorised(self) -> tuple[Array, list[Any]]:
        """Return each row's position among the distinct cells, and those. None may be blank."""
        masked = np.ma.isMaskedArray(self.values)
        codes, distinct = pd.factorize(pd.Series(self.cells() if masked else self.values).array)
        blank = [code for code, cell in enumerate(distinct) if cells.as_text(cell) == ""]
        if (gaps := np.flatnonzero(np.isin(codes, [-1, *blank]))).size:
            raise self._gap(gaps[0])
        return codes, list(distinct)

    def positions(self, known: KnownLabels, mend: str | None) -> Array:
        """Find each row's label among known ones, giving shape (rows,).

        An unknown label is an error that ends in `mend`. With no `mend` it gets position -1, and
        a warning if it looks like a known one.
        """
        codes, distinct = self.factorised()
        label_positions = np.array([known.position(label) for label in distinct])
        notes = []
        for code in np.flatnonzero(label_positions < 0):
            label, near = distinct[code], known.near_misses(distinct[code])
            label = label.item() if isinstance(label, np.generic) else label
            if mend is not None:
                hint = f"Did you mean {near}?" if near else f"The fit has {known.describe()}."
                row = int(np.argmax(codes == code))
                raise self.error(row, f"the unknown label {label!r}", f"{hint} {mend}")
            if near:
                notes.append(f"{label!r} is like {' and '.join(map(repr, near))}")
        if notes:
            warn(
                f"In column {self.label!r} of {self.table.argument}, {'; '.join(notes[:5])}. Such "
                "rows are taken to be of new groups. If they are not, spell them as in training."
            )
        return label_positions[codes]

    def _gap(self, row: int) -> ValueError:
        columns = self.table.columns()
        others = [column.values[row] for column in columns]
        if len(columns) > 1 and all(cells.as_text(x) == "" or pd.isna(x) for x in others):
            return self.error(row, "NaN", 'That row is empty: drop such with dropna(how="all").')
        return self.error(row, "NaN", _FILL)

    def error(self, row: int, content: str, mend: str) -> ValueError:
        """Describe a bad cell."""
        column = self.position if self.label is None else repr(self.label)
        return ValueError(
            f"{self.table.argument} has {content} in row {self.table.index[row]}, "
            f"column {column}. {mend}"
        )


@dataclass(frozen=True)
class Block:
    """Columns that came as one array, of shape (rows,) or (rows, k)."""

    values: Any
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Table:
    """Rows of predictors.

    Attributes
    ----------
    argument : str
        The argument that they came in, for error messages.
    blocks : dict
        By key or column name. An array is one block, under the key None.
    index : pandas.Index
    keyed : bool
        Whether the keys came from a dict, and so must name the model's variables.
    labelled : bool
        Whether the index came with the data.
    new_groups : bool or None
        Whether unknown labels are new groups; None leaves that to the kind of model.
    first_row : int or None
        For one chunk of a lazy table, its position in the whole.
    """

    argument: str
    blocks: dict[str | None, Block]
    index: pd.Index
    keyed: bool = False
    labelled: bool = False
    new_groups: bool | None = None
    first_row: int | None = None

    @property
    def lazy(self) -> bool:
        """Whether any block is backed by Dask."""
        return any(is_lazy(block.values) for block in self.blocks.values())

    def columns(self, keys: Iterable[str | None] | None = None) -> list[Column]:
        """List the columns of some blocks, by default all."""
        columns: list[Column] = []
        for key in self.blocks if keys is None else keys:
            values, labels = self.blocks[key].values, self.blocks[key].labels
            if values.ndim == 1:
                columns.append(Column(key, len(columns), values, self))
                continue
            for j in range(values.shape[1]):
                default = None if key is None else f"{key}[{j}]"
                columns.append(Column(labels[j] if labels else default, j, values[:, j], self))
        return columns

    def matrix(self) -> Array:
        """Return all columns as finite floats, of shape (rows, k)."""
        return np.column_stack([column.numbers() for column in self.columns()])

    def labels(self) -> tuple[str, ...] | None:
        """Return the names of all columns, if they have any."""
        if all(block.values.ndim == 2 and block.labels is None for block in self.blocks.values()):
            return None
        return text_labels(c.position if c.label is None else c.label for c in self.columns())

    def misread(self) -> str:
        """Return a sentence on how the table's file seems to have been misread, or nothing."""
        names = self.labels() or ()
        marks = [mark for mark in _SEPARATORS if len(names) == 1 and mark in names[0]]
        if marks:
            return f" If it is from a file, read that with sep={marks[0]!r}."
        if names and all(cells.as_number(name) is not None for name in names):
            return " If it is from a file with no header, read that with header=None."
        first = [column.values[0] for column in self.columns()]
        texts = [x for x in first if cells.as_text(x) and cells.as_number(x) is None]
        if any(name.startswith("Unnamed: ") for name in names[1:]) or (
            len(names) == len(texts) == 1
        ):
            return (
                f" Its first row is {shorten(first)}. If it is from a file with lines above the "
                "header, read that with skiprows=."
            )
        return ""

    def lacks(self, what: str, mend: str) -> ValueError:
        """Describe missing columns, and show those that are there."""
        has = (
            f"it has {shorten(names)}" if (names := self.labels()) else "its columns have no names"
        )
        return ValueError(f"{self.argument} lacks {what}; {has}. {mend}{self.misread()}")
