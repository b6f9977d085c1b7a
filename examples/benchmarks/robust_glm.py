"""Accuracy of robust=True for counts and yes/no outcomes, beside the plain call."""

import argparse
import warnings

import numpy as np
import pymc as pm
import statsmodels.api as sm
import xarray as xr
from scipy import special

import pymc_cpp

N, PRIOR_SD = 200, 5.0
TRUTH = {"Poisson": np.array([2, 0.4, -0.3, 0.2]), "logistic": np.array([0, 1.5, -1, 1])}
DESIGNS = [
    ("Poisson", "clean", 0),
    ("Poisson", "y becomes 10 y + 10", 20),
    ("Poisson", "false zeros", 20),
    ("Poisson", "leverage", 20),
    ("logistic", "clean", 0),
    ("logistic", "leverage", 10),
]


def simulate(family, damage, count, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(N), rng.normal(size=(N, 3))]
    eta = X @ TRUTH[family]
    y = rng.poisson(np.exp(eta)) if family == "Poisson" else rng.binomial(1, special.expit(eta))
    y[:count] = 10 * y[:count] + 10 if "10" in damage else 0
    if damage == "leverage":
        X[:count, 1] = rng.normal(6, 0.5, count)
    return X, y


def likeliest(family, X, y):
    return sm.GLM(
        y, X, sm.families.Poisson() if family == "Poisson" else sm.families.Binomial()
    ).fit()


def posterior(family, X, y):
    """A Normal approximation stands in for sampling, which would take most of the time."""
    fit = likeliest(family, X, y)
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 200)
    draws = np.r_[draws, 2 * fit.params - draws]
    with pm.Model() as model:
        eta = pm.Data("X", X) @ pm.Normal("beta", 0, PRIOR_SD, shape=4)
        if family == "Poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    group = xr.Dataset({"beta": (("chain", "draw", "column"), draws[None])})
    return model, xr.DataTree.from_dict({"posterior": group})


def errors(family, damage, count, seed):
    """Squared errors of the coefficients, read back from predictions near the origin."""
    X, y = simulate(family, damage, count, seed)
    model, idata = posterior(family, X, y)
    rows, link = (
        np.c_[np.ones(4), 0.1 * np.eye(4)[:, 1:]],
        np.log if family == "Poisson" else special.logit,
    )
    found = [likeliest(family, X[count:], y[count:]).params]
    for robust in False, True:
        result = pymc_cpp.predict(
            idata, rows, model=model, robust=robust, per_draw=False, progressbar=False
        )
        found.append(np.linalg.solve(rows, link(pymc_cpp.summary(result).prediction)))
    return np.square(found - TRUTH[family]).sum(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=60, help="data sets for each design")
    sets = parser.parse_args().sets
    warnings.simplefilter("ignore")
    print("Error of the coefficients, over that of a fit to the clean rows\n")
    print("| training data | paper's CPP | robust=True |\n|---|---|---|")
    for design in DESIGNS:
        clean, *ours = np.sqrt(np.mean([errors(*design, seed) for seed in range(sets)], axis=0))
        print("| {}, {} | {:.2f} | {:.2f} |".format(*design[:2], *ours / clean), flush=True)


if __name__ == "__main__":
    main()
