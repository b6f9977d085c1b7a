"""CPP for a model with two coefficients, on a grid over both. It shares no package code."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from helpers import container
from scipy import special, stats

PRIOR_SD = 2.0
CUTPOINTS, FOLLOW_UP, PSI = np.array([-1.0, 0.2, 1.5]), 1.5, 0.7


@dataclass(frozen=True)
class Family:
    """A likelihood with its dispersion fixed, in terms of the linear predictor `eta`."""

    log_density: Any  # y, eta -> at an atom, the log of its mass
    mean: Any  # eta
    draw: Any  # rng, eta
    pymc: Any  # eta, y
    support: Any  # y -> the values to sum over, and their weights; an atom's is 1
    exponential: bool = False  # if so, log_density extends between the whole numbers

    def information(self, eta, values, weights, step=1e-4):
        below, at, above = (self.log_density(values, eta + x) for x in (-step, 0, step))
        return weights * np.exp(at) @ ((above - below) / (2 * step)) ** 2


def _whole(count):
    return np.arange(float(count)), np.ones(count)


def _counts(y):
    """Every count at first, then under a Poisson sd apart: a predictive may reach far."""
    near = 3 * y.max() + 60.0
    far = np.round(np.arange(np.sqrt(near), 12 * np.sqrt(y.max() + 1), 0.4) ** 2)
    values = np.r_[np.arange(near), far]
    return values, np.gradient(values)


def _amounts(y):
    values = np.geomspace(y.min() / 300, 60 * y.max(), 160)
    return values, values * np.log(values[1] / values[0])


def _proportions(y):
    scores = np.linspace(-30, 30, 201)
    values = special.expit(scores)
    return values, values * (1 - values) * (scores[1] - scores[0])


def _censored(low, high, atom):
    nodes, weights = np.polynomial.legendre.leggauss(48)
    half = (high - low) / 2
    return np.r_[low + half * (nodes + 1), atom], np.r_[half * weights, 1.0]


def _poisson(y, eta):
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def _negative_binomial(y, eta):
    ways = special.gammaln(y + 4) - special.gammaln(y + 1) - special.gammaln(4)
    return ways + y * eta + 4 * np.log(4) - (y + 4) * np.logaddexp(np.log(4), eta)


def _outcome(log_cdf):
    return lambda y, eta: y * log_cdf(eta) + (1 - y) * log_cdf(-eta)


def _weibull(y, eta):
    return np.log(2 * y) - 2 * eta - (y / np.exp(eta)) ** 2


def _beta(y, eta):
    a, b = 12 * special.expit(eta), 12 * special.expit(-eta)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)


def _ordered(y, eta):
    edges = np.r_[-np.inf, CUTPOINTS, np.inf]
    low, high = edges[y.astype(int)], edges[y.astype(int) + 1]
    ends = special.log_expit(high - eta) + special.log_expit(eta - low)
    return ends + np.log1p(-np.exp(low - high))


FAMILIES = {
    "poisson": Family(
        _poisson,
        np.exp,
        lambda rng, eta: rng.poisson(np.exp(eta)),
        lambda eta, y: pm.Poisson("y", pt.exp(eta), observed=y),
        _counts,
        exponential=True,
    ),
    "logit": Family(
        _outcome(special.log_expit),
        special.expit,
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
        lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda y: _whole(2),
        exponential=True,
    ),
    "probit": Family(
        _outcome(special.log_ndtr),
        special.ndtr,
        lambda rng, eta: rng.binomial(1, special.ndtr(eta)),
        lambda eta, y: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
        lambda y: _whole(2),
        exponential=True,
    ),
    "negative binomial": Family(
        _negative_binomial,
        np.exp,
        lambda rng, eta: rng.negative_binomial(4, 4 / (4 + np.exp(eta))),
        lambda eta, y: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=4, observed=y),
        _counts,
        exponential=True,
    ),
    "gamma": Family(
        lambda y, eta: 2 * np.log(y) - 3 * (y / np.exp(eta) + eta) + np.log(27 / 2),
        np.exp,
        lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
        lambda eta, y: pm.Gamma("y", 3, 3 / pt.exp(eta), observed=y),
        _amounts,
        exponential=True,
    ),
    "censored normal": Family(
        lambda y, eta: np.where(
            y > 0, -((y - eta) ** 2 + np.log(2 * np.pi)) / 2, special.log_ndtr(-eta)
        ),
        lambda eta: eta * special.ndtr(eta) + stats.norm.pdf(eta),
        lambda rng, eta: np.maximum(rng.normal(eta), 0),
        lambda eta, y: pm.Censored("y", pm.Normal.dist(eta, 1), 0, None, observed=y),
        lambda y: _censored(0, y.max() + 12, atom=0),
    ),
    "survival": Family(
        lambda y, eta: np.where(y < FOLLOW_UP, _weibull(y, eta), -((y / np.exp(eta)) ** 2)),
        lambda eta: special.gamma(1.5) * np.exp(eta) * special.erf(FOLLOW_UP / np.exp(eta)),
        lambda rng, eta: np.minimum(np.exp(eta) * rng.weibull(2, len(eta)), FOLLOW_UP),
        lambda eta, y: pm.Censored(
            "y", pm.Weibull.dist(2, pt.exp(eta)), None, FOLLOW_UP, observed=y
        ),
        lambda y: _censored(0, FOLLOW_UP, atom=FOLLOW_UP),
    ),
    "ordered": Family(
        _ordered,
        lambda eta: sum(special.expit(eta - cut) for cut in CUTPOINTS),
        lambda rng, eta: np.digitize(rng.logistic(eta), CUTPOINTS),
        lambda eta, y: pm.OrderedLogistic("y", eta, CUTPOINTS, compute_p=False, observed=y),
        lambda y: _whole(len(CUTPOINTS) + 1),
    ),
    "zero-inflated": Family(
        lambda y, eta: np.where(
            y > 0, np.log(PSI) + _poisson(y, eta), np.log1p(PSI * np.expm1(-np.exp(eta)))
        ),
        lambda eta: PSI * np.exp(eta),
        lambda rng, eta: rng.poisson(np.exp(eta)) * rng.binomial(1, PSI, len(eta)),
        lambda eta, y: pm.ZeroInflatedPoisson("y", PSI, pt.exp(eta), observed=y),
        _counts,
    ),
    "beta": Family(
        _beta,
        special.expit,
        lambda rng, eta: rng.beta(12 * special.expit(eta), 12 * special.expit(-eta)),
        lambda eta, y: pm.Beta("y", mu=pm.math.invlogit(eta), nu=12, observed=y),
        _proportions,
    ),
    "weibull": Family(
        _weibull,
        lambda eta: special.gamma(1.5) * np.exp(eta),
        lambda rng, eta: np.exp(eta) * rng.weibull(2, len(eta)),
        lambda eta, y: pm.Weibull("y", 2, pt.exp(eta), observed=y),
        _amounts,
    ),
}


def _predictor(points, x):
    return np.clip(points[:, :1] + points[:, 1:] * x, -30, 30)


def _divergence(p, q, weights, name, alpha):
    if name == "dpd":
        terms = p ** (1 + alpha) - (1 + 1 / alpha) * p**alpha * q + q ** (1 + alpha) / alpha
        return terms @ weights
    distance = (np.sqrt(p) - np.sqrt(q)) ** 2 @ weights / 2
    return distance if name == "hellinger" else -np.log1p(-distance)


class Exact:
    """An intercept and a slope, each with a Normal prior. A grid has `size` points each way."""

    def __init__(self, name, x, y, size=41):
        self.family, self.x, self.y = FAMILIES[name], np.asarray(x, float), np.asarray(y)
        self.size, self.support = size, self.family.support(self.y)
        self.whole = self._grid(np.ones(len(y), bool), size)

    def _log_posterior(self, points, rows):
        each = self.family.log_density(self.y[rows], _predictor(points, self.x[rows]))
        return each.sum(1) - np.sum(points**2, 1) / 2 / PRIOR_SD**2

    def _grid(self, rows, size, start=None):
        """The posterior given some rows, on a grid that is centred on its own moments."""
        axes = np.stack(np.meshgrid(*2 * [np.linspace(-8, 8, size)]), -1).reshape(-1, 2)
        points, masses = start or (axes / 2, special.softmax(-np.sum(axes**2, 1) / 2))
        for _ in range(30):
            covariance = np.cov(points.T, aweights=masses, ddof=0) + 1e-6 * np.eye(2)
            points = masses @ points + axes @ np.linalg.cholesky(covariance).T
            masses = special.softmax(self._log_posterior(points, rows))
            if np.abs(np.r_[masses @ axes, masses @ axes**2 - 1]).max() < 0.1:
                return points[masses > 1e-13], masses[masses > 1e-13]
        raise AssertionError("The grid does not settle on the posterior.")

    @cached_property
    def _refits(self):
        """Without each row: the posterior, and the row's densities at each of its points."""
        (values, weights), refits = self.support, []
        for i, own in enumerate(self.x):
            points, masses = self._grid(np.arange(len(self.x)) != i, self.size, self.whole)
            table = np.exp(self.family.log_density(values, _predictor(points, own)))
            assert abs(masses @ table @ weights - 1) < 0.01, "The support misses a predictive."
            refits.append((points, masses, table))
        return refits

    def plugin(self, new):
        """The posterior mean and sd of the new row's mean."""
        points, masses = self.whole
        means = self.family.mean(points @ [1, new])
        return masses @ means, np.sqrt(masses @ (means - masses @ means) ** 2)

    def shift(self, new, divergence="hellinger", alpha=1.0):
        """The prediction less the plug-in, on the scale of the response.

        A move of the predictor stands for a candidate: in an exponential family the mean response
        that it gives, and in any other a Normal observation of the predictor, that far from its
        posterior mean.
        """
        (points, masses), family = self.whole, self.family
        eta = points @ [1, new]
        centre, sd = masses @ eta, np.sqrt(np.cov(eta, aweights=masses, ddof=0))
        information = family.information(centre, *self.support)

        def prediction(moves):
            return masses @ family.mean(eta[:, None] + moves)

        def objective(moves):
            total, means = 0.0, prediction(moves)[:, None]
            for others, before, table in self._refits:
                there = _predictor(others, new)[:, 0]
                if family.exponential:
                    candidate = family.log_density(means, there)
                else:
                    candidate = -information * (centre + moves[:, None] - there) ** 2 / 2
                after = special.softmax(np.log(before) + candidate, axis=1)
                total += _divergence(
                    before @ table, after @ table, self.support[1], divergence, alpha
                )
            return total

        ends = [before @ others @ [1, new] - centre for others, before, _ in self._refits]
        moves = np.linspace(min(ends) - 2 * sd, max(ends) + 2 * sd, 41)
        while True:
            best = np.argmin(objective(moves))
            assert 0 < best < len(moves) - 1, "The minimum lies beyond the search."
            if moves[1] - moves[0] < 2e-4 * sd:
                return prediction(moves[[best]]).item() - self.plugin(new)[0]
            moves = np.linspace(moves[best - 1], moves[best + 1], 9)

    def fit(self, draws=4000):
        """The PyMC model, and draws that are spread evenly over the posterior."""
        points, masses = self._grid(np.ones(len(self.y), bool), 151, self.whole)
        chosen = np.searchsorted(np.cumsum(masses), (np.arange(draws) + 0.5) / draws)
        drawn = np.random.default_rng(0).permutation(points[chosen])
        with pm.Model() as model:
            a, b = (pm.Normal(name, 0, PRIOR_SD) for name in "ab")
            self.family.pymc(a + b * pm.Data("x", self.x), self.y)
        posterior = xr.Dataset(
            {name: (("chain", "draw"), drawn[None, :, i]) for i, name in enumerate("ab")}
        )
        return model, container({"posterior": posterior})
