"""drop, keep and detect, and the labels that they take."""

import pickle

import glms
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import flat, kept, recorded, regression, sample

import pymc_cpp

N = 48
DAYS = pd.date_range("2021-03-20", periods=N, tz="Europe/Paris")
INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(0).permutation(N) + 100),
    "text": pd.Index([f"id {i:02}" for i in range(N)]),
    "time zone": DAYS,
    "dates": pd.Index(DAYS.date),
    "periods": pd.period_range("2001Q1", periods=N, freq="Q"),
    "two levels": pd.MultiIndex.from_product([list("abcd"), DAYS[:12]]),
}


def spoiled(index=INDEXES["text"]):
    X, y, _, _ = regression(N)
    y[5] += 15
    X = pd.DataFrame(X, index, ["one", "area", "age"])
    return X, y, pymc_cpp.sample_conjugate(X, y, prior_cov=1e4, draws=500, random_seed=0)


def flagged(table):
    return set(table.index[table.outlier])


@pytest.mark.parametrize("name", INDEXES)
def test_the_labels_are_those_of_the_users_table_also_after_saving(name, tmp_path):
    X, _, fit = spoiled(index := INDEXES[name])
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as saved:
        table = pymc_cpp.outliers(saved)
    pd.testing.assert_frame_equal(X.drop(table.index[table.outlier]), X.iloc[np.arange(N) != 5])
    rows = np.isin(np.arange(N), [1, 2, 3])
    for drop in index[1:4], list(index[1:4]), slice(index[1], index[3]), pd.Series(rows, index):
        assert flagged(pymc_cpp.outliers(fit, drop=drop, keep=index[5])) == set(index[1:4])
    clean = pymc_cpp.robust_posterior(fit, drop=index[:1], random_seed=0)
    clean.to_netcdf(tmp_path / "clean.nc")
    saved = xr.load_dataset(tmp_path / "clean.nc", group="posterior").attrs
    assert [str(x) for x in saved["dropped_labels"]] == [str(index[0]), str(index[5])]


def test_rows_that_a_model_does_not_label_have_their_labels_in_x():
    X, y, _ = spoiled(INDEXES["shuffled"])
    with pm.Model() as model:
        pm.Normal("y", X.to_numpy() @ pm.Normal("b", 0, 5, shape=3), pm.HalfNormal("s"), observed=y)
    fit = kept("known rows unlabelled", lambda: sample(model, 100))
    assert flagged(pymc_cpp.outliers(fit, model=model, X=X)) == {X.index[5]}


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        (dict(drop=["id 01", "id 02"]), [1, 2, 5]),
        (dict(drop="ID 01", detect=False), [1]),
        (dict(drop=["id 07"], keep=["id 05"]), [7]),
        (dict(keep="id 05"), []),
        (dict(detect=False), []),
    ],
)
def test_the_posterior_equals_a_refit_without_just_those_rows(options, dropped):
    X, y, fit = spoiled()
    rows = ~np.isin(np.arange(N), dropped)
    refit = pymc_cpp.sample_conjugate(X[rows], y[rows], prior_cov=1e4, random_seed=1)
    clean = pymc_cpp.robust_posterior(fit, random_seed=0, **options)
    for name in "beta", "sigma":
        ours, theirs = (flat(x, "posterior", name) for x in (clean, refit))
        assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.12 * theirs.std(axis=0))
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.1)
    assert flagged(pymc_cpp.outliers(fit, **options)) == set(X.index[dropped])


