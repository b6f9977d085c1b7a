"""Sample ever more of the draws, the remote ones more often, until each row's fit will do."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.draws.interpolation import Evaluate
from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.draws.survey.shrinkage import MANY_HYPERPARAMETERS, Shrinkage
from pymc_cpp.core.draws.survey.stage import Stage

# Fewer draws than the first stage's could not judge their own error.
FIRST_STAGE, _GROWTH = 18, 1.5
# Most rows pass in this range, so it pays to look often.
_MIDDLE_STAGES, _MIDDLE_GROWTH = range(40, 400), 1.2
_LAST_STAGE = 2000  # beyond this, the regressions cost more than the solves
_FEW_COORDINATES = 4
_HEAVY_VALUES = 2**17
# A fit's error grows with about this power of the squared distance from the centre. The largest
# error is at one of the most remote draws, so a check of it must have nearly all of those.
_TYPICAL_POWER, _WORST_POWER = 1.5, 6

Check = Callable[[Array, Array, Stage, Array], Array]
"""Maps errors (q, rows), values (q, rows, K), their stage and the rows' indices to a mask of the
rows that pass."""


class Survey:
    """The order in which to solve the draws. It does not depend on the new rows.

    Parameters
    ----------
    nodes : Nodes
    probed : mapping
        As for `Stage`.
    shrinkage : Shrinkage, optional
        Gives better coordinates than the hyperparameters themselves.
    each_draw : bool
        Whether to check the error at each draw, and not that of their mean.

    Attributes
    ----------
    order : ndarray of shape (U,)
    coordinates : ndarray of shape (rank, U)
    """

    def __init__(
        self,
        nodes: Nodes,
        probed: Mapping[int, Array],
        shrinkage: Shrinkage | None = None,
        *,
        each_draw: bool = False,
    ) -> None:
        self._nodes, self._probed, self._each_draw = nodes, probed, each_draw
        if shrinkage is not None and nodes.points.shape[1] > MANY_HYPERPARAMETERS:
            self.coordinates = whitened(shrinkage.factors, unskew=False)
        else:
            self.coordinates = whitened(nodes.points)
        self._summaries = whitened(shrinkage.summaries.T) if shrinkage else np.empty((0, 0))
        distances = np.square(self.coordinates).sum(axis=0) / max(len(self.coordinates), 1)
        power = _WORST_POWER if each_draw else _TYPICAL_POWER
        self._size = nodes.share * (0.5 + distances**power)
        self._priority = np.random.default_rng(0).random(len(nodes.points)) / self._size
        # The ends of a few hyperparameters are where a kink or a second minimum first shows.
        few = nodes.points.T if len(self.coordinates) <= _FEW_COORDINATES else self._summaries
        ends = [pick(x) for x in few if np.ptp(x) for pick in (np.argmin, np.argmax)]
        self._priority[ends], self._size[ends] = 0.0, np.inf
        self.order = np.argsort(self._priority)
        self._stages: list[Stage] = []
        self._lock = threading.Lock()

    def stages(self) -> Iterator[Stage]:
        """Yield ever larger samples, until solving all draws would cost little more."""
        size = FIRST_STAGE
        for position in count():
            if size * _GROWTH > len(self.order) or size > _LAST_STAGE:
                return
            with self._lock:
                if len(self._stages) == position:
                    points = self.order[:size]
                    chance = np.minimum(self._priority[self.order[size]] * self._size[points], 1)
                    axes = self.coordinates, self._summaries
                    self._stages.append(
                        Stage(points, chance, self._nodes.share, *axes, self._probed)
                    )
            yield self._stages[position]
            size = round(size * (_MIDDLE_GROWTH if size in _MIDDLE_STAGES else _GROWTH))

    def estimate(
        self,
        evaluate: Evaluate,
        out: list[Array],
        passes: Check,
        *,
        summed: Sequence[int] = (),
    ) -> Array:
        """Fill the q arrays `out`, of shape (m, T), and return the errors found, of shape (q, m).

        Each row is accepted on its own error. One that never is, or that may jump between draws,
        is solved at every draw. Only the sum of the `summed` quantities needs to be accurate.
        """
        q, m = len(out), len(out[0])
        inverse, errors = self._nodes.inverse, np.zeros((q, m))
        active, seen, smooth = np.arange(m), np.empty((q, m, 0)), np.ones(m, dtype=bool)
        fills, others = [], [x for x in range(q) if x not in summed]
        for stage in self.stages():
            fresh, masks = zip(*evaluate(stage.points[seen.shape[-1] :], active), strict=True)
            seen = np.concatenate([seen, np.stack(fresh, axis=-1)], axis=-1)
            smooth &= np.all(masks, axis=0)
            choice, error = np.zeros((q, len(active)), dtype=int), np.zeros((q, len(active)))
            passed = smooth.copy()
            # Most rows that fail do so on the sum, and then need no fit of the other quantities.
            for quantities in filter(None, [summed, others]):
                if passed.any():
                    cells = np.ix_(np.array(quantities), np.flatnonzero(passed))
                    choice[cells], error[cells] = stage.fit(
                        seen[cells], each_draw=self._each_draw, summed=quantities is summed
                    )
                    passed &= passes(error, seen, stage, active)
            if passed.any():
                accepted = seen[:, passed], choice[:, passed], inverse, active[passed]
                fills.append(partial(stage.fill, *accepted, out))
            errors[:, active[passed]] = error[:, passed]
            active, seen, smooth = active[~passed], seen[:, ~passed], smooth[~passed]
            if not smooth.any():
                break
        list(thread_map(lambda fill: fill(), fills, heavy=m * len(inverse) > _HEAVY_VALUES))
        if active.size:
            rest = [found for found, _ in evaluate(self.order[seen.shape[-1] :], active)]
            seen = np.concatenate([seen, np.stack(rest, axis=-1)], axis=-1)
            for values, own in zip(out, seen, strict=True):
                values[active] = own[:, np.argsort(self.order)[inverse]]
        return errors
