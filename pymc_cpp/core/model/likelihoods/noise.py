"""Additive noise that is a mixture of Normals: the likelihoods that condition in closed form.

    y = eta + sqrt(noise) * e,     e ~ sum of shares[k] * N(means[k], variances[k])

If ``eta`` is Gaussian, each part stays Normal when it is integrated out. Normal noise has one
part. A Student-t is a Normal whose precision is Gamma(nu / 2, nu / 2), taken on a grid. Robust
mode fits the parts, and adds a share of `Outliers`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special, stats

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.streams import Stream, normals, uniforms
from pymc_cpp.core.model.likelihoods.base import ANY, POSITIVE, Likelihood
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen

_PRECISIONS = 32
# The Gamma's mass that the grid leaves out. Low precisions make the tails, so less goes there.
_LOWER_TAIL, _UPPER_TAIL = 1e-9, 1e-6
_LEAST_PRECISION = 1e-30


@dataclass(frozen=True)
class Outliers:
    """The values of ``e`` that are errors.

    Attributes
    ----------
    share : float
        Their probability.
    seen : ErrorsSeen
        Their centres; each is as wide as clean noise.
    width : float
        That of a Cauchy. In densities it has half of their share, so that no error is absurd.
    """

    share: float
    seen: ErrorsSeen
    width: float


@dataclass(frozen=True)
class AdditiveNoise:
    """The distribution of ``e``; by default standard Normal.

    Attributes
    ----------
    shares, means, variances : ndarray of shape (K,)
        The parts of clean noise.
    variance : float
        That of clean noise.
    outliers : Outliers, optional
    expects_outliers : bool
        Whether the user's model discounts outliers itself, so that they earn no warning.
    approximation : str
        For the attrs; empty if nothing is approximated.
    """

    shares: Array = field(default_factory=lambda: np.ones(1))
    means: Array = field(default_factory=lambda: np.zeros(1))
    variances: Array = field(default_factory=lambda: np.ones(1))
    variance: float = 1.0
    outliers: Outliers | None = None
    expects_outliers: bool = False
    approximation: str = ""

    @property
    def _is_normal(self) -> bool:
        return len(self.shares) == 1 and self.outliers is None

    @property
    def mixed_draws(self) -> int | None:
        """The most draws that any use of the `marginal` needs, if not all."""
        return None if self._is_normal else NormalMixture.density_draws

    @cached_property
    def parts(self) -> Array:
        """The shares, means and variances of clean noise and the errors seen, as (3, K)."""
        clean = np.stack([self.shares, self.means, self.variances])
        if self.outliers is None:
            return clean
        share, (values, masses) = self.outliers.share, self.outliers.seen
        clean[0] *= 1 - share
        return np.hstack([clean, [share * masses, values, np.full(len(values), self.variance)]])

    @cached_property
    def quantiles(self) -> tuple[Array, Array]:
        """Some Normal scores, and about the values of ``e`` that have them."""
        shares, means, variances = self.parts
        values = np.sort(np.ravel(means + np.sqrt(variances) * np.linspace(-5, 5, 11)[:, None]))
        levels = special.ndtr((values[:, None] - means) / np.sqrt(variances)) @ shares
        return special.ndtri(levels.clip(1e-15, 1 - 1e-15)), values

    def marginal(self, mean: Array, latent: Array, noise: Array) -> Likelihood:
        """Return the distribution of responses whose ``eta`` is N(mean, latent)."""
        if self._is_normal:
            return Normal(mean, np.sqrt(latent + noise))
        return NormalMixture(mean, latent, noise, errors=self)

    def contaminate(self, likelihood: Likelihood) -> Likelihood:
        """Add nothing: the `marginal` holds any outliers."""
        return likelihood

    def sample(self, entropy: int, keys: Array, size: int) -> Array:
        """Draw ``e`` for the new rows at some positions, with shape (rows, size)."""
        errors = normals(entropy, Stream.NOISE, keys, size)
        if not self._is_normal:
            shares, means, variances = self.parts
            choices = uniforms(entropy, Stream.COMPONENT, keys, size)
            _mix(errors, choices, np.stack([shares.cumsum(), means, np.sqrt(variances)]))
        return errors


@compiled
def _mix(errors: Array, choices: Array, parts: Array) -> None:
    """Turn standard Normal `errors` in place into draws of the parts that `choices` fall in."""
    size = errors.shape[1]
    for i in range(len(errors)):
        chosen = np.zeros(size, np.uint32)
        for k in range(parts.shape[1] - 1):
            end = np.float32(parts[0, k])
            for t in range(size):
                chosen[t] += choices[i, t] > end
        for t in range(size):
            errors[i, t] = parts[1, chosen[t]] + parts[2, chosen[t]] * errors[i, t]


class LocationScale(Likelihood):
    """A likelihood that is `AdditiveNoise`, unless it is censored or truncated.

    Its parameters are any that set the shape, then the centre, then the scale.

    Attributes
    ----------
    gaussian : bool
        Whether conditioning on it is exact. If not, each row's precision is held fixed.
    """

    gaussian: ClassVar[bool] = False

    @classmethod
    def around(cls, centre: Array, inputs: list[Array]) -> Likelihood:
        """Build it with the identity link; the `inputs` are any shapes, and then the scale."""
        return cls(*[*inputs[:-1], centre, inputs[-1]])

    def precision(self, y: Array) -> Array:
        """Return the expected precision of a row with this response, in units of the scale."""
        raise NotImplementedError

    @classmethod
    def noise(cls, *shape: float) -> AdditiveNoise:
        """Return the distribution at centre 0 and scale 1."""
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(LocationScale):
    """By mean and sd."""

    mu: Array
    sigma: Array
    domains = ANY, POSITIVE
    gaussian = True
    quantile_draws = None
    has_partial_moments = True

    @classmethod
    def noise(cls, *shape: float) -> AdditiveNoise:
        return AdditiveNoise()

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.norm, (self.mu, self.sigma)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return self.sigma**2

    def log_density(self, y: Array) -> Array:
        return -0.5 * ((y - self.mu) / self.sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * self.sigma)

    def cdf(self, y: Array) -> Array:
        return special.ndtr((y - self.mu) / self.sigma)

    def sf(self, y: Array) -> Array:
        return special.ndtr((self.mu - y) / self.sigma)

    def moments_between(self, lower: Array, upper: Array, mass: Array) -> tuple[Array, Array]:
        low, high = (np.clip((x - self.mu) / self.sigma, -40, 40) for x in (lower, upper))
        left, right = (np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * mass) for z in (low, high))
        variance = 1 + low * left - high * right - (left - right) ** 2
        return self.mu + self.sigma * (left - right), self.sigma**2 * variance

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return self.mu + self.sigma * generator.standard_normal(size)


@dataclass(frozen=True)
class StudentT(LocationScale):
    """By degrees of freedom, centre and scale."""

    nu: Array
    mu: Array
    sigma: Array
    domains = POSITIVE, ANY, POSITIVE
    located_by = (1,)
    has_partial_moments = True

    def precision(self, y: Array) -> Array:
        return (self.nu + 1.0) / (self.nu + ((y - self.mu) / self.sigma) ** 2)

    @classmethod
    def noise(cls, *shape: float) -> AdditiveNoise:
        (nu,) = shape
        half = nu / 2
        lowest = max(special.gammaincinv(half, _LOWER_TAIL), _LEAST_PRECISION)
        grid = np.geomspace(lowest, special.gammainccinv(half, _UPPER_TAIL), _PRECISIONS) / half
        shares = np.exp(half * (np.log(grid) - grid + 1))
        return AdditiveNoise(
            shares / shares.sum(),
            np.zeros(_PRECISIONS),
            1 / grid,
            variance=nu / (nu - 2) if nu > 2 else np.inf,
            expects_outliers=True,
            approximation="Student-t likelihood as a Normal scale mixture, with each row's "
            "precision fixed at its posterior mean, and sd at the median of the draws of nu",
        )

    def scipy(self) -> tuple[Any, tuple[Any, ...]]:
        return stats.t, (self.nu, self.mu, self.sigma)

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return np.where(self.nu > 2, self.sigma**2 * self.nu / (self.nu - 2), np.inf)

    def log_density(self, y: Array) -> Array:
        """SciPy would find the constant anew for each element."""
        constant = special.betaln(self.nu / 2, 0.5) + np.log(np.sqrt(self.nu) * self.sigma)
        return -(self.nu + 1) / 2 * np.log1p(((y - self.mu) / self.sigma) ** 2 / self.nu) - constant

    def with_typical_tail(self) -> Self:
        return replace(self, nu=np.median(self.nu, axis=-1, keepdims=True))

    def moments_between(self, lower: Array, upper: Array, mass: Array) -> tuple[Array, Array]:
        """Integrate by parts, since no quadrature reaches far enough into such a tail.

        With ``g(t) = (nu + t**2) f(t)``, ``t f`` integrates to ``g / (1 - nu)``, and ``t**2 f`` to
        ``(t g - nu F) / (2 - nu)``.
        """
        # Each quotient has a removable singularity between finite bounds.
        nu = np.where(np.isin(self.nu, [1, 2]), self.nu - 1e-7, self.nu)
        first = second = 0.0 * mass
        ends = [(x - self.mu) / self.sigma for x in (lower, upper)]
        if (nu != self.nu).any():
            mass = np.abs(
                np.diff([special.stdtr(nu, np.where(ends[0] > 0, -t, t)) for t in ends], axis=0)
            )[0]
        for side, t in zip((-1, 1), ends, strict=True):
            g = (nu + t**2) * stats.t.pdf(t, nu)
            first = first + side * np.where(np.isinf(t), np.where(nu > 1, 0, np.inf), g)
            second = second + side * np.where(np.isinf(t), np.where(nu > 2, 0, t), t * g)
        mean = first / (1 - nu) / mass
        variance = (second / mass - nu) / (2 - nu) - np.where(np.isfinite(mean), mean**2, 0.0)
        return self.mu + self.sigma * mean, self.sigma**2 * np.maximum(variance, 0.0)

    def cuts(self, z: Array) -> Array:
        return self.mu + self.sigma * 2 * np.sinh(z / 2)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return self.mu + self.sigma * generator.standard_t(self.nu, size)


@dataclass(frozen=True)
class NormalMixture(Likelihood):
    """`AdditiveNoise` around a Gaussian ``eta``. Its moments are those of a clean response."""

    mu: Array
    latent: Array
    noise: Array
    errors: AdditiveNoise = field(kw_only=True)
    domains = ANY, ANY, POSITIVE
    density_draws, quantile_draws = 200, 6

    def mean(self) -> Array:
        return self.mu

    def variance(self) -> Array:
        return self.latent + self.errors.variance * self.noise

    def cuts(self, z: Array) -> Array:
        return self.mu + np.sqrt(self.latent + self.noise) * np.interp(z, *self.errors.quantiles)

    def condensed(self, count: int | None) -> Self:
        """Sort the draws by their variance, and pool each run into one with the same moments."""
        thinned = self.with_draws(self.density_draws)
        parts = np.stack(np.broadcast_arrays(thinned.mu, thinned.latent, thinned.noise))
        if count is None or (total := parts.shape[2]) <= count:
            return thinned
        order = np.argsort(parts[1] + parts[2], axis=1)[None]
        mu, latent, noise = np.take_along_axis(parts, order, axis=2)
        centre, starts = mu.mean(axis=1, keepdims=True), np.arange(count) * total // count
        shift, square, latent, noise = (
            np.add.reduceat(x, starts, axis=1) / np.diff(starts, append=total)
            for x in (mu - centre, (mu - centre) ** 2, latent, noise)
        )
        return replace(self, mu=centre + shift, latent=latent + square - shift**2, noise=noise)

    def _scores(self, y: Array, means: Array, variances: Array) -> tuple[Array, Array]:
        """Return some Normal parts' standard scores and sd, along a new last axis."""
        noise = self.noise[..., None]
        sd = np.sqrt(self.latent[..., None] + noise * variances)
        return ((y - self.mu)[..., None] - np.sqrt(noise) * means) / sd, sd

    def log_density(self, y: Array) -> Array:
        parts, outliers = self.errors.parts.copy(), self.errors.outliers
        parts[0, len(self.errors.shares) :] /= 2
        z, sd = self._scores(y, *parts[1:])
        exponents = -0.5 * z**2
        peak = exponents.max(axis=-1)
        total = (np.exp(exponents - peak[..., None]) / sd) @ parts[0]
        normal = peak + np.log(total / np.sqrt(2 * np.pi))
        if outliers is None:
            return normal
        # The predictor adds little to a Cauchy's width, so in quadrature.
        share = outliers.share / 2
        width = np.sqrt(self.latent + outliers.width**2 * self.noise)
        return np.logaddexp(normal, np.log(share / np.pi * width / (width**2 + (y - self.mu) ** 2)))

    def cdf(self, y: Array) -> Array:
        shares, *moments = self.errors.parts
        return special.ndtr(self._scores(y, *moments)[0]) @ shares

    def sf(self, y: Array) -> Array:
        shares, *moments = self.errors.parts
        return special.ndtr(-self._scores(y, *moments)[0]) @ shares
