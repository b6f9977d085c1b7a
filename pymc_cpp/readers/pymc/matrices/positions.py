"""Give an index to the terms that have one element for each row, in the rows' order.

    walk + slope * x     becomes     walk[position] + slope * x

A series or a map then extends to new rows like any term that the user has indexed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor

from pymc_cpp._tables import may_be_time
from pymc_cpp.readers.interpreter.program import Program, sources, substitute
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable, Position
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.priors import Factor
from pymc_cpp.readers.pymc.model.summaries import computed_from, has_rows, kind_of, row_leaves


def factors_behind(graph: ModelGraph, factors: Sequence[Factor], term: Any) -> list[Factor]:
    """Return the priors of the variables in a term, and of those in the priors' means."""
    names, order = graph.uses(term), list(graph.free)
    own = sorted((x for x in factors if x.name in order), key=lambda x: order.index(x.name))
    for factor in reversed(own):
        if factor.name in names:
            names |= graph.uses(factor.mean)
    return [x for x in own if x.name in names]


def runs_in_time(term: Any, priors: Sequence[Factor]) -> bool:
    """Tell whether a term is a series, by its `priors` or as a running sum of its steps."""
    summed = any(kind_of(node) in ("CumOp", "Scan") for node in toposort([term]))
    return summed or any(x.series for x in priors)


class _Terms:
    """Finds the largest parts of some expressions that have a row axis but no data by row."""

    def __init__(self, graph: ModelGraph, roles: Roles, outputs: list[Any], n: int) -> None:
        self._graph, self._factors, self._n = graph, roles.factors, n
        every = outputs + [x for factor in roles.factors for x in (factor.mean, factor.scale)]
        point = graph.data | graph.point(graph.needs(*every), 0)
        self.known = Program(every).known(point, forgiving=True)
        leaves = row_leaves(graph, every, n)
        self._squares = {x for x, value in leaves.items() if value.shape.count(n) > 1}
        varying = {x for x, v in leaves.items() if graph.is_named_data(x) or np.ptp(1.0 * v)}
        self._by_row = computed_from(varying - self._squares, every)

    def priors(self, term: Any) -> list[Factor]:
        return factors_behind(self._graph, self._factors, term)

    def is_local(self, factor: Factor) -> bool:
        """Tell whether a prior is made from each row's own data, so that new rows have it too."""
        return not factor.markov and bool({factor.mean, factor.scale} & self._by_row)

    def is_map(self, term: Any) -> bool:
        """Tell whether a term is tied to places, by neighbours or by a fixed matrix."""
        priors = self.priors(term)
        fixed = self._squares.intersection(sources([term, *(x.scale for x in priors)]))
        return bool(fixed) or any(x.adjacency is not None for x in priors)

    def within(self, outputs: Sequence[Any]) -> Iterator[Any]:
        pending, seen = list(outputs), set()
        for x in pending:
            if x in seen:
                continue
            seen.add(x)
            if x in self._by_row:
                operands = x.owner.inputs if x.owner else []
                pointwise = x.owner and isinstance(x.owner.op, Elemwise)
                pending += [part for part in operands if pointwise or part in self._by_row]
            elif has_rows(self.known.get(x), self._n) and self._is_long(x):
                if not any(map(self.is_local, self.priors(x))):
                    yield x
                elif x.owner and isinstance(x.owner.op, Elemwise):
                    pending += x.owner.inputs

    def _is_long(self, term: Any) -> bool:
        """A scalar that is only repeated for each row needs no index."""
        sizes = [self._graph.draws(name)[0].size for name in self._graph.uses(term)]
        return 2 * max(sizes, default=0) > self._n

    def _starts(self, term: Any) -> dict[Any, int]:
        """For each slice of n elements in a term, return where in the whole vector it starts."""
        starts: dict[Any, int] = {}
        for node in toposort([term]):
            part = node.outputs[0]
            if isinstance(node.op, Subtensor) and np.shape(self.known[part]) == (self._n,):
                whole = self.known[node.inputs[0]]
                for start in (
                    np.flatnonzero(whole == self.known[part][0]) if whole.ndim == 1 else ()
                ):
                    if np.array_equal(whole[start : start + self._n], self.known[part]):
                        starts.setdefault(part, int(start))
        return starts

    def lead(self, terms: Sequence[Any]) -> int | None:
        """Return how many initial values the terms slice off; None if they differ in that."""
        starts = {x for term in terms for x in self._starts(term).values()}
        return None if len(starts) > 1 else max(starts, default=0)

    def unsliced(self, term: Any) -> Any:
        """Undo the end of ``walk[k:n]``, by which users keep future steps from the likelihood."""
        wholes = {x: (x.owner.inputs[0], start) for x, start in self._starts(term).items()}
        slices = {x: whole[start:] if start else whole for x, (whole, start) in wholes.items()}
        (longer,) = substitute([term], slices)
        values = {x: self.known[x] for x in ancestors([term]) if x.owner is None}
        return longer if longer in Program([longer]).known(values, forgiving=True) else term


