"""Find a linear model's coefficients and noise among draws, by shape and by fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cpp._util.arrays import Array

Choice = tuple[str | None, ...]
"""For each block of columns, the variable that multiplies it, if any."""

SCALES: dict[str, Callable[[Array], Array]] = {
    "{}": np.log,
    "sqrt({})": lambda s: np.log(s) / 2,
    "1 / sqrt({})": lambda s: -np.log(s) / 2,
    "exp({})": lambda s: s,
    "exp({} / 2)": lambda s: s / 2,
}
"""The ways in which a variable may give sigma, each with its map to log sigma."""


@dataclass(frozen=True)
class Match:
    """Variables matched to the columns of a design.

    Attributes
    ----------
    names : tuple of str
    columns : ndarray of shape (s,)
        The design's columns that the variables multiply, in their order.
    excess : float
        The residual sum of squares at their mean, less that of least squares.
    """

    names: tuple[str, ...]
    columns: Array
    excess: float


class Regression:
    """Sums of squares for any coefficients on one design, from a single factorisation."""

    def __init__(self, design: Array, response: Array) -> None:
        self.n, self.width = design.shape
        triangle = np.asarray(np.linalg.qr(np.column_stack([design, response]), mode="r"))
        self.root, self._target = triangle[:, :-1], triangle[:, -1]
        norms = np.maximum(np.linalg.norm(self.root, axis=0), 1e-300)
        self.estimate = np.linalg.lstsq(self.root / norms, self._target)[0] / norms
        self.norms = norms
        self.least = float(self.squares(self.estimate, np.arange(self.width)))

    def residuals(self, coefficients: Array, columns: Array) -> Array:
        """Return rotated residuals, one for each row of `root`, for coefficients (..., s)."""
        return self._target - coefficients @ self.root[:, columns].T

    def squares(self, coefficients: Array, columns: Array) -> Array:
        """Return the residual sum of squares for coefficients of shape (..., s)."""
        return np.square(self.residuals(coefficients, columns)).sum(axis=-1)

    def intercept_misfit(self, coefficients: Array, columns: Array, log_sigma: Array) -> float:
        """Score the draws' mean residuals against a flat prior on the intercept, column 0."""
        residual = self.residuals(coefficients, columns)
        z = residual @ self.root[:, 0] / np.sqrt(self.n) / np.exp(log_sigma)
        return _from_standard_normal(np.mean(z), np.std(z))


def _from_standard_normal(mean: float, spread: float) -> float:
    return float(0.5 * (mean**2 + spread**2 - 1) - np.log(spread + 1e-300))


def _neighbours(
    choice: Choice, blocks: Sequence[Array], means: Mapping[str, Array]
) -> Iterator[Choice]:
    """Yield the choices that differ by moving one variable, or by swapping two."""
    for slot, block in enumerate(blocks):
        for name in [None, *(name for name in means if len(means[name]) == len(block))]:
            if name != choice[slot]:
                changed = [choice[slot] if name and old == name else old for old in choice]
                changed[slot] = name
                yield tuple(changed)


def search_coefficients(
    regression: Regression, blocks: Sequence[Array], means: Mapping[str, Array]
) -> list[Match]:
    """Match variables to blocks of columns; return the best match, then its nearest rivals."""

    def score(choice: Choice) -> Match:
        used = [(name, block) for name, block in zip(choice, blocks, strict=True) if name]
        columns = np.array([j for _, block in used for j in block], dtype=int)
        values = np.array([x for name, _ in used for x in means[name]])
        excess = float(regression.squares(values, columns)) - regression.least
        return Match(tuple(name for name, _ in used), columns, excess)

    start: list[str | None] = [None] * len(blocks)
    for size in {len(block) for block in blocks}:
        slots = [i for i, block in enumerate(blocks) if len(block) == size]
        names = [name for name in means if len(means[name]) == size]
        cost = np.zeros((len(slots), len(names)))
        for row, column in np.ndindex(cost.shape):
            block = blocks[slots[row]]
            gap = means[names[column]] - regression.estimate[block]
            cost[row, column] = np.square(gap * regression.norms[block]).sum()
        for row, column in zip(*linear_sum_assignment(cost), strict=True):
            start[slots[row]] = names[column]

    best = tuple(start)
    while True:
        rivals = {choice: score(choice) for choice in _neighbours(best, blocks, means)}
        current = score(best)
        # A variable is dropped only for a clear gain, since a slope near 0 barely helps the fit.
        margin = 4 * (regression.least + current.excess) / regression.n
        better = {
            choice: rival.excess
            for choice, rival in rivals.items()
            if rival.excess
            < current.excess - (margin if len(rival.names) < len(current.names) else 0)
        }
        if not better:
            full = [rival for rival in rivals.values() if len(rival.names) >= len(current.names)]
            return [current, *sorted(full, key=lambda rival: rival.excess)]
        best = min(better, key=better.__getitem__)


def noise_misfit(log_sigma: Array, squares: Array, n: int, p: int) -> float:
    """Score draws of log sigma against what the residuals imply; near 0 is a good fit.

    Given the coefficients, ``squares / sigma**2`` is about chi-squared on n degrees of freedom,
    or up to n + p under a prior that scales with sigma.
    The score is the divergence of its log from the Normal approximation to that distribution.
    """
    z = (np.log(squares / n + 1e-300) - 2 * log_sigma) * np.sqrt(n / 2)
    spread = np.std(z) if np.ptp(log_sigma) > 0 else 1.0
    bias = np.mean(z) - np.clip(np.mean(z), 0, np.log1p(p / n) * np.sqrt(n / 2))
    return _from_standard_normal(bias, spread)
