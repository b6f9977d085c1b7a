"""What the noise scale may depend on: the fitted value, and a row's categories."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, to_dense

_SMALLEST_CATEGORY = 5
_MOST_VALUES = 3  # in a column that codes a category: dummies have two, sum contrasts three
_MOST_CELLS = 30
_RANGE = 0.01, 0.99


@dataclass(frozen=True)
class Trend:
    """Standardises a fitted value, and holds it within the range of the training rows."""

    centre: float
    spread: float
    low: float
    high: float

    @classmethod
    def of(cls, fitted: Array, sd: float) -> "Trend":
        """Fit to some clean rows. Differences far below the noise `sd` count for little."""
        low, centre, high = np.quantile(fitted, [_RANGE[0], 0.5, _RANGE[1]])
        return cls(centre, np.hypot(np.clip(fitted, low, high).std(), sd / 2), low, high)

    def terms(self, fitted: Array) -> Array:
        """Return the level and three terms, of shape (n, 4)."""
        u = (np.clip(fitted, self.low, self.high) - self.centre) / self.spread
        return np.column_stack([np.ones(len(u)), u, np.tanh(u), np.hypot(u, 1) * 2 - 2.7])


class Categories:
    """The sets of rows that a design singles out.

    Those are the rows with one value in a column of few values, the rows that use a mostly empty
    column, and the rows that agree in all columns of the first kind.

    Parameters
    ----------
    design : ndarray or csr_array of shape (n, p)

    Attributes
    ----------
    members : csc_array of shape (n, c)
        1 where a training row is in a category.
    """

    def __init__(self, design: Matrix) -> None:
        n = design.shape[0]
        filled = np.asarray((design != 0).sum(axis=0))
        self._used = np.flatnonzero((filled >= _SMALLEST_CATEGORY) & (filled <= n / 2))
        columns, values = [], []
        for column in np.flatnonzero((filled > n / 2) | (not sparse.issparse(design))):
            own = to_dense(design[:, [column]])[:, 0]
            if len(np.unique(own[:: n // 50 + 1])) <= _MOST_VALUES:
                found = np.unique(own)
                if 1 < len(found) <= _MOST_VALUES:
                    columns += [column] * len(found)
                    values += list(found)
        self._columns, self._values = np.array(columns, dtype=int), np.array(values)
        self._marks = np.random.default_rng(0).integers(2**40, size=len(columns))
        self._cells = np.unique(self._matches(design) @ self._marks)
        self._cells = self._cells[: len(self._cells) * (2 < len(self._cells) <= _MOST_CELLS)]
        every = self._all(design)
        sizes = every.sum(axis=0)
        distinct = np.unique(np.random.default_rng(1).integers(2**30, size=n) @ every, True)[1]
        self._kept = np.sort(distinct[np.minimum(sizes, n - sizes)[distinct] >= _SMALLEST_CATEGORY])
        self.members = every[:, self._kept]

    def _matches(self, design: Matrix) -> Array:
        if not self._columns.size:
            return np.zeros((design.shape[0], 0), dtype=bool)
        return np.isclose(to_dense(design[:, self._columns]), self._values, rtol=1e-13, atol=0)

    def _all(self, design: Matrix) -> Matrix:
        matches = self._matches(design)
        coded = np.hstack([matches, (matches @ self._marks)[:, None] == self._cells])
        parts = [sparse.csc_array(coded), sparse.csc_array(design[:, self._used] != 0)]
        return sparse.hstack(parts, format="csc", dtype=float)

    def terms(self, design: Matrix, chosen: tuple[int, ...]) -> Array:
        """Mark the members of some categories among any rows, giving shape (m, len(chosen))."""
        if not chosen:
            return np.empty((design.shape[0], 0))
        return self._all(design)[:, self._kept[list(chosen)]].toarray()
