"""Counts and yes/no outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.likelihoods.base import POSITIVE, PROBABILITY, Likelihood

TRIALS = 0.0, 1e18
_LARGEST_RATE = 1e17  # NumPy draws no Poisson count beyond 64 bits
_ROUNDED = 1e-6  # nearer to 0 or 1, a probability has lost digits of its complement
_TABULATED_TRIALS = 300  # with more, a Beta serves for a beta-binomial's cdf


class Count(Likelihood):
    """Whole numbers from 0."""

    discrete = True
    linear_score = True

    def within_domain(self, *, strict: bool = False) -> Self:
        if strict and np.any(np.asarray(getattr(self, "trials", 0)) % 1):
            raise ValueError("X_new has a fraction for the number of trials. Pass whole numbers.")
        return super().within_domain(strict=strict)

    def bounds(self) -> tuple[Any, Any]:
        """Return 0, and the number of trials if there is one."""
        return 0.0, getattr(self, "trials", np.inf)

    def warp(self, y: Array) -> Array:
        """Return ``log(1 + y)``."""
        return np.log1p(y)

    def unwarp(self, value: Array) -> Array:
        """Invert `warp`."""
        return np.expm1(value)

    def cuts(self, z: Array) -> Array:
        """Use Wilson and Hilferty's quantiles of a Gamma with the same moments."""
        mean = self.mean() + 1e-100
        spread = np.minimum(np.sqrt(self.variance()) / mean / 3, 1.0)
        rough = np.floor((mean + (z > 0)) * (1 - spread**2 + spread * z) ** 3)
        return np.clip(rough, 0, np.maximum(self.bounds()[1] - 1, 0))


def is_rounded(chance: Any) -> Array:
    """Mark the probabilities that are too near to 0 or 1 to give both logarithms."""
    return np.minimum(chance, 1 - chance) < _ROUNDED


class LatentThreshold(NamedTuple):
    """A chance of success that is ``distribution.cdf(factor * predictor)``."""

    distribution: Any
    factor: float


@dataclass(frozen=True)
class Trials(Count):
    """Independent trials, whose chance ``p`` may also be known by its link and its predictor."""

    threshold: LatentThreshold | None = field(default=None, kw_only=True)
    predictor: Array | None = field(default=None, kw_only=True)

    def map(self, function: Callable[[Array], Array]) -> Self:
        mapped = super().map(function)
        return (
            mapped
            if self.predictor is None
            else replace(mapped, predictor=function(self.predictor))
        )

    def success_probability(self) -> Array:
        return self._values()[-1]

    def with_threshold(self, threshold: LatentThreshold, predictor: Array) -> Self:
        return replace(self, threshold=threshold, predictor=predictor)

    def _log_chances(self) -> tuple[Array, Array]:
        """Return the logarithms of the chances of success and of failure."""
        p = self.success_probability()
        success, failure = np.log(p), np.log1p(-p)
        if self.threshold is not None and self.predictor is not None:
            rounded = is_rounded(p) & ~np.isnan(self.predictor)
            distribution, factor = self.threshold
            scores = factor * np.broadcast_to(self.predictor, p.shape)[rounded]
            success[rounded], failure[rounded] = (
                distribution.logcdf(scores),
                distribution.logsf(scores),
            )
        return np.fmax(success, -1e200), np.fmax(failure, -1e200)


@dataclass(frozen=True)
class Bernoulli(Trials):
    """One trial."""

    p: Array
    trials = 1.0
    domains = (PROBABILITY,)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.bernoulli, (self.p,)

    def mean(self) -> Array:
        return self.p

    def variance(self) -> Array:
        return self.p * (1 - self.p)

    def log_density(self, y: Array) -> Array:
        return np.where(y > 0, *self._log_chances())

    def cdf(self, y: Array) -> Array:
        return np.where(y >= 1, 1.0, (y >= 0) * (1 - self.p))

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.random(size) < self.p

    def cuts(self, z: Array) -> Array:
        return np.zeros((len(self.p), 1))


