"""The compiled sparse products, against dense ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from pymc_cpp._util.arrays import stack_rows, trusted_csr
from pymc_cpp.core.linalg.sparse_products import add_gram, lower_blocks_times, parts, times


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
