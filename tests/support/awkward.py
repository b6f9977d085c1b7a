"""A regression for any registered likelihood, on data that are hard but ordinary.

The models are made from the registry alone, so a new likelihood needs nothing here. Draws come
from sequential Monte Carlo in NumPy, since compiling hundreds of samplers would take an hour.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from helpers import container
from pytensor.compile.mode import Mode
from scipy import optimize, special

from pymc_cpp.core.model.likelihoods import LIKELIHOODS
from pymc_cpp.core.model.likelihoods.base import POSITIVE, PROBABILITY
from pymc_cpp.core.model.likelihoods.bounded_counts import CensoredCount, TruncatedCount
from pymc_cpp.core.model.likelihoods.circular import nearest_turn
from pymc_cpp.core.model.likelihoods.counts import TRIALS
from pymc_cpp.core.model.likelihoods.wrapped import Censored, Truncated, ZeroInflated

N, DRAWS, CUTPOINTS = 40, 200, np.array([-1.0, 0.3, 1.2])
UNCOMPILED = Mode(linker="py", optimizer="fast_compile")
# Left free, these would have no finite variance, or be too weakly identified for 200 particles.
FIXED = {("t", "nu"): 5.0, ("skewnormal", "alpha"): 3.0, ("asymmetriclaplace", "kappa"): 0.7}


@cache
def constructor(name):
    """PyMC's own maker of the random variable that has this name."""
    for module in pm.distributions.continuous, pm.distributions.discrete:
        for kind in vars(module).values():
            makers = (getattr(kind, key, None) for key in ("rv_op", "rv_type"))
            if name in (getattr(maker, "name", None) for maker in makers):
                return kind.rv_op
    raise LookupError(name)


@dataclass(frozen=True)
class Case:
    """The parameters are an intercept and a slope, in `unit`s, and the log of any dispersion."""

    name: str
    x: np.ndarray
    y: np.ndarray = None
    new: tuple = (-1.0, 0.2, 1.5)
    unit: float = 1.0
    prior_sd: tuple = (5.0, 2.5, 2.0)
    wrapper: str = ""
    bound: float = np.nan

    def parameters(self, a, b, s, x, math=np):
        kind, eta = LIKELIHOODS[self.name], self.unit * (a + b * x)
        sigmoid = special.expit if math is np else pt.sigmoid
        if self.name == "categorical":
            below = sigmoid(CUTPOINTS - eta[..., None])
            parts = below[..., :1], below[..., 1:] - below[..., :-1], 1 - below[..., -1:]
            return [math.concatenate(parts, axis=-1)]
        links = {POSITIVE: math.exp, PROBABILITY: sigmoid}

        def value(position, key, domain):
            if position == kind.located_by[0]:
                return links.get(domain, lambda x: x)(eta)
            if domain == POSITIVE and (self.name, key) not in FIXED:
                return math.exp(s)
            return np.array(FIXED.get((self.name, key), 12 if domain == TRIALS else 0.0))

        triples = enumerate(zip(kind.__match_args__, kind.domains, strict=True))
        return [value(position, *pair) for position, pair in triples]

    def likelihood(self, theta, x):
        """Ours, at draws of shape (3, T); it only makes the data and the draws."""
        values = self.parameters(*theta, x[:, None])
        base = LIKELIHOODS[self.name](*(np.atleast_2d(1.0 * v) for v in values))
        bound, none = np.full((1, 1), self.bound), np.full((1, 1), np.inf)
        kinds = (CensoredCount, TruncatedCount) if base.discrete else (Censored, Truncated)
        wrapped = {
            "censored": lambda: kinds[0](base, -none, bound),
            "truncated": lambda: kinds[1](base, bound, none),
            "inflated": lambda: ZeroInflated(base, np.full((1, 1), 0.6)),
        }
        return wrapped.get(self.wrapper, lambda: base)().within_domain()

    def pymcs(self, a, b, s, x):
        values = self.parameters(a, b, s, x, pt)
        base = constructor(self.name)(*map(pt.as_tensor, values))
        if self.wrapper == "censored":
            return pm.Censored.dist(base, None, self.bound)
        if self.wrapper == "truncated":  # PyMC 5 cannot draw a t that has no upper bound
            return pm.Truncated.dist(base, self.bound, 1e6 if self.name == "t" else None)
        if self.wrapper == "inflated":
            return pm.Mixture.dist([0.4, 0.6], [pm.DiracDelta.dist(0), base])
        return base

    def model(self):
        with pm.Model() as model, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of imputation
            a, b, s = (pm.Normal(k, 0, sd) for k, sd in zip("abs", self.prior_sd, strict=True))
            model.register_rv(self.pymcs(a, b, s, pm.Data("x", self.x)), "y", observed=self.y)
        return model

    def simulate(self, theta, x, repeats=1, seed=0):
        """PyMC's own draws of the responses, of shape (rows, T * repeats)."""
        rv = self.pymcs(*map(pt.as_tensor, np.tile(theta, repeats)), pt.as_tensor(x)[:, None])
        return pm.draw(rv, random_seed=seed, mode=UNCOMPILED)

    @np.errstate(all="ignore")
    def _log_likelihood(self, theta):
        seen = ~np.isnan(self.y)
        each = self.likelihood(theta, self.x[seen]).log_density(self.y[seen, None])
        return np.fmax(np.nan_to_num(each.sum(axis=0), nan=-1e100), -1e100)

    def _log_prior(self, theta):
        return -np.square(theta.T / self.prior_sd).sum(axis=1) / 2

    def posterior(self, seed=0):
        """Temper from the prior, with moves of differential evolution; the shape is (3, T)."""
        rng, sd = np.random.default_rng(seed), np.c_[list(self.prior_sd)]

        def excess(log_step):
            shares = special.softmax(np.exp(log_step) * fit)
            return 1 / np.square(shares).sum() - DRAWS / 3

        theta, heat = sd * rng.normal(size=(3, DRAWS)), 0.0
        fit = self._log_likelihood(theta)
        while heat < 1:
            step = 1 - heat
            if excess(np.log(step)) < 0:
                step = np.exp(optimize.brentq(excess, -300, np.log(step)))
            kept = rng.choice(DRAWS, DRAWS, p=special.softmax(step * fit))
            theta, fit, heat = theta[:, kept], fit[kept], heat + step
            for _ in range(6 if heat < 1 else 25):
                jump = theta[:, rng.permutation(DRAWS)] - theta[:, rng.permutation(DRAWS)]
                trial = theta + rng.uniform(0.1, 1.2, DRAWS) * jump
                trial_fit = self._log_likelihood(trial)
                gain = heat * (trial_fit - fit) + self._log_prior(trial) - self._log_prior(theta)
                taken = gain > -rng.exponential(size=DRAWS)
                theta, fit = np.where(taken, trial, theta), np.where(taken, trial_fit, fit)
        return theta

    def fit(self, theta):
        posterior = {k: (("chain", "draw"), v[None]) for k, v in zip("abs", theta, strict=True)}
        if np.isnan(self.y).any():  # PyMC's density would hold the imputed responses too
            gaps = self.simulate(theta, self.x[np.isnan(self.y)])
            posterior["y_unobserved"] = ("chain", "draw", "gap"), gaps.T[None]
            return container({"posterior": xr.Dataset(posterior)})
        density = self._log_likelihood(theta) + self._log_prior(theta)
        stats = xr.Dataset({"lp": (("chain", "draw"), density[None])})
        return container({"posterior": xr.Dataset(posterior), "sample_stats": stats})


