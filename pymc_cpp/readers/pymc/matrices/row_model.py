"""Evaluate a model's graph on training rows and on new rows, giving the core's arrays."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp.core.model.blocks import FEWEST_BLOCKS, WIDEST_BLOCK
from pymc_cpp.core.model.matrices import (
    ModelMatrices,
    NewMatrices,
    Prior,
    Rows,
    count_rows,
    pieces,
    take_rows,
)
from pymc_cpp.readers.interpreter.program import Program, Values
from pymc_cpp.readers.pymc.matrices.coefficients import (
    Coefficients,
    Split,
    integrate_out,
    read_prior,
)
from pymc_cpp.readers.pymc.matrices.hyperparameters import HyperLayout
from pymc_cpp.readers.pymc.matrices.kernel_rows import KernelEntries, split_variance
from pymc_cpp.readers.pymc.matrices.probing import Probing
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_inputs import RowInputs
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.priors import Factor

_LEAST_STACK, _LEAST_STACK_AMONG = 128, 512
_STIFF = 1e6  # a sum that must be 0 keeps 1e-12 of one level's prior variance


@dataclass(frozen=True)
class RowMoments:
    """The model of r rows: ``spread`` is their variances (r,), or their covariance (r, r)."""

    offset: Array
    design: Matrix
    spread: Array


_Raw = tuple[RowMoments, dict[str, Prior]]


def _each_prior(factors: list[Factor], values: list[Array], split: Split) -> dict[str, Prior]:
    each = zip(factors, values[::3], values[1::3], values[2::3], strict=True)
    return {parts[0].name: read_prior(*parts, split) for parts in each}


def _read_priors(
    factors: list[Factor],
    coefficients: Coefficients,
    zero_sums: list[tuple[str, int]],
    values: list[Array],
    split: Split,
) -> tuple[dict[str, Prior], Prior]:
    """Return each factor, and their product with the sums that must be 0 along some axes."""
    each, size = _each_prior(factors, values, split), coefficients.size
    for name, sd in ((x.name, x.sum_sd) for x in factors if x.sum_sd):
        each[name] = replace(
            each[name], sums=np.isin([range(size)], coefficients.columns[name]) / sd
        )
    nothing = Prior(np.empty((0, size)), np.empty(0))
    constraints = []
    for name, axis in zero_sums:
        rows = np.arange(len(each[name].target)).reshape(coefficients.shape(name))
        levels = np.moveaxis(rows, axis, -1).reshape(-1, rows.shape[axis])
        sums = np.array([each[name].root[x].sum(axis=0) for x in levels])
        constraints.append(replace(nothing, sums=_STIFF * sums))
    return each, Prior.product([*each.values(), *constraints] or [nothing])


def _has_few_sums(graph: ModelGraph, name: str, axis: int) -> bool:
    """Tell whether a ZeroSumNormal has many levels along one axis, and few such lines."""
    shape, axes = graph.draws(name).shape[1:], [x for x in graph.zero_sums if x[0] == name]
    return len(axes) == 1 and FEWEST_BLOCKS <= shape[axis] >= np.prod(shape) / WIDEST_BLOCK


def _join(*parts: Rows) -> Rows:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class RowModel:
    """One way to extend a model to new rows; `checks` tells whether it is the right one.

    Parameters
    ----------
    graph, observed_var, roles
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
        self, graph: ModelGraph, observed_var: ObservedVariable, roles: Roles, local: Sequence[str]
    ) -> None:
        self.hyper = HyperLayout(graph, roles)
        coefficients = Coefficients(graph, roles.coefficients)
        self.has_kernel = observed_var.factor.dense or bool(local)
        self._dense, self._observed = observed_var.factor.dense, observed_var.observed
        self._n, self._exact = len(self._observed), roles.exact
        self._local = [factor for factor in roles.factors if factor.name in local]
        self._shared = [factor for factor in roles.factors if factor.name not in local]

        mean = observed_var.factor.mean
        linear_part = pt.zeros(1) if roles.from_draws else mean
        outputs = [coefficients.batched(linear_part), observed_var.factor.scale]
        outputs += [x for factor in self._local for x in coefficients.residual(factor)]
        single = [x for f in [observed_var.factor, *self._local] for x in (f.mean, f.scale)]
        shape = [*observed_var.shape, mean] if roles.from_draws else observed_var.shape
        bounds = observed_var.link.bounds if observed_var.link else []
        self.inputs = RowInputs(graph, outputs + shape, self._observed, single + shape, bounds)
        self._rows = Program(outputs, self.inputs.frozen)
        self._point = graph.point(roles.hyper, 0)
        # A kernel builds large matrices, such as an identity, from shapes alone.
        self._example = self._point if self.has_kernel else None
        shared = [x for factor in self._shared for x in coefficients.residual(factor)]
        self._prior_program = Program(shared)
        self._affine = Program([outputs[0], *shared[::3]], self.inputs.frozen)

        self.routes = ["whole", "padded"]
        # Local coefficients are integrated out of all rows at once, so they allow no short cut.
        if self._dense and not local and outputs[1].ndim == 2:
            self._entries = KernelEntries(outputs[0], outputs[1], coefficients, self.inputs.frozen)
            self.routes.insert(0, "entries")
        self.route = self.routes[0]

        # Centring ties each level of a ZeroSumNormal to all others. A constraint keeps it sparse.
        sizes = {key: graph.draws(key[0]).shape[1 + key[1]] for key in graph.zero_sums}
        constrained = [key for key in sizes if _has_few_sums(graph, *key) and key[0] in roles.exact]
        for zero_sums in [constrained, []] if constrained else [[]]:
            centred = sizes | dict.fromkeys(zero_sums, 0)
            self._data = graph.data | {graph.zero_sums[k]: np.array(x) for k, x in centred.items()}
            self._lay_out(coefficients, zero_sums)
            if self._probing.sparsity is not None:
                break

    def _lay_out(self, coefficients: Coefficients, zero_sums: list[tuple[str, int]]) -> None:
        """Prepare all that depends on the shapes of the coefficients."""
        self.coefficients, self._fixed = coefficients, self._data | coefficients.shapes()
        local = [i for factor in self._local for i in coefficients.columns[factor.name]]
        self.kept = np.setdiff1d(np.arange(coefficients.size), local)
        self._probing, values = Probing(coefficients), self.training_values() | self._point

        def evaluate(probes: Values) -> list[Array]:
            return [x.reshape(len(x), -1) for x in self._affine(values | probes)]

        if not self.has_kernel:
            self._probing.try_sparse(evaluate, self._exact, self._shared)
        read = partial(_read_priors, self._shared, coefficients, zero_sums)
        self._priors = self._probing.bind(self._prior_program, self._fixed, self._n, read)
        self._margins: dict[str, Callable[[Values], NewMatrices]] = {}

    def resized(self, shapes: Mapping[str, tuple[int, ...]]) -> "RowModel":
        """Return a copy, for `new_rows` and `prior` alone, whose coefficients are longer."""
        twin = copy.copy(self)
        twin._lay_out(self.coefficients.resized(shapes), [])
        if self.route == "entries":
            twin._entries = self._entries.resized(twin.coefficients)
        return twin

    @cached_property
    def _training_moments(self) -> Callable[[Values], _Raw]:
        return self._bind_raw(self.training_values(), self._n)

    @cached_property
    def _training_entries(self) -> Callable[[Values], NewMatrices]:
        """The training rows' covariance with their copies is the kernel without the noise."""
        training, rows = self.inputs.training, np.arange(self._n)
        copies = rows + self._n
        return self._bind_stack_entries(_join(training, training), rows, copies, copies)

    def _bind_stack_entries(
        self, stack: Rows, *positions: Array
    ) -> Callable[[Values], NewMatrices]:
        values = self._values(stack) | self._probing.dense_probes(self._n)
        return self._entries.bind(values, self._example, *positions)

    def priors(self, hyper: Array) -> dict[str, Prior]:
        """Return, by name, the Gaussian factors on the coefficients that all rows share."""
        return self._priors(self.hyper.values(hyper))[0]

    def prior(self, hyper: Array) -> Prior:
        """Return their product, on the coefficients that are `kept`."""
        return self._prior(self.hyper.values(hyper))

    def _prior(self, values: Values) -> Prior:
        prior = self._priors(values)[1]
        return prior.mapped(lambda x: x[:, self.kept]) if self._local else prior

    def _bind_raw(self, data: Values, size: int) -> Callable[[Values], _Raw]:
        """Prepare to evaluate rows given all coefficients, and the factors of the local ones."""

        def read(outputs: list[Array], split: Split) -> _Raw:
            mean, scale, *local = outputs
            offset, design = split(np.broadcast_to(mean, (len(mean), size)))
            if self._dense:
                spread = scale.reshape(size, size)
            else:
                spread = np.broadcast_to(np.where(scale >= 0, scale, np.nan) ** 2.0, size)
            return RowMoments(offset, design, spread), _each_prior(self._local, local, split)

        return self._probing.bind(self._rows, data, size, read, self._example)

    def raw_training(self, hyper: Array) -> _Raw:
        """Evaluate the training rows, those without a response included."""
        values = self.hyper.values(hyper)
        if self.route != "entries":
            return self._training_moments(values)
        entries = self._training_entries(values)
        return RowMoments(
            entries.offset, entries.design, entries.cross + np.diag(entries.noise)
        ), {}

    def _moments(self, moments: RowMoments, local: dict[str, Prior]) -> RowMoments:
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
    def width(self) -> int:
        """About how many values describe one row."""
        if (sparsity := self._probing.sparsity) is not None:
            return len(sparsity.shared) + WIDEST_BLOCK
        return max(self.coefficients.size + (self._n if self.has_kernel else 0), 1)

    @property
    def _resizable(self) -> bool:
        return self.route != "padded"

    def _padded(self, rows: Rows) -> Rows:
        return rows if self._resizable else take_rows(rows, np.arange(self._n) % count_rows(rows))

    def _values(self, rows: Rows) -> Values:
        return self._fixed | self.inputs.values(rows)

    def graph_values(self, rows: Rows) -> Values:
        """Return the graph's data for some rows; padding rows may follow them."""
        return self._values(self._padded(rows))

    def _bind(self, rows: Rows) -> Callable[[Values], RowMoments]:
        """Prepare to evaluate some rows together; padding rows may follow them in the result."""
        rows = self._padded(rows)
        raw = self._bind_raw(self._values(rows), count_rows(rows))
        return lambda values: self._moments(*raw(values))

    def training_values(self) -> Values:
        """Return the graph's data for all training rows."""
        return self._fixed | self.inputs.frozen

    def batches(self, rows: Rows) -> list[Rows]:
        """Split rows into runs that `graph_values` can take."""
        return pieces(rows, count_rows(rows) if self._resizable else self._n)

    def row_wise(self, expressions: Sequence[Any], rows: Rows) -> Iterator[list[Array]]:
        """Evaluate data-only expressions on batches of rows."""
        program = Program(expressions, self.inputs.frozen)
        for piece in pieces(rows, 10_000 if self._resizable else self._n):
            yield program(self.graph_values(piece))

    def _bind_margins(self, rows: Rows) -> Callable[[Values], NewMatrices]:
        """Prepare all but the cross covariance, by stacking rows on copies of themselves."""
        size = _LEAST_STACK // 2 if self._resizable else self._n // 2
        bound = [(count_rows(x), self._bind(_join(x, x))) for x in pieces(rows, size)]

        def margins(values: Values) -> NewMatrices:
            parts = []
            for m, moments in bound:
                stacked = moments(values)
                variances = split_variance(
                    np.diag(stacked.spread)[:m], np.diag(stacked.spread, m)[:m]
                )
                parts.append(NewMatrices(stacked.offset[:m], stacked.design[:m], *variances))
            return _concatenate(parts)

        return margins

    def training(self, hyper: Array) -> ModelMatrices:
        """Return the model of the observed training rows."""
        values = self.hyper.values(hyper)
        prior = self._prior(values)
        seen: Any = slice(None) if self._observed.all() else self._observed
        if self.route == "entries":
            entries = self._training_entries(values)
            assert entries.cross is not None
            kernel = entries.cross[seen][:, seen]
            return ModelMatrices(
                entries.offset[seen], entries.design[seen], prior, entries.noise[seen], kernel
            )
        moments = self._moments(*self._training_moments(values))
        if not self.has_kernel:
            design = moments.design if self._observed.all() else moments.design[seen]
            sparsity = self._probing.sparsity if sparse.issparse(design) else None
            if sparsity is not None and not sparse.issparse(prior.root):
                prior = replace(prior, root=sparse.csr_array(prior.root))
            return ModelMatrices(
                moments.offset[seen], design, prior, moments.spread[seen], None, sparsity
            )
        if self.route not in self._margins:
            self._margins[self.route] = self._bind_margins(self.observed_rows())
        noise = self._margins[self.route](values).noise
        kernel = moments.spread[seen][:, seen].copy()
        kernel.flat[:: len(noise) + 1] -= noise
        return ModelMatrices(moments.offset[seen], moments.design[seen], prior, noise, kernel)

    def observed_rows(self) -> Rows:
        """Return the training rows that have a response, encoded."""
        return take_rows(self.inputs.training, self._observed)

    def kernel_among(self, rows: Rows) -> Callable[[Array], Array]:
        """Prepare to evaluate the process's covariance among some new rows."""
        describe: Any = self.new_rows(rows, {key: rows[key] for key in self.inputs.training})
        return lambda hyper: describe(hyper).cross

    def new_rows(self, rows: Rows, others: Rows | None = None) -> Callable[[Array], NewMatrices]:
        """Prepare to evaluate new rows; ``cross`` is with `others`, or the training rows."""
        rows = {key: rows[key] for key in self.inputs.training}
        bind: Callable[[Rows], Callable[[Values], NewMatrices]]
        if not self.has_kernel:
            size, bind = count_rows(rows), self._bind_basis
        else:
            size = max(self._n, _LEAST_STACK if others is None else _LEAST_STACK_AMONG)
            route = self._bind_entries if self.route == "entries" else self._bind_stacks
            bind = partial(route, old=others or self.observed_rows())
        if not self._resizable:
            size = self._n // 2 if self.has_kernel else self._n
        bound = [bind(piece) for piece in pieces(rows, size)]

        def at(hyper: Array) -> NewMatrices:
            values = self.hyper.values(hyper)
            return _concatenate([describe(values) for describe in bound])

        return at

    def _bind_basis(self, rows: Rows) -> Callable[[Values], NewMatrices]:
        m, moments = count_rows(rows), self._bind(rows)

        def describe(values: Values) -> NewMatrices:
            evaluated = moments(values)
            design = evaluated.design if len(evaluated.offset) == m else evaluated.design[:m]
            return NewMatrices(evaluated.offset[:m], design, evaluated.spread[:m])

        return describe

    def _bind_entries(self, rows: Rows, old: Rows) -> Callable[[Values], NewMatrices]:
        m, n = count_rows(rows), count_rows(old)
        positions = np.split(np.arange(2 * m + n), [m, 2 * m])
        return self._bind_stack_entries(_join(rows, rows, old), *positions)

    def _bind_stacks(self, rows: Rows, old: Rows) -> Callable[[Values], NewMatrices]:
        """Stack new rows on training rows, and read the cross covariance off the result."""
        m, margins = count_rows(rows), self._bind_margins(rows)
        parts = pieces(old, max(self._n, m) if self._resizable else self._n - m)
        stacks = [(m + count_rows(piece), self._bind(_join(rows, piece))) for piece in parts]

        def describe(values: Values) -> NewMatrices:
            cross = np.hstack([moments(values).spread[:m, m:end] for end, moments in stacks])
            return replace(margins(values), cross=cross)

        return describe


def _concatenate(parts: Sequence[NewMatrices]) -> NewMatrices:
    if len(parts) == 1:
        return parts[0]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    joined: list[Any] = [stack_rows(x) if np.ndim(x[0]) else x[0] for x in columns]
    return NewMatrices(*joined)
