"""The sets of rows that sensitivity reports, checked by pm.sample; and its time and memory.

Each model has five effects, from none to clear. "Greedy" removes the best row one at a time, and
samples again after each; it finds that row by importance sampling of the latest refit.
"""

import logging
import time
import tracemalloc
import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from refit import timed
from scipy import special, stats

import pymc_cpp

N, EFFECTS = 200, np.array([0, 0.1, 0.15, 0.2, 0.35])


def build(kind, X, y, group, *, masked=False):
    """With a mask of rows as data, one compiled model serves all refits."""
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + X @ pm.Normal("b", 0, 5, shape=5)
        if kind == "hierarchical":
            mean += pm.Normal("u", 0, pm.HalfNormal("spread", 2), shape=20)[group]
        family, parameters = pm.Bernoulli, {"logit_p": mean}
        if kind != "logistic":
            family, parameters = pm.Normal, {"mu": mean, "sigma": pm.HalfNormal("sigma", 5)}
        if masked:
            pm.Deterministic("mean", mean)
            pm.Potential("y", pm.Data("kept", np.ones(N)) * pm.logp(family.dist(**parameters), y))
        else:
            family("y", **parameters, observed=y)
    return model


def trial(kind):
    rng, group = np.random.default_rng(0), np.arange(N) % 20
    X = rng.normal(size=(N, 5))
    y = X @ EFFECTS + rng.normal(size=N) + (kind == "hierarchical") * rng.normal(size=20)[group]
    y = rng.random(N) < special.expit(2 * X @ EFFECTS) if kind == "logistic" else y
    for _ in range(2):  # the second has a warm cache
        model = build(kind, X, y, group)
        fit, own = timed(pm.sample, model=model, chains=4, cores=2, progressbar=False)
        table, ours = timed(
            pymc_cpp.sensitivity, fit, model=model, parameters="b", random_seed=0, progressbar=False
        )
    compiled = nutpie.compile_pymc_model(build(kind, X, y, group, masked=True))

    def refit(rows):
        kept = 1.0 * ~np.isin(np.arange(N), table.attrs["dropped_labels"] + rows)
        draws = nutpie.sample(compiled.with_data(kept=kept), chains=4, seed=0, progress_bar=False)
        return (
            draws["posterior"].to_dataset().stack(sample=["chain", "draw"]).transpose("sample", ...)
        )

    for j, line in enumerate(table.itertuples()):
        side, level = (1, 0.05) if line.robust_mean > 0 else (-1, 0.95)
        towards = side * (1 if line.robust_lower * line.robust_upper > 0 else -1)

        def gap(draws, weights=None, j=j, level=level, towards=towards):
            b = draws["b"].to_numpy()[:, j]
            return towards * np.quantile(b, level, weights=weights, method="inverted_cdf") / b.std()

        greedy, draws = [], refit([])
        while gap(draws) > 0 and len(greedy) <= table.attrs["most"]:
            mean = draws["mean"].to_numpy()
            if kind == "logistic":
                terms = special.log_expit(np.where(y, mean, -mean))
            else:
                terms = stats.norm.logpdf(y, mean, draws["sigma"].to_numpy()[:, None])
            gaps = [np.inf if i in greedy else gap(draws, np.exp(-terms[:, i])) for i in range(N)]
            greedy.append(int(np.argmin(gaps)))
            draws = refit(greedy)
        yield {
            "model": kind,
            "rows": len(line.overturned_by),
            "greedy": len(greedy) * (len(greedy) <= table.attrs["most"]),
            "sd short of 0": gap(refit(line.overturned_by)) if line.overturned_by else np.nan,
            "refits' time": ours / own,
        }


def large(n=100_000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5))
    fit = pymc_cpp.sample_conjugate(X, X @ EFFECTS / 10 + rng.normal(size=n), random_seed=0)
    tracemalloc.start()
    start = time.perf_counter()
    pymc_cpp.sensitivity(fit, parameters="beta", random_seed=0, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    print(f"{n:,} rows, 4,000 draws: {time.perf_counter() - start:.0f} s, {peak:.0f} MiB allocated")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in "pymc", "pymc_cpp":
        logging.getLogger(name).setLevel(logging.ERROR)
    lines = [x for kind in ("linear", "logistic", "hierarchical") for x in trial(kind)]
    print(pd.DataFrame(lines).round(2).to_string(index=False), flush=True)
    large()
