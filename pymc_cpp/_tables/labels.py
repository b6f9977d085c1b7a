"""Find labels among known ones, however they were typed: group names, and column names too."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables.cells import as_date, as_text
from pymc_cpp._util.arrays import Array

_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")
_LETTER = r"[^\W\d_]"
_SEPARATOR = r"[\s_.,'/\-\N{RIGHT SINGLE QUOTATION MARK}\N{EN DASH}]+"
# Between digits, or at the end as in "A-", the same marks carry meaning.
_BETWEEN_WORDS = re.compile(
    rf"(?<={_LETTER}){_SEPARATOR}(?=[^\W_])|(?<=\d){_SEPARATOR}(?={_LETTER})|(?<={_LETTER})\.$"
)


def _plain(label: Any) -> str:
    """Spell a label the same way whatever its type and the spaces around it."""
    if (date := as_date(label)) is not None:
        return date.isoformat()
    text = as_text(label)
    if isinstance(label, float | np.floating):
        text = np.format_float_positional(label)
    text = unicodedata.normalize("NFKC", str(label) if text is None else text)
    text = " ".join(text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").split())
    return f"{Decimal(text).normalize() + 0:f}" if _DECIMAL.fullmatch(text) else text


def _caseless(label: Any) -> str:
    return _plain(label).casefold()


def _words(label: Any) -> str:
    return _BETWEEN_WORDS.sub("", _caseless(label))


def _skeleton(label: Any) -> str:
    """Keep letters without accents, and digits without leading zeros."""
    if isinstance(label, int | float | np.number):
        return _plain(label)  # 1.5 is no slip for 15
    letters = unicodedata.normalize("NFKD", _caseless(label))
    return "".join(filter(str.isalnum, re.sub(r"(?<!\d)0+(?=\d)", "", letters)))


_SPELLINGS: tuple[Callable[[Any], str], ...] = (_plain, _caseless, _words)


class KnownLabels:
    """A list of distinct labels, in which to look others up.

    A difference of type, case, spaces or punctuation between words is ignored, unless two of the
    known labels differ in just that way: it then carries meaning.
    """

    def __init__(self, labels: Iterable[Any]) -> None:
        self.labels = list(labels)
        self._exact = {label: position for position, label in enumerate(self.labels)}

    @cached_property
    def _tables(self) -> list[tuple[Callable[[Any], str], dict[str, int]]]:
        tables = [(f, {f(x): i for i, x in enumerate(self.labels)}) for f in _SPELLINGS]
        return [(spell, table) for spell, table in tables if len(table) == len(self.labels)]

    @cached_property
    def _look_alikes(self) -> dict[str, list[Any]]:
        by_spelling = defaultdict(list)
        for label in self.labels:
            for key in {_words(label), _skeleton(label)} - {""}:
                by_spelling[key].append(label.item() if isinstance(label, np.generic) else label)
        return by_spelling

    def position(self, label: Any) -> int:
        """Return the position of the label that is meant, or -1."""
        if label in self._exact:
            return self._exact[label]
        positions = (table.get(spell(label)) for spell, table in self._tables)
        return next((position for position in positions if position is not None), -1)

    def near_misses(self, label: Any) -> list[Any]:
        """Return the known labels that an unknown one may have been meant for."""
        return self._look_alikes.get(_words(label)) or self._look_alikes.get(_skeleton(label), [])

    def describe(self) -> str:
        """List the first few labels, for a message."""
        return shorten(self.labels)


def storable(index: pd.Index) -> Array:
    """Return row labels as an array that netCDF can hold."""
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    labels = index.to_flat_index()
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
        return labels.to_numpy()
    labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
        return labels.to_numpy()
    return np.array([str(label) for label in labels])


def as_texts(labels: Iterable[Any]) -> list[str]:
    """Write row labels for a reader: dates have no time of day, unless some need it."""
    return list(labels.astype(str) if isinstance(labels, pd.DatetimeIndex) else map(str, labels))


def shorten(labels: Iterable[Any], most: int = 20) -> str:
    """Write a list for a message, cut after `most` items."""
    items = pd.Index(list(labels), tupleize_cols=False).tolist()
    return (
        str(items) if len(items) <= most else f"{str(items[:most])[:-1]}, ... {len(items)} in all]"
    )
