"""What a likelihood must provide: the distribution of responses, for arrays of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logsumexp

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import thinning

Domain = tuple[float, float]
ANY: Domain = -np.inf, np.inf
POSITIVE: Domain = 1e-100, 1e100
PROBABILITY: Domain = 1e-100, 1 - 1e-15
_ROUNDING = 1e-12
_LAGUERRE_NODES, _LAGUERRE_MASSES = np.polynomial.laguerre.laggauss(6)


def _within(value: Array, domain: Domain) -> Array:
    """Mark the values that are in a domain, but for rounding and overflow."""
    low, high = domain
    return (value >= (-np.inf if low < 0 else low - _ROUNDING)) & (
        value <= (np.inf if high > 1 else high + _ROUNDING)
    )


@dataclass(frozen=True)
class Likelihood:
    """A distribution. Its fields are PyMC's parameters in order, as arrays that broadcast.

    A subclass names a SciPy distribution in `scipy`, and gives its moments.

    Attributes
    ----------
    domains : tuple
        The range of each parameter.
    located_by : tuple of int
        The parameters in which a linear predictor may be found.
    density_draws, quantile_draws : int or None
        How many evenly spaced draws a mixture uses for each, where all would be slow.
    least_tail : float
        The smallest probability that `cdf` and `sf` give to several digits.
    has_partial_moments : bool
        Whether it implements `moments_between`, or for a count `size_biased`.
    circular : bool
        Whether the responses are angles.
    """

    domains: ClassVar[tuple[Domain, ...]] = ()
    located_by: ClassVar[tuple[int, ...]] = (0,)
    density_draws: ClassVar[int | None] = None
    quantile_draws: ClassVar[int | None] = 400
    least_tail: ClassVar[float] = 1e-250
    has_partial_moments: ClassVar[bool] = False
    circular: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """What the attrs call it."""
        return type(self).__name__

    @property
    def discrete(self) -> bool:
        """Whether the responses are whole numbers."""
        return False

    @property
    def has_atoms(self) -> bool:
        """Whether a single response may have a probability above 0."""
        return self.discrete

    @property
    def linear_score(self) -> bool:
        """Whether it is an exponential family in the response itself, given its dispersion."""
        return False

    @property
    def costly(self) -> bool:
        """Whether its moments take a quadrature."""
        return False

    @classmethod
    def _names(cls) -> tuple[str, ...]:
        return cls.__match_args__

    def _values(self) -> list[Any]:
        return [getattr(self, name) for name in self._names()]

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to every array of parameters."""
        pairs = zip(self._names(), self._values(), strict=True)
        return replace(
            self,
            **{k: x.map(function) if isinstance(x, Likelihood) else function(x) for k, x in pairs},
        )

    def with_draws(self, most: int | None) -> Self:
        """Keep at most so many evenly spaced draws, of parameters of shape (rows, draws)."""
        return self.map(lambda x: x[:, thinning(x.shape[1], most)])

    def condensed(self, count: int | None) -> Self:
        """Return at most `count` parts, whose mixture has about the same quantiles."""
        return self.with_draws(count)

    def valid(self) -> Array:
        """Mark where the parameters, of shape (rows, k), are all in their ranges."""
        valid = np.ones((1, 1), dtype=bool)
        for value, domain in zip(self._values(), self.domains, strict=True):
            own = value.valid() if isinstance(value, Likelihood) else _within(value, domain)
            valid = valid & own.all(axis=tuple(range(2, own.ndim)))
        return valid

    def success_probability(self) -> Array | None:
        """Return the chance of success in one trial, if there are independent trials."""
        return None

    def with_threshold(self, threshold: Any, predictor: Array) -> Self:
        """Let the logarithm of that chance come from the predictor; see `LatentThreshold`."""
        return self

    def within_domain(self, *, strict: bool = False) -> Self:
        """Clip the parameters to their ranges; if `strict`, by no more than rounding."""
        changes = {}
        for name, value, (low, high) in zip(
            self._names(), self._values(), self.domains, strict=True
        ):
            if isinstance(value, Likelihood):
                changes[name] = value.within_domain(strict=strict)
            elif not (low <= np.min(value) and np.max(value) <= high):
                if strict and not _within(value, (low, high)).all():
                    raise ValueError(
                        f"For a row of X_new, the parameter {name} of the {self.name} likelihood "
                        "leaves its range at some draws. Check that the row lies where the model "
                        "is defined, or use a link that keeps the parameter in range."
                    )
                changes[name] = np.clip(value, low, high)
        return replace(self, **changes) if changes else self

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the SciPy distribution, and its arguments."""
        raise NotImplementedError

    def _call(self, method: str, at: Array) -> Array:
        distribution, arguments = self.scipy()
        return getattr(distribution, method)(at, *arguments)

    def mean(self) -> Array:
        """Return the expected response."""
        raise NotImplementedError

    def variance(self) -> Array:
        """Return its variance."""
        raise NotImplementedError

    def average_variance(self) -> Array:
        """Return the variance, averaged over the draws along the last axis."""
        return self.with_typical_tail().variance().mean(axis=-1)

    def with_typical_tail(self) -> Self:
        """Hold at its median over the draws any parameter that can make the variance infinite."""
        return self

    def uncensored(self) -> "Likelihood":
        """Return the distribution of a response before any censoring."""
        return self

    def moments_between(self, lower: Array, upper: Array, mass: Array) -> tuple[Array, Array]:
        """Return the mean and variance of the `mass` between two bounds, in closed form."""
        raise NotImplementedError

    def size_biased(self) -> "Likelihood":
        """Return the distribution of a count less 1, when it is drawn in proportion to its size."""
        raise NotImplementedError

    def log_density(self, y: Array) -> Array:
        """Return the log density, or the log probability."""
        return self._call("logpmf" if self.discrete else "logpdf", y)

    def cdf(self, y: Array) -> Array:
        """Return the probability of at most `y`."""
        return self._call("cdf", y)

    def sf(self, y: Array) -> Array:
        """Return the probability of more than `y`."""
        return self._call("sf", y)

    def log_tail(self, y: Array, side: int) -> Array:
        """Return the logarithm of `cdf` for a `side` of -1, and of `sf` for 1.

        Where those underflow, the density falls about exponentially, and Gauss-Laguerre quadrature
        integrates it in log space.
        """
        tail = self.sf(y) if side > 0 else self.cdf(y)
        low, high = self.bounds()
        deep = (tail < self.least_tail) & (low < y) & (y < high)
        if self.discrete or not deep.any():
            return np.log(tail)
        start = self.warp(y)
        width = self.tail_width(start)
        terms = [
            np.log(mass) + node + self.warped_log_density(start + side * width * node)
            for node, mass in zip(_LAGUERRE_NODES, _LAGUERRE_MASSES, strict=True)
        ]
        far = np.fmax(logsumexp(terms, axis=0) + np.log(width), -np.inf)
        return np.where(deep, far, np.log(tail))

    def tail_width(self, value: Array) -> Array:
        """Return the distance over which the density falls by e, at a warped value in a tail."""
        step = 1e-5 * np.abs(value - self.warp(self.cuts(np.zeros(1))))
        fall = self.warped_log_density(value + step) - self.warped_log_density(value - step)
        return 2 * step / np.abs(fall)

    def warped_log_density(self, value: Array) -> Array:
        """Return the log density of ``warp(y)``, for a continuous response."""
        return self.log_density(value)

    def ppf(self, level: Array) -> Array:
        """Invert `cdf`."""
        return self._call("ppf", level)

    def isf(self, level: Array) -> Array:
        """Invert `sf`."""
        return self._call("isf", level)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        """Draw responses of shape (size,), for parameters of that shape or of (1,)."""
        distribution, arguments = self.scipy()
        return distribution.rvs(*arguments, size=size, random_state=generator)

    def bounds(self) -> tuple[Any, Any]:
        """Return the least and the greatest response."""
        return ANY

    def possible(self, y: Array) -> Array:
        """Mark the responses that the likelihood can give."""
        low, high = self.bounds()
        return (low <= y) & (y <= high) & (y % 1 == 0) if self.discrete else (low < y) & (y < high)

    def warp(self, y: Array) -> Array:
        """Map responses to a scale on which their distribution is roughly symmetric."""
        return y

    def unwarp(self, value: Array) -> Array:
        """Invert `warp`."""
        return value

    def cuts(self, z: Array) -> Array:
        """Return rough quantiles at Normal scores along the last axis; or all there can be."""
        return self.mean() + np.sqrt(self.variance()) * z

    def overdispersed(self, overdispersion: float) -> "Likelihood | None":
        """Keep the mean and add variance, if the likelihood has no dispersion of its own."""
        return None
