"""The models that the benchmarks time, each with an independent check of its answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits


@dataclass
class Workload:
    build: Callable  # rows -> pm.Model
    train: dict
    new: dict
    covariance: Callable  # one draw, stacked rows -> covariance of their responses
    draws: int = 1000

    def sample(self):
        with self.build(self.train) as model, threadpool_limits(1):
            options = {
                "chains": 4,
                "cores": 1,
                "random_seed": 0,
                "progressbar": False,
                "compute_convergence_checks": False,
            }
            if not hasattr(model, "gp"):
                return pm.sample(self.draws, tune=200, **options)
            # Gradients of an exact GP are slow. Thinning leaves the random walk's draws distinct.
            walk = pm.sample(5 * self.draws, tune=400, step=pm.Metropolis(scaling=0.2), **options)
            return walk.isel(draw=slice(None, None, 5), missing_dims="ignore")

    def X_new(self):
        return {key: values for key, values in self.new.items() if key != "y"}

    def error(self, result, draws=(0, -1)):
        """The largest error of a*, against dense algebra on the joint covariance."""
        rows = {key: np.concatenate([self.train[key], self.new[key][:1]]) for key in self.train}
        found = result["cpp"]["y"].isel(chain=0, new_row=0).to_numpy()
        errors = []
        for draw in (*draws, found.argmin(), found.argmax()):
            hyper = result["posterior"].isel(chain=0, draw=draw)
            expected = dense_minimiser(self.covariance(hyper, rows), self.train["y"])
            errors.append(abs(found[draw] - expected))
        return max(errors)


def dense_minimiser(covariance, y):
    """DPD at alpha = 1, from the precision matrices without and with the new row, which is last."""
    own, joint = np.linalg.inv(covariance[:-1, :-1]), np.linalg.inv(covariance)
    loo_var, swapped_var = 1 / np.diag(own), 1 / np.diag(joint)[:-1]
    gap = (joint[:-1, :-1] @ y) * swapped_var - (own @ y) * loo_var
    slope, total = joint[:-1, -1] * swapped_var, loo_var + swapped_var

    def score(a):
        delta = gap + slope * a
        return np.sum(slope * delta * total**-1.5 * np.exp(-(delta**2) / (2 * total)))

    plugin = -joint[-1, :-1] @ y / joint[-1, -1]
    return brentq(score, plugin - 2, plugin + 2, xtol=1e-12)


def _split(rows, n):
    return ({key: v[:n] for key, v in rows.items()}, {key: v[n:] for key, v in rows.items()})


def linear(n=1000, m=1000, p=10, outliers=0.0, likelihood=pm.Normal):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + m, p))
    y = X @ rng.normal(size=p) + rng.normal(size=n + m) + 8 * (rng.random(n + m) < outliers)

    def build(rows):
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 5) + pm.Data("X", rows["X"]) @ pm.Normal("b", 0, 2, shape=p)
            extra = {"nu": pm.Gamma("nu", 2, 0.1)} if likelihood is pm.StudentT else {}
            likelihood("y", mu=mean, sigma=pm.HalfNormal("s", 2), observed=rows["y"], **extra)
        return model

    def covariance(h, rows):
        return 25 + 4 * rows["X"] @ rows["X"].T + float(h["s"]) ** 2 * np.eye(len(rows["y"]))

    return Workload(build, *_split({"X": X, "y": y}, n), covariance)


def hierarchical(n=1000, m=1000, groups=50):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=n + m), rng.integers(groups, size=n + m)
    y = 1 + 0.7 * rng.normal(size=groups)[g] + 0.5 * x + rng.normal(size=n + m)

    def build(rows):
        with pm.Model() as model:
            effects = pm.Normal("a", 0, 5) + pm.HalfNormal("t", 1) * pm.Normal("z", shape=groups)
            mean = effects[pm.Data("g", rows["g"])] + pm.Normal("b", 0, 2) * pm.Data("x", rows["x"])
            pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=rows["y"])
        return model

    def covariance(h, rows):
        effects = float(h["t"]) ** 2 * (rows["g"][:, None] == rows["g"])
        noise = float(h["s"]) ** 2 * np.eye(len(rows["y"]))
        return 25 + 4 * np.outer(rows["x"], rows["x"]) + effects + noise

    return Workload(build, *_split({"x": x, "g": g, "y": y}, n), covariance)


def gp(n=300, m=200):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, size=(n + m, 1))
    y = np.sin(2 * X[:, 0]) + 0.3 * rng.normal(size=n + m)

    def build(rows):
        with pm.Model() as model:
            kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("ell", 2, 2))
            model.gp = pm.gp.Marginal(cov_func=kernel)
            model.gp.marginal_likelihood(
                "y", pm.Data("X", rows["X"]), rows["y"], pm.HalfNormal("s")
            )
        return model

    def covariance(h, rows):
        squared = (rows["X"] - rows["X"].T) ** 2 / float(h["ell"]) ** 2
        noise = (float(h["s"]) ** 2 + 1e-6) * np.eye(len(squared))
        return float(h["eta"]) ** 2 * np.exp(-squared / 2) + noise

    return Workload(build, *_split({"X": X, "y": y}, n), covariance, draws=250)
