"""Quantities that are held for each row at every draw."""

from collections.abc import Callable

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map

_RUN_VALUES = 2**17


class Table:
    """Several quantities for each row at every draw; used like a `Field`.

    Parameters
    ----------
    values : list of ndarray, each of shape (m, T)
        Separate arrays are small enough for the allocator to reuse their memory.
    complete : callable, optional
        Makes the last changes to a run of rows, which is then averaged while it is in the cache.
    """

    def __init__(
        self, values: list[Array], complete: Callable[[slice], None] | None = None
    ) -> None:
        m, total = values[0].shape
        self.values, self._moments = values, np.empty((len(values), m, 2))

        def summarise(run: slice) -> None:
            if complete is not None:
                complete(run)
            for own, moments in zip(values, self._moments, strict=True):
                _moments(own[run], moments[run])

        list(thread_map(summarise, runs(m, max(1, _RUN_VALUES // total)), heavy=True))

    def mean(self, quantity: int) -> Array:
        """Average one quantity over the draws, giving shape (m,)."""
        return self._moments[quantity, :, 0].copy()

    def variance(self, quantity: int) -> Array:
        """Return one quantity's variance over the draws, of shape (m,)."""
        return self._moments[quantity, :, 1].copy()

    def draws(self, quantity: int, block: slice, out: Array | None = None) -> Array:
        """Return one quantity for a block of rows at every draw, with shape (rows, T)."""
        if out is None:
            return self.values[quantity][block]
        out[:] = self.values[quantity][block]
        return out


@compiled
def _moments(values: Array, out: Array) -> None:
    """Sum around each row's first value, so that one pass loses no digits."""
    total = values.shape[1]
    for i in range(len(values)):
        gaps = squares = 0.0
        for t in range(total):
            gap = values[i, t] - values[i, 0]
            gaps, squares = gaps + gap, squares + gap * gap
        out[i, 0] = values[i, 0] + gaps / total
        out[i, 1] = max(squares / total - (gaps / total) ** 2, 0.0)
