"""The package's own exponential, random numbers and sparse products, against the libraries'."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from pymc_cpp._util.arrays import stack_rows, trusted_csr
from pymc_cpp._util.exponential import exp
from pymc_cpp._util.streams import Stream, normals, uniforms
from pymc_cpp.core.gaussian.sparse.products import add_gram, parts, times


@pytest.mark.parametrize("odd", [0.0, -720.0, -1e200, 709.5, 800.0, np.inf, -np.inf, np.nan])
def test_exp_equals_numpys(odd):
    values = np.random.default_rng(0).uniform(-1, 1, (200, 100)) * np.geomspace(1e-9, 700, 100)
    values[5, 5] = odd
    with np.errstate(over="ignore"):
        expected, own = np.exp(values), values.copy()
        found = exp(values), exp(values.T).T, exp(values, np.empty_like(own)), exp(own, out=own)
    for each in (*found, own):
        np.testing.assert_allclose(each, expected, rtol=5e-14, atol=1e-307)
    np.testing.assert_allclose(
        exp(values[:, :80].clip(-1, 1)), np.exp(values[:, :80].clip(-1, 1)), 1e-15
    )


@pytest.mark.parametrize(("draw", "law"), [(normals, stats.norm), (uniforms, stats.uniform)])
def test_random_numbers_have_their_law_and_depend_on_their_key_alone(draw, law):
    found = draw(3, Stream.NOISE, np.arange(4000), 101)
    assert stats.kstest(found.ravel(), law.cdf).pvalue > 1e-3
    assert np.mean(found > law.isf(1e-3)) == pytest.approx(1e-3, rel=0.2)
    for values in (found, found**2):  # a pair from one radius must not even share its size
        assert np.abs(np.corrcoef(values.T) - np.eye(101)).max() < 0.075
    keys = np.array([5, 16, 17, 3001])
    np.testing.assert_array_equal(draw(3, Stream.NOISE, keys, 101), found[keys])


@given(seed=st.integers(0, 999), longest=st.integers(0, 11), width=st.integers(1, 9))
def test_sparse_products_of_rows_that_are_empty_unsorted_or_repeat_a_column(seed, longest, width):
    rng = np.random.default_rng(seed)
    ends = np.r_[0, rng.integers(longest + 1, size=20).cumsum()]
    layout = rng.normal(size=ends[-1]), rng.integers(7, size=ends[-1]), ends
    matrix, dense = trusted_csr(*layout, 7), sparse.csr_array(layout, shape=(20, 7)).toarray()
    other, weights, gram = rng.normal(size=(7, width)), rng.normal(size=20), np.zeros((7, 7))
    add_gram(parts(matrix), weights, gram)
    np.testing.assert_allclose(times(matrix, other), dense @ other, atol=1e-12)
    np.testing.assert_allclose(gram, np.tril(dense.T * weights @ dense), atol=1e-12)
    stacked = stack_rows([matrix, other.T, matrix[:3]])
    np.testing.assert_allclose(stacked.toarray(), np.vstack([dense, other.T, dense[:3]]))
    np.testing.assert_allclose(matrix.power(2).toarray(), dense**2)
