"""The user's own model, conditioned on the rows that are not errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._known_rows import as_attr, known_attrs, read_known_rows
from pymc_cpp._preparation import checked_robust_fit
from pymc_cpp._results import advice, report
from pymc_cpp._results.containers import Container, read_groups, with_only
from pymc_cpp._results.groups import provenance
from pymc_cpp._results.pareto import pareto_smooth
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import Seed, seed_entropy
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.robust.driver import KnownRows
from pymc_cpp.core.sampling.hamiltonian import CHAINS, correct
from pymc_cpp.core.sampling.nested import PARETO_LIMIT, nested_draws
from pymc_cpp.readers import Fit, ModelSpecification, read_fit
from pymc_cpp.readers.fit import DROPPED_ROWS
from pymc_cpp.readers.variables import Draws, Variables

Attrs = dict[str, Any]

_UNAFFECTED_GROUPS = "observed_data", "constant_data", "prior", "prior_predictive"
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
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Container:
    """Return the posterior that a refit without the wrong rows would give, with no refit.

    The rows are those that `outliers` flags. The model stays your own: its priors, its likelihood,
    and any scaling by the mean or sd of all rows. The result is an ordinary fit, for
    ``az.summary``, ``pm.sample_posterior_predictive`` or Bambi's ``predict`` and ``interpret``.

    With Normal noise, the draws come from importance sampling. Otherwise short chains of
    Hamiltonian Monte Carlo correct a Normal approximation. Both check themselves against the
    model's own density.

    Parameters
    ----------
    idata, X, var_name, drop, keep, detect, progressbar
        As for `predict`.
    model : pymc.Model or bambi.Model, optional
        By default the model in context. Only a fit of `sample_conjugate` needs none.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        Of the same type as `idata`. Its ``posterior`` has the same variables, dims, coords and
        number of draws, and attrs that say how it was made. The data and prior groups are those of
        `idata`, with all rows. The others, such as ``sample_stats``, no longer hold and are left
        out. If no row is an error, it has your own draws, and all your groups.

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
    with single_threaded_blas(), progress_bar(progressbar):
        training, fit = None if X is None else read_table(X, "X"), Fit(groups)
        specification = read_fit(fit, model, var_name, training, with_variables=True)
        known = read_known_rows(specification.labels, drop, keep, detect)
        with np.errstate(all="ignore"):  # a likelihood is often evaluated far in its tails
            posterior, attrs = _without_errors(specification, known, fit.size, generator)
    attrs = {
        "pymc_cpp_posterior": f"conditioned on the rows of {specification.name} that robust mode "
        "does not take for errors",
        **provenance(),
        **known_attrs(known, specification.labels),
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
    report.log_moves(own, posterior, len(specification.labels))
    kept = {name: groups[name] for name in _UNAFFECTED_GROUPS if name in groups}
    return with_only(idata, {"posterior": posterior} | kept)


def _without_errors(
    specification: ModelSpecification, known: KnownRows, total: int, generator: np.random.Generator
) -> tuple[xr.Dataset | None, Attrs]:
    """Return the posterior group, or None if the user's own holds, and its attrs."""
    assert specification.variables is not None
    robust, review = checked_robust_fit(
        specification, central_posterior(specification.model), known, "posterior"
    )
    flags = robust.findings
    review.warn_of_held_effects()
    if not flags.outlier.any():
        return None, {"method": "the original draws, since no row is an error", "trusted": 1}
    variables = specification.variables()
    start = robust.posterior.model.hyper.draws
    free, attrs, doubt = _draw(variables, ~flags.outlier, start, total, generator)
    advice.warn_if_refit_needed(doubt, specification.labels[flags.outlier])
    advice.warn_of_row_summaries(variables.row_summaries())
    attrs |= {
        "trusted": int(not (doubt or robust.pinned)),
        DROPPED_ROWS: np.flatnonzero(flags.outlier),
        "dropped_labels": as_attr(specification.labels[flags.outlier]),
    }
    return variables.posterior(free, generator), attrs


def _draw(
    variables: Variables, kept: Array, start: Array, total: int, generator: np.random.Generator
) -> tuple[Draws, Attrs, str]:
    """Return draws of the free variables, how they were made, and any reason to doubt them."""
    model = variables.model.with_draws(start)
    posterior = central_posterior(replace(model, weights=model.case_weights * kept))
    smooth = pareto_smooth if variables.exact else None
    nested = nested_draws(posterior, max(total, CHAINS), smooth, generator)
    free = variables.free(nested.theta, nested.coefficients, nested.origins)
    uncorrected = {name: draws[:total] for name, draws in free.items()}
    if variables.exact and nested.pareto_k <= PARETO_LIMIT:
        method = "importance sampling of the hyperparameters, and exact draws of the coefficients"
        return uncorrected, {"method": method, "pareto_k": nested.pareto_k}, ""

    try:
        density = variables.density(kept)
        starts = density.forward({name: draws[:CHAINS] for name, draws in free.items()})
        forget = bool(variables.others) or not nested.resolved
        corrected = correct(density, starts, total, generator, forget=forget)
    except ValueError as error:
        return (
            uncorrected,
            {"method": "a Normal approximation"},
            f"It could not be checked. {error}",
        )
    doubt, doubtful = "", corrected.doubtful
    if doubtful.any():
        names = list(dict.fromkeys(density.owners[doubtful].tolist()))
        doubt = f"The draws of {names} had not settled when their correction ended."
    method = "a Normal approximation, corrected by short chains of Hamiltonian Monte Carlo"
    return density.backward(corrected.draws), {"method": method}, doubt
