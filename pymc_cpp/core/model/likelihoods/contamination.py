"""The likelihood of gross errors: responses that have nothing to do with their predictors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, Likelihood
from pymc_cpp.core.model.likelihoods.circular import VonMises
from pymc_cpp.core.model.likelihoods.counts import BetaBinomial, Count
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen
from pymc_cpp.core.model.likelihoods.ordered import Ordered
from pymc_cpp.core.model.likelihoods.positive import Beta, Positive
from pymc_cpp.core.model.likelihoods.wrapped import Wrapped, ZeroInflated

# Their scale over the spread of all responses: on a log or logit scale, and on the whole line.
_WARPED_WIDTH, _WIDTH = 1.0, 4.0
_LEAST_WARPED_SPREAD = 0.7
_CONCENTRATION = 2.0  # of a beta-binomial; at one half it is uniform
_UNIFORM = 1e-9  # a concentration on the circle
_LARGEST = 1e15
_HURDLE = 0.9  # the share that is not 0


@dataclass(frozen=True)
class LogLogistic(Positive):
    """By the centre and the scale of its logarithm."""

    centre: Array
    scale: Array

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.fisk, (1 / self.scale, 0, np.exp(self.centre))


@dataclass(frozen=True)
class LogLogisticCount(Count):
    """The whole part of a `LogLogistic`."""

    centre: Array
    scale: Array

    def sf(self, y: Array) -> Array:
        return special.expit((self.centre - np.log(np.maximum(np.floor(y) + 1, 0))) / self.scale)

    def cdf(self, y: Array) -> Array:
        return 1 - self.sf(y)

    def log_density(self, y: Array) -> Array:
        """Factorise the difference of two logistic functions, which would cancel in either tail."""
        low, high = ((np.log(x) - self.centre) / self.scale for x in (y, y + 1))
        gap = np.log(-np.expm1(-np.log1p(1 / y) / self.scale))
        return special.log_expit(-low) + special.log_expit(high) + gap

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        drawn = np.exp(generator.logistic(self.centre, self.scale, size))
        return np.minimum(drawn, _LARGEST).astype(np.int64)


@dataclass(frozen=True)
class Cauchy(Likelihood):
    """By centre and scale."""

    centre: Array
    scale: Array

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.cauchy, (self.centre, self.scale)


@dataclass(frozen=True)
class Contaminated(Wrapped):
    """Mostly the base, whose moments it reports, and otherwise a gross error.

    An error's score is that of `gross`. In the cdf and the draws it is one of those `seen`, if any.
    A continuous one is spread by an sd of `blur` on the warped scale.
    """

    gross: Likelihood
    share: Array
    seen: ErrorsSeen | None = field(default=None, kw_only=True)
    blur: float = field(default=0.0, kw_only=True)
    domains = ANY, ANY, ANY

    def log_density(self, y: Array) -> Array:
        return self.with_errors(self.base.log_density(y), y)

    def with_errors(self, clean: Array, y: Array) -> Array:
        """Mix the density of gross errors into the log density of `clean` responses."""
        gross = np.log(self.share) + self.gross.log_density(y)
        return np.logaddexp(np.log1p(-self.share) + clean, gross)

    def cdf(self, y: Array) -> Array:
        if self.seen is None:
            errors = self.gross.cdf(y)
        else:
            (values, masses), (low, high) = self.seen, self.bounds()
            gaps = np.nan_to_num(self.warp(y)[..., None] - self.warp(values), nan=np.inf)
            each = gaps >= 0 if self.discrete else special.ndtr(gaps / self.blur)
            errors = np.where(y >= high, 1.0, (y >= low) * (each @ masses))
        return (1 - self.share) * self.base.cdf(y) + self.share * errors

    def log_tail(self, y: Array, side: int) -> Array:
        clean = np.log1p(-self.share) + self.base.log_tail(y, side)
        return np.logaddexp(clean, np.log(self.share) + self.gross.log_tail(y, side))

    def cuts(self, z: Array) -> Array:
        return self.base.cuts(z)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        drawn = 1 * self.base.sample(generator, size)
        if not (wrong := np.flatnonzero(generator.random(size) < self.share)).size:
            return drawn
        part = self.map(lambda x: x if len(x) == 1 else x[wrong])
        if self.seen is None:
            drawn[wrong] = part.gross.sample(generator, wrong.size)
        else:
            errors = generator.choice(self.seen.values, wrong.size, p=self.seen.masses)
            if not self.discrete:
                errors = self.unwarp(generator.normal(self.warp(errors), self.blur))
            drawn[wrong] = np.clip(errors, *part.bounds())
        return drawn


def _constant(*values: float) -> list[Array]:
    return [np.full((1, 1), value) for value in values]


def _same(gross: Likelihood, _: Likelihood) -> Likelihood:
    return gross


def _around(inner: Callable[[Likelihood], Likelihood], likelihood: Likelihood) -> Likelihood:
    if not isinstance(likelihood, Wrapped):  # only the training rows were truncated
        return inner(likelihood)
    wrapped = replace(likelihood, base=inner(likelihood.base))
    return (
        replace(wrapped, psi=_constant(_HURDLE)[0])
        if isinstance(wrapped, ZeroInflated)
        else wrapped
    )


def _of_trials(rate: float, likelihood: Likelihood) -> Likelihood:
    shapes = _constant(_CONCENTRATION * rate, _CONCENTRATION * (1 - rate))
    return BetaBinomial(np.atleast_2d(likelihood.bounds()[1]), *shapes)


def _any_direction(likelihood: Likelihood) -> Likelihood:
    return VonMises(likelihood.mean(), *_constant(_UNIFORM))


def gross_errors(likelihood: Likelihood, y: Array) -> Callable[[Any], Likelihood]:
    """Return a map from the likelihood of any rows to that of their gross errors.

    It is broad, and centred on the responses `y`, of shape (n,), that have `likelihood`. A rare
    outcome is as rare among gross errors, so that its rarity alone never makes it one.
    """
    if isinstance(likelihood, Wrapped):
        return partial(_around, gross_errors(likelihood.base, y))
    if likelihood.circular:
        return _any_direction
    if isinstance(likelihood, Ordered):
        counts = np.bincount(y.astype(int), minlength=likelihood.p.shape[-1]) + 1.0
        return partial(_same, Ordered(counts[None, None] / counts.sum()))
    low, high = likelihood.bounds()
    if likelihood.discrete and np.isfinite(high).all():
        trials = np.maximum(np.ravel(high), 1)
        return partial(_of_trials, (np.sum(y / trials) + 1) / (len(y) + 2))
    if isinstance(likelihood, Beta):
        return partial(_same, Beta(*_constant(0.5, 0.5)))
    warped = likelihood.warp(y)
    warped = warped[np.isfinite(warped)]
    centre, spread = np.median(warped), stats.median_abs_deviation(warped, scale="normal")
    if np.isinf(low).all():
        return partial(_same, Cauchy(*_constant(centre, _WIDTH * (spread or warped.std()))))
    kind = LogLogisticCount if likelihood.discrete else LogLogistic
    return partial(
        _same, kind(*_constant(centre, _WARPED_WIDTH * max(spread, _LEAST_WARPED_SPREAD)))
    )
