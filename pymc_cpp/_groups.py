"""Arrays to labelled groups, and back. The format is described in ``docs/groups.md``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._containers import Container, read_groups
from pymc_cpp._version import __version__
from pymc_cpp.core.form import Array
from pymc_cpp.core.outputs import PER_DRAW

FORMAT_VERSION = 1
NEW_ROW = "new_row"


def provenance() -> dict[str, Any]:
    """Return the attrs that every group carries."""
    return {"pymc_cpp_version": __version__, "pymc_cpp_format_version": FORMAT_VERSION}


def storable(index: pd.Index) -> Array:
    """Return row labels as an array that netCDF can hold."""
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    labels = index.to_flat_index()
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
        return labels.to_numpy()
    labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
        return labels.to_numpy()
    return np.array([str(label) for label in labels])


def build_groups(
    outputs: Mapping[str, Any],
    diagnostics: Mapping[str, Array],
    *,
    name: str,
    posterior: xr.Dataset,
    new_labels: pd.Index,
    training_labels: pd.Index,
    attrs: Mapping[str, Any],
) -> dict[str, xr.Dataset]:
    """Label the outputs, NumPy or Dask, whose first axis runs over the new rows."""
    attrs = provenance() | {"var_name": name, **attrs}
    rows = {NEW_ROW: storable(new_labels)}
    samples = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    shape = -1, *map(len, samples.values())
    groups = {
        group: xr.Dataset(
            {name: ((*samples, NEW_ROW), outputs[group].reshape(shape).transpose(1, 2, 0))},
            samples | rows,
            attrs,
        )
        for group in PER_DRAW
        if group in outputs
    }
    columns = {key: (NEW_ROW, values) for key, values in outputs.items() if key not in PER_DRAW}
    # Plots compare the draws with these; as coordinates they stay out of ArviZ's summaries.
    references = {key: columns.pop(key) for key in ("plugin_sd", "y_new") if key in columns}
    if "cpp_predictive" in groups:
        groups["cpp_predictive"] = groups["cpp_predictive"].assign_coords(references)
    groups["cpp_summary"] = xr.Dataset(columns, rows, attrs)
    dim = training_labels.name
    groups["cpp_diagnostics"] = xr.Dataset(
        {key: (dim, values) for key, values in diagnostics.items()},
        {dim: storable(training_labels)},
        attrs,
    ).set_coords("response")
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
        One row for each new row, indexed like ``X_new``.
    """
    return result_group(result, "cpp_summary").compute().to_dataframe()
