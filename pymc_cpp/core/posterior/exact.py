"""The posterior under additive noise, which one factorisation gives.

Its five arrays, in ``docs/method.md``, give the leave-one-out predictives and CPP's objective
exactly. Student-t noise and robust mode enter as weights on the rows' precisions.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.memory import require_memory
from pymc_cpp._util.slices import cached_runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.linalg.conditioning import condition, log_evidence
from pymc_cpp.core.linalg.gaussian import Forecast, GaussianPosterior, LeaveOneOut
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise, Normal
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Rows
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.objective import minimiser
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.objective.terms import Terms
from pymc_cpp.core.posterior.base import (
    ConditionalPosterior,
    Evidence,
    LeaveOneOutScores,
    ShiftSolver,
    Solution,
)
from pymc_cpp.core.posterior.noise_variance import noise_columns
from pymc_cpp.core.posterior.predictive import ClosedFormPredictive, GaussianPredictor, Predictive

# In predictive sd, where only the mean over the draws is promised: a hundredth of that promise.
_DEFAULT_TOLERANCE = 1e-4
_FLOOR_PENALTY = 10.0  # in nats a row; even an exact fit then ends within 3% of the floor
_DOWNDATED_ROWS = 1500  # each costs a pass over all rows
SEARCH_BYTES = 8 * 12
"""What a search of the summed objective holds for each new row, training row and draw."""


def _identity_link(noise: Array) -> ObservationModel:
    return ObservationModel(Normal.around, [np.sqrt(noise)[:, None]])


@dataclass(frozen=True)
class ExactPosterior(ConditionalPosterior):
    """A model with `AdditiveNoise`, conditioned at `theta`."""

    model: LatentGaussianModel
    theta: Array
    closed_form = True

    def __reduce__(self) -> tuple[type, tuple[LatentGaussianModel, Array]]:
        """Leave the factorisation out of a pickle."""
        return ExactPosterior, (self.model, self.theta)

    @property
    def _errors(self) -> AdditiveNoise:
        assert isinstance(self.model.likelihood, AdditiveNoise)
        return self.model.likelihood

    @property
    def _target(self) -> Array:
        return self.model.response - self.model.skew_offsets

    def conditioned(self, matrices: ModelMatrices) -> GaussianPosterior:
        """Return `gaussian`, without building the matrices twice. They are too large to keep."""
        if "gaussian" not in vars(self):
            vars(self)["gaussian"] = condition(matrices, self._target, self.model.row_weights())
        return self.gaussian

    @cached_property
    def gaussian(self) -> GaussianPosterior:
        return self.conditioned(self.model.latent(self.theta))

    @property
    def wells(self) -> LeaveOneOut:
        """The leave-one-out predictives that the objective is made of."""
        return self.gaussian.loo.centred_on_plugin(self.model.centred_on_plugin)

    @cached_property
    def observation(self) -> ObservationModel:
        return _identity_link(self.gaussian.loo.noise)

    def observation_at(self, rows: Rows) -> ObservationModel:
        return _identity_link(self.model.latent_at(rows)(self.theta).noise)

    def at(self, theta: Array) -> Self:
        return self if np.array_equal(theta, self.theta) else replace(self, theta=theta)

    def with_model(self, model: LatentGaussianModel) -> Self:
        other, same = replace(self, model=model), ("latent", "response", "weights", "skew_offsets")
        if "gaussian" in vars(self) and all(
            getattr(model, x) is getattr(self.model, x) for x in same
        ):
            vars(other)["gaussian"] = self.gaussian
        return other

    def check_options(self, divergence: Divergence, *, transforms_variance: bool = False) -> None:
        """Accept them all."""

    def evidence(self, least_noise: float = 0.0) -> Evidence:
        """Return it, with a penalty that keeps clean noise's variance above about `least_noise`."""
        model, target, weights = self.model, self._target, self.model.row_weights()

        def evidence(theta: Array) -> float:
            matrices = model.latent(theta)
            shortfall = np.log(np.maximum(least_noise / self._errors.variance / matrices.noise, 1))
            penalty = _FLOOR_PENALTY * weights @ shortfall**2
            return log_evidence(matrices, target, weights) - penalty

        return evidence

    def log_evidence(self) -> float:
        return self.gaussian.log_evidence - self.model.row_weights().sum() * np.log(2 * np.pi) / 2

    def dispersion_columns(self, columns: Array) -> Array:
        return noise_columns(self.model, columns)

    def loo_predictor(self) -> Array:
        return self._target - self.gaussian.loo.residual

    def loo_moments(self) -> Array:
        loo = self.gaussian.loo
        variance = loo.latent + loo.noise
        return np.stack([self.loo_predictor(), variance, loo.latent / variance])

    def _loo_predictive(self, shift: Array | float) -> Likelihood:
        parts = self.loo_predictor() + shift, self.gaussian.loo.latent, self.gaussian.loo.noise
        return self._errors.marginal(*parts)

    def loo_log_density(self, shift: Array | float = 0.0) -> Array:
        return self._loo_predictive(shift).log_density(self.model.response)

    def loo_scores(self, shift: Array | float = 0.0) -> LeaveOneOutScores:
        predictive, y = self._loo_predictive(shift), self.model.response
        below = predictive.cdf(y)
        return LeaveOneOutScores(y - predictive.mean(), predictive.log_density(y), below, below)

    def loo_shifts(self, divergence: Divergence) -> Array:
        """Downdate the five arrays for each row in turn.

        Dropping row ``i`` takes ``Q[:, i] Q[i] / Q[i, i]`` from the precision matrix, and the
        weight of row ``j`` in its mean is ``-Q[i, j] / Q[i, i]``.
        """
        loo, n, tiny = self.gaussian.loo, len(self.model.response), np.finfo(float).eps
        if n > _DOWNDATED_ROWS:
            return super().loo_shifts(divergence)
        leverage, shifts, rows = loo.leverage, np.zeros(n), np.arange(n)
        forecast = self.gaussian.forecast(self.model.latent(self.theta).as_new(rows))
        for block in cached_runs(len(rows), n):
            own, influence = rows[block], forecast.influence(block)
            influence /= np.maximum(1 - leverage[own, None], tiny)
            influence[np.arange(len(own)), own] = 0.0
            relative = influence / loo.variance[own, None]
            variance = loo.variance / np.maximum(1 - influence * relative * loo.variance, tiny)
            score = loo.residual / loo.variance + relative * loo.residual[own, None]
            others = replace(loo, residual=score * variance, variance=variance)
            others = others.centred_on_plugin(self.model.centred_on_plugin)
            total = (loo.latent + loo.noise)[own]
            shifts[own] = minimiser.minimise_each(divergence, others, influence, total)
        return shifts

    def training_shifts(
        self, index: Array, divergence: Divergence, tolerance: float = 1e-13
    ) -> tuple[Forecast, Array]:
        matrices = self.model.latent(self.theta)
        forecast = self.conditioned(matrices).forecast(matrices.as_new(index))
        best = minimiser.minimise(divergence, self.wells, forecast, tolerance)[0]
        return forecast, best - forecast.mean

    def forecast(self, new: NewMatrices) -> Forecast:
        forecast = self.gaussian.forecast(new)
        if not np.isfinite(forecast.mean + forecast.variance).all() or np.any(new.noise <= 0):
            raise ValueError(
                "The model's mean or noise is not finite and positive for a row of X_new. "
                "Check that its predictors lie where the model's transforms are defined."
            )
        return forecast

    def solver(
        self, rows: Rows, divergence: Divergence | None, tolerance: float | None
    ) -> ShiftSolver:
        return _ExactSolver(self, rows, divergence, tolerance or _DEFAULT_TOLERANCE)

    def objective(self, rows: Rows, divergence: Divergence) -> "ExactObjective":
        return ExactObjective(self, rows, divergence)

    def predictive(
        self, rows: Rows, predictor: GaussianPredictor, draws: Array
    ) -> Callable[[slice], Predictive]:
        own = self.model.own_draws is not None
        return lambda block: ClosedFormPredictive(
            predictor.rows(block), self._errors, len(draws), own
        )


