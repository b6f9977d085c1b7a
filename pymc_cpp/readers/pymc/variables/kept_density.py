"""A model's log density without some rows, and its gradient, at many points at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.readers.interpreter.at_draws import AtDraws
from pymc_cpp.readers.interpreter.program import Program, merged, rewritten
from pymc_cpp.readers.pymc.model.density import JointDensity, log_density
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.variables import Draws

_STEP = 1e-5  # relative
_BATCH_VALUES = 2**16  # in the largest array of one evaluation, which then stays in the CPU's cache


def _conditions(condition: Any) -> list[Any]:
    """Split a conjunction into its element-wise conditions."""
    node = condition.owner
    kinds = "All", "MakeVector", "ScalarFromTensor", "TensorFromScalar"
    if node is not None and (
        type(node.op).__name__ in kinds or isinstance(getattr(node.op, "scalar_op", 0), ps.Cast)
    ):
        return [x for part in node.inputs for x in _conditions(part)]
    return [pt.as_tensor(condition)]


def _without_checks(expression: Any, shape_of: Callable[[Any], Any] | None = None) -> Any:
    """Let an invalid parameter give no density, and no error.

    Given the means to find shapes, a condition with an entry for each row spoils its row alone.
    """

    def replacement(op: Any, inputs: list[Any]) -> Any:
        if not isinstance(op, CheckAndRaise):
            return None
        value, *checks = inputs
        for check in checks if isinstance(op, CheckParameterValue) else ():
            for holds in _conditions(check):
                kept = 0
                if shape_of and 0 < value.ndim <= holds.ndim:
                    kept = value.ndim * (shape_of(holds)[: value.ndim] == shape_of(value))
                value = pt.switch(holds.all(axis=tuple(range(kept, holds.ndim))), value, -np.inf)
        return value

    return rewritten([expression], replacement)[0]


def _with_differences(op: Any, inputs: list[Any]) -> Any:
    """Differentiate an incomplete Gamma or Beta function in its shapes by finite differences.

    PyTensor's own derivative is a loop for each element, which only compiled code can afford.
    """
    if not isinstance(getattr(op, "scalar_op", None), ps.GammaInc | ps.GammaIncC | ps.BetaInc):
        return None
    fixed = [*map(disconnected_grad, inputs[:-1]), inputs[-1]]
    result = op(*fixed)
    for i, shape in enumerate(fixed[:-1]):
        up, down = (op(*fixed[:i], shape * (1 + x), *fixed[i + 1 :]) for x in (_STEP, -_STEP))
        result += (inputs[i] - shape) * disconnected_grad((up - down) / (2 * _STEP * shape))
    return result


def row_terms(graph: ModelGraph, rv: Any) -> Any:
    """Copy an observed variable's log density before it is summed. Invalid rows get -inf."""
    each = log_density(graph, rv).owner.inputs[0]
    return _without_checks(each, lambda x: np.shape(graph.evaluate([x])[0]))


def _log_likelihood(graph: ModelGraph, observed_var: ObservedVariable, kept: Array) -> Any:
    factor = observed_var.factor
    if not factor.dense:
        return pt.switch(kept, row_terms(graph, observed_var.rv).flatten(), 0.0).sum()
    rows = np.flatnonzero(observed_var.observed)[kept]
    mean = (factor.mean + np.zeros(len(observed_var.observed)))[rows]
    normal = pm.MvNormal.dist(mean, factor.scale[rows][:, rows])
    return pm.logp(normal, observed_var.response[kept], warn_rvs=False)


