"""Predictors as users pass them: arrays, DataFrames, xarray objects and dicts."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cpp.core.form import Array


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

    def numbers(self, *, allow_missing: bool = False) -> Array:
        """Return the column as finite floats of shape (rows,), or raise an error at a cell."""
        values = self.values
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            numbers = np.ma.filled(values.astype(float, copy=False), np.nan)
        else:
            cells = np.asarray(values, dtype=object)
            if values.dtype.kind in "mM":
                raise self.error(0, "a date or a duration", "Convert the column to numbers.")
            missing = pd.isna(cells)
            for row in np.flatnonzero(~missing).tolist():
                if not isinstance(cells[row], Real | np.bool_):
                    raise self.error(
                        row, f"{cells[row]!r}, not a number,", "Encode it as the fit's data were."
                    )
            numbers = np.where(missing, np.nan, cells).astype(float)
        bad = np.flatnonzero(np.isinf(numbers) if allow_missing else ~np.isfinite(numbers))
        if bad.size:
            found = "NaN" if np.isnan(numbers[bad[0]]) else "infinity"
            raise self.error(bad[0], found, "Drop that row or fill in the value.")
        return numbers

    def error(self, row: int, found: str, mend: str) -> ValueError:
        """Describe a bad cell."""
        column = self.position if self.label is None else repr(self.label)
        return ValueError(
            f"{self.table.argument} has {found} in row {self.table.index[row]}, "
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
    """

    argument: str
    blocks: dict[str | None, Block]
    index: pd.Index
    keyed: bool = False
    labelled: bool = False

    @property
    def lazy(self) -> bool:
        """Whether any block is backed by Dask."""
        return any(is_lazy(block.values) for block in self.blocks.values())

    def columns(self, keys: Iterable[str | None] | None = None) -> list[Column]:
        """List the columns of some blocks, by default all."""
        found: list[Column] = []
        for key in self.blocks if keys is None else keys:
            values, labels = self.blocks[key].values, self.blocks[key].labels
            if values.ndim == 1:
                found.append(Column(key, len(found), values, self))
                continue
            for j in range(values.shape[1]):
                default = None if key is None else f"{key}[{j}]"
                found.append(Column(labels[j] if labels else default, j, values[:, j], self))
        return found

    def matrix(self) -> Array:
        """Return all columns as finite floats, of shape (rows, k)."""
        return np.column_stack([column.numbers() for column in self.columns()])

    def labels(self) -> tuple[str, ...] | None:
        """Return the names of all columns, if they have any."""
        if all(block.values.ndim == 2 and block.labels is None for block in self.blocks.values()):
            return None
        return text_labels(c.position if c.label is None else c.label for c in self.columns())


def _block(data: Any, argument: str) -> tuple[Block, pd.Index | None]:
    labels, index = None, None
    if isinstance(data, xr.DataArray):
        index = data.indexes.get(data.dims[0]) if data.ndim else None
        labels = text_labels(data.indexes.get(data.dims[1])) if data.ndim == 2 else None
        values = data.data
    elif isinstance(data, pd.DataFrame):
        values, labels, index = data.to_numpy(), text_labels(data.columns), data.index
    elif isinstance(data, pd.Series):
        plain = isinstance(data.dtype, np.dtype)
        values, index = data.to_numpy() if plain else data.array, data.index
    elif is_lazy(data):
        values = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else data
    elif sparse.issparse(data):
        values = data.toarray()
    else:
        values = np.asarray(data) if isinstance(data, np.matrix) else data
        if not isinstance(values, np.ndarray):
            # As objects, so that one text cell does not turn its neighbours into text.
            values = np.asarray(values, dtype=object)
        if values.ndim == 0 and not isinstance(values.item(), Real | str):
            raise TypeError(
                f"{argument} is a {type(data).__name__}. Pass an array, a DataFrame, an xarray "
                "object, or a dict of arrays."
            )
    if is_lazy(values) and np.isnan(values.shape).any():
        values = values[:].compute_chunk_sizes()
    if values.ndim not in (1, 2):
        values = values.reshape((values.shape[0], -1) if values.ndim else 1)
    return Block(values, labels), index


def read_table(data: Any, argument: str) -> Table:
    """Wrap predictors in a `Table`, checking their shape but not yet their values."""
    keyed = isinstance(data, Mapping)
    if not isinstance(data, xr.DataArray) and hasattr(data, "columns"):
        if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
            data = data.to_pandas()
        names = text_labels(data.columns)
        if names is not None:
            if len(set(names)) < len(names):
                raise ValueError(f"{argument} repeats a column name among {names}. Rename one.")
            data = {name: data[label] for name, label in zip(names, data.columns, strict=True)}
    parts = {str(key): data[key] for key in data} if isinstance(data, Mapping) else {None: data}
    read = {key: _block(part, argument) for key, part in parts.items()}
    lengths = {key: len(block.values) for key, (block, _) in read.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The entries of {argument} differ in length: {lengths}. Give each row all."
        )
    if not any(block.values.size for block, _ in read.values()):
        raise ValueError(f"{argument} is empty. Pass at least one row and one column.")
    indexes = [index for _, index in read.values() if index is not None]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"The entries of {argument} have different row labels. Align them first.")
    index = indexes[0] if indexes else pd.RangeIndex(max(lengths.values()))
    blocks = {key: block for key, (block, _) in read.items()}
    return Table(argument, blocks, index, keyed, labelled=bool(indexes))


def as_rows(table: Table, width: int, labels: Iterable[str]) -> Table:
    """Turn a table that holds predictors along its rows: one row as a vector, or a transpose."""
    values = table.blocks[None].values if None in table.blocks else None
    if values is None or len(values) > 10 * width + 1000:
        return table
    names, wanted = text_labels(table.index), set(labels)
    by_name = names is not None and bool(wanted) and wanted <= set(names)
    if values.ndim == 1 and (len(values) == width > 1 or by_name):
        return Table(
            table.argument, {None: Block(np.asarray(values)[None], names)}, pd.RangeIndex(1)
        )
    if values.ndim == 2 and by_name:
        index = pd.Index(table.blocks[None].labels or range(values.shape[1]))
        return Table(table.argument, {None: Block(values.T, names)}, index)
    return table


def read_response(data: Any, argument: str, rows: Table, *, allow_missing: bool = False) -> Array:
    """Return one response for each row of a table, of shape (rows,), matched by label."""
    table = read_table(data, argument)
    columns = table.columns()
    if len(columns) != 1 or len(table.index) != len(rows.index):
        raise ValueError(
            f"{argument} has shape ({len(table.index)}, {len(columns)}), but {rows.argument} has "
            f"{len(rows.index)} rows. Pass one response for each row."
        )
    column = columns[0]
    if table.lazy:
        column = Column(column.label, 0, np.asarray(column.values), table)
    values = column.numbers(allow_missing=allow_missing)
    if not (table.labelled and rows.labelled) or table.index.equals(rows.index):
        return values
    if table.index.is_unique and (order := table.index.get_indexer(rows.index)).min() >= 0:
        return values[order]
    raise ValueError(
        f"{argument} has other row labels than {rows.argument}. Give both the same index, or "
        f"pass {argument} as a plain array in the order of {rows.argument}."
    )
