"""Approach I: each draw's plug-in predictive and minimiser, from solves at some of the draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.exponential import exponentiate
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence
from pymc_cpp.core.draws.accuracy import STRICT
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import Field, interpolate
from pymc_cpp.core.draws.survey.sampling import Survey
from pymc_cpp.core.draws.survey.stage import Stage
from pymc_cpp.core.draws.survey.table import Table
from pymc_cpp.core.gaussian.form import Rows, count_rows
from pymc_cpp.core.gaussian.posterior import Forecast, LeaveOneOut

MEAN, VARIANCE, NOISE, MINIMISER = range(4)
_PLUGIN_SHARE = 2.5  # of the allowed error, for a plug-in that is only shown beside another model
_CONVINCING_NODES = 10  # fewer can pass a loose tolerance by luck
_LEAST_VARIANCE_ERROR = 2e-4  # relative


@dataclass(frozen=True)
class Drawwise:
    """Each draw's result for some new rows.

    Attributes
    ----------
    field : Field or Table
        The quantities `MEAN`, `VARIANCE`, `NOISE` and, given a divergence, `MINIMISER`.
    status : ndarray of shape (m,)
        The worst status of `solver` over the draws.
    error : ndarray of shape (m,), optional
        A survey's bound on the error of the minimiser, in predictive sd.
    """

    field: Field | Table
    status: Array
    error: Array | None = None


def solve_drawwise(
    estimator: Estimator, rows: Rows, divergence: Divergence | None, room: Array | None = None
) -> Drawwise:
    """Find each draw's plug-in predictive and, given a divergence, its minimiser.

    A survey keeps the minimisers in `room`, of shape (m, T), if that is given.
    """
    if estimator.survey is not None:
        return _surveyed(estimator, estimator.survey, rows, divergence, room)
    m = count_rows(rows)
    worst, sweep = np.full(m, solver.UNIQUE), estimator.sweeper(rows)

    def work(loo: LeaveOneOut, forecast: Forecast) -> tuple[Array, Array]:
        moments = [forecast.mean, forecast.variance, forecast.noise]
        if divergence is None:
            return np.stack(moments), np.full(len(forecast.mean), solver.UNIQUE)
        minimiser, status = solver.minimise(divergence, loo, forecast, estimator.solver_tolerance)
        return np.stack([*moments, minimiser]), status

    def evaluate(points: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        for values, status in sweep(points, active, work):
            worst[active] = np.minimum(worst[active], status)
            yield values, status == solver.UNIQUE

    def allowed(values: Array) -> Array:
        variance = values[VARIANCE]
        scale = np.stack([np.sqrt(variance), 2 * variance, 2 * variance, np.sqrt(variance)])
        error = estimator.allowed(scale[: len(values)], 0 * variance)
        if values.shape[-1] < _CONVINCING_NODES:
            error = np.minimum(error, STRICT * scale[: len(values)])
        return error + 1e-14 * np.abs(values)

    powers = [0, 1, 1, 0][: 3 if divergence is None else 4]
    field = interpolate(estimator.nodes, evaluate, (len(powers), m), allowed, powers)
    return Drawwise(field, worst)


def _surveyed(
    estimator: Estimator,
    survey: Survey,
    rows: Rows,
    divergence: Divergence | None,
    room: Array | None,
) -> Drawwise:
    """Fit the mean, the logs of the variances, and the shift, which is smoother than the sum."""
    m, inverse = count_rows(rows), estimator.nodes.inverse
    each_draw, worst = estimator.accuracy.tolerance is not None, np.full(m, solver.UNIQUE)
    share = _PLUGIN_SHARE if divergence is None and not each_draw else 1.0
    guesses = _guesses(estimator, rows, shifted=divergence is not None)
    sweep = estimator.sweeper(rows)

    def work(loo: LeaveOneOut, forecast: Forecast) -> tuple[Array, Array]:
        moments = [forecast.mean, np.log(forecast.variance), np.log(forecast.noise)]
        if divergence is None:
            return np.array(moments), np.full(len(forecast.mean), solver.UNIQUE)
        minimiser, status = solver.minimise(divergence, loo, forecast, estimator.solver_tolerance)
        return np.array([*moments, minimiser - forecast.mean]), status

    def evaluate(points: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        guessed = {q: (left[active] @ right[:, points]).T for q, (left, right) in guesses.items()}
        for position, (values, status) in enumerate(sweep(points, active, work)):
            worst[active] = np.minimum(worst[active], status)
            for quantity, guess in guessed.items():
                values[quantity] -= guess[position]
            yield values, status == solver.UNIQUE

    def passes(error: Array, seen: Array, stage: Stage, active: Array) -> Array:
        whole = list(seen)
        for quantity, (left, right) in guesses.items():
            whole[quantity] = seen[quantity] + left[active] @ right[:, stage.points]
        allowed = share * estimator.allowed(
            np.exp(whole[VARIANCE] @ stage.weights / 2),
            stage.spread(sum(whole[MINIMISER:], whole[MEAN])),
        )
        if each_draw:
            relative = estimator.allowed(np.full(len(active), 2.0), allowed)
        else:  # nothing is gained below the variance's own Monte Carlo error
            relative = stage.spread(whole[VARIANCE]) / np.sqrt(len(inverse))
            relative = np.maximum(relative, _LEAST_VARIANCE_ERROR)
        return (_of_minimiser(error) <= allowed) & np.all(error[VARIANCE:MINIMISER] <= relative, 0)

    values = [np.empty((m, len(inverse))) for _ in range(MINIMISER)]
    if divergence is not None:
        values.append(np.empty_like(values[MEAN]) if room is None else room)
    summed = [MEAN] if divergence is None else [MEAN, MINIMISER]
    error = survey.estimate(evaluate, values, passes, summed=summed)

    by_draw = {q: np.take(right, inverse, axis=1) for q, (_, right) in guesses.items()}

    def complete(run: slice) -> None:
        for quantity, (left, _) in guesses.items():
            values[quantity][run] += left[run] @ by_draw[quantity]
        for quantity in VARIANCE, NOISE:
            exponentiate(values[quantity][run].reshape(-1))
        if divergence is not None:
            values[MINIMISER][run] += values[MEAN][run]

    table = Table(values, complete)
    return Drawwise(table, worst, _of_minimiser(error) / np.sqrt(table.mean(VARIANCE)))


def _guesses(estimator: Estimator, rows: Rows, *, shifted: bool) -> dict[int, tuple[Matrix, Array]]:
    """Return what a shrinkage prior tells of each quantity, as factors (m, p) and (p, U)."""
    if (known := estimator.shrinkage) is None:
        return {}
    new = estimator.form.new_rows(rows)(known.reference)
    guesses = {MEAN: (new.design, known.coefficients)}
    if (expansion := known.expansion) is not None:
        guesses[VARIANCE] = expansion.log_variances(new), expansion.steps
        if shifted:
            guesses[MINIMISER] = expansion.shifts(new), expansion.steps
    return guesses


def _of_minimiser(error: Array) -> Array:
    return error[MEAN] + error[MINIMISER:].sum(axis=0)
