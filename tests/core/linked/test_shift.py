"""The shift of a linked form, against CPP by quadrature."""

import glms
import numpy as np
import pymc as pm
import pytest
from helpers import container, groups, kept, sample, table
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import FAMILIES, Exact

import pymc_cpp

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*look like outliers", "ignore:CPP departs", "ignore:.*too narrow"
)
EVEN, LEVERED = np.linspace(-1, 1, 15), [-1, -0.75, -0.5, -0.25, 0, 1]


def assert_near(exact, new, divergence="hellinger", alpha=1.0):
    (plugin, sd), (model, idata) = exact.plugin(new), exact.fit()
    expected = exact.minimiser(new, divergence, alpha)
    found = table(idata, [new], model=model, divergence=divergence, alpha=alpha, per_draw=False)
    assert found.plugin.item() == pytest.approx(plugin, abs=0.02 * sd)
    assert found.prediction.item() == pytest.approx(
        expected, abs=max(0.15 * sd, abs(expected - plugin) / 5)
    )


@pytest.mark.parametrize(
    ("name", "x", "y", "new"),
    [
        ("poisson", EVEN, [2, 0, 1, 1, 4, 2, 3, 3, 6, 4, 5, 9, 7, 35, 8], 0.5),
        ("poisson", LEVERED, [1, 3, 4, 9, 13, 3], 0.4),
        ("logit", LEVERED, [0, 1, 0, 1, 1, 0], 0.6),
        ("probit", EVEN, [0, 0, 1, 0, 0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1], 1.3),
        ("gamma", LEVERED, [0.5, 1.4, 0.9, 2.8, 3.1, 1.0], 0.8),
    ],
)
@pytest.mark.parametrize("setting", [("hellinger", 1.0), ("bhattacharyya", 1.0), ("dpd", 0.5)])
def test_small_and_spoiled_samples(name, x, y, new, setting):
    assert_near(Exact(name, x, y), new, *setting)


@pytest.mark.brute_force
@settings(max_examples=12)
@given(seed=st.integers(0, 999), name=st.sampled_from(list(FAMILIES)), n=st.sampled_from([20, 50]))
def test_ordinary_samples(seed, name, n):
    rng, family = np.random.default_rng(seed), FAMILIES[name]
    x = rng.uniform(-1, 1, n)
    assert_near(Exact(name, x, family.law(family.mean(0.3 + x)).rvs(random_state=rng)), 0.8, "dpd")


def test_a_lognormal_shifts_as_a_normal_does_on_the_log_scale():
    y = np.array([0.1, 1.2, 1.9, 3.2, 3.9, 2.0])
    fit = pymc_cpp.sample_conjugate(
        np.c_[np.ones(6), LEVERED], y, sigma=1.0, prior_cov=4.0, random_seed=0
    )
    with pm.Model() as model:
        eta = pm.Data("X", np.c_[np.ones(6), LEVERED]) @ pm.Normal("beta", 0, 2, shape=2)
        pm.LogNormal("y", eta, 1.0, observed=np.exp(y))
    draws = container({"posterior": groups(fit)["posterior"][["beta"]]})
    ours, normal = (
        table(draws, [[1, 0.7]], model=model, divergence="hellinger"),
        table(fit, [[1, 0.7]], divergence="hellinger"),
    )
    assert np.log(ours.prediction / ours.plugin).item() == pytest.approx(
        (normal.prediction - normal.plugin).item(), abs=0.05
    )


def test_a_row_that_no_training_row_informs_gets_the_plugin():
    exact = Exact("logit", EVEN, np.resize([-0.5, 0.5], 15) < EVEN)
    posterior = groups(exact.fit()[1])["posterior"]
    posterior["c"] = posterior["a"].copy(data=np.random.default_rng(0).normal(1, 1, (1, 4000)))
    with pm.Model() as model:
        line = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * pm.Data("x", EVEN)
        other = pm.Data("other", np.zeros(15))
        pm.Bernoulli("y", logit_p=(1 - other) * line + other * pm.Normal("c", 1), observed=exact.y)
    found = table(container({"posterior": posterior}), {"x": [0.3], "other": [1.0]}, model=model)
    assert found.prediction.item() == found.plugin.item()


def test_separation_earns_a_warning():
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", EVEN)
        pm.Bernoulli("y", logit_p=eta, observed=EVEN > 0.1)
    with pytest.warns(pymc_cpp.CPPWarning, match="separation"):
        found = table(kept("glm separated", lambda: sample(model)), [-1.0, 0.0, 1.0], model=model)
    assert found.prediction.between(0, 1).all()
    assert found.prediction.is_monotonic_increasing


@pytest.mark.filterwarnings("ignore:The cross-validated score is flat")
def test_the_settings_agree_where_the_draws_do():
    model, idata, new, _ = glms.fitted("groups")
    usual = table(idata, new, model=model)
    for options in (
        {"approach": "II"},
        {"point_estimate": "median"},
        {"tolerance": 0},
        {"alpha": "auto"},
    ):
        found = table(idata, new, model=model, **options)
        assert np.all(np.abs(found.prediction - usual.prediction) < 0.02 * usual.sd)
