"""Evaluate a model's graph on training rows and on new rows, giving the core's arrays."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pymc_cpp.core.form import Array, NewRows, Prior, Rows, Training, count_rows, take_rows
from pymc_cpp.readers.graph.affine import Coefficients, integrate_out
from pymc_cpp.readers.graph.factors import Factor, Likelihood
from pymc_cpp.readers.graph.fitted import FittedModel
from pymc_cpp.readers.graph.hyper import HyperLayout
from pymc_cpp.readers.graph.inputs import RowInputs
from pymc_cpp.readers.graph.program import Program, Values
from pymc_cpp.readers.graph.roles import Roles

_PAIRED_ROWS = 64


@dataclass(frozen=True)
class Moments:
    """The model of r rows: ``spread`` is their variances (r,), or their covariance (r, r)."""

    offset: Array
    design: Array
    spread: Array


def _join(*parts: Rows) -> Rows:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _pieces(rows: Rows, size: int) -> list[Rows]:
    return [take_rows(rows, slice(i, i + size)) for i in range(0, count_rows(rows), size)]


class Assembly:
    """One way to extend a model to new rows; `checks` tells whether it is the right one.

    Parameters
    ----------
    fitted, likelihood, roles
    local : sequence of str
        Coefficients with one element for each row, such as a latent Gaussian process. New rows
        have elements of their own, so these go into the kernel.

    Attributes
    ----------
    resizable : bool
        False for a graph that has its number of rows built in. New rows then pass through it in
        batches of that size.
    uniform_noise : bool
        Whether one row tells the noise of all, in a model with a kernel.
    """

    def __init__(
        self, fitted: FittedModel, likelihood: Likelihood, roles: Roles, local: Sequence[str]
    ) -> None:
        self.hyper = HyperLayout(fitted, roles)
        self.coefficients = coefficients = Coefficients(fitted, roles.coefficients)
        self.has_kernel = likelihood.factor.dense or bool(local)
        self.resizable, self.uniform_noise = True, False
        self._dense, self._observed = likelihood.factor.dense, likelihood.observed
        self._n = len(self._observed)
        self._local = [factor for factor in roles.factors if factor.name in local]
        self._shared = [factor for factor in roles.factors if factor.name not in local]
        self.kept = np.setdiff1d(
            np.arange(coefficients.size), [i for name in local for i in coefficients.columns[name]]
        )

        self._fixed = fitted.data | coefficients.probes | coefficients.shapes()
        outputs = [coefficients.batched(likelihood.factor.mean), likelihood.factor.scale]
        outputs += [x for factor in self._local for x in coefficients.residual(factor)]
        self.inputs = RowInputs(fitted, outputs, self._n)
        self._rows = Program(outputs, self.inputs.frozen)
        # A kernel builds large matrices, such as an identity, from shapes alone.
        self._example = fitted.point(roles.hyper, 0) if self.has_kernel else None
        self._own = self._rows.bind(self._fixed | self.inputs.frozen, self._example)
        shared = [x for factor in self._shared for x in coefficients.residual(factor)]
        self._priors = Program(shared).bind(self._fixed)
        self._noise: dict[tuple[bool, bool], Callable[[Values], Array]] = {}
        self._by_product: dict[bytes, tuple[Moments, Array]] = {}

    def _whiten(self, factors: list[Factor], values: list[Array]) -> dict[str, Prior]:
        return {
            factor.name: self.coefficients.prior_of(factor, *values[2 * i : 2 * i + 2])
            for i, factor in enumerate(factors)
        }

    def priors(self, hyper: Array) -> dict[str, Prior]:
        """Return, by name, the Gaussian factors on the coefficients that all rows share."""
        return self._whiten(self._shared, self._priors(self.hyper.values(hyper)))

    def raw(self, program: Program, values: Values, size: int) -> tuple[Moments, dict[str, Prior]]:
        """Evaluate rows given all coefficients, and the factors of the local ones."""
        mean, scale, *local = program(values)
        offset, design = self.coefficients.split(np.broadcast_to(mean, (len(mean), size)))
        if self._dense:
            spread = scale.reshape(size, size)
        else:
            spread = np.broadcast_to(np.where(scale > 0, scale, np.nan) ** 2.0, size)
        return Moments(offset, design, spread), self._whiten(self._local, local)

    def raw_training(self, hyper: Array) -> tuple[Moments, dict[str, Prior]]:
        """Apply `raw` to the training rows, those without a response included."""
        return self.raw(self._own, self.hyper.values(hyper), self._n)

    def _moments(self, program: Program, values: Values, size: int) -> Moments:
        moments, local = self.raw(program, values, size)
        if not local:
            return moments
        offset, design = moments.offset, moments.design
        covariance = moments.spread if self._dense else np.diag(moments.spread)
        for name, prior in reversed(local.items()):
            columns = self.coefficients.columns[name]
            offset, design, loadings = integrate_out(prior, columns, offset, design)
            covariance = covariance + loadings @ loadings.T
        return Moments(offset, design[:, self.kept], covariance)

    def _padded(self, rows: Rows) -> Rows:
        return rows if self.resizable else take_rows(rows, np.arange(self._n) % count_rows(rows))

    def _bind(self, rows: Rows) -> Callable[[Values], Moments]:
        """Prepare to evaluate some rows together; padding rows may follow them in the result."""
        rows = self._padded(rows)
        program = self._rows.bind(self._fixed | self.inputs.values(rows), self._example)
        return lambda values: self._moments(program, values, count_rows(rows))

    def row_wise(self, expressions: Sequence[Any], rows: Rows) -> Iterator[list[Array]]:
        """Evaluate data-only expressions on batches of rows."""
        program = Program(expressions, self.inputs.frozen)
        for piece in _pieces(rows, 10_000 if self.resizable else self._n):
            yield program(self._fixed | self.inputs.values(self._padded(piece)))

    def _bind_noise(self, rows: Rows) -> Callable[[Values], Array]:
        """A kernel's noise is the variance that a row does not share with a copy of itself."""
        total = count_rows(rows)
        rows = take_rows(rows, slice(1)) if self.uniform_noise else rows
        pieces = _pieces(rows, _PAIRED_ROWS if self.resizable else self._n // 2)
        bound = [(count_rows(piece), self._bind(_join(piece, piece))) for piece in pieces]

        def noise(values: Values) -> Array:
            parts = []
            for size, moments in bound:
                covariance = moments(values).spread
                parts.append(
                    _unshared(np.diag(covariance)[:size], np.diag(covariance, size)[:size])
                )
            return np.broadcast_to(np.concatenate(parts), total)

        return noise

    def training(self, hyper: Array) -> Training:
        """Return the model of the observed training rows."""
        values = self.hyper.values(hyper)
        moments, noise = self._by_product.pop(hyper.tobytes(), (None, None))
        if moments is None:
            moments = self._moments(self._own, values, self._n)
        nothing = Prior(np.empty((0, self.coefficients.size)), np.empty(0))
        prior = reduce(Prior.times, self.priors(hyper).values(), nothing)
        seen: Any = slice(None) if self._observed.all() else self._observed
        if not self.has_kernel:
            return Training(moments.offset[seen], moments.design[seen], prior, moments.spread[seen])
        if noise is None:
            key = self.resizable, self.uniform_noise
            if key not in self._noise:
                self._noise[key] = self._bind_noise(self.observed_rows())
            noise = self._noise[key](values)
        kernel = moments.spread[seen][:, seen].copy()
        kernel.flat[:: len(noise) + 1] -= noise
        prior = Prior(prior.root[:, self.kept], prior.target, prior.log_norm)
        return Training(moments.offset[seen], moments.design[seen], prior, noise, kernel)

    def observed_rows(self) -> Rows:
        """Return the training rows that have a response, encoded."""
        return take_rows(self.inputs.training, self._observed)

    def new_rows(self, rows: Rows) -> Callable[[Array], NewRows]:
        """Prepare to evaluate new rows at any hyperparameters."""
        return self._new_with_kernel(rows) if self.has_kernel else self._new_with_basis(rows)

    def _new_with_basis(self, rows: Rows) -> Callable[[Array], NewRows]:
        m = count_rows(rows)
        bound = [self._bind(piece) for piece in _pieces(rows, m if self.resizable else self._n)]

        def at(hyper: Array) -> NewRows:
            values = self.hyper.values(hyper)
            parts = [(x.offset, x.design, x.spread) for x in (moments(values) for moments in bound)]
            return NewRows(*(_stack(part)[:m] for part in zip(*parts, strict=True)))

        return at

    def _new_with_kernel(self, rows: Rows) -> Callable[[Array], NewRows]:
        """Stack new rows under training rows, and read the cross covariance off the result."""
        n = self._n
        old_size, new_size = (n, max(n, 128)) if self.resizable else (n - n // 2, n // 2)
        old = _pieces(self.observed_rows(), old_size)
        # Usually one evaluation gives all: a last row that repeats the first shows the noise.
        whole = self.resizable and self.uniform_noise and self._observed.all()
        tail = take_rows(old[0], slice(int(whole)))
        bound = [
            [(count_rows(a), count_rows(b), self._bind(_join(a, b, tail))) for a in old]
            for b in _pieces(rows, new_size)
        ]
        find_noise = None if whole else self._bind_noise(rows)

        def at(hyper: Array) -> NewRows:
            values = self.hyper.values(hyper)
            parts = []
            for stacks in bound:
                cross = []
                for above, below, evaluate in stacks:
                    moments, new = evaluate(values), slice(above, above + below)
                    cross.append(moments.spread[new, :above].T)
                total = np.diag(moments.spread)[new].copy()
                parts.append((moments.offset[new], moments.design[new], total, _stack(cross).T))
            offset, design, total, covariance = map(_stack, zip(*parts, strict=True))
            if find_noise is not None:
                noise = find_noise(values)
            else:
                noise = np.full(len(total), _unshared(moments.spread[0, 0], moments.spread[0, -1]))
                # The caller asks next for the training rows, which are the top of the stack.
                top = Moments(moments.offset[:n], moments.design[:n], moments.spread[:n, :n])
                if len(self._by_product) > 2 * (os.cpu_count() or 1):
                    self._by_product.clear()
                self._by_product[hyper.tobytes()] = top, np.full(n, noise[0])
            return NewRows(offset, design, noise, total - noise, covariance)

        return at


def _unshared(variance: Array, covariance: Array) -> Array:
    return np.maximum(variance - covariance, 1e-14 * variance)


def _stack(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
