"""Index a table, as in ``effect[:, group, 0]``, several times faster than fancy indexing does."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_cpp._util.arrays import Array

_WHOLE = slice(None)


def _is_whole(variable: Any) -> bool:
    """Tell whether a symbolic slice is ``:``."""
    if variable.owner is None:
        return getattr(variable, "data", None) == _WHOLE
    parts = variable.owner.inputs
    return type(variable.owner.op).__name__ == "MakeSlice" and all(
        getattr(part, "data", 0) is None for part in parts
    )


def _entries(node: Apply) -> list[Any] | None:
    """Return, for each axis, `_WHOLE` or the position of its integer index among the indices."""
    indices = node.inputs[1:]
    listed = getattr(node.op, "idx_list", None)
    if listed is None:  # before PyTensor 3, slices are inputs too
        sliced = [type(x.type).__name__ == "SliceType" for x in indices]
        listed = [_WHOLE if sliced[i] and _is_whole(x) else i for i, x in enumerate(indices)]
    integers = [i for i, x in enumerate(indices) if "int" in getattr(x.type, "dtype", "")]
    return list(listed) if all(x == _WHOLE or x in integers for x in listed) else None


def lookup(node: Apply) -> Callable[..., list[Array]] | None:
    """Return a node's step, if its indices are one array with any scalars beside it, and ``:``."""
    if type(node.op).__name__ != "AdvancedSubtensor" or (entries := _entries(node)) is None:
        return None
    axes = [axis for axis, entry in enumerate(entries) if entry != _WHOLE]
    arrays = [entries[axis] for axis in axes if node.inputs[1 + entries[axis]].type.ndim]
    if len(arrays) != 1 or axes[-1] - axes[0] >= len(axes):
        return None
    scalars: list[Any] = [_WHOLE if entry == arrays[0] else entry for entry in entries]

    def step(table: Array, *indices: Any) -> list[Array]:
        if any(np.asarray(indices[entries[axis]]).dtype.kind not in "iu" for axis in axes):
            raise IndexError("an index is fractional")
        index: Any = tuple(x if x == _WHOLE else int(indices[x]) for x in scalars)
        return [np.take(table[index], indices[arrays[0]], axes[0])]

    return step
