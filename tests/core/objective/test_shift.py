"""The shift of a linked form, against CPP by quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from helpers import container, groups, kept, sample, table
from quadrature import FAMILIES, FOLLOW_UP, Exact

import pymc_cpp

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*look like outliers", "ignore:CPP departs", "ignore:.*too narrow"
)
EVEN, LEVERED = np.linspace(-1, 1, 15), [-1, -0.75, -0.5, -0.25, 0, 1]
SHARE, FLOOR = 1 / 4, 0.002  # of the true shift; and in posterior sd, for the oracle's own error
HELLINGER, BHATTACHARYYA, DPD = ("hellinger", 1.0), ("bhattacharyya", 1.0), ("dpd", 0.5)

LIFETIMES = [0.3, 2, 0.2, 0.5, 0.4, 0.8, 0.6, 1.1, 0.7, 1.3, 2, 1.0, 2, 1.4, 2]
# Each has one row at odds with the rest: family, x, y and the new row.
SPOILED = {
    "poisson outlier": ("poisson", EVEN, [2, 0, 1, 1, 4, 2, 3, 3, 6, 4, 5, 9, 7, 35, 8], 0.5),
    "poisson": ("poisson", LEVERED, [1, 3, 4, 9, 13, 3], 0.4),
    "logit": ("logit", LEVERED, [0, 1, 0, 1, 1, 0], 0.6),
    "probit": ("probit", EVEN, [0, 0, 1, 0, 0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1], 1.3),
    "negative binomial": ("negative binomial", LEVERED, [1, 3, 4, 9, 13, 3], 0.4),
    "gamma": ("gamma", LEVERED, [0.5, 1.4, 0.9, 2.8, 3.1, 1.0], 0.8),
    "censored normal": ("censored normal", LEVERED, [0, 0, 0.9, 1.6, 2.4, 0.5], 0.6),
    "survival": ("survival", EVEN, np.minimum(LIFETIMES, FOLLOW_UP), -0.5),
    "ordered": ("ordered", LEVERED, [0, 1, 1, 3, 3, 0], 0.6),
    "zero-inflated": ("zero-inflated", LEVERED, [1, 0, 4, 9, 13, 3], 0.4),
    "beta": ("beta", LEVERED, [0.2, 0.35, 0.4, 0.6, 0.7, 0.4], 0.6),
    "weibull": ("weibull", LEVERED, [0.5, 1.4, 0.9, 2.8, 3.1, 1.0], 0.8),
}


@cache
def spoiled(sample):
    return Exact(*SPOILED[sample][:3])


@cache
def ordinary(name, n):
    rng = np.random.default_rng(n)
    x = rng.uniform(-1, 1, n)
    return Exact(name, x, FAMILIES[name].draw(rng, 0.3 + x))


def assert_near(exact, new, divergence, alpha):
    """Compare shift with shift, so that the draws' error in the plug-in cancels."""
    (plugin, sd), (model, idata) = exact.plugin(new), exact.fit()
    true = exact.shift(new, divergence, alpha) / sd
    bound = SHARE * abs(true) + FLOOR
    assert abs(true) > bound, "A shift of zero, or of the wrong sign, must fail."
    found = table(idata, [new], model=model, divergence=divergence, alpha=alpha, per_draw=False)
    # The mean of a censored law is taken at a hundred of the draws.
    thinned = exact.family in (FAMILIES["censored normal"], FAMILIES["survival"])
    assert found.plugin.item() == pytest.approx(plugin, abs=(0.05 if thinned else 0.02) * sd)
    ours = (found.prediction - found.plugin).item() / sd
    assert ours == pytest.approx(true, abs=bound)


@pytest.mark.parametrize(
    ("sample", "setting"),
    [
        pytest.param(sample, setting, id=f"{sample}, {setting[0]}")
        for sample in SPOILED
        for setting in (HELLINGER, BHATTACHARYYA, DPD)
        # DPD depends on the measure of an atom, and is infinite for a Beta of small enough mean.
        if setting != DPD or sample not in ("censored normal", "survival", "beta")
    ],
)
@pytest.mark.many_cases(stacks=1)
def test_small_and_spoiled_samples(sample, setting):
    assert_near(spoiled(sample), SPOILED[sample][3], *setting)


@pytest.mark.brute_force
@pytest.mark.parametrize(
    ("name", "n", "setting"),
    [
        pytest.param(name, n, setting, id=f"{name}, {n} rows, {setting[0]}")
        for name in FAMILIES
        for n in (20, 50)
        for setting in (HELLINGER, DPD)
        if setting != DPD or name not in ("censored normal", "survival", "beta")
    ],
)
def test_ordinary_samples(name, n, setting):
    """The true shift crosses zero along the line, so take the new row where it is largest."""
    exact = ordinary(name, n)
    new = max((-0.8, 0.1, 0.8), key=lambda x: abs(exact.shift(x, *setting)) / exact.plugin(x)[1])
    assert_near(exact, new, *setting)


@pytest.mark.brute_force
@pytest.mark.parametrize("sample", SPOILED)
def test_a_finer_grid_gives_the_oracle_the_same_shift(sample):
    exact, new = spoiled(sample), SPOILED[sample][3]
    finer = Exact(*SPOILED[sample][:3], size=81)
    assert exact.shift(new) == pytest.approx(finer.shift(new), abs=FLOOR * exact.plugin(new)[1])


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
