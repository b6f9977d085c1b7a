"""Give new rows the columns, the types and the spelling of a Bambi model's training data."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table, conform
from pymc_cpp.readers.bambi.components import KNOWN_LEVELS
from pymc_cpp.readers.bambi.expressions import ColumnOf
from pymc_cpp.readers.bambi.terms import Term


@dataclass(frozen=True)
class ColumnKind:
    """What a training column is like.

    Attributes
    ----------
    dtype : dtype
    labels : KnownLabels, optional
        Its values, if they are labels.
    closed : bool
        Whether it can hold no others.
    """

    dtype: Any
    labels: KnownLabels | None = None
    closed: bool = False

    def read(self, column: Column) -> Any:
        """Return a column of new rows as an array like the training one."""
        if self.dtype.kind == "b":
            return column.booleans()
        if self.dtype.kind == "M":
            return column.dates(getattr(self.dtype, "tz", None))
        if self.labels is not None:
            return self._relabelled(column, self.labels)
        if self.dtype.kind == "m":
            return pd.to_timedelta(column.cells())
        numbers = column.numbers()
        if self.dtype.kind in "iu" and not (numbers % 1).any():
            exact = isinstance(column.values, np.ndarray) and column.values.dtype.kind == "i"
            return (column.values if exact else numbers).astype(np.int64)
        return numbers.astype("float32" if str(self.dtype).lower() == "float32" else float)

    def _relabelled(self, column: Column, known: KnownLabels) -> Any:
        positions = column.positions(known, KNOWN_LEVELS if self.closed else None)
        values = pd.Index(known.labels, dtype=object, tupleize_cols=False).to_numpy()[positions]
        values[positions < 0] = fresh = column.cells()[positions < 0]
        if isinstance(self.dtype, pd.CategoricalDtype):
            categories = [*self.dtype.categories, *pd.unique(fresh)]
            return pd.Categorical(values, categories, self.dtype.ordered)
        if self.dtype.kind in "iuf" and fresh.size:
            with suppress(ValueError):  # a new group may have a name where the old have numbers
                return np.where(positions < 0, column.numbers(), values).astype(float)
            return values
        return pd.array(values, dtype=object if fresh.size else self.dtype)


class FrameReader:
    """Reads tables of new rows for some terms.

    Attributes
    ----------
    kinds : dict of ColumnKind
        For the columns that the terms read.
    names : list of str
        All columns of the training data.
    """

    def __init__(self, terms: Sequence[Term], data: pd.DataFrame) -> None:
        design = [x for term in terms for x in term.components]
        factors = [x for term in terms for x in term.factors]
        bare = {
            id(x): x.expression.name
            for x in design + factors
            if x.levels is not None and isinstance(x.expression, ColumnOf)
        }
        in_design = {name for x in design for name in x.expression.columns()}
        used = in_design | {name for x in factors for name in x.expression.columns()}
        self.names = list(map(str, data.columns))
        self.kinds: dict[str, ColumnKind] = {}
        for name in filter(used.__contains__, data.columns):
            column, dtype = data[name], data[name].dtype
            categorical = isinstance(dtype, pd.CategoricalDtype)
            if dtype.kind in "iufmM" and name not in bare.values():
                self.kinds[name] = ColumnKind(dtype)
                continue
            labels = KnownLabels(dtype.categories if categorical else column.unique())
            # A new label would have no coefficient, or no place in the order.
            closed = any(bare.get(id(x)) == name for x in design)
            closed |= categorical and dtype.ordered and name in in_design
            self.kinds[name] = ColumnKind(dtype, labels, closed)

    @property
    def numeric(self) -> list[str]:
        """Those of the columns that hold numbers, and not labels."""
        return [x for x, kind in self.kinds.items() if not kind.labels and kind.dtype.kind in "iuf"]

    def __call__(self, table: Table) -> pd.DataFrame:
        """Return the columns that the terms read, checked."""
        available = {column.label: column for column in conform(table, 0, self.names).columns()}
        if missing := [name for name in self.kinds if name not in available]:
            raise table.lacks(
                f"the column(s) {missing} of the formula",
                "Pass a DataFrame with the raw predictors under their names.",
            )
        columns = {name: kind.read(available[name]) for name, kind in self.kinds.items()}
        return pd.DataFrame(columns, pd.RangeIndex(len(table.index)))
