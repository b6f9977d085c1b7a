"""Time and peak memory as the job grows. Each job runs in a process of its own."""

import multiprocessing
import resource
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm
import workloads
import xarray as xr
from dask.distributed import Client
from scipy import linalg

import pymc_cpp

JOBS = [  # n, m, draws
    (10_000, 1000, 4000),
    (100_000, 1000, 4000),
    (10_000, 10_000, 4000),
    (10_000, 1000, 40_000),
    (100_000, 10_000, 4000),
]


def fit(n, p, draws):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) + rng.normal(size=n)
    return pymc_cpp.sample_conjugate(X, y, draws=draws // 4, random_seed=0)


def peak_gib():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def measure(n, m, draws):
    warnings.simplefilter("ignore")
    pymc_cpp.predict(fit(50, 20, 8), np.ones((1, 20)), progressbar=False)  # loads the kernels
    idata, X_new = fit(n, 20, draws), np.random.default_rng(1).normal(size=(m, 20))
    start = time.perf_counter()
    result = pymc_cpp.predict(idata, X_new, progressbar=False)
    elapsed, peak = time.perf_counter() - start, peak_gib()
    alone = pymc_cpp.theory.Objective(idata, X_new[-1], draw=0).minimiser
    assert abs(result["cpp"]["y"][0, 0, -1] - alone) < 1e-8
    return elapsed, peak


def hierarchy(n):
    """Sampling is slow at this size, so the draws come from the exact conditionals instead."""
    warnings.simplefilter("ignore")
    for rows in 2000, n:  # the first loads the kernels
        work = workloads.grouped(rows, 10_000, (rows // 10,))
        idata, model = gibbs(work.train, rows // 10), work.build(work.train)
        start = time.perf_counter()
        result = pymc_cpp.predict(
            idata, work.X_new(), model=model, per_draw=False, progressbar=False
        )
        elapsed = time.perf_counter() - start
    draws, summary = idata["posterior"].mean("draw").isel(chain=0), pymc_cpp.summary(result)
    own = draws["a"].item() + draws["b"].item() * work.new["x"]
    own += (draws["t_g0"] * draws["z_g0"]).to_numpy()[work.new["g0"]]
    assert np.abs(summary.plugin - own).mean() < 0.03
    return elapsed, peak_gib()


def gibbs(rows, groups, draws=1000):
    rng, (x, g, y), kept = np.random.default_rng(0), rows.values(), []
    counts, a, b, t, s = np.bincount(g, minlength=groups), 1.0, 0.5, 0.8, 1.5
    for _ in range(draws + 100):
        precision = counts / s**2 + 1 / t**2
        u = rng.normal(np.bincount(g, y - a - b * x, groups) / s**2 / precision, precision**-0.5)
        moved = rng.normal(a + u.mean(), t / np.sqrt(groups))
        a, u = moved, u + a - moved
        b = rng.normal(x @ (y - a - u[g]) / (x @ x), s / np.sqrt(x @ x))
        t, s = (np.sqrt(e @ e / rng.chisquare(len(e) - 1)) for e in (u, y - a - b * x - u[g]))
        kept.append({"a": a, "b": b, "t_g0": t, "s": s, "z_g0": u / t})
    stacked = {key: np.array([[draw[key] for draw in kept[100:]]]) for key in kept[0]}
    dims = ["chain", "draw", "group"]
    posterior = xr.Dataset({key: (dims[: v.ndim], v) for key, v in stacked.items()})
    return xr.DataTree.from_dict({"posterior": posterior})


def series(n):
    """A local level, with draws from its exact conditionals too."""
    warnings.simplefilter("ignore")
    for steps in 200, n:  # the first loads the kernels
        rng = np.random.default_rng(0)
        y = rng.normal(rng.normal(0, 0.3, steps).cumsum())
        with pm.Model() as model:
            step_sd, noise_sd = pm.HalfNormal("step_sd"), pm.HalfNormal("noise_sd")
            first = pm.Normal.dist(0, 10)
            level = pm.GaussianRandomWalk("level", sigma=step_sd, init_dist=first, shape=steps)
            pm.Normal("y", level, noise_sd, observed=y)
        idata, start = smoothed(y), time.perf_counter()
        result = pymc_cpp.predict(
            idata, pd.DataFrame(index=range(100)), model=model, progressbar=False
        )
        elapsed = time.perf_counter() - start
    last = idata["posterior"]["level"][..., -1]
    assert abs(pymc_cpp.summary(result).plugin[0] - last.mean()) < 0.2 * last.std()
    return elapsed, peak_gib()


def smoothed(y, draws=1000):
    rng, n, (t, s) = np.random.default_rng(0), len(y), (0.3, 1.0)
    levels, scales = np.empty((draws, n)), np.empty((2, draws))
    for draw in range(draws):
        band = np.array([np.full(n, -1 / t**2), np.r_[1, np.full(n - 2, 2), 1] / t**2 + 1 / s**2])
        root = linalg.cholesky_banded(band)
        levels[draw] = linalg.cho_solve_banded((root, False), y / s**2)
        levels[draw] += linalg.solve_banded((0, 1), root, rng.normal(size=n))
        misses = np.diff(levels[draw]), y - levels[draw]
        scales[:, draw] = t, s = [np.sqrt(e @ e / rng.chisquare(len(e) - 1)) for e in misses]
    dims, named = (
        ["chain", "draw", "step"],
        dict(level=levels, step_sd=scales[0], noise_sd=scales[1]),
    )
    posterior = xr.Dataset({key: (dims[: x.ndim + 1], x[None]) for key, x in named.items()})
    return xr.DataTree.from_dict({"posterior": posterior})


def wide_posterior():
    print("\nrobust_posterior with 200 predictors")
    for n in 500, 2000, 20_000:  # the first loads the kernels
        rng = np.random.default_rng(0)
        X = rng.normal(size=(n, 200))
        y = X[:, :5].sum(axis=1) + rng.normal(size=n) + 20 * (np.arange(n) % 50 == 0)
        idata = pymc_cpp.sample_conjugate(X, y, random_seed=0)
        tracemalloc.start()
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            pymc_cpp.robust_posterior(idata, progressbar=False)
        elapsed, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{n:,} rows: {elapsed:.1f} s, and {peak / 1e6:.0f} MB allocated")


def million_rows():
    idata = fit(1000, 10, 4000)
    X_new = da.random.default_rng(0).normal(size=(1_000_000, 10), chunks=(50_000, 10))
    with (
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
        tempfile.TemporaryDirectory() as folder,
    ):
        start = time.perf_counter()
        lazy = pymc_cpp.predict(idata, X_new, per_draw=False)
        lazy["cpp_summary"].to_zarr(f"{folder}/summary.zarr", consolidated=False)
        elapsed = time.perf_counter() - start
        saved = xr.open_zarr(f"{folder}/summary.zarr", consolidated=False)["prediction"][
            -100:
        ].values
        eager = pymc_cpp.summary(pymc_cpp.predict(idata, X_new[-100:].compute())).prediction
    assert np.allclose(saved, eager, rtol=0, atol=1e-9)
    print(f"\nA million new rows on a local Dask cluster, summary written to Zarr: {elapsed:.0f} s")


def main():
    print("| n | m | draws | seconds | peak GiB |\n|---|---|---|---|---|")
    for job in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            elapsed, peak = pool.submit(measure, *job).result()
        print("| {:,} | {:,} | {:,} | {:.2f} | {:.2f} |".format(*job, elapsed, peak), flush=True)
    for n in 20_000, 200_000:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            elapsed, peak = pool.submit(hierarchy, n).result()
        print(f"| {n:,} in {n // 10:,} groups | 10,000 | 1,000 | {elapsed:.2f} | {peak:.2f} |")
    for n in 1000, 10_000:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            elapsed, peak = pool.submit(series, n).result()
        print(f"| {n:,} steps of a walk | 100 | 1,000 | {elapsed:.2f} | {peak:.2f} |")
    wide_posterior()
    million_rows()


if __name__ == "__main__":
    main()
