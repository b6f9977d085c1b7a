"""Split a long axis into slices, or into folds."""

from collections.abc import Iterator

import numpy as np

from pymc_cpp._util.arrays import Array

_CACHED_VALUES = 2**16
# With many rows, a fit to three quarters of them is already close to the whole fit.
_FOLDS, _FOLDS_OF_MANY, _MANY_ROWS = 10, 4, 1000


def runs(total: int, size: int) -> list[slice]:
    """Split `total` items into runs of at most `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def cached_runs(rows: int, width: int, least: int = 16) -> list[slice]:
    """Split rows of `width` values into runs that stay in the CPU's cache."""
    return runs(rows, max(least, _CACHED_VALUES // width))


def folds(n: int) -> Iterator[Array]:
    """Yield a mask of shape (n,) for each fold of the rows."""
    count = _FOLDS if n <= _MANY_ROWS else _FOLDS_OF_MANY
    labels = np.random.default_rng(0).permutation(n) % count
    return (labels == fold for fold in np.unique(labels))
