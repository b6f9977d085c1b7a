"""PyMC's own log densities, as expressions that the interpreter evaluates at a fit's draws."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.basic import conditional_logp
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.interpreter.program import Program, Values, substitute
from pymc_cpp.readers.pymc.model.forests import is_bart
from pymc_cpp.readers.pymc.model.graph import ModelGraph

# Up to this many coordinates, differences cost less than building the gradient.
_FEW_COORDINATES = 8
_STEP = 1e-3  # in posterior sd
# Below this, the argument of a logarithm may have lost digits, as 1 - sigmoid(x) does.
_SMALL_ARGUMENT = 1e-8
# The interpreter's cost for one node, as the number of array elements that take as long.
_NODE_COST = 2000
# Deriving a density can take longer than a whole prediction, so it lasts as long as its variable.
_BUILT: WeakKeyDictionary[Any, tuple[Any, dict[str, Any]]] = WeakKeyDictionary()


@lru_cache(maxsize=64)
def _template(op: Any, kinds: tuple[Any, ...], kind: Any) -> tuple[Any, list[Any]]:
    """Build a log density on dummies, once, since building takes longer than evaluating."""
    value, inputs = kind(), [input_kind() for input_kind in kinds]
    rv = Apply(op, inputs, [kinds[0](), kind()]).outputs[1]
    return pm.logp(rv, value).sum(), [value, *inputs]


def log_density(graph: ModelGraph, rv: Any) -> Any:
    """Copy PyMC's own log density of a variable, summed over its elements."""
    if rv.name not in graph.densities:
        if isinstance(rv.owner.op, RandomVariable):
            density = _build_density(graph, rv)
        elif (known := _BUILT.get(rv)) is None:
            density = _build_density(graph, rv)
            _BUILT[rv] = density, graph.placeholder
        else:
            renamed = {old: graph.placeholder.get(name, old) for name, old in known[1].items()}
            (density,) = graph.copy(*substitute(known[:1], renamed))
        graph.densities[rv.name] = density
    return graph.densities[rv.name]


def _build_density(graph: ModelGraph, rv: Any) -> Any:
    node, value = rv.owner, graph.placeholder[rv.name]
    if isinstance(node.op, RandomVariable):
        with suppress(Exception):  # this density looks into its parameters
            density, dummies = _template(node.op, tuple(x.type for x in node.inputs), rv.type)
            inputs = dict(zip(dummies, [value, *node.inputs], strict=True))
            return graph.copy(*substitute([density], inputs))[0]
    # Deriving a density copies the graph, so the variable's parents are replaced first.
    node_rvs = [x for x in graph.model.basic_RVs if x.owner is node]
    parents = {x: y for x, y in graph.replacements.items() if x not in node_rvs}
    values = {
        x: graph.placeholder[y.name]
        for x, y in zip(substitute(node_rvs, parents), node_rvs, strict=True)
    }
    if len(node_rvs) == 1:
        return graph.copy(pm.logp(*values.popitem(), warn_rvs=False).sum())[0]
    density = conditional_logp(values, warn_rvs=False)[value].sum()
    if isinstance(node.op, PartialObservedRV) and rv is node.outputs[0] and not node.op.ndim_supp:
        # PyMC evaluates all rows and then drops the imputed ones, so any valid value serves there.
        (imputed,) = (x for x in values.values() if x is not value)
        (density,) = substitute([density], {imputed: value[:1].astype(imputed.dtype)})
    return graph.copy(density)[0]


class Unconstrained(NamedTuple):
    """A log density, its inputs, and the expressions that map the variables to those and back."""

    total: Any
    inputs: list[Any]
    forward: list[Any]
    backward: list[Any]


