"""The user's own predictors in the training rows, by which robust mode finds and names errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.matrices import Rows

_FEWEST_PARTS = 5  # of a matrix that is taken for indicators of groups, or for a spline's basis


@dataclass(frozen=True)
class TrainingColumn:
    """A predictor, or the numbers of the rows' groups.

    Attributes
    ----------
    name : str
    values : ndarray of shape (n,)
    group_at : callable, optional
        For groups, maps encoded rows to their numbers, of shape (m,); -1 for an unseen group.
    labels : sequence or dict, optional
        The user's name for each group or category, by its number.
    place : tuple, optional
        For a predictor that coefficients act on, its key and its column in encoded rows. An
        exposure or a number of trials has none, since any value of those is predicted as well.
    is_size : bool
        Whether it is an exposure or a number of trials. A large one makes no row wrong.
    counts_steps : bool
        Whether the values are the steps of a latent series.
    may_jump : bool
        Whether the mean can jump along them, as a tree's does. No run can be told from that.
    """

    name: str
    values: Array
    group_at: Callable[[Rows], Array] | None = None
    labels: Sequence[Any] | Mapping[int, Any] | None = None
    place: tuple[str, int] | None = None
    is_size: bool = False
    counts_steps: bool = False
    may_jump: bool = False

    @property
    def is_factor(self) -> bool:
        """Whether the values number groups or categories."""
        return self.group_at is not None or self.labels is not None

    def label(self, number: float) -> Any:
        """Return the user's name for a group or a category."""
        return int(number) if self.labels is None else self.labels[int(number)]


def column_names(name: str, width: int, labels: Sequence[str] | None) -> list[str]:
    """Name the columns of a matrix, by their `labels` if they have any."""
    if labels:
        return list(map(str, labels))
    return [f"{name}[:, {j}]" for j in range(width)] if width > 1 else [name]


def matrix_columns(
    name: str, values: Array, labels: Sequence[str] | None, key: str
) -> list[TrainingColumn]:
    """Split a matrix of shape (n, k), which encoded rows hold under `key`.

    Columns that share out 1 in each row are one predictor: a factor, or the argument of B-splines.
    """
    places = np.arange(values.shape[1], dtype=float)
    if len(places) >= _FEWEST_PARTS and values.min() >= 0 and np.allclose(values.sum(axis=1), 1):
        if np.isin(values, [0, 1]).all():
            return [TrainingColumn(name, values @ places, lambda x: x[key] @ places, labels)]
        return [TrainingColumn(f"the basis {name}", values @ places)]
    names = column_names(name, len(places), labels)
    return [TrainingColumn(x, values[:, j], place=(key, j)) for j, x in enumerate(names)]
