"""The groups: their layout, their storage, and ArviZ's own functions on them."""

import copy
import sys
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flat, groups, regression, table
from scipy import stats

import pymc_cpp
from pymc_cpp._util import progress

X, Y, X_NEW, _ = regression()
ADDED = {"cpp", "cpp_predictive", "cpp_summary", "cpp_diagnostics"}


@pytest.fixture
def fit():
    return pymc_cpp.sample_conjugate(X, pd.Series(Y, name="ozone"), random_seed=0)


def assert_same_groups(first, second):
    assert groups(first).keys() == groups(second).keys()
    for name, group in groups(first).items():
        xr.testing.assert_identical(group, groups(second)[name])


def test_layout_and_untouched_input(fit):
    before = copy.deepcopy(fit)
    result = pymc_cpp.predict(fit, X_NEW)
    assert_same_groups(fit, before)
    assert type(result) is type(fit)
    assert set(groups(result)) == set(groups(fit)) | ADDED
    for group in ("cpp", "cpp_predictive"):
        assert dict(result[group]["ozone"].sizes) == {"chain": 4, "draw": 500, "new_row": 5}
    columns = ["prediction", "plugin", "sd", "converged", "extrapolated"]
    assert list(pymc_cpp.summary(result)) == columns
    for group in ADDED:
        assert result[group].attrs["pymc_cpp_version"] == pymc_cpp.__version__
        assert result[group].attrs["divergence"] == "dpd"


def test_extending_replaces_all_earlier_groups(fit):
    assert pymc_cpp.predict(fit, X_NEW, extend_inferencedata=True) is fit
    assert "cpp" not in groups(pymc_cpp.predict(fit, X_NEW[:2], approach="II"))
    assert "cpp" in groups(fit)
    pymc_cpp.predict(fit, X_NEW[:2], per_draw=False, extend_inferencedata=True)
    assert ADDED & set(groups(fit)) == {"cpp_summary", "cpp_diagnostics"}
    assert len(pymc_cpp.summary(fit)) == 2


def test_a_datatree_gives_a_datatree_on_either_stack(fit):
    assert isinstance(pymc_cpp.predict(xr.DataTree.from_dict(groups(fit)), X_NEW), xr.DataTree)


def test_the_summary_does_not_depend_on_per_draw(fit):
    pd.testing.assert_frame_equal(table(fit, X_NEW), table(fit, X_NEW, per_draw=False))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([9, 7, 7, 3, 1]),
        pd.Index(list("abcdé")),
        pd.Index([1, "b", None, 4.5, 5]),
        pd.Index([5, 4, 3, 2, 1], dtype="Int64"),
        pd.CategoricalIndex(list("abcde")),
        pd.date_range("2020", periods=5, tz="Asia/Tokyo"),
        pd.period_range("2020", periods=5, freq="M"),
        pd.MultiIndex.from_arrays([list("aabbc"), range(5)]),
    ],
    ids=lambda index: str(index.dtype),
)
@pytest.mark.filterwarnings("ignore:The cross-validated score is flat")
@pytest.mark.many_cases(stacks=2)
def test_netcdf_round_trip(fit, index, tmp_path):
    options = dict(y_new=np.zeros(5), interval="jackknife+", alpha="auto", robust=True)
    result = pymc_cpp.predict(fit, pd.DataFrame(X_NEW, index=index), **options)
    result.to_netcdf(tmp_path / "result.nc")
    reloaded = az.from_netcdf(tmp_path / "result.nc")
    assert_same_groups(reloaded, result)
    pd.testing.assert_frame_equal(table(reloaded, X_NEW), table(fit, X_NEW))


def test_a_file_of_format_1_still_opens():
    saved = az.from_netcdf(Path(__file__).parent / "saved" / "format_1.nc")
    assert set(groups(saved)) >= ADDED
    options = dict(y_new=np.zeros(5), interval="predictive", ci_prob=0.9)
    today = table(saved, X_NEW, **options).drop(columns=["extrapolated", "tail_probability"])
    pd.testing.assert_frame_equal(pymc_cpp.summary(saved), today)


def test_arviz_reads_the_groups(fit):
    result = pymc_cpp.predict(fit, X_NEW, random_seed=0)
    found = az.summary(result, group="cpp", round_to=6)["mean"].astype(float)
    np.testing.assert_allclose(found, pymc_cpp.summary(result).prediction, atol=1e-4)
    if az.__version__.startswith("0."):
        assert az.plot_posterior(result, group="cpp_predictive").size >= 5
    else:
        assert az.plot_dist(result, group="cpp_predictive").viz["plot"]["ozone"].size == 5


def test_predictive_draws_are_seeded_and_spread_as_stated(fit):
    def draws(seed):
        return flat(pymc_cpp.predict(fit, X_NEW, random_seed=seed), "cpp_predictive", "ozone")

    np.testing.assert_array_equal(draws(1), draws(1))
    np.testing.assert_array_equal(draws(np.random.default_rng(1)), draws(np.random.default_rng(1)))
    assert not np.array_equal(draws(1), draws(2))
    summary = table(fit, X_NEW)
    z = (draws(1) - summary.prediction.to_numpy()) / summary.sd.to_numpy()
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    covariance = X_NEW @ np.linalg.solve(X.T @ X, X_NEW.T) + np.eye(5)
    expected = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(np.corrcoef(z.T), expected, atol=0.07)


@pytest.mark.parametrize(("progressbar", "terminal"), [(True, "1"), (False, "1"), (True, "0")])
def test_long_runs_show_a_bar_and_leave_none(fit, progressbar, terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setenv("TERM", "xterm")
    pymc_cpp.predict(fit, X_NEW, progressbar=progressbar)
    shown = capsys.readouterr().err
    if progressbar and terminal == "1":
        assert "Predicting" in shown
        assert shown.endswith("\x1b[2K")  # erases the line
    else:
        assert not shown.strip()


def test_a_notebook_gets_one_output_without_escape_codes(fit, capsys, monkeypatch):
    shown, updates = [], []
    handle = SimpleNamespace(
        display=lambda x, raw: shown.append(x), update=lambda x, raw: updates.append(x)
    )
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=lambda: handle)
    )
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    pymc_cpp.predict(fit, X_NEW)
    assert len(shown) == 1
    assert updates[-1] == {"text/plain": ""}
    assert capsys.readouterr().err == ""
