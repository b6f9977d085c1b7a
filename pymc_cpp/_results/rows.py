"""Which dimensions of a fit's groups count the training rows, and how to cut them."""

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array

ROW_COUNT = "rows"
"""The attr of a robust posterior that counts its rows, the dropped ones included."""
_UNNAMED = re.compile(r".*_dim_\d+")  # ArviZ's name for an axis that the model did not name


def observed_name(group: xr.Dataset, name: str) -> str:
    """Return a response's name in a group. If some values are missing, PyMC adds a suffix."""
    return f"{name}_observed" if f"{name}_observed" in group else name


class RowAxes(NamedTuple):
    """The leading dimensions of the responses that count the rows; several, for a table's cells."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, responses: xr.DataArray, count: int) -> "RowAxes":
        """Find them in some `responses` with `count` rows."""
        if count not in (sizes := np.cumprod(responses.shape).tolist()):
            raise ValueError(
                f"{responses.name!r} has shape {responses.shape} in one fit, and {count} rows in "
                "robust_posterior. Pass fits to the same rows, that have not been cut before."
            )
        return cls(responses.dims[: (end := sizes.index(count) + 1)], responses.shape[:end])

    def _own_dims(self, variable: xr.DataArray) -> list[Hashable]:
        """Return a variable's dimensions that count the rows, if it has any."""
        dims = [x for x in variable.dims if x in self.dims or _UNNAMED.fullmatch(str(x))]
        dims = list(self.dims) if set(self.dims) <= set(dims) else dims[: len(self.shape)]
        return dims if tuple(variable.sizes[x] for x in dims) == self.shape else []

    def cut(
        self, group: xr.Dataset, kept: Array, earlier: Array, spared: Collection[Hashable] = ()
    ) -> xr.Dataset:
        """Cut a group to the `kept` rows, (n,). It may hold only the `earlier` ones, (n,).

        The `spared` variables are other responses, whose unnamed axes count other rows.
        """
        variables = {}
        for name, x in group.data_vars.items():
            if name in spared and not set(self.dims) <= set(x.dims):
                variables[name] = x
            elif dims := self._own_dims(x):
                variables[name] = _flattened(x, dims).isel({_merged(dims): kept})
            else:
                dim = _merged(list(self.dims))
                short = x.sizes.get(dim) == earlier.sum() and x.sizes[dim] != len(kept)
                variables[name] = x.isel({dim: kept[earlier]}) if short else x
        return xr.Dataset(variables, attrs=group.attrs)


def _merged(dims: list[Hashable]) -> Hashable:
    return "cell" if dims[1:] else dims[0]


def _flattened(variable: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Number the cells of several dimensions in one, which netCDF can hold."""
    if not dims[1:]:
        return variable
    stacked = variable.drop_vars(dims, errors="ignore").stack(cell=dims, create_index=False)
    return stacked.assign_coords(cell=np.arange(stacked.sizes["cell"]))
