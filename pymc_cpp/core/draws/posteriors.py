"""The conditional posteriors at a model's distinct draws, kept while they fit in memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.posterior import ConditionalPosterior

Result = TypeVar("Result")

_CACHE_BYTES = 2**29
# From either size, a draw takes milliseconds outside the interpreter, and threads gain.
_PARALLEL_BYTES, _PARALLEL_PAIRS = 5e5, 5e5


class Posteriors:
    """Conditions at any of U distinct draws, the points.

    Attributes
    ----------
    central : ConditionalPosterior
    points : ndarray of shape (U, D)
    inverse : ndarray of shape (T,)
        For each draw, its index in `points`.
    first : ndarray of shape (U,)
        For each point, its first draw.
    share : ndarray of shape (U,)
        The share of the draws at each point.
    """

    def __init__(self, central: ConditionalPosterior, cache_bytes: int = _CACHE_BYTES) -> None:
        self._cache_bytes = cache_bytes
        self.central, draws = central, central.model.hyper.draws
        # Sorting whole rows is slow, and this key tells them apart as well.
        key = np.ascontiguousarray(np.c_[draws, np.zeros(len(draws))])
        key = key.view(f"V{key.strides[0]}").ravel()
        _, self.first, self.inverse = np.unique(key, return_index=True, return_inverse=True)
        self.points, self.share = draws[self.first], np.bincount(self.inverse) / len(draws)
        self._kept: dict[int, ConditionalPosterior] = {}

    def at(self, point: int) -> ConditionalPosterior:
        """Return the posterior at one of the points."""
        posterior = self._kept.get(point)
        if posterior is None:
            posterior = self.central.at(self.points[point])
            if (len(self._kept) + 1) * self.central.gaussian.nbytes < self._cache_bytes:
                self._kept[point] = posterior
        return posterior

    def parallel(self, m: int = 0) -> bool:
        """Tell whether threads gain on work that pairs m new rows with the training rows."""
        gaussian = self.central.gaussian
        pairs = 0 if gaussian.pairs_near_rows else m * len(self.central.model.response)
        return gaussian.nbytes > _PARALLEL_BYTES or pairs > _PARALLEL_PAIRS

    def map(
        self, function: Callable[[ConditionalPosterior], Result], points: Array, m: int = 0
    ) -> Iterator[Result]:
        """Yield a function of the posterior at each of some points; `m` is as for `parallel`."""
        return thread_map(lambda x: function(self.at(x)), points, parallel=self.parallel(m))
