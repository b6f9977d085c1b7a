"""ArviZ's own predictive plots, on what they draw of the new rows."""

from pathlib import Path

import arviz as az
import glms
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import flat, groups

import pymc_cpp

OLD = az.__version__.startswith("0.")
rng = np.random.default_rng(0)
X = pd.DataFrame({"one": 1.0, "dose in mg": rng.uniform(0, 5, 70)})
Y = 100 + 2 * X["dose in mg"].to_numpy() + rng.uniform(-1.5, 1.5, 70)
FIT = pymc_cpp.sample_conjugate(X[:40], Y[:40], prior_cov=1e6, draws=100, random_seed=0)
DOSE, Y_NEW = X["dose in mg"].to_numpy()[40:], Y[40:]


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    path = tmp_path_factory.mktemp("view") / "result.nc"
    pymc_cpp.predict(FIT, X[40:], y_new=Y_NEW, random_seed=0).to_netcdf(path)
    return pymc_cpp.as_posterior_predictive(az.from_netcdf(path))


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def drawn():
    """Every line and set of markers in the current figure, as arrays of shape (points, 2)."""
    axes = plt.gcf().axes
    lines = [line.get_xydata() for axis in axes for line in axis.lines]
    return lines + [np.asarray(x.get_offsets()) for axis in axes for x in axis.collections]


def has_points(values, column):
    return any(
        len(x) == len(values) and np.allclose(np.sort(x[:, column]), np.sort(values))
        for x in drawn()
    )


def test_the_groups(view):
    assert type(view) is type(FIT)
    assert set(groups(view)) == {"posterior_predictive", "observed_data", "constant_data"}
    np.testing.assert_array_equal(view["observed_data"]["y"], Y_NEW)
    np.testing.assert_array_equal(view["constant_data"]["dose in mg"], DOSE)
    np.testing.assert_array_equal(view["posterior_predictive"]["new_row"], X.index[40:])


def test_the_predictive_check_is_of_the_new_rows(view):
    az.plot_ppc(view, kind="cumulative", num_pp_samples=5) if OLD else az.plot_ppc_dist(
        view, kind="ecdf", num_samples=5
    )
    ends = [[x[:, 0].min(), x[:, 0].max()] for x in drawn() if len(x) > 1]
    assert any(np.allclose(end, [Y_NEW.min(), Y_NEW.max()], atol=0.05) for end in ends)


def test_the_regression_plot(view):
    az.plot_lm("y", view, x="dose in mg") if OLD else az.plot_lm(view, x="dose in mg", y="y")
    assert has_points(DOSE, 0)
    assert has_points(Y_NEW, 1)


@pytest.mark.skipif(OLD, reason="ArviZ 0 has no such plot")
def test_the_interval_plot(view):
    az.plot_ppc_interval(view, point_estimate="mean")
    assert has_points(Y_NEW, 1)
    assert has_points(flat(view, "posterior_predictive", "y").mean(axis=0), 1)


def test_the_calibration_plot_notices_a_shift(view):
    def departure(shown):
        plt.close("all")
        az.plot_bpv(shown, kind="u_value") if OLD else az.plot_ppc_pit(shown)
        return max(np.ptp(x[:, 1]) for x in drawn() if len(x) > 2)

    shifted = pymc_cpp.predict(FIT, X[40:], y_new=Y_NEW + 4, random_seed=0)
    assert departure(pymc_cpp.as_posterior_predictive(shifted)) > 2 * departure(view)


@pytest.mark.parametrize("name", ["poisson", "logit"])
def test_counts_and_outcomes_stay_whole(name):
    model, idata, _, _ = glms.fitted(name)
    y = glms.CASES[name][1]
    shown = pymc_cpp.as_posterior_predictive(
        pymc_cpp.predict(idata, glms.ALL[["x", "hours"]], model=model, y_new=y)
    )
    assert shown["observed_data"]["y"].dtype.kind == "i"
    if OLD:
        az.plot_ppc(shown, kind="cumulative", num_pp_samples=5)
        assert has_points(y, 0)
    elif name == "poisson":
        az.plot_ppc_rootogram(shown)
        assert any(np.isclose(x, [0, np.sum(y == 0)]).all(axis=1).any() for x in drawn())
    else:
        az.plot_ppc_pava(shown)
        rising = [x for x in drawn() if len(x) > 10]
        assert np.abs(rising[0][:, 0] - rising[0][:, 1]).mean() < 0.15


def test_unscored_rows_are_left_out_and_any_table_is_kept(tmp_path):
    new = X[40:43].assign(
        note=pd.Categorical(["a", None, "c"]), when=pd.date_range("2020", periods=3, tz="UTC")
    )
    result = pymc_cpp.predict(FIT, new, y_new=[103, np.nan, 104])
    result.to_netcdf(tmp_path / "result.nc")
    shown = pymc_cpp.as_posterior_predictive(result)
    assert list(shown["constant_data"]["note"].values) == ["a", "c"]
    assert shown["posterior_predictive"].sizes["new_row"] == 2
    bare = pymc_cpp.as_posterior_predictive(pymc_cpp.predict(FIT, X[40:].to_numpy()))
    assert "observed_data" not in groups(bare)
    np.testing.assert_array_equal(bare["constant_data"]["x1"], DOSE)
    with pytest.raises(ValueError, match="per_draw=True"):
        pymc_cpp.as_posterior_predictive(pymc_cpp.predict(FIT, X[40:], per_draw=False))


def test_a_file_of_format_1_still_plots():
    saved = az.from_netcdf(Path(__file__).parent / "saved" / "format_1.nc")
    shown = pymc_cpp.as_posterior_predictive(saved)
    np.testing.assert_array_equal(
        shown["observed_data"][saved["cpp"].attrs["var_name"]], np.zeros(5)
    )
    assert len(pymc_cpp.plots.plot_predictive(saved)) == 5
    assert len(pymc_cpp.plots.plot_conformity(saved).collections[0].get_offsets()) == 40
    assert len(pymc_cpp.plots.plot_gain(saved)[0].lines[0].get_ydata()) == 5


def test_names_with_a_slash_can_be_saved(tmp_path):
    named = X.rename(columns={"one": "price_m2", "dose in mg": "price/m2"}).rename_axis("a/b")
    y = pd.Series(Y, named.index, name="cost/day")
    fit = pymc_cpp.sample_conjugate(named[:40], y[:40], prior_cov=1e6, draws=20, random_seed=0)
    result = pymc_cpp.predict(fit, named[40:], y_new=y[40:])
    result.to_netcdf(str(tmp_path / "result.nc"))
    pymc_cpp.as_posterior_predictive(result).to_netcdf(str(tmp_path / "view.nc"))
    columns = az.from_netcdf(str(tmp_path / "view.nc"))["constant_data"]
    np.testing.assert_array_equal(columns["price_m2"], 1.0)
    np.testing.assert_array_equal(columns["price_m2_"], DOSE)
