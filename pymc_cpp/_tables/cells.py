"""Read one cell as a number or as a date. What can be read in two ways is not read."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")
_WORDS = {"": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_LOCAL_NUMBER = re.compile(r"[+-]?\d*([.,'\s]\d+)+")
_ISO_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?([T ].+)?")


def as_text(cell: Any) -> str | None:
    """Return a text cell without the spaces around it, and None for any other cell."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return cell.strip() if isinstance(cell, str) else None


def as_number(cell: Any) -> float | None:
    """Return the number in a cell, NaN if it is blank, and None if it holds something else."""
    if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if (text := as_text(cell)) is None:
        return None
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    return float(text) if _NUMBER.fullmatch(text) else _WORDS.get(text)


def is_date(cell: Any) -> bool:
    """Tell whether a cell holds a date as such, not as text."""
    return isinstance(cell, datetime.date | np.datetime64)


def as_date(cell: Any) -> pd.Timestamp | None:
    """Return the date in a cell, or None. Text must put the year first: 01/02/2024 is ambiguous."""
    text = as_text(cell)
    if not (is_date(cell) if text is None else _ISO_DATE.fullmatch(text)):
        return None
    try:
        return pd.Timestamp(cell if text is None else text)
    except ValueError:
        return None


def number_mend(cell: Any) -> str:
    """Say how a cell that is not a number can become one."""
    if _LOCAL_NUMBER.fullmatch(as_text(cell) or ""):
        return "Say how the file writes numbers, with decimal= or thousands= of pandas.read_csv."
    return "Mend that cell, or encode the column as the fit's data were."
