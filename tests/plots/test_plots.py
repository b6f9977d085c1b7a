"""What the plots draw, from a result reloaded from netCDF."""

import arviz as az
import glms
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ONE_SIDED, REFERENCE_X, REFERENCE_Y, flat
from scipy import stats

import pymc_cpp
from pymc_cpp import plots
from pymc_cpp.theory import Objective

rng = np.random.default_rng(1)
X = pd.DataFrame({"one": 1.0, "x": rng.uniform(0, 5, 40)}, index=[f"r{i}" for i in range(40)])
Y = X.x + rng.uniform(-1, 1, 40) + 12 * X.index.isin(["r3", "r9"])
NEW = pd.DataFrame({"one": 1.0, "x": [4, 1, 3, 2.0]}, index=list("abcd"))
Y_NEW = np.array([4.2, 15, 3.1, np.nan])
FIT = pymc_cpp.sample_conjugate(X, Y, random_seed=0)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "result.nc"
    options = dict(robust=True, y_new=Y_NEW, interval="jackknife+", ci_prob=0.8, random_seed=0)
    pymc_cpp.predict(FIT, NEW, **options).to_netcdf(path)
    return az.from_netcdf(path)


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def artist(axis, label):
    (found,) = (child for child in axis.get_children() if str(child.get_label()).startswith(label))
    return found


@pytest.mark.filterwarnings("ignore:.*look like outliers")
def test_predictive(result):
    axes = plots.plot_predictive(result, coords={"new_row": ["b", "d"]}, ci_prob=0.5)
    assert [axis.get_title() for axis in axes] == ["row b", "row d"]
    row, plain = pymc_cpp.summary(result).loc["b"], pymc_cpp.summary(pymc_cpp.predict(FIT, NEW))
    x, density = artist(axes[0], "robust CPP").get_data()
    assert np.trapezoid(x * density, x) / np.trapezoid(density, x) == pytest.approx(
        row.prediction, abs=0.4 * row.sd
    )
    x, density = artist(axes[0], "plug-in, as a Normal approximation").get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(x, row.plugin, plain.sd["b"]), rtol=1e-3)
    shaded = artist(axes[0], "50% interval").get_paths()[0].vertices[:, 0]
    expected = np.quantile(flat(result, "cpp_predictive", "x")[:, 1], [0.25, 0.75])
    np.testing.assert_allclose([shaded.min(), shaded.max()], expected)
    assert artist(axes[0], "held-out").get_xdata()[0] == 15
    assert "held-out value" not in axes[1].get_legend_handles_labels()[1]


def test_curve(result):
    _, given = plt.subplots()
    axis = plots.plot_curve(result, NEW.x, X.x, ax=given)
    summary = pymc_cpp.summary(result).loc[list("bdca")]
    assert axis is given
    np.testing.assert_array_equal(
        artist(axis, "robust CPP").get_data(), [[1, 2, 3, 4], summary.prediction]
    )
    np.testing.assert_array_equal(artist(axis, "plug-in").get_ydata(), summary.plugin)
    assert set(artist(axis, "80% interval").get_paths()[0].vertices[:, 1]) == {
        *summary.lower,
        *summary.upper,
    }
    np.testing.assert_array_equal(artist(axis, "flagged").get_offsets(), np.c_[X.x, Y][[3, 9]])

    axis = plots.plot_curve(result, NEW.x, kind="points", ci_prob=0.5, coords={"new_row": "c"})
    expected = np.quantile(flat(result, "cpp_predictive", "x")[:, 2], [0.25, 0.75])
    np.testing.assert_allclose(
        artist(axis, "50% interval").get_segments()[0], np.c_[[3, 3], expected]
    )


def test_conformity(result):
    axis, rows = plots.plot_conformity(result), result["cpp_diagnostics"]
    expected = np.c_[rows["leverage"], (Y.to_numpy() - rows["loo_mean"]) / rows["loo_sd"]]
    np.testing.assert_allclose(axis.collections[0].get_offsets(), expected)
    np.testing.assert_array_equal(axis.collections[0].get_array(), rows["weight"])
    assert {text.get_text() for text in axis.texts} == {"r3", "r9"}


def test_gain(result):
    summary = pymc_cpp.summary(result)
    gain = summary.log_density - summary.plugin_log_density
    by_split, by_row = plots.plot_gain([result, result])
    np.testing.assert_allclose(by_split.lines[0].get_data(), [[1, 2], [gain.mean()] * 2])
    assert [label.get_text() for label in by_row.get_xticklabels()] == ["clean (4)", "outlying (2)"]
    each, by_row = plots.plot_gain(result, outlying=["a"])
    np.testing.assert_allclose(each.lines[0].get_ydata(), np.sort(gain.dropna()))
    np.testing.assert_allclose(by_row.lines[-3].get_ydata(), gain["a"])


