"""Compiled code is kept on disk, but never used once it is outdated or damaged."""

import runpy

import numba
import pytest

from pymc_cpp._util import sources, upstream

CALLER = "from pymc_cpp._util.jit import compiled\n@compiled\ndef scaled(x): return FACTOR * x"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Define a function as a new process would; its constant lies in another file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sources, "PACKAGE", str(tmp_path))
    monkeypatch.setattr(upstream, "source_digest", sources.source_digest.__wrapped__)
    (tmp_path / "core").mkdir()
    (tmp_path / "caller.py").write_text(CALLER + "\nresult = scaled(1.0)")

    def load(factor):
        (tmp_path / "core" / "constants.py").write_text(f"FACTOR = {factor}")
        names = runpy.run_path(str(tmp_path / "caller.py"), {"FACTOR": factor})
        return names["result"], bool(names["scaled"].stats.cache_hits)

    return load


def test_a_change_in_another_file_is_noticed(load):
    assert [load(2), load(2), load(3), load(3)] == [(2, False), (2, True), (3, False), (3, True)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(pattern, load, tmp_path):
    load(2)
    (path,) = tmp_path.rglob(pattern)
    whole = path.read_bytes()
    half = len(whole) // 2
    for damaged in (b"", whole[:half], b"garbage", whole[:half] + 16 * b"?" + whole[half + 16 :]):
        path.write_bytes(damaged)
        assert [load(2), load(2)] == [(2, False), (2, True)]
