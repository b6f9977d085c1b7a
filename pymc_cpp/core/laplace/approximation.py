"""A Laplace-type approximation, by Newton's method on Normal pseudo-observations.

With ``g`` a row's score and ``I`` its information, both averaged over the predictor's posterior,

    pseudo-response = mean + g / I,     with precision I

Conditioning on those gives the next mean: this is iteratively reweighted least squares. Its fixed
point has about the mean of the best Gaussian approximation to the posterior. ``I`` is the observed
information, kept within a range of the expected one, so that it is positive even where the
likelihood is not log-concave. The averaging rounds any kink.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.laplace.information import MASSES as NODE_MASSES
from pymc_cpp.core.laplace.information import Information, nodes
from pymc_cpp.core.linalg.conditioning import MIN_WEIGHT, condition
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.model.observation import NonGaussian, ObservationModel

_CONVERGED, _ENCLOSED = 0.02, 0.5  # the largest step, in posterior sd
_MOST_STEPS, _MOST_HALVINGS = 40, 30
# The furthest that a pseudo-response may be from its row's mean, in the predictor's scale. Beyond
# it, digits are lost.
_FARTHEST = 1e4
# No row fixes its predictor to less than this share of the predictor's scale. A row far from its
# mean would otherwise outweigh all others by so much that they are lost to rounding.
_FINEST = 1e-7
_LONG_STEP, _LARGEST_LOSS = 3.0, 1.0  # in posterior sd, and in nats
_UNDAMPED_STEPS = 3
_SMALL_STEP, _MOST = 1e-3, 0.5  # of the way to a draw, and of a parameter's information
_OBSERVED_RANGE = 10.0, 1e3  # how far below and above the expected information it may be
_GRID = np.linspace(-7, 7, 100)
SCORES, _MASSES = np.polynomial.hermite_e.hermegauss(7)
MASSES = _MASSES / _MASSES.sum()


def _score(
    observation: ObservationModel, response: Array, mean: Array, variance: Array, scale: float
) -> Array:
    """Return the slope of each row's log likelihood, averaged over its predictor's posterior."""
    predictor, step = nodes(mean, variance, scale)
    return np.diff(observation.log_likelihood(response, predictor[:, ::2]))[:, 0] / (2 * step)


def pseudo_observations(
    observation: ObservationModel, response: Array, mean: Array, variance: Array, scale: float
) -> tuple[Array, Array, Information]:
    """Return the pseudo-responses and their precisions, each of shape (n,)."""
    predictor, step = nodes(mean, variance, scale)
    information = Information.at(observation, mean, variance, scale)
    left, middle, right = observation.log_likelihood(response, predictor).T
    slope, observed = (right - left) / (2 * step), (2 * middle - left - right) / step**2
    expected = information.fisher
    precision = np.clip(observed, expected / _OBSERVED_RANGE[0], expected * _OBSERVED_RANGE[1])
    precision = np.maximum(precision, np.abs(slope) / (_FARTHEST * scale))
    return mean + slope / precision, np.minimum(precision, (_FINEST * scale) ** -2), information


@dataclass(frozen=True)
class LaplaceApproximation:
    """A model conditioned on pseudo-observations, at one vector of hyperparameters.

    Attributes
    ----------
    model : LatentGaussianModel
    likelihood : NonGaussian
        The model's.
    theta : ndarray of shape (D,)
    observation : ObservationModel
    matrices : ModelMatrices
        Both at `theta`.
    weights, pseudo_response, precision : ndarray of shape (n,)
    information : Information
    converged : bool
    """

    model: LatentGaussianModel
    likelihood: NonGaussian
    theta: Array
    observation: ObservationModel
    matrices: ModelMatrices
    weights: Array
    pseudo_response: Array
    precision: Array
    information: Information
    converged: bool = False

    @classmethod
    def start(
        cls, model: LatentGaussianModel, likelihood: NonGaussian, theta: Array
    ) -> "LaplaceApproximation":
        """Take the pseudo-observations around the user's own draws, and do not iterate."""
        observation = likelihood.observation(theta[None]).near(*likelihood.start)
        parts = pseudo_observations(
            observation, model.response, *likelihood.start, likelihood.predictor_scale
        )
        matrices, weights = model.latent(theta), model.row_weights()
        return cls(model, likelihood, theta, observation, matrices, weights, *parts)

    @cached_property
    def gaussian(self) -> GaussianPosterior:
        """The posterior given the pseudo-observations."""
        matrices = self.matrices.with_more_noise(1 / self.precision)
        return condition(matrices, self.pseudo_response, self.weights)

    @cached_property
    def loo_marginal(self) -> tuple[Array, Array]:
        """The mean and the variance of each row's predictor, without that row."""
        loo, least = self.gaussian.loo, (1e-9 * self.likelihood.predictor_scale) ** 2
        variance = np.maximum(loo.latent + self.matrices.noise, least)
        return self.pseudo_response - loo.residual, variance

    @cached_property
    def marginal(self) -> tuple[Array, Array]:
        """The same with all rows."""
        mean, variance = self.loo_marginal
        odds = variance * self.precision * np.maximum(self.weights, MIN_WEIGHT)
        return mean + odds / (1 + odds) * (self.pseudo_response - mean), variance / (1 + odds)

    @property
    def leverage(self) -> Array:
        """The weight of each pseudo-response in its own fitted value, at full weight."""
        odds = self.loo_marginal[1] * self.precision
        return odds / (1 + odds)

    def quadrature(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Return nodes and log masses, (n, 7), to average each likelihood over `loo_marginal`.

        The nodes lie where the product of the two does.
        """
        (mean, variance), leverage = self.loo_marginal, self.leverage
        reach = 4 * np.sqrt(variance)
        step = np.clip(leverage * (self.pseudo_response - mean), -reach, reach)
        centre = np.where(self.weights > 0.5, self.marginal[0], mean + step)
        centre = centre + shift * (1 - leverage)
        sd = np.sqrt(variance * np.minimum(1.3 * (1 - leverage) + 1e-12, 1.0))
        points = centre[:, None] + sd[:, None] * SCORES
        gaps = np.square(points - (mean + shift)[:, None]) / variance[:, None]
        return points, np.log(MASSES * (sd / np.sqrt(variance))[:, None]) + (SCORES**2 - gaps) / 2

    def fine_quadrature(
        self, rows: Array, shift: Array | float, whole: "LaplaceApproximation"
    ) -> tuple[Array, Array]:
        """Do the same on a grid, for rows that are left out here and matter to the `whole` fit.

        Such a row's likelihood may be far narrower than its marginal, or far out in its tail.
        """
        mean, variance = (
            (self.loo_marginal[0] + shift)[rows, None],
            self.loo_marginal[1][rows, None],
        )
        centre, spread = (x[rows, None] for x in whole.marginal)
        points = np.sort(np.c_[mean + np.sqrt(variance) * _GRID, centre + np.sqrt(spread) * _GRID])
        log_density = -((points - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        return points, log_density + np.log(np.gradient(points, axis=1))

    def log_predictive(self, observation: ObservationModel | None = None) -> Array:
        """Return each response's log density without its row, of shape (n,)."""
        points, log_masses = self.quadrature()
        each = (observation or self.observation).log_likelihood(self.model.response, points)
        return logsumexp(each + log_masses, axis=1)

    def _weighted_scores(self) -> Array:
        """Return the rows' scores in the Gaussian model, which the prior's score balances."""
        return self.weights * self.precision * (self.pseudo_response - self.marginal[0])

    def _step_length(self, scores: Array, mean: Array, variance: Array, inflation: float) -> float:
        """Halve the step from `mean` to this fit, until it no longer overshoots by much."""
        direction, final_scores = self.marginal[0] - mean, self._weighted_scores()
        observation, scale = self.observation.overdispersed(0.0), self.likelihood.predictor_scale

        def slope(length: float) -> float:
            at = mean + length * direction
            own = _score(observation, self.model.response, at, variance, scale) / inflation
            prior = (1 - length) * scores + length * final_scores
            return float(direction @ (self.weights * own - prior))

        def objective(length: float) -> float:
            """The expected log likelihood, and the log prior, which is quadratic along the step."""
            points = nodes(mean + length * direction, variance, scale)[0]
            own = observation.log_likelihood(self.model.response, points) @ NODE_MASSES / inflation
            prior = scores + length / 2 * (final_scores - scores)
            return float(self.weights @ own - length * direction @ prior)

        # A likelihood that levels off has little slope however far a long step overshoots.
        long = np.any(direction**2 * (self.weights > 0.01) > _LONG_STEP**2 * variance)
        least = objective(0.0) - _LARGEST_LOSS if long else -np.inf
        first = direction @ (self.weights * self.precision * (self.pseudo_response - mean) - scores)
        length = 1.0
        if first > 0:
            for _ in range(_MOST_HALVINGS):
                if slope(length) > -0.6 * first and not (long and objective(length) < least):
                    break
                length /= 2
        return length

    def iterate(self, steps: int = _MOST_STEPS, **changes: Any) -> "LaplaceApproximation":
        """Run Newton's method from this fit, with `changes` to its fields."""
        (mean, variance), scores = self.marginal, self._weighted_scores()
        fit, scale = replace(self, **changes), self.likelihood.predictor_scale
        damping, last = 1.0, np.zeros(2 * len(mean))
        for step in range(steps):
            observation = fit.observation.near(mean, variance)
            response, precision, information = pseudo_observations(
                observation.overdispersed(0.0), fit.model.response, mean, variance, scale
            )
            # Overdispersion lowers all precisions alike, as in quasi-likelihood. Its own weights
            # would fit the small counts, and miss the large ones if the model is a little wrong.
            inflation = observation.variance_inflation(mean, fit.weights)
            fit = replace(
                fit,
                observation=observation,
                pseudo_response=response,
                precision=precision / inflation,
                information=replace(information, fisher=information.fisher / inflation),
                converged=False,
            )
            target, spread = fit.marginal
            # Steps that keep turning back enclose the fixed point, even if none lands on it.
            allowed = min(_CONVERGED / damping, _ENCLOSED) * np.sqrt(spread)
            if np.all(np.abs(target - mean) * (fit.weights > 0.01) <= allowed):
                object.__setattr__(fit, "converged", True)  # a copy would lose the cached posterior
                break
            if step == 0 and "matrices" in changes:
                length = 1.0  # under another prior, there is nothing to measure the step against
            else:
                length = fit._step_length(scores, mean, variance, inflation)
            # Where a posterior is wide, its mean and its variance can chase each other for ever.
            move = np.r_[
                (target - mean) / np.sqrt(variance + spread), np.log(spread / variance) / 2
            ]
            move = np.nan_to_num(move) * np.tile(fit.weights > 0.01, 2)
            if step >= _UNDAMPED_STEPS:
                damping = damping / 2 if move @ last < 0 else min(1.3 * damping, 1.0)
            length, last = length * damping, move
            mean = mean + length * (target - mean)
            scores = scores + length * (fit._weighted_scores() - scores)
            if step:
                variance = variance * (spread / variance) ** (damping / 2)
            else:
                variance = np.minimum(spread, 4 * variance)
        return fit

    def observation_given(self, theta: Array) -> ObservationModel:
        """Return the observation model at other hyperparameters, and otherwise as it is here."""
        return replace(self.observation, inputs=self.likelihood.observation(theta[None]).inputs)

    def quasi_likelihood(self, theta: Array) -> float:
        """Score the observation model at other hyperparameters, without any overdispersion.

        The predictor is fitted without it too. A share of extra zeros that was fitted with it would
        not go with that predictor, and their product would miss the mean.
        """
        observation = self.observation_given(theta).overdispersed(0.0)
        return float(self.weights @ self.log_predictive(observation))

    @cached_property
    def coupled(self) -> bool:
        """Whether the predictor can make up for most of a change in the likelihood's parameters.

        A dispersion is about orthogonal to the mean. A background rate, say, is not.
        """
        y, (mean, variance) = self.model.response, self.marginal
        scale, draws = self.likelihood.predictor_scale, self.model.hyper.draws

        def terms(theta: Array) -> Array:
            at = self.observation_given(theta).overdispersed(0.0)
            return np.stack(
                [at.log_likelihood(y, mean[:, None])[:, 0], _score(at, y, mean, variance, scale)]
            )

        for step in np.diag(_SMALL_STEP * (draws[0] - self.theta))[self.likelihood.columns]:
            densities, scores = terms(self.theta + step) - terms(self.theta)
            moved = replace(self, pseudo_response=self.pseudo_response + scores / self.precision)
            regained = self.weights @ (scores * (moved.marginal[0] - mean))
            if regained > _MOST * (self.weights @ densities**2):
                return True
        return False

    def at(self, theta: Array) -> "LaplaceApproximation":
        """Fit again at other hyperparameters."""
        if np.array_equal(theta, self.theta):
            return self
        observation = self.observation_given(theta)
        latent = self.likelihood.latent_columns
        if np.array_equal(theta[latent], self.theta[latent]):
            return self.iterate(theta=theta, observation=observation)
        return self.iterate(theta=theta, observation=observation, matrices=self.model.latent(theta))
