"""Errors that a fit absorbs. The oracle is a refit without the wrong rows."""

import pickle
import warnings
from dataclasses import dataclass, replace
from functools import cache

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import flat, kept, regression, sample

import pymc_cpp

N, SITES = 160, [f"site {letter}" for letter in "abcdefghijklmnop"]


def recorded(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pymc_cpp.CPPWarning)
        result = function(*args, **options)
    return result, " ".join(str(x.message) for x in caught if x.category is pymc_cpp.CPPWarning)


def predict(fit, new, **options):
    result, said = recorded(pymc_cpp.predict, fit, new, progressbar=False, **options)
    return pymc_cpp.summary(result), result["cpp_diagnostics"], said


def conjugate(X, y):
    return pymc_cpp.sample_conjugate(X, y, draws=100, chains=2, random_seed=0)


@dataclass
class Spoiled:
    """Data, the rows that are wrong, a function that builds the model, and new rows."""

    data: pd.DataFrame
    wrong: np.ndarray
    build: object
    new: dict
    reason: str


def whole_groups(rng):
    site, x = np.arange(N) % 16, rng.normal(size=N)
    y = x + 0.5 * rng.normal(size=16)[site] + rng.normal(size=N) + 8 * np.isin(site, [3, 9])

    def build(d):
        effects = pm.HalfNormal("tau", 3) * pm.Normal("z", shape=17)  # the last one has no rows
        mean = pm.Normal("a", 0, 5) + pm.Normal("b") * pm.Data("x", d.x)
        mean += effects[pm.Data("site", d.site)]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=d.y)

    new = {"x": [0.0, 1.0, 0.0], "site": [16, 16, 5]}
    data = pd.DataFrame({"x": x, "site": site, "y": y})
    return Spoiled(data, np.isin(site, [3, 9]), build, new, "group [39] of site")


def a_run(rng):
    x = np.sort(rng.uniform(-2, 2, N))
    wrong = (x > 0.3) & (x < 0.7)
    y = np.sin(1.5 * x) + 0.3 * rng.normal(size=N) + 3 * wrong

    def build(d):
        length, height = pm.InverseGamma("length", 3, 3), pm.HalfNormal("height", 2)
        gp = pm.gp.HSGP([40], L=[3.5], cov_func=height**2 * pm.gp.cov.Matern52(1, length))
        # PyMC centres the basis on the first rows it sees, so these have the same ends in a refit.
        curve = gp.prior("f", pm.Data("x", d.x)[:, None])
        pm.Normal("y", curve, pm.HalfNormal("sigma"), observed=d.y)

    new = {"x": [-1.0, 0.25, 0.5, 0.75]}
    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, new, "run along x, 0.3")


def _line(d):
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * pm.Data("x", d.x)


def inflated_counts(rng):
    x, wrong = rng.normal(size=N), np.arange(N) < 16
    y = rng.poisson(np.exp(2 + 0.4 * x) * rng.gamma(4, 0.25, N))
    y[wrong] = 15 * (y[wrong] + 5)

    def build(d):
        pm.NegativeBinomial("y", pm.math.exp(_line(d)), pm.Gamma("size", 2, 0.3), observed=d.y)

    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, {"x": [-1.0, 1.0]}, "response")


def outcomes_with_a_code(rng):
    x, wrong = rng.normal(size=N), np.arange(N) < 10
    y = 1 * (1.5 * x + rng.logistic(size=N) > 0)
    x[wrong] = -99

    def build(d):
        pm.Bernoulli("y", logit_p=_line(d), observed=d.y)

    new = {"x": [-1.0, 1.0]}
    return Spoiled(pd.DataFrame({"x": x, "y": y}), wrong, build, new, "predictor x, at -99")


def censored_times(rng):
    x, limit = rng.normal(size=N), rng.uniform(1, 10, N)
    time = np.exp(2 + 0.5 * x) * rng.weibull(2, N)
    events = time < limit  # about 40%
    wrong = events & (np.cumsum(events) <= 4)
    y, limit = np.minimum(time, limit) * np.where(wrong, 100, 1), np.where(events, np.inf, limit)

    def build(d):
        time = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pm.math.exp(_line(d)))
        pm.Censored("y", time, None, pm.Data("limit", d.limit), observed=d.y)

    new = {"x": [-1.0, 0.5], "limit": [1e6, 1e6]}
    return Spoiled(pd.DataFrame({"x": x, "limit": limit, "y": y}), wrong, build, new, "response")


