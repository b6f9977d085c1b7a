"""Choose how a model's matrices are read: sparsely where it has many groups, and else densely."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.band import Band, find_band
from pymc_cpp.core.model.blocks import Blocks, find_blocks
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.coefficients import Coefficients, Split
from pymc_cpp.readers.pymc.matrices.sparsity import Colouring, NotSparseError, find_colours
from pymc_cpp.readers.pymc.model.priors import Factor

Result = TypeVar("Result")


class Probing:
    """Evaluates expressions that are batched over the probes of the coefficients.

    Attributes
    ----------
    sparsity : Blocks, Band or None
        Set by `try_sparse`, if it succeeds.
    """

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients
        self._colouring: Colouring | None = None
        self._probes: Values | None = None
        self.sparsity: Blocks | Band | None = None

    def try_sparse(
        self,
        evaluate: Callable[[Values], list[Array]],
        eliminable: Sequence[str],
        factors: Sequence[Factor],
    ) -> None:
        """Look for blocks or a band, given a map from probes to the mean and priors' residuals."""
        coefficients = self._coefficients
        variables = {
            name: x.reshape(coefficients.shape(name)) for name, x in coefficients.columns.items()
        }
        apart = {
            x.name: x.colours(variables[x.name].shape)
            for x in factors
            if x.markov and x.name in variables
        }
        colours_of = find_colours(
            variables, apart, lambda steps: evaluate(coefficients.probes(steps))
        )
        if not colours_of.keys() & set(eliminable):
            return
        singles = [x for name, x in coefficients.columns.items() if name not in colours_of]
        colours = [colour for name in colours_of for colour in colours_of[name]]
        colouring = Colouring(coefficients.size, colours, np.concatenate([np.empty(0), *singles]))
        probes = coefficients.probes(colouring.steps())
        with suppress(NotSparseError):
            matrices = [colouring.split(probed)[1] for probed in evaluate(probes)]
            coloured = [x for x in eliminable if x in colours_of]
            if apart.keys() & set(coloured):
                self.sparsity = find_band(matrices, [variables[x] for x in coloured])
            else:
                self.sparsity = find_blocks(matrices, [np.array(colours_of[x]) for x in coloured])
        if self.sparsity is not None:
            self._colouring, self._probes = colouring, probes

    def dense_probes(self, rows: int) -> Values:
        """Return a probe for each coefficient."""
        if self._colouring is not None:
            return self._coefficients.dense_probes(rows)
        if self._probes is None:
            self._probes = self._coefficients.dense_probes(rows)
        return self._probes

    def bind(
        self,
        program: Program,
        data: Values,
        rows: int,
        read: Callable[[list[Any], Split], Result],
        example: Values | None = None,
    ) -> Callable[[Values], Result]:
        """Return a map from hyperparameters to what `read` makes of the program's outputs."""

        def reader(probes: Values, split: Split) -> Callable[[Values], Result]:
            bound = program.bind(data | probes, example)
            if bound.constant:
                result = read(bound({}), split)
                return lambda _: result
            return lambda values: read(bound(values), split)

        def dense() -> Callable[[Values], Result]:
            return reader(self.dense_probes(rows), self._coefficients.split)

        if self._colouring is None or self._probes is None:
            return dense()
        try:
            sparse = reader(self._probes, self._colouring.split)
        except NotSparseError:
            return dense()

        def either(values: Values) -> Result:
            try:
                return sparse(values)
            except NotSparseError:  # these rows, or this draw, are unlike the training ones
                return dense()(values)

        return either
