"""What counts as a far value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_cpp.core.robust import scans


@given(st.integers(0, 10**6), st.integers(1, 20), st.sampled_from([-1e6, -30.0, 30.0, 999.0]))
def test_far_values_finds_a_code_at_any_scale_and_order(seed, count, code):
    rng = np.random.default_rng(seed)
    coded = rng.permutation(100) < count
    values = rng.normal(5) + rng.lognormal(0, 5) * np.where(coded, code, rng.normal(size=100))
    assert any(np.array_equal(rows, coded) for rows in scans.far_values(values))


@pytest.mark.parametrize("values", [np.zeros(30), np.arange(30.0), np.arange(30) < 2, np.ones(1)])
def test_constants_grids_and_indicators_have_no_far_values(values):
    assert not list(scans.far_values(1.0 * values))
