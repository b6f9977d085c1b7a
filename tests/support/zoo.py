"""PyMC models, each with its joint mean and covariance written out by hand.

A case builds its model on any rows `d`, so that PyMC can predict the new rows too. Its `joint`
takes one draw `h` and covers the training rows followed by the new ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from helpers import NUTS, flat, groups, kept, sample
from scipy.interpolate import BSpline

N, M, GROUPS = 36, 4, 4
_rng = np.random.default_rng(3)
ALL = pd.DataFrame(
    {
        "x": np.r_[_rng.uniform(-2, 2, N), -1.3, 0.2, 0.9, 1.5],
        "z": _rng.normal(1, 2, N + M),
        "g": np.arange(N + M) % GROUPS,
        "k": np.r_[_rng.integers(0, 5, N), 0.5, 1.25, 2, 3.75],
    }
)
ALL.loc[5, "x"] = ALL.loc[4, "x"]  # a duplicated input
ALL["y"] = np.sin(ALL.x) + 0.3 * ALL.z + 0.4 * ALL.g + _rng.uniform(-0.7, 0.7, N + M)
TRAIN, NEW = ALL[:N], ALL[N:]
Y = TRAIN.y.to_numpy()
x, z, g, k = (ALL[name].to_numpy() for name in "xzgk")
ONE, EYE, SAME_GROUP = np.ones(N + M), np.eye(N + M), 1.0 * (g[:, None] == g)
XZ = np.column_stack([x, z])


@dataclass(frozen=True)
class Case:
    build: Callable
    joint: Callable
    new: object
    options: dict


CASES = {}


def case(joint, new=NEW, **options):
    def register(body):
        def build(d):
            with pm.Model() as model:
                model.gp = body(d)
            return model

        CASES[body.__name__] = Case(build, joint, new, options)
        return body

    return register


def fit(model, draws=400, **nuts):
    if isinstance(model.gp, pm.gp.Marginal):  # its gradient is slow to compile
        return sample(model, draws, tune=100, step=pm.Slice(model=model, blocked=True))
    return sample(model, draws, **nuts)


@cache
def fitted(name):
    model = CASES[name].build(TRAIN)
    return model, kept(name, lambda: fit(model, **NUTS))


def brute_force(idata, joint, y=Y, draw=0):
    """The minimisers for the new rows at one draw."""
    draws = {key: flat(idata, "posterior", key)[draw] for key in groups(idata)["posterior"]}
    return [oracle.minimiser(oracle.refits(*joint(draws), y, row)) for row in range(M)]


def data(d, *names):
    return [pm.Data(name, d[name].to_numpy()) for name in names]


def observe(d, mean, sigma=None):
    sigma = pm.HalfNormal("s", 1) if sigma is None else sigma
    pm.Normal("y", mean, sigma, observed=d.y.to_numpy())


def outer(*columns):
    stacked = np.column_stack(columns)
    return stacked @ stacked.T


def exp_quad(u, length):
    return np.exp(-0.5 * (u[:, None] - u) ** 2 / length**2)


def matern(u, length):
    r = np.sqrt(5) * np.abs(u[:, None] - u) / length
    return (1 + r + r**2 / 3) * np.exp(-r)


@case(lambda h: (1 + XZ @ [0.5, -0.5], 9 + outer(0.3 * x, 2 * z) + h["s"] ** 2 * EYE), XZ[N:])
def slope_vector(d):
    slopes = pm.Normal("w", [0.5, -0.5], [0.3, 2])
    observe(d, pm.Normal("a", 1, 3) + pm.Data("X", d[["x", "z"]].to_numpy()) @ slopes)


@case(lambda h: (0 * x, outer(ONE, 2 * x, z) + EYE / h["tau"]), NEW[["z", "y", "x"]])
def scalar_slopes_and_precision(d):
    u, v = data(d, "x", "z")
    mean = pm.Normal("c") + pm.Normal("b1", 0, 2) * u + v * pm.Normal("b2")
    pm.Normal("y", mean, tau=pm.Gamma("tau", 2, 1), observed=pm.Data("obs", d.y.to_numpy()))


_PRIOR = np.array([[2.0, 0.9], [0.9, 1.0]])


@case(lambda h: (XZ @ [0.2, 0.1], h["v"] * (XZ @ _PRIOR @ XZ.T + EYE)), XZ[N:])
def numpy_with_scaled_multivariate_prior(d):
    variance = pm.InverseGamma("v", 2, 1)
    beta = pm.MvNormal("beta", [0.2, 0.1], variance * _PRIOR)
    observe(d, pm.math.dot(d[["x", "z"]].to_numpy(), beta), pt.sqrt(variance))


@case(lambda h: (0 * x, outer(ONE, x, z) + 0.36 * EYE), XZ[N:], X=XZ[:N])
def numpy_columns_and_known_sigma(d):
    b = pm.Normal("b", shape=3)
    observe(d, b[0] - b[2] * d.z.to_numpy() + b[1] * d.x.to_numpy(), 0.6)


@case(lambda h: (0 * x, outer(x, z) + h["s"] ** 2 * EYE), X=TRAIN[["z", "x"]])
def numpy_beside_data(d):
    observe(d, pm.Normal("b") * data(d, "x")[0] + pm.Normal("c") * d.z.to_numpy())


_FOURIER = np.column_stack([x, x**2, np.sin(2 * x), np.cos(2 * x)])


@case(lambda h: (0 * x, 4 + h["t"] ** 2 * outer(_FOURIER) + h["s"] ** 2 * EYE), x[N:])
def basis_inside_with_learnt_scale(d):
    (u,) = data(d, "x")
    basis = pt.stack([u, u**2, pt.sin(2 * u), pt.cos(2 * u)], axis=1)
    weights = pm.HalfNormal("t", 1) * pm.Normal("raw", shape=4)
    observe(d, pm.Normal("a", 0, 2) + basis @ weights)


SPLINE = BSpline(np.r_[[-2] * 3, np.linspace(-2, 2, 4), [2] * 3], np.eye(6), 3)


@case(lambda h: (0 * x, 1 + h["t"] ** 2 * outer(SPLINE(x)) + h["s"] ** 2 * EYE), SPLINE(x[N:]))
def spline_outside(d):
    weights = pm.Normal("w", pm.Normal("level"), pm.LogNormal("t", 0, 0.3), shape=6)
    observe(d, pm.Data("B", SPLINE(d.x.to_numpy())) @ weights)


_STANDARD = (z - z[:N].mean()) / z[:N].std()


@case(lambda h: (0.5 * x, outer(ONE, _STANDARD, k, k**2 / 10) + h["s"] ** 2 * EYE))
def standardised_offset_integer_and_unused(d):
    u, v, _ = data(d, "x", "z", "g")
    count = pm.Data("k", d.k.to_numpy().astype(int))
    b = pm.Normal("b", shape=4)
    powers = pt.stack([count, count**2], axis=1) @ (b[2:] * [1, 0.1])
    observe(d, 0.5 * u + b[0] + b[1] * (v - v.mean()) / v.std() + powers)


@case(lambda h: (0 * x, 4 + h["t"] ** 2 * SAME_GROUP + outer(z) + h["s"] ** 2 * EYE))
def centred_intercepts(d):
    v, group = data(d, "z", "g")
    a = pm.Normal("a", pm.Normal("mu", 0, 2), pm.LogNormal("t", -0.5, 0.4), shape=GROUPS)
    observe(d, a[group] + pm.Normal("b") * v)


def _varying(h):
    effects = (h["t"][0] ** 2 + h["t"][1] ** 2 * outer(x)) * SAME_GROUP
    return 0 * x, outer(ONE, x) + effects + np.diag(h["s"][g] ** 2)


@case(_varying, {"x": x[N:], "g": g[N:]})
def noncentred_slopes_and_group_noise(d):
    u, group = data(d, "x", "g")
    effects = pm.Normal("mu", shape=2) + pm.HalfNormal("t", 1, shape=2) * pm.Normal(
        "raw", shape=(GROUPS, 2)
    )
    noise = pm.LogNormal("s", 0, 0.5, shape=GROUPS)
    observe(d, effects[group, 0] + effects[group, 1] * u, noise[group])


def _correlated(h):
    factor = np.array([[h["L"][0], 0], h["L"][1:]])
    return 0 * x, outer(np.c_[ONE, x] @ factor) * SAME_GROUP + h["s"] ** 2 * EYE


@case(_correlated)
def correlated_effects(d):
    u, group = data(d, "x", "g")
    factor, *_ = pm.LKJCholeskyCov("L", n=2, eta=4, sd_dist=pm.LogNormal.dist(0, 0.3))
    effects = pm.MvNormal("effects", np.zeros(2), chol=factor, shape=(GROUPS, 2))
    observe(d, (effects[group] * pt.stack([pt.ones_like(u), u], axis=1)).sum(axis=1))


@case(lambda h: (0 * x, 4 + 0.25 * (SAME_GROUP - 1 / GROUPS) + outer(z) + h["s"] ** 2 * EYE))
def zero_sum_effects(d):
    v, group = data(d, "z", "g")
    effects = pm.ZeroSumNormal("effects", 0.5, shape=GROUPS)
    observe(d, pm.Normal("a", 0, 2) + effects[group] + pm.Normal("b") * v)


@case(lambda h: (0 * x, 1e6 + outer(z) + np.diag(np.exp(2 * (h["c"][0] + h["c"][1] * x)))))
def flat_intercept_and_row_noise(d):
    u, v = data(d, "x", "z")
    c = pm.Normal("c", 0, 0.5, shape=2)
    observe(d, pm.Flat("a") + pm.Normal("b") * v, pt.exp(c[0] + c[1] * u))


@case(lambda h: (0 * x, outer(XZ * h["t"] * h["local"], ONE) + h["s"] ** 2 * EYE), XZ[N:])
def horseshoe(d):
    scales = pm.HalfNormal("t", 0.5) * pm.HalfStudentT("local", 3, 1, shape=2)
    beta = pm.Deterministic("beta", scales * pm.Normal("raw", shape=2))
    observe(d, pm.Normal("a") + pm.Data("X", d[["x", "z"]].to_numpy()) @ beta)


@case(lambda h: (0 * x, outer(ONE, np.exp(h["rate"] * x)) + h["s"] ** 2 * EYE))
def partly_nonlinear(d):
    rate = pm.Normal("rate", 0.3, 0.1)
    observe(d, pm.Normal("a") + pm.Normal("b") * pt.exp(rate * data(d, "x")[0]))


def _kernel_priors():
    return pm.LogNormal("eta", 0, 0.3) ** 2, pm.LogNormal("ell", 0.3, 0.3)


def _marginal(h):
    kernel = h["eta"] ** 2 * matern(x, h["ell"]) + 0.1 * exp_quad(z, 2)
    return 0 * x, outer(ONE, x, z) + kernel + (h["s"] ** 2 + 1e-6) * EYE


@case(_marginal, XZ[N:])
def gp_marginal(d):
    scale, length = _kernel_priors()
    kernel = scale * pm.gp.cov.Matern52(2, length, active_dims=[0])
    kernel += 0.1 * pm.gp.cov.ExpQuad(2, 2, active_dims=[1])
    gp = pm.gp.Marginal(
        mean_func=pm.gp.mean.Linear(pm.Normal("b", shape=2), pm.Normal("a")), cov_func=kernel
    )
    inputs = pm.Data("X", d[["x", "z"]].to_numpy())
    gp.marginal_likelihood("y", inputs, d.y.to_numpy(), pm.HalfNormal("s", 1))
    return gp


def _plain_gp(h):
    return 0 * x, h["eta"] ** 2 * exp_quad(x, h["ell"]) + (h["s"] ** 2 + 1e-6) * EYE


@case(_plain_gp, x[N:, None])
def gp_marginal_numpy(d):
    scale, length = _kernel_priors()
    gp = pm.gp.Marginal(cov_func=scale * pm.gp.cov.ExpQuad(1, length))
    gp.marginal_likelihood("y", d[["x"]].to_numpy(), d.y.to_numpy(), pm.HalfNormal("s", 1))
    return gp


@case(lambda h: (0 * x, _plain_gp(h)[1] + 4), x[N:, None])
def gp_latent(d):
    scale, length = _kernel_priors()
    gp = pm.gp.Latent(cov_func=scale * pm.gp.cov.ExpQuad(1, length))
    observe(d, pm.Normal("a", 0, 2) + gp.prior("f", pm.Data("X", d[["x"]].to_numpy())))
    return gp


def _hilbert(h):
    frequency = np.pi * np.arange(1, 9) / 10
    centred = x - (x[:N].min() + x[:N].max()) / 2
    basis = np.sin(frequency * (centred[:, None] + 5)) / np.sqrt(5)
    density = np.sqrt(2 * np.pi) * h["ell"] * np.exp(-0.5 * (h["ell"] * frequency) ** 2)
    return 0 * x, outer(h["eta"] * basis * np.sqrt(density)) + h["s"] ** 2 * EYE


def _hsgp(d, inputs):
    scale, length = _kernel_priors()
    gp = pm.gp.HSGP(m=[8], L=[5.0], cov_func=scale * pm.gp.cov.ExpQuad(1, length))
    observe(d, gp.prior("f", inputs))
    return gp


@case(_hilbert, x[N:, None])
def hsgp(d):
    return _hsgp(d, pm.Data("X", d[["x"]].to_numpy()))


@case(_hilbert, x[N:, None], X=x[:N, None])
def hsgp_numpy(d):
    return _hsgp(d, d[["x"]].to_numpy())
