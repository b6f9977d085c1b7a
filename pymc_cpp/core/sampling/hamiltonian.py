"""Correct approximate draws by many short chains of Hamiltonian Monte Carlo, side by side.

Each chain starts at one draw, so all can share one metric and one step size, and one evaluation of
the model moves them all. The metric is the geometric mean of the draws' covariance and the inverse
of their gradients' covariance. For a Normal target that is its covariance, wherever the draws lie.

Let ``rho`` be the correlation of a quantity with its own start, over the chains. Taking the chains
for autoregressive, what is left of the starts' bias is

    bias = mean(start - now) * rho / (1 - rho)

The warm-up ends when that is negligible for the mean and the spread of each parameter, and the
last moves show no drift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array

Density = Callable[[Array], tuple[Array, Array]]
"""Maps k unconstrained points, (k, d), to their log densities, (k,), and gradients, (k, d)."""

CHAINS = 256
"""Even if none mixes, they give each mean to a sixteenth of its sd."""
_ACCEPTANCE = 0.8
_QUARTER_TURN = np.pi / 2  # the time in which a Normal target forgets a start
_FEW_LEAPS, _MOST_LEAPS, _MOST_WARM_UP = 2, 24, 600  # in leapfrog steps
_MOVES_IN_ROUND = 2
_RANK = 32  # the metric is dense in at most twice as many directions, and else diagonal
_NEGLIGIBLE, _FALSE_ALARMS = 0.1, 0.05  # a bias in posterior sd; a chance, over all parameters
_REMEMBERED = 0.5  # a correlation with the start, above which a bias may go unseen
_SLOW_SHARE = 0.1  # of the parameters; the longest ridge of a funnel outlasts any short run


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ axes.T


class _Metric:
    """A root ``R`` of the metric's covariance: a scale, and a dense part in a few directions."""

    def __init__(self, points: Array, gradients: Array) -> None:
        self._scale = np.sqrt((points.std(axis=0) + 1e-150) / (gradients.std(axis=0) + 1e-150))
        x, g = (v - v.mean(axis=0) for v in (points / self._scale, gradients * self._scale))
        leading = [np.linalg.svd(v, full_matrices=False)[2][:_RANK] for v in (x, g)]
        self._basis = orth(np.vstack(leading).T, 1e-6)
        x, g = x @ self._basis, g @ self._basis
        half, inverse_half = _power(g.T @ g, 0.5), _power(g.T @ g, -0.5)
        covariance = inverse_half @ _power(half @ x.T @ x @ half, 0.5) @ inverse_half
        self._dense = _power(covariance, 0.5) - np.eye(len(covariance))

    def _rotated(self, vectors: Array) -> Array:
        return vectors + vectors @ self._basis @ self._dense @ self._basis.T

    def velocity(self, momenta: Array) -> Array:
        return self._rotated(momenta) * self._scale

    def force(self, gradients: Array) -> Array:
        return self._rotated(gradients * self._scale)


class _Chains:
    """The chains' present points, with their log densities and gradients."""

    def __init__(self, density: Density, starts: Array, generator: np.random.Generator) -> None:
        self._density, self._generator = density, generator
        values, gradients = density(starts)
        valid = np.flatnonzero(np.isfinite(values) & np.isfinite(starts + gradients).all(axis=1))
        if len(valid) < 2 * _RANK:
            raise ValueError("The model has no density at the approximate draws.")
        kept = np.resize(valid, len(starts))
        self.points, self._values, self._gradients = starts[kept], values[kept], gradients[kept]
        self.step, self.time = starts.shape[1] ** -0.25, 0.0
        self.adapt_metric()

    def adapt_metric(self) -> None:
        self._metric = _Metric(self.points, self._gradients)

    def move(self, leaps: int) -> float:
        """Take one transition, and return the mean probability of accepting it."""
        generator, metric = self._generator, self._metric
        # Steps of several sizes reach the neck of a funnel too, and break any period.
        steps = self.step * generator.uniform(0.5, 1.3, (len(self.points), 1))
        momenta = generator.standard_normal(self.points.shape)
        gain = np.square(momenta).sum(axis=1) / 2 - self._values
        points, force = self.points, metric.force(self._gradients)
        for _ in range(leaps):
            momenta += steps / 2 * force
            points = points + steps * metric.velocity(momenta)
            values, gradients = self._density(points)
            force = metric.force(gradients)
            momenta += steps / 2 * force
        gain += values - np.square(momenta).sum(axis=1) / 2
        chances = np.where(np.isfinite(gain), np.exp(np.minimum(gain, 0.0)), 0.0)
        taken = generator.random(len(chances)) < chances
        self.points = np.where(taken[:, None], points, self.points)
        self._values[taken], self._gradients[taken] = values[taken], gradients[taken]
        return float(chances.mean())

    def tuned_move(self, leaps: int) -> float:
        """Move, and scale the step: the share of rejections grows about as its square."""
        rejected = 1 - self.move(leaps)
        self.time += self.step * leaps * (1 - rejected)
        self.step *= np.clip(np.sqrt((1 - _ACCEPTANCE) / (rejected + 1e-9)), 0.4, 1.5)
        return rejected


