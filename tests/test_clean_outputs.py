"""What robust mode hands over besides a point: intervals, totals, tail probabilities and marks."""

import bambi as bmb
import dask.array as da
import glms
import numpy as np
import pandas as pd
import pytest
import spoiled
import xarray as xr
from helpers import ONE_SIDED, flat, kept, recorded, regression, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_cpp

pytestmark = [pytest.mark.filterwarnings("ignore:.*look like outliers"), ONE_SIDED]
WIDE = dict(interval="predictive", ci_prob=0.95, random_seed=0)


@pytest.fixture(scope="module")
def line():
    X, y, new, beta = regression(300, m=1000)
    y[:15] += np.linspace(10, 20, 15)
    fit, refit = (
        pymc_cpp.sample_conjugate(X[k:], y[k:], draws=250, random_seed=0) for k in (0, 15)
    )
    truth = new @ beta + np.random.default_rng(1).normal(size=1000)
    return pymc_cpp.Predictor(fit, robust=True), refit, new, truth


def test_a_clean_response_has_a_refits_interval_density_and_totals(line):
    predictor, refit, new, truth = line
    ours = predictor.predict(new, y_new=truth, future_errors=False, **WIDE)
    theirs = pymc_cpp.predict(refit, new, y_new=truth, **WIDE)
    found, wanted = pymc_cpp.summary(ours), pymc_cpp.summary(theirs)
    assert np.mean((found.upper - found.lower) / (wanted.upper - wanted.lower)) == pytest.approx(
        1, abs=0.05
    )
    assert 0.92 < np.mean((found.lower < truth) & (truth < found.upper)) < 0.98
    assert found.log_density.mean() == pytest.approx(wanted.log_density.mean(), abs=0.02)
    totals = [flat(x, "cpp_predictive", "y").sum(axis=1) for x in (ours, theirs)]
    assert totals[0].std() == pytest.approx(totals[1].std(), rel=0.12)
    assert totals[0].mean() == pytest.approx(totals[1].mean(), abs=0.3 * totals[1].std())
    assert ours["cpp_summary"].attrs["future_errors"] == 0


def test_by_default_future_errors_are_as_many_and_as_large_as_those_seen(line):
    predictor, _, new, _ = line
    result = predictor.predict(new[:200], y_new=np.r_[1e4, np.full(199, np.nan)], **WIDE)
    found = pymc_cpp.summary(result)
    errors = flat(result, "cpp_predictive", "y") - found.prediction.to_numpy()
    assert np.mean(errors > 6) == pytest.approx(0.05, abs=0.007)
    assert -9 < errors.min() < errors.max() < 26
    np.testing.assert_allclose(found.upper - found.prediction, 15, atol=2)
    assert found.log_density.min() > -25


@pytest.mark.parametrize("kind", [spoiled.inflated_counts, spoiled.censored_times])
def test_under_a_link_too(kind):
    (case, model, fit), (_, clean_model, refit) = spoiled.fitted(kind), spoiled.fitted(kind, True)
    predictor = pymc_cpp.Predictor(fit, model=model, robust=True)
    new = {key: np.tile(x, 50) for key, x in case.new.items()}
    ours = pymc_cpp.summary(predictor.predict(new, future_errors=False, **WIDE))
    wanted = recorded(table, refit, new, model=clean_model, **WIDE)[0]
    np.testing.assert_allclose(ours.upper, wanted.upper, rtol=0.15)
    drawn = flat(predictor.predict(new, random_seed=0), "cpp_predictive", "y")
    assert 0.5 < drawn.max() / case.data.y.max() < 1.5


def test_the_interval_of_the_mean_is_students(line):
    _, refit, new, _ = line
    found = table(refit, new[:5], interval="mean", ci_prob=0.9)
    means = flat(refit, "posterior", "beta") @ new[:5].T
    half = stats.norm.ppf(0.95) * means.std(axis=0)
    np.testing.assert_allclose(found.upper - found.prediction, half, rtol=0.06)
    np.testing.assert_allclose(found.prediction - found.lower, half, rtol=0.06)


def test_a_classifiers_mean_interval_bounds_the_probability_as_a_refits_does():
    kind = spoiled.outcomes_with_a_code
    (case, model, fit), refit = spoiled.fitted(kind), spoiled.fitted(kind, clean=True)[2]
    found = table(fit, case.new, model=model, robust=True, interval="mean", ci_prob=0.8)
    a, b = (flat(refit, "posterior", x)[:, None] for x in "ab")
    wanted = np.quantile(special.expit(a + b * case.new["x"]), [0.1, 0.9], axis=0)
    np.testing.assert_allclose(found[["lower", "upper"]].T, wanted, atol=0.025)


