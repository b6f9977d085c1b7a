"""Approach II: minimise the objective averaged over the draws.

Where each draw's objective has one minimum, the answer lies between the least and the greatest of
those; where each is also convex there, Newton's method finds it. The other rows get a global search
on the terms of all draws.
"""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import require_memory
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import DensityPower, Divergence
from pymc_cpp.core.criterion.objective import Terms
from pymc_cpp.core.draws.drawwise import MINIMISER, VARIANCE, Drawwise
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import Field, interpolate
from pymc_cpp.core.draws.survey.table import Table
from pymc_cpp.core.gaussian.form import Rows, count_rows, take_rows
from pymc_cpp.core.gaussian.posterior import Forecast, LeaveOneOut

_NEWTON_STEPS = 20
_SEARCH_BYTES = 2**29
_CURVATURE_ERROR = 1e-4  # relative; it only slows Newton's method
_SURVEYED_CURVATURE_ERROR = 1e-2


def minimise_averaged(
    estimator: Estimator, rows: Rows, divergence: Divergence, each: Drawwise
) -> tuple[Array, Array]:
    """Return each row's minimiser and whether it converged, of shape (m,), given each draw's."""
    minimisers = each.field.draws(MINIMISER, slice(0, count_rows(rows)))
    points = np.stack([minimisers.mean(1), minimisers.min(1), minimisers.max(1)])
    allowed = estimator.allowed(np.sqrt(each.field.mean(VARIANCE)), minimisers.std(axis=1))
    allowed += 1e-14 * np.abs(points[0])
    solved = points[2] - points[1] <= 1e-3 * allowed
    converged = each.status != solver.FAILED
    active = np.flatnonzero(~solved & (each.status == solver.UNIQUE))
    for _ in range(_NEWTON_STEPS):
        if active.size == 0:
            break
        step, convex = _newton_step(
            estimator, take_rows(rows, active), divergence, points[:, active], allowed[active]
        )
        active, step = active[convex], step[convex]
        points[0, active] = np.clip(points[0, active] - step, *points[1:, active])
        solved[active] = np.abs(step) <= 10 * allowed[active]
        active = active[~solved[active]]

    rest = np.flatnonzero(~solved)
    row_bytes = 8 * 12 * len(estimator.nodes.inverse) * len(estimator.form.response)
    if rest.size:
        require_memory(
            row_bytes,
            "The global search of approach='averaged'",
            "Thin the draws, or use approach='drawwise'.",
        )
    batch = max(1, _SEARCH_BYTES // row_bytes)
    for start in range(0, rest.size, batch):
        index = rest[start : start + batch]
        points[0, index], status = _search(estimator, take_rows(rows, index), divergence)
        converged[index] = status != solver.FAILED
    return points[0], converged


def _newton_step(
    estimator: Estimator, rows: Rows, divergence: Divergence, points: Array, allowed: Array
) -> tuple[Array, Array]:
    unit = estimator.some_posterior().loo.variance.min()
    convex, sweep = np.ones(len(allowed), dtype=bool), estimator.sweeper(rows)

    def evaluate(chosen: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        def work(loo: LeaveOneOut, forecast: Forecast) -> Array:
            return solver.slopes(
                divergence, loo, forecast, points[:, active], unit, estimator.solver_tolerance
            )

        for slope, curvature, is_convex in sweep(chosen, active, work):
            convex[active] &= is_convex > 0
            # In these units, the first over the second is the step in allowed errors.
            yield np.stack([slope / allowed[active], curvature]), np.ones(len(active), bool)

    def errors(values: Array, curvature_error: float) -> Array:
        return np.outer([1, curvature_error], np.abs(values[1]).mean(axis=-1))

    field: Field | Table
    if estimator.survey is None:
        power = -1 - divergence.alpha / 2 if isinstance(divergence, DensityPower) else -1
        field = interpolate(
            estimator.nodes,
            evaluate,
            (2, len(allowed)),
            lambda values: errors(values, _CURVATURE_ERROR)[..., None],
            [power, power],
        )
    else:
        values = list(np.empty((2, len(allowed), len(estimator.nodes.inverse))))
        estimator.survey.estimate(
            evaluate,
            values,
            lambda error, seen, *_: np.all(
                error <= errors(seen, _SURVEYED_CURVATURE_ERROR), axis=0
            ),
        )
        field = Table(values)
    with np.errstate(all="ignore"):
        step = allowed * field.mean(0) / field.mean(1)
    return step, convex & np.isfinite(step)


def _search(estimator: Estimator, rows: Rows, divergence: Divergence) -> tuple[Array, Array]:
    def work(loo: LeaveOneOut, forecast: Forecast) -> Array:
        return np.array(
            [
                [getattr(terms, part.name) for part in fields(Terms)]
                for terms in solver.each_row(loo, forecast)
            ]
        )

    nodes = estimator.nodes
    gathered = np.stack(list(estimator.sweep(np.arange(len(nodes.points)), rows, work)), axis=2)

    def solve(parts: Array) -> tuple[float, int]:
        terms = Terms(*parts[:, nodes.inverse].reshape(len(parts), -1))
        return solver.minimise_terms(divergence, terms)

    found = np.array(list(thread_map(solve, gathered)))
    return found[:, 0], found[:, 1]
