"""Plots of the predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_cpp._results.containers import Container, default_ci_prob
from pymc_cpp._results.groups import NEW_ROW, result_group
from pymc_cpp._util.arguments import option, probability
from pymc_cpp._util.arrays import Array
from pymc_cpp.plots._common import (
    CPP,
    DATA,
    FLAGGED,
    PLUGIN,
    ROBUST,
    Coords,
    axes_for,
    dot_style,
    select,
    with_column,
)

_PANELS = 6


def _method(group: xr.Dataset) -> str:
    return "robust CPP" if group.attrs["robust"] else "CPP"


def _tails(ci_prob: float | None) -> tuple[float, list[float]]:
    level = probability(default_ci_prob() if ci_prob is None else ci_prob, "ci_prob")
    return level, [(1 - level) / 2, (1 + level) / 2]


def plot_predictive(
    result: Container, *, coords: Coords = None, ci_prob: float | None = None, ax: Any = None
) -> Array:
    """Plot the CPP predictive of some new rows, beside the ordinary one and the held-out value.

    The ordinary posterior predictive is drawn as a Normal with its mean and sd. The ticks at
    the foot are the draws of ``a*``; their spread is not predictive uncertainty.

    Parameters
    ----------
    result : InferenceData or DataTree
    coords : dict, optional
        Such as ``{"new_row": [3, 7]}``. By default the first six rows.
    ci_prob : float, optional
        The probability of the shaded interval.
    ax : array of Axes, optional
        One for each row.

    Returns
    -------
    ndarray of Axes
    """
    level, tails = _tails(ci_prob)

    def chosen(name: str) -> xr.Dataset:
        group = result_group(result, name, "per_draw=True")
        return select(group, coords) if coords else group.isel({NEW_ROW: slice(_PANELS)})

    predictive, summary = chosen("cpp_predictive"), chosen("cpp_summary")
    name, count = summary.attrs["var_name"], summary.sizes[NEW_ROW]
    if count > 4 * _PANELS:
        raise ValueError(
            f"coords selects {count} rows, each a panel. Select at most {4 * _PANELS}."
        )
    centres = (
        chosen("cpp")[name] if summary.attrs["approach"] == "drawwise" else summary["prediction"]
    )
    axes = axes_for(ax, count)
    for i, axis in enumerate(axes):
        row, own = predictive.isel({NEW_ROW: i}), summary.isel({NEW_ROW: i})
        draws = row[name].to_numpy().ravel()
        # Very heavy tails have no sd.
        sd, plugin_sd = np.nan_to_num(
            [own["sd"], row["plugin_sd"]], posinf=stats.iqr(draws, scale="normal")
        )
        ordinary = stats.norm(float(own["plugin"]), plugin_sd)
        near = float(own["prediction"]) + sd * np.linspace(-4.5, 4.5, 200)
        low, high = np.quantile(draws, tails)
        grid = np.union1d(
            np.r_[near, low, high], ordinary.mean() + ordinary.std() * np.linspace(-3.3, 3.3, 200)
        )
        # The bandwidth follows the clean noise, which a few wild draws would otherwise swamp.
        width = sd * draws.size**-0.2
        density = stats.norm.pdf(grid[:, None], draws, width).mean(axis=1)
        axis.plot(grid, density, color=CPP, label=f"{_method(summary)} predictive")
        inside = (low <= grid) & (grid <= high)
        axis.fill_between(
            grid, density, where=inside, color=CPP, alpha=0.2, lw=0, label=f"{level:.0%} interval"
        )
        axis.plot(grid, ordinary.pdf(grid), color=PLUGIN, ls="--", label="posterior predictive")
        ticks = centres.isel({NEW_ROW: i}).to_numpy().ravel()
        axis.plot(ticks, 0 * ticks, "|", color=ROBUST, ms=14, label="draws of a* (no noise)")
        if "y_new" in row.coords and np.isfinite(float(row["y_new"])):
            axis.axvline(float(row["y_new"]), color="k", lw=1, label="held-out value")
        axis.set(title=f"row {row[NEW_ROW].to_numpy()}", xlabel=name, yticks=[])
    axes[0].legend(fontsize="x-small")
    return axes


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
    """
    as_line = option(kind, "kind", ["line", "points"]) == "line"
    summary = select(with_column(result_group(result, "cpp_summary"), x_new, "x_new"), coords)
    name = summary.attrs["var_name"]
    if "lower" in summary and ci_prob in (None, summary.attrs["ci_prob"]):
        level, bounds = summary.attrs["ci_prob"], summary[["lower", "upper"]].to_dataarray().values
    else:
        level, tails = _tails(ci_prob)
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
            size = 30 if flagged.sum() < 200 else 6
            axis.scatter(
                *(v[flagged] for v in points),
                size,
                color=FLAGGED,
                marker="x",
                lw=1,
                label="flagged",
            )
    band = {"color": CPP, "alpha": 0.2, "label": f"{level:.0%} interval", "zorder": 0}
    if as_line:
        axis.fill_between(x, *bounds[:, order], lw=0, **band)
    else:
        axis.vlines(x, *bounds[:, order], lw=4 if len(x) < 100 else 0.5, **band)
    size = 6 if len(x) < 100 else 1
    axis.plot(x, cpp, "-" if as_line else "o", ms=size, color=CPP, label=_method(summary))
    axis.plot(x, plugin, "--" if as_line else "+", ms=size, color=PLUGIN, label="plug-in")
    axis.set(xlabel=getattr(x_new, "name", None) or "x", ylabel=name)
    axis.legend(fontsize="small", loc="best" if len(x) < 2000 else "upper left")
    return axis


