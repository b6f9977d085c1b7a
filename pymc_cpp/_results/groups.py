"""Arrays to labelled groups, and back. The format is described in ``docs/groups.md``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._tables.labels import storable
from pymc_cpp._util.arrays import Array
from pymc_cpp._version import __version__
from pymc_cpp.core.prediction.specification import PER_DRAW, PROBABILITIES

FORMAT_VERSION = 1
NEW_ROW, CATEGORY = "new_row", "category"
PREDICTOR = "predictor_"
"""Starts the coordinates that hold X_new. Their own names, which netCDF might refuse, are attrs."""


def provenance() -> dict[str, Any]:
    """Return the attrs that every group carries."""
    return {"pymc_cpp_version": __version__, "pymc_cpp_format_version": FORMAT_VERSION}


class Labeller:
    """Labels a fit's outputs. What is the same for all new rows is built once.

    Parameters
    ----------
    name : str
        The observed variable.
    samples : dict
        The labels of the chains and of the draws.
    training_labels : pandas.Index
    diagnostics : dict of ndarray, each of shape (n,)
    categories : sequence
        The labels of ordered responses, if they have any.
    """

    def __init__(
        self,
        name: str,
        samples: Mapping[str, Array],
        training_labels: pd.Index,
        diagnostics: Mapping[str, Array],
        categories: Sequence[Any],
    ) -> None:
        self._categories = storable(pd.Index(list(categories), tupleize_cols=False))
        self._name, self._samples, dim = name, xr.Coordinates(samples), training_labels.name
        self._diagnostics = xr.Dataset(
            {key: (dim, values) for key, values in diagnostics.items()},
            {dim: storable(training_labels)},
        ).set_coords("response")

    def groups(
        self,
        outputs: Mapping[str, Any],
        new_labels: pd.Index,
        attrs: Mapping[str, Any],
        predictors: Mapping[str, Any],
    ) -> dict[str, xr.Dataset]:
        """Label the outputs, NumPy or Dask, whose first axis runs over the new rows."""
        attrs = provenance() | {"var_name": self._name, **attrs}
        rows = xr.Coordinates({NEW_ROW: storable(new_labels)})
        columns = {key: xr.Variable(NEW_ROW, x) for key, x in outputs.items() if x.ndim == 1}
        # Plots compare the draws with these; as coordinates they stay out of ArviZ's summaries.
        references: dict[str, xr.Variable] = {
            key: columns.pop(key) for key in ("plugin_sd", "y_new") if key in columns
        }
        for i, (name, values) in enumerate(predictors.items()):
            references[f"{PREDICTOR}{i}"] = xr.Variable(NEW_ROW, values, {"name": name})
        axes = {**self._samples.variables, **rows.variables}
        indexes = {**self._samples.xindexes, **rows.xindexes}
        shape = -1, *self._samples.sizes.values()
        groups = {}
        for group in filter(outputs.__contains__, PER_DRAW):
            draws = xr.Variable(tuple(axes), outputs[group].reshape(shape).transpose(1, 2, 0))
            coords = xr.Coordinates(
                axes | references if group == "cpp_predictive" else axes, indexes
            )
            groups[group] = xr.Dataset({self._name: draws}, coords, attrs)
        if (table := outputs.get(PROBABILITIES)) is not None:
            count = table.shape[1]
            labels = self._categories if len(self._categories) == count else np.arange(count)
            variables = {"probability": ((NEW_ROW, CATEGORY), table)}
            groups[PROBABILITIES] = xr.Dataset(variables, rows.assign({CATEGORY: labels}), attrs)
        groups["cpp_summary"] = xr.Dataset(columns, rows, attrs)
        groups["cpp_diagnostics"] = self._diagnostics.copy(deep=True)
        groups["cpp_diagnostics"].attrs = attrs
        return groups


def result_group(result: Container, group: str, made_by: str = "") -> xr.Dataset:
    """Return one of `predict`'s groups; `made_by` names the argument that would add it."""
    groups = read_groups(result)
    if group not in groups:
        raise ValueError(
            f"There is no {group} group. Pass the result of pymc_cpp.predict"
            + (f", called with {made_by}." if made_by else ".")
        )
    if groups[group].attrs.get("pymc_cpp_format_version", 1) > FORMAT_VERSION:
        raise ValueError(f"The {group} group was saved by a newer pymc_cpp. Upgrade to read it.")
    return groups[group]


def summary(result: Container) -> pd.DataFrame:
    """Return the ``cpp_summary`` group as a DataFrame.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `predict`, or reloaded from a file.

    Returns
    -------
    DataFrame of shape (m, columns)
        One row for each new row, indexed like ``X_new``. The columns are:

        - ``prediction``: the CPP.
        - ``plugin``: the ordinary posterior mean, in robust mode too.
        - ``sd``: the standard deviation of a new response; in robust mode, of a clean one.
        - ``converged``: whether the search for the minimum finished at every draw.
        - ``extrapolated``: whether a predictor lies far outside the training rows that were kept.
        - ``unseen_group``, in models with groups: whether the row's group had no training rows.
        - ``lower`` and ``upper``, with ``interval=``: the ends of the interval.
        - ``log_density`` and ``plugin_log_density``, with ``y_new=``: the log predictive density
          of the held-out response, or NaN where that is missing.
        - ``tail_probability``, with ``y_new=``: the two-sided probability that a clean response
          lies so far out. Small values mark anomalies.
        - ``probability_<label>``, for ordered responses: that of each category, from the group
          ``cpp_probabilities``.

    Raises
    ------
    ValueError
        If `result` has no ``cpp_summary`` group, or was saved in a newer format.
    TypeError
        If `result` is not an InferenceData or a DataTree.

    See Also
    --------
    predict : Make the result.
    as_posterior_predictive : The predictive draws, laid out for ArviZ.

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [[1, 6], [1, 7]])
    >>> pymc_cpp.summary(result).round(2)  # doctest: +NORMALIZE_WHITESPACE
             prediction  plugin    sd  converged  extrapolated
    new_row
    0              6.07    6.14  0.27       True         False
    1              7.07    7.15  0.30       True         False
    """
    table = result_group(result, "cpp_summary").compute().to_dataframe()
    if PROBABILITIES in read_groups(result):
        each = result_group(result, PROBABILITIES)["probability"].compute()
        for label, column in zip(each[CATEGORY].values, each.values.T, strict=True):
            table[f"probability_{label}"] = column
    return table
