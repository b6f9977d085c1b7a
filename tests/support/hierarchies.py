"""Models large enough for sparse designs and sampled shifts, with covariances by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from helpers import NUTS, flat, groups, kept, sample

N, M, LEVELS, COLUMNS = 300, 40, 20, 14
_rng = np.random.default_rng(7)
ALL = pd.DataFrame(
    {
        "x": _rng.normal(size=N + M),
        "g": np.r_[_rng.integers(LEVELS - 1, size=N), np.arange(M) % LEVELS],  # one has no rows
        "h": _rng.integers(13, size=N + M),
    }
)
x, g, h = (ALL[name].to_numpy() for name in "xgh")
WIDE = _rng.normal(size=(N + M, COLUMNS))
_effects = _rng.normal(size=(3, LEVELS))
Y = _effects[0, g] + (1 + 0.5 * _effects[1, g]) * x + 0.5 * _effects[2, h] + WIDE[:, 0]
Y = (Y + _rng.uniform(-2, 2, N + M))[:N]
SCHOOL = np.arange(LEVELS) // 4
CASES = {}


def same(codes):
    return 1.0 * (codes[:, None] == codes)


def case(covariance):
    def register(mean):
        CASES[mean.__name__] = mean, covariance
        return mean

    return register


def _slopes(draw):
    root, rows = np.array([[draw["L"][0], 0], draw["L"][1:]]), np.c_[x**0, x]
    return 4 * rows @ rows.T + same(g) * (rows @ root @ root.T @ rows.T)


def _root():
    return pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]


@case(_slopes)
def slopes(d):
    effect = pm.Normal("m", 0, 2, shape=2) + pm.Normal("z", shape=(LEVELS, 2)) @ _root().T
    effect = effect[pm.Data("g", d["g"])]
    return effect[:, 0] + effect[:, 1] * pm.Data("x", d["x"])


@case(_slopes)
def centred_slopes(d):
    effect = pm.MvNormal("z", pm.Normal("m", 0, 2, shape=2), chol=_root(), shape=(LEVELS, 2))
    index = pm.Data("g", d["g"])
    return effect[index, 0] + effect[index, 1] * pm.Data("x", d["x"])


@case(lambda d: 4 + d["a"] ** 2 * same(g) + d["b"] ** 2 * same(h) + np.outer(x, x))
def crossed(d):
    first = pm.HalfNormal("a", 1) * pm.Normal("u", shape=LEVELS)
    second = pm.Normal("v", pm.Normal("m", 0, 2), pm.HalfNormal("b", 1), shape=13)
    by_group = first[pm.Data("g", d["g"])] + second[pm.Data("h", d["h"])]
    return by_group + pm.Normal("c") * pm.Data("x", d["x"])


@case(lambda d: d["a"] ** 2 * same(g) + d["b"] ** 2 * same(SCHOOL[g]))
def nested(d):
    schools = pm.Normal("u", 0, pm.HalfNormal("b", 1), shape=5)
    return pm.Normal("v", schools[SCHOOL], pm.HalfNormal("a", 1))[pm.Data("g", d["g"])]


@case(lambda d: 4 + same(g) * np.outer(*2 * [np.maximum(x - d["knot"], 0)]))
def slopes_after_a_knot(d):
    """Which entries of its design are zero changes from draw to draw."""
    rise = pt.maximum(pm.Data("x", d["x"]) - pm.Normal("knot", 0, 0.3), 0)
    return pm.Normal("m", 0, 2) + pm.Normal("z", shape=LEVELS)[pm.Data("g", d["g"])] * rise


@case(lambda d: 4 + WIDE * (d["tau"] * d["local"]) ** 2 @ WIDE.T)
def horseshoe(d):
    scale = pm.HalfNormal("tau", 0.3) * pm.HalfStudentT("local", 5, 1, shape=COLUMNS)
    return pm.Normal("m", 0, 2) + pm.Data("X", d["X"]) @ (scale * pm.Normal("z", shape=COLUMNS))


@case(lambda d: 4 + WIDE * d["local"] ** 2 @ WIDE.T)
def centred_shrinkage(d):
    slopes = pm.Normal("z", 0, pm.LogNormal("local", -1, 0.5, shape=COLUMNS))
    return pm.Normal("m", 0, 2) + pm.Data("X", d["X"]) @ slopes


def rows(part):
    return {"x": x[part], "g": g[part], "h": h[part], "X": WIDE[part]}


@cache
def fitted(name):
    """Return the model, its fit, and the new rows."""
    with pm.Model() as model:
        mean = CASES[name][0](rows(slice(N)))
        pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=Y, shape=mean.shape)
    new = {key: value for key, value in rows(slice(N, None)).items() if key in model.named_vars}
    free = [rv.name for rv in model.free_RVs]
    return model, kept(f"large {name}", lambda: sample(model, 250, var_names=free, **NUTS)), new


def joint(name, idata, draw):
    values = {key: flat(idata, "posterior", key)[draw] for key in groups(idata)["posterior"]}
    return np.zeros(N + M), CASES[name][1](values) + values["s"] ** 2 * np.eye(N + M)