def _wells_of(posterior: ConditionalPosterior) -> LeaveOneOut:
    assert isinstance(posterior, ExactPosterior)
    return posterior.wells


class _ExactSolver(ShiftSolver):
    def __init__(
        self, central: ExactPosterior, rows: Rows, divergence: Divergence | None, tolerance: float
    ) -> None:
        super().__init__(central.model, rows)
        self._central, self._divergence, self._tolerance = central, divergence, tolerance

    def solve(self, posterior: ConditionalPosterior) -> Solution:
        forecast = self.forecast(posterior)
        mean, variance = forecast.mean, forecast.variance
        best, status = mean, np.full(len(mean), minimiser.UNIQUE)
        if self._divergence is not None:
            wells = _wells_of(posterior)
            best, status = minimiser.minimise(self._divergence, wells, forecast, self._tolerance)
        values, sd = [mean, forecast.latent, forecast.noise, best - mean, best], np.sqrt(variance)
        return Solution(
            np.stack(values), np.stack([sd, 2 * variance, 2 * variance, sd, sd]), status
        )

    def slopes(self, posterior: ConditionalPosterior, points: Array) -> Array:
        assert self._divergence is not None
        forecast, unit = self.forecast(posterior), self._central.gaussian.loo.variance.min()
        wells = _wells_of(posterior)
        return minimiser.slopes(self._divergence, wells, forecast, points, unit, self._tolerance)

    def minimise_sum(
        self, posteriors: Iterable[ConditionalPosterior], labels: Array
    ) -> tuple[Array, Array]:
        divergence = self._divergence
        assert divergence is not None
        require_memory(
            SEARCH_BYTES * len(labels) * len(self._central.model.response),
            "The global search of approach='averaged'",
            "Thin the draws, or use approach='drawwise'.",
        )

        def terms_at(posterior: ConditionalPosterior) -> Array:
            every = minimiser.each_row(_wells_of(posterior), self.forecast(posterior))
            return np.array([[getattr(terms, x.name) for x in fields(Terms)] for terms in every])

        def search(parts: Array) -> tuple[float, int]:
            terms = Terms(*parts[:, labels].reshape(len(parts), -1))
            return minimiser.minimise_terms(divergence, terms)

        best, status = zip(
            *thread_map(search, np.stack([*map(terms_at, posteriors)], 2)), strict=True
        )
        return np.array(best), np.array(status)


class ExactObjective:
    """The `ObjectiveCurve` under additive noise, with the parts that the paper's results need.

    Attributes
    ----------
    terms : Terms
    influence : ndarray of shape (n,)
        The weight of each response in the plug-in mean.
    """

    def __init__(self, posterior: ExactPosterior, rows: Rows, divergence: Divergence) -> None:
        forecast = posterior.forecast(posterior.model.latent_at(rows)(posterior.theta))
        self.plugin, self.sd = float(forecast.mean[0]), float(np.sqrt(forecast.variance[0]))
        self.influence, self._divergence = forecast.influence(slice(1))[0], divergence
        self.terms = Terms.of_row(posterior.wells, self.influence, self.plugin, self.sd**2)
        self.centres = self.terms.centre
        self.minimiser = float(minimiser.minimise_terms(divergence, self.terms)[0])

    def wells(self, a: Array) -> Array:
        return self.terms.values(self._divergence, a)

    def score(self, a: Array) -> Array:
        return self.terms.scores(self._divergence, a).sum(axis=-1)

    def minima(self) -> Array:
        minima = self.terms.local_minima(self._divergence)
        return np.r_[self.minimiser, minima[np.abs(minima - self.minimiser) > 1e-6 * self.sd]]