def _drifts(before: Array, after: Array) -> tuple[Array, Array]:
    """Return how far each parameter's mean and spread have surely moved, in sd, and their `rho`.

    Both have shape (2, d). A move that chance could explain counts as 0.
    """
    centre, sd = after.mean(axis=0), after.std(axis=0) + 1e-300
    first, second = (np.stack([z := (x - centre) / sd, np.abs(z)]) for x in (before, after))
    change, root = second - first, np.sqrt(len(after))
    drift = np.abs(change.mean(axis=1))
    sure = drift > -ndtri(_FALSE_ALARMS / 2 / drift.size) * change.std(axis=1) / root
    covariance = np.mean(first * (second - second.mean(axis=1, keepdims=True)), axis=1)
    rho = covariance / (first.std(axis=1) * second.std(axis=1) + 1e-300)
    # Less two standard errors, or a large drift would turn that noise into a bias.
    return drift * sure, np.clip(rho - 2 * (1 - rho**2) / root, 0.0, 0.999)


def _unsettled(starts: Array, before: Array, points: Array, *, forget: bool) -> Array:
    """Mark the parameters that are biased, still moving, or should `forget` their starts."""
    drift, rho = _drifts(starts, points)
    biased, slow = drift * rho / (1 - rho) > _NEGLIGIBLE, rho[0] > _REMEMBERED
    # Far from the posterior, chains are not autoregressive: some lag behind the others.
    moving = _drifts(before, points)[0] > _NEGLIGIBLE
    return (biased | moving).any(axis=0) | (slow & (forget and slow.mean() > _SLOW_SHARE))


@dataclass(frozen=True)
class Corrected:
    """The draws, (T, d), with each chain's in a run; and the parameters, (d,), still in doubt."""

    draws: Array
    doubtful: Array


def correct(
    density: Density, starts: Array, total: int, generator: np.random.Generator, *, forget: bool
) -> Corrected:
    """Move `CHAINS` approximate draws to the posterior, and draw `total` from there.

    Starts that may be far off must be forgotten. Otherwise it is enough that they show no drift.
    """
    chains = _Chains(density, starts, generator)
    starts, spent = chains.points, 0
    while spent < _MOST_WARM_UP and chains.tuned_move(1) > 0.5:
        spent += 1
    while True:
        before = chains.points
        for _ in range(_MOVES_IN_ROUND):
            spent += (leaps := min(round(_QUARTER_TURN / chains.step + 0.3), _MOST_LEAPS) or 1)
            chains.tuned_move(leaps)
        doubtful = _unsettled(starts, before, chains.points, forget=forget)
        doubtful |= chains.time < _QUARTER_TURN  # chains that have hardly moved can show no bias
        if not doubtful.any() or spent >= _MOST_WARM_UP:
            break
        chains.adapt_metric()
    draws = [chains.points]
    while len(draws) * len(starts) < total:
        chains.move(1 if leaps <= _FEW_LEAPS else 2)
        draws.append(chains.points)
    return Corrected(np.stack(draws, axis=1).reshape(-1, starts.shape[1])[:total], doubtful)
