"""Accuracy and time of robust=True, beside a Student-t refit in PyMC and statsmodels' RLM."""

import argparse
import logging
import time
import warnings
from collections import defaultdict

import numpy as np
import pymc as pm
import statsmodels.api as sm

import pymc_cpp

N, P, M = 200, 5, 50
SCENARIOS = {
    "clean": 0,
    "10% get + N(0, 10²)": 20,
    "10% get + 8": 20,
    "30% get + 8": 60,
    "10% bad leverage points": 20,
    "t₃ noise": 0,
}


def simulate(scenario, seed):
    rng, count = np.random.default_rng(seed), SCENARIOS[scenario]
    X = np.c_[np.ones(N + M), rng.normal(size=(N + M, P))]
    beta = rng.normal(size=P + 1)
    noise = rng.standard_t(3, N) if "t₃" in scenario else rng.normal(size=N)
    if "leverage" in scenario:
        X[:count, 1] = rng.normal(6, 0.5, count)
        noise[:count] -= 15
    else:
        noise[:count] += 10 * rng.normal(size=count) if "N(0" in scenario else 8
    return X[:N], X[:N] @ beta + noise, X[N:], beta


def cpp(robust):
    def method(X, y, X_new):
        fit = pymc_cpp.sample_conjugate(X, y, random_seed=0)
        result = pymc_cpp.predict(fit, X_new, robust=robust, progressbar=False)
        return pymc_cpp.summary(result).prediction.to_numpy()

    return method


def rlm(norm):
    return lambda X, y, X_new: X_new @ sm.RLM(y, X, M=norm).fit().params


def student_t():
    """One model and one compiled sampler serve every data set, so its time is sampling alone."""
    with pm.Model() as model:
        mean = pm.Data("X", np.zeros((N, P + 1))) @ pm.Normal("beta", 0, 10, shape=P + 1)
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 5)
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=pm.Data("response", np.zeros(N)))
        step = pm.NUTS()

    def method(X, y, X_new):
        with model:
            pm.set_data({"X": X, "response": y})
            idata = pm.sample(
                500,
                tune=300,
                chains=1,
                step=step,
                random_seed=0,
                progressbar=False,
                compute_convergence_checks=False,
            )
        return X_new @ idata["posterior"]["beta"].mean(("chain", "draw")).to_numpy()

    return method


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets in each scenario")
    parser.add_argument("--refits", type=int, default=15, help="of which get a Student-t refit")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    methods = {
        "paper's CPP": cpp(robust=False),
        "robust=True": cpp(robust=True),
        "RLM, Huber": rlm(sm.robust.norms.HuberT()),
        "RLM, biweight": rlm(sm.robust.norms.TukeyBiweight()),
        "Student-t refit": student_t(),
    }
    print("RMSE to the true mean, over that of least squares on the clean rows\n")
    print(f"| training data | {' | '.join(methods)} |\n{'|---' * (len(methods) + 1)}|")
    times = defaultdict(list)
    for scenario, count in SCENARIOS.items():
        ratios = []
        for name, method in methods.items():
            errors = []
            for seed in range(arguments.refits if "refit" in name else arguments.sets):
                X, y, X_new, beta = simulate(scenario, seed)
                start = time.perf_counter()
                predictions = method(X, y, X_new)
                times[name].append(time.perf_counter() - start)
                oracle = X_new @ np.linalg.lstsq(X[count:], y[count:])[0]
                errors.append([np.mean((x - X_new @ beta) ** 2) for x in (predictions, oracle)])
            ratios.append(f"{np.sqrt(np.divide(*np.mean(errors, axis=0))):.3f}")
        print(f"| {scenario} | {' | '.join(ratios)} |", flush=True)
    print(f"| median ms | {' | '.join(f'{1e3 * np.median(t):.0f}' for t in times.values())} |")


if __name__ == "__main__":
    main()
