"""Predictors as users pass them: arrays, DataFrames, xarray objects and dicts."""

from collections.abc import Callable, Mapping
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cpp._tables.table import Block, Column, Table, is_lazy, text_labels
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.errors import explained


def _as_pandas(data: Any) -> Any:
    """Turn the tables of other libraries, and lists of records, into a DataFrame."""
    if isinstance(data, pd.DataFrame | pd.Series | xr.DataArray | Mapping):
        return data
    if hasattr(data, "collect_schema"):  # Polars, whose to_pandas needs pyarrow
        frame = data.lazy().collect()
        return pd.DataFrame(
            {x.name: x.to_numpy() if x.dtype.is_numeric() else x.to_list() for x in frame}
        )
    if hasattr(data, "columns") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(np.atleast_1d(data))
    is_records = isinstance(data, list) and data and isinstance(data[0], Mapping)
    return pd.DataFrame(data) if is_records else data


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
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return _block(pd.Series(data), argument)[0], None
    elif sparse.issparse(data):
        values = data.toarray()
    else:
        values = np.asarray(data) if isinstance(data, np.matrix) else data
        if not isinstance(values, np.ndarray):
            # As objects, so that one text cell does not turn its neighbours into text.
            values = np.asarray(values, dtype=object)
        if values.ndim == 0 and not isinstance(
            values.item(), Real | str | Decimal | date | np.bool_
        ):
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
    with explained(f"{argument} could not be read as a table", "Pass an array or a DataFrame."):
        return _read_table(data, argument)


def _read_table(data: Any, argument: str) -> Table:
    keyed, data = isinstance(data, Mapping), _as_pandas(data)
    if not isinstance(data, xr.DataArray) and hasattr(data, "columns"):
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
    # A forecast of a series alone has rows, but no predictors.
    only_rows = argument == "X_new" and isinstance(data, pd.DataFrame) and len(data) > 0
    if not (only_rows or any(block.values.size for block, _ in read.values())):
        raise ValueError(f"{argument} is empty. Pass at least one row and one column.")
    indexes = [index for _, index in read.values() if index is not None]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"The entries of {argument} have different row labels. Align them first.")
    index = indexes[0] if indexes else pd.RangeIndex(max(lengths.values()))
    blocks = {key: block for key, (block, _) in read.items()}
    return Table(argument, blocks, index, keyed, labelled=bool(indexes))


def read_response(
    data: Any, argument: str, rows: Table, read: Callable[[Column], Array] = Column.numbers
) -> Array:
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
    values = read(column)
    if not (table.labelled and rows.labelled) or table.index.equals(rows.index):
        return values
    if table.index.is_unique and (order := table.index.get_indexer(rows.index)).min() >= 0:
        return values[order]
    raise ValueError(
        f"{argument} has other row labels than {rows.argument}. Give both the same index, or "
        f"pass {argument} as a plain array in the order of {rows.argument}."
    )
