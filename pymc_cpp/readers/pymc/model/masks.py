"""Read a likelihood that takes its rows out of longer data, by a mask or a slice.

The other rows have no response, unless a ``Potential`` holds their log survival function, as in

    pm.Weibull("y", alpha, scale[seen], observed=time[seen])
    pm.Potential("survivors", -((time[~seen] / scale[~seen]) ** alpha))

That is a censored likelihood. However it is spelled, inverting its terms at one draw gives the
censoring times, and other draws confirm them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Sum

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.readers.interpreter.program import Program, sources, substitute
from pymc_cpp.readers.pymc.model.density import log_density
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.likelihoods import LikelihoodGraph, bare, censored
from pymc_cpp.readers.pymc.model.summaries import is_lookup, row_leaves

_FEW_VALUES = 3  # as many as a matrix of differences has


def _selection(
    graph: ModelGraph, outputs: Sequence[Any], n: int, *, numbered: bool
) -> tuple[Array, dict[Any, Any]] | None:
    """Return the mask by which expressions take n rows of longer data, and what they take from.

    An index of integers counts only if `numbered`, since it usually looks up a group.
    """
    masks, tables = [], {}
    for node in filter(is_lookup, toposort(outputs)):
        table, *indices = node.inputs
        integers = [x for x in row_leaves(graph, indices, n) if "int" in x.dtype]
        if graph.uses(*indices) or (integers and not numbered):
            continue
        whole, part = map(np.shape, graph.evaluate([table, node.outputs[0]]))
        longer = part[:1] == (n,) and whole[1:] == part[1:] and whole[0] > n
        if longer and row_leaves(graph, [table], whole[0]):
            numbers = graph.data | {table: np.indices(whole)[0]}
            rows = Program(node.outputs, [table])(numbers)[0].reshape(n, -1)[:, 0]
            if np.all(np.diff(rows) > 0):
                masks.append(np.isin(np.arange(whole[0]), rows))
                tables[node.outputs[0]] = table
    if not masks or not all(np.array_equal(x, masks[0]) for x in masks):
        return None
    return masks[0], tables


def without_mask(
    graph: ModelGraph, parameters: list[Any], n: int, *, numbered: bool = False
) -> tuple[Array, list[Any]] | None:
    """Return which of the longer data's rows have a response, and copied parameters for all."""
    if (selection := _selection(graph, parameters, n, numbered=numbered)) is None:
        return None
    mask, whole = selection[0], substitute(parameters, selection[1])
    with suppress(ValueError, IndexError):  # some other array has only the selected rows
        if all(np.size(x) == 1 or len(x) == len(mask) for x in graph.evaluate(whole)):
            return mask, whole
    return None


def _terms(graph: ModelGraph, potential: Any) -> Any:
    """Copy a potential, and undo any sum over its rows."""
    terms = bare(graph.copy(potential)[0])
    return terms.owner.inputs[0] if terms.owner and isinstance(terms.owner.op, Sum) else terms


def potentials_with_data(graph: ModelGraph) -> list[str]:
    """Name the potentials that hold an array of several values, as a likelihood does."""

    def holds_data(potential: Any) -> bool:
        leaves = sources(graph.copy(potential))
        values = (graph.data.get(x, getattr(x, "data", 0)) for x in leaves)
        return any(isinstance(x, np.ndarray) and len(np.unique(x)) > _FEW_VALUES for x in values)

    return [x.name for x in graph.potentials if holds_data(x)]


@np.errstate(all="ignore")
def _censoring(likelihoods: list[Likelihood], terms: list[Array]) -> tuple[int, Array] | None:
    """Return the side and the bounds whose tails have these log probabilities at each draw."""
    first, level = likelihoods[0], terms[0]
    for side, near, far in (1, first.isf, first.ppf), (-1, first.ppf, first.isf):
        bounds = np.where(level < np.log(0.5), near(np.exp(level)), far(-np.expm1(level)))
        pairs = zip(likelihoods, terms, strict=True)
        if all(np.allclose(x.log_tail(bounds, side), own, 1e-6, 1e-9) for x, own in pairs):
            return side, bounds
    return None


def _layout(
    graph: ModelGraph, parameters: list[Any], n: int, potentials: list[Any]
) -> tuple[Array, list[Any], list[Array | None]] | None:
    """Return which rows are the n events, the parameters for all, and each potential's rows."""
    sizes = [len(x) for x in graph.evaluate(potentials)]
    if all(np.size(x) == 1 for x in graph.evaluate(parameters)):  # alike rows have no order
        numbers = np.arange(n + sum(sizes))
        return numbers < n, parameters, [*np.split(numbers[n:], np.cumsum(sizes)[:-1])]
    if (unmasked := without_mask(graph, parameters, n, numbered=True)) is None:
        return None
    each = (
        _selection(graph, [x], k, numbered=True) for x, k in zip(potentials, sizes, strict=True)
    )
    seen, whole = unmasked
    return (
        seen,
        whole,
        [np.flatnonzero(x[0]) if x and len(x[0]) == len(seen) else None for x in each],
    )


def with_censored_rows(
    graph: ModelGraph, rv: Any, distribution: LikelihoodGraph
) -> LikelihoodGraph | None:
    """Move the potentials that censor rows into the likelihood, which then has all those rows."""
    value = graph.placeholder[rv.name]
    events, example = graph.data[value], distribution.example
    if not graph.potentials or events.ndim != 1 or example.has_atoms:
        return None
    copies = graph.copy(*distribution.parameters.values())
    each = [_terms(graph, potential).flatten() for potential in graph.potentials]
    if (layout := _layout(graph, copies, len(events), each)) is None:
        return None
    (seen, parameters, places), draws = (
        layout,
        np.unique([0, graph.fit.size // 2, graph.fit.size - 1]),
    )
    response, sides = np.full(len(seen), np.nan), np.zeros(len(seen))
    response[seen], parts, absorbed = events, [], []
    for potential, terms, rows in zip(graph.potentials, each, places, strict=True):
        if rows is None:
            continue
        values = [graph.evaluate([terms], draw)[0] for draw in draws]
        likelihoods = [
            distribution.build(*(np.broadcast_to(x, seen.shape)[rows] * 1.0 for x in own))
            for own in (graph.evaluate(parameters, draw) for draw in draws)
        ]
        if np.isnan(response[rows]).all() and (found := _censoring(likelihoods, values)):
            sides[rows], response[rows] = found
            parts.append((rows, terms))
            absorbed.append(potential)
    if np.isnan(response).any():
        return None
    by_event = substitute([log_density(graph, rv).owner.inputs[0]], {value: pt.constant(events)})
    order, densities = zip((np.flatnonzero(seen), by_event[0]), *parts, strict=True)
    graph.densities[rv.name] = pt.concatenate(densities)[np.argsort(np.concatenate(order))].sum()
    graph.data[value] = response
    graph.potentials = [x for x in graph.potentials if x not in absorbed]
    lower, upper = (pt.constant(np.where(sides == x, response, x * np.inf)) for x in (-1, 1))
    whole = dict(zip(distribution.parameters, parameters, strict=True))
    return censored(replace(distribution, parameters=whole), lower, upper)
