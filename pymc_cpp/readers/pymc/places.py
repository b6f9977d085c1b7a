"""Give each new row its step of a series, or its place on a map, where the model has no index."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, KnownLabels, Table, even_spacing, find_steps, may_be_time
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
        self._labels = {k: (KnownLabels(x), first) for k, (x, first) in position.labels.items()}
        self._known = self._labels.get(self.dim, (KnownLabels(pd.RangeIndex(n)), 0))[0]
        self._times = [k for k, (x, _) in self._labels.items() if may_be_time(x.labels[0])]

    def __call__(self, table: Table, rows: Rows, training: Rows) -> Array:
        """Return the positions of a table's `rows`, given the same columns of the training rows."""
        dim, column = self.named(table)
        same = all(np.array_equal(x, training[key]) for key, x in rows.items())
        if not self._position.in_time:
            if column is not None:
                return column.positions(self._known, _NO_OTHER_PLACES)
            return self._each_place(table, sure=same and bool(rows))
        steps = self._n + (table.first_row or 0) + np.arange(len(table.index))
        clocked = any(even_spacing(x) for key in rows for x in training[key].T)
        if column is not None and dim is not None:
            known, first = self._labels[dim]
            if (steps := find_steps(column, known, checked=clocked) - first).min() < 0:
                initial = "an initial value of the series, and no step that has a response,"
                raise column.error(int(steps.argmin()), initial, "Drop that row.")
        if dim is None and same and rows:
            self._warn("X_new repeats the training rows")
        elif clock := self._contradiction(steps, rows, training):
            self._warn(f"{clock!r} counts the training steps, and in X_new it counts other steps")
        elif dim is None and column is not None and not clocked:
            self._warn("X_new has dates, but the model has none to count them from")
        return steps

    def named(self, table: Table) -> tuple[str | None, Column | None]:
        """Return the dimension whose labels the rows have, and those; or any dates with none."""
        dims = list(self._labels) if self._position.in_time else [self.dim]
        levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
        indexes = [Column(x.name, 0, x.to_numpy(), table) for x in levels if table.labelled]
        index = Column(table.index.name or self.dim, 0, table.index.to_numpy(), table)
        for dim in dims:
            if dim in table.blocks:
                return dim, table.columns([dim])[0]
        for level in indexes:
            if level.label in dims:
                return level.label, level
        if self._position.in_time:
            times, columns = (
                [x for x in own if may_be_time(x.values[0])]
                for own in (indexes, [] if table.lazy else table.columns())
            )
            times = [replace(x, label=x.label or self.dim) for x in times] or columns
            if len(times) > 1 and self._times:
                raise ValueError(
                    f"X_new has dates in {[x.label for x in times]}. Rename the column that gives "
                    f"each row's step to {self._times[0]!r}."
                )
            if times:
                return next(iter(self._times), None), times[0]
        # An index of plain numbers may only count a table's rows.
        first = table.index[0]
        familiar = (
            isinstance(self._known.labels[0], str | tuple) and self._known.position(first) >= 0
        )
        if table.labelled and (familiar or (self.dim in self._times and may_be_time(first))):
            return self.dim, index
        return None, None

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
