"""Evaluate a BART variable at any rows, from the trees that pymc-bart keeps in the model.

A draw holds only the sums of its trees at the training rows. Those identify its forest, unless the
sampler jittered tied predictors, or kept the forests of only some chains. Then the forests stand in
for the draws, as they do in PyMC's own predictions, but keep the draws' mean at the training rows.
"""

from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.fit import UnsupportedError
from pymc_cpp.readers.pymc.model.graph import ModelGraph

_SAME = 1e-5  # relative; some samplers keep their leaves in single precision
_NEAR = 2.0  # in posterior sd; chains of trees mix poorly, and their means can differ by one


def is_bart(rv: Any) -> bool:
    """Tell whether a variable is a sum of trees."""
    return getattr(rv.owner.op, "name", "") == "BART"


class SumOfTrees(Op):
    """Maps one draw of a BART variable, (n,), and predictors, (m, p), to its values there, (m,)."""

    gufunc_signature = "(n),(m,p)->(m)"

    def __init__(self, rv: Any, training: Array) -> None:
        op, self._name, self._training = rv.owner.op, rv.name, training
        self._kept = SimpleNamespace(all_trees=list(op.all_trees), m=op.m)
        self._centre: Array | float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_name", "_training", "_kept", "_centre")}

    def make_node(self, values: Any, X: Any) -> Apply:
        """Return the node."""
        return Apply(self, [values, X], [pt.dvector()])

    def _every_forest(self, X: Array) -> Array:
        """Return the sums of all forests, of shape (forests, m)."""
        trees = self._kept.all_trees
        if not trees:
            return np.empty((0, len(X)))
        if isinstance(trees[0], np.ndarray):  # before pymc-bart 0.12, they are Python objects
            return np.array([sum(np.ravel(x.predict(X)) for x in forest[0]) for forest in trees])
        from pymc_bart.pymc_bart import PosteriorSampler

        chains = [PosteriorSampler.from_history(x, first, self._kept.m, 1) for first, x in trees]
        return np.vstack(
            [x.sample_posterior(X, list(range(x.n_draws)), None)[:, 0] for x in chains]
        )

    @cached_property
    def _marks(self) -> tuple[Array, Array]:
        """A random direction among the training rows, and each forest's projection on it."""
        direction = np.random.default_rng(0).normal(size=len(self._training))
        return direction, self._sums @ direction

    @cached_property
    def _sums(self) -> Array:
        return self._every_forest(self._training) - self._centre

    def _forest(self, values: Array) -> int | None:
        direction, marks = self._marks
        near = np.flatnonzero(np.abs(marks - values @ direction) <= _SAME * np.linalg.norm(values))
        gaps = np.linalg.norm(self._sums[near] - values, axis=1)
        same = gaps.min(initial=np.inf) <= _SAME * np.linalg.norm(values)
        return int(near[gaps.argmin()]) if same else None

    def explained(self, draws: Array) -> Array:
        """Return draws, of shape (T, n), that each have a forest; as they are if there is none."""
        if not len(self._sums) or None not in map(self._forest, draws):
            return draws
        ties = np.unique(self._training, axis=0, return_inverse=True)[1].ravel()
        means = np.bincount(ties, draws.mean(axis=0)) / np.bincount(ties)
        gap = self._sums.mean(axis=0) - means[ties]
        if np.mean(gap**2) > _NEAR**2 * draws.var(axis=0).mean():  # they are from another fit
            return draws
        self._centre = gap
        del self._sums, self._marks
        return self._sums[np.arange(len(draws)) * len(self._sums) // len(draws)]

    @cached_property
    def _tables(self) -> Any:
        """Maps the bytes of some rows to their training rows, or -1, and the others' sums."""
        numbers = {row.tobytes(): i for i, row in enumerate(self._training)}

        @lru_cache(maxsize=4)
        def table(content: bytes) -> tuple[Array, Array | None]:
            X = np.frombuffer(content).reshape(-1, self._training.shape[1])
            rows = np.array([numbers.get(row.tobytes(), -1) for row in X])
            return rows, self._every_forest(X[rows < 0]) if rows.min() < 0 else None

        return table

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Evaluate one draw."""
        values, X = inputs
        rows, others = self._tables(np.asarray(X, float).tobytes())
        outputs[0][0] = found = np.asarray(values, float)[rows]
        if others is None:
            return
        if (forest := self._forest(values)) is None:
            raise UnsupportedError(
                f"The model does not hold the trees behind the draws of {self._name!r}. pymc-bart "
                "keeps them in the model object that was sampled, and not in the fit. Pass that "
                "very model, or sample again."
            )
        found[rows < 0] = others[forest]


def open_forests(graph: ModelGraph) -> None:
    """Let all later copies from the graph evaluate BART variables at the rows of their data."""
    for name, rv in graph.free.items():
        if is_bart(rv):
            if rv.ndim > 1:
                raise UnsupportedError(
                    f"The BART variable {name!r} has several outputs for each row, and CPP reads "
                    "one linear predictor."
                )
            (X,) = graph.copy(rv.owner.op.dist_params(rv.owner)[0])
            trees = SumOfTrees(rv, np.ascontiguousarray(graph.evaluate([X])[0], float))
            graph.replace_draws(name, trees.explained(graph.draws(name)))
            graph.replacements[rv] = trees(graph.placeholder[name], X)
