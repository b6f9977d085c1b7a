"""The package's own exponential, random numbers and sparse products, against the libraries'."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from pymc_cpp._util.arrays import stack_rows, trusted_csr
from pymc_cpp._util.exponential import exp
from pymc_cpp._util.streams import Stream, _box_muller, normals, uniforms
from pymc_cpp.core.gaussian.sparse.products import add_gram, lower_blocks_times, parts, times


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
    # Neighbouring keys, seeds and streams have nothing in common.
    others = (
        draw(4, Stream.NOISE, np.arange(4000), 101),
        draw(3, Stream.SCALE, np.arange(4000), 101),
    )
    for other in np.roll(found, 1, 0), np.roll(found, (1, 2), (0, 1)), *others:
        assert abs(np.corrcoef(found.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(found.size)
    keys = np.array([17, 5, 16, 3001])
    np.testing.assert_array_equal(draw(3, Stream.NOISE, keys, 101), found[keys])


def test_the_series_give_box_and_mullers_formula_at_the_extremes_too():
    bits = np.random.default_rng(0).integers(-(2**31), 2**31, (50, 400), dtype=np.int32)
    bits[0, :4] = bits[1, 200:204] = -(2**31), 2**31 - 1, 0, -1
    radius = np.sqrt(np.abs(2 * np.log((np.abs(1.0 * bits[:, :200]) + 0.5) / 2**31)))
    angle = np.pi * (bits[:, 200:] / 2**31)
    found = np.empty(bits.shape, np.float32)
    _box_muller(bits, np.uint64(200), found)
    expected = np.hstack([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(found, expected, atol=5e-5)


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
    blocks = np.tril(rng.normal(size=(5, 4, 4)))
    found = lower_blocks_times(blocks, matrix).toarray()
    np.testing.assert_allclose(found, linalg.block_diag(*blocks) @ dense, atol=1e-12)
    stacked = stack_rows([matrix, other.T, matrix[:3]])
    np.testing.assert_allclose(stacked.toarray(), np.vstack([dense, other.T, dense[:3]]))
    np.testing.assert_allclose(matrix.power(2).toarray(), dense**2)
