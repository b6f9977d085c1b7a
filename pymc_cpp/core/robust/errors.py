"""What an account says is wrong: sets of rows, each with one cause."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.columns import TrainingColumn

CLEAN, LONE, CLUSTER = range(3)


@dataclass(frozen=True)
class RowSet:
    """Rows that share one error, and that the values of one column pick.

    Attributes
    ----------
    kind : str
        A repeated "code" in the response, the far values of a "predictor", a "group" or a "run".
    column : TrainingColumn
    rows : ndarray of bool, shape (n,)
    candidates : int
        How many such sets there are to choose from.
    shift : float
        For a group or a run, an estimate of it on the scale of the linear predictor.
    surprise : float
        For a predictor, minus the log chance that right values lie so far out.
    """

    kind: Literal["code", "predictor", "group", "run"]
    column: TrainingColumn
    rows: Array
    candidates: int = 1
    shift: float = 0.0
    surprise: float = 0.0

    @property
    def shifted(self) -> bool:
        """Whether its rows stay in the fit with a shift."""
        return self.shift != 0

    def describe(self) -> str:
        """Name it in plain words."""
        name, values = self.column.name, self.column.values[self.rows]
        if self.kind == "group":
            return f"group {self.column.label(values[0])} of {name}"
        span = f"{values.min():.6g}" + (f" to {values.max():.6g}" if np.ptp(values) else "")
        forms = {
            "code": "response {1}",
            "predictor": "predictor {}, at {}",
            "run": "run along {}, {}",
        }
        return forms[self.kind].format(name, span)


def union(n: int, sets: Iterable[RowSet]) -> Array:
    """Mark, among n rows, those in any of some sets."""
    return np.any([np.zeros(n, dtype=bool), *(x.rows for x in sets)], axis=0)


@dataclass(frozen=True)
class Errors:
    """The errors of one account.

    Attributes
    ----------
    causes : ndarray of int, shape (n,)
        Whether each row is `CLEAN` by itself, a `LONE` error, or in the one `CLUSTER`.
    sets : tuple of RowSet
    """

    causes: Array
    sets: tuple[RowSet, ...] = ()

    @cached_property
    def wrong(self) -> Array:
        """The rows of any error."""
        return (self.causes != CLEAN) | union(len(self.causes), self.sets)

    @cached_property
    def replaced(self) -> Array:
        """The rows of the sets that say nothing of the model."""
        return union(len(self.causes), [x for x in self.sets if not x.shifted])

    @cached_property
    def dropped(self) -> Array:
        """The rows that leave the fit."""
        return (self.causes != CLEAN) | self.replaced

    def probability(self, log_shares: Array) -> Array:
        """Return that of each row being wrong, given that of each cause, of shape (3, n)."""
        singly = np.exp(log_shares[LONE:]).sum(axis=0).clip(0, 1)
        return np.where(union(len(singly), self.sets), 1.0, singly)

    @cached_property
    def key(self) -> tuple[bytes, frozenset[tuple[str, bytes]]]:
        """Equal for equal errors."""
        sets = frozenset((x.kind, np.packbits(x.rows).tobytes()) for x in self.sets)
        return self.causes.astype(np.int8).tobytes(), sets

    def with_causes(self, causes: Array) -> Self:
        """Change the single rows. A cluster needs two, and no dropped row has two causes."""
        causes = np.where(self.replaced, CLEAN, causes)
        most = CLUSTER if np.sum(causes == CLUSTER) > 1 else LONE
        return replace(self, causes=causes.clip(0, most))

    def with_sets(self, sets: Sequence[RowSet], cleared: Array) -> Self:
        """Add some sets, and take back what was said of the `cleared` rows singly."""
        return replace(self, sets=(*self.sets, *sets)).with_causes(self.causes * ~cleared)
