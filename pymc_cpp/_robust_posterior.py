"""The user's own model, conditioned on the rows that are not errors."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._known_rows import as_attr, known_attrs
from pymc_cpp._results import advice, report
from pymc_cpp._results.containers import Container, read_groups, with_only
from pymc_cpp._results.groups import provenance
from pymc_cpp._results.rows import ROW_COUNT, RowAxes, observed_name
from pymc_cpp._routes import open_route
from pymc_cpp._util.arguments import Seed, seed_entropy
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.readers.fit import DROPPED_ROWS, Fit
from pymc_cpp.readers.variables import Terms

_UNAFFECTED_GROUPS = "observed_data", "constant_data", "prior", "prior_predictive"
_BATCH_VALUES = 2**21
_SAMPLER_ATTRS = "sampling_time", "tuning_steps", "inference_library", "inference_library_version"


def robust_posterior(
    idata: Container,
    *,
    model: Any = None,
    X: Any = None,
    var_name: str | None = None,
    drop: Any = None,
    keep: Any = None,
    detect: bool = True,
    refit: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Container:
    """Return the posterior that a refit without the wrong rows would give.

    The rows are those that `outliers` flags. The model stays your own: its priors, its likelihood,
    and any scaling by the mean or sd of all rows. The result is an ordinary fit, for
    ``az.summary``, ``pm.sample_posterior_predictive`` or Bambi's ``predict`` and ``interpret``.

    With Normal noise, the draws come from importance sampling. Otherwise short chains of
    Hamiltonian Monte Carlo correct a Normal approximation. Both check themselves against the
    model's own density. Any other model is sampled again by PyMC, with those rows masked.

    Parameters
    ----------
    idata, X, var_name, drop, keep, detect, progressbar
        As for `predict`.
    model : pymc.Model or bambi.Model, optional
        By default the model in context. Only a fit of `sample_conjugate` needs none.
    refit : {"auto", "never", "always"}
        Whether to sample the model again with PyMC. "auto" does so where the fast route cannot read
        the model, or its result fails its check. That needs a log-likelihood for each row.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        Of the same type as `idata`. Its ``posterior`` has the same variables, dims, coords and
        number of draws, and attrs that say how it was made. The data and prior groups are those of
        `idata`, with all rows. Any ``log_likelihood`` is computed again, for the kept rows. The
        others, such as ``sample_stats``, no longer hold and are left out. If no row is an error, it
        has your own draws, and all your groups.

    Raises
    ------
    ValueError
        If the model is missing or not supported, or the draws did not come from the model and its
        data.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.

    Warns
    -----
    CPPWarning
        If the draws fail their check, a variable cannot be computed again, or the flags need care.
        Also if a kept row, whose predictor looks wrong, holds an effect down.
    MisfitWarning
        If the model may be wrong, and not the rows that robust mode drops.

    See Also
    --------
    outliers : The rows that are left out, and why.
    kept_rows : Cut the result to the kept rows, for ArviZ's scores and checks.
    predict : Predict new rows. Give it the original fit, with ``robust=True``.

    References
    ----------
    Rue, H., Martino, S. and Chopin, N. (2009). "Approximate Bayesian inference for latent Gaussian
    models by using integrated nested Laplace approximations". JRSS B 71(2).

    Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). "Pareto smoothed importance
    sampling". Journal of Machine Learning Research 25(72).

    Examples
    --------
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 60)
    >>> y = x + np.random.default_rng(0).normal(0, 0.3, 60) + 9 * (np.arange(60) % 20 == 0)
    >>> fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)
    >>> clean = pymc_cpp.robust_posterior(fit, random_seed=0)
    >>> [round(float(x["posterior"]["sigma"].mean()), 1) for x in (fit, clean)]
    [2.0, 0.3]
    """
    generator, groups = np.random.default_rng(seed_entropy(random_seed)), read_groups(idata)
    options = {"progressbar": progressbar, "with_variables": True}
    route = open_route(idata, model, X, var_name, (drop, keep, detect), refit, **options)
    dropped, labels = route.find("posterior"), route.labels
    posterior = None
    attrs = {"method": "the original draws, since no row is an error", "trusted": 1}
    if dropped.any():
        posterior, attrs, doubt, terms = route.condition(~dropped, generator)
        advice.warn_if_refit_needed(doubt, labels[dropped])
        attrs = {"trusted": int(not doubt), **attrs, DROPPED_ROWS: np.flatnonzero(dropped)}
        attrs |= {"dropped_labels": as_attr(labels[dropped]), ROW_COUNT: len(labels)}
    attrs = {
        "pymc_cpp_posterior": f"conditioned on the rows of {route.name} that robust mode does not "
        "take for errors",
        **provenance(),
        **known_attrs(route.known, labels),
        **route.attrs(),
        **attrs,
    }
    if posterior is None:
        groups = {k: x for k, x in groups.items() if k != "cpp" and not k.startswith("cpp_")}
        return with_only(idata, groups | {"posterior": groups["posterior"].assign_attrs(attrs)})

    own = groups["posterior"]
    # A transformed copy, such as sigma_log__, is of no use without the sampler.
    lost = [str(x) for x in own.data_vars if x not in posterior and not str(x).endswith("__")]
    advice.warn_of_lost_variables(lost)
    posterior = posterior[[x for x in own.data_vars if x in posterior]]
    posterior = posterior.squeeze([x for x in ("chain", "draw") if x not in own.dims])
    posterior.attrs = {k: x for k, x in own.attrs.items() if k not in _SAMPLER_ATTRS} | attrs
    report.log_moves(Fit(groups).posterior, posterior, len(labels))
    repeating = [x for x in posterior.data_vars if own.variables[x].dims != posterior[x].dims]
    posterior = posterior.assign(
        {x: own.variables[x].copy(data=posterior[x].data) for x in repeating}
    )
    kept = {name: groups[name] for name in _UNAFFECTED_GROUPS if name in groups}
    if "log_likelihood" in groups:
        kept |= _log_likelihood(groups["log_likelihood"], route.name, posterior, terms, ~dropped)
    return with_only(idata, {"posterior": posterior} | kept)


def _log_likelihood(
    own: xr.Dataset, name: str, posterior: xr.Dataset, terms: Terms, kept: Array
) -> dict[str, xr.Dataset]:
    """Lay out the `kept` rows' terms like the user's `own` group, if that has one for each row."""
    name, draws = observed_name(own, name), [x for x in ("chain", "draw") if x in posterior.dims]
    row = own.get(name, xr.DataArray()).isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    others = [x for x in own if x != name or row.size != len(kept)]
    advice.warn_of_lost_terms(others)
    if row.size != len(kept):
        return {}
    row = RowAxes.of(row, len(kept)).cut(row.to_dataset(), kept, kept)[name]
    sizes = [posterior.sizes[x] for x in draws]
    values = np.empty((np.prod(sizes, dtype=int), row.size))
    with np.errstate(all="ignore"):
        for run in runs(len(values), max(_BATCH_VALUES // len(kept), 1)):
            values[run] = terms(run)[:, kept]
    variable = [*draws, *row.dims], values.reshape(*sizes, *row.shape)
    coords = dict(row.coords) | {x: posterior[x] for x in draws}
    return {"log_likelihood": xr.Dataset({name: variable}, coords, own.attrs | provenance())}
