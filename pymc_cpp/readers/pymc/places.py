"""Give each new row its step of a series, or its place on a map, where the model has no index."""

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table, even_spacing, find_steps
from pymc_cpp._tables.cells import is_date
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.model.matrices import Rows
from pymc_cpp.readers.pymc.model.distributions import Position

_NO_OTHER_PLACES = "To predict another place, put it on the model's map and sample again."


class Places:
    """Locates new rows, for terms that have an element for each of n training rows.

    Parameters
    ----------
    position : Position
    n : int
    """

    def __init__(self, position: Position, n: int) -> None:
        self.dim, self._position, self._n = position.variable.name, position, n
        self._labels = pd.RangeIndex(n) if position.labels is None else position.labels
        self._known = KnownLabels(self._labels)

    def __call__(self, table: Table, rows: Rows, training: Rows) -> Array:
        """Return the positions of a table's `rows`, given the same columns of the training rows."""
        column = self._named(table)
        same = all(np.array_equal(x, training[key]) for key, x in rows.items())
        if not self._position.in_time:
            if column is not None:
                return column.positions(self._known, _NO_OTHER_PLACES)
            return self._each_place(table, sure=same and bool(rows))
        in_order = self._n + (table.first_row or 0) + np.arange(len(table.index))
        steps = in_order if column is None else find_steps(column, self._known)
        if column is None and same and rows:
            self._warn("X_new repeats the training rows")
        elif clock := self._contradiction(steps, rows, training):
            self._warn(f"{clock!r} counts the training steps, and in X_new it counts other steps")
        return steps

    def _named(self, table: Table) -> Column | None:
        """Return the rows' labels. An index of plain numbers may only count a table's rows."""
        if self._position.in_time and self._position.labels is None:
            return None
        if self.dim in table.blocks:
            return table.columns([self.dim])[0]
        index, numeric = table.index, self._labels.dtype.kind in "iuf"
        dates = is_date(self._labels[0]) and is_date(index[0])
        familiar = dates or (not numeric and self._known.position(index[0]) >= 0)
        named = table.labelled and (index.name == self.dim or familiar)
        return Column(self.dim, 0, index.to_numpy(), table) if named else None

    def _each_place(self, table: Table, *, sure: bool) -> Array:
        lacking = (
            f"{self._position.names} have an element for each of {self._n} places, and X_new does "
            f"not say where its rows are. Give it a column {self.dim!r} with their labels, such as "
            f"{self._known.labels[0]!r}."
        )
        if len(table.index) != self._n or table.first_row is not None:
            raise ValueError(lacking)
        if not sure:
            warn(f"{lacking} Without that, its rows are taken to be those places, in their order.")
        return np.arange(self._n)

    def _contradiction(self, steps: Array, rows: Rows, training: Rows) -> str | None:
        """Name a predictor that grows by the same amount at each step, but not at these."""
        for key, values in rows.items():
            for old, new in zip(training[key].T, values.T, strict=True):
                spacing = abs(even_spacing(old))
                expected = old[0] + steps * (old[-1] - old[0]) / (self._n - 1)
                if spacing and np.abs(new - expected).max() > spacing / 2:
                    return key
        return None

    def _warn(self, sign: str) -> None:
        warn(
            f"{sign}. Unless they name others, new rows are taken to be the steps of "
            f"{self._position.names} that follow the training rows, one each. Pass all of those in "
            f"order; or give the model coords for {self.dim!r}, and X_new a column of that name."
        )
