"""Approach II: minimise the objective averaged over the draws.

    a* = argmin of the mean over t of J(a; theta[t])

Where each draw's objective has one minimum, the answer lies between the least and the greatest of
those. Where each is also convex there, Newton's method finds it. The other rows get a global search
on the terms of all draws.
"""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.core.draws.estimate import Evaluation
from pymc_cpp.core.draws.solver import DrawSolver, Drawwise, Sweep
from pymc_cpp.core.linalg.by_draw import Lookup
from pymc_cpp.core.model.matrices import take_rows
from pymc_cpp.core.objective.divergences import DensityPower, Divergence
from pymc_cpp.core.objective.minimiser import FAILED, UNIQUE
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.base import SHIFT, ShiftSolver
from pymc_cpp.core.posterior.exact import SEARCH_BYTES

_NEWTON_STEPS = 20
_BATCH_BYTES = 2**29
_CURVATURE_ERROR = 1e-4  # relative, at the least; it only slows Newton's method


def minimise_averaged(
    solver: DrawSolver, sweep: Sweep, divergence: Divergence, each: Drawwise
) -> Drawwise:
    """Give all draws one minimiser, on the scale of the predictor, starting from their own."""
    posteriors, mean = solver.posteriors, each.predictor.mean
    own = mean.values() + each.shift.values()
    points = np.stack([own.mean(axis=1), own.min(axis=1), own.max(axis=1)])
    sd = sweep.of_all.solve(posteriors.central).units[SHIFT]
    allowed = solver.allowed * sd + 1e-14 * np.abs(points[0])
    solved, status = points[2] - points[1] <= 1e-3 * allowed, each.status.copy()
    active = np.flatnonzero(~solved & (status == UNIQUE))
    for _ in range(_NEWTON_STEPS):
        if active.size == 0:
            break
        some = Sweep(solver, take_rows(sweep.rows, active), divergence)
        step, convex = _newton_step(solver, some, divergence, points[:, active], allowed[active])
        active, step = active[convex], step[convex]
        points[0, active] = np.clip(points[0, active] - step, *points[1:, active])
        solved[active] = np.abs(step) <= 10 * allowed[active]
        active = active[~solved[active]]

    rest = np.flatnonzero(~solved)
    row_bytes = SEARCH_BYTES * len(posteriors.inverse) * len(solver.central.model.response)
    for run in runs(len(rest), max(1, _BATCH_BYTES // row_bytes)):
        every = map(posteriors.at, range(len(posteriors.points)))
        best, searched = sweep.solver(rest[run]).minimise_sum(every, posteriors.inverse)
        points[0, rest[run]] = best
        status[rest[run]] = np.where(status[rest[run]] == FAILED, FAILED, searched)
    shift, minimiser = Lookup.constant(points[0] - mean.mean()), Lookup.constant(points[0])
    return replace(each, shift=shift, minimiser=minimiser, status=status)


def _newton_step(
    solver: DrawSolver, sweep: Sweep, divergence: Divergence, points: Array, allowed: Array
) -> tuple[Array, Array]:
    """Return each row's step, and whether all its objectives are convex where they must be."""
    convex = np.ones(len(allowed), dtype=bool)
    typical = np.abs(sweep.of_all.slopes(solver.central, points)[1]) + 1e-300
    limits = np.stack([allowed, np.full(len(allowed), max(_CURVATURE_ERROR, solver.allowed))])
    if solver.tolerance is None:  # the curvature varies much, and a step of this size is final
        limits[1] = np.inf

    def work(rows: ShiftSolver, posterior: ConditionalPosterior, index: Array) -> Evaluation:
        slope, curvature, is_convex = rows.slopes(posterior, points[:, index])
        convex[index[is_convex == 0]] = False
        values = np.stack([slope, curvature]) / typical[index]
        return Evaluation(values, limits[:, index], np.ones(len(index), dtype=bool))

    power = -1 - divergence.alpha / 2 if isinstance(divergence, DensityPower) else -1
    estimate = solver.estimate(sweep.evaluating(work), len(allowed), [power, power])
    step = np.divide(*(x.mean() for x in estimate.quantities))
    return step, convex & np.isfinite(step)
