"""Far tails, bounds and poles, against closed forms and SciPy's adaptive quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import container, recorded, table
from scipy import integrate, special, stats

from pymc_cpp import CPPWarning
from pymc_cpp.core.model.likelihoods import LIKELIHOODS
from pymc_cpp.core.model.likelihoods.wrapped import Censored, Truncated

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:pymc_cpp.core.model", "ignore:.*(departs|from Normal)"
)
X = np.linspace(-1, 1, 40)


def one(*values):
    return [np.full((1, 1), float(x)) for x in values]


def gridded(likelihood, y, log_density, centre=(0.0, 1.0), width=1.5):
    """A model of an intercept and a slope, and 400 draws from its posterior on a grid."""
    with pm.Model() as model:
        a, b = pm.Normal("a", centre[0], 2), pm.Normal("b", centre[1], 2)
        likelihood(a + b * pm.Data("x", X), y)
    steps = np.linspace(-width, width, 151)
    a, b = (x.ravel() for x in np.meshgrid(centre[0] + steps, centre[1] + steps))
    with np.errstate(all="ignore"):
        total = np.nan_to_num(log_density(y, a[:, None] + b[:, None] * X).sum(axis=1), nan=-np.inf)
    total -= ((a - centre[0]) ** 2 + (b - centre[1]) ** 2) / 8
    kept = np.random.default_rng(0).choice(len(a), 400, p=special.softmax(total))
    draws = {"a": (("chain", "draw"), a[None, kept]), "b": (("chain", "draw"), b[None, kept])}
    return model, container({"posterior": xr.Dataset(draws)}), a[kept], b[kept]


@pytest.mark.parametrize(
    ("name", "parameters", "lower", "upper"),
    [
        ("normal", (0, 0.3), 40, np.inf),
        ("normal", (0, 0.3), -np.inf, -15),
        ("normal", (1e6, 1e-3), 1e6 + 0.05, 1e6 + 0.05003),
        ("normal", (1, 2), -0.5, 4),
        ("gamma", (3, 2), 9, 30),
        ("exponential", (2,), -np.inf, 1),
        ("weibull", (0.7, 2), 5, np.inf),
        ("lognormal", (0, 0.8), 2, 60),
        ("gamma", (3, 1), 900, np.inf),
        ("gamma", (300, 1), -np.inf, 2),
        ("weibull", (2, 1), 40, np.inf),
        ("lognormal", (0, 0.1), 100, 100.02),
        ("laplace", (0, 1), 1000, np.inf),
        ("skewnormal", (0, 1, 4), -np.inf, -3),
        ("beta", (400, 3), -np.inf, 0.1),
        ("wald", (1, 200, 0), 12, np.inf),
        ("t", (2.3, 0, 1), -1, 400),
        ("t", (2, 0, 1), -3, 5),
        ("t", (1, 0, 1), 2, 50),
    ],
)
def test_a_truncation_far_out(name, parameters, lower, upper):
    base = LIKELIHOODS[name](*one(*parameters))
    ours = Truncated(base, *one(lower, upper))
    near, mean, sd = lower if np.isfinite(lower) else upper, ours.mean(), np.sqrt(ours.variance())
    ends = max(lower, near - 400 * sd.item(), base.bounds()[0]), min(upper, near + 400 * sd.item())

    def moment(power, to=ends[1]):
        def integrand(y):
            return (y - near) ** power * np.exp(base.log_density(y) - base.log_density(near)).item()

        return integrate.quad(integrand, ends[0], to, epsabs=0, epsrel=1e-7, limit=200)[0]

    total, first = moment(0), moment(1) / moment(0)
    assert ours.log_density(np.array(near)).item() == pytest.approx(-np.log(total), abs=1e-3)
    assert mean.item() - near == pytest.approx(first, rel=2e-3)
    assert sd.item() ** 2 == pytest.approx(moment(2) / total - first**2, rel=0.02)
    assert ours.cdf(mean).item() == pytest.approx(moment(0, mean.item()) / total, abs=1e-3)


def test_a_censored_row_far_out_has_the_probability_of_its_tail():
    ours = Censored(LIKELIHOODS["normal"](*one(0, 1)), *one(-np.inf, 60))
    assert ours.log_density(*one(60)).item() == pytest.approx(stats.norm.logsf(60), abs=1e-6)


@pytest.mark.parametrize("kind", [Censored, Truncated])
def test_a_t_that_is_bounded_on_one_side_keeps_its_other_tail(kind):
    def bounded(nu):
        return kind(LIKELIHOODS["t"](*one(nu, 0, 1)), *one(0, np.inf))

    assert bounded(1).mean() == bounded(1).variance() == bounded(2).variance() == np.inf
    share, mean = (0.5 if kind is Censored else 1.0), 2 * stats.t(2.2).expect(lb=0)
    assert bounded(2).mean().item() == pytest.approx(share * np.sqrt(2), rel=1e-5)
    assert bounded(2.2).variance().item() == pytest.approx(share * 11 - (share * mean) ** 2)


@pytest.mark.parametrize(
    ("link", "distribution"),
    [
        (pm.math.invlogit, stats.logistic),
        (lambda x: 1 / (1 + pt.exp(-x)), stats.logistic),
        (pm.math.invprobit, stats.norm),
        (lambda x: 1 - pt.exp(-pt.exp(x)), stats.gumbel_l),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_both_outcomes_are_scored_far_out(link, distribution):
    y = np.random.default_rng(0).binomial(20, distribution.cdf(X))
    model, idata, a, b = gridded(
        lambda eta, y: pm.Binomial("y", 20, link(eta), observed=y),
        y,
        lambda y, eta: stats.binom.logpmf(y, 20, distribution.cdf(eta)),
    )
    far = 6.0 if distribution is stats.gumbel_l else 400.0
    found = table(idata, {"x": [far, -far]}, model=model, y_new=[0, 20]).plugin_log_density
    each = 20 * np.stack([distribution.logsf(a + b * far), distribution.logcdf(a - b * far)])
    np.testing.assert_allclose(found, special.logsumexp(each, axis=1) - np.log(400), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_the_top_category_is_scored_as_finely_as_the_bottom_one():
    cuts = np.array([-0.5, 0.5])
    y = np.digitize(3 * X + np.random.default_rng(0).logistic(size=40), cuts)
    edges = np.r_[-np.inf, cuts, np.inf]
    model, idata, a, b = gridded(
        lambda eta, y: pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False),
        y,
        lambda y, eta: np.log(special.expit(edges[y + 1] - eta) - special.expit(edges[y] - eta)),
        centre=(0.0, 3.0),
        width=3.0,
    )
    found = table(idata, {"x": [-60.0, 60.0]}, model=model, y_new=[2, 0]).plugin_log_density
    each = special.log_expit([a - 60 * b - 0.5, -0.5 - a - 60 * b])
    np.testing.assert_allclose(found, special.logsumexp(each, axis=1) - np.log(400), rtol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_the_shift_is_smooth_beside_the_pole_of_an_inverse_link(robust):
    y = np.random.default_rng(4).gamma(6, 1 / (1 + 0.4 * X) / 6)
    y[20] *= 1 + 30 * robust
    model, idata, _, _ = gridded(
        lambda eta, y: pm.Gamma("y", 6, 6 * eta, observed=y),
        y,
        lambda y, eta: stats.gamma.logpdf(y, 6, scale=1 / (6 * eta)),
        centre=(0.8, 0.3),
        width=0.6,
    )
    new = np.linspace(-1, 1, 41)
    found = table(idata, {"x": new}, model=model, robust=robust)
    assert np.abs(np.diff(np.log(found.prediction), 2)).max() < 0.005
    np.testing.assert_allclose(found.prediction, 1 / (1 + 0.4 * new), rtol=0.2)
    assert robust or 0.001 < np.abs(found.prediction - found.plugin).max() < 0.08


def test_an_exposure_of_zero_expects_no_events():
    def likelihood(eta, y):
        pm.Poisson("y", pm.Data("hours", 2 + X**2) * pt.exp(eta), observed=y)

    y = np.random.default_rng(0).poisson((2 + X**2) * np.exp(X))
    model, idata, a, _ = gridded(
        likelihood, y, lambda y, eta: stats.poisson.logpmf(y, (2 + X**2) * np.exp(eta))
    )
    new = {"x": [0.0, 0.0], "hours": [0.0, 1.0]}
    found = table(idata, new, model=model, y_new=[0, 0], interval="predictive")
    np.testing.assert_allclose(found.plugin, [0, np.exp(a).mean()], atol=1e-12)
    certain = found[["prediction", "upper", "log_density"]].loc[0]
    np.testing.assert_allclose(certain, 0, atol=1e-12)


@pytest.mark.parametrize("kind", [pm.Censored, pm.Truncated])
def test_crossed_bounds_are_an_error(kind):
    def likelihood(eta, y):
        bounds = pm.Data("low", X - 9), pm.Data("high", X**2 + 9)
        kind("y", pm.Normal.dist(eta, 0.5), *bounds, observed=y)

    model, idata, _, _ = gridded(
        likelihood, X + np.sin(9 * X) / 2, lambda y, eta: stats.norm.logpdf(y, eta, 0.5)
    )
    with pytest.raises(ValueError, match="leave no room"):
        table(idata, {"x": [0.0], "low": [2.0], "high": [1.0]}, model=model)


def test_a_response_with_no_mean_is_warned_of():
    def likelihood(eta, y):
        pm.Censored("y", pm.StudentT.dist(1, mu=eta, sigma=0.5), -9, None, observed=y)

    model, idata, _, _ = gridded(
        likelihood, X + np.sin(9 * X) / 2, lambda y, eta: stats.cauchy.logpdf(y, eta, 0.5)
    )
    with pytest.warns(CPPWarning, match="not finite"):
        found = table(idata, {"x": [0.5]}, model=model, interval="predictive", ci_prob=0.5)
    assert found.plugin[0] == found.sd[0] == np.inf
    np.testing.assert_allclose(found.loc[0, ["lower", "upper"]].astype(float), [0, 1], atol=0.15)


@pytest.mark.parametrize("bound", [30.0, np.inf])
def test_censored_moments_use_every_draw(bound):
    def likelihood(eta, y):
        pm.Censored("y", pm.LogNormal.dist(eta, 1), None, pm.Data("end", 90 + X), observed=y)

    y = np.exp(X + np.random.default_rng(0).normal(size=40))
    model, idata, a, b = gridded(likelihood, y, lambda y, eta: stats.norm.logpdf(np.log(y), eta))
    found = table(idata, {"x": [4.0], "end": [bound]}, model=model).plugin[0]
    centre, end = a + 4 * b, np.log(min(bound, 1e30))
    each = np.exp(centre + 0.5) * special.ndtr(end - centre - 1)
    assert found == pytest.approx(np.mean(each + np.exp(end) * special.ndtr(centre - end)))


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
@pytest.mark.parametrize("varies", [False, True])
def test_an_exposure_counts_in_the_score_of_a_rounded_chance(varies):
    exposure = 1 + 0.5 * varies * np.cos(9 * X)
    y = np.random.default_rng(0).binomial(20, stats.gumbel_l.cdf(X + np.log(exposure)))

    def likelihood(eta, y):
        pm.Binomial("y", 20, 1 - pt.exp(-pm.Data("e", exposure) * pt.exp(eta)), observed=y)

    model, idata, a, _ = gridded(
        likelihood,
        y,
        lambda y, eta: stats.binom.logpmf(y, 20, stats.gumbel_l.cdf(eta + np.log(exposure))),
    )
    new = np.array([0.0, 15.0, 500.0])
    found = table(idata, {"x": np.zeros(3), "e": new}, model=model, y_new=np.zeros(3))
    wanted = special.logsumexp(-20 * np.outer(new, np.exp(a)), axis=1) - np.log(400)
    np.testing.assert_allclose(found.plugin_log_density, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
@pytest.mark.parametrize("distribution", [stats.norm, stats.gumbel_l])
def test_the_shift_stays_bounded_where_an_outcome_is_all_but_certain(distribution):
    link = pm.math.invprobit if distribution is stats.norm else lambda x: 1 - pt.exp(-pt.exp(x))
    y = np.random.default_rng(1).binomial(1, distribution.cdf(2 * X))
    model, idata, a, b = gridded(
        lambda eta, y: pm.Bernoulli("y", link(eta), observed=y),
        y,
        lambda y, eta: stats.bernoulli.logpmf(y, distribution.cdf(eta)),
        centre=(0.0, 2.0),
        width=2.5,
    )
    new = np.linspace(1, 6, 11)
    result, said = recorded(table, idata, {"x": new}, model=model, y_new=np.zeros(11))
    eta = a + b * new[:, None]
    furthest = distribution.logsf(eta + 1.5 * eta.std(axis=1, keepdims=True))
    assert np.all(result.log_density > special.logsumexp(furthest, axis=1) - np.log(400))
    assert "too far from Normal" in said
