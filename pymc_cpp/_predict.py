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
    drop: Any = None,
    keep: Any = None,
    detect: bool = True,
    future_errors: bool = True,
    sample_new_groups: bool | None = None,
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
        Dask, the groups are lazy. Where a latent series has one step for each training row, the
        new rows continue it in their order.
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
    drop, keep : labels, a slice of labels, or a boolean Series, optional
        In robust mode, training rows that are known to be wrong, and to be right. The labels are
        those of `outliers`.
    detect : bool
        In robust mode, whether to look for errors besides those in `drop`.
    future_errors : bool
        In robust mode, whether new responses may be errors too, as often and as large as those
        of the training rows. False gives the draws, intervals and densities of a clean response.
    sample_new_groups : bool, optional
        Whether a label or a number that the model lacks is a new group, with effects from the
        population that its rows share, or an error. By default it is a new group only in Bambi.
    y_new : array or Series of shape (m,), optional
        Held-out responses to score. A missing value leaves its row unscored.
    interval : {"predictive", "mean", "jackknife+"}, optional
        "mean" bounds the expected response, such as a rate or a probability. The others bound a
        new response.
    ci_prob : float, optional
        The interval's probability; by default ArviZ's ``rcParams["stats.ci_prob"]``.
    X : array, DataFrame, xarray object or dict, with n rows, optional
        The training predictors, laid out like `X_new`, where the fit does not hold or name them.
    var_name : str, optional
        The observed variable to predict, if there are several.
    point_estimate : {"mean", "median"}
        Whether ``prediction`` is the mean or the median of the ``cpp`` draws. It changes nothing
        else.
    variance_transform : {"truncate", "scale"} or callable, optional
        The paper's transform of the draws of the noise variance: cap them at their 90% quantile,
        scale them to the MAD of the leave-one-out residuals, or apply a function from and to
        shape (draws,).
    tolerance : float, optional
        The error allowed in each draw's result, in predictive sd; 0 solves every draw. By default
        it is 1e-6 where that is cheap. Elsewhere ``prediction`` is within 0.01 predictive sd,
        checked at held-out draws. The attr ``accuracy`` says which. Under a link, each solve
        stays approximate.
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
        uncertainty; that is in ``cpp_predictive``. Ordered responses also get
        ``cpp_probabilities``, of shape (m, categories).

        ``plugin``, in ``cpp_summary``, is your ordinary posterior mean. Where the model is read
        approximately (a link, Student-t noise, a recovered prior), it comes from your own draws.

    Raises
    ------
    ValueError
        If an option is invalid, the model is not supported, the draws did not come from the model
        and its data, or `X_new` or `y_new` does not match the training data.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.
    MemoryError
        If the work or its result would not fit in the memory available.

    Warns
    -----
    CPPWarning
        If robust mode would predict better, or a result needs care.
    MisfitWarning
        If the model may be wrong, and not the rows that robust mode drops.

    See Also
    --------
    Predictor : Prepare a fit once, for many batches of new rows.
    summary : The predictions as a DataFrame.
    robust_posterior : The posterior without the wrong rows, for effects and contrasts.
    outliers : Which rows those are, and why.
    compare : Whether CPP predicts your data better than the plug-in.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Barber, R. F., Candès, E. J., Ramdas, A. and Tibshirani, R. J. (2021). "Predictive
    inference with the jackknife+". Annals of Statistics 49(1).

    Examples
    --------
    The data follow ``y = 1 + 2 * x``, but the last response is an outlier. One short chain keeps
    the example quick; sample as usual in real work.

    >>> import numpy as np, pymc as pm, pymc_cpp
    >>> x = np.linspace(-1, 1, 30)
    >>> y = 1 + 2 * x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[29] += 8
    >>> with pm.Model() as model:
    ...     intercept, slope = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 5)
    ...     mu = intercept + slope * pm.Data("x", x)
    ...     _ = pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)
    ...     idata = pm.sample(
    ...         200, tune=200, chains=1, nuts_sampler="pymc", progressbar=False, random_seed=0
    ...     )
    >>> result = pymc_cpp.predict(idata, {"x": [1.0]}, model=model, robust=True, progressbar=False)

    At ``x = 1`` the line is at 3. The outlier pulls the posterior mean up, but not robust CPP.

    >>> row = pymc_cpp.summary(result).loc[0]
    >>> print(f"robust CPP {row['prediction']:.0f}, plug-in {row['plugin']:.0f}")
    robust CPP 3, plug-in 4
    >>> np.flatnonzero(result["cpp_diagnostics"]["outlier"]).tolist()
    [29]
    """
    in_place = flag(extend_inferencedata, "extend_inferencedata")
    request = Request.checked(
        interval, ci_prob, per_draw, random_seed, future_errors, sample_new_groups
    )
    table = read_table(X_new, "X_new")
    with single_threaded_blas(), progress_bar(progressbar):
        predictor = OneCallPredictor(
            idata,
            model=model,
            divergence=divergence,
            alpha=alpha,
            approach=approach,
            robust=robust,
            drop=drop,
            keep=keep,
            detect=detect,
            X=X,
            var_name=var_name,
            point_estimate=point_estimate,
            variance_transform=variance_transform,
            tolerance=tolerance,
            progressbar=progressbar,
        )
        return with_groups(idata, predictor.groups(table, y_new, request), in_place=in_place)
