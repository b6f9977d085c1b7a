"""Evaluate a model's graph on training rows and on new rows, giving the core's arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import (
    NewRows,
    Prior,
    Rows,
    Training,
    count_rows,
    pieces,
    take_rows,
)
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.form.coefficients import Coefficients, integrate_out
from pymc_cpp.readers.pymc.form.hyperparameters import HyperLayout
from pymc_cpp.readers.pymc.form.kernel_rows import KernelEntries, split_variance
from pymc_cpp.readers.pymc.form.roles import Roles
from pymc_cpp.readers.pymc.form.row_inputs import RowInputs
from pymc_cpp.readers.pymc.model.distributions import Factor, Likelihood
from pymc_cpp.readers.pymc.model.graph import ModelGraph

_LEAST_STACK = 128


@dataclass(frozen=True)
class RowMoments:
    """The model of r rows: ``spread`` is their variances (r,), or their covariance (r, r)."""

    offset: Array
    design: Array
    spread: Array


def _join(*parts: Rows) -> Rows:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class RowModel:
    """One way to extend a model to new rows; `checks` tells whether it is the right one.

    Parameters
    ----------
    graph, likelihood, roles
    local : sequence of str
        Coefficients with one element for each row, such as a latent Gaussian process. New rows
        have elements of their own, so these go into the kernel.

    Attributes
    ----------
    route : str
        How rows pass through the graph, one of `routes`. "entries" computes only the needed
        entries of a kernel. "whole" computes all that the graph does. "padded" does so in batches
        of n, for a graph that has its number of rows built in.
    routes : list of str
        The routes worth trying, fastest first.
    """

    def __init__(
        self, graph: ModelGraph, likelihood: Likelihood, roles: Roles, local: Sequence[str]
    ) -> None:
        self.hyper = HyperLayout(graph, roles)
        self.coefficients = coefficients = Coefficients(graph, roles.coefficients)
        self.has_kernel = likelihood.factor.dense or bool(local)
        self._dense, self._observed = likelihood.factor.dense, likelihood.observed
        self._n = len(self._observed)
        self._local = [factor for factor in roles.factors if factor.name in local]
        self._shared = [factor for factor in roles.factors if factor.name not in local]
        self.kept = np.setdiff1d(
            np.arange(coefficients.size), [i for name in local for i in coefficients.columns[name]]
        )

        self._fixed = graph.data | coefficients.probes | coefficients.shapes()
        outputs = [coefficients.batched(likelihood.factor.mean), likelihood.factor.scale]
        outputs += [x for factor in self._local for x in coefficients.residual(factor)]
        single = [x for f in [likelihood.factor, *self._local] for x in (f.mean, f.scale)]
        self.inputs = RowInputs(graph, outputs, self._observed, single)
        self._rows = Program(outputs, self.inputs.frozen)
        # A kernel builds large matrices, such as an identity, from shapes alone.
        self._example = graph.point(roles.hyper, 0) if self.has_kernel else None
        shared = [x for factor in self._shared for x in coefficients.residual(factor)]
        self._priors = Program(shared).bind(self._fixed)
        self._margins: dict[str, Callable[[Values], NewRows]] = {}
        self.routes = ["whole", "padded"]
        # Local coefficients are integrated out of all rows at once, so they allow no short cut.
        if self._dense and not local and outputs[1].ndim == 2:
            self._entries = KernelEntries(outputs[0], outputs[1], coefficients, self.inputs.frozen)
            self.routes.insert(0, "entries")
        self.route = self.routes[0]

    @cached_property
    def _own(self) -> Program:
        return self._rows.bind(self._fixed | self.inputs.frozen, self._example)

    @cached_property
    def _own_entries(self) -> Callable[[Values], NewRows]:
        """The training rows' covariance with their copies is the kernel without the noise."""
        own, rows = self.inputs.training, np.arange(self._n)
        copies = rows + self._n
        return self._entries.bind(
            self._values(_join(own, own)), self._example, rows, copies, copies
        )

    def _whiten(self, factors: list[Factor], values: list[Array]) -> dict[str, Prior]:
        return {
            factor.name: self.coefficients.prior_of(factor, *values[2 * i : 2 * i + 2])
            for i, factor in enumerate(factors)
        }

    def priors(self, hyper: Array) -> dict[str, Prior]:
        """Return, by name, the Gaussian factors on the coefficients that all rows share."""
        return self._whiten(self._shared, self._priors(self.hyper.values(hyper)))

    def raw(
        self, program: Program, values: Values, size: int
    ) -> tuple[RowMoments, dict[str, Prior]]:
        """Evaluate rows given all coefficients, and the factors of the local ones."""
        mean, scale, *local = program(values)
        offset, design = self.coefficients.split(np.broadcast_to(mean, (len(mean), size)))
        if self._dense:
            spread = scale.reshape(size, size)
        else:
            spread = np.broadcast_to(np.where(scale > 0, scale, np.nan) ** 2.0, size)
        return RowMoments(offset, design, spread), self._whiten(self._local, local)

    def raw_training(self, hyper: Array) -> tuple[RowMoments, dict[str, Prior]]:
        """Apply `raw` to the training rows, those without a response included."""
        values = self.hyper.values(hyper)
        if self.route != "entries":
            return self.raw(self._own, values, self._n)
        own = self._own_entries(values)
        return RowMoments(own.offset, own.design, own.cross + np.diag(own.noise)), {}

    def _moments(self, program: Program, values: Values, size: int) -> RowMoments:
        moments, local = self.raw(program, values, size)
        if not local:
            return moments
        offset, design = moments.offset, moments.design
        covariance = moments.spread if self._dense else np.diag(moments.spread)
        for name, prior in reversed(local.items()):
            columns = self.coefficients.columns[name]
            offset, design, loadings = integrate_out(prior, columns, offset, design)
            covariance = covariance + loadings @ loadings.T
        return RowMoments(offset, design[:, self.kept], covariance)

    @property
    def _resizable(self) -> bool:
        return self.route != "padded"

    def _padded(self, rows: Rows) -> Rows:
        return rows if self._resizable else take_rows(rows, np.arange(self._n) % count_rows(rows))

    def _values(self, rows: Rows) -> Values:
        return self._fixed | self.inputs.values(rows)

    def _bind(self, rows: Rows) -> Callable[[Values], RowMoments]:
        """Prepare to evaluate some rows together; padding rows may follow them in the result."""
        rows = self._padded(rows)
        program = self._rows.bind(self._values(rows), self._example)
        return lambda values: self._moments(program, values, count_rows(rows))

    def row_wise(self, expressions: Sequence[Any], rows: Rows) -> Iterator[list[Array]]:
        """Evaluate data-only expressions on batches of rows."""
        program = Program(expressions, self.inputs.frozen)
        for piece in pieces(rows, 10_000 if self._resizable else self._n):
            yield program(self._values(self._padded(piece)))

    def _bind_margins(self, rows: Rows) -> Callable[[Values], NewRows]:
        """Prepare all but the cross covariance, by stacking rows on copies of themselves."""
        size = _LEAST_STACK // 2 if self._resizable else self._n // 2
        bound = [(count_rows(x), self._bind(_join(x, x))) for x in pieces(rows, size)]

        def margins(values: Values) -> NewRows:
            parts = []
            for m, moments in bound:
                found = moments(values)
                variances = split_variance(np.diag(found.spread)[:m], np.diag(found.spread, m)[:m])
                parts.append(NewRows(found.offset[:m], found.design[:m], *variances))
            return _concatenate(parts)

        return margins

    def training(self, hyper: Array) -> Training:
        """Return the model of the observed training rows."""
        values = self.hyper.values(hyper)
        nothing = Prior(np.empty((0, self.coefficients.size)), np.empty(0))
        prior = reduce(Prior.times, self.priors(hyper).values(), nothing)
        seen: Any = slice(None) if self._observed.all() else self._observed
        if self.route == "entries":
            own = self._own_entries(values)
            assert own.cross is not None
            kernel = own.cross[seen][:, seen]
            return Training(own.offset[seen], own.design[seen], prior, own.noise[seen], kernel)
        moments = self._moments(self._own, values, self._n)
        if not self.has_kernel:
            return Training(moments.offset[seen], moments.design[seen], prior, moments.spread[seen])
        if self.route not in self._margins:
            self._margins[self.route] = self._bind_margins(self.observed_rows())
        noise = self._margins[self.route](values).noise
        kernel = moments.spread[seen][:, seen].copy()
        kernel.flat[:: len(noise) + 1] -= noise
        prior = Prior(prior.root[:, self.kept], prior.target, prior.log_norm)
        return Training(moments.offset[seen], moments.design[seen], prior, noise, kernel)

    def observed_rows(self) -> Rows:
        """Return the training rows that have a response, encoded."""
        return take_rows(self.inputs.training, self._observed)

    def new_rows(self, rows: Rows) -> Callable[[Array], NewRows]:
        """Prepare to evaluate new rows at any hyperparameters."""
        rows = {key: rows[key] for key in self.inputs.training}
        if not self.has_kernel:
            size, bind = count_rows(rows), self._bind_basis
        else:
            size = max(self._n, _LEAST_STACK)
            bind = self._bind_entries if self.route == "entries" else self._bind_stacks
        if not self._resizable:
            size = self._n // 2 if self.has_kernel else self._n
        bound = [bind(piece) for piece in pieces(rows, size)]

        def at(hyper: Array) -> NewRows:
            values = self.hyper.values(hyper)
            return _concatenate([describe(values) for describe in bound])

        return at

    def _bind_basis(self, rows: Rows) -> Callable[[Values], NewRows]:
        m, moments = count_rows(rows), self._bind(rows)

        def describe(values: Values) -> NewRows:
            found = moments(values)
            return NewRows(found.offset[:m], found.design[:m], found.spread[:m])

        return describe

    def _bind_entries(self, rows: Rows) -> Callable[[Values], NewRows]:
        old = self.observed_rows()
        m, n = count_rows(rows), count_rows(old)
        positions = np.split(np.arange(2 * m + n), [m, 2 * m])
        return self._entries.bind(self._values(_join(rows, rows, old)), self._example, *positions)

    def _bind_stacks(self, rows: Rows) -> Callable[[Values], NewRows]:
        """Stack new rows on training rows, and read the cross covariance off the result."""
        m, margins = count_rows(rows), self._bind_margins(rows)
        old = pieces(self.observed_rows(), self._n if self._resizable else self._n - m)
        stacks = [(m + count_rows(piece), self._bind(_join(rows, piece))) for piece in old]

        def describe(values: Values) -> NewRows:
            cross = np.hstack([moments(values).spread[:m, m:end] for end, moments in stacks])
            return replace(margins(values), cross=cross)

        return describe


def _concatenate(parts: Sequence[NewRows]) -> NewRows:
    if len(parts) == 1:
        return parts[0]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    joined: list[Any] = [np.concatenate(x) if np.ndim(x[0]) else x[0] for x in columns]
    return NewRows(*joined)
