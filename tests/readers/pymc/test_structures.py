"""Series, maps and new groups, against brute force, a Kalman filter and PyMC's own draws."""

import pickle

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
import structured
import xarray as xr
from helpers import NUTS, container, flat, groups, kept, recorded, sample, table, thinned, unfitted
from structured import CASES, COUNTIES, NAMED, NAMES, SITES, START, fitted
from zoo import NEW, TRAIN, M, N, Y, observe

import pymc_cpp
from pymc_cpp.core.model.band import Band
from pymc_cpp.core.model.blocks import Blocks
from pymc_cpp.readers import Fit, read_fit

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")


def joint_at(name, idata, draw):
    return CASES[name].joint({x: flat(idata, "posterior", x)[draw] for x in idata["posterior"]})


@pytest.mark.parametrize("name", CASES)
def test_predictions_and_joint_draws_match_brute_force(name):
    case, (model, idata) = CASES[name], fitted(name)
    idata = thinned(idata, np.repeat([0, 40], 1000))
    idata = container({"posterior": groups(idata)["posterior"].assign_coords(draw=range(2000))})
    with pytest.MonkeyPatch.context() as patch:  # two draws cannot pass for a posterior
        patch.setattr("pymc_cpp.readers.pymc.provenance.data_check._FEWEST_DRAWS", np.inf)
        result = pymc_cpp.predict(idata, case.new, model=model, random_seed=0, **case.options)
    assert result["cpp"].attrs["approximation"] == "none"
    best, drawn = (flat(result, group, "y") for group in ("cpp", "cpp_predictive"))
    for draw in 0, 1000:
        joint = joint_at(name, idata, draw)
        expected = [oracle.minimiser(oracle.refits(*joint, Y, row)) for row in range(M)]
        np.testing.assert_allclose(best[draw], expected, rtol=0, atol=1e-6)
        root = np.linalg.cholesky(oracle.new_covariance(joint[1], N))
        whitened = np.linalg.solve(root, (drawn - best)[draw : draw + 1000].T)
        np.testing.assert_allclose(np.cov(whitened), np.eye(M), atol=0.17)


@pytest.mark.filterwarnings("ignore:The outliers may have distorted")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.many_cases(stacks=1)
def test_a_gross_error_is_found_and_left_out(name, monkeypatch):
    """The fit is that of the clean rows, so robust mode must come back to it."""
    case, (clean_model, idata) = CASES[name], fitted(name)
    wanted = table(idata, case.new, model=clean_model, **case.options)
    monkeypatch.setattr(structured, "TRAIN", TRAIN.assign(y=Y + 40 * (np.arange(N) == 20)))
    with pm.Model() as model:
        case.build()
    idata = container({"posterior": groups(idata)["posterior"]})
    options = dict(model=model, X=case.options.get("X"), progressbar=False)
    suspects, _ = recorded(pymc_cpp.outliers, idata, **options)
    assert suspects.index[suspects.outlier].tolist() == [20]
    ours, _ = recorded(table, idata, case.new, model=model, robust=True, **case.options)
    assert np.all(np.abs(ours.prediction - wanted.plugin) < 0.4 * wanted.sd)
    assert recorded(pymc_cpp.compare, idata, **options)[0].index[0] == "robust"
    clean, _ = recorded(pymc_cpp.robust_posterior, idata, random_seed=0, **options)
    for variable in groups(idata)["posterior"]:
        ours, theirs = (flat(x, "posterior", variable) for x in (clean, idata))
        gaps = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
        assert np.mean(gaps) < 0.75


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("walk_with_drift", Band),
        ("autoregression", Band),
        ("icar_by_label", Band),
        ("zero_sum", Blocks),
    ],
)
def test_the_algebra_stays_sparse(name, kind):
    model, idata = fitted(name)
    read = read_fit(Fit(groups(idata)), model, None, None).model
    assert isinstance(read.latent(read.hyper.centre()).sparsity, kind)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_a_long_series_matches_a_kalman_filter():
    n, step_sd, noise_sd, ahead = 5000, 0.3, 0.8, np.arange(1, 31)
    rng = np.random.default_rng(0)
    level = rng.normal(0, step_sd, n).cumsum()
    y = rng.normal(level, noise_sd)
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", sigma=step_sd, shape=n, **START)
        pm.Normal("y", walk, noise_sd, observed=y)
    mean, variance = 0.5, 4.0 - step_sd**2
    for response in y:
        gain = (variance + step_sd**2) / (variance + step_sd**2 + noise_sd**2)
        mean, variance = mean + gain * (response - mean), gain * noise_sd**2
    posterior = xr.Dataset({"walk": (("chain", "draw", "step"), level[None, None])})
    found = table(container({"posterior": posterior}), pd.DataFrame(index=ahead), model=model)
    np.testing.assert_allclose(found.plugin, mean, rtol=1e-9)
    np.testing.assert_allclose(found.sd**2, variance + ahead * step_sd**2 + noise_sd**2, rtol=1e-9)