def _gradients(total: Any, inputs: Sequence[Any]) -> list[Any]:
    """Differentiate, and keep the NaN of an unused branch or a dropped row out of all sums."""
    gradients = pytensor.grad(total.sum(), inputs, disconnected_inputs="ignore")
    forward = set(ancestors([total]))

    def guarded(x: Any) -> Any:
        computed = x not in forward and x.owner is not None
        if computed and getattr(x.type, "dtype", "").startswith("float"):
            return pt.switch(pt.isnan(x), 0.0, x)
        return x

    def replacement(op: Any, inputs: list[Any]) -> Any:
        adds = isinstance(getattr(op, "scalar_op", None), ps.Add | ps.Sub)
        if isinstance(op, Elemwise | DimShuffle | Shape) and not adds:
            return None
        return op(*map(guarded, inputs))

    return rewritten(gradients, replacement, blockers=forward)


class KeptDensity:
    """The `UnconstrainedDensity` of a PyMC model, given the `kept` of its n observed rows."""

    def __init__(self, graph: ModelGraph, observed_var: ObservedVariable, kept: Array) -> None:
        name = observed_var.rv.name
        joint = JointDensity(graph).with_term(name, _log_likelihood(graph, observed_var, kept))
        if unmovable := [x for x in graph.free if x not in joint.testable]:
            raise ValueError(f"{unmovable} are discrete, or lack draws or a density.")
        total, self._inputs, forward, backward = joint.unconstrained
        self._variables = {x: graph.placeholder[x] for x in joint.testable}
        self._forward = AtDraws(forward, list(self._variables.values()), {}).bind(graph.data)
        self._backward = AtDraws(backward, self._inputs, {}).bind(graph.data)

        example = Program(forward)(graph.data | graph.point(joint.testable, 0))
        self._shapes = [np.shape(x) for x in example]
        self._spans = list(pairwise(np.cumsum([0, *map(np.size, example)])))
        self.owners = np.repeat(joint.testable, list(map(np.size, example)))

        self._batches = [pt.tensor(shape=(None, *x.type.shape)) for x in self._inputs]
        total = _without_checks(total)
        total = vectorize_graph(total, dict(zip(self._inputs, self._batches, strict=True)))
        (total,) = rewritten([total], _with_differences)
        outputs = merged([total, *_gradients(total, self._batches)])
        self._program = Program(outputs).bind(graph.data)
        twice = {x: np.stack([v, v]) for x, v in zip(self._batches, example, strict=True)}
        once = {x: v[:1] for x, v in twice.items()}
        large, small = self._program.known(twice), self._program.known(once)
        largest = max(np.size(large[x]) - np.size(small[x]) for x in large)
        self._size = max(1, _BATCH_VALUES // largest)

    def _split(self, points: Array) -> list[Array]:
        pairs = zip(self._spans, self._shapes, strict=True)
        return [
            points[:, start:stop].reshape(len(points), *shape) for (start, stop), shape in pairs
        ]

    @staticmethod
    def _joined(parts: Sequence[Array]) -> Array:
        return np.hstack([x.reshape(len(x), -1) for x in parts])

    def forward(self, draws: Draws) -> Array:
        """See `UnconstrainedDensity`."""
        return self._joined(self._forward({x: draws[k] for k, x in self._variables.items()}))

    def backward(self, points: Array) -> Draws:
        """See `UnconstrainedDensity`."""
        values = self._backward(dict(zip(self._inputs, self._split(points), strict=True)))
        return dict(zip(self._variables, values, strict=True))

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        try:
            inputs = dict(zip(self._batches, self._split(points), strict=True))
            values, *gradients = self._program(inputs)
        except ValueError:  # at some point, a factorisation has met a value that is not finite
            if len(points) == 1:
                return np.full(1, -np.inf), np.zeros(points.shape)
            return self._in_batches(points, (len(points) + 1) // 2, parallel=False)
        return values, self._joined(gradients)

    def _in_batches(self, points: Array, size: int, *, parallel: bool) -> tuple[Array, Array]:
        batches = [points[run] for run in runs(len(points), size)]
        values, gradients = zip(
            *thread_map(self._evaluate, batches, parallel=parallel), strict=True
        )
        return np.concatenate(values), np.concatenate(gradients)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """See `UnconstrainedDensity`."""
        return self._in_batches(points, self._size, parallel=True)