def plot_gain(
    results: Container | Sequence[Container],
    *,
    outlying: Any = None,
    coords: Coords = None,
    ax: Any = None,
) -> Array:
    """Plot CPP's gain in log density over the plug-in: by split, and by row.

    Parameters
    ----------
    results : InferenceData or DataTree, or a list of them
        One for each split, predicted with ``y_new``.
    outlying : list of labels, optional
        The new rows that are outliers. By default, those that CPP finds less likely than a
        clean response 2.5 sd from its prediction.
    coords : dict, optional
        Selects new rows.
    ax : array of two Axes, optional

    Returns
    -------
    ndarray of two Axes
    """
    tables = []
    for split, result in enumerate(results if isinstance(results, list | tuple) else [results], 1):
        group = select(result_group(result, "cpp_summary"), coords)
        if "log_density" not in group:
            raise ValueError("There are no scores to plot. Call pymc_cpp.predict with y_new=.")
        tables.append(group.to_dataframe().dropna(subset="log_density").assign(split=split))
    rows = pd.concat(tables)
    gain = rows["log_density"] - rows["plugin_log_density"]
    unlikely = rows["log_density"] < stats.norm.logpdf(2.5) - np.log(rows["sd"])
    marked = unlikely.to_numpy() if outlying is None else rows.index.isin(outlying)

    axes = by_split, by_row = axes_for(ax, 2)
    means = gain.groupby(rows["split"].to_numpy()).mean()
    by_split.plot(means.index, means.to_numpy(), "o", color=CPP)
    by_split.axhline(means.mean(), color=CPP, ls="--", label=f"mean {means.mean():.3f}")
    by_split.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    by_split.set(xlabel="split", ylabel="mean gain (nats)")
    by_split.legend(fontsize="small")
    by_row.boxplot([gain[~marked], gain[marked]], widths=0.5, flierprops={"markersize": 2})
    by_row.set_xticks([1, 2], [f"clean ({np.sum(~marked)})", f"outlying ({marked.sum()})"])
    by_row.set(ylabel="gain of a row (nats)")
    for axis in axes:
        axis.axhline(0, color=DATA, lw=0.8, zorder=0)
    return axes
