"""Evaluate a model at all draws at once, on the guess that its hyperparameters only scale it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.model.matrices import Scalings, take_rows
from pymc_cpp.readers.interpreter.program import Program, sources
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.matrices.sparsity import STEP
from pymc_cpp.readers.pymc.model.priors import Factor

_ROWS_PER_COLUMN = 2
_BATCH_VALUES = 2**21


class ScalingReader:
    """Gives the core's `Scalings`. The core checks them, so a wrong guess costs only time."""

    def __init__(self, row_model: RowModel, factor: Factor, roles: Roles) -> None:
        self._row_model, self._factors = row_model, roles.factors
        self._outputs = [factor.mean, factor.scale, *(x.scale for x in roles.factors)]
        self._prepared: tuple[bytes, Any] | None = None

    def _prepare(self, reference: Array) -> tuple[Program, dict[Any, Any], list[Any], int]:
        """Batch the graph, and split the columns into sets that a few rows can tell apart."""
        model = self._row_model
        batches = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape))
            for x in model.hyper.values(reference)
        }
        outputs = [
            x[None] if batches.keys().isdisjoint(sources([x])) else vectorize_graph(x, batches)
            for x in self._outputs
        ]
        design = to_dense(model.training(reference).design)
        n, p = design.shape
        spaced = np.linspace(0, n - 1, _ROWS_PER_COLUMN * p).astype(int)
        index = np.union1d(spaced, np.abs(design).argmax(axis=0))
        sets = []
        for columns in model.coefficients.columns.values():
            for part in np.array_split(columns, -(-len(columns) * _ROWS_PER_COLUMN // n)):
                block = design[np.ix_(index, part)]
                norms = np.linalg.norm(block, axis=0) + 1e-300
                sets.append((part, np.linalg.pinv(block / norms).T / norms / STEP))
        values = model.graph_values(take_rows(model.observed_rows(), index))
        for variable in model.coefficients.shapes():
            del values[variable]
        return Program(outputs, model.inputs.frozen).bind(values), batches, sets, len(index)

    def __call__(self, hypers: Array) -> Scalings:
        """Compare the models at hyperparameters of shape (K, D) with the first."""
        try:
            if self._prepared is None or self._prepared[0] != hypers[0].tobytes():
                self._prepared = hypers[0].tobytes(), self._prepare(hypers[0])
            size = max(1, _BATCH_VALUES // self._prepared[1][-1])
            parts = [self._evaluate(hypers[i : i + size]) for i in range(0, len(hypers), size)]
        except Exception as error:  # not every operation can be batched
            raise ValueError("The model cannot be evaluated at many draws at once.") from error
        columns, scales, noise = map(np.concatenate, zip(*parts, strict=True))
        return Scalings(columns, scales[0] / scales, (noise / noise[0]) ** 2)

    def _evaluate(self, hypers: Array) -> tuple[Array, Array, Array]:
        assert self._prepared is not None
        (program, batches, sets, rows), model = self._prepared[1], self._row_model
        count, coefficients = len(hypers), model.coefficients
        values = {batches[x]: value for x, value in model.hyper.values(hypers).items()}
        columns = np.empty((count, coefficients.size))
        for part, inverse in sets:
            probe = np.zeros(coefficients.size)
            probe[part] = STEP
            mean, noise, *scales = program(values | coefficients.point(probe))
            columns[:, part] = np.broadcast_to(mean[:, :rows], (count, rows)) @ inverse
        spread = [np.empty((count, 0))]
        for factor, scale in zip(self._factors, scales, strict=True):
            shape = coefficients.shape(factor.name)
            scale = np.ones(1) if factor.dense else scale
            aligned = np.expand_dims(scale, tuple(range(1, 2 + len(shape) - scale.ndim)))
            spread.append(np.broadcast_to(aligned, (count, *shape)).reshape(count, -1))
        return (
            columns,
            np.hstack(spread),
            np.broadcast_to(noise.reshape(len(noise), -1)[:, 0], count),
        )
