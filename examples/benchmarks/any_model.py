"""The general route: what it flags, and its time beside the user's own ``pm.sample``.

Each model is sampled on clean data, and with 5 of its 150 rows spoiled. Times are for the latter,
and include compiling.
"""

import logging
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_cpp

N, WRONG = 150, [10, 45, 80, 81, 130]
QUIET = {"progressbar": False, "random_seed": 0}


def media_mix(rng, wrong):
    spend = rng.random(N) * (rng.random(N) > 0.3)
    y = 1 + 2 * np.tanh(np.convolve(spend, 0.6 ** np.arange(6))[:N]) + rng.normal(0, 0.2, N)
    padded, decay = pt.concatenate([pt.zeros(5), pm.Data("spend", spend)]), pm.Beta("decay", 2, 2)
    stock = sum(decay**k * padded[5 - k : 5 - k + N] for k in range(6))
    mean = pm.Normal("base", 0, 3) + pm.HalfNormal("reach", 3) * pt.tanh(stock)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y + 2.5 * wrong)


def vectors(rng, wrong):
    y = rng.multivariate_normal(np.zeros(3), 0.1 * np.eye(3) + 0.9, N) + np.outer(wrong, [2, -2, 0])
    root = pm.LKJCholeskyCov("root", 2, 3, pm.HalfNormal.dist(2), store_in_trace=False)[0]
    pm.MvNormal("y", pm.Normal("mean", 0, 5, shape=3), chol=root, observed=y)


def mixture(rng, wrong):
    y = np.where(wrong, rng.choice([-12, 14], N), rng.normal(rng.choice([-3, 3], N), 0.8))
    means = pm.Normal("means", [-3, 3], 2, transform=pm.distributions.transforms.ordered)
    pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), means, pm.HalfNormal("sd", 2), observed=y)


def multinomial(rng, wrong):
    x = rng.normal(size=N)
    shares = np.exp(np.outer(x, [0, 0.5, -0.5]) + np.array([1, 0, -1]))
    y = rng.multinomial(40, shares / shares.sum(axis=1, keepdims=True))
    y[wrong] = 2, 3, 35
    terms = pm.ZeroSumNormal("terms", 2, shape=(2, 3))
    pm.Multinomial("y", 40, pm.math.softmax(terms[0] + x[:, None] * terms[1], axis=1), observed=y)


def custom_density(rng, wrong):
    def log_logistic(y, log_scale, shape):
        z = shape * (pt.log(y) - log_scale)
        return pt.log(shape / y) + z - 2 * pt.softplus(z)

    x = rng.normal(size=N)
    y = np.exp(1 + 0.5 * x + 0.2 * rng.logistic(size=N)) * 1000.0**wrong
    log_scale = pm.Normal("a", 0, 5) + pm.Normal("b") * x
    pm.CustomDist("y", log_scale, pm.HalfNormal("shape", 10), logp=log_logistic, observed=y)


def lags(rng, wrong):
    def density(y, rho, sd):
        return pm.logp(pm.Normal.dist(rho * pt.concatenate([[0.0], y[:-1]]), sd), y)

    y = np.convolve(rng.normal(size=N), 0.7 ** np.arange(N))[:N] + 15 * wrong
    pm.CustomDist("y", pm.Normal("rho"), pm.HalfNormal("sd", 3), logp=density, observed=y)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def line(build):
    fits = []
    for spoiled in True, False:
        with pm.Model() as model:
            build(np.random.default_rng(0), spoiled & np.isin(np.arange(N), WRONG))
        fits.append((*timed(pm.sample, model=model, chains=4, **QUIET), model))
    (fit, own, model), (clean_fit, _, clean_model) = fits
    result, searched = timed(pymc_cpp.robust_posterior, fit, model=model, **QUIET)
    _, told = timed(pymc_cpp.robust_posterior, fit, model=model, drop=WRONG, detect=False, **QUIET)
    attrs = result["posterior"].attrs
    dropped = attrs.get("dropped_rows", [])
    return {
        "found of 5": np.isin(WRONG, dropped).sum(),
        "others": np.isin(dropped, WRONG, invert=True).sum(),
        "on clean data": pymc_cpp.outliers(
            clean_fit, model=clean_model, progressbar=False
        ).outlier.sum(),
        "refits": attrs["refits"],
        "trusted": attrs["trusted"],
        "pm.sample, s": own,
        "time": searched / own,
        "with detect=False": told / own,
    }


def peak_mib(n):
    """What Python and NumPy allocate in a call, for a fit with 4,000 draws."""
    y = np.random.default_rng(0).gumbel(size=n) + 1000 * (np.arange(n) == 0)
    with pm.Model() as model:
        pm.Moyal("y", pm.Normal("a", 0, 5), pm.HalfNormal("s", 5), observed=y)
    fit = pm.sample(model=model, chains=4, **QUIET)
    tracemalloc.start()
    pymc_cpp.robust_posterior(fit, model=model, **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in "pymc", "pymc_cpp":
        logging.getLogger(name).setLevel(logging.ERROR)
    models = media_mix, vectors, mixture, multinomial, custom_density, lags
    print(pd.DataFrame({x.__name__: line(x) for x in models}).T.round(2).to_string())
    print("Peak MiB, by rows:", {n: round(peak_mib(n)) for n in (10_000, 50_000)})
