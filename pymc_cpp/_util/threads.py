"""Threads for the core. No pool outlives a call, so forking a process is safe."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, parallel: bool = True
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, using up to ``NUMBA_NUM_THREADS`` threads.

    Callers turn `parallel` off for small items, whose time goes to the interpreter: threads
    would only wait for one another there.
    """
    items = list(items)
    workers = min(len(items), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if workers <= 1 or not parallel:
        yield from map(function, items)
        return
    context = copy_context()  # it holds NumPy's error state
    with ThreadPoolExecutor(workers, initializer=_limit_this_thread) as pool:
        yield from pool.map(lambda item: context.copy().run(function, item), items)


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """Return the libraries that set BLAS's threads for the process, and those that do per thread.

    A BLAS that is built on OpenMP takes its count from that runtime, in the thread that calls it.
    """
    controller = ThreadpoolController()
    blas = controller.select(user_api="blas").lib_controllers
    layers = {getattr(library, "threading_layer", None) for library in blas}
    runtimes = controller.select(user_api="openmp").lib_controllers
    return (
        [x for x in blas if x.internal_api != "openblas" or x.threading_layer != "openmp"],
        runtimes if layers & {"openmp", "intel", "gnu"} else [],
    )


def _limit_this_thread() -> list[tuple[Any, int]]:
    """Set the calling thread's own counts to 1, and return what they were."""
    counts = [(runtime, runtime.num_threads) for runtime in _libraries()[1]]
    for runtime, _ in counts:
        runtime.set_num_threads(1)
    return counts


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
    """Where BLAS's thread count is global, the last of several overlapping calls restores it."""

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
                wide = [(x, x.num_threads) for x in _libraries()[0] if (x.num_threads or 1) > 1]
                _set_threads([(library, 1) for library, _ in wide])
                self._lowered += [pair for pair in wide if pair[0].num_threads == 1]
            self._users += 1
        own_counts = _limit_this_thread()
        try:
            yield
        finally:
            for runtime, count in own_counts:
                runtime.set_num_threads(count)
            with self._lock:
                self._users = max(self._users - 1, 0)
                if self._users == 0:
                    # A count that is no longer 1 was set by the user since, and stands.
                    _set_threads([pair for pair in self._lowered if pair[0].num_threads == 1])
                    self._lowered = []


single_threaded_blas = _BlasLimit().hold
