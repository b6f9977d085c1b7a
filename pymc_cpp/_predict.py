"""The one call."""

from collections.abc import Callable
from typing import Any

from pymc_cpp._options import Request
from pymc_cpp._predictor import OneCallPredictor
from pymc_cpp._results.containers import Container, with_groups
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import Seed, flag
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.objective.divergences import Divergence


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
    tolerance: float | None = None,
    per_draw: bool = True,
    extend_inferencedata: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Container:
    """Predict new rows by conformity-based projective prediction (CPP), with no refit.

    For each new row, CPP finds the response whose inclusion least disturbs the leave-one-out
    predictives of the training data. The default is the estimator of Roy and Ghosh, which follows
    outliers almost as far as the posterior mean does. To resist them, pass ``robust=True``.
    For counts, outcomes and other likelihoods, a prediction is an expected response.

    This makes a `Predictor` and calls it once. For many batches of rows, keep one yourself.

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
    tolerance : float, optional
        The error allowed in each draw's result, in predictive sd; 0 solves every draw. By default
        it is 1e-6 where that is cheap. Elsewhere ``prediction`` is within a tenth of its own Monte
        Carlo error. The attr ``accuracy`` says which. With a link, it stays approximate.
    per_draw : bool
        False skips the groups ``cpp`` and ``cpp_predictive``, and their memory.
    extend_inferencedata : bool
        Add the groups to `idata` itself, in place of any earlier ``cpp*`` groups.
    random_seed : int or numpy.random.Generator, optional
        For ``cpp_predictive``, whose rows are drawn jointly; nothing else is random.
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
        If robust mode would predict better, or a result needs care.

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [[1, 6]])
    >>> pymc_cpp.summary(result).loc[0, ["prediction", "plugin"]].astype(float).round(3).tolist()
    [6.067, 6.138]
    """
    in_place = flag(extend_inferencedata, "extend_inferencedata")
    request = Request.checked(interval, ci_prob, per_draw, random_seed)
    table = read_table(X_new, "X_new")
    with single_threaded_blas(), progress_bar(progressbar):
        predictor = OneCallPredictor(
            idata,
            model=model,
            divergence=divergence,
            alpha=alpha,
            approach=approach,
            robust=robust,
            X=X,
            var_name=var_name,
            point_estimate=point_estimate,
            variance_transform=variance_transform,
            tolerance=tolerance,
            progressbar=progressbar,
        )
        return with_groups(idata, predictor.groups(table, y_new, request), in_place=in_place)
