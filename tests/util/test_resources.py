"""BLAS's threads and the memory guard, beside a user's own limits."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_cpp._util import memory, threads
from pymc_cpp._util.threads import single_threaded_blas

GIB = 2**30


def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    """Set the count as a process starts with it: with no thread in control."""
    before = max(blas_threads())

    def set_to(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, count, "blas").result()

    set_to(2)
    yield
    set_to(before)


@pytest.mark.usefixtures("two_threads")
def test_the_last_of_overlapping_calls_restores_the_threads():
    entered, leave = threading.Event(), threading.Event()

    def first():
        with single_threaded_blas():
            entered.set()
            leave.wait()

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(first)
        entered.wait()
        with single_threaded_blas():
            leave.set()
            running.result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}
        with threadpool_limits(1):  # while the pool's thread lives on
            assert blas_threads() == {1}
            with single_threaded_blas():
                pass
            assert blas_threads() == {1}
        assert blas_threads() == {2}


class OpenMP(threading.local):
    """Like the real runtime, it has a count for each thread."""

    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_blas_on_openmp_is_limited_in_the_caller_and_in_the_workers(monkeypatch):
    runtime, blas = OpenMP(), SimpleNamespace(internal_api="openblas", threading_layer="openmp")

    def select(user_api):
        return SimpleNamespace(lib_controllers=[blas if user_api == "blas" else runtime])

    monkeypatch.setattr(threads, "ThreadpoolController", lambda: SimpleNamespace(select=select))
    monkeypatch.setattr(threads, "_libraries", threads._libraries.__wrapped__)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    with single_threaded_blas():
        with single_threaded_blas():
            assert set(threads.thread_map(lambda _: runtime.num_threads, range(4))) == {1}
        assert runtime.num_threads == 1
    assert runtime.num_threads == 4


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "usage", "cache"),
    [
        ("0::/slurm/job/step", "slurm/job", "memory.max", "memory.current", "inactive_file"),
        ("0::/", "", "memory.max", "memory.current", "active_file"),
        (
            "3:cpu:/\n4:memory,hugetlb:/slurm/job/step\n0::/",
            "memory/slurm/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_any_enclosing_group_counts_less_what_is_in_use(
    membership, folder, limit, usage, cache, tmp_path, monkeypatch
):
    job = tmp_path / folder
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text(f"{GIB}\n")
    (job / usage).write_text(f"{GIB * 3 // 4}\n")
    (job / "memory.stat").write_text(f"anon 5\n{cache} {GIB // 4}\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == GIB // 2
    with pytest.raises(MemoryError, match=r"0\.5 GiB are free"):
        memory.require_memory(0.6 * GIB, "This", "")
