"""Present a model that has named dimensions or sparse matrices as one of plain tensors."""

from contextlib import suppress
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_cpp.readers.interpreter.program import substitute


def _has_dims(variable: Variable) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _is_sparse(variable: Variable) -> bool:
    return type(variable.type).__name__ == "SparseTensorType"


def _plain_leaf(leaf: Any) -> Any:
    value = leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)
    value = value.toarray() if _is_sparse(leaf) else value
    if isinstance(leaf, Constant):
        return pt.constant(value)
    return pytensor.shared(value, leaf.name, shape=leaf.type.shape, borrow=True)


def _like(original: Any, plain: Any) -> Any:
    """Give a plain tensor the type of the variable that it stands for."""
    if _has_dims(original):
        from pytensor.xtensor.basic import xtensor_from_tensor

        return xtensor_from_tensor(plain, original.type.dims)
    if _is_sparse(original):
        from pytensor import sparse

        return sparse.basic.SparseFromDense(original.type.format)(plain)
    return plain


def _without_sparse(expression: Any) -> Any:
    """Rewrite products with sparse matrices as dense ones, which can be batched."""
    from pytensor import sparse

    def dense(variable: Any) -> Any:
        if variable.owner is not None and type(variable.owner.op).__name__ == "SparseFromDense":
            return variable.owner.inputs[0]
        return sparse.dense_from_sparse(variable) if _is_sparse(variable) else variable

    def is_product(node: Any) -> bool:
        name = type(getattr(node.op, "core_op", node.op)).__name__
        return name.endswith("Dot") and len(node.inputs) == 2 and any(map(_is_sparse, node.inputs))

    while node := next(filter(is_product, toposort([expression])), None):
        product = _like(node.outputs[0], pt.matmul(*map(dense, node.inputs)))
        (expression,) = substitute([expression], {node.outputs[0]: product})
    return expression


def _without_views(expression: Any) -> Any:
    """Drop the views that name a ``pymc.dims.Deterministic``, which PyTensor cannot lower."""
    while node := next((x for x in toposort([expression]) if isinstance(x.op, ViewOp)), None):
        (expression,) = substitute([expression], {node.outputs[0]: node.inputs[0]})
    return expression


def _plain_transform(transform: Any, name: str) -> Any:
    if not type(transform).__module__.startswith("pymc.dims"):
        return transform
    if transform.name == "interval":
        return transforms.Interval(transform.lower.data, transform.upper.data)
    if transform.name == "zerosum":
        return transforms.ZeroSumTransform(range(-len(transform.dims), 0))
    if transform.name not in ("log", "logodds", "simplex", "circular"):
        raise ValueError(
            f"{name!r} has the transform {transform.name!r} of pymc.dims, which cannot be read. "
            "Write that variable with PyMC's ordinary distributions, and pass the same fit."
        )
    return getattr(transforms, transform.name)


class _Lowering:
    """Rewrites a model's variables one by one, each in terms of the earlier ones."""

    def __init__(self, leaves: list[Any]) -> None:
        self.plain = {leaf: _plain_leaf(leaf) for leaf in leaves}
        self._typed = {leaf: _like(leaf, plain) for leaf, plain in self.plain.items()}
        self._stand_ins: dict[Any, Any] = {}

    def expression(self, original: Any) -> Any:
        (result,) = substitute([original], self._typed)
        if any(map(_is_sparse, ancestors([result]))):
            result = _without_sparse(result)
        if any(map(_has_dims, ancestors([result]))):
            result = _without_views(result)
            result = result.values if _has_dims(result) else result
            result = rewrite_graph(result, include=("lower_xtensor",))
        return substitute([result], self._stand_ins)[0]

    def variable(self, original: Any) -> tuple[Any, list[int]]:
        """Return a random variable without any transpose around it, and that transpose undone."""
        outer = rv = self.expression(original)
        order = list(range(rv.ndim))
        while isinstance(rv.owner.op, DimShuffle) and rv.owner.op.is_transpose:
            order = [order[rv.owner.op.shuffle.index(axis)] for axis in range(rv.ndim)]
            rv = rv.owner.inputs[0]
        rv.name, self.plain[original] = original.name, rv
        # The stand-in keeps later rewrites from copying this variable.
        stand_in = outer.type()
        self._stand_ins[stand_in], self._typed[original] = outer, _like(original, stand_in)
        return rv, order


def plain_model(model: pm.Model) -> pm.Model:
    """Return the model, or a shallow copy with the same densities written in plain tensors."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    special = [
        variable
        for variable in ancestors(model.basic_RVs + model.potentials + observations)
        if _has_dims(variable) or _is_sparse(variable)
    ]
    if not special:
        return model
    lowering = _Lowering([x for x in special if isinstance(x, Constant | SharedVariable)])
    plain = object.__new__(type(model))  # PyMC's own copy would clone the graph
    vars(plain).update(vars(model))
    plain.rvs_to_values, plain.rvs_to_transforms = {}, {}
    plain.named_vars_to_dims = dict(model.named_vars_to_dims)
    rvs = set(model.basic_RVs)
    for original in [x for node in toposort(model.basic_RVs) for x in node.outputs if x in rvs]:
        rv, order = lowering.variable(original)
        plain.rvs_to_transforms[rv] = _plain_transform(model.rvs_to_transforms[original], rv.name)
        if dims := model.named_vars_to_dims.get(rv.name):
            plain.named_vars_to_dims[rv.name] = tuple(dims[axis] for axis in order)
        if original in model.observed_RVs:
            value = lowering.expression(model.rvs_to_values[original])
            plain.rvs_to_values[rv] = value if order == sorted(order) else value.dimshuffle(order)
    plain.free_RVs = [lowering.plain[rv] for rv in model.free_RVs]
    plain.observed_RVs = [lowering.plain[rv] for rv in model.observed_RVs]
    plain.potentials = list(map(lowering.expression, model.potentials))
    plain.deterministics = []
    for original in model.deterministics:
        with suppress(Exception):  # it has data of its own, which no density needs
            plain.deterministics.append(lowering.expression(original).copy(original.name))
    plain.named_vars = {name: lowering.plain.get(x, x) for name, x in model.named_vars.items()}
    return plain
