"""The robust posterior and the clean intervals, beside pm.sample without the flagged rows.

The data and the errors are those of error_kinds.py. Each side builds and compiles its own model.
"""

import argparse
import gc
import logging
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from error_kinds import SOURCES, build, load, spoil

import pymc_cpp

ERRORS = {
    "linear": "scattered",
    "hierarchy": "scattered",
    "counts": "inflated",
    "outcomes": "leverage",
    "curve": "a run",
}
INTERVAL = dict(interval="predictive", ci_prob=0.95, random_seed=0, progressbar=False)


def timed(function, *args, **options):
    gc.collect()  # of earlier models' graphs, which takes longer than our whole call
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def model_with(structure, rows):
    model = build(structure)
    pm.set_data(rows.inputs(structure) | {"y": rows.y}, model=model)
    return model


def sample(model):
    return pm.sample(model=model, chains=4, cores=2, random_seed=1, progressbar=False)


def elements(fit):
    draws = [x.to_numpy() for x in fit["posterior"].data_vars.values()]
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in draws])


def trial(structure, source):
    rows, rng = load(structure, *source), np.random.default_rng(0)
    held = rng.random(len(rows.y)) < 0.3
    training, new = spoil(rows[~held], ERRORS[structure], 1.0, rng)[0], rows[held]
    model = model_with(structure, training)
    fit = sample(model)
    ours, our_time = timed(
        pymc_cpp.robust_posterior, fit, model=model, random_seed=0, progressbar=False
    )
    dropped = np.isin(np.arange(len(training.y)), ours["posterior"].attrs.get("dropped_rows", []))
    clean_model = model_with(structure, training[~dropped])
    refit, refit_time = timed(sample, clean_model)
    found, wanted = elements(ours), elements(refit)
    gaps = np.abs(found.mean(axis=0) - wanted.mean(axis=0)) / wanted.std(axis=0)
    ratios = found.std(axis=0) / wanted.std(axis=0)

    options = dict(X_new=new.inputs(structure), y_new=new.y, **INTERVAL)
    results = (
        pymc_cpp.predict(fit, model=model, robust=True, future_errors=False, **options),
        pymc_cpp.predict(refit, model=clean_model, **options),
    )
    robust, plain = map(pymc_cpp.summary, results)
    totals = [x["cpp_predictive"]["seen"].sum("new_row").std().item() for x in results]
    return {
        "structure": structure,
        "gap": np.quantile(gaps, 0.9),
        "least sd": np.quantile(ratios, 0.05),
        "most sd": np.quantile(ratios, 0.95),
        "time": our_time / refit_time,
        "coverage": np.mean((robust.lower <= new.y) & (new.y <= robust.upper)),
        "refit's coverage": np.mean((plain.lower <= new.y) & (new.y <= plain.upper)),
        "width": np.sum(robust.upper - robust.lower) / np.sum(plain.upper - plain.lower),
        "sd of total": totals[0] / totals[1],
        "tail under 5%": np.mean(robust.tail_probability < 0.05),
    }


def interval_cost(structure):
    """Return the time of a robust call for 10,000 rows with an interval, over that without."""
    rows, rng = load(structure, *SOURCES[structure][0]), np.random.default_rng(0)
    model = model_with(structure, spoil(rows, ERRORS[structure], 1.0, rng)[0])
    fit, new = sample(model), rows[rng.integers(len(rows.y), size=10_000)].inputs(structure)
    options = dict(model=model, robust=True, progressbar=False)

    def seconds(**more):
        return min(timed(pymc_cpp.predict, fit, new, **options, **more)[1] for _ in range(3))

    return {
        f"per_draw={x}": seconds(per_draw=x, interval="predictive") / seconds(per_draw=x)
        for x in (True, False)
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structures", nargs="*", default=list(SOURCES))
    structures = parser.parse_args().structures
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    scores = pd.DataFrame(trial(name, source) for name in structures for source in SOURCES[name])
    worst = {"gap": "max", "least sd": "min", "most sd": "max", "time": "max"}
    how = dict.fromkeys(scores.columns[1:], "mean") | worst
    print("The first four columns are the worst of three data sets, and the others their mean\n")
    print(scores.groupby("structure", sort=False).agg(how).round(3).to_string())
    print("\nA robust call for 10,000 rows with an interval, over one without\n")
    costs = {x: interval_cost(x) for x in structures if x in ("linear", "counts", "outcomes")}
    print(pd.DataFrame(costs).T.round(1).to_string())


if __name__ == "__main__":
    main()
