"""Estimate quantities at all draws from a growing sample of them, with a held-out check.

This is the regression estimator of survey sampling (Särndal, Swensson and Wretman, 1992). Draws
enter with chance ``p``, which is higher for the remote ones, and a polynomial in the
hyperparameters is fitted to them with weights ``w = share / p``. With ``e`` the error at a draw
when it is held out of the fit, the mean over all draws has variance ``sum((1 - p) (w e)**2)``.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, count
from math import comb

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.draws.interpolation import Evaluate
from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.draws.shrinkage import Shrinkage

# Fewer draws than the first stage's could not judge their own error.
FIRST_STAGE, _GROWTH = 18, 1.5
_MIDDLE_STAGES, _MIDDLE_GROWTH = (
    range(60, 200),
    1.2,
)  # most rows pass here, so it pays to look often
_BLOCK_VALUES = 2**17
_MOST_TERMS, _TERMS_PER_DRAW = 330, 0.65
_CONFIDENCE = 0.9995  # so that few of a thousand rows pass by luck
_FEW_COORDINATES, _MANY_COORDINATES = 4, 12  # many are too many for a quadratic
# A small sample tends to miss the rare large errors, as if it had this many draws too few.
_MISSED_DRAWS = 12
_RANKED_FITS = 3  # lower degrees than the last few never win

Check = Callable[[Array, Array, "Stage", Array], Array]
"""Maps errors (q, rows), values (q, rows, K), their stage and the rows' indices to a mask of the
rows that pass."""


@dataclass(frozen=True)
class Table:
    """Several quantities for each row at every draw, each of shape (m, T); used like a `Field`."""

    values: list[Array]

    @classmethod
    def empty(cls, q: int, m: int, draws: int) -> "Table":
        """Make room. Separate arrays are small enough for the allocator to reuse their memory."""
        return cls([np.empty((m, draws)) for _ in range(q)])

    def mean(self, quantity: int) -> Array:
        """Average one quantity over the draws, giving shape (m,)."""
        return self.values[quantity].mean(axis=1)

    def variance(self, quantity: int) -> Array:
        """Return one quantity's variance over the draws, of shape (m,)."""
        values = self.values[quantity]
        parts = np.array_split(values, 1 + values.size // _BLOCK_VALUES)  # each stays in the cache
        return np.concatenate([part.var(axis=1) for part in parts])

    def draws(self, quantity: int, block: slice, out: Array | None = None) -> Array:
        """Return one quantity for a block of rows at every draw, with shape (rows, T)."""
        if out is None:
            return self.values[quantity][block]
        out[:] = self.values[quantity][block]
        return out


class Stage:
    """A sample of K points, and the nested fits to it.

    Attributes
    ----------
    points, weights : ndarray of shape (K,)
        The weights sum to 1.
    """

    def __init__(
        self, points: Array, chance: Array, share: Array, terms: Array, sizes: list[int]
    ) -> None:
        self.points, self._chance = points, chance
        self.weights = share[points] / chance / np.sum(share[points] / chance)
        self._root = np.sqrt(self.weights)
        sampled = (terms[:, points] * self._root).T
        # Some terms may depend on the earlier ones, as for draws on a lattice.
        kept = np.abs(np.diag(np.linalg.qr(sampled, mode="r"))) > 1e-8
        self._axes, triangle = np.linalg.qr(sampled[:, kept])
        self._sizes = sorted({int(kept[:size].sum()) for size in sizes})[-_RANKED_FITS:]
        self._basis = solve_triangular(triangle, terms[kept], trans="T")

    def spread(self, values: Array) -> Array:
        """Estimate the sd over all draws, from values of shape (..., K)."""
        return np.sqrt(np.square(values - (values @ self.weights)[..., None]) @ self.weights)

    def fit(
        self, values: Array, *, each_draw: bool, summed: Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """Fit values of shape (..., K), each by the degree that does best at held-out draws.

        The errors of the `summed` quantities are scaled to add up to the bound for their sum.

        Returns
        -------
        coefficients : ndarray of shape (..., J)
        error : ndarray of shape (...)
            A bound on the error of the mean or, if `each_draw`, the largest held-out error.
        """
        scaled = values * self._root
        coefficients, held_out, factors = scaled @ self._axes, [], []
        for size in self._sizes:
            axes = self._axes[:, :size]
            slack = np.maximum(1 - np.square(axes).sum(axis=1), 1e-12)
            held_out.append((scaled - coefficients[..., :size] @ axes.T) / (slack * self._root))
            factors.append(stdtrit(len(self.points) - size, _CONFIDENCE))

        def bound(gaps: Array, factor: Array | float) -> Array:
            if each_draw:
                return np.abs(gaps).max(axis=-1)
            variance = np.square(gaps) @ ((1 - self._chance) * self.weights**2)
            return factor * (1 + _MISSED_DRAWS / len(self.points)) * np.sqrt(variance)

        errors = np.array([bound(*pair) for pair in zip(held_out, factors, strict=True)])
        best, error = errors.argmin(axis=0), errors.min(axis=0)
        coefficients *= np.arange(coefficients.shape[-1]) < np.array(self._sizes)[best][..., None]
        if summed := list(summed):
            gaps = sum(
                np.stack([x[q] for x in held_out])[best[q], np.arange(best.shape[1])]
                for q in summed
            )
            whole = bound(np.asarray(gaps), np.take(factors, best[summed].max(axis=0)))
            error[summed] *= np.minimum(whole / (error[summed].sum(axis=0) + 1e-300), 1.0)
        return coefficients, error

    def fill(self, coefficients: Array, points: Array, rows: Array, out: list[Array]) -> None:
        """Write fits of shape (q, k, J), at some points, to k `rows` of the q arrays `out`."""
        used = 1 + np.flatnonzero(coefficients.any(axis=(0, 1))).max(initial=0)
        basis, size = self._basis[:used, points], max(1, _BLOCK_VALUES // len(points))

        def write(start: int) -> None:
            for values, fits in zip(out, coefficients[:, start : start + size, :used], strict=True):
                values[rows[start : start + size]] = fits @ basis

        list(thread_map(write, range(0, len(rows), size), heavy=True))

    def averaging(self, share: Array) -> Array:
        """Return the weights, of shape (K,), that give the mean of the largest fit."""
        return self._root * (self._axes @ (self._basis @ share))


class Survey:
    """The order in which to solve the draws. It does not depend on the new rows.

    Parameters
    ----------
    nodes : Nodes
    shrinkage : Shrinkage, optional
        Gives better coordinates than the hyperparameters themselves.

    Attributes
    ----------
    order : ndarray of shape (U,)
    coordinates : ndarray of shape (rank, U)
    """

    def __init__(self, nodes: Nodes, shrinkage: Shrinkage | None = None) -> None:
        self._nodes = nodes
        many = shrinkage is not None and nodes.points.shape[1] > _MANY_COORDINATES
        self.coordinates = whitened(shrinkage.factors if shrinkage and many else nodes.points)
        self._summaries = whitened(shrinkage.summaries.T) if shrinkage else np.empty((0, 0))
        # A polynomial's error grows with about the fourth power of the distance.
        self._size = 0.5 + sum(
            np.square(np.square(x).mean(axis=0))
            for x in (self.coordinates, self._summaries)
            if len(x)
        ) * np.ones(len(nodes.points))
        self._size *= nodes.share
        self._priority = np.random.default_rng(0).random(len(nodes.points)) / self._size
        # The ends of a few hyperparameters are where a kink or a second minimum first shows.
        few = nodes.points.T if len(self.coordinates) <= _FEW_COORDINATES else self._summaries
        ends = [pick(x) for x in few if np.ptp(x) for pick in (np.argmin, np.argmax)]
        self._priority[ends], self._size[ends] = 0.0, np.inf
        self.order = np.argsort(self._priority)
        self._stages: list[Stage] = []
        self._lock = threading.Lock()

    def _terms(self, most: int) -> tuple[Array, list[int]]:
        """Return the terms of all whole degrees that fit in `most`, and where each degree ends."""
        terms, width = [np.ones(len(self.order)), *self._summaries], len(self.coordinates)
        sizes = [1, len(terms)]
        previous: dict[tuple[int, ...], Array] = {(): terms[0]}
        for degree in count(1):
            if not width or len(terms) + comb(width + degree - 1, degree) > most:
                break
            previous = {
                axes: previous[axes[:-1]] * self.coordinates[axes[-1]]
                for axes in combinations_with_replacement(range(width), degree)
            }
            terms += previous.values()
            sizes.append(len(terms))
        return np.array(terms), sizes

    def stages(self) -> Iterator[Stage]:
        """Yield ever larger samples, until solving all draws would cost little more."""
        size = FIRST_STAGE
        for position in count():
            if size * _GROWTH > len(self.order):
                return
            with self._lock:
                if len(self._stages) == position:
                    points = self.order[:size]
                    chance = np.minimum(self._priority[self.order[size]] * self._size[points], 1)
                    terms = self._terms(min(_MOST_TERMS, int(_TERMS_PER_DRAW * size)))
                    self._stages.append(Stage(points, chance, self._nodes.share, *terms))
            yield self._stages[position]
            size = round(size * (_MIDDLE_GROWTH if size in _MIDDLE_STAGES else _GROWTH))

    def estimate(
        self,
        evaluate: Evaluate,
        out: list[Array],
        passes: Check,
        *,
        each_draw: bool = False,
        summed: Sequence[int] = (),
    ) -> Array:
        """Fill the q arrays `out`, of shape (m, T), and return the errors found, of shape (q, m).

        Each row is accepted on its own error. One that never is, or that may jump between draws,
        is solved at every draw.
        """
        q, m = len(out), len(out[0])
        inverse, errors = self._nodes.inverse, np.zeros((q, m))
        active, seen, smooth = np.arange(m), np.empty((q, m, 0)), np.ones(m, dtype=bool)
        for stage in self.stages():
            fresh, masks = zip(*evaluate(stage.points[seen.shape[-1] :], active), strict=True)
            seen = np.concatenate([seen, np.stack(fresh, axis=-1)], axis=-1)
            smooth &= np.all(masks, axis=0)
            coefficients, error = stage.fit(seen, each_draw=each_draw, summed=summed)
            passed = passes(error, seen, stage, active) & smooth
            stage.fill(coefficients[:, passed], inverse, active[passed], out)
            errors[:, active[passed]] = error[:, passed]
            active, seen, smooth = active[~passed], seen[:, ~passed], smooth[~passed]
            if not smooth.any():
                break
        if active.size:
            rest = [found for found, _ in evaluate(self.order[seen.shape[-1] :], active)]
            seen = np.concatenate([seen, np.stack(rest, axis=-1)], axis=-1)
            for values, own in zip(out, seen, strict=True):
                values[active] = own[:, np.argsort(self.order)[inverse]]
        return errors
