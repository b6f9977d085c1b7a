"""From draws of a PyMC model's free variables to a posterior group like the user's."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.variable import TensorConstant

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Program, Values, sources, substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.variables import Draws

_BATCH = 64  # draws at which a deterministic is evaluated at once
_TRIES = 2000  # enough for an order of five; a variable that needs more is left out
_SAME = 1e-4  # of a variable's size; draws may have been saved in single precision


def at_draws(graph: ModelGraph, outputs: list[Any], values: Values) -> list[Array]:
    """Evaluate copied expressions at draws of their placeholders."""
    at, parts = AtDraws(outputs, list(values), {}).bind(graph.data), []
    for run in runs(len(next(iter(values.values()))), _BATCH):
        found = at({x: draws[run] for x, draws in values.items()})
        parts.append([np.broadcast_to(x, (run.stop - run.start, *x.shape[1:])) for x in found])
    return [np.concatenate(x) for x in zip(*parts, strict=True)]


def interpreted(inputs: list[Any], outputs: list[Any], seed: int) -> Callable[..., Any]:
    """Return a function that draws from a graph. Compiling would take longer than the draws."""
    # The graph gets generators of its own: the user's stay as they are, and these surely advance.
    generators = [x for x in ancestors(outputs) if type(x.type) is RandomGeneratorType]
    fresh = {
        x: pytensor.shared(np.random.default_rng())
        for x in generators
        if x.owner is None or x.owner.nout == 1
    }
    # A compiled sampler can leave a constant half read-only, which SciPy's samplers refuse.
    constants = [x for x in ancestors(outputs) if isinstance(x, TensorConstant)]
    outputs = substitute(outputs, fresh | {x: type(x)(x.type, x.data.copy()) for x in constants})
    mode = Mode(linker="py", optimizer="fast_compile")
    options = {"allow_input_downcast": True, "on_unused_input": "ignore"}
    return pm.pytensorf.compile(inputs, outputs, random_seed=seed, mode=mode, **options)


def response_copies(graph: ModelGraph, rv: Any, outputs: list[Any]) -> list[Any]:
    """Return the leaves of some expressions that are an observed variable, or hold its values."""
    values = {x: graph.data.get(x, getattr(x, "data", ())) for x in sources(outputs, [rv])}
    own = [
        x for x, v in values.items() if np.array_equal(v, graph.data[graph.placeholder[rv.name]])
    ]
    return own + [rv] * (rv in ancestors(outputs))


def _inputs_elsewhere(graph: ModelGraph, rv: Any) -> list[Any]:
    """Return the leaves on which the other observed variables depend."""
    others = [x for x in graph.model.observed_RVs if x.owner is not rv.owner]
    stop = set(graph.free.values())  # a prior that was scaled by the responses stays as it is
    return [
        y for x in others for y in ancestors(x.owner.inputs, stop) if y.owner is None or y is rv
    ]


def copies_elsewhere(graph: ModelGraph, rv: Any) -> list[Any]:
    """Return the `response_copies` on which other observed variables depend, as on a mediator."""
    return response_copies(graph, rv, _inputs_elsewhere(graph, rv))


def derived_elsewhere(graph: ModelGraph, rv: Any) -> bool:
    """Tell whether they depend on other data with a column that rises or falls with the responses.

    A centred copy does that, or a logarithm. No refit can take the dropped responses out of it.
    """
    y, inputs = graph.data[graph.placeholder[rv.name]].ravel(), _inputs_elsewhere(graph, rv)
    for leaf in set(inputs) - {rv, *response_copies(graph, rv, inputs)}:
        data = np.asarray(graph.data.get(leaf, getattr(leaf, "data", ())))
        if data.dtype.kind in "fiu" and len(y) in data.shape:
            columns = np.moveaxis(data, data.shape.index(len(y)), 0).reshape(len(y), -1)
            steps = np.diff(1.0 * columns[np.argsort(y)], axis=0)
            if np.any((steps >= 0).all(axis=0) != (steps <= 0).all(axis=0)):
                return True
    return False


@dataclass
class GraphDraws:
    """Computes what follows from the free variables of a model, given some of its rows.

    Attributes
    ----------
    graph : ModelGraph
    rv : Variable
        The observed variable.
    kept : ndarray of bool, shape (n,)
    impute : callable, optional
        Maps one draw of the free variables to responses, with the dropped ones drawn afresh.
    """

    graph: ModelGraph
    rv: Any
    kept: Array
    impute: Callable[[Values, np.random.Generator], Array] | None = None

    @np.errstate(all="ignore")
    def _idle(self, free: Draws, generator: np.random.Generator) -> Draws:
        """Draw the free variables on which no data depend, such as imputed responses."""
        graph = self.graph
        if not (idle := self._idle_variables()):
            return {}
        given = {x: graph.placeholder[x.name] for x in graph.model.basic_RVs if x.name in free}
        data = graph.data_as_constants()
        given |= {x: data[graph.placeholder[x.name]] for x in graph.model.observed_RVs}
        responses = graph.placeholder[self.rv.name]
        copies = response_copies(graph, self.rv, idle) if self.impute else []
        given |= {x: responses.astype(x.dtype) for x in copies}
        # A transform may restrict a variable, as an order does. Draws that break it are rejected.
        transforms = [(x, graph.model.rvs_to_transforms[x]) for x in idle]
        checks = [t.forward(x, *x.owner.inputs).sum() for x, t in transforms if t is not None]
        outputs = substitute([*idle, *checks], data | given)
        inputs = [x for x in ancestors(outputs) if x.name in free and x.owner is None]
        draw = interpreted([*inputs, responses], outputs, int(generator.integers(2**31)))
        each = []
        for i in range(graph.fit.size):
            point, values = (
                {graph.placeholder[k]: x[i] for k, x in free.items()},
                graph.data[responses],
            )
            values = self.impute(point, generator) if self.impute and copies else values
            trials = (draw(*(np.array(point[x]) for x in inputs), values) for _ in range(_TRIES))
            each.append(next(x for x in trials if not np.isnan(x[len(idle) :]).any()))
        return {x.name: np.stack(v) for x, v in zip(idle, zip(*each, strict=True), strict=False)}

    def _idle_variables(self) -> list[Any]:
        graph = self.graph
        idle = [x for x in graph.model.free_RVs if x.name not in graph.free]
        # Those that are correlated with the observed responses would need conditioning on them.
        partial = [
            x for x in idle if isinstance(x.owner.op, PartialObservedRV) and x.owner.op.ndim_supp
        ]
        return [x for x in idle if x.name in graph.fit.posterior and x not in partial]

    def _deterministic(self, variable: Any, free: Draws) -> Array | None:
        """Evaluate one, if at the user's draws that gives the values which the fit holds."""
        graph = self.graph
        (expression,) = graph.copy(variable)
        inputs = set(ancestors([expression]))
        names = [x for x in free if graph.placeholder[x] in inputs] or list(free)[:1]
        ends = [0, -1]
        (ours,) = at_draws(
            graph, [expression], {graph.placeholder[x]: graph.draws(x)[ends] for x in names}
        )
        theirs = graph.fit.values(variable.name, self._dims(variable.name))[ends]
        size = np.abs(1.0 * ours[np.isfinite(ours)]).max(initial=0)
        if ours[0].size == 1:  # Bambi's predict repeats a constant parameter for each row
            ours = np.broadcast_to(ours.reshape(2, *[1] * (theirs.ndim - 1)), theirs.shape)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, _SAME * size, True):
            return None
        (values,) = at_draws(graph, [expression], {graph.placeholder[x]: free[x] for x in names})
        return np.broadcast_to(values.reshape(len(values), -1), (len(values), theirs[0].size))

    def still_with_all_rows(self) -> list[str]:
        """Name the variables that add up over the rows, or rest on the dropped responses."""
        graph, n = self.graph, len(self.kept)
        idle = [] if self.impute else self._idle_variables()
        names = [
            x.name
            for x in idle
            if x.owner is not self.rv.owner and response_copies(graph, self.rv, [x])
        ]
        for variable in (x for x in graph.model.deterministics if x.name in graph.fit.posterior):
            with suppress(Exception):  # then it is left out
                (expression,) = graph.copy(variable)
                point = graph.data | graph.point(graph.needs(expression), 0)
                known = Program([expression]).known(point)
                by_row = [x for x in ancestors([expression]) if x.owner and n in np.shape(known[x])]
                if (expression not in by_row and graph.uses(*by_row)) or self._spreads(
                    expression, point
                ):
                    names.append(variable.name)
        return names

    def _spreads(self, expression: Any, point: Values) -> bool:
        """Tell whether the dropped responses enter more of an expression than their own rows."""
        if not (
            copies := response_copies(self.graph, self.rv, [expression])
        ) or not self.graph.uses(expression):
            return False
        y = self.graph.data[self.graph.placeholder[self.rv.name]]
        moved = pt.constant(y + (~self.kept).repeat(y.size // len(self.kept)).reshape(y.shape))
        (other,) = substitute([expression], {x: moved.astype(x.dtype) for x in copies})
        before, after = Program([expression, other])(point)
        changed = ~np.isclose(before, after, equal_nan=True)
        return bool(
            (
                changed.reshape(len(self.kept), -1)[self.kept]
                if changed.size == y.size
                else changed
            ).any()
        )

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
