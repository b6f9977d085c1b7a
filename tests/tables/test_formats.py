"""The forms in which new rows may come."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import regression, table

import pymc_cpp

X, Y, X_NEW, _ = regression()
X, X_NEW = np.round(4 * X), np.round(4 * X_NEW)
NEW = pd.DataFrame(X_NEW, columns=["one", "u", "v"], index=list("abcde"))
FIT = pymc_cpp.sample_conjugate(pd.DataFrame(X, columns=NEW.columns), Y, draws=50, random_seed=0)


def with_cell(value):
    frame = NEW.astype(object)
    frame.loc["c", "v"] = value
    return frame


@pytest.mark.parametrize(
    "X_new",
    [
        NEW[["v", "one", "u"]],
        NEW.assign(note="text", gap=np.nan),
        NEW.astype("int16"),
        NEW.astype("float32"),
        NEW.astype("Int64"),
        NEW.astype(object),
        pd.DataFrame(X_NEW),
        X_NEW.tolist(),
        np.asfortranarray(X_NEW),
        dict(NEW[["u", "v", "one"]].items()),
        {"X": X_NEW},
        {"X": NEW[["v", "u", "one"]]},
        xr.DataArray(NEW[["v", "u", "one"]]),
        xr.DataArray(NEW).T,
        xr.Dataset.from_dataframe(NEW),
    ],
)
def test_forms_of_the_same_rows(X_new):
    np.testing.assert_array_equal(table(FIT, X_new).prediction, table(FIT, X_NEW).prediction)


@pytest.mark.parametrize("row", [X_NEW[2], X_NEW[2:3], NEW.loc["c"][::-1], dict(NEW.loc["c"])])
def test_one_new_row(row):
    assert table(FIT, row).prediction.item() == pytest.approx(table(FIT, NEW).prediction["c"])


def test_one_dimensional_predictor():
    fit = pymc_cpp.sample_conjugate(X[:, 1], Y, sigma=3.0)
    slope = X[:, 1] @ Y / (X[:, 1] @ X[:, 1] + 0.01)
    np.testing.assert_allclose(table(fit, X_NEW[:, 1]).plugin, slope * X_NEW[:, 1])


@pytest.mark.parametrize(
    ("X_new", "message"),
    [
        (NEW[["one", "u"]], r"lacks the column\(s\) \['v'\]"),
        (X_NEW[:, :2], r"2 column\(s\) where .* has 3"),
        (with_cell(np.nan), "NaN in row c, column 'v'"),
        (with_cell(None), "NaN in row c, column 'v'"),
        (with_cell(pd.NA).astype("Float64"), "NaN in row c, column 'v'"),
        (with_cell(-np.inf), "infinity in row c, column 'v'"),
        (with_cell("7 kg"), "'7 kg', not a number, in row c, column 'v'"),
        (with_cell(1j), "not a number, in row c"),
        (with_cell("n/a").to_numpy().tolist(), "'n/a', not a number, in row 2, column 2"),
        (np.ma.masked_array(X_NEW, X_NEW[0, 0] == X_NEW), "NaN in row 0, column 0"),
        (NEW.assign(v=pd.Timestamp("2020")), "a date"),
        (NEW[:0], "empty"),
        (NEW[["one", "u", "v", "v"]], "repeats a column"),
        ({"one": [1, 1], "u": [1], "v": [2, 3]}, "differ in length"),
        (None, "NoneType"),
    ],
)
def test_bad_rows(X_new, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pymc_cpp.predict(FIT, X_new)
