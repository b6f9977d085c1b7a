"""Data with errors that a fit absorbs, their models, and their stored fits."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from helpers import container, groups, kept, sample

N = 160


@dataclass
class Spoiled:
    """Data, the rows that are wrong, a function that builds the model, and new rows."""

    data: pd.DataFrame
    wrong: np.ndarray
    build: object
    new: dict
    reason: str


def whole_groups(rng):
    site, x = np.arange(N) % 16, rng.normal(size=N)
    y = x + 0.5 * rng.normal(size=16)[site] + rng.normal(size=N) + 8 * np.isin(site, [3, 9])

    def build(d):
        effects = pm.HalfNormal("tau", 3) * pm.Normal("z", shape=17)  # the last one has no rows
        mean = pm.Normal("a", 0, 5) + pm.Normal("b") * pm.Data("x", d.x)
        mean += effects[pm.Data("site", d.site)]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=d.y)

    new = {"x": [0.0, 1.0, 0.0], "site": [16, 16, 5]}
    data = pd.DataFrame({"x": x, "site": site, "y": y})
    return Spoiled(data, np.isin(site, [3, 9]), build, new, "group [39] of site")


def a_run(rng):
    x = np.sort(rng.uniform(-2, 2, N))
    wrong = (x > 0.3) & (x < 0.7)
    y = np.sin(1.5 * x) + 0.3 * rng.normal(size=N) + 3 * wrong

    def build(d):
        length, height = pm.InverseGamma("length", 3, 3), pm.HalfNormal("height", 2)
        gp = pm.gp.HSGP([40], L=[3.5], cov_func=height**2 * pm.gp.cov.Matern52(1, length))
        # PyMC centres the basis on the first rows it sees, so these have the same ends in a refit.
        curve = gp.prior("f", pm.Data("x", d.x)[:, None])
        pm.Normal("y", curve, pm.HalfNormal("sigma"), observed=d.y)

    new = {"x": [-1.0, 0.25, 0.5, 0.75]}
    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, new, "run along x, 0.3")


def _line(d):
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * pm.Data("x", d.x)


def inflated_counts(rng):
    x, wrong = rng.normal(size=N), np.arange(N) < 16
    y = rng.poisson(np.exp(2 + 0.4 * x) * rng.gamma(4, 0.25, N))
    y[wrong] = 15 * (y[wrong] + 5)

    def build(d):
        pm.NegativeBinomial("y", pm.math.exp(_line(d)), pm.Gamma("size", 2, 0.3), observed=d.y)

    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, {"x": [-1.0, 1.0]}, "response")


def outcomes_with_a_code(rng):
    x, wrong = rng.normal(size=N), np.arange(N) < 10
    y = 1 * (1.5 * x + rng.logistic(size=N) > 0)
    x[wrong] = -99

    def build(d):
        pm.Bernoulli("y", logit_p=_line(d), observed=d.y)

    new = {"x": [-1.0, 1.0]}
    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, new, "predictor x, at -99")


def censored_times(rng):
    x, limit = rng.normal(size=N), rng.uniform(1, 10, N)
    time = np.exp(2 + 0.5 * x) * rng.weibull(2, N)
    events = time < limit  # about 40%
    wrong = events & (np.cumsum(events) <= 4)
    y, limit = np.minimum(time, limit) * np.where(wrong, 100, 1), np.where(events, np.inf, limit)

    def build(d):
        time = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pm.math.exp(_line(d)))
        pm.Censored("y", time, None, pm.Data("limit", d.limit), observed=d.y)

    new = {"x": [-1.0, 0.5], "limit": [1e6, 1e6]}
    return Spoiled(pd.DataFrame({"x": x, "limit": limit, "y": y}), wrong, build, new, "response")


def days_among_years(rng):
    """With so few events, a small Weibull shape explains even these."""
    x = rng.normal(size=2 * N)
    time = np.exp(2.3 + 0.5 * x) * rng.weibull(2, 2 * N)
    wrong = (time < 4) & (time > 1) & (np.cumsum((time < 4) & (time > 1)) <= 8)
    y, limit = np.minimum(time, 4) * np.where(wrong, 365, 1), np.where(time < 4, np.inf, 4)
    data = pd.DataFrame({"x": x, "limit": limit, "y": y})
    return replace(censored_times(rng), data=data, wrong=wrong)


def groups_of_counts(rng):
    site, x = np.arange(N) % 20, rng.normal(size=N)
    y = rng.poisson(np.exp(3 + 0.2 * x + 0.3 * rng.normal(size=20)[site]))
    y[site == 4] *= 30

    def build(d):
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", 2), shape=21)
        pm.Poisson("y", pm.math.exp(_line(d) + effects[pm.Data("site", d.site)]), observed=d.y)

    data, new = pd.DataFrame({"x": x, "site": site, "y": y}), {"x": [0.0, 1.0], "site": [20, 2]}
    return Spoiled(data, site == 4, build, new, "group 4 of site")


def a_simplex(rng):
    """The noise and the groups share one variance, and outliers give the noise all of it."""
    site, wrong = np.arange(N) % 32, np.arange(N) < 10
    y = 2 * rng.normal(size=32)[site] + 0.5 * rng.normal(size=N)
    y[wrong] += rng.choice([-1, 1], 10) * rng.uniform(20, 40, 10)

    def build(d):
        sd = pm.HalfNormal("total", 5) * pm.math.sqrt(pm.Dirichlet("shares", [1.0, 1.0]))
        effects = sd[0] * pm.Normal("z", shape=33)
        pm.Normal("y", effects[pm.Data("site", d.site)], sd[1], observed=d.y)

    new = {"site": [0, 20, 32]}
    return Spoiled(pd.DataFrame({"site": site, "y": y}), wrong, build, new, "response")


def a_correlation(rng):
    """Intercepts and slopes go together, which the spoiled fit cannot see."""
    site, x, wrong = np.arange(N) % 32, rng.normal(size=N), np.arange(N) < 10
    y = 1.5 * rng.normal(size=32)[site] * (1 + x) + 0.3 * rng.normal(size=N)
    y[wrong] += rng.choice([-1, 1], 10) * rng.uniform(30, 60, 10)

    def build(d):
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2))
        effects = (pm.Normal("z", shape=(33, 2)) @ root.T)[pm.Data("site", d.site)]
        mean = effects[:, 0] + effects[:, 1] * pm.Data("x", d.x)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=d.y)

    new = {"site": [20, 32, 32], "x": [2.0, -1.0, 1.0]}
    return Spoiled(pd.DataFrame({"x": x, "site": site, "y": y}), wrong, build, new, "response")


KINDS = [
    whole_groups,
    a_run,
    inflated_counts,
    outcomes_with_a_code,
    censored_times,
    days_among_years,
    groups_of_counts,
    a_simplex,
    a_correlation,
]


@cache
def fitted(kind, clean=False):
    case = kind(np.random.default_rng(7))
    with pm.Model() as model:
        case.build(case.data[~case.wrong] if clean else case.data)
    name = f"errors {kind.__name__}" + " refit" * clean
    return (
        case,
        model,
        kept(
            name, lambda: thinned_sample(model) if clean else sample(model, 100, target_accept=0.9)
        ),
    )


def thinned_sample(model, **options):
    """A fit whose 500 draws are nearly independent."""
    found = groups(sample(model, 1500, tune=600, target_accept=0.9, **options))
    every = dict(draw=slice(None, None, 6), missing_dims="ignore")
    return container({name: group.isel(**every) for name, group in found.items()})