def days_among_years(rng):
    """With so few events, a small Weibull shape explains even these."""
    x = rng.normal(size=2 * N)
    time = np.exp(2.3 + 0.5 * x) * rng.weibull(2, 2 * N)
    wrong = (time < 4) & (time > 1) & (np.cumsum((time < 4) & (time > 1)) <= 8)
    y, limit = np.minimum(time, 4) * np.where(wrong, 365, 1), np.where(time < 4, np.inf, 4)
    data = pd.DataFrame({"x": x, "limit": limit, "y": y})
    return replace(censored_times(rng), data=data, wrong=wrong)


def groups_of_counts(rng):
    site, x = np.arange(N) % 20, rng.normal(size=N)
    y = rng.poisson(np.exp(3 + 0.2 * x + 0.3 * rng.normal(size=20)[site]))
    y[site == 4] *= 30

    def build(d):
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", 2), shape=21)
        pm.Poisson("y", pm.math.exp(_line(d) + effects[pm.Data("site", d.site)]), observed=d.y)

    data, new = pd.DataFrame({"x": x, "site": site, "y": y}), {"x": [0.0, 1.0], "site": [20, 2]}
    return Spoiled(data, site == 4, build, new, "group 4 of site")


def a_simplex(rng):
    """The noise and the groups share one variance, and outliers give the noise all of it."""
    site, wrong = np.arange(N) % 32, np.arange(N) < 10
    y = 2 * rng.normal(size=32)[site] + 0.5 * rng.normal(size=N)
    y[wrong] += rng.choice([-1, 1], 10) * rng.uniform(20, 40, 10)

    def build(d):
        sd = pm.HalfNormal("total", 5) * pm.math.sqrt(pm.Dirichlet("shares", [1.0, 1.0]))
        effects = sd[0] * pm.Normal("z", shape=33)
        pm.Normal("y", effects[pm.Data("site", d.site)], sd[1], observed=d.y)

    new = {"site": [0, 20, 32]}
    return Spoiled(pd.DataFrame({"site": site, "y": y}), wrong, build, new, "response")


def a_correlation(rng):
    """Intercepts and slopes go together, which the spoiled fit cannot see."""
    site, x, wrong = np.arange(N) % 32, rng.normal(size=N), np.arange(N) < 10
    y = 1.5 * rng.normal(size=32)[site] * (1 + x) + 0.3 * rng.normal(size=N)
    y[wrong] += rng.choice([-1, 1], 10) * rng.uniform(30, 60, 10)

    def build(d):
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2))
        effects = (pm.Normal("z", shape=(33, 2)) @ root.T)[pm.Data("site", d.site)]
        mean = effects[:, 0] + effects[:, 1] * pm.Data("x", d.x)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=d.y)

    new = {"site": [20, 32, 32], "x": [2.0, -1.0, 1.0]}
    return Spoiled(pd.DataFrame({"x": x, "site": site, "y": y}), wrong, build, new, "response")


KINDS = [
    whole_groups,
    a_run,
    inflated_counts,
    outcomes_with_a_code,
    censored_times,
    days_among_years,
    groups_of_counts,
    a_simplex,
    a_correlation,
]


@cache
def fitted(kind, clean=False):
    case = kind(np.random.default_rng(7))
    with pm.Model() as model:
        case.build(case.data[~case.wrong] if clean else case.data)
    name = f"errors {kind.__name__}" + " refit" * clean
    return case, model, kept(name, lambda: sample(model, 100, target_accept=0.9))


@pytest.mark.parametrize("kind", KINDS)
def test_robust_mode_equals_a_refit_without_the_wrong_rows(kind):
    (case, model, fit), (_, clean_model, refit) = fitted(kind), fitted(kind, clean=True)
    wanted = predict(refit, case.new, model=clean_model)[0]
    ours, rows, said = predict(fit, case.new, model=model, robust=True)
    flags, reasons = rows["outlier"].to_numpy(), rows["reason"].to_series()
    assert flags[case.wrong].mean() > 0.9
    assert flags[~case.wrong].mean() <= 0.025
    assert reasons[flags & case.wrong].str.match(case.reason).all()
    assert (reasons[~flags] == "").all()
    assert ("stand apart" in said) == case.reason.startswith(("group", "run"))
    assert np.all(np.abs(ours.prediction - wanted.plugin) < 0.2 * wanted.sd)
    np.testing.assert_allclose(ours.sd, wanted.sd, rtol=0.2)
    assert np.any(np.abs(ours.plugin - wanted.plugin) > 0.5 * wanted.sd)


