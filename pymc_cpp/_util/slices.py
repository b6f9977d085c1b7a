"""Split a long axis into slices, or into folds."""

from collections.abc import Iterator

import numpy as np

from pymc_cpp._util.arrays import Array

_CACHED_VALUES = 2**16
FOLDS = 5  # a fit to four fifths of the rows is close to the whole fit


def runs(total: int, size: int) -> list[slice]:
    """Split `total` items into runs of at most `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def cached_runs(rows: int, width: int, least: int = 16) -> list[slice]:
    """Split rows of `width` values into runs that stay in the CPU's cache."""
    return runs(rows, max(least, _CACHED_VALUES // width))


def folds(kinds: Array) -> Iterator[Array]:
    """Yield a mask of shape (n,) for each fold, which takes a like share of each kind of row."""
    shuffled = np.random.default_rng(0).permutation(len(kinds))
    labels = np.argsort(np.lexsort([shuffled, kinds])) % FOLDS
    return (labels == fold for fold in np.unique(labels))


def thinning(total: int, most: int | None) -> slice:
    """Select at most `most` evenly spaced items of `total`."""
    return slice(None, None, 1 if most is None else -(-total // most))
