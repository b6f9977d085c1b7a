"""A likelihood as one term for each row, evaluated at draws and at other responses."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.readers.fit import UnsupportedError
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import sources, substitute
from pymc_cpp.readers.pymc.model.distributions import read_rows
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.variables.graph_draws import (
    copies_elsewhere,
    interpreted,
    response_copies,
)
from pymc_cpp.readers.pymc.variables.kept_density import row_terms
from pymc_cpp.readers.variables import Draws

_BATCH_VALUES = 2**20


class RowLikelihood:
    """One observed variable of a model whose data are checked.

    A row is whatever has a log density of its own: a number, a vector, or a cell of a table.

    Attributes
    ----------
    graph : ModelGraph
    name : str
    rv, value : Variable
        The observed variable, and its placeholder in `terms`.
    terms : Variable of shape (n,)
    responses : ndarray of shape (n, size)
    labels : pandas.Index
    has_mean : bool
        Whether each response is one amount, and not a vector or the number of a category.
    """

    def __init__(self, graph: ModelGraph, name: str, rv: Any) -> None:
        self.graph, self.name, self.rv, self.value = graph, name, rv, graph.placeholder[rv.name]
        self._observed = values = graph.data[self.value]
        try:
            terms = row_terms(graph, rv)
        except NotImplementedError:
            raise UnsupportedError(
                f"PyMC has no log density for {name!r}, so no row can be judged."
            ) from None
        shape = np.shape(graph.evaluate([terms])[0])
        if np.prod(shape) < 2 or values.shape[: len(shape)] != shape:
            raise UnsupportedError(
                f"The log-likelihood of {name!r} has shape {shape}, for responses of shape "
                f"{values.shape}: it is one total, and not a term for each row. So no row can be "
                "judged or left out. Write it with a term for each row, as with lags for "
                "predictors, or drop the rows from the data and sample again."
            )
        # The same pm.Data can be the response, and the input of a recursion.
        own = [x for x in response_copies(graph, rv, [terms]) if x is not self.value]
        (terms,) = substitute([terms], {x: self.value.astype(x.dtype) for x in own})
        self._recursive = bool(own)
        self.terms, self.responses = terms.flatten(), values.reshape(np.prod(shape), -1)
        self._at = AtDraws([self.terms], [*self._placeholders(), self.value], {}).bind(graph.data)
        self.labels = self._labels(shape)
        self.has_mean = self.responses.shape[1] == 1 and not isinstance(rv.owner.op, CategoricalRV)

    def _placeholders(self) -> list[Any]:
        return [self.graph.placeholder[x] for x in self.graph.free]

    def _labels(self, shape: tuple[int, ...]) -> pd.Index:
        graph, seen = self.graph, np.ones(shape, dtype=bool)
        if self.name != self.rv.name:  # some responses are missing
            seen = read_rows(graph, self.name, self.rv, [])[1]
            seen = seen if seen.sum() == len(self.responses) else np.ones(shape, dtype=bool)
        dims = graph.model.named_vars_to_dims.get(self.name) or [None] * seen.ndim
        axes = []
        for dim, size in zip(dims, seen.shape, strict=False):
            own = graph.fit.observed.indexes.get(dim, graph.model.coords.get(dim))
            axes += [own if own is not None and len(own) == size else range(size)] * (size > 1)
        if len(axes) > 1:
            return pd.MultiIndex.from_product(axes).to_flat_index()[seen.ravel()].rename("cell")
        labels = graph.row_labels(self.name, seen.size)
        if isinstance(labels, pd.RangeIndex) and not isinstance(axes[0], range):
            labels = pd.Index(axes[0], name=dims[np.argmax(seen.shape)], tupleize_cols=False)
        return labels[seen.ravel()]

    def at(self, draws: Draws, responses: Array | None = None) -> Array:
        """Return the terms, (S, n), at S draws; and at other `responses`, (S, n, size)."""
        count, parts = len(next(iter(draws.values()))), []
        own = np.broadcast_to(self.responses, (count, *self.responses.shape))
        values = (own if responses is None else responses).reshape(count, *self._observed.shape)
        inputs = {self.graph.placeholder[x]: draws[x] for x in self.graph.free}
        for run in runs(count, max(_BATCH_VALUES // self.responses.size, 1)):
            batch = {x: v[run] for x, v in (inputs | {self.value: values}).items()}
            parts.append(self._at(batch)[0])
        return np.concatenate(parts)

    @cached_property
    def _simulate(self) -> Any:
        graph, rv = self.graph, self.rv
        known = graph.data_as_constants()
        given = {
            x: graph.placeholder[x.name] for x in graph.model.basic_RVs if x.name in graph.free
        }
        given |= {
            x: known[graph.placeholder[x.name]] for x in graph.model.observed_RVs if x is not rv
        }
        return interpreted(self._placeholders(), substitute([rv], known | given), 0)

    def replicates(self, draws: Draws) -> Array | None:
        """Simulate responses at S draws, giving (S, n, size), if the likelihood has a sampler."""
        if self._recursive and self.coupled:  # its sampler would read the observed lags
            return None
        with suppress(Exception):  # the user's own code may fail in any way
            each = [
                self._simulate(*x)[0]
                for x in zip(*(draws[k] for k in self.graph.free), strict=True)
            ]
            return np.reshape(each, (len(each), *self.responses.shape)).astype(self.responses.dtype)
        return None

    @cached_property
    def coupled(self) -> bool:
        """Whether a response also enters other terms, as in a Kalman filter."""
        graph = self.graph
        priors = [y for x in graph.free.values() for y in x.owner.inputs]
        if copies_elsewhere(graph, self.rv) or self.rv in ancestors([*priors, *graph.potentials]):
            return True
        draw = {x: graph.draws(x)[:1] for x in graph.free}
        before, rng = self.at(draw)[0], np.random.default_rng(0)
        half = rng.random(len(before)) < 0.5
        for changed in half, ~half:
            responses = np.where(changed[:, None], rng.permutation(self.responses), self.responses)
            if not np.allclose(self.at(draw, responses[None])[0, ~changed], before[~changed]):
                return True
        return False

    def copied(self, rows: Array) -> bool:
        """Tell whether other data of the likelihood hold those rows' responses, as lags do."""
        own = self.responses.ravel()
        rare = [x for x in self.responses[rows].ravel() if np.sum(own == x) == 1]
        for leaf in set(sources([self.terms])) - {self.value}:
            data = leaf.data if isinstance(leaf, Constant) else self.graph.data.get(leaf, ())
            data = np.ravel(data)
            # A copy in the row's own place, such as a censoring bound, goes with the row.
            data = data[data != own] if data.size == own.size else data
            if (
                data.size >= own.size / 2
                and np.isin(rare, data).any()
                and np.isin(own, data).mean() > 0.9
            ):
                return True
        return False
