"""The one call."""

from collections.abc import Callable
from typing import Any

from pymc_cpp import _cautions
from pymc_cpp._arguments import Seed, flag, seed_entropy
from pymc_cpp._containers import Container, default_ci_prob, with_groups
from pymc_cpp._groups import build_groups
from pymc_cpp._preparation import Prepared, choose_alpha, prepare, read_inputs
from pymc_cpp._progress import ProgressBar
from pymc_cpp._settings import Settings
from pymc_cpp._tables import read_response
from pymc_cpp.core.divergences import Divergence, resolve_divergence
from pymc_cpp.core.estimator import Estimator
from pymc_cpp.core.form import Array
from pymc_cpp.core.memory import require_memory
from pymc_cpp.core.outputs import Job
from pymc_cpp.core.parallel import single_threaded_blas
from pymc_cpp.readers.fit import Reading


def predict(
    idata: Container,
    X_new: Any,
    *,
    model: Any = None,
    divergence: str | Divergence = "dpd",
    alpha: float | str = 1.0,
    approach: str = "drawwise",
    robust: bool = False,
    y_new: Any = None,
    interval: str | None = None,
    ci_prob: float | None = None,
    X: Any = None,
    var_name: str | None = None,
    point_estimate: str = "mean",
    variance_transform: str | Callable[[Array], Array] | None = None,
    per_draw: bool = True,
    extend_inferencedata: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Container:
    """Predict new rows by conformity-based projective prediction (CPP), with no refit.

    For each new row, CPP finds the response whose inclusion least disturbs the leave-one-out
    predictives of the training data. The default is the estimator of Roy and Ghosh, which follows
    outliers almost as far as the posterior mean does. To resist them, pass ``robust=True``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, from PyMC, Bambi or `sample_conjugate`.
    X_new : array, DataFrame, xarray object or dict, with m rows
        The raw new predictors. A dict is keyed by the names of the model's ``pm.Data``. Columns
        match by name where the fit has names for them, and else by position. If it is backed by
        Dask, the groups are lazy.
    model : pymc.Model or bambi.Model, optional
        By default the model in context. With none, a linear regression is inferred from `idata`.
    divergence : {"dpd", "hellinger", "bhattacharyya"} or Divergence
    alpha : float or "auto"
        The parameter of the density power divergence; "auto" cross-validates it.
    approach : {"drawwise", "I", "averaged", "II"}
        Minimise for each draw, or minimise the objective averaged over the draws.
    robust : bool
        Discount the training rows that do not conform, and move the hyperparameter draws to
        match. This is an extension by this package, not the paper's method.
    y_new : array or Series of shape (m,), optional
        Held-out responses to score. A missing value leaves its row unscored.
    interval : {"predictive", "jackknife+"}, optional
    ci_prob : float, optional
        The interval's probability; by default ArviZ's ``rcParams["stats.ci_prob"]``.
    X : array, DataFrame, xarray object or dict, with n rows, optional
        The training predictors, laid out like `X_new`, where the fit does not hold or name them.
    var_name : str, optional
        The observed variable to predict, if there are several.
    point_estimate : {"mean", "median"}
        How the drawwise minimisers become ``prediction``.
    variance_transform : {"truncate", "scale"} or callable, optional
        The paper's transform of the draws of the noise variance: cap them at their 90% quantile,
        scale them to the MAD of the leave-one-out residuals, or apply a function from and to
        shape (draws,).
    per_draw : bool
        False skips the groups ``cpp`` and ``cpp_predictive``, and their memory.
    extend_inferencedata : bool
        Add the groups to `idata` itself, in place of any earlier ``cpp*`` groups.
    random_seed : int or numpy.random.Generator, optional
        For ``cpp_predictive``; nothing else is random.
    progressbar : bool
        Show a bar in runs longer than a second.

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata`, and four more. ``cpp_summary`` has one value for each new row, and
        ``cpp_diagnostics`` one for each training row. ``cpp`` (drawwise only) and
        ``cpp_predictive`` have shape (chain, draw, m). The spread of ``cpp`` is not predictive
        uncertainty; that is in ``cpp_predictive``.

    Warns
    -----
    CPPWarning
        If the training data hold outliers and `robust` is False, or a result needs care.

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [[1, 6]])
    >>> pymc_cpp.summary(result).loc[0, ["prediction", "plugin"]].astype(float).round(3).tolist()
    [6.067, 6.138]
    """
    settings = Settings(
        divergence=divergence,
        alpha=alpha,
        approach=approach,
        point_estimate=point_estimate,
        robust=robust,
        variance_transform=variance_transform,
        interval=interval,
        ci_prob=default_ci_prob() if ci_prob is None else ci_prob,
        per_draw=per_draw,
    )
    in_place = flag(extend_inferencedata, "extend_inferencedata")
    entropy = seed_entropy(random_seed)

    with single_threaded_blas():
        fit, reading, table = read_inputs(idata, X_new, model, X, var_name)
        if y_new is not None:
            y_new = read_response(y_new, "y_new", table, allow_missing=True)
            if reading.transform is not None:
                y_new = reading.transform.on_model_scale(y_new, table, reading.form.response)
        if table.lazy:
            from pymc_cpp import _lazy
        else:
            _require_output_memory(len(table.index), fit.size, settings)
        rows = reading.encode(_lazy.first_row(table) if table.lazy else table)

        with ProgressBar(len(table.index), progressbar) as bar:
            prepared = prepare(reading, settings.robust, settings.variance_transform)
            settings.alpha, curve = (
                choose_alpha(prepared) if settings.tuned else (settings.alpha, {})
            )
            job = _plan(reading, prepared, settings, y_new is not None, entropy, bar.tick)
            if table.lazy:
                outputs = _lazy.lazy_outputs(job, reading.encode, table, y_new)
            else:
                outputs = job.run(rows, y_new, report=bar.begin_chunk)
            diagnostics = _diagnostics(job.estimator, prepared.outlier)

    if not table.lazy:
        _cautions.warn_if_unconverged(outputs["converged"])
        if y_new is not None:
            _cautions.warn_if_other_scale(y_new, outputs, reading.form.response, reading.name)
        if not settings.robust:
            _cautions.warn_if_isolated(outputs, diagnostics["leverage"], reading.labels)
    if settings.interval == "jackknife+":
        _cautions.warn_if_unbounded(len(reading.labels), settings.ci_prob)

    groups = build_groups(
        outputs if y_new is None else outputs | {"y_new": y_new},
        diagnostics,
        name=reading.name,
        posterior=fit.posterior,
        new_labels=table.index,
        training_labels=reading.labels,
        attrs=settings.attrs() | prepared.attrs | reading.attrs | curve,
    )
    return with_groups(idata, groups, in_place=in_place)


def _require_output_memory(m: int, draws: int, settings: Settings) -> None:
    per_draw_groups = settings.per_draw * (1 + (settings.approach == "drawwise"))
    require_memory(
        8 * m * (8 + per_draw_groups * draws),
        f"The output for {m:,} new rows and {draws:,} draws",
        "Pass per_draw=False for the summary alone, thin the draws, or pass X_new as a Dask array.",
    )


def _plan(
    reading: Reading,
    prepared: Prepared,
    settings: Settings,
    scored: bool,
    entropy: int,
    tick: Callable[[float], None],
) -> Job:
    estimator = Estimator(prepared.form, tick)
    return Job(
        estimator=estimator,
        ordinary=estimator if prepared.form is reading.form else Estimator(reading.form),
        mixture=prepared.mixture,
        ordinary_mixture=reading.mixture,
        divergence=resolve_divergence(settings.divergence, settings.alpha),
        averaged=settings.approach == "averaged",
        median=settings.point_estimate == "median",
        per_draw=settings.per_draw,
        scored=scored,
        grouped=reading.grouped,
        interval=settings.interval,
        level=settings.ci_prob,
        entropy=entropy,
    )


def _diagnostics(estimator: Estimator, outlier: Array) -> dict[str, Array]:
    mean, sd, leverage = estimator.training_summary()
    weights = estimator.form.row_weights()
    return {
        "loo_mean": mean,
        "loo_sd": sd,
        "response": estimator.form.response.copy(),
        "leverage": leverage,
        "weight": weights / max(weights.max(), 1.0),
        "outlier": outlier,
    }