@pytest.mark.parametrize("kind", KINDS)
def test_the_plain_call_warns_of_the_errors_and_a_clean_fit_is_left_alone(kind):
    (case, model, fit), (_, clean_model, refit) = fitted(kind), fitted(kind, clean=True)
    assert "look like outliers" in predict(fit, case.new, model=model)[2]
    ours, rows, said = predict(refit, case.new, model=clean_model, robust=True)
    assert not said
    assert rows["outlier"].sum() <= 1
    assert np.all(np.abs(ours.prediction - ours.plugin) < 0.15 * ours.sd)


def test_a_flagged_group_is_predicted_from_its_own_rows(tmp_path):
    case, model, fit = fitted(whole_groups)
    predictor, said = recorded(pymc_cpp.Predictor, fit, model=model, robust=True)
    assert "group 3 of site (10 rows)" in said
    own = case.data[case.data.site == 3]
    result = pickle.loads(pickle.dumps(predictor)).predict(own[["x", "site"]])
    assert pymc_cpp.summary(result).prediction.mean() == pytest.approx(own.y.mean(), abs=0.2)
    result.to_netcdf(tmp_path / "saved.nc")
    saved = xr.load_dataset(tmp_path / "saved.nc", group="cpp_diagnostics")
    assert saved["reason"].to_numpy()[3] == "group 3 of site"


def test_bambi_names_a_flagged_group_by_its_label():
    case = whole_groups(np.random.default_rng(7))
    data = case.data.assign(site=np.take(SITES, case.data.site))
    model = bmb.Model("y ~ x + (1 | site)", data)
    model.build()
    fit = kept("errors bambi groups", lambda: sample(model.backend.model, 100))
    new = pd.DataFrame({"x": 0.0, "site": ["elsewhere", "site d"]})
    ours, rows, said = predict(fit, new, model=model, robust=True)
    assert "group site d of site" in said
    np.testing.assert_array_equal(rows["outlier"], case.wrong)
    level = data.y - data.x
    wanted = level[~case.wrong].mean(), level[data.site == "site d"].mean()
    np.testing.assert_allclose(ours.prediction, wanted, atol=0.2)


@pytest.mark.parametrize("kind", [whole_groups, a_run, inflated_counts, outcomes_with_a_code])
def test_compare_prefers_robust_mode_or_says_that_it_cannot_tell(kind):
    _, model, fit = fitted(kind)
    table, said = recorded(pymc_cpp.compare, fit, model=model, progressbar=False)
    if kind is inflated_counts:
        assert table.index[0] == "robust"
    assert ("cannot tell" in said) == (kind is not inflated_counts)


@pytest.mark.parametrize(("code", "count"), [(99, 4), (-999, 12), (9999, 60)])
def test_a_code_that_is_repeated_in_a_weak_predictor_is_set_aside(code, count):
    rng = np.random.default_rng(count)
    X = pd.DataFrame({"one": 1.0, "area": rng.normal(size=500), "rooms": rng.poisson(2, 500)})
    y = (X.area + 0.3 * X.rooms + rng.normal(size=500)).to_numpy()
    X.loc[: count - 1, "rooms"] = code
    new = pd.DataFrame({"one": 1.0, "area": 0.0, "rooms": [0, 4]})
    fit = conjugate(X, y)
    ours, rows, _ = predict(fit, new, robust=True)
    refit = new @ np.linalg.lstsq(X[count:], y[count:])[0]
    np.testing.assert_allclose(ours.prediction, refit, atol=0.05)
    assert set(rows["reason"].to_numpy()[:count]) == {f"predictor rooms, at {code}"}
    assert rows["outlier"][count:].sum() <= 2
    assert "look like outliers" in predict(fit, new)[2]


