"""The left side of a formula: weights, and intervals."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from helpers import flat, kept, recorded, sample, table

import pymc_cpp

_rng, N = np.random.default_rng(0), 60
DATA = pd.DataFrame({"x": _rng.normal(size=N), "w": _rng.integers(1, 6, N)})
DATA["gaussian"], DATA["poisson"] = (
    DATA.x + _rng.normal(size=N),
    _rng.poisson(np.exp(2 + DATA.x / 2)),
)
DATA.loc[:2, ["gaussian", "poisson"]] += 90
NEW = pd.DataFrame({"x": [-1.0, 1.5]})


def fitted(name, formula, data, family):
    priors = {x: bmb.Prior("Normal", mu=0, sigma=5) for x in ("Intercept", "x")}
    priors |= {"sigma": bmb.Prior("HalfNormal", sigma=20)} if family == "gaussian" else {}
    model = bmb.Model(formula, data, family=family, priors=priors, center_predictors=False)
    model.build()
    return model, kept(f"bambi {name} {family}", lambda: sample(model.backend.model, 300))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_whole_weights_act_as_repeated_rows(family):
    model, idata = fitted("weighted", f"weighted({family}, w) ~ x", DATA, family)
    repeated = DATA[3:].loc[DATA.index[3:].repeat(DATA.w[3:])]
    clean_model, refit = fitted("repeated", f"{family} ~ x", repeated, family)
    options = dict(interval="mean", ci_prob=0.68)
    wanted, _ = recorded(table, refit, NEW, model=clean_model, **options)
    ours, _ = recorded(table, idata, NEW, model=model, robust=True, **options)
    own = flat(idata, "posterior", "Intercept") + np.outer(NEW.x, flat(idata, "posterior", "x"))
    own = np.exp(own) if family == "poisson" else own
    np.testing.assert_allclose(ours.plugin, own.mean(axis=1), atol=0.15 * own.std(axis=1).max())
    assert np.all(np.abs(ours.prediction - wanted.plugin) < wanted.upper - wanted.lower)
    np.testing.assert_allclose(ours.sd, wanted.sd, rtol=0.25)
    assert recorded(pymc_cpp.compare, idata, model=model)[0].index[0] == "robust"
    clean, _ = recorded(pymc_cpp.robust_posterior, idata, model=model, random_seed=0)
    assert clean["posterior"].attrs["dropped_rows"].tolist() == [0, 1, 2]
    for name in refit["posterior"]:
        first, second = (flat(x, "posterior", name) for x in (clean, refit))
        assert first.mean() == pytest.approx(second.mean(), abs=0.3 * second.std())
        assert first.std() == pytest.approx(second.std(), rel=0.2)


def test_intervals_that_bambi_ignores_are_warned_of():
    data = DATA[3:].assign(right=DATA.gaussian + 4.5, status="interval")
    model, idata = fitted("intervals", "censored(gaussian, right, status) ~ x", data, "gaussian")
    with pytest.warns(pymc_cpp.CPPWarning, match="left ends are exact"):
        found = table(idata, NEW, model=model)
    left_ends = np.polyval(np.polyfit(data.x, data.gaussian, 1), NEW.x)
    np.testing.assert_allclose(found.plugin, left_ends, atol=0.1)


def test_unseen_groups_can_be_made_an_error():
    data = DATA[3:].assign(g=DATA.w.astype(str))
    model, idata = fitted("five groups", "gaussian ~ x + (1|g)", data, "gaussian")
    assert table(idata, NEW.assign(g=["1", "9"]), model=model).unseen_group.tolist() == [
        False,
        True,
    ]
    with pytest.raises(ValueError, match=r"'9'.*unknown group"):
        table(idata, NEW.assign(g=["1", "9"]), model=model, sample_new_groups=False)
