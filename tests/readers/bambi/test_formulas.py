"""Bambi formulas on users' own tables. Each is compared with its columns computed beforehand."""

import gc
import pickle
import threading
import weakref

import bambi as bmb
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client
from helpers import changed, container, groups, table

import pymc_cpp

pytestmark = pytest.mark.filterwarnings(
    "ignore:CPP departs", "ignore:.*look like outliers", "ignore:The draws of"
)
rng = np.random.default_rng(8)
SIZES = pd.CategoricalDtype(["small", "medium", "large"], ordered=True)
DATA = pd.DataFrame(
    {
        "year": np.tile(np.arange(2010, 2020), 6),
        "x": rng.normal(10, 2, 60),
        "size": pd.Categorical(rng.choice(SIZES.categories, 60), dtype=SIZES),
        "shop": np.repeat(["101", "north", "A+", "St. Paul"], 15),
        "sale": np.arange(60) % 3 == 0,
        "day": pd.date_range("2021-01-01", periods=60, freq="11D", tz="Europe/Paris"),
        "y": np.exp(rng.normal(3, 0.4, 60)),
    }
)


def posed(formula, data=DATA):
    """A model, with draws that have only the right shapes."""
    model = bmb.Model(formula, data)
    model.build()
    graph, generator = model.backend.model, np.random.default_rng(0)
    posterior = {}
    for rv in graph.free_RVs:
        dims = graph.named_vars_to_dims.get(rv.name, ())
        shape = 1, 4, *(len(graph.coords[dim]) for dim in dims)
        posterior[rv.name] = ("chain", "draw", *dims), generator.uniform(0.5, 1, shape)
    return model, container({"posterior": xr.Dataset(posterior)})


def predicted(formula, new, data=DATA, **options):
    model, idata = posed(formula, data)
    return table(idata, new, model=model, **options)


def from_first(values):
    return values - values.min()


def standardised(values):
    return (values - values.mean()) / values.std()