def test_tail_probabilities_are_calibrated_and_catch_anomalies(line):
    predictor, _, new, truth = line
    y_new = truth + np.r_[8, -8, np.nan, np.zeros(997)]
    found = pymc_cpp.summary(predictor.predict(new, y_new=y_new, per_draw=False)).tail_probability
    assert np.all((found[:2] > 0) & (found[:2] < 1e-4))
    assert np.isnan(found[2])
    assert stats.kstest(found[3:], "uniform").statistic < 0.06


def test_a_counts_tail_probability_is_its_mid_p_value():
    model, fit, new, _ = glms.fitted("negative_binomial")
    y_new = np.resize([0, 2, 15], len(new))
    result = pymc_cpp.predict(
        fit, pd.concat([new] * 20), model=model, y_new=np.tile(y_new, 20), random_seed=0
    )
    drawn = flat(result, "cpp_predictive", "y").reshape(-1, len(new))
    below = np.mean(drawn < y_new, axis=0) + np.mean(drawn == y_new, axis=0) / 2
    found = pymc_cpp.summary(result).tail_probability[: len(new)]
    np.testing.assert_allclose(found, 2 * np.minimum(below, 1 - below), atol=0.03)


def test_ordered_responses_get_each_categorys_probability_under_its_label(tmp_path):
    rng, labels = np.random.default_rng(0), ["poor", "fair/good", "excellent"]
    data = pd.DataFrame({"x": rng.normal(size=100)})
    codes = np.digitize(1.5 * data.x + rng.logistic(size=100), [-1, 1])
    data["y"] = pd.Categorical.from_codes(codes, labels, ordered=True)
    model = bmb.Model("y ~ x", data, family="cumulative")
    settings = dict(chains=2, cores=1, random_seed=0, progressbar=False, inference_method="pymc")
    model.build()
    fit, new = kept("bambi ratings", lambda: model.fit(150, **settings)), data.iloc[:4]
    result = pymc_cpp.predict(fit, new, model=model, robust=True, future_errors=False)
    eta = flat(fit, "posterior", "x")[:, None] * new.x.to_numpy()
    below = special.expit(flat(fit, "posterior", "threshold")[:, None] - eta[..., None])
    wanted = np.diff(below, prepend=0, append=1).mean(axis=0)
    found = pymc_cpp.summary(result)[[f"probability_{x}" for x in labels]]
    np.testing.assert_allclose(found, wanted, atol=0.015)
    result.to_netcdf(tmp_path / "saved.nc")
    saved = xr.load_dataset(tmp_path / "saved.nc", group="cpp_probabilities")
    np.testing.assert_array_equal(saved.probability.sel(category="poor"), found.iloc[:, 0])


@pytest.fixture(scope="module")
def houses():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"one": 1.0, "age": rng.uniform(20, 70, 200), "garage": rng.integers(4, size=200)}
    )
    y = 0.1 * X.age + 0.3 * X.garage + 0.2 * rng.normal(size=200)
    X.loc[:5, "age"] = 99
    return pymc_cpp.Predictor(pymc_cpp.sample_conjugate(X, y, draws=25, random_seed=0), robust=True)


def test_a_code_in_a_new_row_is_marked_and_its_column_named(houses):
    new = pd.DataFrame({"one": 1.0, "age": [40, 99, 98, 40], "garage": [99, 1, 1, 5]}, list("abcd"))
    with pytest.warns(
        pymc_cpp.CPPWarning, match=r"in age .*, garage \(trained on 0 to 3\): a, b\."
    ) as caught:
        assert pymc_cpp.summary(houses.predict(new)).extrapolated.tolist() == [1, 1, 0, 0]
    assert len(caught) == 1
    lazy = houses.predict(da.from_array(new.to_numpy(), 2))
    assert pymc_cpp.summary(lazy).extrapolated.tolist() == [1, 1, 0, 0]


@given(st.floats(-1, 2), st.floats(-1, 2))
def test_a_grid_or_a_forecast_as_long_as_the_data_is_not_marked(houses, age, garage):
    result = houses.predict([[1, 20.001 + 50 * age, 3 * garage]], per_draw=False)
    assert not pymc_cpp.summary(result).extrapolated.item()


@pytest.mark.parametrize("name", ["poisson", "cloglog"])
def test_any_exposure_or_number_of_trials_is_ordinary(name):
    model, fit, new, _ = glms.fitted(name)
    (known,) = set(new) - {"x"}
    far = new.assign(**{known: 1000})
    assert not recorded(table, fit, far, model=model)[0].extrapolated.any()
    assert recorded(table, fit, new.assign(x=30.0), model=model)[0].extrapolated.all()
