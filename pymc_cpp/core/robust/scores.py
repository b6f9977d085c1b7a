"""Normal scores: the one scale on which robust mode judges the rows of every likelihood.

    z = inverse Normal cdf of F(y | eta)          F: the cdf of the user's likelihood

If that likelihood is right, ``z`` is standard Normal. Any other density of ``z``, times ``dz/dy``,
is a density of ``y``: a wider one for clean noise, and a very broad one for errors. Under Normal
noise ``z`` is the standardised residual. A count, an outcome or a censored value has an interval of
scores, and its probability is that of the interval.

The score is linearised in ``eta``, which the other rows predict as N(m, v). So it is taken at
``m``, and its variance grows by the leverage odds ``r = v (dz/deta)**2``.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.circular import nearest_turn
from pymc_cpp.core.model.likelihoods.wrapped import ZeroInflated, ZeroTruncated
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.laplace import LaplacePosterior

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_NARROW = 0.1  # the density at the middle of such an interval gives its probability
_LARGEST = 1e5  # the square of a larger score leaves no digits for its Jacobian
_DEEP = 1e-9  # a lesser tail is lost when it is found as 1 - cdf
_FREE = 20.0  # in sd of a row: a prior so wide leaves its predictor free
_REACH = 40.0  # in sd; no Normal mass lies beyond


@dataclass(frozen=True)
class Scores:
    """The Normal scores of some responses, as other rows predict them. All shapes are (n,).

    Attributes
    ----------
    lower, upper : ndarray
        Equal for a response that has no probability of its own.
    leverage_odds : ndarray
    log_jacobian : ndarray
        Turns the log density of a score into that of its response.
    """

    lower: Array
    upper: Array
    leverage_odds: Array
    log_jacobian: Array

    @cached_property
    def intervals(self) -> Array:
        """The indices of the rows that have an interval."""
        return np.flatnonzero(self.lower < self.upper)

    @cached_property
    def value(self) -> Array:
        """One score for each row: in an interval, the one nearest to 0."""
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def studentised(self) -> Array:
        """The `value` over its sd under the user's likelihood."""
        return self.value / np.sqrt(1 + self.leverage_odds)

    def normal(self, mean: Array | float, variance: Array) -> tuple[Array, Array, Array]:
        """Score the rows under Normal distributions, of shape (n,) or (K, n).

        Returns
        -------
        log_density, first, second : ndarray
            The last two are the expected standardised score and its expected square.
        """
        sd = np.sqrt(variance)
        first = (self.value - mean) / sd
        second = first**2
        log_density = -second / 2 - np.log(sd) - _LOG_ROOT_2PI
        if (rows := self.intervals).size:
            low, high = (
                first[..., rows] + (x[rows] - self.value[rows]) / sd[..., rows]
                for x in (self.lower, self.upper)
            )
            parts = _truncated_normal(low, high)
            log_density[..., rows], first[..., rows], second[..., rows] = parts
        return log_density, first, second


