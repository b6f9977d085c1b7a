"""The table of `outliers`, as residuals."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables.labels import as_texts
from pymc_cpp._tables.row_numbers import renumbered
from pymc_cpp._util.slices import thinning
from pymc_cpp.plots._common import DATA, FLAGGED, LABELS, PLUGIN, axes_for, dot_style, label_points

_NEEDED = "observed", "expected", "sd", "outlier", "suspect"
_LINEAR = 10  # in sd; far beyond it the axis is logarithmic, or one row would flatten the others


def plot_suspects(table: pd.DataFrame, x: Any = None, *, ax: Any = None) -> Any:
    """Plot the residuals of all rows, with the dropped and the suspect ones marked.

    The worst are labelled, as far as there is room. Errors are mostly scattered. Marked rows that
    gather at one end, or continue a bend or a fan of the others, point to the model.

    Parameters
    ----------
    table : DataFrame
        From `pymc_cpp.outliers`.
    x : Series, array of shape (n,) or str, optional
        A predictor or a time. A Series is matched by the rows' labels; if the fit only numbers its
        rows, it is read in order, or refused. An array is in the order of the data, and serves
        where the labels are positions. A string names a column of `table`, or is "index". The
        default is the index if it holds times, and else "expected".
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `x` does not give a value for each row, or `ax` holds more than one Axes.
    TypeError
        If `table` is not a table from `pymc_cpp.outliers`.

    See Also
    --------
    pymc_cpp.outliers : Make the table.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[20] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[np.ones(30), x], y, draws=50, random_seed=0)
    >>> ax = pymc_cpp.plots.plot_suspects(pymc_cpp.outliers(fit), x)
    >>> plt.close(ax.figure)
    """
    if not (isinstance(table, pd.DataFrame) and set(_NEEDED) <= set(table)):
        raise TypeError("This plot needs a table of rows. Pass pymc_cpp.outliers(idata).")
    across = _across(table, x)
    z = ((table["observed"] - table["expected"]) / table["sd"]).to_numpy(float)
    dropped, suspect = table["outlier"].to_numpy(), table["suspect"].to_numpy()
    (axis,) = axes_for(ax)
    if across.dtype.kind not in "Mbiuf":  # sorted, since the table's order would draw a funnel
        places, levels = pd.factorize(across, sort=True)
        across, shown = pd.Index(places, name=across.name), thinning(len(levels), LABELS)
        axis.set_xticks(np.arange(len(levels))[shown], as_texts(levels[shown]))
    axis.axhspan(-2, 2, color=DATA, alpha=0.12, lw=0, zorder=0, label="within 2 sd")
    dots = dot_style(len(table) // 4) | {"s": 22 if len(table) < 200 else 7}
    axis.scatter(across[~suspect], z[~suspect], color=DATA, **dots)
    kept = {"marker": "o", "facecolors": "none", "edgecolors": PLUGIN}
    marks = [("suspect, but kept", suspect & ~dropped, kept)]
    for name, rows, style in [*marks, ("dropped", dropped, {"marker": "x", "color": FLAGGED})]:
        if rows.any():
            axis.scatter(across[rows], z[rows], 30, label=f"{name} ({rows.sum()})", **style)
    axis.legend(fontsize="small")
    if np.nanmax(np.abs(z), initial=0) > 3 * _LINEAR:
        axis.set_yscale("symlog", linthresh=_LINEAR, linscale=2)
        ticks = np.r_[2, 5, 10, 30, 10.0 ** np.arange(2, np.log10(np.nanmax(np.abs(z))) + 1)]
        ticks, limits = np.r_[-ticks, 0, ticks], axis.get_ylim()
        axis.set_yticks(ticks[(limits[0] < ticks) & (ticks < limits[1])])
        axis.yaxis.set_major_formatter("{x:g}")
    if across.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    axis.margins(0.08)
    axis.set(xlabel=across.name, ylabel="(observed - expected) / sd")
    points = np.c_[axis.convert_xunits(across.to_numpy()), z].astype(float)
    marked = np.flatnonzero(suspect & np.isfinite(points).all(axis=1))
    worst = marked[np.lexsort((-np.abs(z[marked]), ~dropped[marked]))][:LABELS]
    label_points(axis, as_texts(table.index[worst]), points[worst], points[marked])
    return axis


def _across(table: pd.DataFrame, x: Any) -> pd.Index:
    """Return the values on the horizontal axis, in the table's order and under their name."""
    if x is None:
        times = table.index.inferred_type in ("datetime64", "date", "period")
        x = "index" if times else "expected"
    if isinstance(x, pd.Series) and (count := table.attrs.get("numbered_rows")):
        x = renumbered(x, pd.RangeIndex(count, name=table.index.name), count, "x")
    positions = set(table.index) == set(range(len(table))) and table.attrs.get("in_order", 1)
    if isinstance(x, str):
        if x not in ("index", *table):
            raise ValueError(f"The table has no column {x!r}. For a predictor, pass data[{x!r}].")
        x = table.index.rename(None) if x == "index" else table[x]
    elif isinstance(x, pd.Series) and x.index.is_unique and table.index.isin(x.index).all():
        x = x.set_axis(x.index.to_flat_index()).reindex(table.index)
    elif np.shape(x) == (len(table),) and positions:
        x = pd.Index(x)[table.index]
    else:
        raise ValueError(
            f"x does not give a value for each of the {len(table)} rows. The table is sorted, so "
            "pass a Series that is indexed by the rows' labels. If those repeat, give the rows "
            "distinct ones before the fit."
        )
    values = pd.Index(x)
    if values.inferred_type == "period":
        values = values.to_timestamp()
    if values.inferred_type in ("datetime64", "date"):
        return pd.DatetimeIndex(values).tz_localize(None)
    return values
