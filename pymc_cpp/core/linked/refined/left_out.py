"""The training rows' true predictives, each without its row, as masses in cells."""

import threading

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linked.information import Cells
from pymc_cpp.core.linked.shift import ROUGH
from pymc_cpp.core.linked.sites import Sites, refit

_REFITTED_ROUGHNESS, _REFIT_BYTES, _FEWEST_REFITS, _MOST_REFITS = 0.25, 2e7, 3, 24
_LEFT_OUT = 1e-9  # a weight; at 0 the row's covariance with others would be lost
GRID = np.linspace(-7, 7, 41)
"""The values of a training row's predictor at which its law is kept, in sd of its cavity."""


class LeftOut:
    """The training rows' predictives without them, each built when it is first needed."""

    def __init__(self, sites: Sites, table: Array) -> None:
        self.sites, self.table = sites, table
        count = int(np.clip(_REFIT_BYTES / sites.posterior.nbytes, _FEWEST_REFITS, _MOST_REFITS))
        worst = np.argsort(-table[ROUGH], kind="stable")[:count]
        self.refitted = worst[table[ROUGH, worst] > _REFITTED_ROUGHNESS]
        self._refits: dict[int, Sites] = {}
        self._cells: dict[int, tuple[Array, Array]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[Sites, Array]]:
        return LeftOut, (self.sites, self.table)

    def without(self, row: int) -> Sites:
        """Return the fit without one of the `refitted` rows."""
        with self._lock:
            if row not in self._refits:
                weights = self.sites.weights.copy()
                weights[row] = _LEFT_OUT
                self._refits[row] = refit(self.sites, weights=weights)
            return self._refits[row]

    def cavity(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of some rows' predictors, each without its row."""
        mean, variance = (x[rows] for x in self.sites.cavity)
        for row in np.intersect1d(rows, self.refitted):
            mean[rows == row], variance[rows == row] = (x[row] for x in self.without(row).cavity)
        return mean, variance

    def cells(self, rows: Array) -> tuple[Array, Array]:
        """Return masses (..., grid, J) and widths (..., J) around some rows' cavities."""
        with self._lock:
            if (fresh := np.setdiff1d(rows, list(self._cells))).size:
                (mean, variance), link = self.cavity(fresh), self.sites.link.rows(fresh)
                sd = np.sqrt(variance)
                ends = link(mean[:, None] + sd[:, None] * [-1, 1]).cuts(np.array([-1e-9, 1e-9]))
                sign = np.where(ends[:, -1] >= ends[:, 0], 1, -1)
                slant = sign * sd * np.sqrt(self.sites.leverage[fresh])
                found = Cells.of(link, mean[:, None] + sd[:, None] * GRID, slant)
                pairs = zip(found.mass.transpose(1, 2, 0), found.width.T, strict=True)
                self._cells |= dict(zip(fresh.tolist(), pairs, strict=True))
        mass, width = zip(*map(self._cells.__getitem__, rows.ravel().tolist()), strict=True)
        return np.reshape(mass, (*rows.shape, *mass[0].shape)), np.reshape(width, (*rows.shape, -1))