def _dimensions(
    graph: ModelGraph, rv: Any, terms: list[Any], n: int, lead: int | None
) -> tuple[str, dict[str, tuple[pd.Index, int]]]:
    """Return the name of the terms' longest dimension, and `Position.labels`."""
    model = graph.model

    def labels_of(dim: str | None) -> pd.Index | None:
        if model.coords.get(dim) is None:
            return None
        labels = graph.fit.posterior.indexes.get(dim, graph.fit.observed.indexes.get(dim))
        return pd.Index(list(model.coords[dim] if labels is None else labels), tupleize_cols=False)

    name = max(sorted(graph.uses(*terms)), key=lambda x: max(graph.draws(x).shape[1:], default=0))
    axis, dims = int(np.argmax(graph.draws(name).shape[1:])), model.named_vars_to_dims.get(name)
    own, found = (dims and dims[axis]) or f"{name}_dim_{axis}", {}
    if (labels := labels_of(own)) is not None and (len(labels) <= n or lead is not None):
        # A running sum has initial values before its increments.
        found[own] = labels, len(labels) - n if len(labels) <= n else lead
    # The dates may be on the level or on the responses alone.
    for x in [rv, *ancestors(terms)]:
        for dim in model.named_vars_to_dims.get(x.name) or ():
            if (labels := labels_of(dim)) is not None and len(labels) == n and labels.is_unique:
                found |= {dim: (labels, 0)} if may_be_time(labels[0]) else {}
    return own, dict(sorted(found.items(), key=lambda x: -len(x[1][0])))


def index_by_position(
    graph: ModelGraph, observed_var: ObservedVariable, roles: Roles
) -> tuple[ObservedVariable, Roles]:
    """Index the terms that go by position, if any of them is a series or a map."""
    n, target = len(observed_var.observed), observed_var.factor
    if not any(2 * graph.draws(x)[0].size > n for x in roles.exact):
        return observed_var, roles
    terms = _Terms(graph, roles, [target.mean], n)
    local = [x for x in roles.factors if terms.is_local(x) and x.name in roles.exact]
    found = list(terms.within([target.mean, *(x.mean for x in local)]))
    maps = [x for x in found if terms.is_map(x)]
    if not (bound := maps or [x for x in found if runs_in_time(x, terms.priors(x))]):
        return observed_var, roles
    dim, labels = _dimensions(graph, observed_var.rv, bound, n, terms.lead(bound))
    (index,) = graph.copy(pytensor.shared(np.arange(n), name=dim))
    indexed = {
        x: pt.take(terms.unsliced(x), index, axis=terms.known[x].shape.index(n)) for x in found
    }
    names = sorted({x.name for term in found for x in terms.priors(term)})
    target, *local = (replace(x, mean=substitute([x.mean], indexed)[0]) for x in (target, *local))
    factors = {x.name: x for x in [*roles.factors, *local]}
    return (
        replace(observed_var, factor=target, position=Position(index, names, labels, not maps)),
        replace(roles, factors=list(factors.values())),
    )
