"""Read a column of labels as the steps of a series, which may lie beyond its known ones."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables.cells import is_date
from pymc_cpp._tables.labels import KnownLabels
from pymc_cpp._tables.table import Column
from pymc_cpp._util.arrays import Array

_ON_GRID = 1e-3  # of a step


def even_spacing(values: Array) -> float:
    """Return the difference between evenly spaced numbers, and 0 for any others."""
    steps = np.diff(values)
    even = len(steps) > 1 and np.allclose(steps, steps[0], _ON_GRID, 0)
    return float(steps.mean()) if even else 0.0


def _counted(labels: pd.Index, later: pd.Index) -> Array | None:
    """Count the steps from the last label to later ones; None if the labels keep no rhythm."""
    if not isinstance(labels, pd.DatetimeIndex):
        spacing = even_spacing(labels.to_numpy(float))
        return np.asarray(later - labels[-1]) / spacing if spacing else None
    if (frequency := pd.DatetimeIndex(labels, freq="infer").freq) is None:
        return None
    return pd.date_range(labels[-1], later.max(), freq=frequency).get_indexer(later)


def find_steps(column: Column, known: KnownLabels) -> Array:
    """Return each row's step, of shape (rows,).

    Evenly spaced labels are counted on. After any others, each distinct label is one more step.
    """
    dates = is_date(known.labels[0])
    labels = (pd.DatetimeIndex if dates else pd.Index)(known.labels)
    distinct: Any
    if ordered := dates or labels.dtype.kind in "iuf":
        cells = column.dates(labels.tz) if dates else pd.Index(column.numbers())
        codes, distinct = cells.factorize(sort=True)
        steps = labels.get_indexer(distinct)
    else:
        codes, distinct = column.factorised()
        steps = np.array([known.position(label) for label in distinct])
    if not (later := steps < 0).any():
        return steps[codes]

    if (ahead := _counted(labels, distinct[later]) if ordered else None) is None:
        if column.table.first_row is not None:
            raise ValueError(
                f"The steps of {column.label!r} are not evenly spaced, so later ones cannot be "
                "counted chunk by chunk. Pass X_new without Dask, or without those labels."
            )
        ahead = np.arange(1, 1 + later.sum())
    stray = (ahead < 1 - _ON_GRID) | (np.abs(ahead - np.round(ahead)) > _ON_GRID)
    if ordered:
        stray |= distinct[later] < labels.max()
    if stray.any():
        code = np.flatnonzero(later)[stray.argmax()]
        raise column.error(
            int(np.argmax(codes == code)),
            f"{distinct[code]}, which is no step of the model's series,",
            f"Its steps are {known.describe()}, and go on alike. Use such labels, or none.",
        )
    steps[later] = len(labels) - 1 + np.round(ahead)
    return steps[codes]
