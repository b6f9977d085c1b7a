"""The predictive distribution of some new rows, as a mixture over the draws.

    p(y) = mean over t of p(y | draw t)

With additive noise around a Gaussian predictor, each part is known in closed form. Otherwise each
draw has one value of the predictor, and its part is the likelihood there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import thinning
from pymc_cpp._util.streams import Stream, generator, normals
from pymc_cpp.core.linalg.by_draw import ByDraw, Lookup
from pymc_cpp.core.model.likelihoods import Likelihood, mixture
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise, Normal
from pymc_cpp.core.model.observation import ObservationModel

_COSTLY_DRAWS = 400  # for what takes a quadrature or a search over the draws

Contaminate = Callable[[Likelihood], Likelihood]
"""Adds to a likelihood the gross errors that robust mode expects."""


def _recentred(minimiser: ByDraw, mean: Array) -> Array:
    """Move minimisers, which come from a Gaussian approximation, to the mean of shifted draws."""
    return minimiser.values() + (mean - minimiser.mean())[:, None]


@compiled
def _combine(
    mean: Array,
    latent: Array,
    noise: Array,
    table: Array,
    columns: Array,
    errors: Array,
    out: Array,
) -> None:
    """Do in one pass what would take NumPy eight. `table` may be `out` itself."""
    deviations = np.empty(len(columns))
    for i in range(len(out)):
        for t in range(len(columns)):
            deviations[t] = table[i, np.uint64(columns[t])]
        for t in range(len(columns)):
            spread = np.sqrt(max(latent[i, t], 0.0)) * deviations[t]
            out[i, t] = mean[i, t] + spread + np.sqrt(max(noise[i, t], 0.0)) * errors[i, t]


class GaussianPredictor(NamedTuple):
    """Each draw's posterior of some rows' predictors: the mean, and two parts of the variance."""

    mean: ByDraw
    latent: ByDraw
    noise: ByDraw

    def rows(self, block: slice) -> "GaussianPredictor":
        """Select a run of the rows."""
        return GaussianPredictor(*(x.rows(block) for x in self))

    def variances(self) -> tuple[Array, Array]:
        """Return the latent and the noise variances, which interpolation may have taken below 0."""
        return np.maximum(self.latent.values(), 0.0), np.maximum(self.noise.values(), 1e-300)

    def draw(self, deviations: "Deviations", errors: Array, out: Array) -> None:
        """Write joint draws of the predictors, plus noise from its standardised `errors`."""
        latent = self.latent.values() if deviations.standardised else np.ones((len(out), 1))
        mean, latent, noise = (
            x if x.shape == out.shape else x + np.zeros(out.shape)
            for x in (self.mean.values(), latent, self.noise.values())
        )
        _combine(mean, latent, noise, deviations.table, deviations.columns, errors, out)


class Deviations(NamedTuple):
    """Joint draws of some rows' predictors, less their means.

    Attributes
    ----------
    table : ndarray of shape (rows, T)
    columns : ndarray of shape (T,)
        Each draw's column in it.
    standardised : bool
        Whether they are yet to be multiplied by each draw's sd.
    """

    table: Array
    columns: Array
    standardised: bool


class Moments(NamedTuple):
    """Of shape (rows,): the expected response, its posterior variance, and a response's."""

    mean: Array
    mean_variance: Array
    variance: Array


class Predictive(Protocol):
    """The predictive of a block of rows. Its moments are those of a clean response."""

    def shifted(self, shift: ByDraw, minimiser: ByDraw, contaminate: Contaminate) -> "Predictive":
        """Turn the plug-in's into CPP's, given each draw's shift and its minimiser."""

    def clean(self) -> "Predictive":
        """Return that of a response which is no error."""

    def moments(self) -> Moments:
        """Return its moments."""

    def mean_quantiles(self, levels: Sequence[float]) -> Array:
        """Return posterior quantiles of the expected response, of shape (levels, rows)."""

    def expected_responses(self) -> Array:
        """Return CPP's minimiser at each draw, laid out like `ByDraw.values`."""

    def parts(self) -> Likelihood:
        """Return the parts of the mixture, with parameters that broadcast to (rows, T)."""

    def sample(
        self, deviations: Deviations | None, entropy: int, first_row: int, out: Array
    ) -> None:
        """Draw joint responses into `out`, (rows, T), which may hold the deviations.

        `first_row` is the block's position among all new rows, which fixes its random numbers.
        """


