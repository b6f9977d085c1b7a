"""`thread_map` is `map`: in its order, its errors and its laziness."""

import threading
import time

import numba
import pytest

from pymc_cpp._util.threads import thread_map


@pytest.fixture(autouse=True, params=[1, 2, 5])
def threads(request, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", request.param)
    before = set(threading.enumerate())
    yield request.param
    assert set(threading.enumerate()) <= before


def test_all_threads_work_and_results_keep_their_order(threads):
    together = threading.Barrier(threads, timeout=60)

    def square(item):
        together.wait()
        time.sleep(1e-3 * (item % 3))
        return item**2

    assert list(thread_map(square, range(20))) == [x**2 for x in range(20)]


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
def test_the_first_error_in_order_is_raised(kind):
    def fail_from_three(item):
        time.sleep(0.02 * (item == 3))
        if item >= 3:
            raise kind(item)
        return item

    results = thread_map(fail_from_three, range(50))
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(kind, match=r"^3$"):
        next(results)


def test_work_stops_when_its_results_are_dropped():
    started = []
    results = thread_map(lambda x: (started.append(x), time.sleep(0.01)), range(5000))
    next(results)
    results.close()
    assert len(started) < 2500
