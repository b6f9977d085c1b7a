"""Approach I: each draw's plug-in and minimiser, from solves at as few draws as will do.

    minimiser(theta) = mean(theta) + shift(theta)

1. With few hyperparameters, both are interpolated. With many, no polynomial follows the mean, but
   conditioning gives it at every draw; the costly shift varies little, and is guessed to be 0.
2. Where only the mean over the draws is promised, a sample of solves corrects that guess.
3. A row that passes neither check, or that has several minima, is solved at every draw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws import accuracy
from pymc_cpp.core.draws.accuracy import PREDICTION_ERROR, STRICT
from pymc_cpp.core.draws.coordinates import Coordinates, choose_coordinates
from pymc_cpp.core.draws.estimate import Estimate, Evaluate, Evaluation, solve_pending
from pymc_cpp.core.draws.every_draw import Batched, ByMedoid, Conditioner
from pymc_cpp.core.draws.interpolation import Nodes, average, interpolate, most_nodes
from pymc_cpp.core.draws.medoids import Medoids
from pymc_cpp.core.draws.posteriors import Posteriors
from pymc_cpp.core.draws.sampling import check_spread, correct_by_sample
from pymc_cpp.core.linalg.by_draw import ByDraw, Lookup
from pymc_cpp.core.model.matrices import Rows, count_rows, take_rows
from pymc_cpp.core.objective.divergences import DensityPower, Divergence
from pymc_cpp.core.objective.minimiser import FAILED, SEVERAL, UNIQUE
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.base import MINIMISER, QUANTITIES, SHIFT, ShiftSolver
from pymc_cpp.core.posterior.predictive import GaussianPredictor

# The share of a tolerance that a check may use up, and that a single solve may.
_CHECKED_SHARE, _SOLVER_SHARE = 0.3, 0.1
_ROUNDING = 1e-10  # in predictive sd
_CONVINCING_NODES = 10  # fewer can pass a loose tolerance for each draw by luck
_INTERPOLATED = 8  # hyperparameters; with more, a quadratic is a poor guess at the mean
_GUESS_NODES = 40  # beyond these, or a quadratic, a sample gains more than a higher degree
# In draws times coefficients cubed: a batch that costs less than the solves of an interpolant.
_CHEAP_BATCH = 2e8
_WIDEST_SPARSE_BATCH = 200  # coefficients; with more, sparse algebra draw by draw is faster
_PROBED_ROWS = 32
# Relative, at the most extreme draws. The error of the average over all is far less.
_DIAGNOSTICS_ERRORS = 1e-5, 0.03

Work = Callable[[ShiftSolver, ConditionalPosterior, Array], Evaluation]
"""Evaluates some rows at one posterior, given their solver and their index among all rows."""


@dataclass(frozen=True)
class Drawwise:
    """Each draw's result for m new rows.

    Attributes
    ----------
    predictor : GaussianPredictor
    shift, minimiser : ByDraw
    status : ndarray of shape (m,)
        The worst over the draws that were solved.
    error : ndarray of shape (m,)
        What the check found, as a share of the error allowed.
    non_normality : ndarray of shape (m,)
    """

    predictor: GaussianPredictor
    shift: ByDraw
    minimiser: ByDraw
    status: Array
    error: Array
    non_normality: Array


class Sweep:
    """Solves some new rows at any draws, and then any subset of those rows."""

    def __init__(self, solver: "DrawSolver", rows: Rows, divergence: Divergence | None) -> None:
        self._posteriors, self.rows = solver.posteriors, rows
        self._options, self.m = (divergence, solver.solver_tolerance), count_rows(rows)
        self.of_all = solver.posteriors.central.solver(rows, *self._options)

    def solver(self, index: Array) -> ShiftSolver:
        """Return the solver of the rows at a rising index."""
        if len(index) == self.m:
            return self.of_all
        return self._posteriors.central.solver(take_rows(self.rows, index), *self._options)

    def evaluating(self, work: Work) -> Evaluate:
        """Turn the work at one posterior into the evaluation of many."""

        def evaluate(points: Array, index: Array) -> Iterator[Evaluation]:
            solver, posteriors = self.solver(index), self._posteriors
            for evaluation in posteriors.map(lambda x: work(solver, x, index), points, len(index)):
                progress.tick(1 / len(posteriors.points))
                yield evaluation

        return evaluate


class DrawSolver:
    """Runs CPP over all draws of a model, given its posterior at the central one.

    Parameters
    ----------
    central : ConditionalPosterior
    tolerance : float, optional
        As for `predict`.

    Attributes
    ----------
    posteriors : Posteriors
    tolerance : float or None
        The error allowed at each draw, in predictive sd; None if only their mean is promised.
    solver_tolerance : float or None
        That of one solve.
    nodes : Nodes or None
        None where every draw is conditioned on.
    """

    def __init__(self, central: ConditionalPosterior, tolerance: float | None = None) -> None:
        self.central, self.posteriors, self._requested = central, Posteriors(central), tolerance
        self.tolerance = accuracy.default_tolerance(central) if tolerance is None else tolerance
        self.solver_tolerance = None
        if self.tolerance is not None:
            self.solver_tolerance = _SOLVER_SHARE * self.tolerance + 1e-13
        count, width = len(self.posteriors.points), accuracy.varying_columns(self.posteriors.points)
        quadratic = comb(width + 2, 2)  # two stages of nodes, the least that can be checked
        possible = quadratic < most_nodes(count)
        few = possible and width <= _INTERPOLATED
        self._batched = self._find_batch(few=few) if self.tolerance is None else None
        self.nodes: Nodes | None = None
        points, inverse = self.posteriors.points, self.posteriors.inverse
        if self.tolerance and possible:
            self.nodes = Nodes(choose_coordinates(points, self._probe), inverse)
        elif self.tolerance is not None or count == 1:
            self.nodes = Nodes(Coordinates.none(count), inverse)
        elif few and self._batched is None:  # probing would take as many solves as the nodes
            self.nodes = Nodes(
                choose_coordinates(points, None), inverse, max(quadratic, _GUESS_NODES)
            )

    def __reduce__(self) -> tuple[type, tuple[ConditionalPosterior, float | None]]:
        """Pickle the central posterior alone, for Dask's workers."""
        return DrawSolver, (self.central, self._requested)

    def attrs(self) -> dict[str, float | str]:
        """Describe the promised accuracy."""
        return accuracy.describe(self.tolerance, closed_form=self.central.closed_form)

    def _find_batch(self, *, few: bool) -> Batched | None:
        if not self.central.closed_form:
            return None
        matrices = self.central.model.latent(self.central.theta)
        p, total = matrices.design.shape[1], len(self.posteriors.inverse)
        if few:
            worthwhile = matrices.sparsity is None and total * p**3 <= _CHEAP_BATCH
        else:
            worthwhile = matrices.sparsity is None or p <= _WIDEST_SPARSE_BATCH
        return Batched.find(self.posteriors) if worthwhile else None

    def _probe(self, thetas: Array) -> Array:
        """Predict some training rows afresh, so that the nodes cannot depend on the new rows."""
        central, n = self.central, len(self.central.model.response)
        index = np.arange(0, n, max(1, n // _PROBED_ROWS))

        def at(theta: Array) -> list[Array]:
            posterior = central.at(theta)
            forecast, shift = posterior.training_shifts(index, DensityPower(1.0))
            noise = posterior.gaussian.loo.noise[index]
            return [forecast.mean, forecast.latent + noise, noise, forecast.mean + shift]

        return np.array(list(thread_map(at, thetas, parallel=self.posteriors.parallel())))

    @cached_property
    def _by_medoid(self) -> ByMedoid:
        return ByMedoid(self.posteriors, Medoids.of(self.central.model.hyper))

    @cached_property
    def _conditioner(self) -> Conditioner:
        """The source of each draw's mean, where there are no nodes."""
        if self._batched is not None:
            return self._batched
        # The user's own draws need no mean from here, and a Laplace fit at every draw is too slow.
        if self.central.closed_form and self.central.model.own_draws is None:
            return ByMedoid.of_each_draw(self.posteriors)
        return self._by_medoid

    @cached_property
    def joint(self) -> Conditioner:
        """The source of joint draws: each draw's own posterior, wherever that is found anyway."""
        if self.central.model.kernel_among is not None:  # a process among the new rows is costly
            return self._by_medoid
        if self.tolerance == 0:
            return ByMedoid.of_each_draw(self.posteriors)
        return self._conditioner if self.nodes is None else self._by_medoid

    @property
    def allowed(self) -> float:
        """The error that a check allows, in predictive sd."""
        if self.tolerance is None:
            return PREDICTION_ERROR
        return _CHECKED_SHARE * max(self.tolerance, _ROUNDING)

    def estimate(
        self, evaluate: Evaluate, m: int, powers: Sequence[float], guess: Sequence[ByDraw] = ()
    ) -> Estimate:
        """Find some quantities for m rows, as finely as was promised.

        `powers` is as for `interpolate`. Where there are no nodes, the `guess` is 0 by default.
        """
        if self.nodes is None:
            zeros = [Lookup.constant(np.zeros(m))] * len(powers)
            estimate = Estimate(list(guess or zeros), np.zeros(m), np.arange(m))
        else:
            estimate = interpolate(self.nodes, evaluate, m, powers)
        if self.tolerance is None:
            estimate = correct_by_sample(estimate, evaluate, self.posteriors.inverse)
        return solve_pending(estimate, evaluate, self.posteriors.inverse)

    def plugin(self, rows: Rows) -> GaussianPredictor:
        """Return each draw's posterior of some rows' predictors, with no shift."""
        if self.nodes is None:
            return self._conditioner.predictor(rows)[0]
        return self.solve(Sweep(self, rows, None)).predictor

    def solve(self, sweep: Sweep, *, median: bool = False) -> Drawwise:
        """Find each draw's plug-in and minimiser, well enough for their mean or their `median`."""
        status, smooth = np.full(sweep.m, UNIQUE), np.ones(sweep.m, dtype=bool)
        # Where the user's own draws are shifted, a prediction depends on the shift alone.
        only_shift = self.tolerance is None and self.central.model.own_draws is not None
        checked = np.isin(QUANTITIES, [SHIFT] if only_shift else QUANTITIES)[:, None]

        def work(solver: ShiftSolver, posterior: ConditionalPosterior, _: Array) -> Evaluation:
            values, units, own = solver.solve(posterior)
            allowed = np.where(checked, self.allowed * units + 1e-14 * np.abs(values), np.inf)
            return Evaluation(values, allowed, own)

        def evaluate(points: Array, index: Array) -> Iterator[Evaluation]:
            for values, allowed, own in sweep.evaluating(work)(points, index):
                status[index] = np.minimum(status[index], own)
                smooth[index[own == SEVERAL]] = False
                if self.tolerance and len(points) < _CONVINCING_NODES:
                    allowed = allowed * min(STRICT / self.allowed, 1.0)
                # A row that has failed is warned of, and more solves would not mend it.
                allowed = np.where(status[index] == FAILED, np.inf, allowed)
                yield Evaluation(values, allowed, smooth[index])

        guess: list[ByDraw] = []
        if self.nodes is None:
            predictor, expected = self._conditioner.predictor(sweep.rows)
            guess = [*predictor, Lookup.constant(np.zeros(sweep.m)), expected]
        estimate = self.estimate(evaluate, sweep.m, [0, 1, 1, 0, 0], guess)
        if median and self.tolerance is None:
            checked[MINIMISER], inverse = True, self.posteriors.inverse
            estimate = check_spread(estimate, evaluate, inverse, MINIMISER)
            estimate = solve_pending(estimate, evaluate, inverse)
        *moments, shift, minimiser = estimate.quantities
        return Drawwise(
            GaussianPredictor(*moments),
            shift,
            minimiser,
            status,
            estimate.error,
            sweep.of_all.non_normality,
        )

    def loo_summary(self) -> tuple[Array, Array, Array]:
        """Return the training rows' `loo_moments`, mixed over the draws: mean, sd and leverage."""
        posteriors, (origin, _, central_leverage) = self.posteriors, self.central.loo_moments()

        def moments(posterior: ConditionalPosterior) -> Array:
            mean, variance, leverage = posterior.loo_moments()
            return np.stack([variance, mean - origin, (mean - origin) ** 2, leverage])

        finest, coarsest = _DIAGNOSTICS_ERRORS
        error = coarsest if self.tolerance is None else max(finest, self.tolerance)

        def allowed(values: Array) -> Array:
            variance = values[0]
            units = np.stack([variance, np.sqrt(variance), variance, np.ones_like(variance)])
            return error * units

        missed: Array | float = 0.0
        if self.nodes is not None and (self.central.closed_form or self.tolerance is not None):
            means = average(
                self.nodes,
                lambda x: posteriors.map(moments, x),
                allowed,
                [1, 0, 0, 0],
                strict=self.tolerance is not None,
            )
        else:
            if self._batched is None:
                medoids = self._by_medoid.medoids
                points, shares = posteriors.inverse[medoids.draws], medoids.shares
            else:
                points, missed = self._batched.sample_error()
                shares = np.full(len(points), 1 / len(points))
            means = np.asarray(sum(map(np.multiply, shares, posteriors.map(moments, points))))
        variance, gap, squared, leverage = means
        sd = np.sqrt(variance + np.maximum(squared - gap**2, 0.0))
        # Leaving a row out divides a change in its fitted value by one less its leverage.
        gap -= missed / np.maximum(1 - central_leverage, 0.5)
        return origin + gap, sd, np.clip(leverage, 0, 1)
