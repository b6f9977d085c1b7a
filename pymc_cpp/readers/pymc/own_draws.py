"""Evaluate a model's predictor and observation model on any rows, at many draws at once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.core.model.latent_gaussian import SampledPredictor, SampledProcess
from pymc_cpp.core.model.matrices import Rows, count_rows, take_rows
from pymc_cpp.core.model.observation import NonGaussian, ObservationModel
from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.probes import probe_batches
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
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


class GraphAtDraws:
    """The user's draws of the predictor of any rows. It does not hold the model."""

    def __init__(self, graph: ModelGraph, observed: ObservedVariable, row_model: RowModel) -> None:
        self._row_model, self._seen = row_model, observed.observed
        self._response, self._dense = observed.response, observed.factor.dense
        self._hyper, frozen = row_model.hyper.hyperparameters, row_model.inputs.frozen
        needed = graph.needs(observed.factor.mean)
        self._draws = {graph.placeholder[name]: graph.draws(name) for name in needed}
        self._predictor = _AtDraws([observed.factor.mean], list(self._draws), frozen)
        self._shapes: list[Array] = []
        self._additive = observed.link is None
        if observed.link is not None:
            self._function, self._recorded = observed.link.function, observed.link.recorded
            inputs = observed.shape
        else:
            assert observed.noise is not None
            self._function, self._recorded = observed.noise.around, {}
            inputs = [] if self._dense else [observed.factor.scale.flatten()]
            self._shapes = [_typical_of_rows(graph, x) for x in observed.shape]
        self._inputs = _AtDraws(inputs, list(row_model.hyper.values(self._hyper.draws[0])), frozen)
        self._training_inputs = self._inputs.bind(row_model.training_values())

    def _joined(self, parts: list[list[Array]], counts: list[int]) -> ObservationModel:
        inputs = [_by_row(list(x), counts) for x in zip(*parts, strict=True)]
        return ObservationModel(self._function, [x.astype(float, copy=False) for x in inputs])

    def _unrecorded(self, thetas: Array) -> ObservationModel:
        inputs = self._training_inputs(self._row_model.hyper.values(thetas))
        observation = self._joined([inputs], [len(self._seen)])
        return observation if self._seen.all() else observation.rows(self._seen)

    def observation(self, thetas: Array) -> ObservationModel:
        """Return the training rows' observation model, for hyperparameters of shape (k, D)."""
        observation = self._unrecorded(thetas)
        recorded = {i: x[self._seen, None] for i, x in self._recorded.items()}
        inputs = [recorded.get(i, x) for i, x in enumerate(observation.inputs)]
        return replace(observation, inputs=inputs)

    def _batches(self, rows: Rows) -> tuple[list[Values], list[int]]:
        model = self._row_model
        batches = model.batches({key: rows[key] for key in model.inputs.training})
        return list(map(model.graph_values, batches)), list(map(count_rows, batches))

    def observation_at(self, rows: Rows) -> Callable[[Array], ObservationModel]:
        """Return a map from hyperparameters to the observation model of encoded rows."""
        values, counts = self._batches(rows)
        bound, split = list(map(self._inputs.bind, values)), self._row_model.hyper.values
        return lambda thetas: self._joined([at(split(thetas)) for at in bound], counts)

    def _observation_at_draws(self, rows: Rows) -> ObservationModel:
        observation = self.observation_at(rows)(self._hyper.draws)
        return replace(observation, inputs=[*self._shapes, *observation.inputs])

    def _evaluated(self, data: Values, rows: int, draws: Array) -> Array:
        at, size = self._predictor.bind(data), max(1, _BATCH_VALUES // rows)
        out = np.empty((rows, len(draws)))
        for run in runs(len(draws), size):
            chosen = {x: values[draws[run]] for x, values in self._draws.items()}
            out[:, run] = at(chosen)[0][:, :rows].T
        return out

    def _predictor_of_training(self, draws: Array) -> Array:
        data = self._row_model.training_values()
        return self._evaluated(data, len(self._seen), draws)[self._seen]

    def _predictor_at(self, rows: Rows, draws: Array | None = None) -> Array:
        draws = np.arange(len(self._hyper.draws)) if draws is None else draws
        parts = [self._evaluated(x, m, draws) for x, m in zip(*self._batches(rows), strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _process_values(self, draws: Array) -> tuple[Array, Array]:
        """A marginal likelihood has no draws of its process, and is conditioned on responses."""
        if self._dense:
            return np.repeat(self._response[:, None], len(draws), axis=1), np.zeros(1)
        observation = self._unrecorded(self._hyper.draws[draws])
        return self._predictor_of_training(draws), observation.inputs[
            -1
        ] ** 2 if self._additive else np.zeros(1)

    def _coefficients(self, draws: Array) -> Array:
        return self._row_model.coefficients.vector(draws)[:, self._row_model.kept]

    def own_draws(self) -> SampledPredictor | SampledProcess:
        """Return the user's draws, as the core takes them."""
        if self._row_model.has_kernel:
            return SampledProcess(self._coefficients, self._process_values)
        return SampledPredictor(self._predictor_at, self._observation_at_draws)

    def log_likelihood(self, theta: Array, predictor: Array) -> float:
        """Return the log likelihood under a link, given the predictors of all rows."""
        with np.errstate(all="ignore"):
            observation = self.observation(theta[None])
            return float(
                observation.log_likelihood(self._response, predictor[self._seen, None]).sum()
            )

    def extends_to_new_rows(self) -> bool:
        """Tell whether training rows, passed as new ones, get their own inputs and predictors."""
        rows, draws = self._row_model.observed_rows(), np.array([0, -1])
        thetas, predictors = self._hyper.draws[draws], self._predictor_of_training(draws)
        observation = self._unrecorded(thetas)
        for index in probe_batches(np.column_stack(list(rows.values())), alone=1):
            try:
                chosen = take_rows(rows, index)
                inputs = self.observation_at(chosen)(thetas).inputs, observation.rows(index).inputs
                pairs = list(zip(*inputs, strict=True))
                if not self._row_model.has_kernel:
                    pairs.append((self._predictor_at(chosen, draws), predictors[index]))
                for as_new, as_trained in pairs:
                    size = np.abs(as_trained[np.isfinite(as_trained)]).max(initial=0)
                    if not np.allclose(as_new, as_trained, 1e-6, 1e-6 * size):
                        return False
            except (ValueError, IndexError, AssertionError):  # the graph's shapes are fixed
                return False
        return True

    def non_gaussian(
        self, graph: ModelGraph, observed: ObservedVariable, roles: Roles
    ) -> NonGaussian:
        """Return the likelihood under a link."""
        total = len(self._hyper.draws)
        drawn = self._predictor_of_training(
            np.unique(np.linspace(0, total - 1, _START_DRAWS).astype(int))
        )
        scale = float(np.std(drawn[:, [0, -1]])) or 1.0
        named = partial(np.isin, np.array(self._hyper.names, dtype=str))
        priors = [x for f in roles.factors for x in (f.mean, f.scale, graph.placeholder[f.name])]
        return NonGaussian(
            self.observation,
            self.observation_at,
            named(list(graph.uses(*observed.shape))),
            named(list(graph.uses(observed.factor.mean, *priors))),
            scale,
            (drawn.mean(axis=1), drawn.var(axis=1) + (1e-4 * scale) ** 2),
        )


def _typical_of_rows(graph: ModelGraph, parameter: Any) -> Array:
    """Return a parameter's median over the training rows at each draw, with shape (1, T)."""
    draws = {graph.placeholder[name]: graph.draws(name) for name in graph.needs(parameter)}
    at = _AtDraws([parameter.flatten()], list(draws), {}).bind(graph.data)
    size = max(1, _BATCH_VALUES // np.size(graph.evaluate([parameter])[0]))
    batches = (
        {x: values[run] for x, values in draws.items()} for run in runs(graph.fit.size, size)
    )
    medians = [np.median(at(batch)[0], axis=1) for batch in batches]
    return (medians[0][:1] if not draws else np.concatenate(medians))[None].astype(float)
