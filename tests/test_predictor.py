"""A Predictor gives what predict does, stands alone, and does its preparation once."""

import gc
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zoo
from helpers import groups, regression, table, thinned

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")
REQUEST = dict(y_new=zoo.NEW.y.to_numpy(), interval="predictive", ci_prob=0.8, random_seed=3)


def assert_same(first, second):
    assert groups(first).keys() == groups(second).keys()
    for name, group in groups(first).items():
        xr.testing.assert_identical(group, groups(second)[name])


@pytest.mark.parametrize(
    "name", ["slope_vector", "correlated_effects", "gp_marginal", "hsgp_numpy"]
)
@pytest.mark.parametrize(
    "options", [{}, {"robust": True, "approach": "II"}], ids=["plain", "robust"]
)
@pytest.mark.many_cases(stacks=2)
def test_it_equals_predict_and_outlives_its_model(name, options):
    case, idata = zoo.CASES[name], thinned(zoo.fitted(name)[1], slice(20))
    model, options = case.build(zoo.TRAIN), options | case.options
    expected = pymc_cpp.predict(idata, case.new, model=model, **options, **REQUEST)
    predictor, alive = pymc_cpp.Predictor(idata, model=model, **options), weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
    for each in (predictor, pickle.loads(pickle.dumps(predictor))):
        assert_same(each.predict(case.new, **REQUEST), expected)


def test_later_changes_to_model_fit_and_results_do_not_reach_it():
    case = zoo.CASES["centred_intercepts"]
    idata = zoo.fitted("centred_intercepts")[1].copy()
    with case.build(zoo.TRAIN):
        predictor = pymc_cpp.Predictor(idata)
        first = predictor.predict(zoo.NEW, random_seed=0)
        expected = first.copy(deep=True) if isinstance(first, xr.DataTree) else first.copy()
        pm.set_data({"z": np.zeros(zoo.N)})
    del idata["observed_data"]
    first["cpp_diagnostics"]["loo_mean"].values[:] = 0
    assert_same(predictor.predict(zoo.NEW, random_seed=0), expected)


@pytest.mark.slow
def test_in_a_new_process(tmp_path):
    model, idata = zoo.fitted("centred_intercepts")
    (tmp_path / "saved").write_bytes(pickle.dumps(pymc_cpp.Predictor(idata, model=model)))
    code = (
        "import pickle; predictor = pickle.load(open('saved', 'rb'));"
        "print(predictor.predict({'z': [1], 'g': [2]})['cpp_summary']['prediction'].item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(
        table(idata, {"z": [1], "g": [2]}, model=model).prediction[0]
    )


def test_threads_share_one():
    model, idata = zoo.fitted("hsgp")
    predictor, rows = pymc_cpp.Predictor(idata, model=model), np.linspace(-2, 2, 12)
    with ThreadPoolExecutor(4) as pool:
        found = [
            pymc_cpp.summary(x).prediction[0] for x in pool.map(predictor.predict, rows[:, None])
        ]
    np.testing.assert_allclose(found, table(idata, rows, model=model).prediction, atol=1e-9)


def test_the_training_rows_are_judged_and_factorised_once(monkeypatch):
    X, y, X_new, _ = regression(60)
    y[0] += 50
    with pytest.warns(pymc_cpp.CPPWarning, match="look like outliers"):
        predictor = pymc_cpp.Predictor(pymc_cpp.sample_conjugate(X, y, random_seed=0))
    expected = pymc_cpp.summary(predictor.predict(X_new))
    monkeypatch.delattr("pymc_cpp.core.linalg.conditioning.DensePosterior")
    assert pymc_cpp.summary(predictor.predict(X_new)).equals(expected)


def test_a_pickle_from_other_versions_says_so_before_it_is_opened():
    predictor = pymc_cpp.Predictor(pymc_cpp.sample_conjugate(*regression()[:2], draws=5))
    versions, _ = predictor.__getstate__()
    for state, cause in [
        (b"a payload with no versions", "an earlier release"),
        ((versions | {"Python": "3.9"}, b"foreign bytecode"), "Python 3.9, and this is 3.1"),
    ]:
        with pytest.raises(pickle.UnpicklingError, match=f"pickled by {cause}.* again"):
            predictor.__setstate__(state)


def test_a_pickle_does_not_need_the_file_of_its_fit(tmp_path):
    X, y, X_new, _ = regression()
    fit, path = pymc_cpp.sample_conjugate(X, y, draws=20, random_seed=0), tmp_path / "fit.nc"
    fit.to_netcdf(str(path))
    saved = pickle.dumps(pymc_cpp.Predictor(az.from_netcdf(str(path))))
    gc.collect()
    path.unlink()
    result = groups(pickle.loads(saved).predict(X_new))
    for name, group in groups(fit).items():
        xr.testing.assert_equal(result[name], group)