def test_predictions_follow_the_users_word_and_record_it():
    X, y, fit = spoiled()
    options = dict(robust=True, drop=X.index[X.area > 0.5], keep=[X.area.idxmin()])
    result = pickle.loads(pickle.dumps(pymc_cpp.Predictor(fit, **options))).predict(X[:9])
    rows = (X.area <= 0.5) & (np.arange(N) != 5)
    refit = X[:9] @ np.linalg.lstsq(X[rows], y[rows])[0]
    np.testing.assert_allclose(pymc_cpp.summary(result).prediction, refit, atol=0.1)
    reasons = result["cpp_diagnostics"]["reason"].to_series()
    assert set(reasons[options["drop"]]) == {"dropped by the user"}
    assert set(reasons[options["keep"]]) == {"kept by the user"}
    attrs = result["cpp"].attrs
    assert (attrs["drop"], attrs["keep"]) == (list(options["drop"]), options["keep"])
    assert attrs["detect"] == 1


@pytest.mark.parametrize("options", [dict(keep="id 05"), dict(detect=False)])
def test_a_row_that_is_vouched_for_counts_fully_in_predictions(options):
    X, _, fit = spoiled()
    ours = pymc_cpp.summary(pymc_cpp.predict(fit, X[:9], robust=True, **options))
    plain = pymc_cpp.summary(recorded(pymc_cpp.predict, fit, X[:9])[0])
    np.testing.assert_allclose(ours.prediction, plain.prediction, atol=0.03 * ours.sd.min())
    np.testing.assert_allclose(ours.sd, plain.sd, rtol=0.05)


def test_a_boolean_series_may_hold_rows_that_have_no_response():
    X, _, fit = spoiled()
    wrong = pd.Series(False, [*X.index[::-1], "unanswered"])
    wrong[["id 02", "unanswered"]] = True
    assert flagged(pymc_cpp.outliers(fit, drop=wrong, detect=False)) == {"id 02"}


