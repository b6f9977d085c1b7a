"""Notice a chain that is stuck, so that what follows from it is not blamed on the model."""

import numpy as np
import xarray as xr

from pymc_cpp._util.arrays import Array

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_ELEMENTS = 20, 100, 4
_FAR = 20.0  # in sd within a chain; R-hat is then above 10


def _excerpt(variable: xr.Variable) -> Array:
    """Return spaced draws of a variable's first elements, of shape (chains, draws, k)."""
    index = dict.fromkeys(variable.dims, slice(_MOST_ELEMENTS))
    step = max(variable.sizes["draw"] // _MOST_DRAWS, 1)
    part = variable.isel(index | {"chain": slice(None), "draw": slice(None, None, step)})
    values = part.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(*values.shape[:2], -1)


@np.errstate(all="ignore")
def describe_stuck(posterior: xr.Dataset) -> str:
    """Name the chains that never move, or that lie far from the others; else return nothing."""
    excerpts = {
        name: _excerpt(x)
        for name, x in posterior.data_vars.variables.items()
        if x.dtype.kind == "f" and x.size and {"chain", "draw"} <= set(x.dims)
    }
    if not excerpts or posterior.sizes["draw"] < _FEWEST_DRAWS:
        return ""
    chains = posterior.get_index("chain").to_numpy()

    def message(stuck: Array, sign: str) -> str:
        mend = "Sample again"
        if not stuck.all():
            mend = f"Pass idata.sel(chain={chains[~stuck].tolist()}), or sample again"
        return (
            f"The sampler is stuck in chain(s) {chains[stuck].tolist()}: {sign}. {mend}, with "
            "other initial values or more tuning."
        )

    still = np.all([(x == x[:, :1]).all(axis=(1, 2)) for x in excerpts.values()], axis=0)
    if still.any():
        return message(still, "every draw is the same")
    for name, values in excerpts.items() if len(chains) > 1 else ():
        centres, spreads = np.median(values, axis=1), values.std(axis=1)
        # Of two chains, either may be the stuck one; both are then named.
        spread = np.sort(spreads, axis=0)[len(chains) // 2]
        gaps = np.abs(centres - np.median(centres, axis=0))
        far = ((gaps > _FAR / 2 * spread) & (spread > 1e-10 * np.abs(centres).max())).any(axis=1)
        if far.all():
            return (
                f"The chains lie far apart in {name!r}, so at least one is stuck. Find it in a "
                "trace plot and drop it with idata.sel(chain=...), or sample again."
            )
        if far.any():
            return message(far, f"the draws of {name!r} lie far from those of the others")
    return ""
