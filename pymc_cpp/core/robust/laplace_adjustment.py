"""A Laplace adjustment: move the hyperparameters' draws to where the weighted rows put them.

    mode = argmax of log prior(theta) + log evidence(theta),     H = minus the Hessian there
    moved draw = mode + H**(-1/2) @ (Normal scores of the draw's ranks, decorrelated)

All is on PyMC's unconstrained scale. Keeping the ranks keeps each draw's place in its chain.
"""

from collections import Counter
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.hyperparameters import Hyperparameters
from pymc_cpp.core.posterior.base import Evidence

_MAX_PARAMETERS = 12  # the curvature costs their number squared, in conditionings
_MAX_SD = 1.5  # on the unbounded scale; a flatter direction is not Normal anyway
_WIDTHS, _GRADIENT = (0.003, 0.3), 0.05  # bounds on the search's units, and where it ends
_FAR_SHIFT = 0.7  # on the unbounded scale: a factor of two
FAR = 3.0
"""A move, in posterior sd, beyond which only a refit is to be trusted."""
_STEP = 0.05  # of the finite differences for the curvature


class LaplaceAdjustment:
    """Finds the posterior mode and curvature of the hyperparameters, on an unbounded scale.

    Small variables are estimated element by element. A large positive one, such as the local
    scales of a horseshoe, gets one common factor. Any other keeps its draws.

    Parameters
    ----------
    hyper : Hyperparameters

    Attributes
    ----------
    columns : ndarray
        The hyperparameters that are estimated one by one.
    """

    def __init__(self, hyper: Hyperparameters) -> None:
        self._log_prior, self._names = hyper.log_prior, hyper.names
        self._low, self._high = hyper.bounds.T
        self._below, self._above = np.isfinite(self._low), np.isfinite(self._high)
        # A variable's unconstrained elements take its first columns, and any others are idle.
        names, shared = np.array(hyper.names), []
        self._transforms, movable = [], ~np.isnan(self._low)
        for name, transform in hyper.transforms.items():
            columns = np.flatnonzero(names == name)
            first = columns[: transform.forward(hyper.draws[:1, columns]).shape[1]]
            self._transforms.append((transform, columns, first))
            movable[first] = True
        self._draws, self._origin = self._unbounded(hyper.draws), self._unbounded(hyper.centre())
        spread = self._draws.std(axis=0)
        unit = np.where(np.isinf(hyper.bounds).all(axis=1) & (spread > 0), spread, 1.0)

        single: list[Any] = []
        self._unresolved: list[str] = []
        for name, _ in sorted(Counter(hyper.names).items(), key=lambda item: item[1]):
            own = names == name
            if 0 < np.sum(own & movable) <= _MAX_PARAMETERS - len(single):
                single += list(np.flatnonzero(own & movable))
                continue
            self._unresolved.append(name)
            if np.all(self._low[own] == 0) and not self._above[own].any():
                shared.append(own)
        self.columns = np.array(single, dtype=int)
        directions = [np.arange(len(names)) == column for column in single] + shared
        self._directions = np.reshape(directions, (len(directions), len(names))) * unit
        self._shift = np.zeros(len(directions))
        # The search runs in about posterior sd, where its first steps are already near Newton's.
        widths = [np.mean((spread / unit)[own]) / np.sqrt(own.sum()) for own in directions]
        self._widths = np.where(np.array(widths) > 0, np.clip(widths, *_WIDTHS), _WIDTHS[1])

    def _unbounded(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            up, down = np.log(np.maximum([values - self._low, self._high - values], 1e-300))
        logs = np.where(self._below, up, 0.0) - np.where(self._above, down, 0.0)
        free = np.where(self._below | self._above, logs, values)
        for transform, columns, first in self._transforms:
            free[..., first] = transform.forward(np.atleast_2d(values[..., columns]))
        return free

    def _bounded(self, free: Array) -> Array:
        low, high, below, above = self._low, self._high, self._below, self._above
        with np.errstate(all="ignore"):
            options = [low + (high - low) * expit(free), low + np.exp(free), high - np.exp(-free)]
        values = np.select([below & above, below, above], options, free)
        for transform, columns, first in self._transforms:
            values[..., columns] = transform.backward(np.atleast_2d(free[..., first]))
        return values

    def _log_jacobian(self, free: Array) -> float:
        one_sided = np.where(self._below, free, -free)
        two_sided = -np.logaddexp(0, free) - np.logaddexp(0, -free)
        each = np.where(self._below & self._above, two_sided, one_sided)[self._below | self._above]
        return float(each.sum() + sum(x.log_jacobian(free[k]) for x, _, k in self._transforms))

    def log_prior(self, theta: Array) -> float:
        """Return the log prior density of hyperparameters, (D,), on the unbounded scale."""
        return self._log_prior(theta) + self._log_jacobian(self._unbounded(theta))

    def _cost(self, shift: Array, evidence: Evidence | None) -> float:
        """Return minus the log posterior, or with no evidence minus the log prior."""
        free = self._origin + shift @ self._directions
        values, total = self._bounded(free), self._log_jacobian(free)
        try:
            with np.errstate(all="ignore"):
                total += self._log_prior(values) + (evidence(values) if evidence else 0.0)
        except ValueError:  # a covariance is singular out here
            return np.inf
        return -float(total) if np.isfinite(total) else np.inf

    def _descend(self, start: Array, evidence: Evidence | None) -> tuple[float, Array]:
        first = self._cost(start, evidence)
        if not np.isfinite(first):
            return np.inf, start

        def cost(steps: Array) -> float:
            # asinh tames the walls of a ruined posterior, which would derail the line search.
            point = start + self._widths * steps
            rise = self._cost(point, evidence) - first if steps.any() else 0.0
            return rise if rise < 0 else float(np.arcsinh(min(rise, 1e300)))

        options = {"eps": 1e-4, "ftol": 1e-12, "gtol": _GRADIENT, "maxiter": 100}
        optimum = minimize(cost, 0 * start, method="L-BFGS-B", options=options)
        return first + optimum.fun, start + self._widths * optimum.x

    def mode(self, evidence: Evidence) -> Array:
        """Find the posterior mode, and return it with shape (D,)."""
        if self._shift.size:
            first = not self._shift.any()
            value, self._shift = self._descend(self._shift, evidence)
            # Draws that were far off may sit in a bad basin, so start from the prior too.
            if first and len(self._shift) > 1 and np.abs(self._shift).max() > _FAR_SHIFT:
                prior = np.clip(self._descend(0 * self._shift, None)[1], -30, 30)
                if (other := self._descend(prior, evidence))[0] < value:
                    self._shift = other[1]
        return self._bounded(self._origin + self._shift @ self._directions)

    def _curvature(self, evidence: Evidence) -> Array:
        padding = np.zeros(len(self._shift) - len(self.columns))
        return _hessian(
            lambda x: self._cost(self._shift + np.r_[x, padding], evidence), len(self.columns)
        )

    def log_evidence(self, evidence: Evidence) -> float:
        """Integrate the posterior around the last mode found, up to a constant, as Laplace did."""
        spreads = np.linalg.eigvalsh(self._curvature(evidence)).clip(_MAX_SD**-2)
        return float(-self._cost(self._shift, evidence) - 0.5 * np.log(spreads).sum())

    @property
    def resolved(self) -> bool:
        """Whether every variable is estimated element by element."""
        return not self._unresolved

    def covariance_root(self, evidence: Evidence) -> Array:
        """Return the symmetric root, (k, k), of the covariance of the `columns` at the mode."""
        return _inverse_root(self._curvature(evidence), _MAX_SD**-2)

    def around(self, offsets: Array) -> Array:
        """Return the hyperparameters, (T, D), at `offsets` from the mode in those units, (T, k)."""
        steps = offsets @ self._directions[: len(self.columns)]
        return self._bounded(self._origin + self._shift @ self._directions + steps)

    def draws(self, evidence: Evidence) -> Array:
        """Map the draws, rank for rank, to the Normal approximation at the last mode found."""
        free = self._draws + self._shift @ self._directions
        k, total = len(self.columns), len(free)
        if k:
            ranks = np.argsort(np.argsort(self._draws[:, self.columns], 0, kind="stable"), 0)
            scores = ndtri((ranks + 0.5) / total)
            if total > 10 * k > 10:
                scores = scores @ _inverse_root(np.corrcoef(scores.T), 1e-3)
            steps = scores @ self.covariance_root(evidence) @ self._directions[:k]
            centre = self._origin + self._shift @ self._directions
            free[:, self.columns] = (centre + steps)[:, self.columns]
        return self._bounded(free)

    def distorted(self, harmless: Callable[[Array], Array]) -> list[str]:
        """Name the variables that are unresolved or moved far, but for the `harmless` columns."""
        far = self.columns[self.movement()[self.columns] > FAR]
        moved = [self._names[x] for x in np.setdiff1d(far, harmless(far))]
        return sorted({*self._unresolved, *moved})

    def movement(self) -> Array:
        """Return how far each hyperparameter has moved, in standard deviations of its draws."""
        moved = self._origin + self._shift @ self._directions - np.median(self._draws, axis=0)
        return np.abs(moved) / np.maximum(self._draws.std(axis=0), 0.05)


def _hessian(function: Callable[[Array], float], size: int) -> Array:
    steps, centre = _STEP * np.eye(size), function(np.zeros(size))

    def along(step: Array) -> float:
        return (function(step) + function(-step) - 2 * centre) / _STEP**2

    result = np.diag([along(step) for step in steps])
    for i, j in combinations(range(size), 2):
        result[i, j] = result[j, i] = (along(steps[i] + steps[j]) - result[i, i] - result[j, j]) / 2
    # Beside a wall of the posterior, stay at the mode.
    return result if np.isfinite(result).all() else 1e8 * np.eye(size)


def _inverse_root(matrix: Array, least: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes / np.sqrt(np.maximum(values, least))) @ axes.T
