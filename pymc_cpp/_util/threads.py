"""Threads for the core. No pool outlives a call, so forking a process is safe."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Shorter items spend most of their time in the interpreter, which threads only contend for.
_HEAVY_SECONDS = 0.008


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, heavy: bool = False
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, using up to ``NUMBA_NUM_THREADS`` threads.

    Unless the work is known to be `heavy`, threads start only after an item has taken long.
    """
    items = list(items)
    while items and not heavy:
        start = time.perf_counter()
        result = function(items.pop(0))
        heavy = time.perf_counter() - start > _HEAVY_SECONDS
        yield result
    workers = min(len(items), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if workers <= 1:
        yield from map(function, items)
        return
    yield from _shared_map(function, items, workers - 1)


def _shared_map(
    function: Callable[[Item], Result], items: list[Item], helpers: int
) -> Iterator[Result]:
    """Work beside the helpers. A thread that only waited would keep waking to take the GIL."""
    results = deque(Future[Result]() for _ in items)
    waiting = deque(zip(items, results, strict=True))

    def run_next() -> bool:
        try:
            item, result = waiting.popleft()
        except IndexError:
            return False
        try:
            result.set_result(function(item))
        except BaseException as error:
            result.set_exception(error)
            waiting.clear()  # all earlier items are in hand already
        return True

    def run_all() -> None:
        while run_next():
            pass

    with ThreadPoolExecutor(helpers) as pool:
        try:
            for _ in range(helpers):
                pool.submit(run_all)
            while results:
                while not results[0].done() and run_next():
                    pass
                yield results.popleft().result()
        finally:
            waiting.clear()


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[tuple[Any, int]]) -> None:
    """Set libraries' thread counts from a thread that ends at once.

    threadpoolctl lets only the first thread that sets OpenBLAS's count change it, for as long as
    that thread lives. So this leaves no claim behind, and yields to a limit that the user holds.
    """
    if counts:
        setter = threading.Thread(target=lambda: [x.set_num_threads(k) for x, k in counts])
        setter.start()
        setter.join()


class _BlasLimit:
    """BLAS's thread count is global, so the last of several overlapping calls restores it."""

    def __init__(self) -> None:
        self._lowered: list[tuple[Any, int]] = []
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Keep BLAS on one thread, so that it does not compete with ours."""
        with self._lock:
            if self._users == 0:
                wide = [(x, x.num_threads) for x in _blas_libraries() if (x.num_threads or 1) > 1]
                _set_threads([(library, 1) for library, _ in wide])
                self._lowered += [pair for pair in wide if pair[0].num_threads == 1]
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users = max(self._users - 1, 0)
                if self._users == 0:
                    # A count that is no longer 1 was set by the user since, and stands.
                    _set_threads([pair for pair in self._lowered if pair[0].num_threads == 1])
                    self._lowered = []


single_threaded_blas = _BlasLimit().hold