@pytest.mark.parametrize("name", ["autoregression", "new_groups_with_slopes"])
@pytest.mark.many_cases(stacks=2)
def test_lazy_and_pickled_results_equal_eager_ones(name):
    (model, idata), rng = fitted(name), np.random.default_rng(0)
    new = {"x": rng.normal(size=9)} | ({"i": rng.integers(11, 16, 9)} if "groups" in name else {})
    predictor = pickle.loads(pickle.dumps(pymc_cpp.Predictor(idata, model=model)))
    eager, lazy = (
        predictor.predict(rows, sample_new_groups=True, random_seed=0)
        for rows in (new, {key: da.from_array(x, chunks=4) for key, x in new.items()})
    )
    for group in "cpp", "cpp_predictive":
        np.testing.assert_allclose(flat(lazy, group, "y"), flat(eager, group, "y"), atol=1e-5)


def counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.4, 13)[SITES[:N]] + 0.3 * np.sin(np.arange(N) / 4)))
    with pm.Model(coords={"day": pd.date_range("2020-01-01", periods=N)}) as model:
        index = structured.site()
        effects = pm.Normal("effects", pm.Normal("mu", 2), pm.LogNormal("t", -1, 0.3), dims="site")
        rho = pm.Normal("rho", [0.8], 0.05)
        trend = pm.AR("trend", rho, 0.2, init_dist=pm.Normal.dist(0, 0.3), dims="day")
        pm.Poisson("y", pm.math.exp(effects[index] + trend), observed=y)
    return model, kept("structured counts", lambda: sample(model, 500, **NUTS))


def test_under_a_link_new_groups_and_steps_go_on_from_the_users_draws():
    (model, idata), rng = counts(), np.random.default_rng(0)
    draws = {x: np.repeat(flat(idata, "posterior", x), 50, axis=0) for x in idata["posterior"]}
    fresh, state, wanted = rng.normal(draws["mu"], draws["t"]), draws["trend"][:, -1], []
    for effect in fresh, draws["effects"][:, 2], fresh:
        state = rng.normal(draws["rho"][:, 0] * state, 0.2)
        wanted.append(rng.poisson(np.exp(effect + state)))
    new = pd.DataFrame({"site": ["elsewhere", "site 2", "elsewhere"]})
    for robust in False, True:
        options = dict(model=model, sample_new_groups=True, robust=robust, future_errors=False)
        result = pymc_cpp.predict(idata, new, random_seed=0, **options)
        found, drawn = pymc_cpp.summary(result), flat(result, "cpp_predictive", "y")
        np.testing.assert_allclose(found.plugin, np.mean(wanted, axis=1), rtol=0.06)
        np.testing.assert_allclose(found.sd, np.std(wanted, axis=1), rtol=0.15)
        np.testing.assert_allclose(np.corrcoef(drawn.T), np.corrcoef(wanted), atol=0.1)
        assert found.unseen_group.tolist() == [True, False, True]
    assert "steps of trend that follow" in result["cpp"].attrs["new_rows"]