def month(dates):
    return dates.dt.month


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(year - np.min(year))", DATA.year - 2010),
        ("I(x * np.max(np.abs(x - np.mean(x))))", DATA.x * np.abs(DATA.x - DATA.x.mean()).max()),
        ("from_first(year)", DATA.year - 2010),
        ("binary(shop)", 1 * (DATA.shop == "101")),
        ("I(1 * (size > 'small'))", 1 * (DATA["size"] != "small")),
        ("C(size)", DATA["size"]),
        ("month(day)", DATA.day.dt.month),
        ("(1|C(np.round(x, 0)))", np.round(DATA.x)),
    ],
)
def test_a_term_gives_each_row_its_training_value(term, column):
    ready = DATA.assign(ready=column)
    plain = "y ~ (1|ready)" if "|" in term else "y ~ ready"
    expected = predicted(plain, ready[-8:], ready).prediction
    model, idata = posed(f"y ~ {term}")
    as_text = DATA[-8:].astype(str).assign(day=DATA.day[-8:].dt.tz_convert("UTC"))
    for new in (DATA[-8:], as_text, DATA[-1:], DATA.iloc[-1]):
        found = table(idata, new, model=model).prediction
        np.testing.assert_allclose(found, expected[-len(found) :], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_a_summary_stays_at_its_training_value_beyond_the_range():
    new = pd.DataFrame({"year": [1990, 2030]})
    found = predicted("y ~ I(year - np.min(year))", new).prediction
    np.testing.assert_allclose(found, predicted("y ~ I(year - 2010)", new).prediction)


@pytest.mark.parametrize(
    ("term", "new"),
    [("standardised(x)", DATA), ("np.cumsum(x)", DATA), ("from_first(year)", {"year": [1990]})],
)
def test_a_function_that_cannot_be_repeated_is_refused(term, new):
    with pytest.raises(ValueError, match="changes with the other rows"):
        predicted(f"y ~ {term}", new)


def test_labels():
    model, idata = posed("y ~ sale + size + (1|shop)")

    def at(**columns):
        rows = {"shop": ["101", "north", "St. Paul"], "sale": True, "size": "large"} | columns
        return table(idata, pd.DataFrame(rows), model=model)

    assert at(shop=[101, " North", "st paul"], sale="TRUE", size="Large ").equals(at())
    assert list(at(shop=["101", "south", 102]).unseen_group) == [False, True, True]
    with pytest.warns(pymc_cpp.CPPWarning, match=r"'A-' is like 'A\+'"):
        assert at(shop=["A-"]).unseen_group.all()
    with pytest.raises(ValueError, match=r"'larg-é'.*Did you mean \['large'\]"):
        at(size="larg-é")
    with pytest.raises(ValueError, match="-1 in row 0, column 'sale'"):
        at(sale=-1)
    with pytest.raises(ValueError, match=r"it has \['shop;sale'\].*sep="):
        table(idata, pd.DataFrame({"shop;sale": ["north;True"]}), model=model)


def test_numbered_groups():
    found = predicted("y ~ (1|year)", {"year": [2012, "2012", 2012.0, 2031, "next"]})
    assert list(found.unseen_group) == [False, False, False, True, True]
    assert found.prediction[:3].nunique() == found.prediction[3:].nunique() == 1


def test_an_unseen_level_has_no_curve():
    with pytest.raises(ValueError, match=r"'south'.*has no curve"):
        predicted("y ~ hsgp(x, by=shop, m=4, c=2)", {"x": [10], "shop": ["south"]})


def test_single_precision():
    data = DATA.assign(x=1000 + DATA.x, year=DATA.year + 0.1)[["x", "year", "y"]].astype("float32")
    found = predicted("y ~ x + scale(year)", data[:5].astype(float), data)
    expected = predicted("y ~ x + scale(year)", data[:5], data.astype(float))
    np.testing.assert_allclose(found.prediction, expected.prediction, rtol=1e-3)


@pytest.mark.parametrize(
    ("response", "values"),
    [("np.log(y)", np.log(DATA.y)), ("scale(y)", (DATA.y - DATA.y.mean()) / DATA.y.std(ddof=0))],
)
def test_y_new_is_scored_on_the_models_scale(response, values):
    model, idata = posed(f"{response} ~ x")
    expected = predicted("y ~ x", DATA[:9], DATA.assign(y=values), y_new=values[:9]).log_density
    for new in (DATA[:9], DATA[["x"]][:9]):
        found = table(idata, new, model=model, y_new=values[:9])
        np.testing.assert_allclose(found.log_density, expected)
        with pytest.warns(pymc_cpp.CPPWarning, match="y_new holds 'y'.*transformed"):
            found = table(idata, new, model=model, y_new=DATA.y[:9])
        np.testing.assert_allclose(found.log_density, expected)


def test_y_new_whose_scale_cannot_be_told():
    with pytest.warns(pymc_cpp.CPPWarning, match="unclear whether y_new"):
        predicted("I(y + 1) ~ x", DATA[["x"]][:9], y_new=DATA.y[:9])


@pytest.mark.slow
def test_intercepts_are_read_as_each_way_of_fitting_leaves_them():
    data = DATA.assign(y=0.5 * DATA.x + np.exp(0.3 * (DATA.x - 10)) * rng.uniform(-1.7, 1.7, 60))
    model, new = bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), data), {"x": [8.0, 12.0]}
    options = dict(random_seed=1, progressbar=False)
    mcmc = model.fit(200, 200, chains=1, inference_method="pymc", **options)
    start = {"Intercept": 5.0, "x": 0.5, "sigma_Intercept": 0.0, "sigma_x": 0.2}
    options |= dict(start=start, start_sigma={name: np.array(0.1) for name in start})
    advi = model.fit(inference_method="vi", n=4000, **options)
    expected = table(mcmc, new, model=model)
    unsigned = groups(mcmc)["posterior"].drop_attrs()
    for fit in (advi.sample(200, random_seed=1), changed(mcmc, posterior=unsigned)):
        found = table(fit, new, model=model)
        np.testing.assert_allclose(
            found[["prediction", "sd"]], expected[["prediction", "sd"]], rtol=0.15
        )
    with pytest.raises(ValueError, match="did not come from this model"):
        table(mcmc, new, model=bmb.Model(model.formula, data.assign(x=data.x.round(1))))


@pytest.mark.slow
def test_lazy_rows_reach_worker_processes():
    unpicklable, shift = threading.Lock(), 3  # noqa: F841  the formula sees this frame
    formula = "y ~ I(year - shift) + month(day) + hsgp(x, by=size, m=4, c=2) + (1|shop)"
    model = bmb.Model(formula, DATA, extra_namespace={"month": lambda d: d.dt.month})
    idata = posed(formula.replace("shift", "3"))[1]
    renamed = groups(idata)["posterior"].rename({"I(year - 3)": "I(year - shift)"})
    idata, new = container({"posterior": renamed}), DATA.assign(day=DATA.day.astype(str))
    lazy = {name: da.from_array(np.asarray(new[name]), 25) for name in new}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        found = table(idata, lazy, model=model)
    pd.testing.assert_frame_equal(found, table(idata, DATA, model=model))


def test_a_predictor_pickles_without_the_model():
    model, idata = posed("y ~ month(day) + bs(x, df=4) + hsgp(x, by=size, m=4, c=2) + (1|shop)")
    expected, alive = table(idata, DATA, model=model), weakref.ref(model.backend.model)
    predictor = pymc_cpp.Predictor(idata, model=model)
    del model
    gc.collect()
    assert alive() is None
    assert pymc_cpp.summary(pickle.loads(pickle.dumps(predictor)).predict(DATA)).equals(expected)
