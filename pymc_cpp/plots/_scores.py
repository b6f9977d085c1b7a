"""Whether CPP predicts better than the plug-in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_cpp._results.containers import Container
from pymc_cpp._results.groups import result_group
from pymc_cpp._util.arrays import Array
from pymc_cpp.plots._common import (
    DATA,
    METHODS,
    Coords,
    axes_for,
    method_of,
    select,
)


def plot_gain(
    results: Container | Sequence[Container],
    *,
    outlying: Any = None,
    coords: Coords = None,
    ax: Any = None,
) -> Array:
    """Plot CPP's gain in log density over the plug-in.

    The first panel has each split's mean gain or, for one result, each row's. The second sets
    outlying rows beside the others.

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

    Raises
    ------
    ValueError
        If a result was predicted without ``y_new``, `coords` matches nothing, or `ax` does not hold
        two Axes.
    TypeError
        If a result is not an InferenceData or a DataTree.

    See Also
    --------
    plot_compare : Leave-one-out scores, which need no held-out rows.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[20] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[np.ones(30), x], y, draws=50, random_seed=0)
    >>> X_new, y_new = [[1, 0.2], [1, 0.5], [1, 0.8]], [0.25, 0.4, 0.85]
    >>> result = pymc_cpp.predict(fit, X_new, y_new=y_new, robust=True)
    >>> axes = pymc_cpp.plots.plot_gain(result)
    >>> plt.close(axes[0].figure)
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
    label, colour = method_of(group)
    means = gain.groupby(rows["split"].to_numpy()).mean()
    if len(means) > 1:
        by_split.plot(means.index, means.to_numpy(), "o", color=colour)
        by_split.set(xlabel="split", ylabel="mean gain (nats)")
    else:
        means, ranks = gain.sort_values(), np.arange(1, len(gain) + 1)
        by_split.vlines(ranks, 0, means.to_numpy(), color=colour, lw=0.8)
        by_split.plot(ranks, means.to_numpy(), "o", color=colour, ms=4 if len(ranks) < 200 else 1)
        by_split.set(xlabel="held-out rows, from loss to gain", ylabel="gain (nats)")
    error = f" ± {means.sem():.2g}" if len(means) > 1 else ""
    by_split.axhline(means.mean(), color=colour, ls="--", label=f"mean {means.mean():.2g}{error}")
    by_split.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    by_split.set_title(f"Above 0, {label} beats the plug-in", fontsize="medium")
    by_split.legend(fontsize="small")
    style = {"flierprops": {"markersize": 2}, "medianprops": {"color": colour, "lw": 2}}
    by_row.boxplot([gain[~marked], gain[marked]], widths=0.5, **style)
    by_row.set_xticks([1, 2], [f"clean ({np.sum(~marked)})", f"outlying ({marked.sum()})"])
    by_row.set(ylabel="gain of a row (nats)")
    for axis in axes:
        axis.axhline(0, color=DATA, lw=0.8, zorder=0)
    return axes


def plot_compare(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Plot how far each method scores behind the best, with two standard errors either way.

    A bar that reaches the vertical line cannot be told from the best.

    Parameters
    ----------
    table : DataFrame
        From `pymc_cpp.compare`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `ax` holds more than one Axes.
    TypeError
        If `table` is not a table from `pymc_cpp.compare`.

    See Also
    --------
    pymc_cpp.compare : Make the table.
    plot_gain : Scores on held-out rows.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[20] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[np.ones(30), x], y, draws=50, random_seed=0)
    >>> ax = pymc_cpp.plots.plot_compare(pymc_cpp.compare(fit))
    >>> plt.close(ax.figure)
    """
    needed = {"elpd_diff", "dse", "mae"}
    if not (
        isinstance(table, pd.DataFrame)
        and needed <= set(table)
        and set(table.index) <= set(METHODS)
    ):
        raise TypeError("This plot needs a table of scores. Pass pymc_cpp.compare(idata).")
    (axis,) = axes_for(ax, height=2.4)
    for place, (key, line) in enumerate(table.iterrows()):
        label, colour = METHODS[str(key)]
        axis.errorbar(
            -line["elpd_diff"], place, xerr=2 * line["dse"], fmt="o", color=colour, label=label
        )
    names = [f"{METHODS[key][0]}\nMAE {error:.3g}" for key, error in table["mae"].items()]
    axis.axvline(0, color=DATA, lw=0.8, zorder=0)
    axis.set_yticks(range(len(table)), names)
    axis.set(
        ylim=(len(table) - 0.5, -0.5), xlabel="leave-one-out log score less the best (nats, ± 2 se)"
    )
    return axis
