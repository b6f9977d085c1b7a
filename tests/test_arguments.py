"""Bad options and fits get an error, and change nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import changed, regression

import pymc_cpp

X, Y, X_NEW, _ = regression()
X, X_NEW = np.round(4 * X), np.round(4 * X_NEW)
NEW = pd.DataFrame(X_NEW, columns=["one", "u", "v"], index=list("abcde"))
FIT = pymc_cpp.sample_conjugate(pd.DataFrame(X, columns=NEW.columns), Y, draws=50, random_seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"divergence": "kl"}, "Unknown divergence 'kl'.*hellinger"),
        ({"divergence": object()}, "lacks the method value"),
        ({"approach": "III"}, "Unknown approach.*drawwise"),
        ({"alpha": 0}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": "best"}, '"auto"'),
        ({"alpha": "auto", "divergence": "hellinger"}, "DPD alone"),
        ({"interval": "hdi"}, "Unknown interval"),
        ({"ci_prob": 94}, "between 0 and 1"),
        ({"robust": "no"}, "True or False"),
        ({"random_seed": -1}, "random_seed"),
        ({"model": "y ~ x"}, "model is a str"),
        ({"var_name": "z"}, "not observed"),
        ({"point_estimate": "mode"}, "Unknown point_estimate"),
        ({"variance_transform": "clip"}, "Unknown variance_transform"),
        ({"variance_transform": np.negative}, "positive, finite variance"),
        ({"y_new": [1, 2]}, "one response for each row"),
        ({"y_new": pd.Series(np.ones(5))}, "other row labels"),
        ({"y_new": [1, 2, np.inf, 4, 5]}, "y_new has infinity"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pymc_cpp.predict(FIT, NEW, extend_inferencedata=True, **options)
    assert "cpp_summary" not in FIT


def test_bad_fits():
    with pytest.raises(ValueError, match="no posterior group"):
        pymc_cpp.predict(changed(FIT, posterior=None), NEW)
    with pytest.raises(TypeError, match="InferenceData or DataTree"):
        pymc_cpp.predict({"posterior": None}, NEW)
    with pytest.raises(ValueError, match="no cpp_summary group"):
        pymc_cpp.summary(FIT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[1:]}, "one response for each row"),
        ({"y": np.r_[np.nan, Y[1:]]}, "y has NaN in row 0"),
        ({"prior_mean": [0, 0]}, "prior_mean must"),
        ({"prior_cov": -1}, "positive definite"),
        ({"prior_cov": np.ones((3, 3))}, "positive definite"),
        ({"sigma": 0}, "sigma must"),
        ({"a0": -1}, "a0 must"),
        ({"draws": 0}, "draws must"),
    ],
)
def test_bad_conjugate_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        pymc_cpp.sample_conjugate(**{"X": X, "y": Y} | options)
