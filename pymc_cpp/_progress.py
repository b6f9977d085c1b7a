"""A progress bar that appears only once a run turns out to be long."""

import time
from importlib.util import find_spec
from typing import Any

_PATIENCE_SECONDS = 1.0


class ProgressBar:
    """Tracks the new rows done, and within a chunk the share of draws done."""

    def __init__(self, total: int, enabled: bool) -> None:
        self._total, self._enabled = total, enabled
        self._due = time.monotonic() + _PATIENCE_SECONDS
        self._done, self._start, self._stop = 0.0, 0, 0
        self._bar: Any = None

    def begin_chunk(self, start: int, stop: int) -> None:
        """Note that the rows before `start` are done, and those up to `stop` are next."""
        self._done, self._start, self._stop = start, start, stop
        self.tick(0.0)

    def tick(self, share: float) -> None:
        """Note that a share of the draws is done for the current chunk."""
        self._done = min(self._done + share * (self._stop - self._start), self._stop)
        if self._bar is None and self._enabled and time.monotonic() > self._due:
            from rich.console import Console
            from rich.progress import Progress

            # In Jupyter, rich draws its bar with ipywidgets, and warns if that is missing.
            console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
            self._bar = Progress(console=console, redirect_stdout=False, redirect_stderr=False)
            self._bar.add_task("Predicting", total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._enabled = False
        if self._bar is not None:
            if kind is None:
                self._bar.update(self._bar.task_ids[0], completed=self._total)
            self._bar.stop()
            self._bar = None
