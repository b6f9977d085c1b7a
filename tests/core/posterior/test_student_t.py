"""A Student-t fit."""

import numpy as np
import pymc as pm
from helpers import ONE_SIDED, flat, kept, regression, sample, table
from scipy import stats

import pymc_cpp


def least_squares(X, y):
    return np.linalg.lstsq(X, y)[0]


def flagged(result):
    return list(np.flatnonzero(result["cpp_diagnostics"]["outlier"]))


@ONE_SIDED
def test_a_student_t_fit_is_read_as_a_scale_mixture():
    X, y, X_new, _ = regression(60)
    y[:5] += 15
    with pm.Model() as model:
        mean = pm.Data("X", X) @ pm.Normal("b", 0, 5, shape=3)
        pm.StudentT("y", nu=3, mu=mean, sigma=pm.HalfNormal("s", 2), observed=y)
    idata, y_new = kept("student_t", lambda: sample(model, 1000)), np.array([0, 1, -2, 9, 30.0])
    result = pymc_cpp.predict(idata, X_new, model=model, y_new=y_new)
    assert "scale mixture" in result["cpp"].attrs["approximation"]
    assert flagged(result) == [0, 1, 2, 3, 4]
    means, summary = flat(idata, "posterior", "b") @ X_new.T, pymc_cpp.summary(result)
    np.testing.assert_allclose(summary.plugin, means.mean(axis=0))
    assert (
        (np.abs(summary.prediction - summary.plugin) / means.std(axis=0)).between(1e-6, 0.5).all()
    )
    density = stats.t.pdf(y_new, 3, means, flat(idata, "posterior", "s")[:, None]).mean(axis=0)
    np.testing.assert_allclose(summary.plugin_log_density, np.log(density))
    robust = table(idata, X_new, model=model, robust=True)
    np.testing.assert_allclose(robust.prediction, X_new @ least_squares(X[5:], y[5:]), atol=0.1)


def test_a_sampled_nu_is_taken_from_each_draw():
    X, y, X_new, _ = regression(60)
    y[:5] += 15
    with pm.Model() as model:
        mean = pm.Data("X", X) @ pm.Normal("b", 0, 5, shape=3)
        pm.StudentT(
            "y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=pm.HalfNormal("s", 2), observed=y
        )
    idata, y_new = (
        kept("student_t with nu", lambda: sample(model, 150)),
        np.array([0, 1, -2, 9, 30.0]),
    )
    summary = table(idata, X_new, model=model, y_new=y_new)
    b, s, nu = (flat(idata, "posterior", name) for name in ("b", "s", "nu"))
    density = stats.t.pdf(y_new, nu[:, None], b @ X_new.T, s[:, None]).mean(axis=0)
    np.testing.assert_allclose(summary.plugin, b.mean(axis=0) @ X_new.T)
    np.testing.assert_allclose(summary.plugin_log_density, np.log(density))
