"""Lazy outputs for a Dask-backed ``X_new``: one task for each chunk of rows."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from operator import getitem
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from pymc_cpp._tables import Table, is_lazy
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.model.matrices import Rows
from pymc_cpp.core.prediction.outputs import OutputBuilder

# Input chunks are split further where their per-draw outputs would be larger than this.
_CHUNK_BYTES = 2**27


class _Task:
    """Predicts one chunk. An opaque object, so that Dask does not search the model for tasks."""

    def __init__(
        self, builder: OutputBuilder, encode: Callable[[Table], Rows], table: Table
    ) -> None:
        self._builder, self._encode = builder, encode
        self._table = _filled(table, [None] * len(table.blocks), table.index[:0])

    def run(
        self, parts: list[Any], index: Any, responses: Array | None, start: int
    ) -> dict[str, Array]:
        with single_threaded_blas():
            rows = self._encode(replace(_filled(self._table, parts, index), first_row=start))
            return self._builder.run(rows, responses, start)


def _filled(table: Table, parts: list[Any], index: Any) -> Table:
    pairs = zip(table.blocks.items(), parts, strict=True)
    blocks = {key: replace(block, values=part) for (key, block), part in pairs}
    return replace(table, blocks=blocks, index=index)


def first_row(table: Table) -> Table:
    """Compute the first row alone, so that a mistake in the columns is reported at once."""
    parts = dask.compute(*(block.values[:1] for block in table.blocks.values()))
    return _filled(table, list(parts), table.index[:1])


def lazy_outputs(
    builder: OutputBuilder, encode: Callable[[Table], Rows], table: Table, responses: Array | None
) -> dict[str, Any]:
    """Return what ``builder.run`` would, as Dask arrays."""
    layout = builder.layout()
    most = max(1, _CHUNK_BYTES // (8 * max(int(np.prod(shape)) for shape, _ in layout.values())))
    arrays = [block.values for block in table.blocks.values()]
    size = min(most, max(next(x for x in arrays if is_lazy(x)).chunks[0]))
    m = len(table.index)
    bounds = list(pairwise([*range(0, m, size), m]))

    def pieces(values: Any) -> list[Any]:
        if not is_lazy(values):
            return [values[start:stop] for start, stop in bounds]
        return list(values.rechunk((size, -1)[: values.ndim]).to_delayed().ravel())

    task = dask.delayed(_Task(builder, encode, table), name=f"cpp-{uuid4().hex}", traverse=False)
    results = [
        dask.delayed(_Task.run, pure=False)(
            task,
            list(parts),
            table.index[start:stop],
            None if responses is None else responses[start:stop],
            start,
        )
        for (start, stop), *parts in zip(bounds, *map(pieces, arrays), strict=True)
    ]
    return {
        name: da.concatenate(
            [
                da.from_delayed(dask.delayed(getitem)(result, name), (stop - start, *shape), kind)
                for result, (start, stop) in zip(results, bounds, strict=True)
            ]
        )
        for name, (shape, kind) in layout.items()
    }
