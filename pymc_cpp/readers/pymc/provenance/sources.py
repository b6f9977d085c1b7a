"""List the training data that a fit may have had: from its groups, its model, or ``X=``."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, product
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable

from pymc_cpp._tables import KnownLabels, Table, conform
from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.interpreter.operations import widen
from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL, ModelGraph

_MOST_MIXTURES = 256
# Each list is an order of preference: whole sources are tried before mixtures of them.
_PREFERENCES = [["fit", "model"], ["model"], ["X", "fit", "model"], ["X", "model"]]


@dataclass(frozen=True)
class Candidate:
    """Values for all of a model's data, and the sources that hold all of them."""

    data: Values
    held_by: frozenset[str]


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if np.array_equal(first, second):
        return True
    slack = 1e-6 * np.abs(first * 1.0) + 1e-9 * np.abs(first * 1.0).max(initial=0)
    return not np.any(np.abs(first * 1.0 - second) > slack)  # saved in single precision, say


class DataSources:
    """The values that each piece of a model's data has in each source.

    Attributes
    ----------
    disputed : list of str
        The observed variables, not held in ``pm.Data``, on which fit and model differ.
    """

    def __init__(self, graph: ModelGraph, training: Table | None) -> None:
        self._graph, self._training = graph, training
        model, fit = graph.model, graph.fit
        self._options: dict[Any, dict[str, Array]] = {
            x: {"model": value}
            for x, value in graph.data.items()
            if isinstance(x, SharedVariable) and model.named_vars.get(x.name) is x
        }
        for x, options in self._options.items():
            if x.name in fit.constants:
                options["fit"] = self._stored(fit.constants[x.name], x.name, x.ndim)
        self._aliases: dict[Any, str] = {}
        self._computed: dict[Any, Program] = {}
        self.disputed: list[str] = []
        for rv in model.observed_RVs:
            self._add_observed(rv)

    def _stored(self, stored: xr.DataArray, name: str, ndim: int) -> Array:
        if ndim == 0 and stored.size == 1:
            return widen(stored.to_numpy().reshape(()))
        if stored.ndim != ndim:
            raise ValueError(f"idata holds other data under {name!r}. {ANOTHER_MODEL}")
        dims = self._graph.model.named_vars_to_dims.get(name, ())
        return widen((stored.transpose(*dims) if set(dims) == set(stored.dims) else stored).values)

    def _add_observed(self, rv: Any) -> None:
        graph = self._graph
        placeholder = graph.placeholder[rv.name]
        (expression,) = graph.copy(graph.model.rvs_to_values[rv])
        leaves = [x for x in sources([expression]) if x in self._options]
        stored = graph.fit.observed.get(rv.name)
        if stored is None and graph.fit.observed.data_vars and not expression.owner:
            raise ValueError(f"idata has not observed the model's {rv.name!r}. {ANOTHER_MODEL}")
        if leaves:
            self._computed[placeholder] = Program([expression])
            self._aliases[leaves[0]] = rv.name
            if stored is not None:  # PyMC stores only observations that are not computed
                value = self._stored(stored, rv.name, leaves[0].ndim)
                self._options[leaves[0]].setdefault("fit", value)
            return
        self._options[placeholder] = {"model": graph.data[placeholder]}
        if stored is not None:
            self._options[placeholder]["fit"] = value = self._stored(
                stored, rv.name, placeholder.ndim
            )
            if not _same(graph.data[placeholder], value):
                self.disputed.append(rv.name)

    def names(self) -> list[str]:
        """Name the ``pm.Data`` that ``X=`` could supply."""
        return [x.name for x in self._options if isinstance(x, SharedVariable) and x.ndim]

    def _from_table(self, leaf: Any, table: Table) -> Iterator[Array]:
        """Yield what a table may hold for one ``pm.Data``, the likeliest first."""
        model, shape = self._graph.model, self._options[leaf]["model"].shape[1:]
        labels = self._graph.column_labels(leaf.name, 0) if leaf.ndim == 2 else None
        names = [leaf.name, *filter(None, [self._aliases.get(leaf)])]
        table = conform(table, 0, [*names, *(labels or ())])
        columns = {column.label: column for column in table.columns()}
        groups = [table.columns([name]) for name in names if name in table.blocks]
        if labels and set(labels) <= set(columns):
            groups.append([columns[label] for label in labels])
        if not groups:
            groups = [table.columns(), *([column] for column in table.columns())]
        for group in groups:
            if len(group) == np.prod(shape):
                with suppress(ValueError):
                    yield np.column_stack([x.numbers() for x in group]).reshape(-1, *shape)
                for levels in model.coords.values() if "int" in leaf.dtype and not shape else ():
                    with suppress(ValueError, TypeError):
                        yield group[0].positions(KnownLabels(levels or ()), "")

    def _add_table(self, table: Table) -> None:
        for leaf, options in self._options.items():
            if isinstance(leaf, SharedVariable) and leaf.ndim:
                from_table = [widen(x.astype(leaf.dtype)) for x in self._from_table(leaf, table)]
                options |= {f"X{i or ''}": value for i, value in enumerate(from_table)}

    def _distinct(self, leaf: Any) -> dict[str, str]:
        """Map each source to the first that holds the same value."""
        options = self._options[leaf]
        return {a: next(b for b in options if _same(options[b], options[a])) for a in options}

    def _choices(self) -> Iterator[tuple[dict[Any, dict[str, str]], tuple[str, ...]]]:
        def preferred(order: list[str]) -> tuple[str, ...]:
            return tuple(next(x[key] for key in order if key in x) for x in distinct.values())

        distinct = {leaf: self._distinct(leaf) for leaf in self._options}
        yield distinct, preferred(_PREFERENCES[0])
        if self._training is not None:
            self._add_table(self._training)
            distinct = {leaf: self._distinct(leaf) for leaf in self._options}
        mixtures = product(*(dict.fromkeys(x.values()) for x in distinct.values()))
        for choice in chain(map(preferred, _PREFERENCES), islice(mixtures, _MOST_MIXTURES)):
            yield distinct, choice

    def candidates(self) -> Iterator[Candidate]:
        """Yield the distinct ways to fill in the data, the fit's own groups first."""
        graph, seen = self._graph, set()
        for distinct, choice in self._choices():
            if choice in seen:
                continue
            seen.add(choice)
            chosen = dict(zip(self._options, choice, strict=True))
            data = graph.data | {x: self._options[x][key] for x, key in chosen.items()}
            data |= self._lengths(data)
            with suppress(ValueError, IndexError):  # the sizes do not go together
                data |= {x: np.asarray(program(data)[0]) for x, program in self._computed.items()}
                holders = [
                    source
                    for source in ("fit", "model")
                    if all(distinct[x].get(source, key) == key for x, key in chosen.items())
                ]
                yield Candidate(data, frozenset(holders))

    def _lengths(self, data: Values) -> Values:
        """Give each dimension the length of the data along it, since pm.set_data resizes both."""
        model = self._graph.model
        return {
            model.dim_lengths[dim]: np.asarray(size)
            for x in self._options
            for dim, size in zip(
                model.named_vars_to_dims.get(x.name, ()), data[x].shape, strict=False
            )
            if isinstance(model.dim_lengths.get(dim), SharedVariable)
        }
