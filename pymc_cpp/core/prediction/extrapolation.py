"""New rows whose predictors lie far outside those of the training rows that were kept."""

from collections.abc import Sequence

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.model.matrices import Rows, count_rows

# In widths of the kept range. A forecast or a grid seldom reaches further beyond it, and a code for
# "missing" is chosen to lie far from every true value.
_REACH = 1.5
_GAP = 0.25  # in those widths; nearer values may be those of a run at the end of a series


class KeptRanges:
    """The range of each predictor among the rows that are no `outlier`, of shape (n,).

    Attributes
    ----------
    names : list of str
    ends : list of tuple
        The least and the greatest value of each.
    """

    def __init__(self, columns: Sequence[TrainingColumn], outlier: Array) -> None:
        self.names: list[str] = []
        self.ends: list[tuple[float, float]] = []
        self._places, self._codes = [], []
        for column in columns if not outlier.all() else ():
            kept = column.values[~outlier]
            if column.place is not None and (low := kept.min()) < (high := kept.max()):
                self.names.append(column.name)
                self.ends.append((low, high))
                self._places.append(column.place)
                # Where the outliers that lie beyond a gap only repeat values, those are codes.
                beyond = outlier & (self._beyond(column.values, low, high) > _GAP)
                values, counts = np.unique(column.values[beyond], return_counts=True)
                self._codes.append(values if np.all(counts > 1) else values[:0])

    @staticmethod
    def _beyond(values: Array, low: float, high: float) -> Array:
        return np.maximum(low - values, values - high) / (high - low)

    def far_column(self, rows: Rows) -> Array:
        """Return, for each of m rows, the number of a predictor that lies far out, or -1."""
        found = np.full(count_rows(rows), -1)
        for number, (key, place) in enumerate(self._places):
            values = rows[key][:, place]
            far = self._beyond(values, *self.ends[number]) > _REACH
            if self._codes[number].size:
                far |= np.isin(values, self._codes[number])
            found[far] = number
        return found
