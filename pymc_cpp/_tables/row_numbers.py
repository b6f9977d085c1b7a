"""Rows that a fit only numbers, as a PyMC model without dims does.

Once the user's table is sorted or filtered, its index no longer holds those numbers.
"""

import pandas as pd


def unnamed(labels: pd.Index) -> bool:
    """Tell whether the rows lie along a dimension that the model did not name."""
    return "_dim_" in str(labels.name)


def only_numbered(labels: pd.Index) -> bool:
    """Tell whether labels may be positions. Those can skip the rows that lack a response."""
    skipping = unnamed(labels) and labels.dtype.kind == "i" and labels.is_monotonic_increasing
    return skipping or labels.equals(pd.RangeIndex(len(labels)))


def renumbered(values: pd.Series, labels: pd.Index, argument: str) -> pd.Series:
    """Index a column of the user's table by `labels` that are `only_numbered`.

    A Series that comes from `outliers`, or that has just some of the rows, stays as it is.
    """
    if values.index.name == labels.name or len(values) < len(labels):
        return values
    placed = values.set_axis(labels if len(values) == len(labels) else range(len(values)))
    by_label = values.index.is_unique and labels.isin(values.index).all()
    if placed.index[-1] != labels[-1] or (by_label and not values[labels].equals(placed[labels])):
        raise ValueError(
            f"{argument} is ambiguous: the fit only numbers its rows, up to {labels[-1]}, and the "
            "Series has more rows, or has those numbers in another order. Pass an array in the "
            "order of the training rows, as from .to_numpy()."
        )
    return placed