@pytest.mark.parametrize("factor", [1, 10])
def test_an_effect_for_each_row_does_not_hide_inflated_counts(factor):
    rng, wrong = np.random.default_rng(0), (np.arange(100) < 8) & (factor > 1)
    y = rng.poisson(np.exp(rng.normal(2.5, 0.3, 100))) * np.where(wrong, factor, 1)
    with pm.Model() as model:
        effects = pm.HalfNormal("s") * pm.Normal("z", shape=100)
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 2, 3) + effects), observed=y)
    idata = kept(f"row effects {factor}", lambda: sample(model, 100, chains=1))
    suspects, _ = recorded(pymc_cpp.outliers, idata, model=model)
    np.testing.assert_array_equal(suspects.sort_index().outlier, wrong)


def test_labels_of_steps_name_training_rows_and_the_others_go_on():
    (model, idata), days = counts(), pd.date_range("2020-01-01", periods=N + 2)
    new = pd.DataFrame({"site": NAMES[SITES[5]], "day": days[[5, N, N + 1]]})
    found = table(idata, new, model=model).plugin
    eta = flat(idata, "posterior", "effects")[:, SITES[5]] + flat(idata, "posterior", "trend")[:, 5]
    assert found[0] == pytest.approx(np.exp(eta).mean())
    np.testing.assert_allclose(found[1:], table(idata, new[["site"]][1:], model=model).plugin)
    with pytest.warns(pymc_cpp.CPPWarning, match="repeats the training rows"):
        table(idata, {"i": SITES[:N]}, model=model)


def labelled_walk(labels):
    def build():
        pm.modelcontext(None).add_coord("when", labels)
        walk = pm.GaussianRandomWalk("walk", 0.5, 1.0, dims="when", **START)
        observe(TRAIN, walk + pm.Normal("b") * pm.Data("t", np.linspace(0, 1, N)))

    return unfitted(build)


