"""Recognise a likelihood that is not additive noise, and find its parameters in the graph."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector

from pymc_cpp._util import upstream
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import LIKELIHOODS, Likelihood
from pymc_cpp.core.model.likelihoods.bounded_counts import CensoredCount, TruncatedCount
from pymc_cpp.core.model.likelihoods.wrapped import Censored, Truncated, ZeroInflated, ZeroTruncated

_OWN_MODULES = "pytensor.", "pymc.distributions.continuous", "pymc.distributions.discrete"
_SHAPING = {"DimShuffle", "SpecifyShape", "ViewOp", "DeepCopyOp"}


def bare(variable: Any) -> Any:
    """Return what a variable is, but for its shape and for checks on it."""
    while node := variable.owner:
        kind = type(getattr(node.op, "scalar_op", node.op)).__name__
        if kind == "Second":
            variable = node.inputs[1]
        elif isinstance(node.op, Alloc | CheckAndRaise) or kind in _SHAPING or kind == "Identity":
            variable = node.inputs[0]
        else:
            break
    return variable


@dataclass(frozen=True)
class LikelihoodGraph:
    """A likelihood, in the model's own variables.

    Attributes
    ----------
    build : callable
        Maps the values of the parameters to a `Likelihood`.
    parameters : dict
        By name, in order.
    located_by : list of str
        Those in which the linear predictor may be found.
    """

    build: Callable[..., Likelihood]
    parameters: dict[str, Any]
    located_by: list[str]

    @property
    def example(self) -> Likelihood:
        """A likelihood of this kind, with parameters that mean nothing."""
        return self.build(*[np.ones(1)] * len(self.parameters))


def _build_wrapped(
    kind: Any, inner: Callable[..., Likelihood], count: int, *values: Array
) -> Likelihood:
    return kind(inner(*values[:count]), *values[count:])


def _wrapped(
    kind: type[Likelihood], inner: LikelihoodGraph | None, **outer: Any
) -> LikelihoodGraph | None:
    if inner is None or outer.keys() & inner.parameters.keys():
        return None
    build = partial(_build_wrapped, kind, inner.build, len(inner.parameters))
    return LikelihoodGraph(build, inner.parameters | outer, inner.located_by)


def _bounded(
    continuous: type[Likelihood],
    discrete: type[Likelihood],
    inner: LikelihoodGraph | None,
    lower: Any,
    upper: Any,
) -> LikelihoodGraph | None:
    if (
        inner is None
        or inner.example.circular
        or (inner.example.discrete and not inner.example.has_partial_moments)
    ):
        return None
    return _wrapped(
        discrete if inner.example.discrete else continuous, inner, lower=lower, upper=upper
    )


def censored(inner: LikelihoodGraph | None, lower: Any, upper: Any) -> LikelihoodGraph | None:
    """Censor a likelihood; return None if that is not supported."""
    return _bounded(Censored, CensoredCount, inner, lower, upper)


def _plain(kind: type[Likelihood], parameters: list[Any]) -> LikelihoodGraph:
    names = kind.__match_args__
    return LikelihoodGraph(
        kind, dict(zip(names, parameters, strict=True)), [names[i] for i in kind.located_by]
    )


def _named(op: Any, parameters: list[Any]) -> LikelihoodGraph | None:
    # A user's own distribution may share a name with one of PyMC's.
    name = getattr(op, "name", "") if type(op).__module__.startswith(_OWN_MODULES) else ""
    if name == "truncated_normal":
        *untruncated, lower, upper = parameters
        return _wrapped(
            Truncated, _plain(LIKELIHOODS["normal"], untruncated), lower=lower, upper=upper
        )
    kind = LIKELIHOODS.get(name)
    return None if kind is None else _plain(kind, parameters)


def _equals(variable: Any, value: float) -> bool:
    variable = bare(variable)
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


def _second_weight(weights: Any) -> Any:
    node = bare(weights).owner
    return (
        bare(node.inputs[-1])
        if node and isinstance(node.op, Join | MakeVector)
        else weights[..., 1]
    )


def _adds_zeros(node: Any) -> bool:
    kind = type(node.op).__name__
    if kind not in upstream.ZERO_MIXTURES or len(node.inputs) != 4:
        return False
    zero = bare(node.inputs[2]).owner
    return type(zero.op).__name__ == "DiracDeltaRV" and _equals(zero.inputs[-1], 0)


def _name(op: Any) -> str:
    return type(op).__name__.removesuffix("RV").strip("_")


def what_is_unsupported(rv: Any) -> str:
    """Name the part of a distribution for which `read_distribution` returns None."""
    node = bare(rv).owner
    kind = _name(node.op)
    if kind == "Truncated":
        base, inner = _name(node.op.base_rv_op), _named(node.op.base_rv_op, node.inputs[2:-2])
        if inner is None:
            return f"{base} (inside Truncated)"
        return f"a truncated {base}"
    if kind != "Censored" and not _adds_zeros(node):
        return kind
    wrapped = node.inputs[0 if kind == "Censored" else -1]
    if (inner := read_distribution(wrapped)) is None:
        outer = "inside Censored" if kind == "Censored" else "with extra zeros"
        return f"{what_is_unsupported(wrapped)} ({outer})"
    return f"a {kind} of a {inner.example.name}"


def read_distribution(rv: Any) -> LikelihoodGraph | None:
    """Describe a distribution; return None if it is not supported."""
    node = bare(rv).owner
    op, kind = node.op, type(node.op).__name__
    if kind == "CensoredRV":
        return censored(read_distribution(node.inputs[0]), *node.inputs[1:])
    if kind == "TruncatedRV":
        *untruncated, lower, upper = node.inputs[2:]
        inner = (
            _named(op.base_rv_op, untruncated) if isinstance(lower.type, pt.TensorType) else None
        )
        if inner and inner.example.discrete and _equals(lower, 1) and _equals(upper, np.inf):
            return _wrapped(ZeroTruncated, inner)
        return _bounded(Truncated, TruncatedCount, inner, lower, upper)
    if _adds_zeros(node):
        weights, _, other = node.inputs[1:]
        return _wrapped(ZeroInflated, read_distribution(other), psi=_second_weight(weights))
    known = type(op).__module__.startswith(_OWN_MODULES) and hasattr(op, "dist_params")
    return _named(op, list(op.dist_params(node))) if known else None
