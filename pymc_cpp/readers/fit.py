"""What every reader takes, a `Fit`, and what it gives, a `Reading`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp.core.form import Array, GaussianForm, Rows
from pymc_cpp.core.predictive import NoiseMixture
from pymc_cpp.readers.matching import Predictor
from pymc_cpp.readers.table import Table, text_labels


class Fit:
    """The groups of a fit that readers use.

    Attributes
    ----------
    posterior, observed, constants, log_likelihood : xarray.Dataset
        Empty where the fit has no such group.
    size : int
        The number of draws in all chains.
    """

    def __init__(self, groups: Mapping[str, xr.Dataset]) -> None:
        if "posterior" not in groups:
            raise ValueError(
                f"idata has no posterior group, only {list(groups)}. Pass the result of pm.sample."
            )
        posterior = groups["posterior"]
        if "sample" in posterior.dims:
            raise ValueError(
                "The posterior's chain and draw are stacked. Pass the fit as it was before "
                "az.extract; thin it with idata.sel(draw=slice(None, None, 10))."
            )
        absent = [dim for dim in ("chain", "draw") if dim not in posterior.dims]
        self.posterior = posterior.expand_dims(absent) if absent else posterior
        self.size = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if self.size == 0:
            raise ValueError("The posterior group holds no draws. Check how it was sliced.")
        self.observed = groups.get("observed_data", xr.Dataset())
        self.constants = groups.get("constant_data", xr.Dataset())
        self.log_likelihood = groups.get("log_likelihood", xr.Dataset())

    def draws(self, name: str, dims: Sequence[str | None] = ()) -> Array:
        """Return a variable's draws, of shape (T, ...), with axes in the order of `dims`."""
        variable = self.posterior.variables[name]
        order = dims if set(dims) == set(variable.dims) - {"chain", "draw"} else (...,)
        values = variable.transpose("chain", "draw", *order).to_numpy()
        if not np.isfinite(values).all():
            raise ValueError(
                f"The draws of {name!r} hold NaN or infinity. Drop those draws, or sample again."
            )
        return values.reshape(self.size, *values.shape[2:])

    def row_labels(self, name: str, n: int) -> pd.Index:
        """Return the training rows' labels, named after their dimension."""
        variable = self.observed.get(name)
        if variable is None or variable.shape != (n,):
            return pd.RangeIndex(n, name=f"{name}_dim_0")
        dim = variable.dims[0]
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
            "There is no observed variable to predict. CPP needs a Normal, Student-t or "
            "gp.Marginal likelihood with observed=, and a fit that keeps its observed_data. A "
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


@dataclass(frozen=True)
class Reading:
    """A fit as a Gaussian form, with the names needed to label results.

    Attributes
    ----------
    form : GaussianForm
    encode : callable
        Checks a table of new rows, and encodes it for ``form.new_rows``.
    name : str
        The observed variable.
    labels : pandas.Index
        The training rows' labels, named after their dimension.
    attrs : dict
        What was read or inferred, and any approximation.
    predictors : sequence of Predictor
    mixture : NoiseMixture
        The distribution of new noise.
    """

    form: GaussianForm
    encode: Callable[[Table], Rows]
    name: str
    labels: pd.Index
    attrs: dict[str, str]
    predictors: Sequence[Predictor] = ()
    mixture: NoiseMixture = field(default_factory=NoiseMixture)
