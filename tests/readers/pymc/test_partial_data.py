"""Masks, censoring in a Potential, and imputed predictors, against the usual way to write each."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import changed, flat, kept, recorded, sample, table

import pymc_cpp

N, NEW = 80, {"x": np.array([-1.0, 0.3, 1.5])}
_rng = np.random.default_rng(0)
X, LIMIT = _rng.normal(size=N), _rng.uniform(0.7, 3, N)
TIME = np.minimum(np.exp(0.5 * X) * _rng.weibull(2, N), LIMIT)
SEEN, WRONG = TIME < LIMIT, np.flatnonzero(TIME < LIMIT)[:3]
TIME[WRONG] *= 200
pytestmark = pytest.mark.filterwarnings("ignore::pymc_cpp.CPPWarning")


def survival(spelling):
    with pm.Model() as model:
        shape = pm.Gamma("shape", 2, 1)
        scale = pt.exp(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X))
        if spelling == "censored":
            time = pm.Weibull.dist(shape, scale)
            pm.Censored("y", time, None, np.where(SEEN, np.inf, TIME), observed=TIME)
            return model
        seen, rest = map(np.flatnonzero if spelling == "numbers" else np.asarray, (SEEN, ~SEEN))
        pm.Weibull("y", shape, scale[seen], observed=TIME[seen])
        terms = -((TIME[rest] / scale[rest]) ** shape)
        pm.Potential("rest", {"numbers": terms.sum(), "other": pt.exp(terms)}.get(spelling, terms))
    return model


@pytest.mark.parametrize("spelling", ["mask", "numbers"])
@pytest.mark.many_cases(stacks=2)
def test_censored_rows_in_a_potential_are_a_censored_likelihood(spelling):
    usual, model = survival("censored"), survival(spelling)
    idata = changed(kept("survival", lambda: sample(usual, 200)), observed_data=None)
    for robust in False, True:
        ours, wanted = (table(idata, NEW, model=x, robust=robust) for x in (model, usual))
        np.testing.assert_allclose(ours.astype(float), wanted.astype(float), rtol=1e-5)
    suspects = pymc_cpp.outliers(idata, model=model).sort_index()
    np.testing.assert_allclose(suspects.observed, TIME, rtol=1e-6)
    np.testing.assert_array_equal(np.flatnonzero(suspects.outlier), WRONG)
    ours, wanted = (
        pymc_cpp.robust_posterior(idata, model=x, random_seed=0) for x in (model, usual)
    )
    for name in "shape", "b":
        first, second = (flat(x, "posterior", name) for x in (ours, wanted))
        assert first.mean() == pytest.approx(second.mean(), abs=0.25 * second.std())


def test_with_no_predictor_the_censored_rows_follow_the_events():
    times, seen = np.r_[TIME[SEEN], TIME[~SEEN]], np.arange(N) < SEEN.sum()
    with pm.Model() as usual:
        time = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pt.exp(pm.Normal("a")))
        pm.Censored("y", time, None, np.where(seen, np.inf, times), observed=times)
    with pm.Model() as model:
        shape, scale = pm.Gamma("shape", 2, 1), pt.exp(pm.Normal("a"))
        pm.Weibull("y", shape, scale, observed=times[seen])
        pm.Potential("rest", -((times[~seen] / scale) ** shape))
    idata = changed(kept("survival alike", lambda: sample(usual, 200)), observed_data=None)
    ours, wanted = (pymc_cpp.outliers(idata, model=x).sort_index() for x in (model, usual))
    pd.testing.assert_frame_equal(ours, wanted, rtol=2e-3, check_names=False)


def test_another_potential_is_not_taken_for_censoring():
    idata = kept("survival", lambda: sample(survival("censored"), 200))
    idata = changed(idata, observed_data=None, sample_stats=None)
    result = pymc_cpp.predict(idata, NEW, model=survival("other"))
    assert "approximation to the prior of a, b" in result["cpp"].attrs["approximation"]
    assert result["cpp_diagnostics"]["outlier"].size == SEEN.sum()
    said = recorded(pymc_cpp.outliers, idata, model=survival("other"))[1]
    assert "Potential 'rest' count as part of the prior" in said


def test_rows_that_a_mask_leaves_out_have_no_response():
    y = 1 + X + np.random.default_rng(2).normal(size=N)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", X)
        pm.Normal("y", mean[SEEN], 1, observed=y[SEEN])
    design = np.c_[np.ones(N), X][SEEN]
    exact = pymc_cpp.sample_conjugate(design, y[SEEN], prior_cov=1, sigma=1, random_seed=0)
    beta = exact["posterior"]["beta"]
    posterior = beta[..., 0].to_dataset(name="a").assign(b=beta[..., 1].variable).drop_vars("coef")
    idata = changed(exact, posterior=posterior, observed_data=None, constant_data=None)
    result = pymc_cpp.predict(idata, NEW, model=model)
    wanted = table(exact, np.c_[np.ones(3), NEW["x"]])
    np.testing.assert_allclose(pymc_cpp.summary(result).prediction, wanted.prediction, atol=1e-8)
    np.testing.assert_array_equal(result["cpp_diagnostics"]["y_dim_0"], np.flatnonzero(SEEN))


@pytest.mark.filterwarnings("ignore:Data in x contains missing")
@pytest.mark.parametrize("matrix", [False, True])
def test_complete_rows_are_predicted_after_imputed_predictors(matrix):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(N, 2) if matrix else N)
    y = 2 * x.reshape(N, -1).sum(axis=1) + rng.normal(0, 0.3, N) + 9 * (np.arange(N) >= N - 4)
    x[np.unravel_index([0, 5, 12], x.shape)] = np.nan
    with pm.Model() as model:
        filled, slope = pm.Normal("x", observed=x), pm.Normal("b", 0, 3, shape=x.shape[1:])
        pm.Normal("y", pm.Normal("a") + pt.dot(filled, slope), pm.HalfNormal("s"), observed=y)
    idata = kept(f"imputed {x.ndim}", lambda: sample(model, 300))
    new = np.ones((2, *x.shape[1:])) * (np.c_[[-1.0, 2.0]] if matrix else [-1.0, 2.0])
    ours = table(idata, {"x": new}, model=model, robust=True)
    own = (
        flat(idata, "posterior", "a")
        + new.reshape(2, -1) @ flat(idata, "posterior", "b").reshape(600, -1).T
    )
    np.testing.assert_allclose(ours.plugin, own.mean(axis=1), atol=0.2 * own.std(axis=1).min())
    np.testing.assert_allclose(ours.prediction, 2 * new.reshape(2, -1).sum(axis=1), atol=0.3)
    by_value = table(idata, new, model=model, X=x, robust=True)
    np.testing.assert_allclose(by_value.prediction, ours.prediction)
    clean, _ = recorded(pymc_cpp.robust_posterior, idata, model=model, random_seed=0)
    assert set(clean["posterior"]) == set(idata["posterior"])
    assert flat(clean, "posterior", "s").mean() == pytest.approx(0.3, rel=0.25)