def test_objective():
    fit = pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y, sigma=0.25)
    axis = plots.plot_objective(Objective(fit, [1, 6], divergence="hellinger"))
    x, height = axis.lines[0].get_data()
    assert x[height.argmin()] == pytest.approx(5.33794565) == artist(axis, "CPP").get_xdata()[0]
    assert artist(axis, "other minima").get_xdata()[0] == pytest.approx(2.44, abs=0.01)
    assert artist(axis, "plug-in").get_xdata()[0] == pytest.approx(2.74811089)
    # With six rows all wells are drawn, and they add up to the objective.
    wells = np.array([line.get_ydata() for line in axis.lines[1:7]]).sum(axis=0)
    np.testing.assert_allclose(
        wells - wells.min(), height * np.ptp(wells) / np.ptp(height), atol=1e-9
    )


def test_equal_weights_get_no_colour_bar_and_residuals_a_symmetric_axis(result):
    with pytest.warns(pymc_cpp.CPPWarning, match="look like outliers"):
        axis = plots.plot_conformity(pymc_cpp.predict(FIT, NEW))
    assert not axis.child_axes
    assert len(plots.plot_conformity(result).child_axes) == 1
    assert sum(axis.get_ylim()) == pytest.approx(0)


def test_compare_and_one_colour_for_each_method(result):
    table = pymc_cpp.compare(FIT)
    bars = {x.get_label(): x.lines[0] for x in plots.plot_compare(table).containers}
    assert bars["plug-in"].get_xdata()[0] == -table.elpd_diff["plugin"]
    curve = plots.plot_curve(result, NEW.x)
    for label in "plug-in", "robust CPP":
        assert bars[label].get_color() == artist(curve, label).get_color()
    with pytest.raises(TypeError, match="compare"):
        plots.plot_compare(result)


@pytest.mark.parametrize("name", ["poisson", "logit", "tobit"])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.many_cases(stacks=1)
def test_other_likelihoods(name, robust):
    model, idata, new, y_new = glms.fitted(name)
    result = pymc_cpp.predict(idata, new, model=model, y_new=y_new, robust=robust)
    found, draws = pymc_cpp.summary(result), flat(result, "cpp_predictive", "y")[:, 0]
    axis = plots.plot_predictive(result)[0]
    at_zero = min(axis.patches, key=lambda bar: bar.get_x())
    assert at_zero.get_height() == np.mean(draws <= at_zero.get_x() + at_zero.get_width())
    assert artist(axis, "plug-in mean").get_xdata()[0] == found.plugin.iloc[0]
    curve = artist(plots.plot_curve(result, new.x, glms.x[: glms.N]), "plug-in")
    np.testing.assert_array_equal(curve.get_ydata(), found.plugin.iloc[np.argsort(new.x)])
    assert len(plots.plot_conformity(result).collections[0].get_offsets()) == glms.N
    assert len(plots.plot_gain(result)[0].lines[0].get_ydata()) == glms.M

    objective = Objective(idata, new[:1], model=model, robust=robust)
    x, height = plots.plot_objective(objective).lines[0].get_data()
    assert x[np.nanargmin(height)] == pytest.approx(
        found.prediction.iloc[0], abs=0.05 * objective.sd
    )
    with pytest.raises(TypeError, match="no meaning"):
        objective.sensitivity()
    if robust:
        axis = plots.plot_influence(objective, 3)
        assert np.ptp(artist(axis, "robust").get_ydata()) < 1.1 * np.ptp(
            artist(axis, "plug-in").get_ydata()
        )


def test_influence():
    objective = Objective(FIT, NEW[:1])
    axis, curve = (
        plots.plot_influence(objective, "r0", [0, 50]),
        objective.influence_curve("r0", [0, 50]),
    )
    for label, column in [("plug-in", "plugin"), ("the paper", "cpp"), ("robust", "robust")]:
        np.testing.assert_array_equal(artist(axis, label).get_data(), [[0, 50], curve[column]])


