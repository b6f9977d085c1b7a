"""The table of `sensitivity`, as intervals side by side."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables.labels import as_texts
from pymc_cpp._util.arrays import Array
from pymc_cpp.plots._common import DATA, PLUGIN, ROBUST, axes_for

_NAMED = 3
_READINGS = ("", "all rows", PLUGIN), ("robust_", "without the dropped rows", ROBUST)


def plot_sensitivity(table: pd.DataFrame, *, ax: Any = None) -> Array:
    """Plot each parameter's interval with all rows and without the dropped ones, as a forest plot.

    Each has a scale of its own that shows 0. Beside it stand the rows that overturn it, if any.

    Parameters
    ----------
    table : DataFrame
        From `pymc_cpp.sensitivity`, or some of its lines.
    ax : array of Axes, optional
        One for each line.

    Returns
    -------
    ndarray of Axes

    Raises
    ------
    ValueError
        If `ax` does not hold an Axes for each line.
    TypeError
        If `table` is not a table from `pymc_cpp.sensitivity`.

    See Also
    --------
    pymc_cpp.sensitivity : Make the table.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30) + 3 * (np.arange(30) == 20)
    >>> fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, draws=200, random_seed=0)
    >>> axes = pymc_cpp.plots.plot_sensitivity(pymc_cpp.sensitivity(fit, random_seed=0))
    >>> plt.close(axes[0].figure)
    """
    if not (isinstance(table, pd.DataFrame) and "overturned_by" in table and len(table)):
        raise TypeError("This plot needs lines of the table from pymc_cpp.sensitivity(idata).")
    if ax is None:
        import matplotlib.pyplot as plt

        size = plt.rcParams["figure.figsize"][0], 0.7 + 0.8 * len(table)
        ax = plt.subplots(len(table), figsize=size, layout="constrained")[1]
    axes, unit = axes_for(ax, len(table)), table.attrs.get("unit", "row")
    for axis, (name, line) in zip(axes, table.iterrows(), strict=True):
        axis.axvline(0, color=DATA, lw=1, ls="--")
        for height, (prefix, label, colour) in zip((1, -1), _READINGS, strict=True):
            ends = line[f"{prefix}lower"], line[f"{prefix}upper"]
            axis.plot(ends, [height] * 2, color=colour, lw=2.5, label=label)
            axis.plot(line[f"{prefix}mean"], height, "o", color=colour, mfc="white")
        axis.set(ylim=(-2.5, 2.5), yticks=[0], yticklabels=[name])
        axis.tick_params(left=False)
        axis.locator_params("x", nbins=5)
        axis.spines[["left", "right", "top"]].set_visible(False)
        if rows := line["overturned_by"]:
            text = f"overturned by {len(rows)} {unit}{'s' * (len(rows) > 1)}"
            text += f":\n{', '.join(as_texts(pd.Index(rows)))}" * (len(rows) <= _NAMED)
            axis.text(1.02, 0.5, text, transform=axis.transAxes, va="center", fontsize="small")
    level = table.attrs.get("ci_prob")
    style = {"fontsize": "small", "frameon": False, "title": level and f"{level:.0%} intervals"}
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, **style)
    return np.asarray(axes)
