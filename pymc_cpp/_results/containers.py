"""The one place that knows both of ArviZ's containers: InferenceData and DataTree."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import xarray as xr

Container = Any
"""An ``arviz.InferenceData`` or an ``xarray.DataTree``."""

_INFERENCE_DATA = az.__version__.startswith("0.")


def read_groups(idata: Container) -> dict[str, xr.Dataset]:
    """Return a container's groups by name, without copying their arrays."""
    if isinstance(idata, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in idata.children.items()}
    if _INFERENCE_DATA and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"Expected the InferenceData or DataTree that pm.sample returns, not "
        f"{type(idata).__name__}. Pass the whole fit, and sample with return_inferencedata=True."
    )


def new_container(groups: Mapping[str, xr.Dataset]) -> Container:
    """Wrap groups in the container that the installed ArviZ uses."""
    return az.InferenceData(**groups) if _INFERENCE_DATA else xr.DataTree.from_dict(groups)


def snapshot(idata: Container, *, load: bool = False) -> Container:
    """Copy a container and its groups, but not their arrays; `load` reads those still on disk."""
    if isinstance(idata, xr.DataTree):
        return idata.compute() if load else idata.copy()
    result = az.InferenceData(attrs=dict(idata.attrs))
    for name, group in read_groups(idata).items():
        result[name] = group.compute() if load else group.copy()
    return result


def with_only(idata: Container, groups: Mapping[str, xr.Dataset]) -> Container:
    """Return a container of the type and with the attrs of `idata`, that holds just `groups`."""
    result = type(idata)()
    result.attrs = dict(idata.attrs)
    return with_groups(result, {name: x.copy() for name, x in groups.items()}, in_place=True)


def with_groups(idata: Container, groups: Mapping[str, xr.Dataset], *, in_place: bool) -> Container:
    """Put `groups` in place of all earlier ``cpp*`` groups, in `idata` or in a shallow copy."""
    result = idata if in_place else snapshot(idata)
    existing = list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())
    for name in existing:
        if name == "cpp" or name.startswith("cpp_"):
            del result[name]
    if isinstance(result, xr.DataTree):  # one by one, each would realign all the others
        result.children = {**result.children, **{k: xr.DataTree(v) for k, v in groups.items()}}
    else:
        for name, group in groups.items():
            result[name] = group
    return result


def default_ci_prob() -> float:
    """Return the interval probability in ArviZ's rcParams."""
    return float(az.rcParams["stats.ci_prob"])