def test_a_code_that_has_stretched_a_basis_is_warned_of():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 100)
    y = x + 0.2 * rng.normal(size=100)
    x[:8] = 99
    with pm.Model() as model:
        gp = pm.gp.HSGP([12], c=1.5, cov_func=pm.gp.cov.Matern52(1, 10.0) * 100)
        pm.Normal("y", gp.prior("f", pm.Data("x", x)[:, None]), pm.HalfNormal("sigma"), observed=y)
    fit = kept("errors stretched basis", lambda: sample(model, 100))
    _, rows, said = predict(fit, {"x": [0.0]}, model=model, robust=True)
    assert rows["outlier"][:8].all()
    assert "far out in x, and the basis" in said


@pytest.mark.parametrize("seed", range(4))
def test_a_skewed_predictor_whose_far_values_are_right_keeps_them(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(200), rng.lognormal(0, 1.5, 200)]
    _, rows, said = predict(conjugate(X, X.sum(axis=1) + rng.normal(size=200)), X[:1], robust=True)
    assert not rows["outlier"].any()
    assert not said


@pytest.mark.parametrize(("n", "step"), [(100, 3), (1000, 3), (400, 1.5), (400, 4)])
def test_rounding_is_no_error(n, step):
    rng = np.random.default_rng(n)
    X = np.c_[np.ones(n), rng.normal(size=n)]
    y = np.round((X[:, 1] + rng.normal(size=n)) / step)
    fit, new = conjugate(X, y), [[1, -1.5], [1, 1.5]]
    (ours, rows, _), plain = predict(fit, new, robust=True), predict(fit, new)[0]
    assert rows["outlier"].mean() <= 0.01
    assert np.all(np.abs(ours.prediction - plain.plugin) < 0.15 * plain.sd)
    np.testing.assert_allclose(ours.sd, plain.sd, rtol=0.2)


def test_a_gross_error_among_rounded_responses_is_found():
    X, y, new, _ = regression(200)
    y = np.round(y / 3)
    refit = new @ np.linalg.lstsq(X[4:], y[4:])[0]
    y[:4] = 30
    ours, rows, _ = predict(conjugate(X, y), new, robust=True)
    assert np.flatnonzero(rows["outlier"]).tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(ours.prediction, refit, atol=0.05)


def test_an_unused_category_does_no_harm():
    rng = np.random.default_rng(5)
    x, start = rng.normal(size=N), np.linspace(-2, 2, 4)
    y = np.array([0, 2, 3, 4])[np.digitize(2 * x + rng.logistic(size=N), [-1, 0.5, 2])]
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", start, 2, transform=ordered, initval=start)
        pm.OrderedLogistic("y", pm.Normal("b") * pm.Data("x", x), cuts, observed=y, compute_p=False)
    fit, new = kept("errors unused category", lambda: sample(model, 100)), np.array([-1, 0, 2.0])
    eta = np.outer(flat(fit, "posterior", "b"), new)[..., None]
    above = 1 / (1 + np.exp(flat(fit, "posterior", "cuts")[:, None] - eta))
    ours, rows, _ = predict(fit, {"x": new}, model=model, robust=True)
    assert not rows["outlier"].any()
    np.testing.assert_allclose(ours.prediction, above.sum(axis=2).mean(axis=0), atol=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_cluster_that_the_clean_rows_reject_is_not_ambiguous(seed):
    X, y, new, _ = regression(120, 3, seed=seed)
    X[:18, 1] += 6
    y[:18] -= 25
    ours, rows, _ = predict(conjugate(X, y), new, robust=True)
    assert rows["outlier"][:18].all()
    assert not rows["ambiguous"].any()
    np.testing.assert_allclose(ours.prediction, new @ np.linalg.lstsq(X[18:], y[18:])[0], atol=0.15)


def test_where_the_flags_jump_it_warns_of_two_readings():
    X, y, new, _ = regression(60, seed=3)

    def at(shift):
        ours, rows, said = predict(conjugate(X, y + shift * (np.arange(60) < 9)), new, robust=True)
        return ours.sd.mean(), rows["outlier"].sum(), said

    low, high = 0.0, 12.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle)[1] < 5 else (low, middle)
    (wide, _, before), (narrow, _, after) = at(low), at(high)
    assert wide > 1.25 * narrow
    assert "two readings" in before
    assert "two readings" in after
    assert "two readings" not in at(0.0)[2] + at(12.0)[2]
