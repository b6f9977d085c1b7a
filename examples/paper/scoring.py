"""Score one split of a data set in the paper's way, like for like, and in robust mode."""

import numpy as np
import pandas as pd
from scipy import stats

import pymc_cpp

PRIOR_COV, A0, B0 = 100.0, 0.1, 0.1
COLUMNS = ["paper's scoring", "like for like", "robust=True"]


def map_log_density(X, y, X_test, y_test):
    """The baseline that reproduces the paper's figures: one Normal, with sigma^2 = b_n / a_n."""
    covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / PRIOR_COV)
    beta = covariance @ X.T @ y
    variance = (B0 + y @ (y - X @ beta) / 2) / (A0 + len(y) / 2)
    leverage = np.sum(X_test @ covariance * X_test, axis=1)
    return stats.norm.logpdf(y_test, X_test @ beta, np.sqrt(variance * (1 + leverage)))


def predictor(X, y, X_test, y_test, seed):
    """Fit the paper's model, and return a function from `predict`'s options to its result."""
    fit = pymc_cpp.sample_conjugate(
        X, y, prior_cov=PRIOR_COV, a0=A0, b0=B0, draws=500, chains=1, random_seed=seed
    )
    return lambda **options: pymc_cpp.predict(
        fit, X_test, y_new=y_test, per_draw=False, progressbar=False, **options
    )


def gains(X, y, X_test, y_test, seed, **options):
    """Return each test row's gain in log density, in the three `COLUMNS`."""
    predict = predictor(X, y, X_test, y_test, seed)
    plain, robust = (pymc_cpp.summary(predict(robust=r, **options)) for r in (False, True))
    columns = (
        plain.log_density - map_log_density(X, y, X_test, y_test),
        plain.log_density - plain.plugin_log_density,
        robust.log_density - robust.plugin_log_density,
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def cells(means):
    """Format replicates' mean gains as the mean (standard error), and the share above 0."""
    return [f"{v.mean():z.4f} ({v.sem():.4f}), {np.mean(v > 0):.0%}" for _, v in means.items()]


def markdown(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
