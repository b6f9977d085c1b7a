"""Evaluate a model's predictor and observation model on any rows, at many draws at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.core.model.latent_gaussian import SampledPredictor, SampledProcess
from pymc_cpp.core.model.links import InverseLink
from pymc_cpp.core.model.matrices import Rows, count_rows, take_rows
from pymc_cpp.core.model.observation import NonGaussian, ObservationModel
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Values
from pymc_cpp.readers.probes import probe_batches
from pymc_cpp.readers.pymc.matrices.extension import Extension
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph

_BATCH_VALUES = 2**19  # rows times draws; a graph may hold dozens of times as many within
_START_DRAWS = 64


def _by_row(parts: list[Array], counts: list[int]) -> Array:
    """Join values of shape (k, rows, ...), padded or one for all rows, as (rows, k)."""
    if all(x.shape[1] == 1 and np.array_equal(x, parts[0]) for x in parts):
        return np.swapaxes(parts[0], 0, 1)
    each = [
        np.swapaxes(x, 0, 1)[np.arange(m) % x.shape[1] if x.shape[1] < m else slice(m)]
        for x, m in zip(parts, counts, strict=True)
    ]
    return each[0] if len(each) == 1 else np.concatenate(each)


def _draws_behind(graph: ModelGraph, outputs: Sequence[Any]) -> Values:
    return {graph.placeholder[name]: graph.draws(name) for name in graph.needs(*outputs)}


def at_every_draw(graph: ModelGraph, expression: Any) -> Array:
    """Evaluate a copied expression on the training data, giving shape (T, ...)."""
    draws = _draws_behind(graph, [expression])
    (values,) = AtDraws([expression], list(draws), {}).bind(graph.data)(draws)
    return np.broadcast_to(values, (graph.fit.size, *values.shape[1:]))


def _untruncated(function: Callable[..., Any], predictor: Array, inputs: list[Array]) -> Any:
    return function(predictor, inputs).base


class GraphAtDraws:
    """The user's draws of the predictor of any rows. It does not hold the model."""

    def __init__(
        self,
        graph: ModelGraph,
        observed: ObservedVariable,
        row_model: RowModel,
        extension: Extension,
    ) -> None:
        self._extension = extension
        self._row_model, self._seen = row_model, observed.observed
        self._response, self._dense = observed.response, observed.factor.dense
        self._hyper, frozen = row_model.hyper.hyperparameters, row_model.inputs.frozen
        self._draws = _draws_behind(graph, [observed.factor.mean])
        self._predictor = AtDraws([observed.factor.mean], list(self._draws), frozen)
        self._additive = observed.link is None
        # The shape of additive noise plays no part in conditioning, so it is no hyperparameter.
        shapes = [x.flatten() for x in observed.shape] if self._additive else []
        self._shape_draws = _draws_behind(graph, shapes)
        self._shapes = AtDraws(shapes, list(self._shape_draws), frozen)
        if observed.link is not None:
            self._function, self._recorded = observed.link.function, observed.link.recorded
            inputs = observed.shape
        else:
            assert observed.noise is not None
            self._function, self._recorded = observed.noise.around, {}
            inputs = [] if self._dense else [observed.factor.scale.flatten()]
        self._new_function = self._function
        if observed.link is not None and observed.link.zero_truncated:
            self._new_function = partial(_untruncated, self._function)
        self._inputs = AtDraws(inputs, list(row_model.hyper.values(self._hyper.draws[0])), frozen)
        self._training_inputs = self._inputs.bind(row_model.training_values())

    def _joined(self, parts: list[list[Array]], counts: list[int]) -> ObservationModel:
        inputs = [_by_row(list(x), counts) for x in zip(*parts, strict=True)]
        return ObservationModel(self._new_function, [x.astype(float, copy=False) for x in inputs])

    def _shapes_at(self, values: list[Values], counts: list[int], draws: Any) -> ObservationModel:
        """Return a model whose only inputs are the shapes of additive noise, at some draws."""
        chosen = {x: every[draws] for x, every in self._shape_draws.items()}
        return self._joined([self._shapes.bind(x)(chosen) for x in values], counts)

    def _training_shapes(self, draws: Array) -> ObservationModel:
        data = self._row_model.training_values()
        return self._shapes_at([data], [len(self._seen)], draws).rows(self._seen)

    def shape_varies(self) -> bool:
        """Tell whether additive noise has another shape in some training rows than in others."""
        return any((x != x[0]).any() for x in self._training_shapes(np.array([0, -1])).inputs)

    def _unrecorded(self, thetas: Array) -> ObservationModel:
        inputs = self._training_inputs(self._row_model.hyper.values(thetas))
        observation = self._joined([inputs], [len(self._seen)])
        return observation if self._seen.all() else observation.rows(self._seen)

    def observation(self, thetas: Array) -> ObservationModel:
        """Return the training rows' observation model, for hyperparameters of shape (k, D)."""
        observation = self._unrecorded(thetas)
        recorded = {i: x[self._seen, None] for i, x in self._recorded.items()}
        inputs = [recorded.get(i, x) for i, x in enumerate(observation.inputs)]
        return ObservationModel(self._function, inputs)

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
        shapes = self._shapes_at(*self._batches(rows), slice(None))
        return replace(observation, inputs=[*shapes.inputs, *observation.inputs])

    def _evaluated(self, data: Values, rows: int, draws: Array, longer: Values) -> Array:
        at, size = self._predictor.bind(data), max(1, _BATCH_VALUES // rows)
        out, every = np.empty((rows, len(draws))), self._draws | longer
        for run in runs(len(draws), size):
            chosen = {x: every[x][draws[run]] for x in self._draws}
            out[:, run] = at(chosen)[0][:, :rows].T
        return out

    def _predictor_of_training(self, draws: Array) -> Array:
        data = self._row_model.training_values()
        return self._evaluated(data, len(self._seen), draws, {})[self._seen]

    def _predictor_at(self, rows: Rows, draws: Array | None = None) -> Array:
        draws = np.arange(len(self._hyper.draws)) if draws is None else draws
        beyond, (rows, longer) = self._extension.beyond(rows), self._extension.drawn(rows)
        if longer:  # as through the mean of all levels
            data, n = self._row_model.training_values(), len(self._seen)
            after, before = (self._evaluated(data, n, draws[:1], x) for x in (longer, {}))
            if not np.allclose(after, before):
                raise self._extension.changed(beyond[0])
        parts = [
            self._evaluated(x, m, draws, longer) for x, m in zip(*self._batches(rows), strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _training_at(self, draws: Array, rows: Array) -> tuple[Array, ObservationModel]:
        """Return some training rows' predictors and observation model, at some draws."""
        size = max(1, _BATCH_VALUES // len(self._seen))
        parts = [self._predictor_of_training(draws[run])[rows] for run in runs(len(draws), size)]
        observation = self.observation(self._hyper.draws[draws])
        inputs = [*self._training_shapes(draws).inputs, *observation.inputs]
        return np.hstack(parts), replace(observation, inputs=inputs).rows(rows)

    def _process_values(self, draws: Array) -> tuple[Array, Array]:
        """A marginal likelihood has no draws of its process, and is conditioned on responses."""
        if self._dense:
            return np.repeat(self._response[:, None], len(draws), axis=1), np.zeros(1)
        observation = self._unrecorded(self._hyper.draws[draws])
        noise = observation.inputs[-1] ** 2 if self._additive else np.zeros(1)
        return self._predictor_of_training(draws), noise

    def _coefficients(self, draws: Array) -> Array:
        return self._row_model.coefficients.vector(draws)[:, self._row_model.kept]

    def own_draws(self) -> SampledPredictor | SampledProcess:
        """Return the user's draws, as the core takes them."""
        if self._row_model.has_kernel:
            return SampledProcess(self._coefficients, self._process_values)
        return SampledPredictor(self._predictor_at, self._observation_at_draws, self._training_at)

    def log_likelihood(self, theta: Array, predictor: Array) -> Array:
        """Return each response's log density, (n,), given the linear predictors of all rows."""
        with np.errstate(all="ignore"):
            observation = self.observation(theta[None])
            return observation.log_likelihood(self._response, predictor[self._seen, None])[:, 0]

    def extends_to_new_rows(self) -> bool:
        """Tell whether training rows, passed as new ones, get their own inputs and predictors."""
        rows, draws = self._row_model.observed_rows(), np.array([0, -1])
        thetas, predictors = self._hyper.draws[draws], self._predictor_of_training(draws)
        observation, shapes = self._unrecorded(thetas), self._training_shapes(draws)
        for index in probe_batches(np.column_stack(list(rows.values())), alone=1):
            try:
                chosen = take_rows(rows, index)
                inputs = self.observation_at(chosen)(thetas).inputs, observation.rows(index).inputs
                pairs = list(zip(*inputs, strict=True))
                as_new_shapes = self._shapes_at(*self._batches(chosen), draws).inputs
                pairs += zip(as_new_shapes, shapes.rows(index).inputs, strict=True)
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
        start = self.observation(self._hyper.draws[:1]).inputs, drawn[:, 0], scale
        self._function = link = InverseLink(self._function).examined(*start)
        self._new_function = replace(link, function=self._new_function)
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
