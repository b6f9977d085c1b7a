"""Find a training column among others: as it is, shifted and scaled, or as codes of labels."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_cpp._util.arrays import Array

# Either side may have passed through single precision.
_ROUNDING = 2e-7
_GLANCE_ROWS = 20


def exact_copies(target: Array, candidates: Array) -> Array:
    """Return the columns of `candidates`, of shape (n, k), that equal `target`, of shape (n,)."""
    finite = np.where(np.isfinite(target), target, 0.0)  # a censoring bound may be infinite
    slack = np.minimum(_ROUNDING * np.abs(finite), 1e-4 * np.ptp(finite))[:, None]
    head = slice(_GLANCE_ROWS)
    near = np.flatnonzero(np.isclose(candidates[head], target[head, None], 0, slack[head]).all(0))
    return near[np.isclose(candidates[:, near], target[:, None], 0, slack).all(axis=0)]


def scaled_copies(target: Array, candidates: Array) -> Iterator[tuple[int, float, float]]:
    """Yield each column, with a slope and an intercept, that maps onto `target` along a line."""
    if not np.isfinite(target).all():
        return
    low, high, span = np.argmin(target), np.argmax(target), np.ptp(target)
    with np.errstate(all="ignore"):
        slopes = span / (candidates[high] - candidates[low])
        line = target[low] + slopes * (candidates[:_GLANCE_ROWS] - candidates[low])
        near = np.abs(line - target[:_GLANCE_ROWS, None]).max(axis=0) < 1e-2 * span
    for j in np.flatnonzero(near).tolist():
        column = candidates[:, j]
        centred = column - column.mean()
        slope = centred @ (target - target.mean()) / (centred @ centred)
        rounding = _ROUNDING * (np.abs(target).max() + np.abs(slope * column).max())
        allowed = np.clip(rounding, 1e-6 * span, 1e-4 * span)
        if np.abs(target.mean() + slope * centred - target).max() <= allowed:
            yield j, float(slope), float(target.mean() - slope * column.mean())


def coding(target: Array, groups: Array) -> Array | None:
    """Return the value of `target` for each group, if it numbers the groups or marks just one."""
    table = np.empty(groups.max() + 1)
    table[groups] = target
    # Where every row is a group of its own, any column would pass.
    if not 1 < len(table) < len(target) or not np.array_equal(table[groups], target):
        return None
    values, counts = np.unique(table, return_counts=True)
    indicator = np.array_equal(values, [0, 1]) and counts[1] == 1 and target.sum() > 1
    return table if len(values) == len(table) or indicator else None


def agree(options: Sequence[Array], target: Array) -> bool:
    """Tell whether several continuations of a training column are the same."""
    slack = 1e-4 * np.ptp(np.where(np.isfinite(target), target, 0.0))
    return all(np.allclose(x, options[0], rtol=1e-6, atol=slack) for x in options)


def agreed(options: Sequence[Array], target: Array) -> Array:
    """Return the continuation of a training column that all options give."""
    if not agree(options, target):
        raise ValueError(
            "Two training columns are copies of each other but differ in X_new, so it is unclear "
            "which one the model uses. Leave one out of X_new, or put the predictors in pm.Data "
            "and key X_new by their names."
        )
    return options[0]
