"""Bambi models, against brute force and against Bambi's own predictions."""

from functools import cache

import bambi as bmb
import bambi_joint
import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import NUTS, flat, groups, kept, table, thinned

import pymc_cpp

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.normal(3, 1, 60),
        "t": rng.uniform(0, 4, 60),
        "c": rng.choice(["low", "mid", "high"], 60),
        "g": np.repeat(list("abcdef"), 10),
        "known": rng.normal(size=60),
    },
    index=range(100, 160),
)
DATA["y"] = DATA.x + np.sin(DATA.t) + (DATA.c == "low") + np.repeat(rng.normal(size=6), 10)
DATA["y"] += rng.uniform(-1, 1, 60)
DATA.loc[103, "x"] = DATA.loc[110, "y"] = np.nan
COMPLETE = DATA.dropna()
NEW = pd.DataFrame(
    {
        "g": ["c", "a", "f"],
        "c": pd.Categorical(["mid", "low", "mid"], categories=["mid", "low"]),
        "t": [0.5, 2.0, 3.1],
        "x": [2, 4, 3],
        "known": [0.1, -1, 2],
    }
)
FORMULAS = {
    "groups": ("y ~ x + (x|g)",),
    "terms": ("y ~ scale(x) * c + bs(t, df=4) + (1|g)",),
    "hsgp": ("y ~ x + hsgp(t, m=6, c=1.5, cov='Matern52') + (1|g)",),
    "hsgp by": ("y ~ 0 + x + hsgp(t, by=c, m=4, c=2)",),
    "noise": ("y ~ x + offset(known) + (0 + c|g)", "sigma ~ t"),
}


def build(name, **options):
    rows = COMPLETE if name == "noise" else DATA  # Bambi drops rows for each formula apart
    return bmb.Model(bmb.Formula(*FORMULAS[name]), rows, dropna=True, **options)


@cache
def fitted(name, **settings):
    model = build(name, **settings)
    options = dict(chains=2, cores=1, progressbar=False, compute_convergence_checks=False)
    options |= dict(random_seed=0, inference_method="pymc", **NUTS)
    model.build()
    return model, kept(" ".join(["bambi", name, *settings]), lambda: model.fit(500, 300, **options))


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.filterwarnings("ignore:.*look like outliers")
@pytest.mark.many_cases(stacks=2)
def test_plugin_matches_bambi(name):
    model, idata = fitted(name)
    result = pymc_cpp.predict(idata, NEW, model=model)
    theirs = model.predict(idata, data=NEW, kind="response", inplace=False, random_seed=0)
    group = "predictions" if "predictions" in groups(theirs) else "posterior_predictive"
    means = flat(theirs, "predictions" if group == "predictions" else "posterior", "mu")
    summary = pymc_cpp.summary(result)
    assert np.all(np.abs(summary.plugin - means.mean(axis=0)) < 0.25 * means.std(axis=0))
    np.testing.assert_allclose(summary.sd, flat(theirs, group, "y").std(axis=0), rtol=0.1)
    np.testing.assert_array_equal(result["cpp_diagnostics"]["__obs__"], COMPLETE.index)


@pytest.mark.parametrize("settings", [{}, {"noncentered": False}], ids=["default", "centred"])
@pytest.mark.many_cases(stacks=2)
def test_seen_and_unseen_groups_match_brute_force(settings):
    model, idata = fitted("groups", **settings)
    new = pd.DataFrame({"x": [2.0, 2.0, 2.0, 4.0], "g": ["a", "new", "newer", "new"]})
    result = pymc_cpp.predict(idata, new, model=model)
    sd = pymc_cpp.summary(result).sd
    assert sd[1] == pytest.approx(sd[2])
    assert sd[1] > 1.2 * sd[0]
    assert_matches_brute_force("groups", model, idata, new, result)


@pytest.mark.parametrize("name", list(FORMULAS)[1:])
@pytest.mark.filterwarnings("ignore:.*look like outliers")
@pytest.mark.many_cases(stacks=2)
def test_other_terms_match_brute_force(name):
    model, idata = fitted(name)
    assert_matches_brute_force(name, model, idata, NEW, pymc_cpp.predict(idata, NEW, model=model))