def _truncated_normal(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the log mass of a standard Normal between two bounds, and two moments of that mass."""
    side = np.where(low > -high, -1.0, 1.0)  # the cdf is accurate in the lower tail
    high, low = np.maximum(side * low, side * high), np.minimum(side * low, side * high)
    high = high.clip(-_LARGEST, _REACH)
    low = low.clip(np.minimum(high, 0) - _REACH, high - 1e-6)
    log_mass = log_ndtr(high)
    log_mass += np.log1p(-np.exp(log_ndtr(low) - log_mass))
    left, right = (np.exp(-(x**2) / 2 - _LOG_ROOT_2PI - log_mass) for x in (low, high))
    return log_mass, side * (left - right), 1 + low * left - high * right


def _log_tails(likelihood: Likelihood, y: Array, log_mass: Array) -> list[Array]:
    """Return the log probabilities of less than `y`, and of more."""
    if not likelihood.discrete:
        return [likelihood.log_tail(y, side) for side in (-1, 1)]
    below, tails = likelihood.cdf(y - 1), []
    for side, tail in (-1, below), (1, 1 - below - np.exp(log_mass)):
        # Far out, the probabilities fall about geometrically.
        beside = likelihood.log_density(y + side)
        far = beside - np.log1p(-np.fmin(np.exp(beside - log_mass), 0.999))
        tails.append(np.where(tail < _DEEP, far, np.log(tail)))
    return tails


def normal_scores(likelihood: Likelihood, y: Array) -> tuple[Array, Array, Array]:
    """Return the lower and upper scores of responses, (n, 1), and their log Jacobians: (n, k)."""
    if isinstance(likelihood, ZeroInflated):  # the zeros would leave the others no lower tail
        base, zero = likelihood.base, y == 0
        if base.discrete and not isinstance(base, ZeroTruncated):
            base = ZeroTruncated(base)
        lower, upper, log_jacobian = normal_scores(base, y + zero)
        chance = likelihood.log_density(y) - np.where(zero, 0.0, base.log_density(y + zero))
        lower, upper = np.where(zero, -np.inf, lower), np.where(zero, np.inf, upper)
        return lower, upper, chance + np.where(zero, 0.0, log_jacobian)
    if likelihood.circular:
        y = nearest_turn(y, likelihood.mean())
    log_density, (least, most) = likelihood.log_density(y), likelihood.bounds()
    lowest, highest = (likelihood.has_atoms & x for x in (y <= least, y >= most))
    atom = likelihood.discrete | lowest | highest
    log_mass = np.where(atom, log_density, -np.inf)
    below, above = _log_tails(likelihood, y, log_mass)
    below, above = np.where(lowest, -np.inf, below), np.where(highest, -np.inf, above)

    def score(before: Array, after: Array) -> Array:
        z = np.where(before < after, 1, -1) * ndtri_exp(np.minimum(before, after))
        return np.nan_to_num(z).clip(-_LARGEST, _LARGEST)

    lower = np.where(lowest, -np.inf, score(below, np.logaddexp(above, log_mass)))
    upper = np.where(highest, np.inf, score(np.logaddexp(below, log_mass), above))
    middle = (lower + upper) / 2
    log_jacobian = log_density + middle**2 / 2 + _LOG_ROOT_2PI
    log_jacobian = np.where(atom, np.log(upper - lower), log_jacobian)
    # Beyond the largest score, it is taken to grow in proportion to the response.
    lost = (np.abs(middle) >= _LARGEST) | ~np.isfinite(log_jacobian)
    log_jacobian = np.where(lost, np.log(_LARGEST / (np.abs(y) + 1e-300)), log_jacobian)
    point = ~(upper - lower > _NARROW)
    return np.where(point, middle, lower), np.where(point, middle, upper), point * log_jacobian


class Linearised(NamedTuple):
    """Scores at one `point` of each row's predictor, and their `slope` in it. Shapes are (n,)."""

    point: Array
    lower: Array
    upper: Array
    slope: Array
    log_jacobian: Array

    @classmethod
    def at(cls, observation: ObservationModel, y: Array, point: Array, step: float) -> Self:
        """Find the slope by a finite difference."""
        both = observation(point[:, None] + np.array([0, step]))
        lower, upper, log_jacobian = normal_scores(both, y[:, None])
        changes = np.diff([lower, upper])[..., 0] / step
        finite = np.isfinite(changes)
        slope = np.where(finite, changes, 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        return cls(point, lower[:, 0], upper[:, 0], slope, log_jacobian[:, 0])

    def scores(self, mean: Array, variance: Array) -> Scores:
        """Return the scores under a predictor with these moments."""
        move, odds = self.slope * (mean - self.point), self.slope**2 * variance
        return Scores(self.lower + move, self.upper + move, odds, self.log_jacobian)


def _modes(observation: ObservationModel, y: Array, mean: Array, variance: Array) -> Array:
    """Find where each likelihood times a Normal predictor peaks, on ever finer grids."""
    best, sd = np.zeros((len(y), 1)), np.sqrt(variance)[:, None]
    for step in _REACH / 16.0 ** np.arange(1, 4):
        grid = best + step * np.arange(-16, 17)
        heights = observation.log_likelihood(y, mean[:, None] + sd * grid) - grid**2 / 2
        best = np.take_along_axis(grid, heights.argmax(axis=1, keepdims=True), axis=1)
    return mean + (sd * best)[:, 0]


class Fitted(NamedTuple):
    """A `WorkingModel` under some weights. Shapes are (n,).

    Attributes
    ----------
    gaussian : GaussianPosterior
    mean, variance : ndarray
        Of each row's predictor, without that row.
    scores : Scores
    """

    gaussian: GaussianPosterior
    mean: Array
    variance: Array
    scores: Scores


class WorkingModel:
    """A Gaussian stand-in for a posterior's rows, in which they can be weighted at little cost.

    It holds the responses under additive noise, and else the pseudo-observations.

    Attributes
    ----------
    posterior : ConditionalPosterior
    matrices : ModelMatrices
    counts : ndarray of shape (n,)
        How often each row counts; 0 if it is left out.
    target, noise : ndarray of shape (n,)
        What stands for each response, and its variance under the user's likelihood.
    """

    def __init__(self, posterior: ConditionalPosterior) -> None:
        self.posterior, self.counts = posterior, posterior.model.row_weights()
        if isinstance(posterior, LaplacePosterior):
            fit = posterior.fit
            self.matrices, self.target = fit.matrices, fit.pseudo_response
            self.noise, self._row_effect = 1 / fit.precision, fit.matrices.noise
        else:
            self.matrices = posterior.model.latent(posterior.theta)
            self.target, self.noise = posterior.model.response, self.matrices.noise
            self._row_effect = np.zeros(len(self.target))

    def linearised(self, rows: Array, mean: Array, variance: Array) -> Linearised:
        """Linearise some rows' scores where their responses and a Normal predictor agree best."""
        y, posterior = self.posterior.model.response[rows], self.posterior
        if not isinstance(posterior, LaplacePosterior):
            sd = np.sqrt(self.noise[rows])
            return Linearised(y, 0 * y, 0 * y, -1 / sd, -np.log(sd))
        observation, point = posterior.observation.rows(rows), mean.copy()
        if (wide := np.flatnonzero(variance > 0)).size:
            point[wide] = _modes(observation.rows(wide), y[wide], mean[wide], variance[wide])
        return Linearised.at(observation, y, point, 1e-4 * posterior.fit.likelihood.predictor_scale)

    def peaks(self, rows: Array, mean: Array) -> Linearised:
        """Linearise some rows' scores about where their own likelihoods peak, near a `mean`."""
        return self.linearised(rows, mean, np.full(len(rows), (_FREE * self.unit) ** 2))

    @cached_property
    def unit(self) -> float:
        """The typical sd of a kept row, on the scale of the predictor."""
        return float(np.sqrt(np.median(self.noise[self.counts > 0])))

    @cached_property
    def line(self) -> Linearised:
        """The linearised scores of all rows; for kept rows, at their fitted predictor."""
        mean, variance = self.target, self.noise
        if isinstance(self.posterior, LaplacePosterior):
            mean, variance = self.posterior.fit.marginal
        return self.linearised(np.arange(len(mean)), mean, variance * (self.counts == 0))

    def fit(self, weights: Array | float = 1.0, offsets: Array | float = 0.0) -> Fitted:
        """Condition on the rows, with `weights` on their precisions and `offsets` in their sd."""
        matrices = replace(self.matrices, noise=self._row_effect + self.noise / weights)
        target = self.target - offsets * np.sqrt(self.noise)
        if np.ndim(weights) and isinstance(self.posterior, LaplacePosterior):
            # Weights that discount a long tail would move the mean far from where the scores are
            # linearised. So the rows keep the level that the user's likelihood gives them.
            precision = self.counts * weights / self.noise
            target = target - np.average(target - self.line.point, weights=precision)
        gaussian = condition(matrices, target, self.counts)
        mean, variance = target - gaussian.loo.residual, gaussian.loo.latent + self._row_effect
        return Fitted(gaussian, mean, variance, self.line.scores(mean, variance))

    @cached_property
    def unweighted(self) -> Fitted:
        """The `fit` under the user's own likelihood."""
        return self.fit()
