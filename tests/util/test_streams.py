"""Keyed random numbers."""

import numpy as np
import pytest
from scipy import stats

from pymc_cpp._util.streams import Stream, normals, uniforms


@pytest.mark.parametrize(("draw", "law"), [(normals, stats.norm), (uniforms, stats.uniform)])
def test_random_numbers_have_their_law_and_depend_on_their_key_alone(draw, law):
    found = draw(3, Stream.NOISE, np.arange(4000), 101)
    assert stats.kstest(found.ravel(), law.cdf).pvalue > 1e-3
    assert np.mean(found > law.isf(1e-3)) == pytest.approx(1e-3, rel=0.2)
    for values in (found, found**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(101)).max() < 0.075
    # Neighbouring keys, seeds and streams have nothing in common.
    others = (
        draw(4, Stream.NOISE, np.arange(4000), 101),
        draw(3, Stream.COMPONENT, np.arange(4000), 101),
    )
    for other in np.roll(found, 1, 0), np.roll(found, (1, 2), (0, 1)), *others:
        assert abs(np.corrcoef(found.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(found.size)
    keys = np.array([17, 5, 16, 3001])
    np.testing.assert_array_equal(draw(3, Stream.NOISE, keys, 101), found[keys])
