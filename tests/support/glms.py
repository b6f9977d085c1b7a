"""A model for each likelihood and each way to spell a link, on one table of rows."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from helpers import NUTS, kept, sample
from scipy import special, stats

N, M, LEVELS = 120, 5, 14
rng = np.random.default_rng(11)
ALL = pd.DataFrame(
    {
        "x": rng.uniform(-1.5, 1.5, N + M),
        "g": rng.integers(LEVELS, size=N + M),
        "trials": rng.integers(4, 25, N + M),
        "hours": rng.uniform(0.5, 3, N + M),
    }
)
ALL["limit"] = np.where(np.arange(N + M) % 3, 2 + ALL.hours, np.inf)
x, g, trials, hours, limit = (ALL[name].to_numpy() for name in ALL)
ETA = 0.6 + 0.7 * x
MU, P, GROUPS = np.exp(ETA), special.expit(ETA), 0.6 * rng.normal(size=LEVELS)[g]
NOISE, KEPT = rng.normal(size=N + M), rng.random(N + M) < 0.7
CASES = {}


def case(y):
    def register(body):
        CASES[body.__name__] = body, y
        return body

    return register


def line(d):
    return pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * d("x")


def spread(name="s", scale=3):
    return pm.HalfNormal(name, scale)


@case(rng.binomial(1, P))
def logit(d, **y):
    pm.Bernoulli("y", logit_p=line(d), **y)


@case(rng.binomial(1, P))
def probit(d, **y):
    pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(line(d))), **y)


@case(rng.binomial(trials, P))
def cloglog(d, **y):
    pm.Binomial("y", d("trials"), 1 - pt.exp(-pt.exp(line(d))), **y)


@case(rng.binomial(trials, special.expit(GROUPS)))
def link_before_the_index(d, **y):
    effects = pm.Normal("a", 0, 2) + spread("t", 1) * pm.Normal("z", shape=LEVELS)
    pm.Binomial("y", d("trials"), pm.Deterministic("p", pm.math.sigmoid(effects))[d("g")], **y)


@case(rng.binomial(trials, rng.beta(8 * P, 8 * (1 - P))))
def beta_binomial(d, **y):
    eta, k = line(d), spread(scale=10)
    shapes = {"alpha": k * pm.math.invlogit(eta), "beta": k * (1 - pm.math.invlogit(eta))}
    pm.BetaBinomial("y", n=d("trials"), **shapes, **y)


@case(rng.poisson(hours * MU))
def poisson(d, **y):
    pm.Poisson("y", d("hours") * pt.exp(line(d)), **y)


@case(rng.poisson(9 + 3 * x))
def identity(d, **y):
    pm.Poisson("y", 9 + line(d), **y)


@case(rng.poisson(MU))
def laplace_prior(d, **y):
    pm.Poisson("y", pt.softplus(pm.Normal("a", 0, 2) + pm.Laplace("b", 0, 1) * d("x")), **y)


@case(rng.poisson(2 * MU * np.exp(GROUPS)))
def groups(d, **y):
    effects = spread("t", 1) * pm.Normal("z", shape=LEVELS)
    pm.Poisson("y", pt.exp(line(d) + effects[d("g")]), **y)


@case(rng.poisson(np.exp(1 + np.sin(2 * x))))
def hsgp(d, **y):
    kernel = spread("t", 1) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("ell", 6, 6))
    curve = pm.gp.HSGP(m=[12], L=[3.0], cov_func=kernel).prior("f", d("x")[:, None] * 1)
    pm.Poisson("y", pt.exp(pm.Normal("a", 0, 2) + curve), **y)


@case(rng.negative_binomial(3, 3 / (3 + 2 * MU)))
def negative_binomial(d, **y):
    pm.NegativeBinomial("y", mu=pt.exp(line(d)), alpha=spread(), **y)


@case(rng.gamma(4, MU / 4))
def gamma(d, **y):
    shape = spread(scale=5)
    pm.Gamma("y", shape, shape / pt.exp(line(d)), **y)


@case(rng.gamma(9, MU / 9))
def gamma_with_two_predictors(d, **y):
    sigma = pt.exp(pm.Normal("c", 0, 1, shape=3) @ pt.stack([d("x") ** k for k in range(3)]))
    pm.Gamma("y", mu=pt.exp(line(d)), sigma=sigma, **y)


@case(rng.exponential(MU))
def exponential(d, **y):
    pm.Exponential("y", pt.exp(-line(d)), **y)


@case(MU * rng.weibull(2, N + M))
def weibull(d, **y):
    pm.Weibull("y", spread(), pt.exp(line(d)), **y)


@case(rng.wald(MU, 12))
def wald(d, **y):
    pm.Wald("y", pt.exp(line(d)), spread(scale=15), **y)


@case(np.exp(ETA + 0.5 * NOISE))
def lognormal(d, **y):
    pm.LogNormal("y", line(d), spread(), **y)


@case(rng.beta(12 * P, 12 * (1 - P)))
def beta(d, **y):
    pm.Beta("y", mu=pm.math.invlogit(line(d)), nu=spread(scale=15), **y)


@case(rng.laplace(ETA, 0.5))
def laplace(d, **y):
    pm.Laplace("y", line(d), spread(), **y)


@case(stats.laplace_asymmetric.rvs(0.5, ETA, 0.4, random_state=rng))
def asymmetric_laplace(d, **y):
    pm.AsymmetricLaplace("y", mu=line(d), b=spread(), q=0.2, **y)


@case(stats.skewnorm.rvs(4, ETA, random_state=rng))
def skew_normal(d, **y):
    pm.SkewNormal("y", mu=line(d), sigma=spread(), alpha=pm.Normal("c", 3, 1), **y)


@case(np.maximum(ETA + NOISE, 0))
def tobit(d, **y):
    pm.Censored("y", pm.Normal.dist(line(d), spread()), 0, None, **y)


@case(np.minimum(2 * MU * rng.weibull(2, N + M), limit))
def survival(d, **y):
    pm.Censored("y", pm.Weibull.dist(spread(), pt.exp(line(d))), None, d("limit"), **y)


@case(stats.truncnorm.rvs(-ETA, np.inf, ETA, random_state=rng))
def truncated_normal(d, **y):
    pm.TruncatedNormal("y", line(d), spread(scale=1), lower=0, **y)


@case(stats.gamma.ppf(rng.uniform(stats.gamma.cdf(1, 4, scale=MU / 4), 1), 4, scale=MU / 4))
def truncated_gamma(d, **y):
    pm.Truncated("y", pm.Gamma.dist(4, 4 / pt.exp(line(d))), lower=1.0, **y)


@case(KEPT * rng.poisson(3 * MU))
def zero_inflated(d, **y):
    psi = pm.math.invlogit(pm.Normal("c") + pm.Normal("e") * d("hours"))
    pm.ZeroInflatedPoisson("y", psi, pt.exp(line(d)), **y)


@case(KEPT * stats.poisson.ppf(rng.uniform(np.exp(-MU), 1), MU).astype(int))
def hurdle(d, **y):
    pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), pt.exp(line(d)), **y)


@case(CASES["hurdle"][1])
def hurdle_with_a_dispersion(d, **y):
    """Its dispersion moves the mean too, and must not be taken for the predictor."""
    pm.HurdleNegativeBinomial("y", 0.7, mu=pt.exp(line(d)), alpha=pm.Gamma("s", 4, 0.5), **y)


@case(KEPT * rng.gamma(4, MU / 4))
def hurdle_gamma(d, **y):
    pm.HurdleGamma("y", pm.Beta("psi", 2, 2), alpha=4.0, beta=4 / pt.exp(line(d)), **y)


def cutpoints():
    start, transform = [-1.0, 0, 1], pm.distributions.transforms.ordered
    return pm.Normal("c", start, 1.5, transform=transform)


@case(np.digitize(1.2 * x + rng.logistic(size=N + M), [-1, 0.2, 1.5]))
def ordered_logit(d, **y):
    pm.OrderedLogistic("y", pm.Normal("b", 0, 2) * d("x"), cutpoints(), compute_p=False, **y)


@case(np.digitize(ETA + 0.8 * NOISE, [0, 1]))
def ordered_probit(d, **y):
    pm.OrderedProbit("y", line(d), np.array([0.0, 1.0]), sigma=spread(), compute_p=False, **y)


@case(CASES["ordered_logit"][1])
def probit_with_free_cutpoints(d, **y):
    pm.OrderedProbit("y", pm.Normal("b", 0, 2) * d("x"), cutpoints(), compute_p=False, **y)


@case(rng.normal(MU, 0.4))
def normal_with_a_link(d, **y):
    pm.Normal("y", pt.exp(line(d)), spread(), **y)


@case(4 * P + 0.2 * rng.standard_t(6, N + M))
def student_with_a_link(d, **y):
    pm.StudentT("y", nu=6, mu=4 * pm.math.sigmoid(line(d)), sigma=spread(), **y)


@case(np.minimum(rng.poisson(MU), 3))
def censored_counts(d, **y):
    pm.Censored("y", pm.Poisson.dist(pt.exp(line(d))), 0, 3, **y)


@case(stats.poisson.ppf(rng.uniform(*stats.poisson.cdf([[1], [9]], 2 * MU)), 2 * MU).astype(int))
def truncated_counts(d, **y):
    pm.Truncated("y", pm.Poisson.dist(pt.exp(line(d))), 2, 9, **y)


@case(rng.poisson(MU) * KEPT)
def one_share_of_zeros(d, **y):
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pt.exp(line(d)), **y)


def build(name, part=slice(N), y=None):
    body, own = CASES[name]
    with pm.Model() as model:
        data = cache(lambda key: pm.Data(key, ALL[key].to_numpy()[part]))
        body(data, observed=own[part] if y is None else y)
    return model


@cache
def fitted(name):
    """Return the model, its fit, the new rows and their responses."""
    model = build(name)
    free = [rv.name for rv in model.free_RVs]
    idata = kept(f"glm {name}", lambda: sample(model, 200, var_names=free, **NUTS))
    return (
        model,
        idata,
        ALL.iloc[N:][[key for key in ALL if key in model.named_vars]],
        CASES[name][1][N:],
    )