def assert_matches_brute_force(name, model, idata, new, result):
    rows = pd.concat([COMPLETE, new])
    for draw in (0, 333, 777):
        hyper = {key: flat(idata, "posterior", key)[draw] for key in groups(idata)["posterior"]}
        mean, cov = bambi_joint.JOINTS[name](model, rows, len(COMPLETE), hyper)
        refits = (oracle.refits(mean, cov, COMPLETE.y.to_numpy(), row) for row in range(len(new)))
        expected = [oracle.minimiser(t) for t in refits]
        np.testing.assert_allclose(flat(result, "cpp", "y")[draw], expected, rtol=0, atol=1e-6)


def test_a_rebuilt_model_serves_and_stays_unbuilt():
    model, idata = fitted("terms")
    rebuilt, idata = build("terms"), thinned(idata, slice(20))
    assert table(idata, NEW, model=rebuilt).equals(table(idata, NEW, model=model))
    assert not rebuilt.built


@pytest.mark.parametrize(("name", "message"), [("terms", "beyond the knots"), ("hsgp", "the box")])
@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_extrapolation_warns(name, message):
    model, idata = fitted(name)
    with pytest.warns(pymc_cpp.CPPWarning, match=message):
        table(thinned(idata, [0]), NEW.assign(t=[1, 2, 30]), model=model)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.drop(columns="t"), r"lacks the column\(s\) \['t'\]"),
        (NEW.assign(c="none"), "levels that the training data had"),
        (NEW.assign(x=[1, np.nan, 2]), "NaN in row 1, column 'x'"),
        (NEW.assign(g=["a", "b", None]), "NaN in row 2, column 'g'"),
        (NEW.assign(x="one"), "not a number"),
    ],
)
def test_bad_rows(new, message):
    model, idata = fitted("terms")
    with pytest.raises(ValueError, match=message):
        pymc_cpp.predict(idata, new, model=model)


def test_bad_models():
    _, idata = fitted("groups")
    with pytest.raises(ValueError, match=r"bambi\.Model"):
        pymc_cpp.predict(idata, NEW)
    with pytest.raises(ValueError, match="another model"):
        pymc_cpp.predict(idata, NEW, model=build("terms"))
    with pytest.raises(ValueError, match="no draws of the model's 'kappa'"):
        pymc_cpp.predict(idata, NEW, model=build("groups", family="vonmises"))


@pytest.mark.parametrize("settings", [{}, {"noncentered": False}])
@pytest.mark.parametrize("fewest", [2, 100], ids=["sparse", "dense"])
@pytest.mark.slow
def test_rows_of_one_unseen_group_share_its_effects(settings, fewest, monkeypatch):
    for module in ("core.model.blocks", "readers.pymc.matrices.sparsity"):
        monkeypatch.setattr(f"pymc_cpp.{module}.FEWEST_BLOCKS", fewest)
    model, idata = fitted("groups", **settings)
    new = pd.DataFrame({"x": [2.0, 2.0, 2.0, 4.0], "g": ["a", "new", "newer", "new"]})
    result = pymc_cpp.predict(idata, new, model=model, random_seed=0)
    assert_matches_brute_force("groups", model, idata, new, result)
    rows, expected = pd.concat([COMPLETE, new]), 0
    for draw in range(0, 1000, 5):
        hyper = {key: flat(idata, "posterior", key)[draw] for key in groups(idata)["posterior"]}
        cov = bambi_joint.JOINTS["groups"](model, rows, len(COMPLETE), hyper)[1]
        expected += oracle.new_covariance(cov, len(COMPLETE)) / 200
    found = np.cov((flat(result, "cpp_predictive", "y") - flat(result, "cpp", "y")).T)
    np.testing.assert_allclose(found, expected, atol=0.2 * expected.max())
    assert found[1, 3] > 2 * found[1, 2]
