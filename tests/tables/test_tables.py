"""Tables as people have them give the clean result, or a message that shows what was found."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from helpers import table, unfitted
from hypothesis import given
from hypothesis import strategies as st

import pymc_cpp
from pymc_cpp._tables import KnownLabels

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers", "ignore:The draws of")
rng = np.random.default_rng(2)
FARMS = ["Ash", "St. Elm", "101", "oak"]
FRAME = pd.DataFrame(
    {
        "floor area": np.round(rng.uniform(20, 90, 33), 2),
        "sold": np.arange(33) % 2 == 0,
        "farm": np.array(FARMS)[np.arange(33) % 3],
        "day": pd.date_range("2024-01-01", periods=33, freq="3D"),
    }
)
TRAIN, NEW = FRAME[:30], FRAME[30:].reset_index(drop=True)
Y, CODES = rng.normal(size=30), np.arange(33) % 3
PLAIN = ["floor area", "sold"]
FIT = pymc_cpp.sample_conjugate(TRAIN[PLAIN], Y, draws=20, random_seed=0)
CSV = NEW[PLAIN].to_csv(index=False)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "X_new",
    [
        NEW.assign(**{"floor area": [Decimal(str(value)) for value in NEW["floor area"]]}),
        NEW.astype(str),
        read(CSV.upper()),
        read(CSV.replace(",", " , "), dtype=str),
        read(CSV.replace("floor area", "\ufeffFloor_Area")),
        NEW.to_dict("records"),
        NEW[PLAIN].to_records(index=False),
        pl.LazyFrame(NEW[PLAIN].to_dict("list")),
        pl.DataFrame(NEW[PLAIN].to_dict("list")).cast({"floor area": pl.Decimal(9, 2)}),
    ],
)
def test_forms_of_one_table(X_new):
    np.testing.assert_allclose(table(FIT, X_new).prediction, table(FIT, NEW).prediction)


@pytest.mark.parametrize(
    ("X_new", "message"),
    [
        (read(CSV.replace(",", ";")), "it has .'floor area;sold'.*sep=';'"),
        (read("Sales in May,\n" + CSV), "'Sales in May'.*first row is .'floor area'.*skiprows"),
        (read(CSV + ",\n"), "row 3.*That row is empty"),
        (read(CSV.replace(",", ";").replace(".", ","), sep=";"), "row 0.*decimal="),
        (read(CSV + "#DIV/0!,True\n"), "'#DIV/0!', not a number, in row 3"),
    ],
)
def test_a_misread_file_is_shown(X_new, message):
    with pytest.raises(ValueError, match=message):
        table(FIT, X_new)


def test_a_file_with_no_header_does_not_lose_a_row_in_silence():
    fit = pymc_cpp.sample_conjugate(TRAIN["floor area"].to_numpy(), Y, draws=20)
    with pytest.warns(pymc_cpp.CPPWarning, match="header=None"):
        table(fit, read("31.5\n40.25\n"))


@pytest.mark.parametrize(
    ("typed", "position"),
    [(101, 2), (101.0, 2), (" 101", 2), ("ASH ", 0), ("st elm", 1), ("St_Elm", 1), ("fir", -1)],
)
def test_labels_match_whatever_their_type_case_or_punctuation(typed, position):
    assert KnownLabels(FARMS).position(typed) == position


@pytest.mark.parametrize(
    ("known", "typed", "near"),
    [
        (["A+", "B+"], "A-", ["A+"]),
        (["1-12"], "11-2", ["1-12"]),
        (["ab", "AB"], "Ab", ["ab", "AB"]),
        (["Zürich"], "Zurich", ["Zürich"]),
        ([15, 1], 1.5, []),
        ([1], -1, []),
    ],
)
def test_labels_that_may_differ_in_meaning_are_not_matched(known, typed, near):
    assert KnownLabels(known).position(typed) == -1
    assert KnownLabels(known).near_misses(typed) == near


@given(st.lists(st.text() | st.integers() | st.floats(allow_nan=False), unique=True, min_size=1))
def test_every_label_finds_itself_and_any_other_is_looked_up_safely(labels):
    known = KnownLabels(labels[1:])
    assert [known.position(label) for label in labels[1:]] == list(range(len(labels) - 1))
    assert -1 <= known.position(labels[0]) < len(labels) - 1


def farm_model(coords=FARMS):
    def body():
        pm.modelcontext(None).add_coord("farm", coords, length=4)
        effects = pm.Normal("m") + pm.HalfNormal("t") * pm.Normal("raw", dims="farm")
        scaled = pm.Data("area", (TRAIN["floor area"] - 50) / 20)
        mean = effects[pm.Data("farm_idx", CODES[:30])] + pm.Normal("b") * scaled
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=Y)

    model, idata = unfitted(body)
    ready = {"area": (NEW["floor area"] - 50) / 20, "farm_idx": CODES[30:]}
    return lambda X_new=ready, **options: table(idata, X_new, model=model, **options), ready


def test_labels_for_an_index_through_coords():
    at, ready = farm_model()
    for key in ("farm", "farm_idx"):
        assert at({"area": ready["area"], key: ["ash", "St Elm", 101]}).equals(at())
    row = pd.Series({"Farm": "Ash", "area": ready["area"][0]})
    assert at(row).prediction.item() == pytest.approx(at().prediction[0])
    assert list(at({"area": [0, 0], "farm": ["oak", "Ash"]}).unseen_group) == [True, False]
    with pytest.raises(ValueError, match=r"unknown label 'fir' in row 1.*'St\. Elm'"):
        at({"area": [0, 0], "farm": ["oak", "fir"]})


def test_whole_numbers_are_labels_under_the_dimensions_name_and_else_codes():
    at, ready = farm_model([3, 2, 1, 0])
    assert at({"area": ready["area"], "farm": 3 - CODES[30:]}).equals(at())


@pytest.mark.parametrize("labels", [FRAME.farm, 1000 - 7 * CODES**2], ids=["text", "numbers"])
def test_labels_for_an_index_through_x(labels):
    at, _ = farm_model(None)
    frame = FRAME.assign(farm=labels)
    np.testing.assert_allclose(at(frame[30:], X=frame[:30]).prediction, at().prediction)


def test_x_with_raw_and_scaled_copies():
    at, ready = farm_model()
    both = FRAME.assign(area=(FRAME["floor area"] - 50) / 20, code=CODES)
    for new in (both[30:], NEW, both[30:][["area", "code"]]):
        np.testing.assert_allclose(at(new, X=both[:30]).prediction, at().prediction)
    with pytest.warns(pymc_cpp.CPPWarning, match="'floor area' is a shifted or scaled copy"):
        found = at(both[30:].assign(**{"floor area": 0.0}), X=both[:30])
    np.testing.assert_allclose(found.prediction, at(ready).prediction)


def test_dates_through_x():
    weeks = np.arange(33) * 3 / 7
    fit = pymc_cpp.sample_conjugate(weeks[:30], Y, draws=20)
    for days in (NEW.day, NEW.day.dt.date, NEW.day.astype(str)):
        found = table(fit, NEW.assign(day=days), X=TRAIN)
        np.testing.assert_allclose(found.prediction, table(fit, weeks[30:]).prediction)
    with pytest.raises(ValueError, match=r"'01/02/2024', not a date.*format"):
        table(fit, NEW.assign(day="01/02/2024"), X=TRAIN)


def test_a_code_for_missing_is_not_true():
    def body():
        mean = pm.math.switch(pm.Data("sold", 1 * TRAIN.sold), pm.Normal("a"), pm.Normal("b"))
        pm.Normal("y", mean, 1, observed=Y)

    model, idata = unfitted(body)
    with pytest.raises(ValueError, match="-1 in row 1, column 'sold'"):
        table(idata, {"sold": [1, -1]}, model=model)
    with pytest.raises(ValueError, match="-1 in row 0, column 'sold'"):
        table(FIT, NEW.assign(sold=-1), X=TRAIN)
    with pytest.warns(pymc_cpp.CPPWarning, match="-1 for 'sold', which holds only 0 and 1"):
        table(FIT, NEW.assign(sold=-1))
