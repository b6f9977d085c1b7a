"""Choose training rows to send as new ones, to check that no row's result depends on the others."""

import numpy as np

from pymc_cpp._util.arrays import Array

_RANDOM_ROWS = 41
_PROBED_COLUMNS = 12
_MOST_LEVELS = 30


def probe_batches(columns: Array, alone: int = 3) -> list[Array]:
    """Return batches of row numbers for training columns of shape (n, k).

    The first is shuffled, has repeats, and holds each column's extremes and levels. It never has
    n rows. Up to `alone` batches of one row follow: extremes first, then levels.
    """
    generator, n = np.random.default_rng(0), len(columns)
    varying = columns[:, np.flatnonzero((columns != columns[0]).any(axis=0))[:_PROBED_COLUMNS]]
    special = np.column_stack([varying.argmin(axis=0), varying.argmax(axis=0)]).ravel().tolist()
    for column in varying.T:
        if len(np.unique(column[: 4 * _MOST_LEVELS])) <= _MOST_LEVELS:
            special += np.unique(column, return_index=True)[1][:_MOST_LEVELS].tolist()
    random = generator.integers(n, size=_RANDOM_ROWS).tolist()
    chosen = special + random
    if len(chosen) == n:
        chosen.append(0)
    together = generator.permutation(chosen)
    singles = list(dict.fromkeys(special + random[:2]))[:alone]
    return [together, *(np.array([row]) for row in singles)]
