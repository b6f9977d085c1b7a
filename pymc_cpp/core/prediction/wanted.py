"""What is wanted for some new rows, and the arrays that this makes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp.core.gaussian.form import UNSEEN, Rows, count_rows, take_rows

PER_DRAW = ("cpp", "cpp_predictive")
# These are for the attrs and the warnings.
ERROR, DEPARTURE, DOUBT = "solver_error", "departure", "doubt"
CHUNK_VALUES = 2**22
"""A chunk of new rows holds at most this many values at once."""
_BLOCK_VALUES = 2**17  # within it, a block stays in the CPU's cache
_LEAST_BLOCK = 16

Layout = dict[str, tuple[tuple[int, ...], type]]
"""Each output's shape for one row, and its type."""


@dataclass(frozen=True)
class Wanted:
    """The outputs asked for; `entropy` seeds the predictive draws."""

    averaged: bool
    median: bool
    per_draw: bool
    scored: bool
    grouped: bool
    interval: str | None
    level: float
    entropy: int

    def layout(self, draws: int, extra: list[str]) -> Layout:
        """Describe them, with some `extra` numbers for each row."""
        names = ["prediction", "plugin", "sd", "converged", "plugin_sd", DEPARTURE]
        names += ["lower", "upper"] * (self.interval is not None)
        names += ["log_density", "plugin_log_density"] * self.scored
        names += extra + [UNSEEN] * self.grouped
        names += PER_DRAW[self.averaged :] * self.per_draw
        flags = ("converged", UNSEEN)
        return {
            x: ((draws,) if x in PER_DRAW else (), bool if x in flags else float) for x in names
        }


class Plan(Protocol):
    """All that is needed to predict any new rows."""

    def layout(self) -> Layout:
        """Describe the outputs."""

    def run(self, rows: Rows, responses: Array | None, first_row: int = 0) -> dict[str, Array]:
        """Predict some new rows.

        Parameters
        ----------
        rows : Rows
        responses : ndarray of shape (m,), optional
            To be scored.
        first_row : int
            The position of these rows among all, which fixes their random numbers.

        Returns
        -------
        dict of ndarray
            As in `layout`, with the new rows along the first axis.
        """


def allocate(layout: Layout, m: int) -> dict[str, Array]:
    """Make room for the outputs of m rows."""
    return {name: np.empty((m, *shape), kind) for name, (shape, kind) in layout.items()}


def fill_in_chunks(
    fill: Callable[[Rows, Array | None, int, dict[str, Array]], None],
    size: int,
    rows: Rows,
    responses: Array | None,
    first_row: int,
    out: dict[str, Array],
) -> None:
    """Call ``fill(rows, responses, first_row, out)`` on runs of at most `size` rows."""
    m = count_rows(rows)
    for chunk in runs(m, size):
        progress.begin_chunk(chunk.start, chunk.stop, m)
        scored = None if responses is None else responses[chunk]
        fill(
            take_rows(rows, chunk),
            scored,
            first_row + chunk.start,
            {k: x[chunk] for k, x in out.items()},
        )


def cache_blocks(m: int, draws: int) -> list[slice]:
    """Split m rows into blocks whose draws stay in the CPU's cache."""
    return runs(m, max(_LEAST_BLOCK, _BLOCK_VALUES // draws))
