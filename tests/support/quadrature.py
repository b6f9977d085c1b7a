"""CPP for a model with two coefficients, on a grid over both. It shares no package code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from helpers import container
from scipy import optimize, special, stats

PRIOR_SD = 2.0


@dataclass(frozen=True)
class Family:
    mean: Any  # of the linear predictor
    law: Any  # mean -> a SciPy distribution
    candidate: Any  # a, mean -> its log likelihood, which extends between the whole numbers
    pymc: Any
    support: Any  # y -> the values to sum over, and their spacing


def _counts(y):
    return np.arange(4.0 * y.max() + 150), 1.0


def _amounts(y):
    values = np.geomspace(y.min() / 300, 60 * y.max(), 160)
    return values, values * np.log(values[1] / values[0])


def _outcome(a, p):
    return a * np.log(p) + (1 - a) * np.log1p(-p)


FAMILIES = {
    "poisson": Family(
        np.exp,
        stats.poisson,
        lambda a, mu: a * np.log(mu) - mu,
        lambda eta, y: pm.Poisson("y", pt.exp(eta), observed=y),
        _counts,
    ),
    "logit": Family(
        special.expit,
        stats.bernoulli,
        _outcome,
        lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda y: (np.arange(2.0), 1.0),
    ),
    "probit": Family(
        lambda eta: special.ndtr(np.clip(eta, -8, 8)),
        stats.bernoulli,
        _outcome,
        lambda eta, y: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
        lambda y: (np.arange(2.0), 1.0),
    ),
    "negative binomial": Family(
        np.exp,
        lambda mu: stats.nbinom(4, 4 / (4 + mu)),
        lambda a, mu: a * np.log(mu) - (a + 4) * np.log(4 + mu),
        lambda eta, y: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=4, observed=y),
        _counts,
    ),
    "gamma": Family(
        np.exp,
        lambda mu: stats.gamma(3, scale=mu / 3),
        lambda a, mu: -3 * (a / mu + np.log(mu)),
        lambda eta, y: pm.Gamma("y", 3, 3 / pt.exp(eta), observed=y),
        _amounts,
    ),
}


class Exact:
    """An intercept and a slope, each with a Normal prior."""

    def __init__(self, name, x, y):
        self.family, self.x, self.y = FAMILIES[name], np.asarray(x, float), np.asarray(y)
        self.whole = self._grid(np.ones(len(y)))

    def _log_posterior(self, points, weights):
        means = self.family.mean(np.clip(points[:, :1] + points[:, 1:] * self.x, -30, 30))
        return (
            self.family.candidate(self.y, means) @ weights - np.sum(points**2, 1) / 2 / PRIOR_SD**2
        )

    def _grid(self, weights, size=41):
        """Centre the grid on the posterior's own moments, in two passes."""
        found = optimize.minimize(lambda b: -self._log_posterior(b[None], weights)[0], np.zeros(2))
        centre, covariance = found.x, found.hess_inv
        axes = np.stack(np.meshgrid(*2 * [np.linspace(-7, 7, size)]), -1).reshape(-1, 2)
        for _ in range(3):
            points = centre + axes @ np.linalg.cholesky(covariance).T
            masses = special.softmax(self._log_posterior(points, weights))
            centre, covariance = masses @ points, np.cov(points.T, aweights=masses, ddof=0)
        return points[masses > 1e-13], masses[masses > 1e-13]

    def plugin(self, new):
        """The posterior mean and sd of the new row's mean."""
        points, masses = self.whole
        means = self.family.mean(points @ [1, new])
        return masses @ means, np.sqrt(masses @ (means - masses @ means) ** 2)

    def minimiser(self, new, divergence="hellinger", alpha=1.0):
        (values, spacing), rows, ends = self.family.support(self.y), [], []
        for i, own in enumerate(self.x):
            points, masses = self._grid(1.0 * (np.arange(len(self.x)) != i))
            law = self.family.law(self.family.mean(points @ [1, own])[:, None])
            table = law.pmf(values) if hasattr(law.dist, "pmf") else law.pdf(values)
            rows.append(
                (np.log(masses), table, self.family.mean(np.clip(points @ [1, new], -30, 30)))
            )
            ends.append(masses @ rows[-1][2])

        def objective(a):
            total = 0.0
            for log_masses, table, means in rows:
                p = np.exp(log_masses) @ table
                q = special.softmax(log_masses + self.family.candidate(a, means)) @ table
                if divergence == "dpd":
                    total += np.sum(
                        spacing
                        * (
                            p ** (1 + alpha)
                            - (1 + 1 / alpha) * p**alpha * q
                            + q ** (1 + alpha) / alpha
                        )
                    )
                else:
                    distance = np.sum(spacing * (np.sqrt(p) - np.sqrt(q)) ** 2) / 2
                    total += distance if divergence == "hellinger" else -np.log1p(-distance)
            return total

        sd, top = self.plugin(new)[1], 1 - 1e-6 if len(values) == 2 else np.inf
        grid = np.linspace(max(min(ends) - sd, 1e-6), min(max(ends) + sd, top), 30)
        best = int(np.clip(np.argmin([objective(a) for a in grid]), 1, 28))
        return optimize.minimize_scalar(objective, bounds=grid[[best - 1, best + 1]]).x

    def fit(self, draws=4000):
        """The PyMC model, and draws that are spread evenly over the posterior."""
        points, masses = self._grid(np.ones(len(self.y)), size=151)
        chosen = np.searchsorted(np.cumsum(masses), (np.arange(draws) + 0.5) / draws)
        drawn = np.random.default_rng(0).permutation(points[chosen])
        with pm.Model() as model:
            a, b = (pm.Normal(name, 0, PRIOR_SD) for name in "ab")
            self.family.pymc(a + b * pm.Data("x", self.x), self.y)
        posterior = xr.Dataset(
            {name: (("chain", "draw"), drawn[None, :, i]) for i, name in enumerate("ab")}
        )
        return model, container({"posterior": posterior})
