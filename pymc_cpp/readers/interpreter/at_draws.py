"""Evaluate a graph at many draws of its variables."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.interpreter.program import Program, Values, sources


class AtDraws:
    """Evaluates expressions with a leading axis over draws: at once if it can, or one by one."""

    def __init__(self, outputs: Sequence[Any], variables: Sequence[Any], frozen: Values) -> None:
        present = set(ancestors(outputs))
        self._batches = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape))
            for x in variables
            if x in present
        }
        self._single, self._whole = Program(outputs, frozen), None
        with suppress(Exception):  # not every operation can be batched
            fixed = [self._batches.keys().isdisjoint(sources([x])) for x in outputs]
            batched = [
                x[None] if same else vectorize_graph(x, self._batches)
                for x, same in zip(outputs, fixed, strict=True)
            ]
            self._whole = Program(batched, frozen)

    def bind(self, data: Values) -> Callable[[Values], list[Array]]:
        """Prepare for some rows. The result takes variables with k draws along their first axis."""
        data = {x: value for x, value in data.items() if x not in self._batches}
        whole = None if self._whole is None else self._whole.bind(data)

        def at(draws: Values) -> list[Array]:
            count = len(next(iter(draws.values()), [0]))
            first = {x: draws[x][0, ...] for x in self._batches}
            if whole is not None:
                with suppress(Exception):
                    return whole(first | {batch: draws[x] for x, batch in self._batches.items()})
            single = self._single.bind(data)
            each = [single({x: draws[x][i, ...] for x in self._batches}) for i in range(count)]
            return [np.stack(values) for values in zip(*each, strict=True)]

        return at
