"""Read a sparse matrix off a few probes, where a dense one needs a probe for each coefficient.

Coefficients of which no row uses two, such as the effects of one factor, share a colour and are
probed together: once with ones, and once with a mark for each. A row's first value is its entry,
and the ratio of the two is the mark of its column. If a row uses two after all, its ratio matches
no mark. So the result checks itself, whatever operations the model is written in.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.jit import compiled
from pymc_cpp.core.model.blocks import FEWEST_BLOCKS, WIDEST_BLOCK

STEP = 2.0**64
"""An affine map has one slope over any step; over this one, no offset can cancel its digits."""
_MARK_ERROR = 1e-7


class NotSparseError(Exception):
    """A row uses two coefficients of one colour."""


@compiled
def _decode(
    probed: Array, singles: Array, marks: Array, ends: Array, columns: Array, values: Array
) -> bool:
    count, colours = 0, (len(probed) - 1 - singles.size) // 2
    for i in range(probed.shape[1]):
        origin = probed[0, i]
        for k in range(singles.size):
            if probed[1 + k, i] != origin:
                columns[count], values[count] = singles[k], (probed[1 + k, i] - origin) / STEP
                count += 1
        for k in range(1 + singles.size, 1 + singles.size + colours):
            plain, marked = probed[k, i] - origin, probed[k + colours, i] - origin
            if plain != 0.0 or marked != 0.0:
                mark = marked / plain if plain != 0.0 else 0.0
                if not 1.0 <= mark < marks.size + 1.0:
                    return False
                columns[count], values[count] = int(mark) - 1, plain / STEP
                if abs(mark - marks[columns[count]]) > _MARK_ERROR:
                    return False
                count += 1
        ends[i + 1] = count
    return True


class Colouring:
    """A way to probe p coefficients.

    Parameters
    ----------
    size : int
    colours : sequence of ndarray
        The coefficients of each colour.
    singles : ndarray
        Those that are probed one by one.
    """

    def __init__(self, size: int, colours: Sequence[Array], singles: Array) -> None:
        self._colours, self._singles = colours, singles.astype(np.int64)
        self._marks = np.arange(1, size + 1) + np.random.default_rng(0).uniform(0.1, 0.9, size)

    def steps(self) -> Array:
        """Return the probes, of shape (probes, p); the first is zero."""
        first, count = 1 + len(self._singles), len(self._colours)
        steps = np.zeros((first + 2 * count, len(self._marks)))
        steps[np.arange(1, first), self._singles] = STEP
        for k, columns in enumerate(self._colours, first):
            steps[k, columns], steps[k + count, columns] = STEP, STEP * self._marks[columns]
        return steps

    def split(self, probed: Array) -> tuple[Array, Matrix]:
        """Turn values of shape (probes, k) into an offset (k,) and a sparse matrix (k, p)."""
        k, width = probed.shape[1], len(self._singles) + len(self._colours)
        if len(probed) == 1:  # the coefficients do not enter
            probed = np.repeat(probed, 1 + width + len(self._colours), axis=0)
        probed = np.require(probed, float, ["C", "W"])
        ends, columns, values = np.zeros(k + 1, int), np.empty(k * width, int), np.empty(k * width)
        finite = np.isfinite(probed.sum())
        if not (finite and _decode(probed, self._singles, self._marks, ends, columns, values)):
            raise NotSparseError
        matrix = sparse.csr_array(
            (values[: ends[-1]], columns[: ends[-1]], ends), (k, len(self._marks))
        )
        return probed[0].copy(), matrix


def _candidates(columns: Array) -> Iterator[list[Array]]:
    """Yield a variable's colourings, fewest colours first; `columns` has the variable's shape."""
    if columns.size >= FEWEST_BLOCKS:
        yield [columns.ravel()]
    for axis in np.argsort(columns.shape)[::-1]:
        levels = columns.shape[axis]
        if levels >= FEWEST_BLOCKS and 1 < columns.size // levels <= WIDEST_BLOCK:
            yield list(np.moveaxis(columns, axis, -1).reshape(-1, levels))


def find_colours(
    variables: dict[str, Array], apart: dict[str, Array], evaluate: Callable[[Array], list[Array]]
) -> dict[str, list[Array]]:
    """Return the colours of the variables that have any.

    Parameters
    ----------
    variables : dict
        By name, each variable's columns, in its own shape.
    apart : dict
        For some of them, numbers in that shape; columns of one colour must have one number.
    evaluate : callable
        Maps probes to the value, of shape (probes, k), of each expression that must be read.
    """
    size, colours_of = sum(columns.size for columns in variables.values()), {}
    for name, columns in variables.items():
        for colours in _candidates(columns):
            if name in apart:
                numbers = [apart[name].ravel()[x - columns.min()] for x in colours]
                pairs = zip(colours, numbers, strict=True)
                colours = [x[own == number] for x, own in pairs for number in np.unique(own)]
            trial = Colouring(size, colours, np.empty(0))
            try:
                for probed in evaluate(trial.steps()):
                    trial.split(probed)
            except NotSparseError:
                continue
            colours_of[name] = colours
            break
    return colours_of
