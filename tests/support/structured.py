"""Series, maps and new groups, each with its joint mean and covariance written out by hand.

As in the zoo, `joint` takes one draw `h`, and covers the training rows and then the new ones.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from helpers import NUTS, kept, sample
from zoo import EYE, NEW, ONE, TRAIN, M, N, data, exp_quad, observe, outer, x

CASES = {}
STEPS = np.arange(N + M)
START = dict(init_dist=pm.Normal.dist(0.5, 2))


@dataclass(frozen=True)
class Case:
    build: object
    joint: object
    new: object
    options: dict


def case(joint, new=NEW[["x"]], **options):
    def register(body):
        CASES[body.__name__] = Case(body, joint, new, options)
        return body

    return register


@cache
def fitted(name):
    with pm.Model() as model:
        CASES[name].build()
    free = [rv.name for rv in model.free_RVs]
    return model, kept(f"structured {name}", lambda: sample(model, 60, var_names=free, **NUTS))


def slope():
    return pm.Normal("b") * data(TRAIN, "x")[0]


def scale():
    return pm.LogNormal("t", -1, 0.3)


def rest(h):
    return outer(x) + h["s"] ** 2 * EYE


def walk(h, steps):
    return 4 + h["t"] ** 2 * np.minimum.outer(steps, steps)


@case(lambda h: (0.5 * ONE, walk(h, STEPS) + 0.01 * outer(STEPS) + rest(h)))
def walk_with_drift():
    level = pm.GaussianRandomWalk("level", pm.Normal("drift", 0, 0.1), scale(), shape=N, **START)
    observe(TRAIN, level + slope())


PAIRS = np.r_[np.arange(N) // 2, 3, 17, 22, 19]


@case(lambda h: (0.5 * ONE, walk(h, PAIRS) + rest(h)), {"x": x[N:], "step": PAIRS[N:]})
def indexed_walk():
    level = pm.GaussianRandomWalk("level", 0, scale(), shape=N // 2, **START)
    observe(TRAIN, level[pm.Data("step", PAIRS[:N])] + slope())


@case(lambda h: (0.5 * ONE, walk(h, STEPS) + rest(h)))
def walk_with_spare_steps():
    observe(TRAIN, pm.GaussianRandomWalk("level", 0, scale(), shape=N + 2, **START)[:N] + slope())


@case(lambda h: (0 * x, walk(h, STEPS) + rest(h)))
def running_sum():
    steps = pt.concatenate([pm.Normal("first", 0, 2)[None], scale() * pm.Normal("z", shape=N - 1)])
    observe(TRAIN, steps.cumsum() + slope())


@case(lambda h: (0.5 * (ONE + x), walk(h, STEPS) * outer(ONE, x) + h["s"] ** 2 * EYE))
def varying_coefficients():
    both = pm.GaussianRandomWalk("both", 0, scale(), shape=(2, N), **START)
    observe(TRAIN, both[0] + both[1] * data(TRAIN, "x")[0])


def _correlated_walks(h):
    columns = np.c_[ONE, x]
    steps = np.minimum.outer(STEPS, STEPS) * (columns @ [[1, 0.5], [0.5, 1]] @ columns.T)
    return 0 * x, outer(columns) + h["t"] ** 2 * steps + h["s"] ** 2 * EYE


@case(_correlated_walks)
def correlated_walks():
    start, cov = pm.MvNormal.dist(np.zeros(2), np.eye(2)), np.array([[1, 0.5], [0.5, 1]])
    both = pm.MvGaussianRandomWalk(
        "both", np.zeros(2), cov=scale() ** 2 * cov, init_dist=start, shape=(N, 2)
    )
    observe(TRAIN, both[:, 0] + both[:, 1] * data(TRAIN, "x")[0])


def _autoregression(h):
    constant, first, second = h["rho"]
    lags = np.eye(N + M) - (first * np.eye(N + M, k=-1) + second * np.eye(N + M, k=-2))
    lags[1, 0] = 0
    early, response = STEPS < 2, np.linalg.inv(lags)
    covariance = outer(response * np.where(early, 2, h["t"])) + rest(h)
    return response @ np.where(early, 0.5, constant), covariance


@case(_autoregression)
def autoregression():
    rho = pm.Normal("rho", [0, 0.5, -0.2], 0.1)
    observe(TRAIN, pm.AR("ar", rho, scale(), constant=True, shape=N, **START) + slope())


CELLS = np.indices((6, 6)).reshape(2, N).T
NEIGHBOURS = 1 * (np.abs(CELLS[:, None] - CELLS).sum(axis=-1) == 1)
DEGREES, PLACES = np.diag(NEIGHBOURS.sum(axis=0)), np.r_[np.arange(N), 4, 30, 4, 17]
COUNTIES = [f"county {i}" for i in range(N)]
NAMED = NEW[["x"]].assign(county=np.take(COUNTIES, PLACES[N:]))


def at_places(covariance):
    return covariance[np.ix_(PLACES, PLACES)]


def _car(h):
    return at_places(np.linalg.inv(DEGREES - h["alpha"] * NEIGHBOURS) * h["t"] ** 2)


@case(lambda h: (0.3 * ONE, _car(h) + rest(h)), {"x": x[N:], "place": PLACES[N:]})
def indexed_car():
    alpha = pm.Uniform("alpha", -0.95, 0.95)
    field = pm.CAR("field", np.full(N, 0.3), NEIGHBOURS, alpha, scale() ** -2)
    observe(TRAIN, field[pm.Data("place", PLACES[:N])] + slope())


def _bym(h):
    field = np.linalg.inv(DEGREES - NEIGHBOURS + (0.01 * N) ** -2)
    return 0 * x, 4 + at_places(h["t"] ** 2 * field + 0.04 * np.eye(N)) + rest(h)


@case(_bym, NAMED)
def icar_by_label():
    pm.modelcontext(None).add_coord("county", COUNTIES)
    field = pm.ICAR("field", NEIGHBOURS, zero_sum_stdev=0.01, dims="county")
    own = pm.Normal("own", 0, 0.2, dims="county")
    observe(TRAIN, pm.Normal("a", 0, 2) + slope() + own + scale() * field)


FIXED = np.exp(-np.abs(CELLS[:, None] - CELLS).sum(axis=-1) / 3)


@case(lambda h: (0 * x, h["t"] ** 2 * at_places(FIXED) + rest(h)), NAMED)
def fixed_covariance():
    pm.modelcontext(None).add_coord("county", COUNTIES)
    observe(TRAIN, pm.MvNormal("field", np.zeros(N), scale() ** 2 * FIXED, dims="county") + slope())


GRID = np.r_[
    pm.math.cartesian(np.arange(4.0), np.arange(9.0)), [[1, 2], [0.5, 3.3], [4, 1], [2, 9.5]]
]


def _kronecker(h):
    first, second = (exp_quad(GRID[:, i], length) for i, length in enumerate([1.0, 1.2]))
    return 0 * x, h["t"] ** 2 * first * second + h["s"] ** 2 * EYE


@case(_kronecker, GRID[N:], X=GRID[:N])
def kronecker():
    kernels = [scale() ** 2 * pm.gp.cov.ExpQuad(1, 1.0), pm.gp.cov.ExpQuad(1, 1.2)]
    grid = [np.arange(4.0)[:, None], np.arange(9.0)[:, None]]
    observe(TRAIN, pm.gp.LatentKron(cov_funcs=kernels).prior("f", Xs=grid, jitter=1e-9))


LEVELS, SITES = 13, np.r_[np.arange(N) % 13, 20, 2, 13, 20]
SAME_SITE = 1.0 * (SITES[:, None] == SITES)
NAMES = np.array([f"site {i}" for i in range(21)])
NEW_SITES = dict(new=pd.DataFrame({"x": x[N:], "site": NAMES[SITES[N:]]}), sample_new_groups=True)


def site():
    pm.modelcontext(None).add_coord("site", NAMES[:LEVELS])
    return pm.Data("i", SITES[:N])


@case(lambda h: (0 * x, 4 + h["t"] ** 2 * SAME_SITE + rest(h)), **NEW_SITES)
def new_groups():
    index = site()
    effects = pm.Normal("effects", pm.Normal("mu", 0, 2), scale(), dims="site")
    observe(TRAIN, effects[index] + slope())


def _correlated(h):
    root = np.array([[h["L"][0], 0], h["L"][1:]])
    return 0 * x, outer(np.c_[ONE, x] @ root) * SAME_SITE + 1 + rest(h)


@case(_correlated, {"x": x[N:], "i": SITES[N:]}, sample_new_groups=True)
def new_groups_with_slopes():
    root, *_ = pm.LKJCholeskyCov("L", n=2, eta=4, sd_dist=pm.LogNormal.dist(-1, 0.3))
    effects = (pm.Normal("mu", shape=(2, 1)) + root @ pm.Normal("z", shape=(2, LEVELS)))[:, site()]
    observe(TRAIN, effects[0] + effects[1] * data(TRAIN, "x")[0])


def _zero_sum(h):
    return 0 * x, 4 + h["t"] ** 2 * (SAME_SITE - outer(SITES < LEVELS) / LEVELS) + rest(h)


@case(_zero_sum, **NEW_SITES)
def zero_sum():
    index = site()
    effects = pm.ZeroSumNormal("effects", scale(), dims="site")
    observe(TRAIN, pm.Normal("a", 0, 2) + effects[index] + slope())


FEW = np.r_[np.arange(N) % 3, 7, 2, 3, 7]


@case(
    lambda h: (0 * x, h["t"] ** 2 * ((FEW[:, None] == FEW) - outer(FEW < 3) / 3) + rest(h)),
    {"x": x[N:], "i": FEW[N:]},
    sample_new_groups=True,
)
def short_zero_sum():
    observe(TRAIN, pm.ZeroSumNormal("effects", scale(), shape=3)[pm.Data("i", FEW[:N])] + slope())