@dataclass(frozen=True)
class Binomial(Trials):
    """Successes in some trials."""

    trials: Array
    p: Array
    domains = TRIALS, PROBABILITY
    has_partial_moments = True
    located_by = (1,)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.binom, (self.trials, self.p)

    def mean(self) -> Array:
        return self.trials * self.p

    def variance(self) -> Array:
        return self.trials * self.p * (1 - self.p)

    def size_biased(self) -> Likelihood:
        return Binomial(np.maximum(self.trials - 1, 0), self.p)

    def log_density(self, y: Array) -> Array:
        (success, failure), n = self._log_chances(), self.trials
        ways = -special.betaln(n - y + 1, y + 1) - np.log(n + 1)
        return np.where(self.possible(y), ways + y * success + (n - y) * failure, -np.inf)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.binomial(self.trials.astype(np.int64), self.p, size)

    def overdispersed(self, overdispersion: float) -> Likelihood | None:
        if self.trials.max() <= 1:
            return None
        return BetaBinomial(self.trials, self.p / overdispersion, (1 - self.p) / overdispersion)


@dataclass(frozen=True)
class BetaBinomial(Count):
    """Successes in trials that share a Beta probability."""

    trials: Array
    alpha: Array
    beta: Array
    domains = TRIALS, POSITIVE, POSITIVE
    located_by = 1, 2
    linear_score = False
    has_partial_moments = True

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.betabinom, (self.trials, self.alpha, self.beta)

    def mean(self) -> Array:
        return self.trials * self.alpha / (self.alpha + self.beta)

    def variance(self) -> Array:
        total = self.alpha + self.beta
        return self.mean() * self.beta / total * (total + self.trials) / (total + 1)

    def size_biased(self) -> Likelihood:
        return BetaBinomial(np.maximum(self.trials - 1, 0), self.alpha + 1, self.beta)

    @cached_property
    def _table(self) -> Array:
        """The cdf from -1 up, along a last axis. SciPy would sum it anew for each element."""
        n, a, b = (x[..., None] for x in np.broadcast_arrays(self.trials, self.alpha, self.beta))
        k = np.arange(min(self.trials.max(), _TABULATED_TRIALS))
        ratios = np.maximum(n - k, 1e-300) * (k + a) / ((k + 1) * (np.maximum(n - k - 1, 0) + b))
        first = special.betaln(a, n + b) - special.betaln(a, b)
        logs = np.concatenate(
            [np.full_like(first, -np.inf), first, first + np.log(ratios).cumsum(-1)], -1
        )
        return np.exp(logs).cumsum(axis=-1)

    def cdf(self, y: Array) -> Array:
        table, n = self._table, self.trials
        cells = np.arange(table[..., 0].size).reshape(table.shape[:-1]) * table.shape[-1]
        found = table.ravel()[cells + np.clip(np.floor(y) + 1, 0, table.shape[-1] - 1).astype(int)]
        if n.max() > _TABULATED_TRIALS:
            shrunk = (n - 1) / (n + self.alpha + self.beta)
            share = np.clip((np.floor(y) + 0.5) / np.maximum(n, 1), 0, 1)
            smooth = special.betainc(self.alpha * shrunk, self.beta * shrunk, share)
            found = np.where(n > _TABULATED_TRIALS, smooth, found)
        return np.where(y >= n, 1.0, found)

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return Binomial(self.trials, generator.beta(self.alpha, self.beta, size)).sample(
            generator, size
        )


@dataclass(frozen=True)
class Poisson(Count):
    """Events at some rate."""

    mu: Array
    domains = (POSITIVE,)
    has_partial_moments = True

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.poisson, (self.mu,)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return self.mu

    def size_biased(self) -> Likelihood:
        return self

    def log_density(self, y: Array) -> Array:
        return y * np.log(self.mu) - self.mu - special.gammaln(y + 1)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.poisson(np.minimum(self.mu, _LARGEST_RATE), size)

    def overdispersed(self, overdispersion: float) -> Likelihood:
        size = np.full((1,) * self.mu.ndim, 1 / overdispersion)
        return NegativeBinomial(size, 1 / (1 + overdispersion * self.mu)).within_domain()


@dataclass(frozen=True)
class NegativeBinomial(Count):
    """Events at a Gamma rate."""

    n: Array
    p: Array
    domains = POSITIVE, PROBABILITY
    has_partial_moments = True
    located_by = 1, 0

    def mean(self) -> Array:
        return self.n * (1 - self.p) / self.p

    def variance(self) -> Array:
        return self.mean() / self.p

    def size_biased(self) -> Likelihood:
        return NegativeBinomial(self.n + 1, self.p)

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.nbinom, (self.n, self.p)

    def log_density(self, y: Array) -> Array:
        ways = -special.betaln(self.n, y + 1) - np.log(self.n + y)
        return ways + self.n * np.log(self.p) + y * np.log1p(-self.p)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        rate = generator.standard_gamma(self.n, size) * (1 - self.p) / self.p
        return Poisson(rate).sample(generator, size)
