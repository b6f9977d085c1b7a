"""The choice of alpha by cross-validation."""

import numpy as np
import oracle
import pytest
from helpers import regression
from scipy import stats

import pymc_cpp
from pymc_cpp.core.validation.alpha import ALPHAS, AlphaCurve

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")


def test_auto_alpha_records_the_leave_one_out_curve():
    X, y, X_new, _ = regression(15)
    with pytest.warns(pymc_cpp.CPPWarning, match="flat in alpha"):
        result = pymc_cpp.predict(pymc_cpp.sample_conjugate(X, y, sigma=1.0), X_new, alpha="auto")
    attrs, expected = result["cpp_summary"].attrs, []
    for i in range(15):
        joint, rest = oracle.linear_joint(np.delete(X, i, 0), X[i], 0, 100, 1), np.delete(y, i)
        centres = [
            oracle.minimiser(oracle.refits(*joint, rest, 0), "dpd", a) for a in attrs["alpha_grid"]
        ]
        expected.append(
            stats.norm.logpdf(y[i], centres, np.sqrt(oracle.plugin(*joint, rest, 0)[1]))
        )
    np.testing.assert_allclose(attrs["alpha_score"], np.mean(expected, axis=0), atol=1e-8)
    assert (attrs["alpha"], attrs["alpha_curve_flat"]) == (1, 1)


def test_auto_alpha_takes_the_best_where_the_curve_is_not_flat():
    curve = AlphaCurve(-np.square(ALPHAS - 0.5), np.full(len(ALPHAS), 0.1))
    assert (curve.flat, curve.alpha) == (False, 0.5)
