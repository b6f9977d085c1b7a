"""The posterior under any other likelihood, by a Laplace-type approximation.

`laplace.approximation` fits it. A shift is that of `first_order`, and of `quadrature` for the rows
where the former may be too far off. What quadrature adds is found at the central draw alone, and
serves for all draws.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.slices import FOLDS, runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.laplace import information
from pymc_cpp.core.laplace.approximation import MASSES, SCORES, LaplaceApproximation
from pymc_cpp.core.laplace.cumulants import leave_one_out_errors
from pymc_cpp.core.linalg.conditioning import log_evidence
from pymc_cpp.core.linalg.gaussian import Forecast, GaussianPosterior
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods import mixture
from pymc_cpp.core.model.likelihoods.contamination import Contaminated
from pymc_cpp.core.model.matrices import NewMatrices, Rows
from pymc_cpp.core.model.observation import LEAST_LOG_DENSITY, ObservationModel
from pymc_cpp.core.objective import first_order
from pymc_cpp.core.objective.divergences import Divergence, GaussianWell, Hellinger
from pymc_cpp.core.objective.first_order import Parabolas, TrainingTerms
from pymc_cpp.core.objective.minimiser import FAILED, UNIQUE
from pymc_cpp.core.objective.quadrature import LeaveOneOutPredictives, Refinement
from pymc_cpp.core.posterior.base import (
    ConditionalPosterior,
    Evidence,
    LeaveOneOutScores,
    ShiftSolver,
    Solution,
)
from pymc_cpp.core.posterior.noise_variance import noise_columns
from pymc_cpp.core.posterior.predictive import GaussianPredictor, Predictive, SampledPredictive

REFINED_ERROR = 0.04
"""In posterior sd of the predictor: a parabola that may be further off is refined."""
_REFINED_PAIRS, _REFINED_ROWS = 2**19, 48  # of new with training rows, and new rows, at once
_LEAST_DEPTH = 1e-11  # over one sd; a flatter objective would be lost in the cells' rounding
_CERTAIN = 1e-4  # the leverage of a new row, below which its outcome may be all but certain
_GRID, _REACH = 801, 6.0  # of the table from shifts to means; beyond the wells, in posterior sd


def _built_in(divergence: Divergence) -> GaussianWell:
    if not isinstance(divergence, GaussianWell):
        raise TypeError(
            "A divergence of your own compares two Normal predictives, and this likelihood's are "
            'not Normal. Use "dpd", "hellinger" or "bhattacharyya".'
        )
    return divergence


@dataclass(frozen=True)
class LaplacePosterior(ConditionalPosterior):
    """A model with a `NonGaussian` likelihood, and its approximation at one draw."""

    model: LatentGaussianModel
    fit: LaplaceApproximation
    _curvatures: dict[tuple[int, float], tuple[Array, Array]] = field(default_factory=dict)
    whole: LaplaceApproximation | None = None  # the fit that some rows were left out of
    closed_form = False

    @property
    def theta(self) -> Array:  # type: ignore[override]
        return self.fit.theta

    @property
    def gaussian(self) -> GaussianPosterior:
        return self.fit.gaussian

    @property
    def observation(self) -> ObservationModel:
        return self.fit.observation

    def _observations(self, rows: Rows) -> Callable[[Array], ObservationModel]:
        """Return the map from hyperparameters, (k, D), to the rows' observation model."""
        at, overdispersion = (
            self.fit.likelihood.observation_at(rows),
            self.observation.overdispersion,
        )
        if not self.observation.restricted:
            return lambda thetas: at(thetas).overdispersed(overdispersion)
        forecast = self.forecast(self.model.latent_at(rows)(self.theta))
        moments = forecast.mean, forecast.variance
        return lambda thetas: at(thetas).overdispersed(overdispersion).near(*moments)

    def observation_at(self, rows: Rows) -> ObservationModel:
        return self._observations(rows)(self.theta[None])

    def at(self, theta: Array) -> Self:
        """Keep each row's ``k`` and ``B``, which are costly and hardly change with the draw."""
        fit = self.fit.at(theta)
        return self if fit is self.fit else replace(self, fit=fit)

    def with_model(self, model: LatentGaussianModel) -> Self:
        fit, weights = self.fit, model.row_weights()
        if not np.array_equal(weights, fit.weights):
            fit = fit.iterate(weights=weights)
        return type(self)(model, fit, whole=self.whole)

    def check_options(self, divergence: Divergence, *, transforms_variance: bool = False) -> None:
        _built_in(divergence)
        if transforms_variance:
            name = self.observation(self.fit.marginal[0][:, None]).name
            raise ValueError(
                f"variance_transform needs a noise variance, which the {name} likelihood does "
                "not have. Leave variance_transform out."
            )

    def evidence(self) -> Evidence:
        """Hold the pseudo-observations for the prior's part, and the marginals for the rest.

        Marginals that would move with the likelihood's parameters are fitted again.
        """
        fit, likelihood = self.fit, self.fit.likelihood

        def evidence(theta: Array) -> float:
            if fit.coupled:
                moved = self.at(theta)
                return moved._pseudo_evidence() + moved.fit.quasi_likelihood(theta)
            total = 0.0
            if likelihood.latent_columns.any():
                matrices = fit.model.latent(theta).with_more_noise(1 / fit.precision)
                total += log_evidence(matrices, fit.pseudo_response, fit.weights)
            if likelihood.columns.any():
                total += fit.quasi_likelihood(theta)
            return total

        return evidence

    def log_evidence(self) -> float:
        """Trade each pseudo-observation's leave-one-out density for that of its response."""
        return self._pseudo_evidence() + self.fit.weights @ self.fit.log_predictive()

    def _pseudo_evidence(self) -> float:
        """Return the pseudo-observations' log evidence, less their leave-one-out densities."""
        loo = self.gaussian.loo
        pseudo = -(loo.residual**2 / loo.variance + np.log(loo.latent + loo.noise)) / 2
        return self.gaussian.log_evidence - self.fit.weights @ pseudo

    def dispersion_columns(self, columns: Array) -> Array:
        own = self.fit.likelihood.columns[columns]
        return np.r_[columns[own], noise_columns(self.model, columns[~own])]

    def loo_predictor(self) -> Array:
        return self.fit.loo_marginal[0]

    def _nodes(self, mean: Array, variance: Array) -> Array:
        return information.nodes(mean, variance, self.fit.likelihood.predictor_scale)[0]

    def _response_moments(
        self, observation: ObservationModel, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return the mean and the variance of responses whose predictor has these."""
        points = self._nodes(mean, variance)
        return mixture.moments(observation(points), points.shape, information.MASSES)

    def loo_moments(self) -> Array:
        mean, variance = self.fit.loo_marginal
        leverage = 1 - 1 / (1 + variance * self.fit.information.fisher)
        return np.stack([*self._response_moments(self.observation, mean, variance), leverage])

    def loo_log_density(self, shift: Array | float = 0.0) -> Array:
        points, log_masses = self.fit.quadrature(shift)
        y, clean = self.model.response[:, None], self.observation(points)
        density = logsumexp(np.fmax(clean.log_density(y), LEAST_LOG_DENSITY) + log_masses, axis=1)
        if self.whole is not None:
            rows = np.flatnonzero(self.fit.weights != self.whole.weights)
            points, log_masses = self.fit.fine_quadrature(rows, shift, self.whole)
            each = self.observation.rows(rows).log_likelihood(y[rows, 0], points)
            density[rows] = logsumexp(each + log_masses, axis=1)
        if isinstance(mixed := self.model.likelihood.contaminate(clean), Contaminated):
            # The nodes suit the clean part alone, and an error's density needs none.
            return mixed.with_errors(density[:, None], y).mean(axis=1)
        return density

    def loo_scores(self, shift: Array | float = 0.0) -> LeaveOneOutScores:
        y, (mean, variance) = self.model.response, self.fit.loo_marginal
        clean = self.observation(self._nodes(mean + shift, variance))
        parts, density = (
            self.model.likelihood.contaminate(clean),
            self.loo_log_density(shift),
        )
        return LeaveOneOutScores.of(y, clean.mean(), parts, information.MASSES, density)

    @cached_property
    def _loo_predictives(self) -> LeaveOneOutPredictives:
        share = 1.0 if self.whole is None else 1 / FOLDS  # the folds share the refits
        return LeaveOneOutPredictives(self.fit, self._terms(Hellinger()).step_error, share)

    def loo_diagnostics(self) -> Array:
        if not self.fit.converged:
            return np.full((2, len(self.fit.weights)), np.inf)
        return leave_one_out_errors(self.fit)

    def without(self, rows: Array | int) -> Self:
        return replace(super().without(rows), _curvatures=self._curvatures, whole=self.fit)

    def non_normality(self) -> Array:
        return first_order.non_normality(self.fit)

    def training_shifts(
        self, index: Array, divergence: Divergence, tolerance: float = 1e-13
    ) -> tuple[Forecast, Array]:
        new, observation = self.fit.matrices.as_new(index), self.observation.rows(index)
        parabolas = self._parabolas(_built_in(divergence), new, observation)
        shifts = self._refined(_built_in(divergence), new, observation, parabolas)
        return parabolas.forecast, np.where(self.fit.converged, np.nan_to_num(shifts), 0.0)

    def forecast(self, new: NewMatrices) -> Forecast:
        forecast = self.gaussian.forecast(new)
        if not np.isfinite(forecast.mean + forecast.variance).all():
            raise ValueError(
                "The model's linear predictor is not finite for a row of X_new. Check that its "
                "predictors lie where the model's transforms are defined."
            )
        return forecast

    def _terms(self, divergence: GaussianWell) -> TrainingTerms:
        key = divergence.code, divergence.alpha
        if key not in self._curvatures:
            self._curvatures[key] = first_order.divergence_shape(self.fit, divergence)
        return TrainingTerms.of(self.fit, self._curvatures[key], self.model.centred_on_plugin)

    def _parabolas(
        self, divergence: GaussianWell, new: NewMatrices, observation: ObservationModel
    ) -> Parabolas:
        scale = self.fit.likelihood.predictor_scale
        return Parabolas.of(self._terms(divergence), self.forecast(new), observation, scale)

    @property
    def _refines(self) -> bool:
        """Robust mode needs no quadrature, since no row that it keeps moves a well by much."""
        return self.model.centred_on_plugin is None

    def _refined(
        self,
        divergence: GaussianWell,
        new: NewMatrices,
        observation: ObservationModel,
        parabolas: Parabolas,
        tolerance: float | None = None,
    ) -> Array:
        """Return the shifts, of shape (m,), by quadrature where the parabolas may be off."""
        shifts, allowed = parabolas.shift.copy(), REFINED_ERROR
        odds = parabolas.variance * parabolas.information.fisher
        if tolerance is not None:
            allowed = np.minimum(allowed, tolerance * np.sqrt(1 + 1 / odds))
        deep = parabolas.curvature * parabolas.variance > _LEAST_DEPTH
        # An outcome that is all but certain tells nothing, so no candidate disturbs the fit.
        shifts[~deep & (parabolas.error > 1) & (odds < _CERTAIN)] = 0.0
        rough = np.flatnonzero((parabolas.error > allowed) & deep)
        if not (self._refines and rough.size and self.fit.converged):
            return shifts
        size = int(np.clip(_REFINED_PAIRS // len(self.fit.weights), 1, _REFINED_ROWS))
        batch = self._loo_predictives, self._terms(divergence), divergence, new, observation
        forecasts: dict[int, Forecast] = {}

        def refine(run: slice) -> None:
            shifts[rough[run]] = Refinement(*batch, parabolas, rough[run], forecasts).minimiser()

        list(thread_map(refine, runs(len(rough), size)))
        return shifts

    def solver(
        self, rows: Rows, divergence: Divergence | None, tolerance: float | None
    ) -> ShiftSolver:
        well = None if divergence is None else _built_in(divergence)
        return _LaplaceSolver(self, rows, well, tolerance)

    def objective(self, rows: Rows, divergence: Divergence) -> "LaplaceObjective":
        return LaplaceObjective(self, rows, _built_in(divergence))

    def predictive(
        self, rows: Rows, predictor: GaussianPredictor, draws: Array
    ) -> Callable[[slice], Predictive]:
        observation = self._observations(rows)(draws)
        return lambda block: SampledPredictive.of_gaussian(
            observation.rows(block), predictor.rows(block), len(draws)
        )


class _LaplaceSolver(ShiftSolver):
    def __init__(
        self,
        central: LaplacePosterior,
        rows: Rows,
        divergence: GaussianWell | None,
        tolerance: float | None,
    ) -> None:
        super().__init__(central.model, rows)
        self._central, self._divergence = central, divergence
        self._observations = central._observations(rows)
        if divergence is not None:
            new, observation = self._latent_at(central.theta), self._observation(central)
            self._at_centre = parabolas = central._parabolas(divergence, new, observation)
            refined = central._refined(divergence, new, observation, parabolas, tolerance)
            self._correction = refined - parabolas.shift
            self.non_normality = parabolas.non_normality

    def _observation(self, posterior: ConditionalPosterior) -> ObservationModel:
        return self._observations(posterior.theta[None])

    def _parabolas(self, posterior: ConditionalPosterior) -> Parabolas:
        assert isinstance(posterior, LaplacePosterior)
        assert self._divergence is not None
        if posterior is self._central:
            return self._at_centre
        new, observation = self._latent_at(posterior.theta), self._observation(posterior)
        return posterior._parabolas(self._divergence, new, observation)

    def solve(self, posterior: ConditionalPosterior) -> Solution:
        assert isinstance(posterior, LaplacePosterior)
        if self._divergence is None:
            forecast = self.forecast(posterior)
            shift, total = np.zeros(len(forecast.mean)), forecast.variance
        else:
            parabolas = self._parabolas(posterior)
            forecast, shift = parabolas.forecast, parabolas.shift + self._correction
            # A response's variance, on the scale of its predictor.
            total = parabolas.variance + 1 / parabolas.information.fisher
        converged = posterior.fit.converged & self._central.fit.converged & np.isfinite(shift)
        # A shift from a fit that failed may be anything, so such a draw keeps the plug-in.
        shift, sd = np.where(converged, shift, 0.0), np.sqrt(total)
        best, variance = posterior._response_moments(
            self._observation(posterior), forecast.mean + shift, forecast.variance
        )
        return Solution(
            np.stack([forecast.mean, forecast.latent, forecast.noise, shift, best]),
            np.stack([sd, 2 * total, 2 * total, sd, np.nan_to_num(np.sqrt(variance), nan=np.inf)]),
            np.where(converged, UNIQUE, FAILED),
        )

    def _minimum(self, posterior: ConditionalPosterior) -> tuple[Array, Array]:
        """Return the predictor at each row's minimum, and the curvature there."""
        parabolas = self._parabolas(posterior)
        shift = np.nan_to_num(parabolas.shift + self._correction)
        return parabolas.forecast.mean + shift, parabolas.curvature + 1e-200

    def slopes(self, posterior: ConditionalPosterior, points: Array) -> Array:
        best, curvature = self._minimum(posterior)
        return np.stack([curvature * (points[0] - best), curvature, np.ones(len(best))])

    def minimise_sum(
        self, posteriors: Iterable[ConditionalPosterior], labels: Array
    ) -> tuple[Array, Array]:
        best, curvature = np.stack([*map(self._minimum, posteriors)], axis=1)[:, labels]
        return np.average(best, axis=0, weights=curvature), np.full(best.shape[1], UNIQUE)


class LaplaceObjective:
    """The `ObjectiveCurve` by quadrature; in robust mode, the parabolas that stand for it.

    Its `plugin` is that of the Gaussian approximation, and may differ a little from the draws'.
    """

    def __init__(self, posterior: LaplacePosterior, rows: Rows, divergence: GaussianWell) -> None:
        new, terms = posterior.model.latent_at(rows)(posterior.theta), posterior._terms(divergence)
        self._observation = observation = posterior.observation_at(rows)
        self._parabolas = parabolas = posterior._parabolas(divergence, new, observation)
        self._refinement = None
        if posterior._refines:
            batch = posterior._loo_predictives, terms, divergence, new, observation, parabolas
            self._refinement = Refinement(*batch, np.zeros(1, int), {})
            best, centres = self._refinement.minimiser(), self._refinement.centres()[0]
        else:
            influence = parabolas.forecast.influence(slice(1))[0]
            total = parabolas.variance + 1 / parabolas.information.fisher
            best, centres = parabolas.shift, -influence * terms.residual
            self._heights, self._centres = terms.heights(influence, total), centres
        reach = _REACH * np.sqrt(parabolas.variance[0])
        shifts = np.union1d(np.linspace(centres.min() - reach, centres.max() + reach, _GRID), best)
        means = self._moments(shifts)[0]
        order = np.argsort(means, kind="stable")
        self._shifts, self._means = shifts[order], means[order]
        ends, variances = self._moments(np.r_[0.0, best])
        self.plugin, self.minimiser, self.sd = map(float, (*ends, np.sqrt(variances[0])))
        self.centres = self._moments(centres if self._refinement is None else centres[:-1])[0]

    def _moments(self, shifts: Array) -> tuple[Array, Array]:
        mean, variance = self._parabolas.forecast.mean, self._parabolas.variance
        points = mean + shifts[:, None] + np.sqrt(variance) * SCORES
        return mixture.moments(self._observation(points), points.shape, MASSES)

    @np.errstate(all="ignore")
    def wells(self, a: Array) -> Array:
        """Return NaN where no mean can be."""
        shifts = np.interp(np.ravel(a), self._means, self._shifts, np.nan, np.nan)
        if self._refinement is None:
            values = 0.5 * self._heights * (shifts[:, None] - self._centres) ** 2
        else:
            values = self._refinement.terms(np.nan_to_num(shifts)[None])[0].T
            values[np.isnan(shifts)] = np.nan
        return values.reshape(*np.shape(a), -1)

    def score(self, a: Array) -> Array:
        step = 1e-3 * self.sd
        return (self.wells(a + step) - self.wells(a - step)).sum(axis=-1) / (2 * step)

    def minima(self) -> Array:
        values = self.wells(self._means).sum(axis=-1)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
        others = self._means[dips[np.argsort(values[dips])]]
        return np.r_[self.minimiser, others[np.abs(others - self.minimiser) > 0.05 * self.sd]]
