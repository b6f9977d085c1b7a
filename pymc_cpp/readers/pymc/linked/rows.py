"""Evaluate a linked likelihood on any rows at many draws at once, giving the core's form."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import GaussianForm, Rows, count_rows, take_rows
from pymc_cpp.core.linked.form import Link, LinkedForm
from pymc_cpp.core.linked.sites import working_response
from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.probes import probe_batches
from pymc_cpp.readers.pymc.form.roles import Roles
from pymc_cpp.readers.pymc.form.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import Likelihood
from pymc_cpp.readers.pymc.model.graph import ModelGraph

_BATCH_VALUES = 2**19  # rows times draws; a graph may hold dozens of times as many within
_START_DRAWS = 64


class _AtDraws:
    """Evaluates expressions with a leading axis over draws: at once if it can, or one by one."""

    def __init__(self, outputs: Sequence[Any], variables: Sequence[Any], frozen: Values) -> None:
        present = set(ancestors(outputs))
        self._batches = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape))
            for x in variables
            if x in present
        }
        self._single, self._whole = Program(outputs, frozen), None
        with suppress(Exception):  # not every operation can be batched
            fixed = [self._batches.keys().isdisjoint(sources([x])) for x in outputs]
            batched = [
                x[None] if same else vectorize_graph(x, self._batches)
                for x, same in zip(outputs, fixed, strict=True)
            ]
            self._whole = Program(batched, frozen)

    def bind(self, data: Values) -> Callable[[Values], list[Array]]:
        """Prepare for some rows. The result takes variables with k draws along their first axis."""
        data = {x: value for x, value in data.items() if x not in self._batches}
        whole = None if self._whole is None else self._whole.bind(data)

        def at(draws: Values) -> list[Array]:
            count = len(next(iter(draws.values()), [0]))
            first = {x: draws[x][0, ...] for x in self._batches}
            if whole is not None:
                with suppress(Exception):
                    return whole(first | {batch: draws[x] for x, batch in self._batches.items()})
            single = self._single.bind(data)
            each = [single({x: draws[x][i, ...] for x in self._batches}) for i in range(count)]
            return [np.stack(values) for values in zip(*each, strict=True)]

        return at


def _by_row(parts: list[Array], counts: list[int]) -> Array:
    """Join values of shape (k, rows, ...), padded or one for all rows, as (rows, k)."""
    if all(x.shape[1] == 1 and np.array_equal(x, parts[0]) for x in parts):
        return np.swapaxes(parts[0], 0, 1)
    each = [
        np.swapaxes(x, 0, 1)[np.arange(m) % x.shape[1] if x.shape[1] < m else slice(m)]
        for x, m in zip(parts, counts, strict=True)
    ]
    return each[0] if len(each) == 1 else np.concatenate(each)


class LinkedRows:
    """The link and the drawn predictors of any rows. It does not hold the model."""

    def __init__(self, graph: ModelGraph, likelihood: Likelihood, row_model: RowModel) -> None:
        assert likelihood.link is not None
        self._row_model, self._observed, self._response = (
            row_model,
            likelihood.observed,
            likelihood.response,
        )
        self._function, self._recorded = likelihood.link.function, likelihood.link.recorded
        self._hyper, frozen = row_model.hyper.hyperparameters, row_model.inputs.frozen
        needed = graph.needs(likelihood.factor.mean)
        self._draws = {graph.placeholder[name]: graph.draws(name) for name in needed}
        self._predictor = _AtDraws([likelihood.factor.mean], list(self._draws), frozen)
        self._inputs = _AtDraws(
            likelihood.shape, list(row_model.hyper.values(self._hyper.draws[0])), frozen
        )
        self._own_inputs = self._inputs.bind(row_model.training_values())

    def _link(self, parts: list[list[Array]], counts: list[int]) -> Link:
        return Link(
            self._function,
            [_by_row(list(x), counts).astype(float, copy=False) for x in zip(*parts, strict=True)],
        )

    def _unrecorded(self, hypers: Array) -> Link:
        found = self._link(
            [self._own_inputs(self._row_model.hyper.values(hypers))], [len(self._observed)]
        )
        return found if self._observed.all() else found.rows(self._observed)

    def link(self, hypers: Array) -> Link:
        """Return the training rows' link, for hyperparameters of shape (k, D)."""
        found = self._unrecorded(hypers)
        recorded = {i: x[self._observed, None] for i, x in self._recorded.items()}
        return replace(found, inputs=[recorded.get(i, x) for i, x in enumerate(found.inputs)])

    def _batches(self, rows: Rows) -> tuple[list[Values], list[int]]:
        model = self._row_model
        batches = model.batches({key: rows[key] for key in model.inputs.training})
        return list(map(model.graph_values, batches)), list(map(count_rows, batches))

    def new_link(self, rows: Rows) -> Callable[[Array], Link]:
        """Prepare the same for encoded rows."""
        values, counts = self._batches(rows)
        bound, split = list(map(self._inputs.bind, values)), self._row_model.hyper.values
        return lambda hypers: self._link([at(split(hypers)) for at in bound], counts)

    def _drawn(self, data: Values, rows: int, draws: Array) -> Array:
        at, size = self._predictor.bind(data), max(1, _BATCH_VALUES // rows)
        out = np.empty((rows, len(draws)))
        for start in range(0, len(draws), size):
            chosen = {x: values[draws[start : start + size]] for x, values in self._draws.items()}
            out[:, start : start + size] = at(chosen)[0][:, :rows].T
        return out

    def drawn(self, draws: Array) -> Array:
        """Return the training rows' predictors at k draws, of shape (n, k)."""
        return self._drawn(self._row_model.training_values(), len(self._observed), draws)[
            self._observed
        ]

    def new_drawn(self, rows: Rows) -> Array:
        """Return those of encoded rows at all draws, of shape (m, T)."""
        every = np.arange(len(self._hyper.draws))
        parts = [self._drawn(data, m, every) for data, m in zip(*self._batches(rows), strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def log_likelihood(self, hyper: Array, predictor: Array) -> float:
        """Return the log likelihood, given the predictors of all rows."""
        with np.errstate(all="ignore"):
            return float(
                self.link(hyper[None])
                .log_likelihood(self._response, predictor[self._observed, None])
                .sum()
            )

    def extends_to_new_rows(self) -> bool:
        """Tell whether training rows, passed as new ones, get their own link and predictors."""
        rows, draws = self._row_model.observed_rows(), np.array([0, -1])
        link, predictors = self._unrecorded(self._hyper.draws[draws]), self.drawn(draws)
        for index in probe_batches(np.column_stack(list(rows.values())), alone=1):
            try:
                chosen = take_rows(rows, index)
                pairs = list(
                    zip(
                        self.new_link(chosen)(self._hyper.draws[draws]).inputs,
                        link.rows(index).inputs,
                        strict=True,
                    )
                )
                if not self._row_model.has_kernel:
                    found = [
                        self._drawn(x, m, draws)
                        for x, m in zip(*self._batches(chosen), strict=True)
                    ]
                    pairs.append((np.concatenate(found), predictors[index]))
                sizes = [np.abs(x[np.isfinite(x)]).max(initial=0) for _, x in pairs]
                if not all(
                    np.allclose(*pair, 1e-6, 1e-6 * size)
                    for pair, size in zip(pairs, sizes, strict=True)
                ):
                    return False
            except (ValueError, IndexError, AssertionError):  # the graph's shapes are fixed
                return False
        return True

    def form(self, graph: ModelGraph, likelihood: Likelihood, roles: Roles) -> LinkedForm:
        """Return the core's form, with working responses at the mean of the user's draws."""
        model, hyper, unit = self._row_model, self._hyper, float(likelihood.factor.scale.data)
        drawn = self.drawn(
            np.unique(np.linspace(0, len(hyper.draws) - 1, _START_DRAWS).astype(int))
        )
        start = drawn.mean(axis=1), drawn.var(axis=1) + (1e-4 * unit) ** 2
        with np.errstate(all="ignore"):
            working, precision, _ = working_response(
                self.link(hyper.centre()[None]), self._response, *start, unit
            )
        named = partial(np.isin, np.array(hyper.names, dtype=str))
        # Cutpoints move freely: out of order, they have no likelihood.
        ordered = [
            x
            for x in roles.hyper
            if isinstance(graph.model.rvs_to_transforms[graph.free[x]], Ordered)
        ]
        latent = GaussianForm(
            working,
            replace(
                hyper, bounds=np.where(named(ordered)[:, None], [-np.inf, np.inf], hyper.bounds)
            ),
            model.training,
            model.new_rows,
            precisions=precision * unit**2,
            kernel_among=model.kernel_among if model.has_kernel else None,
        )
        priors = [x for f in roles.factors for x in (f.mean, f.scale, graph.placeholder[f.name])]
        return LinkedForm(
            latent,
            self._response,
            unit,
            start,
            self.link,
            self.new_link,
            named(list(graph.uses(*likelihood.shape))),
            named(list(graph.uses(likelihood.factor.mean, *priors))),
            self.drawn,
            None if model.has_kernel else self.new_drawn,
        )
