"""Bambi's families, against its own predictions."""

import bambi as bmb
import glms
import numpy as np
import pandas as pd
import pytest
from helpers import flat, kept, table

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs")
DATA = glms.ALL.drop(columns="limit").assign(**{name: y for name, (_, y) in glms.CASES.items()})
DATA["answer"] = np.where(DATA.logit, "yes", "no")
DATA["grade"] = pd.Categorical.from_codes(
    DATA.ordered_logit, ["poor", "fair", "good", "best"], True
)
DATA["status"] = np.where(DATA.survival == glms.limit, "right", "none")
TRAIN, NEW = DATA[: glms.N], DATA[glms.N :]
CASES = {
    "labels": ("answer['yes'] ~ x", "bernoulli", "answer", {"link": "probit"}),
    "trials": ("p(cloglog, trials) ~ x", "binomial", "cloglog", {}),
    "beta_binomial": ("p(beta_binomial, trials) ~ x", "beta_binomial", "beta_binomial", {}),
    "offset": ("poisson ~ bs(x, df=4) + offset(np.log(hours))", "poisson", "poisson", {}),
    "groups": ("groups ~ x + (x|g)", "negativebinomial", "groups", {}),
    "gamma": ("gamma ~ x", "gamma", "gamma", {"link": "log"}),
    "weibull": ("censored(survival, status) ~ x", "weibull", "survival", {}),
    "truncated": ("truncated(truncated_gamma, 1) ~ x", "gamma", "truncated_gamma", {"link": "log"}),
    "beta": (bmb.Formula("beta ~ x", "kappa ~ hours"), "beta", "beta", {}),
    "zeros": (
        bmb.Formula("zero_inflated ~ x", "psi ~ 1"),
        "zero_inflated_poisson",
        "zero_inflated",
        {},
    ),
    "hurdle": ("hurdle ~ x", "hurdle_poisson", "hurdle", {}),
    "normal_link": ("normal_with_a_link ~ x", "gaussian", "normal_with_a_link", {"link": "log"}),
    "truncated_counts": (
        "truncated(truncated_counts, 2, 9) ~ x",
        "poisson",
        "truncated_counts",
        {},
    ),
    "same_trials": ("p(logit, 3) ~ x", "binomial", "logit", {}),
    "stopping": ("grade ~ x", "sratio", "grade", {}),
    "ordered": ("grade ~ x", "cumulative", "grade", {}),
}


def fitted(name):
    formula, family, _, options = CASES[name]
    model = bmb.Model(formula, TRAIN, family=family, **options)
    model.build()
    options = dict(
        tune=300, chains=2, cores=1, random_seed=1, progressbar=False, inference_method="pymc"
    )
    return model, kept(f"bambi {name} family", lambda: model.fit(200, **options))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.many_cases(stacks=2)
def test_the_plugin_is_bambis(name):
    model, idata = fitted(name)
    result = pymc_cpp.predict(idata, NEW, model=model, y_new=NEW[CASES[name][2]], robust=True)
    drawn = model.predict(idata, kind="response", data=NEW, inplace=False, random_seed=0)
    group = "posterior_predictive" if "posterior_predictive" in drawn else "predictions"
    theirs, found = flat(drawn, group, next(iter(drawn[group].data_vars))), pymc_cpp.summary(result)
    assert result["cpp"].attrs["data_check"] == "sampler's log density"
    assert np.all(np.abs(found.plugin - theirs.mean(axis=0)) < 4 * theirs.std(axis=0) / 400**0.5)
    np.testing.assert_allclose(found.sd, theirs.std(axis=0), rtol=0.25)
    assert np.all(np.abs(found.prediction - found.plugin) < 0.15 * found.sd)
    assert np.isfinite(found.log_density).all()


@pytest.mark.parametrize(("name", "codes"), [("labels", "logit"), ("ordered", "ordered_logit")])
def test_outcomes_may_be_labels_or_codes(name, codes):
    model, idata = fitted(name)
    by_label, by_code = (
        table(idata, NEW, model=model, y_new=NEW[x]) for x in (CASES[name][2], codes)
    )
    pd.testing.assert_frame_equal(by_label, by_code)
    with pytest.raises(ValueError, match="unknown label 'maybe'"):
        table(idata, NEW, model=model, y_new=["maybe"] * 5)


def test_an_unseen_group_draws_its_effects_once():
    model, idata = fitted("groups")
    new = pd.DataFrame({"x": [0.5, 0.5, 0.5], "g": [77, 77, 78]})
    result = pymc_cpp.predict(idata, new, model=model, random_seed=0)
    a, b, s, t = (
        flat(idata, "posterior", x).ravel() for x in ("Intercept", "x", "1|g_sigma", "x|g_sigma")
    )
    expected = np.exp(a + b / 2 + (s**2 + t**2 / 4) / 2).mean()
    np.testing.assert_allclose(pymc_cpp.summary(result).plugin, expected, rtol=0.12)
    correlation = np.corrcoef(flat(result, "cpp_predictive", "groups").T)
    assert correlation[0, 1] > 0.4 > 0.25 > correlation[0, 2]
