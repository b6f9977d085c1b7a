"""The response and the predictors in the user's own names and units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.columns import TrainingColumn

_ROWS_PER_CATEGORY = 3  # with fewer on average, a column of text names the rows


def _order(values: Array) -> bytes:
    """Equal for two columns of which one is a rising function of the other."""
    return rankdata(values, "dense").tobytes()


def own_columns(
    columns: Sequence[TrainingColumn], table: pd.DataFrame | None
) -> list[TrainingColumn]:
    """Put in place of each column the one of the user's `table` that it was computed from.

    That is the only one with its order of the rows, as for a logarithm or a scaling. The table's
    categories are added at the end.
    """
    if table is None:
        return list(columns)
    numbers, names = table.select_dtypes("number").astype(float), {x.name for x in columns}
    sources: dict[bytes, list[str]] = {}
    for name in numbers.columns.difference(list(names)):
        sources.setdefault(_order(numbers[name].to_numpy()), []).append(name)
    found: dict[str, TrainingColumn] = {}
    for column in columns:
        alike = sources.get(_order(column.values), []) if sources else []
        if len(alike) == 1 and not column.is_factor and column.name not in table:
            column = replace(column, name=alike[0], values=numbers[alike[0]].to_numpy())
        found.setdefault(column.name, column)
    for name in table.select_dtypes(["object", "string", "category", "bool"]):
        codes, labels = pd.factorize(table[name], use_na_sentinel=False)
        if len(labels) * _ROWS_PER_CATEGORY <= len(table):
            found.setdefault(name, TrainingColumn(name, np.asarray(codes), labels=list(labels)))
    return list(found.values())
