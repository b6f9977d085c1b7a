"""Read a column of labels as the steps of a series, which may lie beyond its known ones."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables.calendars import count_steps
from pymc_cpp._tables.cells import as_date, as_number, as_text
from pymc_cpp._tables.labels import KnownLabels
from pymc_cpp._tables.table import Column
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn

_ON_GRID = 1e-3  # of a step
_SHORTEST_TIME, _YEARS = 6, range(1800, 2200)  # beyond these, a cell is more likely a code
_PERIOD = re.compile(r"\d{4}(-(0[1-9]|1[0-2])|-?Q[1-4])", re.IGNORECASE)  # as pandas writes them
GIVE_STEPS = (
    "To give the steps, pass a row for each, in order, and with no labels; or add them to the "
    "model's series and its coords, with no responses, and sample again."
)


def even_spacing(values: Array) -> float:
    """Return the difference between evenly spaced numbers, and 0 for any others."""
    steps = np.diff(values)
    even = len(steps) > 1 and np.allclose(steps, steps[0], _ON_GRID, 0)
    return float(steps.mean()) if even else 0.0


def _as_date(cell: Any) -> pd.Timestamp | None:
    """Like `as_date`, but a period stands for its start."""
    if _PERIOD.fullmatch(text := as_text(cell) or ""):
        cell = pd.Period(text)
    return cell.start_time if isinstance(cell, pd.Period) else as_date(cell)


def _is_duration(cell: Any) -> bool:
    return pd.api.types.infer_dtype([cell]).startswith("timedelta")


def is_time(cell: Any) -> bool:
    """Tell whether a cell holds a date, also as text, a period or a duration."""
    return _is_duration(cell) or _as_date(cell) is not None


def may_be_time(cell: Any) -> bool:
    """Tell whether a cell `is_time`, or spells one in a way that may be ambiguous."""
    if is_time(cell):
        return True
    text = str(cell)
    if len(text) >= _SHORTEST_TIME and any(map(str.isdigit, text)):
        number = as_number(cell) is not None  # such as 20060301
        for read in [datetime.fromisoformat] + [pd.Period, pd.Timedelta] * (not number):
            with suppress(ValueError, OverflowError):
                return getattr(read(text), "year", _YEARS[0]) in _YEARS
    return False


def _comparable(column: Column, labels: list[Any]) -> tuple[pd.Index, pd.Index] | None:
    """Return the labels and the cells as dates, or as numbers; None if they are plain text."""
    if _is_duration(labels[0]):
        second = pd.Timedelta(seconds=1)
        return pd.to_timedelta(labels) / second, pd.to_timedelta(column.cells()) / second
    if pd.Index(labels).dtype.kind in "iuf":
        return pd.Index(labels), pd.Index(column.numbers())
    if None in (dates := list(map(_as_date, labels))):
        return None
    # Text holds only offsets, which change with summer time.
    known = pd.to_datetime(dates, utc=len({str(x.tz) for x in dates if x is not None}) > 1)
    cells = np.array([_as_date(x) or x for x in column.cells()], dtype=object)
    given = replace(column, values=cells).dates(known.tz)
    if isinstance(labels[0], pd.Period):  # any date in a period names it
        given = given.to_period(labels[0].freq).start_time
    return known, given


def _counted(labels: pd.Index, later: pd.Index) -> Array | None:
    """Count the steps from the last label to later ones; None if the labels keep no rhythm."""
    if isinstance(labels, pd.DatetimeIndex):
        return count_steps(labels, later)
    spacing = even_spacing(labels.to_numpy(float))
    return np.asarray(later - labels[-1]) / spacing if spacing else None


def find_steps(column: Column, known: KnownLabels, *, checked: bool = False) -> Array:
    """Return each row's step, of shape (rows,).

    Later labels are counted on. Times that cannot be are an error. Of other such labels each is one
    more step, with a warning unless the steps are `checked` in another way.
    """
    distinct: Any
    if (both := _comparable(column, known.labels)) is not None:
        labels, (codes, distinct) = both[0], both[1].factorize(sort=True)
        steps = labels.get_indexer(distinct)
    else:
        codes, distinct = column.factorised()
        steps = np.array([known.position(label) for label in distinct])
    if not (later := steps < 0).any():
        return steps[codes]

    if (ahead := None if both is None else _counted(labels, distinct[later])) is None:
        uneven = f"The steps of {column.label!r}, {known.describe()}, are not evenly spaced"
        if is_time(known.labels[0]) or column.table.first_row is not None:
            raise ValueError(
                f"{uneven} by any calendar, so later ones cannot be counted. {GIVE_STEPS}"
            )
        if not checked:
            warn(f"{uneven}, so each distinct later label is taken for one more step. {GIVE_STEPS}")
        ahead = np.arange(1, 1 + later.sum())
    stray = (ahead < 1 - _ON_GRID) | (np.abs(ahead - np.round(ahead)) > _ON_GRID)
    if both is not None:
        stray |= distinct[later] < labels.max()
    if stray.any():
        row = int(np.argmax(codes == np.flatnonzero(later)[stray.argmax()]))
        raise column.error(
            row,
            f"{column.cells()[row]}, which is no step of the model's series,",
            f"Its steps are {known.describe()}, and go on alike. Use such labels, or none.",
        )
    steps[later] = len(known.labels) - 1 + np.round(ahead)
    return steps[codes]
