"""Cut a graph at a linear predictor, and turn the part above the cut into a NumPy function.

That part works element by element, so it takes predictors of any shape: a column for each draw,
or for each node of a quadrature.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Reshape

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.readers.interpreter.operations import broadcasting
from pymc_cpp.readers.interpreter.program import inline
from pymc_cpp.readers.pymc.model.likelihoods import bare


def _is_elementwise(variable: Any) -> bool:
    node = variable.owner
    return node is not None and isinstance(node.op, Elemwise) and len(node.outputs) == 1


class ElementwiseTop:
    """The element-wise operations that lead up to a likelihood's parameters."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Apply | None] = {}
        self._moved: dict[tuple[Any, ...], Any] = {}

    def node(self, variable: Any) -> Apply | None:
        """Return the operation that makes a variable.

        ``f(x)[i]`` counts as ``f(x[i])``, and ``f(x).ravel()`` as ``f(x.ravel())``.
        """
        if variable not in self._nodes:
            node = variable.owner if _is_elementwise(variable) else None
            kind = type(variable.owner.op).__name__ if variable.owner else ""
            if kind == "Reshape" or ("Subtensor" in kind and "Inc" not in kind):
                node = self._pushed_down(variable.owner)
            self._nodes[variable] = node
        return self._nodes[variable]

    def _pushed_down(self, outer: Apply) -> Apply | None:
        table, *arguments = outer.inputs
        reshapes = isinstance(outer.op, Reshape)
        inner = self.node(bare(table))
        if inner is None or not (reshapes or inner.outputs[0].ndim == table.ndim):
            return None
        operands = []
        for x in inner.inputs:
            if all(x.type.broadcastable):
                operands.append(bare(x))
                continue
            if x.type.broadcastable != inner.outputs[0].type.broadcastable and not reshapes:
                return None
            # An operand that occurs twice must stay one variable.
            key = (x,) if reshapes else (x, outer.op, *arguments)
            if key not in self._moved:
                self._moved[key] = x.flatten() if reshapes else outer.op(x, *arguments)
            operands.append(self._moved[key])
        return inner.op.make_node(*operands)

    def operands(self, variable: Any) -> list[Any]:
        """Return what a variable is made from, or nothing."""
        node = self.node(variable)
        return [] if node is None else [bare(x) for x in node.inputs]

    def _undoes_exp(self, variable: Any, *, logged: bool = False) -> bool:
        """Tell whether a sum holds ``log(exp(x))``, which is linear only until it overflows."""
        node: Any = self.node(variable)
        kind = node and node.op.scalar_op
        if isinstance(kind, ps.Exp):
            return logged
        passes = ps.Mul | ps.TrueDiv if logged else ps.Add | ps.Sub | ps.Neg | ps.Log
        logged = logged or isinstance(kind, ps.Log)
        return isinstance(kind, passes) and any(
            self._undoes_exp(x, logged=logged) for x in self.operands(variable)
        )

    def candidates(self, roots: Sequence[Any]) -> Iterator[Any]:
        """Yield what may be a linear predictor, the topmost first: no mere term of a sum."""
        pending, seen = [(bare(x), True) for x in roots], set()
        for variable, whole in pending:
            if (variable, whole) not in seen:
                seen.add((variable, whole))
                if whole and not isinstance(variable, Constant) and not self._undoes_exp(variable):
                    yield variable
                node: Any = self.node(variable)
                adds = node is not None and isinstance(node.op.scalar_op, ps.Add | ps.Sub)
                pending += [(x, not adds) for x in self.operands(variable)]

    def cut(
        self, build: Callable[..., Likelihood], parameters: Sequence[Any], predictor: Any
    ) -> tuple["Steps", list[Any]]:
        """Return the function above a predictor, and the variables of its other inputs."""
        depends: dict[Any, bool] = {predictor: True}

        def reaches(variable: Any) -> bool:
            if variable not in depends:
                depends[variable] = any([reaches(x) for x in self.operands(variable)])  # noqa: C419
            return depends[variable]

        inputs: list[Any] = []
        steps: list[tuple[Callable[..., Array], list[int]]] = []
        slots = {predictor: 0}

        def slot(variable: Any) -> int:
            # The steps' results follow the predictor, and the inputs count back from the end.
            if variable not in slots and reaches(variable):
                operands = [slot(x) for x in self.operands(variable)]
                steps.append((broadcasting(self._nodes[variable], inline), operands))
                slots[variable] = len(steps)
            elif variable not in slots:
                inputs.append(variable)
                slots[variable] = -len(inputs)
            return slots[variable]

        return Steps(build, steps, [slot(bare(x)) for x in parameters]), inputs


@dataclass(frozen=True)
class Steps:
    """Maps a predictor and other inputs to a likelihood, for an `ObservationModel`."""

    build: Callable[..., Likelihood]
    steps: list[tuple[Callable[..., Array], list[int]]]
    outputs: list[int]

    def __call__(self, predictor: Array, inputs: list[Array]) -> Likelihood:
        """Return the likelihood."""
        values = [predictor] * (1 + len(self.steps)) + inputs[::-1]
        for position, (step, operands) in enumerate(self.steps, 1):
            values[position] = step(*(values[i] for i in operands))
        return self.build(*(values[i] for i in self.outputs))
