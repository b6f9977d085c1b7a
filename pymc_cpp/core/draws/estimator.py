"""CPP over all draws: Approach I, Approach II, and the training rows' averages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import raise_malloc_threshold, require_memory
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import DensityPower, Divergence
from pymc_cpp.core.criterion.objective import Terms
from pymc_cpp.core.draws.interpolation import Field, average, interpolate
from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm, Rows, count_rows, take_rows
from pymc_cpp.core.gaussian.posterior import Forecast, LeaveOneOut, Posterior

Result = TypeVar("Result")

MEAN, VARIANCE, NOISE, MINIMISER = range(4)
# In predictive standard deviations, for the interpolant of the last stage but one at the nodes of
# the last.
_TOLERANCE = 3e-7
_CACHE_BYTES = 2**28
# Below this many pairs for a draw, threads only contend for the interpreter.
_THREADED_PAIRS = 20_000
_PROBED_ROWS = 32


@dataclass(frozen=True)
class Drawwise:
    """Each draw's result for some new rows.

    Attributes
    ----------
    field : Field
        The quantities `MEAN`, `VARIANCE`, `NOISE` and, given a divergence, `MINIMISER`.
    status : ndarray of shape (m,)
        The worst status of `solver` over the draws.
    """

    field: Field
    status: Array


class Estimator:
    """Runs the solver over the draws of a Gaussian form, keeping the posteriors that fit in memory.

    Parameters
    ----------
    form : GaussianForm
    """

    def __init__(self, form: GaussianForm) -> None:
        raise_malloc_threshold()
        self.form = form
        self.nodes = Nodes(form.hyper.draws, self._probe)
        self._posteriors: dict[int, Posterior] = {}
        self._loo: dict[int, LeaveOneOut] = {}

    def __reduce__(self) -> tuple[type, tuple[GaussianForm]]:
        """Pickle the form alone, for Dask's workers."""
        return Estimator, (self.form,)

    def _probe(self, hypers: Array) -> Array:
        """Predict some training rows afresh, so that the nodes cannot depend on the new rows."""
        form, n = self.form, len(self.form.response)
        index = np.arange(0, n, max(1, n // _PROBED_ROWS))

        def at(hyper: Array) -> list[Array]:
            training = form.training(hyper)
            posterior = condition(training, form.response, form.row_weights())
            forecast = posterior.forecast(training.as_new(index))
            loo = posterior.loo.anchor(form.anchored)
            minimiser = solver.minimise(DensityPower(1.0), loo, forecast)[0]
            return [forecast.mean, forecast.variance, forecast.noise, minimiser]

        return np.array(list(thread_map(at, hypers, threads=n > 200)))

    def posterior(self, point: int) -> Posterior:
        """Return the posterior at one of ``nodes.points``."""
        posterior = self._posteriors.get(point)
        if posterior is None:
            form = self.form
            training = form.training(self.nodes.points[point])
            posterior = condition(training, form.response, form.row_weights())
            # Keep all if they fit, and else only the nodes.
            fits = len(self.nodes.points) * posterior.nbytes < _CACHE_BYTES
            if len(self._posteriors) * posterior.nbytes < _CACHE_BYTES and (
                fits or point in self.nodes.order
            ):
                self._posteriors[point] = posterior
            if len(self._loo) * 4 * form.response.nbytes < _CACHE_BYTES // 2:
                self._loo[point] = posterior.loo
        return posterior

    def sweep(
        self, points: Array, rows: Rows, work: Callable[[LeaveOneOut, Forecast], Result]
    ) -> Iterator[Result]:
        """Yield ``work(loo, forecast)`` for the given rows at each of some points."""
        new_rows = self.form.new_rows(rows)

        def at(point: int) -> Result:
            new = new_rows(self.nodes.points[point])
            posterior = self.posterior(point)
            forecast = posterior.forecast(new)
            if not np.isfinite(forecast.mean + forecast.variance).all() or np.any(new.noise <= 0):
                raise ValueError(
                    "The model's mean or noise is not finite and positive for a row of X_new. "
                    "Check that its predictors lie where the model's transforms are defined."
                )
            return work(posterior.loo.anchor(self.form.anchored), forecast)

        n = len(self.form.response)
        threads = n * (count_rows(rows) + n // 4) > _THREADED_PAIRS
        for result in thread_map(at, points, threads=threads):
            progress.tick(1 / len(self.nodes.points))
            yield result

    def drawwise(self, rows: Rows, divergence: Divergence | None) -> Drawwise:
        """Find each draw's plug-in predictive and, given a divergence, its minimiser."""
        m = count_rows(rows)
        worst = np.full(m, solver.UNIQUE)

        def work(loo: LeaveOneOut, forecast: Forecast) -> tuple[Array, Array]:
            moments = [forecast.mean, forecast.variance, forecast.noise]
            if divergence is None:
                return np.stack(moments), np.full(len(forecast.mean), solver.UNIQUE)
            minimiser, status = solver.minimise(divergence, loo, forecast)
            return np.stack([*moments, minimiser]), status

        def evaluate(points: Array, active: Array) -> Iterator[tuple[Array, Array]]:
            for values, status in self.sweep(points, take_rows(rows, active), work):
                worst[active] = np.minimum(worst[active], status)
                yield values, status == solver.UNIQUE

        def allowed(values: Array) -> Array:
            variance = values[VARIANCE]
            scale = np.stack([np.sqrt(variance), 2 * variance, 2 * variance, np.sqrt(variance)])
            return _TOLERANCE * scale[: len(values)] + 1e-14 * np.abs(values)

        powers = [0, 1, 1, 0][: 3 if divergence is None else 4]
        return Drawwise(interpolate(self.nodes, evaluate, (len(powers), m), allowed, powers), worst)

    def averaged(self, rows: Rows, divergence: Divergence, each: Drawwise) -> tuple[Array, Array]:
        """Minimise the objective averaged over the draws.

        Where each draw's objective has one minimum, the answer lies between the least and the
        greatest of those; where each is also convex there, Newton's method finds it. The other
        rows get a global search on the terms of all draws.

        Returns
        -------
        minimiser, converged : ndarray of shape (m,)
        """
        m = count_rows(rows)
        minimisers = each.field.draws(MINIMISER, slice(0, m))
        points = np.stack([minimisers.mean(1), minimisers.min(1), minimisers.max(1)])
        sd = np.sqrt(each.field.mean(VARIANCE))
        allowed = _TOLERANCE * sd + 1e-14 * np.abs(points[0])
        solved = points[2] - points[1] <= 1e-3 * allowed
        converged = each.status != solver.FAILED
        active = np.flatnonzero(~solved & (each.status == solver.UNIQUE))
        for _ in range(20):
            if active.size == 0:
                break
            step, convex = self._newton_step(
                take_rows(rows, active), divergence, points[:, active], allowed[active]
            )
            active, step = active[convex], step[convex]
            points[0, active] = np.clip(points[0, active] - step, *points[1:, active])
            solved[active] = np.abs(step) <= 10 * allowed[active]
            active = active[~solved[active]]

        rest = np.flatnonzero(~solved)
        row_bytes = 8 * 12 * len(self.nodes.inverse) * len(self.form.response)
        if rest.size:
            require_memory(
                row_bytes,
                "The global search of approach='averaged'",
                "Thin the draws, or use approach='drawwise'.",
            )
        batch = max(1, 2 * _CACHE_BYTES // row_bytes)
        for start in range(0, rest.size, batch):
            index = rest[start : start + batch]
            points[0, index], status = self._search(take_rows(rows, index), divergence)
            converged[index] = status != solver.FAILED
        return points[0], converged

    def _newton_step(
        self, rows: Rows, divergence: Divergence, points: Array, allowed: Array
    ) -> tuple[Array, Array]:
        unit = self.posterior(self.nodes.order[0]).loo.variance.min()
        convex = np.ones(len(allowed), dtype=bool)

        def evaluate(chosen: Array, active: Array) -> Iterator[tuple[Array, Array]]:
            def work(loo: LeaveOneOut, forecast: Forecast) -> Array:
                return solver.slopes(divergence, loo, forecast, points[:, active], unit)

            for slope, curvature, is_convex in self.sweep(chosen, take_rows(rows, active), work):
                convex[active] &= is_convex > 0
                # In these units, the first over the second is the step in allowed errors.
                yield np.stack([slope / allowed[active], curvature]), np.ones(len(active), bool)

        def tolerance(values: Array) -> Array:
            return (
                np.abs(values[1]).mean(axis=-1, keepdims=True) * np.array([1, 1e-4])[:, None, None]
            )

        power = -1 - divergence.alpha / 2 if isinstance(divergence, DensityPower) else -1
        field = interpolate(self.nodes, evaluate, (2, len(allowed)), tolerance, [power, power])
        with np.errstate(all="ignore"):
            step = allowed * field.mean(0) / field.mean(1)
        return step, convex & np.isfinite(step)

    def _search(self, rows: Rows, divergence: Divergence) -> tuple[Array, Array]:
        def work(loo: LeaveOneOut, forecast: Forecast) -> Array:
            return np.array(
                [
                    [getattr(terms, part.name) for part in fields(Terms)]
                    for terms in solver.each_row(loo, forecast)
                ]
            )

        everywhere = np.arange(len(self.nodes.points))
        gathered = np.stack(list(self.sweep(everywhere, rows, work)), axis=2)

        def solve(parts: Array) -> tuple[float, int]:
            terms = Terms(*parts[:, self.nodes.inverse].reshape(len(parts), -1))
            return solver.minimise_terms(divergence, terms)

        found = np.array(list(thread_map(solve, gathered)))
        return found[:, 0], found[:, 1]

    def training_summary(self) -> tuple[Array, Array, Array]:
        """Average the training rows' leave-one-out predictives over the draws.

        Returns
        -------
        mean, sd : ndarray of shape (n,)
            Of the leave-one-out predictive of a clean response, as a mixture over the draws.
        leverage : ndarray of shape (n,)
            The weight of each response in its own fitted value, were its row at full weight.
        """
        n = len(self.form.response)
        origin = self.posterior(self.nodes.order[0]).loo.residual

        def moments(point: int) -> Array:
            loo = self._loo.get(point) or self.posterior(point).loo
            shift, variance = loo.residual - origin, loo.latent + loo.noise
            return np.stack([variance, shift, shift**2, loo.latent / variance])

        def tolerance(values: Array) -> Array:
            variance = values[0]
            return 1e-5 * np.stack([variance, np.sqrt(variance), variance, np.ones_like(variance)])

        variance, shift, squared, leverage = average(
            self.nodes,
            lambda points: thread_map(moments, points, threads=n > 200),
            tolerance,
            [1, 0, 0, 0],
        )
        sd = np.sqrt(variance + np.maximum(squared - shift**2, 0.0))
        return self.form.response - origin - shift, sd, np.clip(leverage, 0, 1)
