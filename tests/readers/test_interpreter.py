"""The interpreter's indexing and solving mean what NumPy and SciPy do."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_cpp.readers.interpreter.program import Program

TABLE, INDEX = np.random.default_rng(0).normal(size=(4, 5, 6)), np.array([3, -1, 0, 3])


@pytest.mark.parametrize(
    "pick",
    [
        lambda x, i: x[:, i],
        lambda x, i: x[:, :, i],
        lambda x, i: x[:, i, -2],
        lambda x, i: x[:, 1, i],
        lambda x, i: x[2, i.reshape((2, 2))],
        lambda x, i: x[1, :, i],
        lambda x, i: x[1:, i],
        lambda x, i: x[:, i, i],
        lambda x, i: x[i > 0],
    ],
)
def test_a_lookup(pick):
    table, index = pt.tensor3(), pt.lvector()
    picked = pick(table, index)
    (found,) = Program([picked])({table: TABLE, index: INDEX})
    np.testing.assert_array_equal(found, pick(TABLE, INDEX))


@pytest.mark.parametrize("matrices", [(), (1,), (5,)])
def test_many_vectors_of_an_mvnormal_with_one_covariance_or_several(matrices):
    roots = np.tril(np.random.default_rng(1).uniform(0.5, 1, (*matrices, 6, 6)))
    value = pt.tensor3()
    density = pm.logp(pm.MvNormal.dist(np.zeros(6), chol=roots), value)
    covariances = np.broadcast_to(roots @ roots.mT, (5, 6, 6))
    expected = [
        stats.multivariate_normal(cov=x).logpdf(TABLE[:, i]) for i, x in enumerate(covariances)
    ]
    np.testing.assert_allclose(Program([density])({value: TABLE})[0].T, expected)
