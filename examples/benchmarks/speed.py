"""Time `predict` against PyMC's own prediction, as ratios from one run."""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import answers
import arviz as az
import numpy as np
import pymc as pm
import workloads

import pymc_cpp

NAMES = ["linear", "grouped", "gp", "uneven_noise", "hilbert_gp", "horseshoe", "wide_horseshoe"]
NAMES += ["collinear_horseshoe", "slopes", "many_groups", "crossed"]
NAMES += ["logistic", "poisson", "logistic_groups", "poisson_groups"]


def seconds(*calls, repeats=1):
    """The median time of each call. They take turns, so a drift in the machine's speed cancels."""
    times = np.empty((repeats, len(calls)))
    for repeat, position in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[position]()
        times[repeat, position] = time.perf_counter() - start
    return np.median(times, axis=0)


def ours(work, idata, **options):
    model = work.build(work.train)
    return lambda: pymc_cpp.predict(idata, work.X_new(), model=model, progressbar=False, **options)


def theirs(work, idata, count=None):
    """Building the model, and gp.conditional's graph, are left out of PyMC's time."""
    with work.build(work.train) as model:
        if hasattr(model, "gp"):
            model.gp.conditional("new", work.new["X"], pred_noise=True)
        else:
            pm.set_data(work.X_new(count))
    names = ["new" if hasattr(model, "gp") else "y"]
    return lambda: pm.sample_posterior_predictive(
        idata, model=model, var_names=names, predictions=True, progressbar=False
    )


def papers_recipe(work, sigma, rows):
    """Rank-two updates and a 61-point grid, vectorised over training rows and grid points."""
    X, y = np.c_[np.ones(len(work.train["y"])), work.train["X"]], work.train["y"]
    G = np.linalg.inv(X.T @ X + sigma**2 * np.diag(1 / np.r_[25, np.full(X.shape[1] - 1, 4)]))
    beta, XG = G @ X.T @ y, X @ G
    leverage, fitted = np.sum(XG * X, axis=1), X @ beta
    loo_mean, loo_var = (fitted - leverage * y) / (1 - leverage), sigma**2 / (1 - leverage)
    for x in np.c_[np.ones(rows), work.new["X"][:rows]]:
        cross, inflation = XG @ x, 1 + x @ G @ x
        grid = x @ beta + sigma * np.linspace(-4, 4, 61)[:, None]
        swapped_leverage = leverage - cross**2 / inflation
        updated = fitted + cross / inflation * (grid - x @ beta)
        delta = loo_mean - (updated - swapped_leverage * y) / (1 - swapped_leverage)
        total = loo_var + sigma**2 / (1 - swapped_leverage)
        np.argmax(np.exp(-(delta**2) / (2 * total)) @ total**-0.5)


def first_call(side, path, **environment):
    command = [sys.executable, __file__, "--first-call", side, str(path)]
    return float(subprocess.check_output(command, env=os.environ | environment, text=True))


def report(label, time_taken, baseline):
    print(
        f"{label:58} {time_taken:8.3f} s {baseline:9.3f} s {time_taken / baseline:10.3g}",
        flush=True,
    )


def fitted(work, path):
    if path.exists():
        with az.rc_context({"data.load": "eager"} if "data.load" in az.rcParams else {}):
            idata = az.from_netcdf(path)
        return idata.load() if hasattr(idata, "children") else idata
    idata = work.sample()
    idata.to_netcdf(path)
    return idata


def linear_extras(work, idata):
    predictor, row = pymc_cpp.Predictor(idata, model=work.build(work.train)), work.X_new(1)
    calls = lambda: predictor.predict(row), theirs(work, idata, 1)
    report("  one row from a Predictor", *seconds(*calls, repeats=15))
    plain, sliced = seconds(ours(work, idata), lambda: papers_recipe(work, 1, 200), repeats=5)
    report("  against the paper's recipe", plain, sliced * work.draws * len(work.new["y"]) / 200)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.nc"
        idata.to_netcdf(path)
        cached = [[first_call(side, path) for side in ("ours", "theirs")] for _ in range(5)]
        report("  first call in a new process", *np.median(cached, axis=0))
        empty = {"NUMBA_CACHE_DIR": f"{folder}/a", "PYTENSOR_FLAGS": f"base_compiledir={folder}/b"}
        report("  first call ever, with no compiled code on disk",
               *(first_call(side, path, **empty) for side in ("ours", "theirs")))  # fmt: skip

    dirty = workloads.linear(outliers=0.1)
    fit = dirty.sample()
    robust, plain = seconds(ours(dirty, fit, robust=True), ours(dirty, fit), repeats=15)
    report("  robust=True, 10% outliers, against the plain call", robust, plain)
    student = workloads.linear(outliers=0.1, likelihood=pm.StudentT)
    student.sample()  # compiles
    model = student.build(student.train)
    (refit,) = seconds(lambda: pm.sample(model=model, chains=4, progressbar=False))
    report("  robust=True against a Student-t refit", robust, refit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=f"any of {NAMES}")
    parser.add_argument("--fits", type=Path, help="a folder to keep the fits in, between runs")
    parser.add_argument("--brief", action="store_true", help="skip the checks and the extras")
    parser.add_argument("--first-call", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    if arguments.first_call:
        side, path = arguments.first_call
        work = workloads.linear()
        print(*seconds({"ours": ours, "theirs": theirs}[side](work, fitted(work, Path(path)))))
        return

    print(
        f"PyMC {pm.__version__}, {os.cpu_count()} cores{'predict':>48}{'baseline':>12}{'ratio':>11}"
    )
    for name in arguments.names:
        work = getattr(workloads, name)()
        with tempfile.TemporaryDirectory() as folder:
            idata = fitted(work, Path(arguments.fits or folder) / f"{name}.nc")
        calls = ours(work, idata), ours(work, idata, robust=True), theirs(work, idata)
        result, _, _ = (call() for call in calls)
        error = "unchecked" if arguments.brief else answers.check(work, idata, result)
        plain, robust, baseline = seconds(*calls, repeats=3 if name == "gp" else 7)
        report(f"{name} (error {error})", plain, baseline)
        report("  robust=True", robust, baseline)
        if name == "linear" and not arguments.brief:
            linear_extras(work, idata)


if __name__ == "__main__":
    main()
