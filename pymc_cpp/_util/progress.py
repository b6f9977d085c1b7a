"""One progress bar for a whole call, which appears only once the call turns out to be long."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

_PATIENCE_SECONDS = 1.0


class _Bar:
    """Tracks the new rows done. Until there are any, it pulses."""

    def __init__(self) -> None:
        self.total: int | None = None
        self.done, self.start, self.stop = 0.0, 0, 0
        self._display: Any = None
        self._lock, self._closed = threading.Lock(), False

    def show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        with self._lock:
            if not self._closed:
                # In Jupyter, rich draws its bar with ipywidgets, and warns if that is missing.
                jupyter = None if find_spec("ipywidgets") else False
                console = Console(stderr=True, force_jupyter=jupyter)
                display = Progress(console=console, redirect_stdout=False, redirect_stderr=False)
                display.add_task("", total=None)
                self._display = display
                self.update()
                display.start()

    def update(self) -> None:
        if (display := self._display) is not None:
            phase = "Preparing" if self.total is None else "Predicting"
            display.update(
                display.task_ids[0], description=phase, total=self.total, completed=self.done
            )

    def close(self, finished: bool) -> None:
        with self._lock:
            self._closed = True
            if self._display is not None:
                if finished:
                    total = self.total or 1
                    self._display.update(self._display.task_ids[0], total=total, completed=total)
                self._display.stop()


_current: ContextVar[_Bar | None] = ContextVar("pymc_cpp progress", default=None)


@contextmanager
def progress_bar(enabled: bool) -> Iterator[None]:
    """Show the progress that this thread reports. An inner block joins the outer one's bar."""
    if not enabled or _current.get() is not None:
        yield
        return
    bar, finished = _Bar(), False
    timer = threading.Timer(_PATIENCE_SECONDS, bar.show)
    token = _current.set(bar)
    try:
        timer.start() if _PATIENCE_SECONDS else bar.show()
        yield
        finished = True
    finally:
        timer.cancel()
        bar.close(finished)
        _current.reset(token)


def begin_chunk(start: int, stop: int, total: int) -> None:
    """Note that the new rows before `start` are done, and those up to `stop` are next."""
    if (bar := _current.get()) is not None:
        bar.done, bar.start, bar.stop, bar.total = start, start, stop, total
        bar.update()


def tick(share: float) -> None:
    """Note that a share of the work on the current chunk is done."""
    if (bar := _current.get()) is not None:
        bar.done = min(bar.done + share * (bar.stop - bar.start), bar.stop)
        bar.update()