def test_what_is_missing_is_named(result):
    bare = pymc_cpp.predict(FIT, NEW, robust=True, per_draw=False)
    for plot, message in [
        (lambda: plots.plot_predictive(bare), "per_draw=True"),
        (lambda: plots.plot_curve(bare, NEW.x), "interval="),
        (lambda: plots.plot_gain(bare), "y_new="),
        (lambda: plots.plot_conformity(FIT), "pymc_cpp.predict"),
        (lambda: plots.plot_objective(bare), "Objective"),
        (lambda: plots.plot_curve(result, X.x), "one for each of 4"),
        (lambda: plots.plot_predictive(result, coords={"new_row": "z"}), "matches nothing"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            plot()


@ONE_SIDED
def test_many_rows_and_the_averaged_approach():
    x = np.linspace(0, 5, 10_000)
    fit = pymc_cpp.sample_conjugate(
        x[::5], x[::5] + np.sin(1e3 * x[::5]) + 9 * (np.arange(2000) < 50), draws=20
    )
    result = pymc_cpp.predict(fit, x, robust=True, approach="II")
    assert len(plots.plot_predictive(result)) == 6
    assert 1 <= len(plots.plot_conformity(result).texts) <= 8
    assert len(artist(plots.plot_curve(result, x, x[::5]), "robust CPP").get_xdata()) == 10_000


def test_the_shaded_interval_is_the_results_own(result):
    def shaded(label, **options):
        axis = plots.plot_predictive(result, coords={"new_row": "a"}, **options)[0]
        (band,) = (x for x in axis.collections if x.get_label() == label)
        x = band.get_paths()[0].vertices[:, 0]
        return x.min(), x.max()

    own = pymc_cpp.summary(result).loc["a", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(shaded("80% interval"), own)
    quartiles = np.quantile(flat(result, "cpp_predictive", "x")[:, 0], [0.25, 0.75])
    np.testing.assert_allclose(shaded("50% interval", ci_prob=0.5), quartiles)


@ONE_SIDED
def test_the_labels_of_crowded_outliers_do_not_overlap():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"one": 1.0, "x": rng.normal(size=200)}, [f"case {i}" for i in range(200)])
    y = X.x + rng.normal(size=200) + 12 * (np.arange(200) < 20)
    result = pymc_cpp.predict(pymc_cpp.sample_conjugate(X, y, draws=25), X[:1], robust=True)
    axis = plots.plot_conformity(result)
    axis.figure.canvas.draw()
    boxes = [x.get_window_extent() for x in [*axis.texts, axis.get_legend()]]
    assert len(axis.texts) >= 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(axis.bbox.count_contains(box.corners()) == 4 for box in boxes)


@pytest.mark.parametrize(
    ("options", "label"),
    [
        (dict(interval="mean"), "80% interval of the mean"),
        (dict(interval="predictive", future_errors=False), "80% interval of a clean response"),
    ],
)
@ONE_SIDED
def test_the_curve_says_what_its_band_is_for(options, label):
    x = np.linspace(0, 1, 40)
    y = x + np.random.default_rng(0).normal(0, 0.1, 40) + 5 * (np.arange(40) % 8 == 0)
    fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, draws=25)
    result = pymc_cpp.predict(fit, np.c_[x**0, x], robust=True, ci_prob=0.8, **options)
    band = artist(plots.plot_curve(result, x), label).get_paths()[0].vertices[:, 1]
    assert band.max() == pymc_cpp.summary(result).upper.max() < 1.5


def test_suspects_that_are_only_numbered_are_not_placed_by_the_index_of_a_series():
    x = pd.Series(np.linspace(0, 1, 30), np.arange(30) + 2)
    y = np.random.default_rng(0).uniform(-1, 1, 30) + 20 * (np.arange(30) == 9)
    fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, draws=50, random_seed=0)
    table = pymc_cpp.outliers(fit)
    for part in table, table[:5]:
        marks = plots.plot_suspects(part, x).collections
        (dropped,) = (mark for mark in marks if mark.get_label() == "dropped (1)")
        assert dropped.get_offsets()[0, 0] == x.iloc[9]
    with pytest.raises(ValueError, match="x is ambiguous"):
        plots.plot_suspects(table, x.set_axis(range(29, -1, -1)))
    frame = pd.DataFrame({"one": 1.0, "x": x.to_numpy()}, range(29, -1, -1))
    table = pymc_cpp.outliers(pymc_cpp.sample_conjugate(frame, y, draws=50, random_seed=0))
    with pytest.raises(ValueError, match="pass a Series"):
        plots.plot_suspects(table, x.to_numpy())


def test_suspects_are_marked_where_they_lie_and_the_worst_are_labelled():
    days = pd.date_range("2020", periods=730, tz="Europe/Rome")
    frame = pd.DataFrame({"one": 1.0, "x": np.random.default_rng(0).normal(size=730)}, days)
    y = frame.x + np.random.default_rng(1).uniform(-2, 2, 730)
    y.iloc[[100, 500]] += np.array([40, -20])
    table = pymc_cpp.outliers(pymc_cpp.sample_conjugate(frame, y, draws=50, random_seed=0))
    z = ((table.observed - table.expected) / table.sd)[days[[100, 500]]]
    by_time, by_x = plots.plot_suspects(table), plots.plot_suspects(table, frame.x[::-1])
    for axis, across in (by_time, [18362, 18762]), (by_x, frame.x.iloc[[100, 500]]):
        (dropped,) = (x for x in axis.collections if x.get_label() == "dropped (2)")
        np.testing.assert_allclose(dropped.get_offsets(), np.c_[across, z])
        assert [x.get_text()[:10] for x in axis.texts] == ["2020-04-10", "2021-05-15"]
    with pytest.raises(ValueError, match="pass a Series"):
        plots.plot_suspects(table, frame.x.to_numpy())
    with pytest.raises(TypeError, match="outliers"):
        plots.plot_suspects(frame)
