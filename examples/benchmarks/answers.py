"""Check the answers that the benchmarks time, by algebra that shares no code with the package."""

import numpy as np
from scipy.optimize import brentq

import pymc_cpp

ROWS = 20


def _of_covariance(covariance):
    precision = np.linalg.inv(covariance)
    return np.diag(precision), precision.__matmul__


def _of_basis(design, sd):
    """The same, by Woodbury's identity, for standard Normal coefficients."""
    weight = np.ones(design.shape[0]) / sd**2
    inner = np.linalg.inv((design.T * weight @ design).toarray() + np.eye(design.shape[1]))
    pieces = (design[i : i + 2000] for i in range(0, len(weight), 2000))
    explained = np.concatenate([x.multiply(x @ inner).sum(axis=1) for x in pieces])

    def times(vector):
        return weight * (vector - design @ (inner @ (weight * vector @ design)))

    return weight - weight**2 * explained, times


def minimiser(work, draw):
    """DPD at alpha = 1, from the precision matrices without and with the first new row."""

    def precision(rows):
        if work.basis:
            return _of_basis(*work.basis(draw, rows))
        return _of_covariance(work.covariance(draw, rows))

    y = work.train["y"]
    own, own_times = precision(work.train)
    joint, times = precision(
        {k: np.concatenate([x, work.new[k][:1]]) for k, x in work.train.items()}
    )
    at_zero, by_new = times(np.r_[y, 0]), times(np.r_[0 * y, 1])
    gap, slope = at_zero[:-1] / joint[:-1] - own_times(y) / own, by_new[:-1] / joint[:-1]
    total = 1 / own + 1 / joint[:-1]

    def score(a):
        delta = gap + slope * a
        return np.sum(slope * delta * total**-1.5 * np.exp(-(delta**2) / (2 * total)))

    plugin = -at_zero[-1] / joint[-1]
    return brentq(score, plugin - 2, plugin + 2, xtol=1e-12)


def check_non_gaussian(work, idata, result):
    """The plug-in against the draws, and CPP against quadrature for every row."""
    draws = {k: x.values.reshape(work.draws, *x.shape[2:]) for k, x in idata["posterior"].items()}
    means, found = work.means(draws, work.X_new(ROWS)), pymc_cpp.summary(result)[:ROWS]
    np.testing.assert_allclose(found.plugin, means.mean(axis=0), rtol=1e-9)
    options = {"model": work.build(work.train), "tolerance": 1e-4, "progressbar": False}
    refined = pymc_cpp.summary(pymc_cpp.predict(idata, work.X_new(ROWS), **options))
    error = np.max(np.abs(found.prediction - refined.prediction) / means.std(axis=0))
    assert error < 0.1, error
    return f"{error:.2f} posterior sd"


def check(work, idata, result):
    """Assert that a result keeps its promise, and return the error in the promise's unit."""
    if work.means:
        return check_non_gaussian(work, idata, result)
    found = result["cpp"]["y"].isel(new_row=slice(ROWS)).to_numpy()
    strict = result["cpp"].attrs["tolerance"] != "monte carlo"
    exact = found
    if not strict:
        options = {"model": work.build(work.train), "tolerance": 0, "progressbar": False}
        exact = pymc_cpp.predict(idata, work.X_new(ROWS), **options)["cpp"]["y"].to_numpy()
    first, errors = exact[0, :, 0], []
    for draw in first.argmin(), first.argmax():
        values = {name: x.values[0, draw] for name, x in idata["posterior"].data_vars.items()}
        errors.append(abs(first[draw] - minimiser(work, values)))
    error = max(errors) / float(result["cpp_summary"]["sd"][0])
    assert error < 1e-6, error
    if strict:
        return f"{error:.0e} sd"
    sd = result["cpp_summary"]["sd"].to_numpy()[:ROWS]
    error = np.max(np.abs((found - exact).mean((0, 1))) / sd)
    assert error < 0.01, error
    return f"{error:.0e} sd in the mean"
