"""Fit a Normal working response to each row, so that the Gaussian machinery can condition on it.

With ``g`` a row's score and ``I`` its information, both averaged over the predictor's posterior,
its working response is ``mean + g / I`` with precision ``I``. The fixed point has about the mean of
the best Gaussian approximation to the posterior. An exponential family uses its observed
information. Any other uses the expected one, which is positive and smooth even where the
likelihood is not log-concave or has a kink.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import MIN_WEIGHT, condition
from pymc_cpp.core.gaussian.form import Training
from pymc_cpp.core.gaussian.posterior import Posterior
from pymc_cpp.core.linked.form import Link, LinkedForm
from pymc_cpp.core.linked.information import Information, nodes

_SETTLED = 0.02  # the largest step, in posterior sd
_MOST_STEPS, _MOST_HALVINGS = 40, 30
_FARTHEST = 1e4  # a working response from its row's mean, in units; beyond it digits are lost
_OBSERVED_RANGE = 10.0, 1e3  # how far below and above the expected information it may be
SCORES, _MASSES = np.polynomial.hermite_e.hermegauss(7)
MASSES = _MASSES / _MASSES.sum()


def score(link: Link, response: Array, mean: Array, variance: Array, unit: float) -> Array:
    """Return the slope of each row's log likelihood, averaged over its predictor's posterior."""
    predictor, step = nodes(mean, variance, unit)
    return np.diff(link.log_likelihood(response, predictor[:, ::2]), axis=1)[:, 0] / (2 * step)


def working_response(
    link: Link, response: Array, mean: Array, variance: Array, unit: float
) -> tuple[Array, Array, Information]:
    """Return the working responses and their precisions, each of shape (n,)."""
    (predictor, step), shape = (
        nodes(mean, variance, unit),
        Information.at(link, mean, variance, unit),
    )
    left, middle, right = link.log_likelihood(response, predictor).T
    slope, precision = (right - left) / (2 * step), shape.fisher
    if shape.linear_score:
        observed = (2 * middle - left - right) / step**2
        precision = np.clip(
            observed, precision / _OBSERVED_RANGE[0], precision * _OBSERVED_RANGE[1]
        )
    precision = np.maximum(precision, np.abs(slope) / (_FARTHEST * unit))
    return mean + slope / precision, precision, shape


@dataclass(frozen=True)
class Sites:
    """A linked form conditioned on working responses, at one vector of hyperparameters.

    Attributes
    ----------
    form : LinkedForm
    hyper : ndarray of shape (D,)
    link : Link
    prior : Training
        The latent form at `hyper`.
    weights, working, precision : ndarray of shape (n,)
    shape : Information
    settled : bool
    """

    form: LinkedForm
    hyper: Array
    link: Link
    prior: Training
    weights: Array
    working: Array
    precision: Array
    shape: Information
    settled: bool = False

    def training(self, prior: Training) -> Training:
        """Put the working noise in place of the stand-in, at any hyperparameters."""
        return replace(prior, noise=self.form.private(prior.noise) + 1 / self.precision)

    @cached_property
    def posterior(self) -> Posterior:
        """Of the latent form."""
        return condition(self.training(self.prior), self.working, self.weights)

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        """The mean and the variance of each row's predictor, without that row."""
        loo = self.posterior.loo
        variance = loo.latent + self.form.private(self.prior.noise)
        return self.working - loo.residual, np.maximum(variance, (1e-9 * self.form.unit) ** 2)

    @cached_property
    def marginal(self) -> tuple[Array, Array]:
        """The same with all rows."""
        mean, variance = self.cavity
        odds = variance * self.precision * np.maximum(self.weights, MIN_WEIGHT)
        return mean + odds / (1 + odds) * (self.working - mean), variance / (1 + odds)

    @property
    def leverage(self) -> Array:
        """The weight of each working response in its own fitted value, at full weight."""
        odds = self.cavity[1] * self.precision
        return odds / (1 + odds)

    def quadrature(
        self, shift: Array | float = 0.0, whole: "Sites | None" = None
    ) -> tuple[Array, Array]:
        """Return nodes and log masses, (n, 7), for the cavity times the row's own likelihood.

        The nodes lie where that product does, which is known best from a fit that has the `whole`
        of the row.
        """
        (mean, variance), leverage, whole = self.cavity, self.leverage, whole or self
        reach = 4 * np.sqrt(variance)
        step = np.clip(leverage * (self.working - mean), -reach, reach)
        centre = np.where(whole.weights > 0.5, whole.marginal[0], mean + step) + shift * (
            1 - leverage
        )
        sd = np.sqrt(variance * np.minimum(1.3 * (1 - leverage) + 1e-12, 1.0))
        points = centre[:, None] + sd[:, None] * SCORES
        gaps = np.square(points - (mean + shift)[:, None]) / variance[:, None]
        return points, np.log(MASSES * (sd / np.sqrt(variance))[:, None]) + (SCORES**2 - gaps) / 2

    def log_predictive(self, link: Link | None = None, shift: Array | float = 0.0) -> Array:
        """Return each response's log density without its row, of shape (n,)."""
        points, log_masses = self.quadrature(shift)
        each = (link or self.link).log_likelihood(self.form.response, points)
        return logsumexp(each + log_masses, axis=1)


