"""New groups and future steps: rows whose index lies beyond the end of a Gaussian variable.

The graph is evaluated with more elements ``u`` in that variable. The rows of the prior that hold
them read ``A u + B b ~ N(t, I)``, where ``b`` are the model's own coefficients. So

    u = inv(A) (t - B b + e),       e ~ N(0, I)

and a row whose design is ``x`` on ``b`` and ``d`` on ``u`` has loadings ``l = d inv(A)`` on ``e``:

    offset + l t,       design x - l B,       variance l . l

Groups are exchangeable, so one more level for each index stands for all new ones, and a row's label
chooses its ``e``. A series gets as many more steps as the rows reach.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.memory import require_memory
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp.core.model.matrices import NewMatrices, Prior, Rows, count_rows, take_rows
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Values, sources
from pymc_cpp.readers.pymc.matrices.group_indices import GroupIndex, unwrapped
from pymc_cpp.readers.pymc.matrices.positions import factors_behind, runs_in_time
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.priors import Factor, gaussian_factor, steps_of
from pymc_cpp.readers.pymc.model.summaries import is_lookup

_FIRST_STEPS = 2  # that a running sum of slopes, or of levels, may have beside its increments
_CHECKED_ROWS, _COPIES = 50, 4
_LABEL_BITS, _ELEMENT_BITS = 36, 25  # of a key; neighbouring keys share a random generator
_ODD = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which scatters labels over those bits


@dataclass(frozen=True)
class Levels:
    """What one row input counts.

    Attributes
    ----------
    size : int
    in_time : bool
        Whether those are the steps of a series, and not groups.
    axes : dict
        By name, the axis of each variable that has an element for each.
    obstacle : str
        Why there can be no more of them; empty if there can.
    first : int
        The code of the first, as 1 is in ``effects[code - 1]``.
    """

    size: int
    in_time: bool
    axes: dict[str, int]
    obstacle: str
    first: int = 0

    @property
    def end(self) -> int:
        """The least code beyond the model's."""
        return self.first + self.size


def _known_priors(graph: ModelGraph, roles: Roles) -> list[Factor]:
    """Return the priors that further elements can be drawn from, or integrated out under."""
    if not roles.from_draws:
        return [x for x in roles.factors if x.name in roles.exact]
    bound = graph.uses(*graph.copy(*graph.potentials)) | set(roles.hyper)
    every = (gaussian_factor(graph, rv) for name, rv in graph.free.items() if name not in bound)
    return [x for x in every if x is not None]