@dataclass(frozen=True)
class ClosedFormPredictive:
    """Additive noise around a Gaussian predictor.

    Attributes
    ----------
    predictor : GaussianPredictor
    errors : AdditiveNoise
    total : int
        The number of draws.
    own_draws : bool
        Whether the predictor's means vary with the user's coefficients too.
    minimiser : ByDraw, optional
        Where they do, CPP's.
    """

    predictor: GaussianPredictor
    errors: AdditiveNoise
    total: int
    own_draws: bool
    minimiser: ByDraw | None = None

    def shifted(self, shift: ByDraw, minimiser: ByDraw, contaminate: Contaminate) -> Predictive:
        if not self.own_draws:
            return replace(self, predictor=self.predictor._replace(mean=minimiser))
        mean = Lookup(self._means + shift.values())
        return replace(self, predictor=self.predictor._replace(mean=mean), minimiser=minimiser)

    def clean(self) -> Predictive:
        return replace(self, errors=replace(self.errors, outliers=None))

    def _at_draws(self, most: int | None) -> tuple[Array, Array, Array]:
        """Return the mean and the two variances, at no more than so many evenly spaced draws."""
        if most is None:
            return self._means, *self.predictor.variances()
        draws = np.arange(self.total)[thinning(self.total, most)]
        mean, latent, noise = (x.at(draws) for x in self.predictor)
        return mean, np.maximum(latent, 0.0), np.maximum(noise, 1e-300)

    def mean_quantiles(self, levels: Sequence[float]) -> Array:
        mean, latent, _ = self._at_draws(_COSTLY_DRAWS)
        parts = Normal(mean, np.sqrt(latent + 1e-300))
        return np.array([mixture.quantile(parts, len(mean), x) for x in levels])

    def moments(self) -> Moments:
        mean, latent, noise = self.predictor
        spread = np.maximum(latent.mean(), 0.0) + mean.variance()
        return Moments(mean.mean(), spread, spread + self.errors.variance * noise.mean())

    @cached_property
    def _means(self) -> Array:
        return self.predictor.mean.values()

    def expected_responses(self) -> Array:
        if self.minimiser is None:
            return self._means
        return _recentred(self.minimiser, self.predictor.mean.mean())

    def parts(self) -> Likelihood:
        return self.errors.marginal(*self._at_draws(self.errors.mixed_draws))

    def sample(
        self, deviations: Deviations | None, entropy: int, first_row: int, out: Array
    ) -> None:
        assert deviations is not None
        errors = self.errors.sample(entropy, first_row + np.arange(len(out)), out.shape[1])
        self.predictor._replace(mean=Lookup(self._means)).draw(deviations, errors, out)


