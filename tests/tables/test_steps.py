"""Later labels are counted by a calendar only if it reproduces the training ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_cpp
from pymc_cpp._tables import KnownLabels, find_steps, read_table

TOTAL = 200


def dates(frequency, start="2021-03-01", **options):
    return pd.date_range(start, periods=TOTAL, freq=frequency, **options)


def steps(training, new):
    (column,) = read_table(pd.DataFrame({"when": new}), "X_new").columns()
    return find_steps(column, KnownLabels(training))


OFFICE = pd.offsets.BusinessHour(start="08:00", end="12:00")
CALENDARS = {
    "the 15th": dates("MS") + pd.Timedelta(days=14),
    "month ends": dates("ME"),
    "half months": dates("SMS"),
    "first business days": dates("BMS"),
    "last business days of quarters": dates("BQE"),
    "years": dates("YS", "1850"),
    "six-day weeks": dates(pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")),
    "three days a week": dates(pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri")),
    "quarterly third Fridays": dates("3WOM-3FRI"),
    "last Thursdays": dates("LWOM-THU"),
    "office hours": dates(OFFICE),
    "office hours into summer time": dates(OFFICE).tz_localize("Europe/Rome"),
    "days into summer time": dates("D", "2021-01-10", tz="America/New_York"),
    "hours into summer time": dates("h", "2021-03-25", tz="Europe/Rome"),
    "hours as text": dates("h", "2021-03-27", tz="Europe/Rome").astype(str),
    "days as text": dates("D").strftime("%Y-%m-%d"),
    "months as text": dates("MS").strftime("%Y-%m"),
    "quarters as text": dates("QS").to_period().astype(str),
    "periods": pd.period_range("2021-01", periods=TOTAL, freq="M"),
    "weeks as periods": pd.period_range("2021-01", periods=TOTAL, freq="W"),
    "durations": pd.timedelta_range(0, periods=TOTAL, freq="90min"),
}


@pytest.mark.parametrize("name", CALENDARS)
@given(st.integers(1, 30), st.integers(30, 60), st.lists(st.integers(0, 109), min_size=1))
@pytest.mark.many_cases(stacks=2)
def test_each_label_gets_its_own_step(name, first, n, wanted):
    labels = CALENDARS[name][first:]
    np.testing.assert_array_equal(steps(labels[:n], labels[wanted]), wanted)
    with pytest.raises(ValueError, match="no step"):
        steps(labels[:n], CALENDARS[name][:1])


def test_dates_may_be_typed_otherwise_than_in_training():
    assert steps(CALENDARS["periods"][:24], ["2023-12", "2023-01-31"]).tolist() == [35, 24]
    assert steps(CALENDARS["days as text"][:10], pd.to_datetime(["2021-03-20"])).tolist() == [19]


def test_what_cannot_be_counted_is_an_error_that_says_how_to_give_the_steps():
    trading = dates("B").delete([7, 18])
    assert steps(trading[:30], trading[[20]]).tolist() == [20]
    with pytest.raises(ValueError, match="To give the steps"):
        steps(trading[:30], trading[[40]])
    with pytest.raises(ValueError, match="To give the steps"):  # three days show no weekend
        steps(dates(OFFICE)[:12], dates(OFFICE)[[25]])
    with pytest.raises(ValueError, match="no step"):
        steps(CALENDARS["the 15th"][:20], pd.to_datetime(["2030-01-16"]))


@pytest.mark.parametrize("labels", [[202011, 202012, 202101, 202112], ["w1", "w2", "w3", "w9"]])
def test_other_labels_go_on_one_by_one_with_a_warning(labels):
    with pytest.warns(pymc_cpp.CPPWarning, match="one more step"):
        assert steps(labels[:3], labels[3:]).tolist() == [3]
