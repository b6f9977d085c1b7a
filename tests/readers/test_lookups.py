"""Indexing in the interpreter means what it does in NumPy."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_cpp.readers.interpreter.lookups import lookup
from pymc_cpp.readers.interpreter.program import Program

TABLE, INDEX = np.random.default_rng(0).normal(size=(4, 5, 6)), np.array([3, -1, 0, 3])


@pytest.mark.parametrize(
    ("pick", "quick"),
    [
        (lambda x, i: x[:, i], True),
        (lambda x, i: x[:, :, i], True),
        (lambda x, i: x[:, i, -2], True),
        (lambda x, i: x[:, 1, i], True),
        (lambda x, i: x[2, i.reshape((2, 2))], True),
        (lambda x, i: x[1, :, i], False),
        (lambda x, i: x[1:, i], False),
        (lambda x, i: x[:, i, i], False),
        (lambda x, i: x[i > 0], False),
    ],
)
def test_a_lookup(pick, quick):
    table, index = pt.tensor3(), pt.lvector()
    picked = pick(table, index)
    (found,) = Program([picked])({table: TABLE, index: INDEX})
    np.testing.assert_array_equal(found, pick(TABLE, INDEX))
    assert not quick or lookup(picked.owner) is not None
