"""Bring a table to the layout that a fit expects: rows along the rows, and its names on top."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cpp._tables.labels import KnownLabels
from pymc_cpp._tables.table import Block, Table, text_labels

# Beyond this many more entries than columns, a vector is a column, whatever its labels.
_LONGEST_ROW = 1000


def _respelled(given: Sequence[str], known: KnownLabels) -> tuple[str, ...]:
    """Give each name its known spelling, unless another of the names has a claim to that."""
    meant = [known.labels[i] if (i := known.position(name)) >= 0 else name for name in given]
    pairs = zip(given, meant, strict=True)
    return tuple(new if new == old or meant.count(new) == 1 else old for old, new in pairs)


def _as_rows(table: Table, width: int, known: KnownLabels) -> Table:
    """Turn a table that holds predictors along its rows: one row as a vector, or a transpose."""
    block = table.blocks.get(None)
    if block is None or len(block.values) > 10 * width + _LONGEST_ROW:
        return table
    values, names = block.values, text_labels(table.index) if table.labelled else None
    shared_names = set(_respelled(names, known)) & set(known.labels) if names else set()
    # Rows can be numbered like columns, so numbers count as names only if all are there.
    named = any(not name.isdigit() for name in shared_names) or 0 < len(shared_names) == len(
        known.labels
    )
    if values.ndim == 1 and (len(values) == width > 1 or named):
        row = Block(np.asarray(values)[None], names)
        return Table(table.argument, {None: row}, pd.RangeIndex(1))
    if values.ndim == 2 and named and len(shared_names) >= width:
        index = pd.Index(block.labels or range(values.shape[1]))
        return Table(table.argument, {None: Block(values.T, names)}, index)
    return table


def conform(table: Table, width: int, names: Sequence[str]) -> Table:
    """Lay a table out for a fit whose widest predictor has `width` columns.

    Column names that differ from the fit's `names` only in case, spaces or punctuation are
    respelled. The keys of a dict are code, not data, and stay as they are.
    """
    known = KnownLabels(dict.fromkeys(names))
    table = _as_rows(table, width, known)
    keys = list(table.blocks)
    if not table.keyed and None not in keys:
        keys = list(_respelled([str(key) for key in keys], known))
    blocks = [
        replace(block, labels=_respelled(block.labels, known)) if block.labels else block
        for block in table.blocks.values()
    ]
    return replace(table, blocks=dict(zip(keys, blocks, strict=True)))
