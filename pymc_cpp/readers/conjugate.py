"""Read the fits of `sample_conjugate`, which store their own prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from pymc_cpp._tables import Table
from pymc_cpp._tables.labels import storable
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.model.columns import matrix_columns
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import (
    Prior,
    Rows,
)
from pymc_cpp.readers.fit import Fit, choose_observed
from pymc_cpp.readers.linear_model import linear_model
from pymc_cpp.readers.matching import Covariate, match
from pymc_cpp.readers.specification import ModelSpecification
from pymc_cpp.readers.variables import Draws, Terms, Variables

CONJUGATE_MARK = "pymc_cpp_conjugate"
_LEVEL = "index_level_"
_FALSE_ALARMS = 1e-9


def conjugate_prior(mean: Array, covariance: Array) -> Callable[[float], Prior]:
    """Map sigma to the prior ``N(mean, sigma**2 covariance)``."""
    root = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(mean)), lower=True)
    return lambda sigma: Prior(root / sigma, root @ mean / sigma, -len(mean) * np.log(sigma))


class _ConjugateVariables(Variables):
    def __init__(self, model: LatentGaussianModel, fit: Fit) -> None:
        self.model, self.exact, self.others, self._fit = model, True, [], fit

    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        sigma = theta[:, 0] if theta.size else self._fit.draws("sigma")[origins]
        return {"beta": coefficients, "sigma": sigma}

    def terms(self, free: Draws | None, kept: Array) -> Terms:
        beta, sigma = ((free[x] if free else self._fit.draws(x)) for x in ("beta", "sigma"))
        design, y = self._fit.constants["X"].to_numpy(), self.model.response
        return lambda run: stats.norm.logpdf(y, beta[run] @ design.T, sigma[run, None])

    def posterior(self, free: Draws, kept: Array, generator: np.random.Generator) -> xr.Dataset:
        return self._fit.laid_out(free)


def stored_index(index: pd.Index) -> dict[str, Any]:
    """Return the variables that hold what `storable` loses of an index: its levels and types."""
    if index.nlevels == 1 and index.equals(pd.Index(storable(index))):
        return {}
    variables = {}
    for place in range(index.nlevels):
        level = index.get_level_values(place)
        kind = str(level.dtype) if level.inferred_type == "period" else level.inferred_type
        zone = getattr(level, "tz", None)
        zone = getattr(zone, "key", None) or getattr(zone, "zone", "UTC") if zone else ""
        variables[f"{_LEVEL}{place}"] = "obs", storable(level), {"kind": kind, "time_zone": zone}
    return variables


def _level(stored: xr.DataArray) -> pd.Index:
    level, kind = pd.Index(stored.to_numpy()), stored.attrs["kind"]
    if zone := stored.attrs["time_zone"]:
        return level.tz_localize("UTC").tz_convert(zone)
    if kind == "date":
        return pd.Index(pd.DatetimeIndex(level).date)
    return pd.PeriodIndex(level, dtype=kind) if kind.startswith("period") else level


def _check_draws(model: LatentGaussianModel, beta: Array) -> str:
    """Test independent draws, of shape (T, p), against the exact posterior mean."""
    if len(beta) < 3:
        return "none"
    exact = DensePosterior(
        model.latent(model.hyper.draws[0]), model.response, model.row_weights()
    ).coefficients
    # Sigma's heavy tail can spoil a t test of the draws, but not one of their directions.
    gaps = (beta - exact) / np.maximum(
        np.median(np.abs(beta - exact), axis=0), 1e-9 * np.abs(exact) + 1e-300
    )
    pulls = np.tanh(gaps)
    error = np.maximum(pulls.std(axis=0, ddof=1), 0.5) / np.sqrt(len(beta))
    limit = -stdtrit(len(beta) - 1, _FALSE_ALARMS / len(exact))
    if np.all(np.abs(pulls.mean(axis=0)) <= limit * error):
        return "test of the draws"
    warn(
        "The draws of ['beta'] are far from the posterior that the fit's constant_data and "
        "observed_data imply, and CPP follows those. If you changed them, call sample_conjugate "
        "again."
    )
    return "failed"


def read_conjugate(fit: Fit, var_name: str | None, training: Table | None) -> ModelSpecification:
    """Read a fit of `sample_conjugate`, which stores its own prior."""
    name = choose_observed(list(map(str, fit.observed.data_vars)), var_name)
    stored = {
        key: fit.constants[key].to_numpy().copy() for key in map(str, fit.constants.data_vars)
    }
    predictor = Covariate("X", stored["X"], fit.column_labels("X", 0))

    def log_prior(sigma: Array) -> float:
        return float(-(2 * stored["a0"] + 1) * np.log(sigma[0]) - stored["b0"] / sigma[0] ** 2)

    sigma = fit.draws("sigma").astype(float)
    known = "known_sigma" in stored and np.ptp(sigma) == 0
    model = linear_model(
        stored["X"],
        fit.observed[name].to_numpy().copy(),
        sigma,
        conjugate_prior(stored["prior_mean"], stored["prior_cov"]),
        None if known else log_prior,
    )
    model = replace(model, columns=matrix_columns("X", stored["X"], predictor.labels, "design"))

    def encode(table: Table) -> Rows:
        lone = predictor if "X" in table.blocks else replace(predictor, name=None)
        return {"design": match([lone], table, training)[0]}

    labels = fit.row_labels(name, len(model.response))
    if levels := [_level(x) for key, x in fit.constants.items() if str(key).startswith(_LEVEL)]:
        index = pd.MultiIndex.from_arrays(levels).to_flat_index() if levels[1:] else levels[0]
        labels = index.rename(labels.name)
    attrs = {"reader": "conjugate", "likelihood": "Normal", "approximation": "none"}
    attrs["data_check"] = (
        _check_draws(model, fit.draws("beta")) if "beta" in fit.posterior else "none"
    )
    return ModelSpecification(
        model,
        encode,
        name,
        labels,
        attrs,
        predictor.names(),
        predictor.width,
        variables=lambda: _ConjugateVariables(model, fit),
    )
