"""One progress bar for a whole call, which shows only while a long call lasts."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PATIENCE_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


class _TerminalDisplay:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True, force_jupyter=False)
        quiet = {"redirect_stdout": False, "redirect_stderr": False, "transient": True}
        self._progress = Progress(console=console, disable=not console.is_terminal, **quiet)  # type: ignore[arg-type]
        self._task = self._progress.add_task("Preparing", total=None)
        self._progress.start()

    def update(self, phase: str, done: float, total: int | None) -> None:
        self._progress.update(self._task, description=phase, total=total, completed=done)

    def close(self) -> None:
        self._progress.stop()


class _NotebookDisplay:
    """One output that is replaced in place. It needs no widgets, and has no escape codes."""

    def __init__(self) -> None:
        self._handle = sys.modules["IPython.display"].DisplayHandle()
        self._handle.display(self._bundle("Preparing", 0, None), raw=True)
        self._sent = time.monotonic()

    @staticmethod
    def _bundle(phase: str, done: float, total: int | None) -> dict[str, str]:
        share, value = (
            (f"{done / total:.0%}", f' value="{done / total:.3f}"') if total else ("", "")
        )
        return {
            "text/plain": f"{phase} {share}",
            "text/html": f"{phase} <progress{value}></progress> {share}",
        }

    def update(self, phase: str, done: float, total: int | None) -> None:
        if time.monotonic() - self._sent > _REFRESH_SECONDS:
            self._handle.update(self._bundle(phase, done, total), raw=True)
            self._sent = time.monotonic()

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel")


class _Bar:
    """Tracks the new rows done. Until there are any, it pulses."""

    def __init__(self) -> None:
        self.total: int | None = None
        self.done, self.start, self.stop = 0.0, 0, 0
        self._display: _TerminalDisplay | _NotebookDisplay | None = None
        self._lock, self._closed = threading.Lock(), False

    def show(self) -> None:
        with self._lock:
            if not self._closed:
                self._display = _NotebookDisplay() if _in_notebook() else _TerminalDisplay()
                self.update()

    def update(self) -> None:
        if (display := self._display) is not None:
            display.update(
                "Preparing" if self.total is None else "Predicting", self.done, self.total
            )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._display is not None:
                self._display.close()


_current: ContextVar[_Bar | None] = ContextVar("pymc_cpp progress", default=None)


@contextmanager
def progress_bar(enabled: bool) -> Iterator[None]:
    """Show the progress that this thread reports. An inner block joins the outer one's bar."""
    if not enabled or _current.get() is not None:
        yield
        return
    bar = _Bar()
    timer = threading.Timer(_PATIENCE_SECONDS, bar.show)
    token = _current.set(bar)
    try:
        timer.start() if _PATIENCE_SECONDS else bar.show()
        yield
    finally:
        timer.cancel()
        bar.close()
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
