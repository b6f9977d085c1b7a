"""The paper's simulations. Its figures are Roy and Ghosh's: the mean gain (standard error)."""

import numpy as np
import pandas as pd
from scoring import COLUMNS, cells, gains, markdown, predictor

import pymc_cpp

# The paper leaves these open. They were fixed beforehand, and not tuned to its figures.
OUTLIER_SD, TEST_ROWS = 10.0, 100
DEFAULTS = {"n": 200, "p": 6, "sigma": 1.0, "share": 0.1}
TABLES = [
    (
        "Share of outliers",
        "share",
        {},
        {0.03: "0.2535 (0.0466)", 0.04: "0.1816 (0.0269)", 0.05: "0.1568 (0.0304)"},
    ),
    (
        "The DPD's alpha",
        "alpha",
        {},
        {
            0.1: "0.0358 (0.0025)",
            0.3: "0.0413 (0.0037)",
            0.5: "0.0410 (0.0031)",
            0.75: "0.0440 (0.0032)",
            1: "0.0463 (0.0046)",
            1.5: "0.0353 (0.0022)",
            2: "0.0449 (0.0034)",
        },
    ),
    (
        "Training rows",
        "n",
        {"p": 4},
        {
            50: "0.7595 (0.1931)",
            100: "0.2126 (0.0393)",
            200: "0.0734 (0.0100)",
            400: "0.0288 (0.0015)",
        },
    ),
    (
        "Predictors",
        "p",
        {},
        {
            2: "0.0610 (0.0041)",
            4: "0.0615 (0.0039)",
            6: "0.0823 (0.0171)",
            10: "0.061 to 0.082",
            15: "0.061 to 0.082",
        },
    ),
    (
        "Noise",
        "sigma",
        {},
        {0.5: "0.0753 (0.0101)", 1: "0.0597 (0.0046)", 2: "0.0685 (0.0082)", 4: "0.0609 (0.0059)"},
    ),
    (
        "Clean data",
        "divergence",
        {"share": 0.0},
        {"dpd": "0.0007 (0.0001)", "hellinger": "0.0010 (0.0002)"},
    ),
]


def simulate(seed, n, p, sigma, share):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + TEST_ROWS, p))
    X = (X - X[:n].mean(axis=0)) / X[:n].std(axis=0)
    y = X @ np.r_[1, -1, 0.5, np.zeros(p)][:p] + sigma * rng.normal(size=len(X))
    for part in (y[:n], y[n:]):
        count = round(share * len(part))
        part[:count] += OUTLIER_SD * rng.normal(size=count)
    return X[:n], y[:n], X[n:], y[n:]


def tables(replicates):
    for title, varied, fixed, published in TABLES:
        rows = []
        for value, figure in published.items():
            options = DEFAULTS | fixed | {varied: value}
            design = {key: options.pop(key) for key in DEFAULTS}
            means = [gains(*simulate(s, **design), s, **options).mean() for s in range(replicates)]
            rows.append([value, figure, *cells(pd.DataFrame(means))])
        if len({tuple(row[2:]) for row in rows}) == 1 < len(rows):  # say it once
            figures = sorted(figure.split()[0] for figure in published.values())
            rows = [
                [", ".join(map(str, published)), f"{figures[0]} to {figures[-1]}", *rows[0][2:]]
            ]
        yield markdown(title, [varied, "paper", *COLUMNS], rows)


def approaches(replicates):
    rows = []
    for n in (20, 50, 200):
        lines = []
        for seed in range(replicates):
            predict = predictor(*simulate(seed, **DEFAULTS | {"n": n}), seed)
            first, second = (pymc_cpp.summary(predict(approach=a)) for a in ("I", "II"))
            lines.append(
                [
                    np.mean(abs(first.prediction - second.prediction) / first.sd),
                    np.mean(abs(first.prediction - first.plugin) / first.sd),
                    np.mean(second.log_density - first.log_density),
                ]
            )
        rows.append(
            [n, *(f"{v.mean():.1e} ({v.sem():.0e})" for _, v in pd.DataFrame(lines).items())]
        )
    header = ["n", "I from II, in sd", "I from the plug-in, in sd", "gain of II over I"]
    return markdown("Approaches I and II", header, rows)
