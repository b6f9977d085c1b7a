"""What the plots share: colours, axes and the selection of rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._util.arguments import probability
from pymc_cpp._util.arrays import Array

Coords = Mapping[str, Any] | None
CPP, PLUGIN, ROBUST, FLAGGED, DATA = "C0", "C1", "C2", "C3", "0.55"
METHODS = {"plugin": ("plug-in", PLUGIN), "cpp": ("CPP", CPP), "robust": ("robust CPP", ROBUST)}
LABELS = 8
_MARGIN = 3  # in points, around a label; it also allows for a later change of the layout
_PLACES = [
    ((x * 7, y * 5), across, up)
    for y, up in ((0, "center"), (1, "bottom"), (-1, "top"))
    for x, across in ((1, "left"), (-1, "right"))
]


def method_of(group: xr.Dataset) -> tuple[str, str]:
    """Return the name and the colour of the method that made a group."""
    return METHODS["robust" if group.attrs["robust"] else "cpp"]


def interval_name(group: xr.Dataset, level: float, *, own: bool) -> str:
    """Say what an interval is for: the summary's `own`, or one that comes from the draws."""
    if own and group.attrs.get("interval") == "mean":
        return f"{level:.0%} interval of the mean"
    clean = group.attrs["robust"] and not group.attrs.get("future_errors", 1)
    clean &= not (own and group.attrs.get("interval") == "jackknife+")
    return f"{level:.0%} interval" + (" of a clean response" if clean else "")


def interval_tails(ci_prob: float) -> tuple[float, list[float]]:
    level = probability(ci_prob, "ci_prob")
    return level, [(1 - level) / 2, (1 + level) / 2]


def axes_for(ax: Any, count: int = 1, height: float | None = None) -> Array:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"This plot needs {count} axes, and ax holds {np.size(ax)}.")
        return np.ravel(ax)
    import matplotlib.pyplot as plt

    columns = min(count, 3)
    rows = -(-count // columns)
    size = None if count == 1 else (4.4 * columns, 3.6 * rows)
    size = (plt.rcParams["figure.figsize"][0], height) if height else size
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def select(group: xr.Dataset, coords: Coords) -> xr.Dataset:
    try:
        return group.sel({k: [v] if np.isscalar(v) else v for k, v in (coords or {}).items()})
    except KeyError as error:
        raise ValueError(
            f"coords={coords} matches nothing. Use labels of the dimension(s) {list(group.dims)}."
        ) from error


def with_column(group: xr.Dataset, values: Any, argument: str) -> xr.Dataset:
    """Attach one value for each row, so that selecting rows selects them too."""
    ((dim, size),) = group.sizes.items()
    if np.size(values) != size:
        raise ValueError(
            f"{argument} has {np.size(values)} values. Pass one for each of {size} rows."
        )
    return group.assign(x=(dim, np.ravel(values)))


def dot_style(count: int) -> dict[str, Any]:
    """Shrink and fade markers as they multiply."""
    many = count > 500
    return {"s": 4 if many else 22, "alpha": 0.3 if many else 0.8, "lw": 0, "rasterized": many}


def label_points(axis: Any, labels: Any, points: Array, others: Array) -> None:
    """Label points in turn, wherever there is room: clear of labels, the legend and `others`."""
    axis.figure.figure.draw_without_rendering()  # settles the layout, also of a subfigure
    taken, dots = [axis.get_legend().get_window_extent()], axis.transData.transform(others)
    pixels = axis.figure.dpi / 72
    for label, point in zip(labels, points, strict=True):
        own = axis.transData.transform(point)
        for offset, across, up in _PLACES:
            distances = np.hypot(*(dots - own - pixels * np.array(offset)).T)
            if distances.min() < pixels * (np.hypot(*offset) - 1):
                continue  # the label would seem to be another point's
            style = {"textcoords": "offset points", "fontsize": "small", "ha": across, "va": up}
            text = axis.annotate(str(label), point, offset, in_layout=False, **style)
            box = text.get_window_extent().padded(_MARGIN * pixels)
            inside = axis.bbox.count_contains(box.corners()) == 4
            if inside and not box.count_overlaps(taken) and not box.count_contains(dots):
                taken.append(box)
                break
            text.remove()
