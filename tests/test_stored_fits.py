"""The tests' own store of fits."""

import helpers
import pytest


def test_a_missing_fit_fails_and_writes_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(helpers, "STORE", helpers.Store(tmp_path))
    with pytest.raises(pytest.fail.Exception, match="make fits"):
        helpers.kept("absent", lambda: pytest.fail("It sampled."))
    assert not any(tmp_path.iterdir())
