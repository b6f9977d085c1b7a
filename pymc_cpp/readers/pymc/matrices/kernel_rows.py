"""Evaluate a kernel between some rows and others, and no further.

A kernel's graph knows one set of rows, so a cross covariance is a block of its value on stacked
rows. Moving the indices down to the operands spares all the other blocks.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.matrices import NewMatrices
from pymc_cpp.readers.interpreter.matrix_entries import entries
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.coefficients import Coefficients


def split_variance(total: Array, shared: Array) -> tuple[Array, Array]:
    """Return a row's noise, which it does not share with a copy of itself, and the rest."""
    noise = np.maximum(total - shared, 1e-14 * total)
    return noise, total - noise


class KernelEntries:
    """The parts of a likelihood's mean and covariance, on stacked rows, that prediction needs.

    Parameters
    ----------
    mean : Variable
        Batched over the probes of the coefficients.
    covariance : Variable
    coefficients : Coefficients
    frozen : dict
        The inner variables that keep their training values.
    """

    def __init__(
        self, mean: Any, covariance: Any, coefficients: Coefficients, frozen: Values
    ) -> None:
        self._coefficients = coefficients
        self._indices = probes, down, across, rows, both = [
            kind() for kind in (pt.lcol, pt.lcol, pt.lrow, pt.lrow, pt.lmatrix)
        ]
        outputs = [
            entries(mean, probes, rows),
            entries(covariance, down, across, apart=True),
            entries(covariance, rows, both),
        ]
        self._program = Program(outputs, frozen)

    def resized(self, coefficients: Coefficients) -> "KernelEntries":
        """Return it for `Coefficients.resized`."""
        twin = copy.copy(self)
        twin._coefficients = coefficients
        return twin

    def bind(
        self, data: Values, example: Values | None, rows: Array, copies: Array, others: Array
    ) -> Callable[[Values], NewMatrices]:
        """Prepare to describe some rows of a stack at any hyperparameters.

        Parameters
        ----------
        data, example
            As for `Program.bind`.
        rows, copies : ndarray of shape (m,)
            The positions of those rows, and of a copy of each.
        others : ndarray of shape (n,)
            The positions of the rows to find the cross covariance with; none is among `rows`.
        """
        probes, both = np.arange(self._coefficients.size + 1), np.stack([rows, copies])
        indices = probes[:, None], rows[:, None], others[None], rows[None], both
        program = self._program.bind(data | dict(zip(self._indices, indices, strict=True)), example)

        def describe(values: Values) -> NewMatrices:
            mean, cross, pairs = program(values)
            offset, design = self._coefficients.split(np.broadcast_to(mean, (len(mean), len(rows))))
            noise, variance = split_variance(*np.broadcast_to(pairs, both.shape))
            cross = np.broadcast_to(cross, (len(rows), len(others)))
            return NewMatrices(offset, design, noise, variance, cross)

        return describe