@pytest.mark.parametrize("argument", ["drop", "keep"])
def test_a_series_is_not_matched_to_rows_that_are_only_numbered_by_its_index(argument):
    X, y, _, _ = regression(N)
    fit = pymc_cpp.sample_conjugate(X, y, draws=50, random_seed=0)

    def named(index, size=N):
        word = {argument: pd.Series(np.arange(size) == 7, index)}
        by_table = pymc_cpp.outliers(fit, **word).attrs[argument]
        attrs = pymc_cpp.predict(fit, X[:1], robust=True, **word)["cpp"].attrs
        assert list(attrs[argument]) == by_table
        return by_table

    assert named(np.arange(N) + 3) == named(list("ab" * (N // 2))) == [7]  # as after a filter
    # Sorted; filtered and then sorted; and the table before the filter.
    for index in np.arange(N)[::-1], np.arange(N)[::-1] + 3, np.arange(2 * N):
        with pytest.raises(ValueError, match=f"{argument} is ambiguous: the fit only numbers"):
            named(index, len(index))
    table = pymc_cpp.outliers(fit)
    assert pymc_cpp.outliers(fit, **{argument: table.observed == y[7]}).attrs[argument] == [7]


@pytest.mark.filterwarnings("ignore:Data in y contains")
@pytest.mark.parametrize("dims", [None, "obs"])
def test_numbered_rows_include_those_without_a_response(dims, caplog):
    X, y, _, _ = regression(N)
    with pm.Model(coords={"obs": np.arange(N)}) as model:
        observed = np.where(np.isin(np.arange(N), [2, N - 1]), np.nan, y)
        pm.Normal("y", X @ pm.Normal("b", 0, 5, shape=3), 1, observed=observed, dims=dims)
    fit, wrong = kept(f"known rows missing {dims}", lambda: sample(model, 100)), np.arange(N) == 7

    def dropped(drop):
        table = pymc_cpp.outliers(fit, model=model, drop=drop, detect=False)
        return table.observed[table.outlier].tolist()

    with caplog.at_level("INFO", "pymc_cpp"):
        assert dropped(wrong) == dropped(pd.Series(wrong, np.arange(N) + 3)) == [y[7]]
        assert "read as positions" not in caplog.text
        assert dropped(pd.Index([7])) == [y[7]]
        assert "read as positions" in caplog.text
    with pytest.raises(ValueError, match="drop is ambiguous"):
        dropped(pd.Series(wrong, np.arange(N)[::-1]))


@pytest.mark.parametrize("refit", ["auto", "always"])
def test_with_x_a_series_is_matched_by_label_in_any_order(refit):
    X, y, _ = spoiled(pd.RangeIndex(N))
    with pm.Model() as model:
        pm.Normal("y", X.to_numpy() @ pm.Normal("b", 0, 5, shape=3), pm.HalfNormal("s"), observed=y)
    fit = kept("known rows unlabelled", lambda: sample(model, 100))
    options = dict(model=model, keep=(X.area == X.area[5])[::-1], detect=False, refit=refit)
    assert pymc_cpp.outliers(fit, X=X, **options).attrs["keep"] == [5]
    with pytest.raises(ValueError, match="keep is ambiguous"):
        pymc_cpp.outliers(fit, **options)


def test_known_errors_mask_no_others_even_if_they_are_most_rows():
    X, y, _, _ = regression(100)
    y[:60] += 30 * np.random.default_rng(0).normal(size=60)
    y[60:62] += 9
    fit = pymc_cpp.sample_conjugate(X, y, prior_cov=1e4, draws=50, random_seed=0)
    assert not recorded(pymc_cpp.outliers, fit)[0].outlier[[60, 61]].any()
    rest = pymc_cpp.sample_conjugate(X[60:], y[60:], prior_cov=1e4, draws=50, random_seed=0)
    ours = recorded(pymc_cpp.outliers, fit, drop=slice(None, 59))[0].sort_index()
    alone = recorded(pymc_cpp.outliers, rest)[0]
    assert ours.outlier[:62].all()
    np.testing.assert_allclose(ours.probability[60:], alone.sort_index().probability, atol=0.05)


def test_the_users_word_holds_under_a_link():
    model, fit, new, _ = glms.fitted("poisson")
    y = glms.CASES["poisson"][1][: glms.N]
    largest = np.argsort(-y)[:10]
    result = pymc_cpp.predict(fit, new, model=model, robust=True, drop=largest, detect=False)
    ours, rows = pymc_cpp.summary(result), ~np.isin(np.arange(glms.N), largest)
    X = np.c_[np.ones(len(glms.x)), glms.x]
    refit = sm.GLM(
        y[rows], X[: glms.N][rows], sm.families.Poisson(), exposure=glms.hours[: glms.N][rows]
    ).fit()
    np.testing.assert_allclose(
        ours.prediction, refit.predict(X[glms.N :]) * glms.hours[glms.N :], rtol=0.03
    )
    assert np.any(ours.prediction < 0.95 * ours.plugin)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(drop=["id 01", "id 99"]), r"drop names \['id 99'\], but no training row"),
        (dict(keep=[3]), r"keep names \[3\]"),
        (dict(drop=["id 01", "id 02"], keep="id 02"), r"\['id 02'\] are in both"),
        (dict(drop=slice(None)), "nothing is left to fit"),
        (dict(drop=[True, False]), "2 booleans for 48"),
        (dict(drop=1 * (np.arange(N) == 9)), "labels or a mask"),
        (dict(drop=slice(1, 3)), "cannot slice"),
        (dict(drop=pd.DataFrame({"a": [1]})), "pass its index"),
        (dict(detect="no"), "detect"),
    ],
)
def test_bad_rows_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pymc_cpp.outliers(spoiled()[2], **options)


def test_a_label_that_rows_share_is_ambiguous():
    fit = spoiled(pd.Index(np.arange(N) // 2))[2]
    with pytest.raises(ValueError, match=r"ambiguous: several training rows have the labels \[4\]"):
        pymc_cpp.outliers(fit, drop=[4])
    assert pymc_cpp.outliers(fit, drop=np.arange(N) == 8, detect=False).outlier.sum() == 1


def test_the_papers_estimator_takes_no_word():
    X, _, fit = spoiled()
    with pytest.raises(ValueError, match="Add robust=True"):
        pymc_cpp.predict(fit, X, drop=["id 01"])
