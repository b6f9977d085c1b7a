"""The draws of new rows' predictors: conditioned here, or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.joint import draw_deviations
from pymc_cpp.core.draws.medoids import Medoids
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.linalg.by_draw import Lookup
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.linalg.gaussian import Forecast, GaussianPosterior, Loadings
from pymc_cpp.core.model.latent_gaussian import SampledPredictor, SampledProcess
from pymc_cpp.core.model.matrices import NewMatrices, Prior, Rows
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.predictive import (
    Deviations,
    GaussianPredictor,
    Predictive,
    SampledPredictive,
)

PROCESS_DRAWS = 256
"""A process is extended to new rows at so many of the user's draws; each costs a factorisation."""
_CACHE_BYTES = 2**28
_NUGGET = 1e-10  # of the process's variance, so that noise-free values can be conditioned on


class PredictorDraws(Protocol):
    """A source of the predictive of new rows, before CPP shifts it."""

    def predictive(
        self, rows: Rows, solved: GaussianPredictor | None
    ) -> Callable[[slice], Predictive]:
        """Return a map from a block of the rows to their predictive.

        `solved` spares the work of conditioning, if CPP has just done it for the same model.
        """

    def draw_deviations(
        self, rows: Rows, entropy: int, first_row: int, out: Array
    ) -> Deviations | None:
        """Draw into `out`, of shape (m, T), if the predictive needs deviations to be joint."""


@dataclass(frozen=True)
class ConditionedDraws:
    """The coefficients are integrated out at each draw of the hyperparameters."""

    solver: DrawSolver

    def predictive(
        self, rows: Rows, solved: GaussianPredictor | None
    ) -> Callable[[slice], Predictive]:
        """See `PredictorDraws`."""
        central = self.solver.central
        return central.predictive(
            rows, solved or self.solver.plugin(rows), central.model.hyper.draws
        )

    def draw_deviations(
        self, rows: Rows, entropy: int, first_row: int, out: Array
    ) -> Deviations | None:
        """See `PredictorDraws`."""
        return self.solver.joint.draw_deviations(rows, entropy, first_row, out)


@dataclass(frozen=True)
class _OwnPredictor:
    """The user's draws are joint as they are."""

    draws: SampledPredictor

    def predictive(
        self, rows: Rows, solved: GaussianPredictor | None
    ) -> Callable[[slice], Predictive]:
        values, observation = self.draws.predictor_at(rows), self.draws.observation_at(rows)
        return lambda block: SampledPredictive(observation.rows(block), values[block])

    def draw_deviations(
        self, rows: Rows, entropy: int, first_row: int, out: Array
    ) -> Deviations | None:
        return None


class _OwnProcess:
    """Conditions a process on its values at the training rows, given a draw's coefficients."""

    def __init__(self, central: ConditionalPosterior, draws: SampledProcess) -> None:
        self._central, self._model, total = central, central.model, len(central.model.hyper.draws)
        self._kept = np.unique(np.linspace(0, total - 1, PROCESS_DRAWS).astype(int))
        self._labels = np.arange(total) * len(self._kept) // total
        self._coefficients, (self._values, lacking) = (
            draws.coefficients(self._kept),
            draws.values(self._kept),
        )
        self._lacking = np.broadcast_to(lacking, self._values.shape)
        self._posteriors: dict[int, GaussianPosterior] = {}

    def _theta(self, number: Array | int) -> Array:
        return self._model.hyper.draws[self._kept[number]]

    def _posterior(self, number: int) -> GaussianPosterior:
        if (posterior := self._posteriors.get(number)) is None:
            own = self._model.latent(self._theta(number))
            assert own.kernel is not None
            nugget = _NUGGET * (own.kernel.diagonal() + own.noise).max()
            process = replace(
                own,
                offset=own.offset + own.design @ self._coefficients[number],
                design=own.design[:, :0],
                prior=Prior(np.empty((0, 0)), np.empty(0)),
                noise=np.maximum(own.noise - self._lacking[:, number], nugget),
            )
            posterior = condition(process, self._values[:, number])
            if len(self._kept) * posterior.nbytes < _CACHE_BYTES:
                self._posteriors[number] = posterior
        return posterior

    def _forecast(self, latent_at: Callable[[Array], NewMatrices], number: int) -> Forecast:
        new = latent_at(self._theta(number))
        offset = new.offset + new.design @ self._coefficients[number]
        return self._posterior(number).forecast(
            replace(new, offset=offset, design=new.design[:, :0])
        )

    def predictive(
        self, rows: Rows, solved: GaussianPredictor | None
    ) -> Callable[[slice], Predictive]:
        latent_at = self._model.latent_at(rows)

        def moments(number: int) -> list[Array]:
            forecast = self._forecast(latent_at, number)
            return [forecast.mean, forecast.latent, forecast.noise]

        table = np.stack(list(thread_map(moments, range(len(self._kept)))), axis=-1)
        predictor = GaussianPredictor(*(Lookup(x, self._labels) for x in table))
        return self._central.predictive(rows, predictor, self._theta(self._labels))

    def draw_deviations(
        self, rows: Rows, entropy: int, first_row: int, out: Array
    ) -> Deviations | None:
        assert self._model.kernel_among is not None
        latent_at, kernel_at = self._model.latent_at(rows), self._model.kernel_among(rows)

        def loadings_at(draw: int) -> tuple[Loadings, Array]:
            number = self._labels[draw]
            return self._forecast(latent_at, number).loadings(), kernel_at(self._theta(number))

        medoids = Medoids.of(replace(self._model.hyper, draws=self._theta(self._labels)))
        return draw_deviations(loadings_at, medoids, entropy, first_row, out, standardise=True)


def own_draws(central: ConditionalPosterior) -> PredictorDraws | None:
    """Return the user's own draws as a source, if the model's reading is approximate."""
    draws = central.model.own_draws
    if isinstance(draws, SampledProcess):
        return _OwnProcess(central, draws)
    return None if draws is None else _OwnPredictor(draws)
