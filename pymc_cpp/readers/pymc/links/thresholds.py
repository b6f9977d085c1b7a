"""Cut the graph of ordered categories at ``cutpoints - predictor``, whatever is made of that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.pymc.model.likelihoods import bare

_CANCELLED = 1e-9


@dataclass(frozen=True)
class Thresholds:
    """Maps a predictor to a likelihood of ordered categories; its first input is the cutpoints."""

    build: Callable[..., Likelihood]
    program: Program
    gap: Any
    sign: float
    others: list[Any]

    def __call__(self, predictor: Array, inputs: list[Array]) -> Likelihood:
        """Return the likelihood."""
        gap = self.sign * (inputs[0] - predictor[..., None])
        p = self._probabilities(gap, inputs)
        if p[..., 1:].min() < _CANCELLED:
            # Above the predictor, a category is a difference of two numbers near 1. A symmetric
            # link, as the logit and the probit are, gives it as one of two numbers near 0.
            mirrored = self._probabilities(-gap[..., ::-1], inputs)[..., ::-1]
            symmetric = np.abs(mirrored - p).max(axis=-1, keepdims=True) < 1e-12
            p = np.where(symmetric & (p.cumsum(axis=-1) - p > 0.5), mirrored, p)
        return self.build(p)

    def _probabilities(self, gap: Array, inputs: list[Array]) -> Array:
        values = {self.gap: gap.reshape(-1, gap.shape[-1])}
        for variable, value in zip(self.others, inputs[1:], strict=True):
            values[variable] = np.broadcast_to(value, gap.shape[:2]).reshape(
                -1, *[1] * (variable.ndim - 1)
            )
        return self.program(values)[0].reshape(*gap.shape[:2], -1)


def _is_column(variable: Any) -> bool:
    order = tuple(getattr(variable.owner and variable.owner.op, "new_order", ()))
    return order in ((0, "x"), ("x", "x")) and not isinstance(bare(variable), Constant)


def _other_inputs(nodes: list[Apply], gap: Any) -> list[Any]:
    """Return what else the graph above a variable reads, but for constants."""
    above, beside = {gap}, []
    for node in nodes:
        if above.intersection(node.inputs):
            above.update(node.outputs)
            beside += [x for x in node.inputs if x not in above]

    def varies(variable: Any) -> bool:
        return any(x.owner is None and not isinstance(x, Constant) for x in ancestors([variable]))

    return list(filter(varies, dict.fromkeys(beside)))


def cut_at_thresholds(
    build: Callable[..., Likelihood], p: Any
) -> tuple[Thresholds, Any, list[Any]] | None:
    """Return the link under some probabilities `p`, its predictor and its inputs, if it has one."""
    nodes = list(toposort([p := bare(p)]))
    for node in reversed(nodes):
        gap = node.outputs[0]
        if not isinstance(getattr(node.op, "scalar_op", None), ps.Sub) or gap.ndim != 2:
            continue
        for sign, (cutpoints, column) in (1.0, node.inputs), (-1.0, node.inputs[::-1]):
            if _is_column(column) and bare(cutpoints).ndim and cutpoints.type.shape[1] != 1:
                others = _other_inputs(nodes, gap)
                link = Thresholds(build, Program([p], [gap, *others]), gap, sign, others)
                return link, bare(column), [cutpoints, *map(bare, others)]
    return None
