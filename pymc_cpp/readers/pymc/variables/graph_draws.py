"""From draws of a PyMC model's free variables to a posterior group like the user's."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Program, substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.variables import Draws

_BATCH = 64  # draws at which a deterministic is evaluated at once
_SAME = 1e-4  # of a variable's size; draws may have been saved in single precision


@dataclass
class GraphDraws:
    """Computes what follows from the free variables of a model."""

    graph: ModelGraph

    def at(self, outputs: list[Any], values: dict[Any, Array]) -> list[Array]:
        """Evaluate copied expressions at draws of their placeholders."""
        at, total = (
            AtDraws(outputs, list(values), {}).bind(self.graph.data),
            len(next(iter(values.values()))),
        )
        parts = []
        for run in runs(total, _BATCH):
            found = at({x: draws[run] for x, draws in values.items()})
            parts.append([np.broadcast_to(x, (run.stop - run.start, *x.shape[1:])) for x in found])
        return [np.concatenate(x) for x in zip(*parts, strict=True)]

    def _idle(self, free: Draws, generator: np.random.Generator) -> Draws:
        """Draw the free variables on which no data depend, such as imputed responses."""
        graph = self.graph
        idle = [x for x in graph.model.free_RVs if x.name not in graph.free]
        # Those that are correlated with the observed responses would need conditioning on them.
        idle = [
            x
            for x in idle
            if x.name in graph.fit.posterior
            and not (isinstance(x.owner.op, PartialObservedRV) and x.owner.op.ndim_supp)
        ]
        if not idle:
            return {}
        given = {x: graph.placeholder[x.name] for x in graph.model.basic_RVs if x.name in free}
        data = {x: pt.constant(np.asarray(v, x.dtype)) for x, v in graph.data.items()}
        given |= {x: data[graph.placeholder[x.name]] for x in graph.model.observed_RVs}
        outputs = substitute(idle, data | given)
        inputs = [x for x in ancestors(outputs) if x.name in free and x.owner is None]
        # Compiling would take longer than all these draws.
        draw = pm.pytensorf.compile(
            inputs,
            outputs,
            random_seed=int(generator.integers(2**31)),
            mode=Mode(linker="py", optimizer="fast_compile"),
            allow_input_downcast=True,
        )
        each = [draw(*(free[x.name][i] for x in inputs)) for i in range(graph.fit.size)]
        return {x.name: np.stack(v) for x, v in zip(idle, zip(*each, strict=True), strict=True)}

    def _deterministic(self, variable: Any, free: Draws) -> Array | None:
        """Evaluate one, if at the user's draws that gives the values which the fit holds."""
        graph = self.graph
        (expression,) = graph.copy(variable)
        inputs = set(ancestors([expression]))
        names = [x for x in free if graph.placeholder[x] in inputs] or list(free)[:1]
        ends = [0, -1]
        (ours,) = self.at([expression], {graph.placeholder[x]: graph.draws(x)[ends] for x in names})
        theirs = graph.fit.values(variable.name, self._dims(variable.name))[ends]
        size = np.abs(1.0 * ours[np.isfinite(ours)]).max(initial=0)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, _SAME * size, True):
            return None
        return self.at([expression], {graph.placeholder[x]: free[x] for x in names})[0]

    def row_summaries(self, n: int) -> list[str]:
        """Name the deterministics that reduce some fitted quantity over the n training rows."""
        graph, names = self.graph, []
        for variable in (x for x in graph.model.deterministics if x.name in graph.fit.posterior):
            with suppress(Exception):  # then it is left out
                (expression,) = graph.copy(variable)
                point = graph.data | graph.point(graph.needs(expression), 0)
                known = Program([expression]).known(point)
                by_row = [x for x in ancestors([expression]) if x.owner and n in np.shape(known[x])]
                if expression not in by_row and graph.uses(*by_row):
                    names.append(variable.name)
        return names

    def _dims(self, name: str) -> Any:
        return self.graph.model.named_vars_to_dims.get(name, ())

    def posterior(self, free: Draws, generator: np.random.Generator) -> xr.Dataset:
        """Lay out all variables. What cannot be computed again is left out."""
        fit = self.graph.fit
        with suppress(Exception):  # some variable has a density, but cannot be drawn
            free = free | self._idle(free, generator)
        draws = dict(free)
        for variable in (x for x in self.graph.model.deterministics if x.name in fit.posterior):
            with suppress(Exception):  # it rests on a variable that the fit lacks
                if (values := self._deterministic(variable, free)) is not None:
                    draws[variable.name] = values
        return fit.laid_out(draws, self._dims)