def _step_length(pull: Array, state: tuple[Array, Array], after: Sites, widening: float) -> float:
    """Halve a step until it no longer overshoots the maximum along its line by much."""
    (mean, variance), form = state, after.form
    direction, end = after.marginal[0] - mean, _pull(after)

    def slope(length: float) -> float:
        at = (
            score(
                after.link.widened(0.0),
                form.response,
                mean + length * direction,
                variance,
                form.unit,
            )
            / widening
        )
        return float(direction @ (after.weights * at - (1 - length) * pull - length * end))

    first = direction @ (after.weights * after.precision * (after.working - mean) - pull)
    length = 1.0
    for _ in range(_MOST_HALVINGS * int(first > 0)):
        if slope(length) > -0.6 * first:
            break
        length /= 2
    return length


def _pull(sites: Sites) -> Array:
    """Return what the prior resists at each row: the rows' weighted scores, in the model."""
    return sites.weights * sites.precision * (sites.working - sites.marginal[0])


def refit(sites: Sites, steps: int = _MOST_STEPS, **changes: Any) -> Sites:
    """Iterate from a fit, with other weights, another link or another prior."""
    form, (mean, variance), pull = sites.form, sites.marginal, _pull(sites)
    for step in range(steps):
        link = changes.get("link", sites.link)
        working, precision, shape = working_response(
            link.widened(0.0), form.response, mean, variance, form.unit
        )
        # An excess lowers all precisions alike, as in quasi-likelihood. Its own weights would fit
        # the small counts, and miss the large ones wherever the model is only roughly right.
        widening = link.widening(mean, changes.get("weights", sites.weights))
        precision, shape = precision / widening, replace(shape, fisher=shape.fisher / widening)
        parts = {"working": working, "precision": precision, "shape": shape, "settled": False}
        sites = replace(sites, **(changes | parts))
        target, spread = sites.marginal
        if np.all(np.abs(target - mean) * (sites.weights > 0.01) <= _SETTLED * np.sqrt(spread)):
            object.__setattr__(sites, "settled", True)  # a copy would lose the cached posterior
            break
        # Under another prior, the first step has nothing to be measured against.
        length = (
            1.0
            if "prior" in changes and not step
            else _step_length(pull, (mean, variance), sites, widening)
        )
        mean, pull = mean + length * (target - mean), pull + length * (_pull(sites) - pull)
        variance = np.sqrt(variance * spread) if step else np.minimum(spread, 4 * variance)
    return sites


def first_fit(form: LinkedForm) -> Sites:
    """Fit at the central draw, starting from the user's own draws."""
    hyper, ones = form.latent.hyper.centre(), np.ones(len(form.response))
    link = form.link(hyper[None])
    parts = working_response(link, form.response, *form.start, form.unit)
    return refit(Sites(form, hyper, link, form.latent.training(hyper), ones, *parts))


def moved(sites: Sites, hyper: Array) -> Sites:
    """Fit again at other hyperparameters."""
    if np.array_equal(hyper, sites.hyper):
        return sites
    form = sites.form
    link = form.link(hyper[None]).widened(sites.link.excess)
    if np.array_equal(hyper[form.latent_columns], sites.hyper[form.latent_columns]):
        return refit(sites, hyper=hyper, link=link)
    return refit(sites, hyper=hyper, link=link, prior=form.latent.training(hyper))
