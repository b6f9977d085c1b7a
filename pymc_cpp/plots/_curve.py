"""Predictions along one predictor."""

from typing import Any

import numpy as np

from pymc_cpp._results.containers import Container
from pymc_cpp._results.groups import result_group
from pymc_cpp._util.arguments import option
from pymc_cpp.plots._common import (
    DATA,
    FLAGGED,
    PLUGIN,
    Coords,
    axes_for,
    dot_style,
    interval_name,
    interval_tails,
    method_of,
    select,
    with_column,
)

_DWARFING = 10.0  # beyond this factor, flagged rows would flatten the rest


def plot_curve(
    result: Container,
    x_new: Any,
    x_train: Any = None,
    *,
    kind: str = "line",
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot predictions and their interval along one predictor, with flagged training rows marked.

    For the band of a clean response, predict with ``future_errors=False``. For that of the curve
    itself, or of a probability, predict with ``interval="mean"``.

    Parameters
    ----------
    result : InferenceData or DataTree
    x_new : array of shape (m,)
        The predictor's value in each new row, in their order.
    x_train : array of shape (n,), optional
        Its value in each training row, to show the data.
    kind : {"line", "points"}
        Points suit new rows that differ in other predictors too.
    coords : dict, optional
        Selects new rows.
    ci_prob : float, optional
        Take the interval from ``cpp_predictive``, at this probability. By default it is the
        summary's own interval, if there is one.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `result` has neither the interval nor the draws to make it, `x_new` or `x_train` has not
        one value for each row, `coords` matches nothing, or `kind`, `ci_prob` or `ax` is invalid.
    TypeError
        If `result` is not an InferenceData or a DataTree.

    See Also
    --------
    plot_predictive : The whole predictive of a few new rows.
    plot_conformity : The residuals and leverages of the training rows.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[20] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[np.ones(30), x], y, draws=50, random_seed=0)
    >>> x_new = np.linspace(0, 1, 5)
    >>> result = pymc_cpp.predict(fit, np.c_[np.ones(5), x_new], robust=True)
    >>> ax = pymc_cpp.plots.plot_curve(result, x_new, x)
    >>> plt.close(ax.figure)
    """
    as_line = option(kind, "kind", ["line", "points"]) == "line"
    summary = select(with_column(result_group(result, "cpp_summary"), x_new, "x_new"), coords)
    name = summary.attrs["var_name"]
    if own := "lower" in summary and ci_prob in (None, summary.attrs["ci_prob"]):
        level, bounds = summary.attrs["ci_prob"], summary[["lower", "upper"]].to_dataarray().values
    else:
        level, tails = interval_tails(summary.attrs["ci_prob"] if ci_prob is None else ci_prob)
        draws = result_group(result, "cpp_predictive", "per_draw=True, or interval= and ci_prob=")
        bounds = np.quantile(select(draws, coords)[name].to_numpy(), tails, axis=(0, 1))
    order = np.argsort(summary["x"].to_numpy(), kind="stable")
    x, cpp, plugin = (summary[key].to_numpy()[order] for key in ("x", "prediction", "plugin"))

    (axis,) = axes_for(ax)
    if x_train is not None:
        rows = with_column(result_group(result, "cpp_diagnostics"), x_train, "x_train")
        flagged, points = rows["outlier"].to_numpy(), (rows["x"].values, rows["response"].values)
        axis.scatter(
            *(v[~flagged] for v in points),
            color=DATA,
            label="training rows",
            **dot_style(flagged.size),
        )
        if flagged.any():
            usual = np.abs(np.r_[points[1][~flagged], cpp]).max()
            if np.abs(points[1]).max() > _DWARFING * usual > 0:
                axis.set_yscale("symlog", linthresh=usual, linscale=3)
            size = 30 if flagged.sum() < 200 else 6
            axis.scatter(
                *(v[flagged] for v in points),
                size,
                color=FLAGGED,
                marker="x",
                lw=1,
                label="flagged",
            )
    label, colour = method_of(summary)
    band = {
        "color": colour,
        "alpha": 0.2,
        "label": interval_name(summary, level, own=own),
        "zorder": 0,
    }
    if yes_or_no := summary.attrs.get("likelihood") == "Bernoulli":
        name = f"probability of {name}"
    # An interval from 0 to 1 would say nothing.
    telling = not yes_or_no or (own and summary.attrs["interval"] == "mean")
    if telling and as_line:
        axis.fill_between(x, *bounds[:, order], lw=0, **band)
    elif telling:
        axis.vlines(x, *bounds[:, order], lw=4 if len(x) < 100 else 0.5, **band)
    size = 6 if len(x) < 100 else 1
    axis.plot(x, cpp, "-" if as_line else "o", ms=size, color=colour, label=label)
    axis.plot(x, plugin, "--" if as_line else "+", ms=size, color=PLUGIN, label="plug-in")
    axis.set(xlabel=getattr(x_new, "name", None) or "x", ylabel=name)
    axis.legend(fontsize="small", loc="best" if len(x) < 2000 else "upper left")
    return axis
