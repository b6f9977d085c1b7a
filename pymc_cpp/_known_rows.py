"""The user's word on the training rows: ``drop``, ``keep`` and ``detect``."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._results.report import logger
from pymc_cpp._tables.labels import KnownLabels, shorten, storable
from pymc_cpp._tables.row_numbers import renumbered
from pymc_cpp._util.arguments import flag
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.driver import KnownRows

_NAMED = 5


def read_known_rows(
    labels: pd.Index, drop: Any, keep: Any, detect: Any, *, numbered: int
) -> KnownRows:
    """Check the three arguments against the rows' labels. `numbered` is as `count_numbered`."""
    dropped, kept = _select(labels, drop, "drop", numbered), _select(labels, keep, "keep", numbered)
    if (both := dropped & kept).any():
        raise ValueError(
            f"The rows {shorten(labels[both], _NAMED)} are in both drop and keep. Take them out of "
            "one."
        )
    if dropped.all():
        raise ValueError(
            f"drop names all {len(labels)} training rows, so nothing is left to fit. It takes the "
            "rows that are wrong; a boolean Series is True for those."
        )
    return KnownRows(dropped, kept, flag(detect, "detect"))


def _select(labels: pd.Index, rows: Any, argument: str, numbered: int) -> Array:
    """Mark the rows that an argument names, with shape (n,)."""
    selected = np.zeros(len(labels), dtype=bool)
    if rows is None:
        return selected
    if isinstance(rows, slice):
        try:
            selected[labels.slice_indexer(rows.start, rows.stop, rows.step)] = True
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"{argument}={rows} cannot slice the rows' labels, {shorten(labels, _NAMED)}: "
                f"{error}. Pass a list of labels, or a boolean Series."
            ) from None
        return selected
    if isinstance(rows, pd.DataFrame | dict):
        raise TypeError(
            f"{argument} takes labels, a slice of them or a boolean Series, not a "
            f"{type(rows).__name__}. For the rows of a table, pass its index."
        )
    rows = rows.to_series() if isinstance(rows, xr.DataArray) and rows.ndim else rows
    single = not pd.api.types.is_list_like(rows) or (isinstance(rows, tuple) and rows in labels)
    values = rows
    if not isinstance(rows, pd.Series):
        values = pd.Series([rows] if single else list(rows), dtype=object)
    if pd.api.types.infer_dtype(values) == "boolean" and len(values):
        mask = values.eq(True).fillna(False).to_numpy(bool)
        if len(mask) == len(labels) and (values is not rows or values.index.equals(labels)):
            return mask
        if values is not rows and len(mask) == numbered:
            return mask[labels]
        if values is not rows:
            raise ValueError(
                f"{argument} has {len(mask)} booleans for {len(labels)} training rows with a "
                "response. Pass a boolean Series that is indexed by the rows' labels."
            )
        if numbered and len(values) >= len(labels):
            values, numbered = renumbered(values, labels, numbered, argument), 0
        # A Series over the whole table also has the rows that lack a response.
        spare = ~values.index.isin(labels) & labels.isin(values.index).all()
        values = values.index[mask & ~spare]
    elif len(values) >= len(labels) and values.isin([0, 1]).all():
        raise ValueError(
            f"{argument} holds only 0 and 1, which could be labels or a mask. For a mask, pass "
            "booleans, as from .astype(bool)."
        )
    index = rows.index if isinstance(rows, pd.Series) else rows
    if numbered and isinstance(index, pd.Index) and index.name != labels.name and len(values):
        logger.info(
            f"The fit only numbers its rows, so {argument} is read as positions from 0. If your "
            "table was sorted or filtered, its index names other rows: pass a boolean for each row."
        )
    return _named(labels, list(values), argument)


def _named(labels: pd.Index, names: list[Any], argument: str) -> Array:
    """Look labels up, however they are typed."""
    codes, distinct = pd.factorize(labels.to_flat_index(), use_na_sentinel=False)
    known = KnownLabels(distinct)
    positions = np.array([known.position(x) for x in names], dtype=int)
    if (positions < 0).any():
        unknown = [x for x, position in zip(names, positions, strict=True) if position < 0]
        raise ValueError(
            f"{argument} names {shorten(unknown, _NAMED)}, but no training row with a response has "
            f"such a label. The labels are those of pymc_cpp.outliers: {shorten(labels, _NAMED)}."
        )
    # A label that several rows share is clear only if it is named once for each.
    shared, named = np.bincount(codes), np.bincount(positions, minlength=len(distinct))
    if (unclear := (named > 0) & (named < shared)).any():
        raise ValueError(
            f"{argument} is ambiguous: several training rows have the labels "
            f"{shorten(distinct[unclear], _NAMED)}. Pass a boolean array with an element for each "
            "row, in the order of the data."
        )
    return named[codes] > 0


def as_attr(labels: pd.Index) -> Any:
    """Return row labels in a form that netCDF holds as an attr: numbers, or else text."""
    if (values := storable(labels)).dtype.kind in "iuf":
        return values
    return [str(label) for label in labels]


def known_attrs(known: KnownRows, labels: pd.Index) -> dict[str, Any]:
    """Record the user's word."""
    rows = {"drop": known.drop, "keep": known.keep}
    attrs = {name: as_attr(labels[x]) if x.any() else "none" for name, x in rows.items()}
    return attrs | {"detect": int(known.detect)}