@dataclass(frozen=True)
class SampledPredictive:
    """A likelihood at one value of the predictor for each draw.

    Attributes
    ----------
    observation : ObservationModel
    values : ndarray of shape (rows, T)
        Of the predictor. They are not random, so that only ``sample`` depends on the seed.
    gaussian : GaussianPredictor, optional
        Where the values are only right for each row alone, the source of joint ones.
    shift, minimiser, contaminate : optional
        CPP's; None for the plug-in.
    """

    observation: ObservationModel
    values: Array
    gaussian: GaussianPredictor | None = None
    shift: ByDraw | None = None
    minimiser: ByDraw | None = None
    contaminate: Contaminate | None = None

    @classmethod
    def of_gaussian(
        cls,
        observation: ObservationModel,
        predictor: GaussianPredictor,
        total: int,
    ) -> "SampledPredictive":
        """Give each of `total` draws one of as many evenly spread quantiles of its predictor."""
        scores = np.random.default_rng(0).permutation(ndtri((np.arange(total) + 0.5) / total))
        values = predictor.mean.values() + np.sqrt(np.add(*predictor.variances())) * scores
        return cls(observation, values, predictor)

    def shifted(self, shift: ByDraw, minimiser: ByDraw, contaminate: Contaminate) -> Predictive:
        values = self.values + shift.values()
        observation = self.observation if self.gaussian else self.observation.near(self.values, 0.0)
        return SampledPredictive(observation, values, self.gaussian, shift, minimiser, contaminate)

    def clean(self) -> Predictive:
        return replace(self, contaminate=None)

    def _with_errors(self, likelihood: Likelihood) -> Likelihood:
        return likelihood if self.contaminate is None else self.contaminate(likelihood)

    @cached_property
    def _clean(self) -> Likelihood:
        # The user's own draws must keep the parameters in range; a shift may just leave it.
        return self.observation(self.values, strict=self.shift is None)

    @cached_property
    def _affordable(self) -> tuple[Likelihood, Array, Array]:
        """The likelihood, the predictor and the mean at all draws, or at some if that is costly."""
        kept = thinning(self.values.shape[1], _COSTLY_DRAWS if self._clean.costly else None)
        likelihood, values = self._clean.map(lambda x: x[:, kept]), self.values[:, kept]
        return likelihood, values, np.broadcast_to(likelihood.mean(), values.shape)

    def mean_quantiles(self, levels: Sequence[float]) -> Array:
        return np.quantile(self._affordable[2], levels, axis=1, method="inverted_cdf")

    @cached_property
    def _moments(self) -> Moments:
        likelihood, values, means = self._affordable
        mean, spread = means.mean(axis=1), means.var(axis=1)
        if values.shape != self.values.shape:
            # Regressing on the predictor removes most of the error that thinning adds.
            centred = values - values.mean(axis=1, keepdims=True)
            slope = np.sum(means * centred, axis=1) / (np.square(centred).sum(axis=1) + 1e-300)
            moved = mean + slope * (self.values.mean(axis=1) - values.mean(axis=1))
            moved = np.clip(moved, means.min(axis=1), means.max(axis=1))
            mean = np.where(np.isfinite(mean), moved, mean)
        spread = np.where(np.isinf(mean), np.inf, spread)
        return Moments(mean, spread, spread + likelihood.average_variance())

    def moments(self) -> Moments:
        return self._moments

    def expected_responses(self) -> Array:
        assert self.minimiser is not None
        low, high = mixture.support(self._clean, len(self.values))
        mean = self._moments.mean
        moved = _recentred(self.minimiser, mean)
        # Clipping would change their mean, so draws that leave the support all shrink towards it.
        excess = np.fmax(
            (moved.max(axis=1) - mean) / (high - mean), (mean - moved.min(axis=1)) / (mean - low)
        )
        wide = excess > 1
        moved[wide] = mean[wide, None] + (moved[wide] - mean[wide, None]) / excess[wide, None]
        return np.clip(moved, low[:, None], high[:, None], out=moved)

    def parts(self) -> Likelihood:
        return self._with_errors(self._clean)

    def sample(
        self, deviations: Deviations | None, entropy: int, first_row: int, out: Array
    ) -> None:
        likelihood, keys, total = self._clean, first_row + np.arange(len(out)), out.shape[1]
        if self.gaussian is not None:
            assert self.shift is not None
            assert deviations is not None
            values, own_effects = np.empty(out.shape), np.zeros(out.shape, np.float32)
            if self.gaussian.noise.mean().any():
                own_effects = normals(entropy, Stream.NOISE, keys, total)
            self.gaussian.draw(deviations, own_effects, values)
            likelihood = self.observation(values + self.shift.values())
        likelihood = self._with_errors(likelihood)
        for i, key in enumerate(keys.tolist()):
            row = likelihood.map(lambda x, i=i: x[i % len(x)])  # type: ignore[misc]
            out[i] = row.sample(generator(entropy, Stream.RESPONSES, key), total)
