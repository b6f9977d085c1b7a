"""Which step or group a new row is. The oracle is the Gaussian posterior, written by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import flat, kept, recorded, sample, table, unfitted

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:(The draws of|CPP departs|.*look like outliers)")
N, DAYS = 20, pd.date_range("2020-01-01", periods=60)
rng = np.random.default_rng(0)
Y = np.cumsum(rng.normal(size=N))


def assert_conditional(found, joint):
    """The first N of the `joint` covariance are the training rows; all have noise of sd 1."""
    gain = np.linalg.solve(joint[:N, :N] + np.eye(N), joint[:N, N:]).T
    np.testing.assert_allclose(found.plugin, gain @ Y, atol=1e-6)
    np.testing.assert_allclose(found.sd**2, np.diag(joint[N:, N:] - gain @ joint[:N, N:]) + 1)


def walk(name, labels, **options):
    pm.modelcontext(None).add_coord(name, labels)
    return pm.GaussianRandomWalk("w", init_dist=pm.Normal.dist(), dims=name, **options)


def on_the_responses():
    pm.modelcontext(None).add_coord("day", DAYS[:N])
    pm.Normal("y", pm.Normal("z", shape=N).cumsum(), observed=Y, dims="day")


def on_the_increments():
    pm.modelcontext(None).add_coord("day", DAYS[1:N])
    pm.Normal(
        "y", pt.concatenate([pm.Normal("a")[None], pm.Normal("z", dims="day")]).cumsum(), observed=Y
    )


SERIES = {
    "dates on the responses": (on_the_responses, 0),
    "dates on the increments": (on_the_increments, 0),
    "initial values": (
        lambda: pm.Normal("y", walk("day", DAYS[: N + 2] - 2 * DAYS.freq)[2:], observed=Y),
        2,
    ),
    "and spare steps": (
        lambda: pm.Normal("y", walk("day", DAYS[:30] - DAYS.freq)[1 : N + 1], observed=Y),
        1,
    ),
}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("form", ["day", "ds", "index", "text", "level"])
def test_dates_locate_new_rows_however_the_series_is_written(name, form):
    (model, fit), lead, wanted = unfitted(SERIES[name][0]), SERIES[name][1], [45, 4, N]
    new = pd.DataFrame({form: DAYS[wanted].astype(str) if form == "text" else DAYS[wanted]})
    if form in ("index", "level"):
        new = new.assign(id=1).set_index(form if form == "index" else ["id", form])[[]]
    found = table(fit, new, model=model)
    steps = np.r_[np.arange(N), wanted] + lead
    assert_conditional(found, 1.0 + np.minimum.outer(steps, steps))


def test_dates_that_cannot_be_used_are_not_ignored():
    model, fit = unfitted(on_the_responses)
    with pytest.raises(ValueError, match="Rename the column"):
        table(fit, pd.DataFrame({"from": DAYS[30:32], "to": DAYS[31:33]}), model=model)
    for text in "02/03/2020", "20200302", "Mar 2020", "2020-03-02/2020-03-08", "3 days 01:30:00":
        with pytest.raises(ValueError, match="'when'"):
            table(fit, pd.DataFrame({"when": [text]}), model=model)
    model, fit = unfitted(lambda: pm.Normal("y", pm.Normal("z", shape=N).cumsum(), observed=Y))
    assert (
        "the model has none" in recorded(table, fit, pd.DataFrame(index=DAYS[[50]]), model=model)[1]
    )


HOME, AWAY = np.arange(N) % 5, (np.arange(N) % 5 + 1 + np.arange(N) // 5) % 5


@pytest.mark.parametrize("first", [0, 1])
def test_each_new_team_has_one_effect_whichever_side_it_plays_on(first):
    def build():
        s = pm.Normal("s", 0, 2, shape=5)
        home, away = (pm.Data(k, x + first) for k, x in {"home": HOME, "away": AWAY}.items())
        pm.Normal("y", s[home - first] - s[away - first], observed=Y)

    (model, fit), home, away = unfitted(build), np.array([7, 9, 7, 0, 7]), np.array([9, 7, 7, 9, 2])
    new = {"home": home + first, "away": away + first}
    options = dict(model=model, sample_new_groups=True, random_seed=0)
    design = np.eye(10)[np.r_[HOME, home]] - np.eye(10)[np.r_[AWAY, away]]
    assert_conditional(table(fit, new, **options), 4 * design @ design.T)
    drawn = flat(pymc_cpp.predict(fit, new, **options), "cpp_predictive", "y")
    assert np.corrcoef(drawn.T)[0, 1] < -0.7  # -8 / 9 for the return match


def test_two_new_teams_under_a_link():
    with pm.Model() as model:
        s = pm.Normal("s", 0, 0.5, shape=5)
        rate = 5 * pt.exp(s[pm.Data("home", HOME)] - s[pm.Data("away", AWAY)])
        pm.Poisson("y", rate, observed=np.round(np.abs(Y) + 3))
    fit = kept("positions league", lambda: sample(model, 1000))
    new = {"home": np.r_[6, 10:30], "away": np.r_[6, 30:50]}
    found = table(fit, new, model=model, sample_new_groups=True).plugin
    np.testing.assert_allclose([found[0], found[1:].mean()], [5, 5 * np.exp(0.25)], rtol=0.02)


def test_a_new_group_that_would_change_the_others_is_refused():
    x = np.linspace(0.2, 4, N)
    with pm.Model() as model:
        z, dose = pm.Normal("z", shape=5), pm.Data("x", x)
        mean = pt.exp((z - z.mean())[pm.Data("g", HOME)]) * dose / (pm.LogNormal("K") + dose)
        pm.Normal("y", mean, 0.05, observed=x / (1 + x) + 0.01 * Y)
    fit = kept("positions centred", lambda: sample(model))
    with pytest.raises(ValueError, match="does not stay the same"):
        table(fit, {"x": [2.0, 2.0], "g": [3, 5]}, model=model, sample_new_groups=True)
