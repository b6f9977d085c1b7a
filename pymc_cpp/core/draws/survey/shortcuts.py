"""The model of some rows at a survey's later points, without the cost of the reader's graph.

Shrinkage priors only rescale a model, and non-centred hierarchies are affine in their scales. Each
guess is used only if it reproduces the reader to rounding error at the survey's first points, among
which are the most extreme.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, trusted_csr
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.draws.survey.shrinkage import MANY_HYPERPARAMETERS, Shrinkage
from pymc_cpp.core.gaussian.form import NewRows, Prior, Scalings, Training

Model = TypeVar("Model", Training, NewRows)
Extend = Callable[[list[Any]], Callable[[int], Any]]
"""Maps the models at some example points to a function that gives the model at any point."""

_CHECKS = 6  # points, beyond those that a guess needs
_ROUNDING = 1e-9
_SMALL = 2**17  # values in a model; with more, the graph's own overhead is a small part


def _arrays(model: Training | NewRows) -> list[Matrix]:
    """List what a solve needs. Variances come as sd, in which they are affine."""
    common = [model.offset, model.design, np.sqrt(model.noise)]
    if isinstance(model, Training):
        return [*common, model.prior.root, model.prior.target]
    return [*common, np.sqrt(model.variance) * np.ones(len(model.offset))]


def _values(model: Training | NewRows) -> Array:
    return np.concatenate([x.data if sparse.issparse(x) else x.ravel("F") for x in _arrays(model)])


def _pattern(model: Training | NewRows) -> list[Any]:
    def of(x: Matrix) -> Any:
        return (x.indptr.tobytes(), x.indices.tobytes()) if sparse.issparse(x) else x.shape

    return [of(x) for x in _arrays(model)]


def _same(guess: Model, true: Model, example: Model) -> bool:
    """Compare each value in its own unit; the `example` gives one to a value that is near 0."""
    if not _pattern(guess) == _pattern(true) == _pattern(example):
        return False
    ours, theirs, usual = map(_values, (guess, true, example))
    return bool(np.all(np.abs(ours - theirs) <= _ROUNDING * (np.abs(theirs) + np.abs(usual))))


def _rescaled(by: Scalings, examples: list[Any]) -> Callable[[int], Any]:
    """Extend the dense model at the reference of some `Scalings`."""
    (rows,) = examples

    def at(point: int) -> Any:
        changes = {"design": rows.design * by.columns[point], "noise": rows.noise * by.noise[point]}
        if isinstance(rows, Training):
            factors = np.ones(len(rows.prior.target))
            factors[: by.prior.shape[1]] = by.prior[point]
            root, target = rows.prior.root * factors[:, None], rows.prior.target * factors
            changes["prior"] = Prior(root, target, np.nan)
        return replace(rows, **changes)

    return at


def _combined(weights: Array, examples: list[Any]) -> Callable[[int], Any]:
    """Add the later examples' differences from the first, with weights of shape (U, k - 1)."""
    first, values = examples[0], np.array([_values(x) for x in examples])
    like, changes = _arrays(first), values[1:] - values[0]
    ends = np.cumsum([0, *(x.size for x in like)]).tolist()

    def at(point: int) -> Any:
        flat = weights[point] @ changes + values[0]
        offset, design, sd, *rest = (
            trusted_csr(flat[start:stop], x.indices, x.indptr, x.shape[1])
            if sparse.issparse(x)
            else flat[start:stop].reshape(x.shape, order="F")
            for x, start, stop in zip(like, ends, ends[1:], strict=False)
        )
        if isinstance(first, Training):
            return Training(
                offset, design, Prior(rest[0], rest[1], np.nan), sd * sd, blocks=first.blocks
            )
        return NewRows(offset, design, sd * sd, rest[0] ** 2)

    return at


class Models(Generic[Model]):
    """The model of some rows at each point. A shortcut's has no evidence, and no `fresh` part.

    Parameters
    ----------
    describe : callable
        The reader's map from hyperparameters to the model.
    points : ndarray of shape (U, D)
    first : ndarray
        The points of the first stage, at which the guesses are checked. Empty with no survey.
    shrinkage : Shrinkage or None
    """

    def __init__(
        self,
        describe: Callable[[Array], Model],
        points: Array,
        first: Array,
        shrinkage: Shrinkage | None,
    ) -> None:
        self._describe: Callable[[Array], Model] = describe
        self._points, self._first, self._shrinkage = points, first, shrinkage
        # With shrinkage, a guess is likely to hold and needs few checks, so it pays to try it soon.
        self._asked = first if shrinkage is None else first[:_CHECKS]
        self._kept: dict[int, Model] = {}

    def read(self, point: int) -> Model:
        """Ask the reader."""
        model = self._kept.get(point) or self._describe(self._points[point])
        if point in self._first and _basis_only(model) and model.design.size <= _SMALL:
            self._kept[point] = model
        return model

    def __call__(self, point: int) -> Model:
        """Return the model of all rows."""
        if point in self._asked or point in self._kept or self._of_all is None:
            return self.read(point)
        return self._of_all(point)

    @cached_property
    def _of_all(self) -> Callable[[int], Model] | None:
        return None if self._shortcut is None else self._shortcut[0](self._shortcut[1])

    def shortcut(self, index: Array) -> Callable[[int], NewRows] | None:
        """Return the map from a point to the model of some of the new rows, if one is known."""
        if self._shortcut is None:
            return None
        extend, examples = self._shortcut
        return extend([_some(x, index) for x in examples])

    @cached_property
    def _shortcut(self) -> tuple[Extend, list[Any]] | None:
        for extend, examples, checked in self._guesses():
            at = extend(examples)
            if all(_same(at(point), self.read(point), examples[0]) for point in checked):
                return extend, examples
        return None

    def _guesses(self) -> Iterator[tuple[Extend, list[Any], Array]]:
        points = self._points
        if not self._first.size or not _basis_only(some := self.read(self._first[0])):
            return
        if self._shrinkage is not None and not sparse.issparse(some.design):
            reference = self._describe(self._shrinkage.reference)
            yield partial(_rescaled, self._shrinkage.scalings), [reference], self._first[:_CHECKS]
        if self._kept and points.shape[1] < MANY_HYPERPARAMETERS:
            places = whitened(points, unskew=False).T
            chosen, others = np.split(self._first[::-1], [places.shape[1] + 1])
            examples, steps = [self.read(x) for x in chosen], places - places[chosen[0]]
            spanning = np.linalg.cond(steps[chosen[1:]]) < _ROUNDING**-0.5
            if spanning and all(_pattern(x) == _pattern(some) for x in examples):
                ends = np.r_[points.argmin(axis=0), points.argmax(axis=0)]
                weights = steps @ np.linalg.inv(steps[chosen[1:]])
                yield partial(_combined, weights), examples, np.union1d(ends, others[-_CHECKS:])


def _basis_only(model: Training | NewRows) -> bool:
    return (model.kernel if isinstance(model, Training) else model.cross) is None


def _some(rows: NewRows, index: Array) -> NewRows:
    variance = np.broadcast_to(rows.variance, len(rows.offset))
    return NewRows(rows.offset[index], rows.design[index], rows.noise[index], variance[index])