def _levels(graph: ModelGraph, known: list[Factor], indices: list[GroupIndex]) -> Levels:
    size, axes, obstacles, in_time = min(x.size for x in indices), {}, [], False
    for table in (x.table for x in indices):
        priors = {x.name: x for x in factors_behind(graph, known, table)}
        summed, sliced = runs_in_time(table, []), any(map(is_lookup, toposort([table])))
        parts = [table, *(x for prior in priors.values() for x in (prior.mean, prior.scale))]
        for name in sorted(graph.uses(*parts)):
            shape, prior = np.array(graph.draws(name).shape[1:]), priors.get(name)
            time = len(shape) + prior.series.axis if prior and prior.series else None
            # A series may be longer than its table, by initial values that are sliced off.
            timed = summed | (np.arange(len(shape)) == time)
            longer = timed & (shape <= size + size // 2) & sliced
            fits = np.flatnonzero(
                ((shape <= size) | longer) & (shape >= size - _FIRST_STEPS * summed)
            )
            if not fits.size:
                continue
            axes[name] = axis = time if time is not None and time in fits else int(fits[0])
            in_time |= summed or axis == time
            if prior is None:
                obstacles.append(
                    f"{name!r} is no Normal term of a linear predictor, or it enters another "
                    "likelihood or a Potential too"
                )
            elif prior.adjacency is not None or (prior.dense and axis == len(shape) - 1):
                obstacles.append(f"the prior of {name!r} is known only for the model's own")
            elif prior.series and axis != time:
                obstacles.append(f"{name!r} has a whole series for each")
        for x in sources(parts):
            if size > 1 and size in np.shape(graph.data.get(x, getattr(x, "data", 0))):
                what = repr(x.name) if x.name else "an array"
                obstacles.append(f"{what} holds data for each, and not for each row")
    obstacles += [] if axes else ["no variable has just one element for each"]
    return Levels(size, in_time, axes, obstacles[0] if obstacles else "")


def _first_code(row_model: RowModel, key: str, index: GroupIndex) -> int | None:
    """Return the constant by which a row input exceeds an index, if they differ only so."""
    inputs, source = row_model.inputs, row_model.inputs.inputs[key]
    if unwrapped(index.variable) is source.variable:
        return 0
    if not source.covariate.is_index or source.variable not in sources([index.variable]):
        return None
    gaps = set()
    for rows in inputs.training, inputs.training | {key: inputs.training[key] + index.size}:
        try:
            (values,) = next(row_model.row_wise([index.variable], rows))
        except IndexError:  # the input is itself looked up
            return None
        gaps |= set(rows[key][: len(values), 0] - values.ravel()[: len(rows[key])])
    return int(gaps.pop()) if len(gaps) == 1 else None


class Extension:
    """Describes new rows, whose indices may lie beyond the model's. It does not hold the model.

    Attributes
    ----------
    levels : dict of Levels
        By the key of each row input that is an index.
    """

    def __init__(self, graph: ModelGraph, roles: Roles, row_model: RowModel) -> None:
        self._row_model, inputs = row_model, row_model.inputs
        known, self._from_draws = _known_priors(graph, roles), roles.from_draws
        self.levels: dict[str, Levels] = {}
        for key, source in inputs.inputs.items():
            indices = [x for x in inputs.indices if x.size and source.covariate.width == 1]
            firsts = [_first_code(row_model, key, x) for x in indices]
            if (first := next((x for x in firsts if x is not None), None)) is not None:
                own = [x for x, code in zip(indices, firsts, strict=True) if code == first]
                self.levels[key] = replace(_levels(graph, known, own), first=first)
        names = {name for x in self.levels.values() if not x.obstacle for name in x.axes}
        priors = {x.name: x for x in known}
        self._priors = {graph.placeholder[x]: priors[x] for x in graph.free if x in names}
        parts = [x for prior in self._priors.values() for x in (prior.mean, prior.scale)]
        needed = graph.needs(*self._priors, *parts)
        self._draws = {graph.placeholder[x]: graph.draws(x) for x in needed}
        self._sizes = {name: graph.draws(name).shape[1:] for name in names}

    def beyond(self, rows: Rows) -> list[str]:
        """Return the keys under which some rows have an index beyond the model's."""
        return [key for key, x in self.levels.items() if rows[key].max(initial=0) >= x.end]

    def _alike(self, key: str) -> list[str]:
        """Return the keys that count the same groups as one does, as home and away teams do."""
        own = self.levels[key].axes.items()
        return [k for k, x in self.levels.items() if k == key or own & x.axes.items()]

    def _numbers(self, rows: Rows, key: str) -> Array:
        """Return the indices that the rows have under all keys like one, of shape (m, keys)."""
        return np.hstack([rows[x] - self.levels[x].first for x in self._alike(key)])

    def _error(self, key: str, cause: str) -> ValueError:
        kind = "future steps" if self.levels[key].in_time else "new groups or places"
        return ValueError(
            f"X_new has {kind} in {key!r}, but {cause}. Give the model elements for them that "
            "have no training rows, and sample again."
        )

    def changed(self, key: str) -> ValueError:
        """Refuse more levels, where they would change the training rows."""
        names = list(self.levels[key].axes)
        return self._error(key, f"the model does not stay the same with more elements in {names}")

    def _shapes(self, more: dict[str, int]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the variables, with so many more levels under some keys."""
        shapes: dict[str, list[int]] = {}
        for key, count in more.items():
            if self.levels[key].obstacle:
                raise self._error(key, self.levels[key].obstacle)
            for name, axis in self.levels[key].axes.items():
                shape = shapes.setdefault(name, list(self._sizes[name]))
                shape[axis] = max(shape[axis], self._sizes[name][axis] + count)
        return {name: tuple(shape) for name, shape in shapes.items()}

    def _added(self, name: str, shape: tuple[int, ...]) -> Array:
        """Mark the elements that a variable has gained."""
        added = np.ones(shape, dtype=bool)
        added[tuple(map(slice, self._sizes[name]))] = False
        return added

    def _keys(self, name: str, places: Array, labels: dict[str, Array]) -> Array:
        """Key the random numbers of k elements, at `places` of shape (axes, k).

        By the row inputs' keys, `labels` gives the numbers of the added levels, of shape (..., j).
        """
        places, sizes = places.copy(), np.add(self._sizes[name], 1)
        mixed, time = np.full(1, zlib.crc32(name.encode()), np.uint64), []
        for key, levels in self.levels.items():
            if (axis := levels.axes.get(name)) is not None and levels.in_time:
                time = [axis]
            elif axis is not None and key in labels and key == self._alike(key)[0]:
                added = labels[key][..., np.maximum(places[axis] - levels.size, 0)]
                own = np.where(places[axis] >= levels.size, added, 0).astype(np.uint64)
                mixed, places[axis] = (mixed + own) * _ODD, np.minimum(places[axis], levels.size)
        element = np.zeros(places.shape[1], dtype=np.int64)
        for axis in dict.fromkeys([*time, *range(len(sizes))]):  # time first, as it has no end
            element = element * sizes[axis] + places[axis]
        label = (mixed * _ODD >> np.uint64(64 - _LABEL_BITS)).astype(np.int64) + 2**_LABEL_BITS
        return (label << _ELEMENT_BITS) + element

    def new_rows(self, rows: Rows) -> Callable[[Array], NewMatrices]:
        """Prepare to evaluate new rows, as `RowModel.new_rows` does."""
        if not (beyond := self.beyond(rows)):
            return self._row_model.new_rows(rows)
        beyond = list(dict.fromkeys(x for key in beyond for x in self._alike(key)))
        groups = {key: self._numbers(rows, key) for key in beyond if not self.levels[key].in_time}
        for key, numbers in groups.items():
            # A new group takes the added level of the first index that names it in its row.
            levels, own = self.levels[key], rows[key] - self.levels[key].first
            level = levels.end + np.argmax(numbers == own, axis=1, keepdims=True)
            rows = rows | {key: np.where(own < levels.size, rows[key], level)}
        more = {key: max(int(rows[key].max()) + 1 - self.levels[key].end, 0) for key in beyond}
        self._require_memory(more, count_rows(rows))
        shapes = self._shapes(more)
        if self._from_draws:  # only the noise is asked for, and no added element bears on that
            return self._row_model.new_rows(rows)
        try:
            longer = self._row_model.resized(shapes)
            added = {name: self._added(name, shape) for name, shape in shapes.items()}
            columns = [longer.coefficients.columns[name][x.ravel()] for name, x in added.items()]
            fresh = np.searchsorted(longer.kept, np.concatenate(columns))
            self._check(longer, fresh)
            describe = longer.new_rows(rows)
            describe(self._row_model.hyper.hyperparameters.draws[0])
        except (ValueError, IndexError, AssertionError) as error:
            raise self.changed(beyond[0]) from error

        def keys() -> Array:
            each = [self._keys(name, np.argwhere(x).T, groups) for name, x in added.items()]
            return np.hstack([np.broadcast_to(x, (count_rows(rows), x.shape[-1])) for x in each])

        return lambda theta: _integrated(describe(theta), longer.prior(theta), fresh, keys)

    def _require_memory(self, more: dict[str, int], width: int) -> None:
        require_memory(
            8 * _COPIES * width * sum(more.values()),
            f"Predicting {max(more.values()):,} steps or groups beyond the model's",
            f"Check the numbers in {list(more)}.",
        )

    def _check(self, longer: RowModel, fresh: Array) -> None:
        """Training rows must keep their design, and each added element must have one prior."""
        rows = self._row_model.observed_rows()
        rows = take_rows(rows, slice(None, None, -(count_rows(rows) // _CHECKED_ROWS + 1)))
        theta = self._row_model.hyper.hyperparameters.draws[0]
        before, after = self._row_model.new_rows(rows)(theta), longer.new_rows(rows)(theta)
        after = _integrated(after, longer.prior(theta), fresh, lambda: fresh)
        for name in "offset", "design", "variance":
            first, second = (to_dense(getattr(x, name)) for x in (before, after))
            if not np.allclose(first, second, 1e-6, 1e-9 * np.abs(first).max(initial=0)):
                raise ValueError(f"The {name} has changed.")

    def drawn(self, rows: Rows) -> tuple[Rows, Values]:
        """Draw the added elements given each of the user's draws, which, like those, need no seed.

        Returns
        -------
        rows : Rows
            With the new groups numbered in turn.
        draws : dict
            Of the longer variables.
        """
        given, rows, more, labels = rows, dict(rows), {}, {}
        for key in dict.fromkeys(x for own in self.beyond(given) for x in self._alike(own)):
            levels, numbers = self.levels[key], self._numbers(given, key)
            if not levels.in_time:
                labels[key] = np.unique(numbers[numbers >= levels.size])
                added = levels.end + np.searchsorted(labels[key], given[key] - levels.first)
                rows[key] = np.where(given[key] < levels.end, given[key], added)
            more[key] = max(int(rows[key].max()) + 1 - levels.end, 0)
        if not more:
            return rows, {}
        total = len(self._row_model.hyper.hyperparameters.draws)
        self._require_memory(more, total)
        shapes, draws = self._shapes(more), dict(self._draws)
        for variable, prior in self._priors.items():
            if (shape := shapes.get(prior.name)) is None:
                continue
            added = self._added(prior.name, shape)
            places = np.argwhere(added).T
            values = np.empty((total, *shape))
            values[:, ~added] = draws[variable].reshape(total, -1)
            values[:, added] = normals(
                0, Stream.GROUPS, self._keys(prior.name, places, labels), total
            ).T
            self._colour(variable, prior, values, added, draws)
            draws[variable] = values
        return rows, {x: draws[x] for x, prior in self._priors.items() if prior.name in shapes}

    def _colour(
        self, variable: Any, prior: Factor, values: Array, added: Array, draws: Values
    ) -> None:
        """Turn the standard Normal `values` of the added elements in place into their draws."""
        series, source = prior.series, prior.series or prior
        at = AtDraws([source.mean, source.scale], list(draws), {})
        moments = at.bind(self._row_model.training_values())

        def drawn(given: Array, scores: Array) -> Array:
            mean, scale = moments(draws | {variable: given})
            mean = np.expand_dims(mean, tuple(range(1, 1 + scores.ndim - mean.ndim)))
            scale = np.expand_dims(
                scale, tuple(range(1, 1 + scores.ndim + prior.dense - scale.ndim))
            )
            if prior.dense:
                return mean + (np.linalg.cholesky(scale) @ scores[..., None])[..., 0]
            return mean + scale * scores

        if series is None:
            values[:, added] = drawn(values, values)[:, added]
            return
        for step in range(self._draws[variable].shape[series.axis], values.shape[series.axis]):
            window = steps_of(values, series.axis, step - series.lags, step + 1)
            last = steps_of(window, series.axis, -1, None)
            last[:] = drawn(window, last)


def _integrated(
    new: NewMatrices, prior: Prior, fresh: Array, keys: Callable[[], Array]
) -> NewMatrices:
    """Integrate the `fresh` columns out, as the equations above say."""
    root, design = sparse.csr_array(prior.root), sparse.csr_array(new.design)
    own = np.setdiff1d(np.arange(root.shape[1]), fresh, assume_unique=True)
    rows = np.flatnonzero(abs(root[:, fresh]).sum(axis=1))
    if len(rows) != len(fresh):
        raise ValueError("The added elements do not each have one prior.")
    root = root[rows]
    loadings = splu(root[:, fresh].T.tocsc()).solve(design[:, fresh].T.toarray()).T
    design = design[:, own] - sparse.csr_array(loadings) @ root[:, own]
    return replace(
        new,
        offset=new.offset + loadings @ prior.target[rows],
        design=design if sparse.issparse(new.design) else design.toarray(),
        variance=new.variance + np.square(loadings).sum(axis=1),
        fresh=lambda: (keys(), loadings),
    )
