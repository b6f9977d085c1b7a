"""The errors that robust mode has seen, as the distribution of future ones.

A heavy tail keeps the score of an unforeseen error finite, but its draws are of any size, and they
would ruin every total. So draws and intervals take their errors from the training rows.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_cpp._util.arrays import Array

_POINTS = 12  # each costs a term in every cdf; errors are too few to tell more of their shape


class ErrorsSeen(NamedTuple):
    """A discrete distribution; both arrays have shape (K,)."""

    values: Array
    masses: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Self:
        """Represent some weighted values by evenly spaced quantiles."""
        levels = (np.arange(_POINTS) + 0.5) / _POINTS
        points = np.quantile(values, levels, weights=weights, method="inverted_cdf")
        distinct, counts = np.unique(points, return_counts=True)
        return cls(distinct, counts / _POINTS)
