"""What every reader takes: the groups of a fit."""

import copy
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._tables import text_labels
from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.chains import describe_stuck

RESTORE_DATA = (
    "After pm.set_data, predictive sampling with extend_inferencedata=True can overwrite a fit's "
    "constant_data and observed_data. Put the training data back into the model with pm.set_data, "
    "or pass them as X=, under the names of the pm.Data."
)
DROPPED_ROWS = "dropped_rows"
"""The attr by which a robust posterior is known: the positions of the rows that it leaves out."""
# As PyMC's converter, nutpie, PyMC's own steps, NumPyro (with a minus) and BlackJAX call it.
_LOG_DENSITY = "lp", "logp", "model_logp", "potential_energy", "logdensity"


class UnsupportedError(ValueError):
    """A model cannot be read, whatever its draws."""


class Fit:
    """The groups of a fit that readers use.

    Attributes
    ----------
    posterior, observed, constants, log_likelihood, sample_stats : xarray.Dataset
        Empty where the fit has no such group.
    statistics : dict
        For each variable of `sample_stats`, its name without the step's number, which PyMC's Zarr
        and McBackend traces put first.
    size : int
        The number of draws in all chains.
    """

    def __init__(self, groups: Mapping[str, xr.Dataset]) -> None:
        if "posterior" not in groups:
            raise ValueError(
                f"idata has no posterior group, only {list(groups)}. Pass the result of pm.sample."
            )
        posterior = groups["posterior"]
        if DROPPED_ROWS in posterior.attrs:
            raise ValueError(
                "idata comes from robust_posterior, so it is conditioned on only some of the "
                "model's rows. Pass the original fit; to predict as this one would, add "
                "robust=True and future_errors=False."
            )
        if "sample" in posterior.dims and "draw" not in posterior.dims:
            raise ValueError(
                "The posterior's chain and draw are stacked. Pass the fit as it was before "
                "az.extract; thin it with idata.sel(draw=slice(None, None, 10))."
            )
        # xarray can hold a variable with dims ("k", "k"), but can do next to nothing with it.
        for name, x in posterior.data_vars.variables.items():
            if len(set(x.dims)) < x.ndim:
                dims = [f"{dim}{'_' * x.dims[:i].count(dim)}" for i, dim in enumerate(x.dims)]
                posterior = posterior.drop_vars([name]).assign({name: (dims, x.data)})
        absent = [dim for dim in ("chain", "draw") if dim not in posterior.dims]
        self.posterior = posterior.expand_dims(absent) if absent else posterior
        self.size = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if self.size == 0:
            raise ValueError("The posterior group holds no draws. Check how it was sliced.")
        self.observed = groups.get("observed_data", xr.Dataset())
        self.constants = groups.get("constant_data", xr.Dataset())
        self.log_likelihood = groups.get("log_likelihood", xr.Dataset())
        self.sample_stats = groups.get("sample_stats", xr.Dataset())
        self.statistics = {x: re.sub(r"^sampler_\d+__", "", str(x)) for x in self.sample_stats}

    @cached_property
    def stuck(self) -> str:
        """What to say of chains that are stuck; empty if none is."""
        return describe_stuck(self.posterior)

    @property
    def from_mcmc(self) -> bool:
        """Whether the draws bear the marks of MCMC, and not of an approximation such as ADVI."""
        return self.posterior.sizes["chain"] > 1 or "tuning_steps" in self.posterior.attrs

    def with_draws(self, changes: Mapping[str, Any]) -> "Fit":
        """Return a copy in which some variables have other draws."""
        changed = copy.copy(self)
        changed.posterior = self.posterior.assign(changes)
        return changed

    def beside_draws(self, record: xr.DataArray | None) -> Array | None:
        """Align another group's variable with the draws, giving shape (T, k), if that can be."""
        if record is None or record.dtype.kind != "f":
            return None
        absent = [dim for dim in ("chain", "draw") if dim not in record.dims]
        record = record.expand_dims(absent) if absent else record
        values = record.variable.transpose("chain", "draw", ...)
        for dim in ("chain", "draw"):
            ours, theirs = self.posterior.get_index(dim), record.get_index(dim)
            if not ours.equals(theirs):  # one of the groups was sliced
                if not theirs.is_unique or (positions := theirs.get_indexer(ours)).min() < 0:
                    return None
                values = values.isel({dim: positions})
        return values.to_numpy().reshape(self.size, -1)

    def log_densities(self) -> list[Array]:
        """Return the sampler's records, each of shape (T,); one for each step that keeps any."""
        names = [key for key, name in self.statistics.items() if name in _LOG_DENSITY]
        tables = [self.beside_draws(self.sample_stats[name]) for name in names]
        # One record under two names is not the mark of two steps.
        records = {x.tobytes(): x for table in tables if table is not None for x in table.T}
        return [x for x in records.values() if np.isfinite(x).any()]

    def _order(self, name: str, dims: Sequence[str | None]) -> list[Hashable]:
        own = [x for x in self.posterior.variables[name].dims if x not in ("chain", "draw")]
        return ["chain", "draw", *(dims if set(dims) == set(own) else own)]

    def values(self, name: str, dims: Sequence[str | None] = ()) -> Array:
        """Return a variable's draws, of shape (T, ...), with axes in the order of `dims`."""
        values = self.posterior.variables[name].transpose(*self._order(name, dims)).to_numpy()
        return values.reshape(self.size, *values.shape[2:])

    def draws(self, name: str, dims: Sequence[str | None] = ()) -> Array:
        """Return those `values`, if they are finite."""
        if not np.isfinite(values := self.values(name, dims)).all():
            raise ValueError(
                f"The draws of {name!r} hold NaN or infinity. Drop those draws, or sample again."
            )
        return values

    def laid_out(
        self, draws: Mapping[str, Array], dims: Callable[[str], Sequence[str | None]] = lambda _: ()
    ) -> xr.Dataset:
        """Give other draws of some variables the dims, coords and types of those here."""
        variables = {}
        for name in filter(self.posterior.__contains__, draws):
            own, order = self.posterior.variables[name], self._order(name, dims(name))
            values = draws[name].reshape([own.sizes[x] for x in order]).astype(own.dtype)
            variables[name] = xr.Variable(order, values, own.attrs).transpose(*own.dims)
        return self.posterior[list(variables)].assign(variables)

    def row_labels(self, name: str, n: int) -> pd.Index:
        """Return the training rows' labels, named after their dimension."""
        variable = self.observed.get(name)
        if variable is None or variable.size != n or n not in variable.shape:
            return pd.RangeIndex(n, name=f"{name}_dim_0")
        dim = variable.dims[variable.shape.index(n)]
        index = variable.indexes.get(dim, pd.RangeIndex(n))
        return (index.to_flat_index() if isinstance(index, pd.MultiIndex) else index).rename(dim)

    def column_labels(self, name: str, row_axis: int) -> tuple[str, ...] | None:
        """Return the names of a constant matrix's columns, if it has any."""
        variable = self.constants.get(name)
        if variable is None or variable.ndim != 2:
            return None
        return text_labels(variable.indexes.get(variable.dims[1 - row_axis]))


def choose_observed(names: Sequence[str], var_name: str | None) -> str:
    """Return the observed variable to predict."""
    if not names:
        raise ValueError(
            "There is no observed variable to predict. CPP needs a "
            "likelihood with observed=, and a fit that keeps its observed_data. A "
            "likelihood in a pm.Potential, such as that of gp.MarginalApprox, cannot be read; "
            "gp.HSGP is a fast approximation that can."
        )
    if var_name is None and len(names) == 1:
        return names[0]
    if var_name is None:
        raise ValueError(
            f"There are several observed variables, {list(names)}, and CPP predicts one. "
            "Choose it with var_name=."
        )
    if var_name not in names:
        raise ValueError(f"var_name={var_name!r} is not observed. Choose one of {list(names)}.")
    return var_name
