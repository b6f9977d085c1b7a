"""The hyperparameters: all that is taken from the user's draws, and not integrated out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property


class Transform(NamedTuple):
    """PyMC's map between a variable's d constrained elements and k unconstrained ones.

    Attributes
    ----------
    forward, backward : callable
        Map between the shapes (T, d) and (T, k).
    log_jacobian : callable
        Of `backward`, at one vector of shape (k,).
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    log_jacobian: Callable[[Array], float]


@dataclass(frozen=True)
class Hyperparameters:
    """Their draws, supports and prior.

    Attributes
    ----------
    draws : ndarray of shape (T, D)
    names : tuple of str
        For each column, the variable that it belongs to.
    bounds : ndarray of shape (D, 2)
        The support of each column; NaN where it is not an interval, as for a simplex.
    log_prior : callable
        Log prior density of one vector of shape (D,), up to a constant.
    transforms : dict
        By name, for the variables whose support is not an interval.
    """

    draws: Array
    names: tuple[str, ...]
    bounds: Array
    log_prior: Callable[[Array], float]
    transforms: Mapping[str, Transform] = field(default_factory=dict)

    def centre(self) -> Array:
        """Return the draw, of shape (D,), that lies nearest to the median of all."""
        return self.draws[self._central]

    @cached_property
    def _central(self) -> int:
        spread = self.draws.std(axis=0)
        distance = (self.draws - np.median(self.draws, axis=0)) / np.where(spread > 0, spread, 1)
        return int(np.argmin(np.square(distance).sum(axis=1)))

    def sample(self, size: int) -> Array:
        """Return indices of at most `size` draws, stratified on the first hyperparameter."""
        total, width = self.draws.shape
        order = np.argsort(self.draws[:, 0], kind="stable") if width else np.arange(total)
        size = min(size, total)
        return order[((np.arange(size) + 0.5) * total / size).astype(int)]
