"""Run the solver over the draws: at a few of them, joined by interpolation or by a survey."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import raise_malloc_threshold
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import DensityPower
from pymc_cpp.core.draws.accuracy import MONTE_CARLO_SHARE, STRICT, Accuracy, choose_accuracy
from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.draws.survey.sampling import FIRST_STAGE, Survey
from pymc_cpp.core.draws.survey.shortcuts import Model, Models
from pymc_cpp.core.draws.survey.shrinkage import Shrinkage, find_shrinkage
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm, NewRows, Rows, count_rows, take_rows
from pymc_cpp.core.gaussian.posterior import Forecast, LeaveOneOut, Posterior

Result = TypeVar("Result")
Work = Callable[[LeaveOneOut, Forecast], Result]


# The share of a tolerance that a check may use up, and that a single solve may.
_CHECKED_SHARE, _SOLVER_SHARE = 0.3, 0.1
_CACHE_BYTES = 2**29
_HEAVY_PAIRS, _HEAVY_KERNEL = 500_000, 150  # for one draw, where threads are sure to gain
_HEAVY_RESCALED_PAIRS, _HEAVY_BYTES = 100_000, 1.5e6
_PROBED_ROWS, _SURVEY_PROBES = 32, 128
_ROUNDING = 1e-10  # in predictive sd


class Estimator:
    """Runs the solver over the draws of a Gaussian form, keeping the posteriors that fit in memory.

    Parameters
    ----------
    form : GaussianForm
    tolerance : float, optional
        As for `predict`.

    Attributes
    ----------
    heavy : bool
        Whether conditioning alone is sure to gain from threads.
    accuracy : Accuracy
    nodes : Nodes
    survey : Survey or None
    shrinkage : Shrinkage or None
    solver_tolerance : float
        The error allowed in one solve, in predictive sd.
    """

    def __init__(self, form: GaussianForm, tolerance: float | None = None) -> None:
        raise_malloc_threshold()
        self.form, self._requested = form, tolerance
        self.heavy = form.kernel_among is not None and len(form.response) > _HEAVY_KERNEL
        self.accuracy: Accuracy = choose_accuracy(form, tolerance)
        interpolated = not self.accuracy.surveyed and self.accuracy.tolerance != 0
        self.nodes = Nodes(form.hyper.draws, self._probe if interpolated else None)
        self.shrinkage: Shrinkage | None = None
        self.survey: Survey | None = None
        self._probed: dict[int, Array] = {}
        if self.accuracy.surveyed:
            self.shrinkage = find_shrinkage(form, self.nodes.points)
            self.survey = Survey(
                self.nodes, self._probed, self.shrinkage, each_draw=tolerance is not None
            )
        self._training = self._models(form.training)
        each_draw = self.accuracy.tolerance
        self.solver_tolerance = STRICT if each_draw is None else _SOLVER_SHARE * each_draw + 1e-13
        self._posteriors: dict[int, Posterior] = {}
        self._loo: dict[int, LeaveOneOut] = {}
        self.heavy |= self.some_posterior().nbytes > _HEAVY_BYTES

    def __reduce__(self) -> tuple[type, tuple[GaussianForm, float | None]]:
        """Pickle the form alone, for Dask's workers."""
        return Estimator, (self.form, self._requested)

    def _models(self, describe: Callable[[Array], Model]) -> Models[Model]:
        first = self.survey.order[:FIRST_STAGE] if self.survey else np.empty(0, dtype=int)
        return Models(describe, self.nodes.points, first, self.shrinkage)

    def allowed(self, sd: Array, spread: Array) -> Array:
        """Return the error that a check allows, given a value's `spread` over the draws."""
        if self.accuracy.tolerance is not None:
            return _CHECKED_SHARE * max(self.accuracy.tolerance, _ROUNDING) * sd
        monte_carlo = spread / np.sqrt(len(self.nodes.inverse))
        return np.maximum(MONTE_CARLO_SHARE * monte_carlo, STRICT * sd)

    def _probe(self, hypers: Array) -> Array:
        """Predict some training rows afresh, so that the nodes cannot depend on the new rows."""
        form, n = self.form, len(self.form.response)
        index = np.arange(0, n, max(1, n // _PROBED_ROWS))

        def at(hyper: Array) -> list[Array]:
            training = form.training(hyper)
            posterior = condition(training, form.response, form.row_weights())
            forecast = posterior.forecast(training.as_new(index))
            loo = posterior.loo.anchor(form.anchored)
            minimiser = solver.minimise(DensityPower(1.0), loo, forecast, STRICT / 100)[0]
            return [forecast.mean, forecast.variance, forecast.noise, minimiser]

        return np.array(list(thread_map(at, hypers, heavy=self.heavy)))

    def some_posterior(self) -> Posterior:
        """Return a posterior that is needed anyway."""
        return self.posterior((self.survey or self.nodes).order[0])

    def loo(self, point: int) -> LeaveOneOut:
        """Return the leave-one-out predictives at one of ``nodes.points``."""
        return self._loo.get(point) or self.posterior(point).loo

    def posterior(self, point: int) -> Posterior:
        """Return the posterior at one of ``nodes.points``."""
        posterior = self._posteriors.get(point)
        if posterior is None:
            form = self.form
            posterior = condition(self._training(point), form.response, form.row_weights())
            if self.survey:
                step = max(1, len(form.response) // _SURVEY_PROBES)
                self._probed[point] = posterior.loo.residual[::step].copy()
            # Keep all if they fit, and else only the nodes.
            fits = len(self.nodes.points) * posterior.nbytes < _CACHE_BYTES
            if len(self._posteriors) * posterior.nbytes < _CACHE_BYTES and (
                fits or self.survey or point in self.nodes.order
            ):
                self._posteriors[point] = posterior
            if len(self._loo) * 4 * form.response.nbytes < _CACHE_BYTES // 4:
                self._loo[point] = posterior.loo
        return posterior

    def sweep(self, points: Array, rows: Rows, work: Work[Result]) -> Iterator[Result]:
        """Yield ``work(loo, forecast)`` for the given rows at each of some points."""
        describe = self.form.new_rows(rows)
        return self._sweep(points, lambda x: describe(self.nodes.points[x]), count_rows(rows), work)

    def sweeper(self, rows: Rows) -> Callable[[Array, Array, Work[Any]], Iterator[Any]]:
        """Return a `sweep` for stage after stage, which takes an index into these rows."""
        models = self._models(self.form.new_rows(rows)) if self.survey else None

        def sweep(points: Array, active: Array, work: Work[Result]) -> Iterator[Result]:
            if models is not None and len(active) == count_rows(rows):
                return self._sweep(points, models, len(active), work)
            if models is not None and (shortcut := models.shortcut(active)):
                return self._sweep(points, shortcut, len(active), work)
            return self.sweep(points, take_rows(rows, active), work)

        return sweep

    def _sweep(
        self, points: Array, new_rows: Callable[[int], NewRows], m: int, work: Work[Result]
    ) -> Iterator[Result]:
        def at(point: int) -> Result:
            new = new_rows(point)
            posterior = self.posterior(point)
            forecast = posterior.forecast(new)
            if not np.isfinite(forecast.mean + forecast.variance).all() or np.any(new.noise <= 0):
                raise ValueError(
                    "The model's mean or noise is not finite and positive for a row of X_new. "
                    "Check that its predictors lie where the model's transforms are defined."
                )
            return work(posterior.loo.anchor(self.form.anchored), forecast)

        pairs = 0 if self.some_posterior().pairs_near_rows else m * len(self.form.response)
        # Most surveys' solves are short, and threads would only contend for the interpreter.
        most = _HEAVY_RESCALED_PAIRS if self.shrinkage else np.inf if self.survey else _HEAVY_PAIRS
        for result in thread_map(at, points, heavy=self.heavy or pairs > most):
            progress.tick(1 / len(self.nodes.points))
            yield result