@pytest.mark.filterwarnings("ignore:The draws of")
@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=N + 9, freq="MS"),
        pd.bdate_range("2020-01-01", periods=N + 9).date,
        1900 + 5 * np.arange(N + 9),
    ],
)
def test_later_labels_are_counted_on_in_any_order(labels):
    (model, idata), t = labelled_walk(labels[:N]), np.arange(N + 9) / (N - 1)
    in_order = table(idata, {"t": t[N:]}, model=model)[["prediction", "sd"]].to_numpy()
    steps = N + np.array([8, 2, 2, 5])
    new = pd.DataFrame({"t": t[steps], "when": labels[steps]})
    for rows in new, new.set_index("when"):
        found = table(idata, rows, model=model)[["prediction", "sd"]]
        np.testing.assert_allclose(found, in_order[steps - N], rtol=1e-4)
    with pytest.warns(pymc_cpp.CPPWarning, match="'t' counts the training steps"):
        table(idata, new[["t"]], model=model)
    with pytest.raises(ValueError, match="which is no step"):
        table(idata, new.assign(when=labels[0] - 3 * (labels[1] - labels[0])), model=model)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_an_index_of_steps_takes_later_labels_and_numbers_and_no_jackknife():
    def build():
        pm.modelcontext(None).add_coords({"week": 10 + 2 * np.arange(N // 2), "shop": ["a", "b"]})
        walk = pm.GaussianRandomWalk("walk", 0.5, dims=("shop", "week"), **START)
        observe(TRAIN, walk[pm.Data("g", np.arange(N) % 2), pm.Data("t", np.arange(N) // 2)])

    (model, idata), steps = unfitted(build), np.array([3, N // 2, N // 2 + 4])
    wanted = table(idata, {"g": np.array([0, 1, 1]), "t": steps}, model=model)
    assert wanted.plugin[2] - wanted.plugin[1] == pytest.approx(4 * 0.5)
    for rows in {"t": steps.tolist()}, {"week": 10 + 2 * steps}:
        pd.testing.assert_frame_equal(table(idata, rows | {"shop": [*"abb"]}, model=model), wanted)
    with pytest.warns(pymc_cpp.CPPWarning, match="too narrow for 2 new row"):
        table(idata, {"g": [0, 1, 1], "t": steps}, model=model, interval="jackknife+")


@pytest.mark.filterwarnings("ignore:The draws of")
def test_irregular_labels_go_on_in_their_own_order():
    model, idata = labelled_walk(np.arange(N) ** 2)
    t = 1 + np.arange(1, 3) / (N - 1)
    found = table(idata, {"t": t[[1, 0, 1]], "when": [9000, 5000, 9000]}, model=model).sd
    np.testing.assert_allclose(found, table(idata, {"t": t}, model=model).sd[[1, 0, 1]], 1e-4)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_data_that_give_a_series_only_its_length_are_checked_against_the_steps():
    def build():
        steps = pm.Data("t", np.arange(N)).shape[0] - 1
        observe(TRAIN, pm.GaussianRandomWalk("walk", steps=steps, **START))

    model, idata = unfitted(build)
    wanted = table(idata, pd.DataFrame(index=range(3)), model=model)
    pd.testing.assert_frame_equal(table(idata, {"t": N + np.arange(3)}, model=model), wanted)
    with pytest.warns(pymc_cpp.CPPWarning, match="'t' counts the training steps"):
        table(idata, {"t": N + np.arange(5, 8)}, model=model)


def test_rows_of_a_map_name_their_places_or_come_in_order():
    model, idata = fitted("icar_by_label")
    in_order = table(idata, TRAIN[["x"]], model=model)
    named = table(idata, TRAIN[["x"]].assign(county=COUNTIES)[::-1], model=model)
    np.testing.assert_allclose(named.prediction[::-1], in_order.prediction, atol=1e-6)
    by_index = table(idata, TRAIN[["x"]].set_axis(COUNTIES)[::-1], model=model)
    np.testing.assert_allclose(by_index.prediction, named.prediction)
    with pytest.warns(pymc_cpp.CPPWarning, match="taken to be those places, in their order"):
        table(idata, TRAIN[["x"]][::-1], model=model)
    with pytest.raises(ValueError, match="column 'county' with their labels"):
        table(idata, NEW[["x"]], model=model)
    with pytest.raises(ValueError, match=r"'nowhere'.*on the model's map"):
        table(idata, NAMED.assign(county="nowhere"), model=model)


@pytest.mark.parametrize("name", ["new_groups", "new_groups_with_slopes"])
@pytest.mark.parametrize("asked", [None, False])
def test_new_groups_must_be_asked_for(name, asked):
    model, idata = fitted(name)
    with pytest.raises(ValueError, match="sample_new_groups=True"):
        table(idata, CASES[name].new, model=model, sample_new_groups=asked)


@pytest.mark.filterwarnings("ignore:The draws of")
@pytest.mark.parametrize(
    ("effects", "cause"),
    [
        (lambda: pm.StudentT("u", 4, shape=3), "'u' is no Normal term"),
        (lambda: pm.Normal("u", pm.Data("size", [1.0, 2, 4]), shape=3), "'size' holds data for"),
        (lambda: pm.MvNormal("u", 0, np.eye(3) + 1), "known only for the model's own"),
        (lambda: (u := pm.Normal("u", shape=3)) - u.mean(), "does not stay the same"),
    ],
)
def test_what_a_new_group_would_lack_is_named(effects, cause):
    model, idata = unfitted(lambda: observe(TRAIN, effects()[pm.Data("i", np.arange(N) % 3)]))
    with pytest.raises(ValueError, match=cause):
        table(idata, {"i": [3]}, model=model, sample_new_groups=True)