@np.errstate(all="ignore")
def _drawn(case, a=0.5, b=0.7, s=0.7):
    likelihood = case.likelihood(np.c_[[a, b, s]], case.x)
    row = likelihood.map(lambda v: np.broadcast_to(v, (N, *v.shape[1:]))[:, 0])
    y = 1.0 * row.sample(np.random.default_rng(1), N)
    return replace(case, y=nearest_turn(y, 0) if row.circular else y)


def _changed(case, rows, values):
    y = case.y.copy()
    y[rows] = values
    return replace(case, y=y)


def _rescaled(case, factor, whole_line):
    if whole_line:
        return replace(case, y=case.y * factor, unit=factor, prior_sd=(5.0, 2.5, 12.0))
    wide = replace(case, prior_sd=(12.0, 2.5, 2.0))
    # The mean rises with some parameters and falls with others.
    options = [_drawn(wide, a=sign * np.log(factor)) for sign in (1, -1)]
    return (max if factor > 1 else min)(options, key=lambda x: x.y.mean())


def _has_cdf(case):
    """Without one, PyMC can neither censor nor truncate. PyMC 5's for Wald is not its density's."""
    if case.name == "wald" and pm.__version__.startswith("5."):
        return False
    try:
        pm.logcdf(case.pymcs(*map(pt.as_tensor, np.ones(4))), 0.5)
    except NotImplementedError:
        return False
    return True


def cases(name):
    """Yield each kind of data that this likelihood can have, by name."""
    case = _drawn(Case(name, np.random.default_rng(0).normal(size=N)))
    likelihood, y = case.likelihood(np.zeros((3, 1)), case.x), case.y
    low, high = (float(np.max(x)) for x in likelihood.bounds())
    yield "ordinary", case
    yield "far new rows", replace(case, new=(-12.0, 12.0))
    yield "missing responses", _changed(case, [3, 17], np.nan)
    if likelihood.circular:  # an angle has no size, and no end at which to be censored
        yield "a sentinel", _changed(case, 0, y[0] - np.copysign(np.pi, y[0]))
        yield "ties", replace(case, y=np.trunc(y))
        return
    if np.isinf(high):
        yield "a sentinel", _changed(case, 0, 9999)
        yield "huge values", _rescaled(case, 1e6, np.isinf(low))
    else:
        worst = _changed(case, 0, y[np.argmin(case.x)])
        yield "a sentinel", replace(worst, x=np.r_[99.0, case.x[1:]])
    if likelihood.discrete:
        yield "all zeros", _changed(case, slice(None), 0)
        yield "rare events", _changed(case, slice(None), np.arange(N) % 20 == 7)
        if high > 1:
            yield "an unused category", _changed(case, y == 1, 2)
        if name in ("poisson", "binomial", "negative_binomial"):
            yield "more zeros", _drawn(replace(case, wrapper="inflated"))
            bound = int(np.median(y))
            capped = replace(case, y=np.minimum(y, bound), wrapper="censored", bound=bound)
            yield "heavy censoring", capped
        if name in ("poisson", "binomial"):  # PyMC's rejection sampler fails for a heavier tail
            yield (
                "truncation",
                _drawn(replace(case, wrapper="truncated", bound=2, new=(0, 0.2, 1.5))),
            )
        return
    thirds = np.quantile(y, [1 / 6, 1 / 2, 5 / 6])
    yield "ties", replace(case, y=thirds[np.abs(y[:, None] - thirds).argmin(axis=1)])
    yield "tiny values", _rescaled(case, 1e-6, np.isinf(low)) if high > 1 else _drawn(case, a=-1.5)
    if not _has_cdf(case):
        return
    bound = np.quantile(y, 0.3)
    yield "heavy censoring", replace(case, y=np.minimum(y, bound), wrapper="censored", bound=bound)
    yield "truncation", _drawn(replace(case, wrapper="truncated", bound=np.median(y)))