class JointDensity:
    """The log density that a sampler of the model sees, on the unconstrained scale.

    Attributes
    ----------
    sampled : list of str
        The free variables that the fit has draws of.
    left_out : list of str
        The variables and potentials whose terms are missing, for want of draws or of a density.
    whole : bool
        Whether none of those bears on the data.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self._graph, model = graph, graph.model
        self.sampled = [rv.name for rv in model.free_RVs if rv.name in graph.fit.posterior]
        absent = {graph.placeholder[rv.name] for rv in model.free_RVs} - {
            graph.placeholder[name] for name in self.sampled
        }
        self._terms: dict[str, Any] = {}
        self._jacobians: dict[str, Any] = {}
        self.left_out: list[str] = []
        for x in [*model.basic_RVs, *graph.potentials]:
            term = None
            if graph.placeholder.get(x.name) not in absent:
                with suppress(Exception):  # a simulator, say, has no density
                    term = self._term(x)
            if term is None or (absent and absent.intersection(ancestors([term]))):
                self.left_out.append(str(x.name))
            else:
                self._terms[str(x.name or id(x))] = term
        idle = {rv.name for rv in model.free_RVs} - set(graph.free)
        self.whole = set(self.left_out) <= idle
        self._programs: dict[str | None, Program] = {}

    def _transform(self, name: str, method: str, value: Any) -> Any:
        rv = self._graph.model[name]
        transform = self._graph.model.rvs_to_transforms[rv]
        if transform is None:
            return pt.zeros(()) if method == "log_jac_det" else value
        return self._graph.copy(getattr(transform, method)(value, *rv.owner.inputs))[0]

    def _term(self, variable: Any) -> Any:
        graph, name = self._graph, variable.name
        if variable not in graph.model.rvs_to_transforms:
            return graph.copy(variable)[0].sum()
        if name in self.sampled and graph.model.rvs_to_transforms[variable] is not None:
            free = self._transform(name, "forward", graph.placeholder[name])
            self._jacobians[name] = self._transform(name, "log_jac_det", free).sum()
        return log_density(graph, variable)

    def _point(self, draw: int) -> Values:
        return self._graph.point(self.sampled, draw)

    def at(self, data: Values, draws: Array, name: str | None = None) -> Array:
        """Return the log density, or one variable's term, at k draws, with shape (k,)."""
        if name not in self._programs:
            every = [*self._terms.values(), *self._jacobians.values()]
            self._programs[name] = Program(every if name is None else [self._terms[name]])
        program = self._programs[name].bind(data)
        return np.array([sum(program(self._point(draw))) for draw in draws], dtype=float)

    def roundings(self, data: Values, draws: Array) -> Iterator["JointDensity"]:
        """Yield the density as written, and then as a sampler computes it, if the two may differ.

        PyTensor compiles ``log(1 - sigmoid(x))`` as ``-softplus(x)``, and the like. Its rewriting
        takes longer than a prediction, and matters only where a logarithm saturates.
        """
        yield self
        arguments = self._log_arguments.bind(data)
        values = (x for draw in draws for x in arguments(self._point(draw)))
        if not all(np.all((x > _SMALL_ARGUMENT) & (x < np.inf)) for x in values):
            yield self._stabilised

    @cached_property
    def _log_arguments(self) -> Program:
        drawn, arguments = {self._graph.placeholder[name] for name in self.sampled}, []
        for node in toposort(self._terms.values()):
            if drawn.intersection(node.inputs):
                drawn.update(node.outputs)
                kind = getattr(node.op, "scalar_op", None)
                if isinstance(kind, ps.Log | ps.Log1p):
                    arguments.append(node.inputs[0] + (1.0 if isinstance(kind, ps.Log1p) else 0.0))
        return Program(arguments)

    @cached_property
    def _stabilised(self) -> "JointDensity":
        twin = copy.copy(self)
        for cached in ("unconstrained", "_gradient"):
            vars(twin).pop(cached, None)
        twin._programs = {}
        with suppress(Exception):  # then the density stays as written
            terms = substitute(list(self._terms.values()), {})  # rewriting works in place
            terms = rewrite_graph(terms, include=("canonicalize", "stabilize", "specialize"))
            twin._terms = dict(zip(self._terms, terms, strict=True))
        return twin

    def with_term(self, name: str, term: Any) -> "JointDensity":
        """Return a copy with another term for one variable, and none for those that are idle."""
        twin, graph = copy.copy(self), self._graph
        idle = {rv.name for rv in graph.model.free_RVs} - set(graph.free)
        twin._terms = {k: x for k, x in self._terms.items() if k not in idle} | {name: term}
        twin._programs, twin.left_out = {}, [x for x in self.left_out if x not in {name, *idle}]
        return twin

    def has(self, name: str) -> bool:
        """Tell whether a variable's term is known."""
        return name in self._terms

    @cached_property
    def single_precision(self) -> bool:
        """Whether the sampler, or the saving of its draws, rounded to single precision."""
        arrays = [x for x in self._graph.data if x.ndim] + [
            x for x in ancestors(self._terms.values()) if np.size(getattr(x, "data", 0)) > 1
        ]
        kinds = [x.dtype for x in arrays] + [
            self._graph.fit.posterior[x].dtype for x in self.sampled
        ]
        return any(kind == "float32" for kind in kinds)

    def cost(self, data: Values) -> float:
        """Return the work of `scores` for one draw, in array elements."""
        known = Program(list(self._terms.values())).known(data | self._point(0))
        once = sum(np.size(value) + _NODE_COST for value in known.values())
        size = sum(self._graph.draws(name)[0].size for name in self.testable)
        return float(once * (size + 1 if size <= _FEW_COORDINATES else 3))

    @cached_property
    def testable(self) -> list[str]:
        """The continuous variables on which the density's whole dependence is known."""
        graph = self._graph
        gaps = [graph.model[name] for name in self.left_out if name in graph.model.named_vars]
        idle = {rv.name for rv in graph.model.free_RVs} - set(graph.free) - set(self.sampled)
        cut = set(self.left_out).union(*(graph.parents(x) for x in gaps if x.name not in idle))
        return [
            name
            for name in self.sampled
            if name in graph.free
            and name not in cut
            and "float" in graph.free[name].dtype
            and not is_bart(graph.free[name])  # its prior is in its sampler, not in the density
        ]

    @cached_property
    def unconstrained(self) -> Unconstrained:
        """The density as an expression in the unconstrained values of the `testable` variables."""
        inputs, forward, jacobians = [], [], []
        backward: dict[Any, Any] = {}
        for name in self.testable:
            placeholder = self._graph.placeholder[name]
            forward.append(self._transform(name, "forward", placeholder))
            inputs.append(pt.tensor(shape=forward[-1].type.shape))
            value = pt.cast(self._transform(name, "backward", inputs[-1]), placeholder.dtype)
            backward[placeholder] = placeholder.type.filter_variable(
                substitute([value], backward)[0]
            )
            jacobians.append(self._transform(name, "log_jac_det", inputs[-1]).sum())
        total = pt.add(*substitute([*self._terms.values(), *jacobians], backward))
        return Unconstrained(total, inputs, forward, list(backward.values()))

    @cached_property
    def _gradient(self) -> Program:
        total, inputs, *_ = self.unconstrained
        return Program(pytensor.grad(total, inputs, disconnected_inputs="ignore"))

    def scores(self, data: Values, draws: Array) -> tuple[Array, Array]:
        """Differentiate the log density at k draws.

        Returns
        -------
        scores : ndarray of shape (k, d)
            For all unconstrained coordinates; for a few of them if PyTensor has no gradient.
        owners : ndarray of str, shape (d,)
            The variable that each belongs to.
        """
        total, inputs, transforms, _ = self.unconstrained
        forward = Program(transforms)
        points = [self._point(draw) for draw in draws]
        free = [forward(data | point) for point in points]
        points = [p | dict(zip(inputs, x, strict=True)) for p, x in zip(points, free, strict=True)]
        owners = np.repeat(self.testable, [np.size(x) for x in free[0]])
        if len(owners) > _FEW_COORDINATES:
            with suppress(Exception):  # some operation has no gradient
                gradient = self._gradient.bind(data)
                return np.array(
                    [np.hstack([np.ravel(x) for x in gradient(p)]) for p in points]
                ), owners

        # The first element of each variable, before the second of any.
        slots = sorted((j, i) for i, x in enumerate(free[0]) for j in range(np.size(x)))
        slots = slots[:_FEW_COORDINATES]
        program = Program([total]).bind(data)
        steps = [np.zeros(np.shape(free[0][i])) for _, i in slots]
        for step, (j, i) in zip(steps, slots, strict=True):
            step.flat[j] = _STEP * (np.std([np.ravel(x[i])[j] for x in free]) or _STEP)

        def differences(point: Values) -> list[float]:
            here = program(point)[0]
            return [
                (program(point | {inputs[i]: point[inputs[i]] + step})[0] - here) / step.flat[j]
                for step, (j, i) in zip(steps, slots, strict=True)
            ]

        with np.errstate(invalid="ignore"):  # a draw may have no density
            scores = np.array([differences(point) for point in points])
        return scores, np.array([self.testable[i] for _, i in slots])
