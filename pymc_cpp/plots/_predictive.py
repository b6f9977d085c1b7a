"""What to expect of a few new responses."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pymc_cpp._results.containers import Container
from pymc_cpp._results.groups import NEW_ROW, result_group
from pymc_cpp._util.arrays import Array
from pymc_cpp.plots._common import (
    PLUGIN,
    Coords,
    axes_for,
    interval_tails,
    method_of,
    select,
)

_PANELS, _MOST_BARS, _BINS = 6, 60, 40
_GAUSSIAN = "Normal", "StudentT"


def _smooth(
    axis: Any, draws: Array, row_summary: xr.Dataset, plugin_sd: float, inside: Array, level: float
) -> None:
    label, colour = method_of(row_summary)
    # Very heavy tails have no sd.
    sd, plugin_sd = np.nan_to_num(
        [row_summary["sd"], plugin_sd], posinf=stats.iqr(draws, scale="normal")
    )
    ordinary = stats.norm(float(row_summary["plugin"]), plugin_sd)
    near = float(row_summary["prediction"]) + sd * np.linspace(-4.5, 4.5, 200)
    grid = np.union1d(
        np.r_[near, inside], ordinary.mean() + plugin_sd * np.linspace(-3.3, 3.3, 200)
    )
    # The bandwidth follows the clean noise, which a few outlying draws would otherwise swamp.
    density = stats.norm.pdf(grid[:, None], draws, sd * draws.size**-0.2).mean(axis=1)
    axis.plot(grid, density, color=colour, label=f"{label} predictive")
    where = (inside[0] <= grid) & (grid <= inside[1])
    axis.fill_between(
        grid, density, where=where, color=colour, alpha=0.2, lw=0, label=f"{level:.0%} interval"
    )
    axis.plot(
        grid, ordinary.pdf(grid), color=PLUGIN, ls="--", label="plug-in, as a Normal approximation"
    )
    axis.set_yticks([])


def _bars(axis: Any, draws: Array, row_summary: xr.Dataset, inside: Array, level: float) -> None:
    """Bars respect whole numbers, bounds and atoms, which a smooth curve would not."""
    label, colour = method_of(row_summary)
    reach = float(row_summary["prediction"]) + float(row_summary["sd"]) * np.array([-5, 5])
    low, high = np.clip(np.nan_to_num(reach), draws.min(), draws.max())
    low, high = min(low, inside[0]), max(high, inside[1])
    if whole := draws.dtype.kind == "i":
        step = 1 + (high - low) // _MOST_BARS
        edges = np.arange(np.floor(low), np.ceil(high) + step + 1, step) - 0.5
        axis.xaxis.get_major_locator().set_params(integer=True)
    else:
        edges = np.linspace(low, high, _BINS + 1)
    shares, middles = np.histogram(draws, edges)[0] / draws.size, (edges[1:] + edges[:-1]) / 2
    within, width = (
        (edges[1:] > inside[0]) & (edges[:-1] <= inside[1]),
        np.diff(edges)[0] * (0.85 if whole else 1),
    )
    axis.bar(
        middles[within],
        shares[within],
        width,
        color=colour,
        alpha=0.6,
        label=f"{label} predictive, {level:.0%} interval",
    )
    axis.bar(middles[~within], shares[~within], width, color=colour, alpha=0.25)
    axis.axvline(float(row_summary["prediction"]), color=colour, label=f"{label} mean")
    axis.axvline(float(row_summary["plugin"]), color=PLUGIN, ls="--", label="plug-in mean")
    axis.set_ylabel("probability")


def plot_predictive(
    result: Container, *, coords: Coords = None, ci_prob: float | None = None, ax: Any = None
) -> Array:
    """Plot the CPP predictive of some new rows, beside the plug-in and the held-out value.

    The plug-in is drawn as a Normal with its mean and sd or, for a likelihood that is not Normal
    or Student-t, as its mean alone.

    Parameters
    ----------
    result : InferenceData or DataTree
    coords : dict, optional
        Such as ``{"new_row": [3, 7]}``. By default the first six rows.
    ci_prob : float, optional
        The probability of the shaded interval. By default it is the result's own, and so is the
        interval, if the summary has one for a response.
    ax : array of Axes, optional
        One for each row.

    Returns
    -------
    ndarray of Axes

    Raises
    ------
    ValueError
        If `result` has no ``cpp_predictive`` group, `coords` matches nothing or more than 24 rows,
        `ci_prob` is not a probability, or `ax` has not one Axes for each row.
    TypeError
        If `result` is not an InferenceData or a DataTree.

    See Also
    --------
    plot_curve : Many new rows along one predictor.
    pymc_cpp.as_posterior_predictive : The same draws, for ArviZ's plots.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [[1, 6], [1, 7]], y_new=[6.0, 7.2], random_seed=0)
    >>> axes = pymc_cpp.plots.plot_predictive(result)
    >>> [ax.get_title() for ax in axes]
    ['row 0', 'row 1']
    >>> plt.close(axes[0].figure)
    """

    def chosen(name: str) -> xr.Dataset:
        group = result_group(result, name, "per_draw=True")
        return select(group, coords) if coords else group.isel({NEW_ROW: slice(_PANELS)})

    predictive, summary = chosen("cpp_predictive"), chosen("cpp_summary")
    level, tails = interval_tails(summary.attrs["ci_prob"] if ci_prob is None else ci_prob)
    name, count = summary.attrs["var_name"], summary.sizes[NEW_ROW]
    if count > 4 * _PANELS:
        raise ValueError(
            f"coords selects {count} rows, each a panel. Select at most {4 * _PANELS}."
        )
    axes = axes_for(ax, count)
    for i, axis in enumerate(axes):
        row, row_summary = predictive.isel({NEW_ROW: i}), summary.isel({NEW_ROW: i})
        draws = row[name].to_numpy().ravel()
        smooth = summary.attrs.get("likelihood", "Normal") in _GAUSSIAN
        of_responses = "lower" in summary and summary.attrs["interval"] != "mean"
        if of_responses and level == summary.attrs["ci_prob"]:
            # With few training rows, jackknife+ is unbounded.
            ends = [float(row_summary["lower"]), float(row_summary["upper"])]
            inside = np.where(np.isfinite(ends), ends, [draws.min(), draws.max()])
        else:
            inside = np.quantile(draws, tails, method="linear" if smooth else "inverted_cdf")
        if smooth:
            _smooth(axis, draws, row_summary, float(row["plugin_sd"]), inside, level)
        else:
            _bars(axis, draws, row_summary, inside, level)
        if "y_new" in row.coords and np.isfinite(float(row["y_new"])):
            axis.axvline(float(row["y_new"]), color="k", lw=1, label="held-out value")
        axis.set(title=f"row {row[NEW_ROW].to_numpy()}", xlabel=name)
        axis.set_ylim(0, 1.35 * axis.get_ylim()[1])  # room for the legend
    axes[0].legend(fontsize="x-small", loc="upper right")
    return axes
