"""Rows that a fit only numbers, as a PyMC model without dims does.

Once the user's table is sorted or filtered, its index no longer holds those numbers.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def unnamed(labels: pd.Index) -> bool:
    """Tell whether the rows lie along a dimension that the model did not name."""
    return "_dim_" in str(labels.name)


def count_numbered(labels: pd.Index, coords: Mapping[Any, pd.Index]) -> int:
    """Return the number of rows if their labels are just 0, 1, 2 and so on; and else 0.

    The `labels` skip the rows that lack a response. The posterior's `coords` have those too.
    """
    every = coords.get(labels.name, labels)
    in_order = labels.dtype.kind == "i" and labels.is_monotonic_increasing
    if in_order and every.equals(pd.RangeIndex(len(every))) and labels[-1] < len(every):
        return len(every)
    return int(labels[-1]) + 1 if in_order and unnamed(labels) else 0


def renumbered(values: pd.Series, labels: pd.Index, count: int, argument: str) -> pd.Series:
    """Index a column of the user's table by `labels`, which are some of `count` row numbers.

    A Series that comes from `outliers`, or that has just some of the rows, stays as it is.
    """
    if values.index.name == labels.name or len(values) < len(labels):
        return values
    placed = values.set_axis(labels if len(values) == len(labels) else range(len(values)))
    by_label = values.index.is_unique and labels.isin(values.index).all()
    differ = by_label and not values[labels].equals(placed[labels])
    # It may have been put in this order before the fit, or after it.
    shuffled = values.index.dtype.kind == "i" and not values.index.is_monotonic_increasing
    if differ or shuffled or len(values) not in (len(labels), count):
        raise ValueError(
            f"{argument} is ambiguous: the fit only numbers its {count} rows, and the Series has "
            "other rows too, or its index is in another order. Pass an array in the order of the "
            "training table, such as its column's .to_numpy()."
        )
    return placed
