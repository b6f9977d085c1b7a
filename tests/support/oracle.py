"""CPP by brute force: refit for every row, and search the whole line. Shares no package code."""

import numpy as np
from scipy.optimize import brentq

DIVERGENCES = [("bhattacharyya", 1.0), ("hellinger", 1.0), ("dpd", 1.0), ("dpd", 0.3)]


def linear_joint(X, X_new, prior_mean, prior_cov, noise):
    """Mean and covariance of the training responses followed by the new ones."""
    stacked = np.vstack([X, X_new])
    p = stacked.shape[1]
    prior_cov = prior_cov * np.eye(p) if np.ndim(prior_cov) < 2 else prior_cov
    covariance = stacked @ prior_cov @ stacked.T + noise * np.eye(len(stacked))
    return stacked @ (prior_mean * np.ones(p)), covariance


def conditional(mean, cov, target, given, values):
    """Mean and variance of one response given others, and the weights of those."""
    weights = np.linalg.solve(cov[np.ix_(given, given)], cov[given, target])
    centre = mean[target] + weights @ (values - mean[given])
    return centre, cov[target, target] - weights @ cov[given, target], weights


def plugin(mean, cov, y, row):
    return conditional(mean, cov, len(y) + row, np.arange(len(y)), y)[:2]


def new_covariance(cov, n):
    """Covariance of the new responses, given the first n."""
    return cov[n:, n:] - cov[n:, :n] @ np.linalg.solve(cov[:n, :n], cov[:n, n:])


def refits(mean, cov, y, row):
    """For each row left out: the gap in means at a = 0, its slope in a, and both variances."""
    n, table = len(y), []
    for i in range(n):
        others = np.delete(np.arange(n), i)
        loo_mean, loo_var, _ = conditional(mean, cov, i, others, y[others])
        at_zero, swapped_var, weights = conditional(
            mean, cov, i, np.r_[others, n + row], np.r_[y[others], 0.0]
        )
        table.append((loo_mean - at_zero, -weights[-1], loo_var, swapped_var))
    return np.array(table)


def varying_part(gap, loo_var, swapped_var, name, alpha):
    """The divergence less its value at gap = 0, from the Gaussian integrals."""
    total = loo_var + swapped_var
    if name == "bhattacharyya":
        return gap**2 / (4 * total)
    if name == "hellinger":
        affinity = np.sqrt(2 * np.sqrt(loo_var * swapped_var) / total)
        return -affinity * np.expm1(-(gap**2) / (4 * total))
    mixed = loo_var + alpha * swapped_var
    depth = (1 + 1 / alpha) * (2 * np.pi * loo_var) ** (-alpha / 2) * np.sqrt(loo_var / mixed)
    return -depth * np.expm1(-alpha * gap**2 / (2 * mixed))


def objective(table, a, name="dpd", alpha=1.0):
    gap, slope, loo_var, swapped_var = table.T
    moved = gap + slope * np.asarray(a)[..., None]
    return varying_part(moved, loo_var, swapped_var, name, alpha).sum(axis=-1)


def minimiser(table, name="dpd", alpha=1.0):
    """Grid every well, then polish each dip with a complex-step derivative."""
    gap, slope, loo_var, _ = table[np.abs(table[:, 1]) > 1e-9 * np.abs(table[:, 1]).max()].T
    centres, widths = -gap / slope, np.sqrt(loo_var) / np.abs(slope)
    span = np.ptp(centres) + 1e-6 * widths.min()
    narrow = widths < span
    grid = np.union1d(
        np.linspace(centres.min() - span, centres.max() + span, 601),
        centres[narrow, None] + widths[narrow, None] * np.linspace(-3, 3, 31),
    )

    def score(a):
        return objective(table, a + 1e-30j * span, name, alpha).imag

    scores = score(grid)
    dips = np.flatnonzero((scores[:-1] < 0) & (scores[1:] >= 0))
    minima = [brentq(score, grid[i], grid[i + 1], xtol=1e-13 * span) for i in dips]
    return min(minima, key=lambda a: objective(table, a, name, alpha))
