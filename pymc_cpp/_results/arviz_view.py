"""The new rows under the names that ArviZ's predictive plots look for."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._results.containers import Container, with_groups
from pymc_cpp._results.groups import NEW_ROW, PREDICTOR, result_group
from pymc_cpp._tables import Table, is_lazy
from pymc_cpp._util.arrays import Array

_MOST_COLUMNS = 100  # a wider matrix is a basis, which nobody plots against


def _storable(values: Any) -> Array:
    """Copy a column as numbers, times or text, which netCDF can hold."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufM":
        return np.array(values)
    column = pd.Series(values).infer_objects()
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if column.dtype.kind in "iuf" or pd.api.types.infer_dtype(column) in (
        "decimal",
        "mixed-integer-float",
    ):
        return column.to_numpy(float, na_value=np.nan)
    return np.array([str(cell) for cell in column], dtype=object)


def predictors(table: Table) -> dict[str, Any]:
    """Return a table's columns by name, to be kept in the result."""
    if sum(np.prod(x.values.shape[1:]) for x in table.blocks.values()) > _MOST_COLUMNS:
        return {}
    columns = table.columns()
    return {
        str(x.label or (f"x{x.position}" if len(columns) > 1 else "x")): x.values
        if is_lazy(x.values)
        else _storable(x.values)
        for x in columns
    }


def _without_slashes(names: list[str]) -> dict[str, str]:
    """Map names to distinct ones that netCDF and DataTree do not take for paths."""
    renamed = {name: name for name in names if "/" not in name}
    for name in names:
        if name not in renamed:
            plain = name.replace("/", "_")
            while plain in renamed.values():
                plain += "_"
            renamed[name] = plain
    return renamed


def as_posterior_predictive(result: Container) -> Container:
    """Lay the new rows out for ArviZ's predictive plots.

    Those plots compare ``posterior_predictive`` with ``observed_data``. In a result, the latter
    holds the training responses, so they would compare the wrong rows.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `predict`, or reloaded from a file.

    Returns
    -------
    InferenceData or DataTree
        A new container of the same type, with the dimension ``new_row``. ``posterior_predictive``
        holds the draws of ``cpp_predictive``. ``observed_data`` holds `y_new`, if that was given;
        rows whose `y_new` is missing are then left out. ``constant_data`` holds the columns of
        `X_new`, if there are at most 100. Those without a name are ``x``, or ``x0``, ``x1``, ...
        A slash in a name, which netCDF refuses, becomes an underscore.

    Raises
    ------
    ValueError
        If `result` has no ``cpp_predictive`` group, as with ``per_draw=False``, or was saved in a
        newer format.
    TypeError
        If `result` is not an InferenceData or a DataTree.

    See Also
    --------
    predict : Make the result.
    pymc_cpp.plots.plot_predictive : Plot the predictive of a few new rows.

    Examples
    --------
    >>> import pymc_cpp
    >>> fit = pymc_cpp.sample_conjugate([1, 2, 3, 4, 5], [1.1, 1.9, 3.2, 3.9, 5.1], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [2.5, 3.5], y_new=[2.4, 3.7])
    >>> pymc_cpp.as_posterior_predictive(result)["observed_data"]["y"].values
    array([2.4, 3.7])
    """
    group = result_group(result, "cpp_predictive", "per_draw=True")
    name, attrs = group.attrs["var_name"], dict(group.attrs)
    scored = "y_new" in group.coords and bool(group["y_new"].notnull().any())
    if scored and group["y_new"].isnull().any():
        group = group.isel({NEW_ROW: group["y_new"].notnull().to_numpy()})
    draws, rows = group[name].reset_coords(drop=True), {NEW_ROW: group[NEW_ROW].variable}
    kept = {
        x.attrs["name"]: (NEW_ROW, x.data)
        for key, x in group.coords.items()
        if str(key).startswith(PREDICTOR) and x.attrs["name"] != NEW_ROW
    }
    renamed = _without_slashes([NEW_ROW, name, *kept])
    groups = {"posterior_predictive": xr.Dataset({renamed[name]: draws}, attrs=attrs)}
    if scored:
        observed = group["y_new"].variable.astype(draws.dtype)
        groups["observed_data"] = xr.Dataset({renamed[name]: observed}, rows, attrs)
    if kept:
        groups["constant_data"] = xr.Dataset({renamed[k]: x for k, x in kept.items()}, rows, attrs)
    return with_groups(type(result)(), groups, in_place=True)
