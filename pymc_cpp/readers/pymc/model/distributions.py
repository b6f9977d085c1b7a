"""Recognise a model's observed variable, and its likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods import LIKELIHOODS, Likelihood
from pymc_cpp.core.model.likelihoods.noise import LocationScale
from pymc_cpp.readers.fit import UnsupportedError, choose_observed
from pymc_cpp.readers.interpreter.program import substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.likelihoods import (
    LikelihoodGraph,
    bare,
    read_distribution,
    what_is_unsupported,
)
from pymc_cpp.readers.pymc.model.masks import without_mask
from pymc_cpp.readers.pymc.model.noise_kernel import with_fresh_noise
from pymc_cpp.readers.pymc.model.priors import Factor
from pymc_cpp.readers.pymc.model.summaries import pin_summaries

SUPPORTED = (
    "CPP supports one response for each row, from pm.Normal, pm.StudentT, gp.Marginal or a "
    "likelihood in the manual's table of families."
)


@dataclass(frozen=True)
class LinkGraph:
    """The way from a linear predictor to the likelihood.

    Attributes
    ----------
    function : callable
        As for the core's `ObservationModel`.
    recorded : dict
        By position among the inputs, bounds of shape (rows,) that only the training rows have.
    bounds : list of Variable
        The other bounds that censor or truncate.
    censored : bool
        Whether some training response lies at a `recorded` bound that censors it.
    zero_truncated : bool
        Whether the training rows are counts that could not be 0, though new ones can.
    """

    function: Callable[[Array, list[Array]], Likelihood]
    recorded: dict[int, Array]
    bounds: list[Any]
    censored: bool = False
    zero_truncated: bool = False


@dataclass(frozen=True)
class Position:
    """The index that stands for a row's position, in terms that have an element for each row.

    Attributes
    ----------
    variable : Variable
        Named after the terms' dimension.
    names : list of str
        The free variables in those terms.
    labels : dict
        By dimension that runs along the terms, its labels, and the place among them of row 0.
    in_time : bool
        Whether the terms are series, and not maps.
    """

    variable: Any
    names: list[str]
    labels: dict[str, tuple[Any, int]]
    in_time: bool


@dataclass(frozen=True)
class ObservedVariable:
    """The observed variable to predict.

    Attributes
    ----------
    name : str
    rv : Variable
        The model's own variable.
    factor : Factor
        For all rows, those with a missing response too.
    response : ndarray of shape (n,)
    observed : ndarray of bool, shape (rows,)
        Which rows have a response.
    noise : type of LocationScale or None
        The likelihood, if it is additive noise.
    shape : list of Variable
        The parameters of the noise besides location and scale, such as degrees of freedom.
    link : LinkGraph, optional
        Set if the likelihood is not additive noise. Then `factor` describes the linear predictor,
        with a scale of 0, and `shape` holds the link's other inputs.
    position : Position, optional
        The row input that gives each row its step or place, if the model has none of its own.
    weights : ndarray of shape (n,), optional
        The power to which each row's likelihood is raised.
    """

    name: str
    rv: Any
    factor: Factor
    response: Array
    observed: Array
    noise: type[LocationScale] | None
    shape: list[Any]
    link: LinkGraph | None = None
    position: Position | None = None
    weights: Array | None = None


def choose_response(graph: ModelGraph, var_name: str | None) -> tuple[str, Any]:
    """Return the name and the observed variable that a call is about."""
    model, by_name = graph.model, {}
    for rv in model.observed_RVs:
        # PyMC splits a variable with missing values in two, and joins them under its name.
        stem = rv.name.removesuffix("_observed")
        by_name[stem if f"{stem}_unobserved" in model.named_vars else rv.name] = rv
    # A predictor with missing values is observed too, but is not what anyone would predict.
    upstream = set(ancestors([x for rv in by_name.values() for x in rv.owner.inputs]))
    responses = [name for name, rv in by_name.items() if rv not in upstream or name == var_name]
    name = choose_observed(responses, var_name)
    return name, by_name[name]


def find_observed(graph: ModelGraph, var_name: str | None) -> tuple[str, Any]:
    """Return those of `choose_response`, or explain why the likelihood is not supported."""
    name, rv = choose_response(graph, var_name)
    if _additive(_distribution(rv).owner.op) is None and non_gaussian_of(rv) is None:
        if isinstance(rv.owner.op, AutoRegressiveRV | RandomWalkRV):
            raise UnsupportedError(
                f"The likelihood of {name!r} holds lags of the response inside its graph, so its "
                "rows cannot be left out one by one. Pass the lags as predictors in pm.Data, or "
                "make the series a latent term under pm.Normal noise, and sample again."
            )
        raise unsupported(name, what_is_unsupported(_distribution(rv)))
    return name, rv


def unsupported(name: str, kind: str) -> UnsupportedError:
    """Refuse a likelihood."""
    return UnsupportedError(
        f"The likelihood of {name!r} is {kind}, which is not supported. {SUPPORTED}"
    )


def non_gaussian_of(rv: Any, *, linked: bool = False) -> LikelihoodGraph | None:
    """Describe an observed variable whose likelihood is not additive noise, if it is supported.

    Normal and Student-t noise count too, if their mean is `linked`.
    """
    distribution = _distribution(rv)
    additive = _additive(distribution.owner.op) is not None and not linked
    return None if additive else read_distribution(distribution)


def _additive(op: Any) -> type[LocationScale] | None:
    """Return a distribution's likelihood if it is one of PyMC's with additive noise."""
    built_in = type(op).__module__.startswith(("pytensor.", "pymc.distributions.continuous"))
    name = "normal" if isinstance(op, MvNormalRV) else getattr(op, "name", "")
    kind = LIKELIHOODS.get(name) if built_in else None
    return kind if kind and issubclass(kind, LocationScale) else None


def _distribution(rv: Any) -> Any:
    """Return what a new response is drawn from."""
    op = rv.owner.op
    if type(op).__name__.startswith("Weighted") and hasattr(op, "inner_outputs"):  # Bambi's
        inputs = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
        return bare(substitute([op.inner_outputs[rv.index]], inputs)[0])
    return rv.owner.inputs[0] if isinstance(op, PartialObservedRV) else rv


def is_dense(rv: Any) -> bool:
    """Tell whether an observed variable has a covariance matrix over its rows."""
    return isinstance(_distribution(rv).owner.op, MvNormalRV)


def read_rows(
    graph: ModelGraph, name: str, rv: Any, parameters: list[Any]
) -> tuple[Array, Array, list[Any]]:
    """Return the responses, which rows have one, and some copied parameters for all rows."""
    model, partial = graph.model, isinstance(rv.owner.op, PartialObservedRV)
    response = np.asarray(graph.data[graph.placeholder[rv.name]], dtype=float)
    observed = np.ones(response.shape, dtype=bool)
    if partial:
        observed = ~graph.evaluate(graph.copy(rv.owner.inputs[1]))[0]
    if not np.isfinite(response).all():
        raise ValueError(f"The observed {name!r} holds NaN or infinity. Drop those rows and refit.")

    if name != rv.name and not partial:
        (joined,) = graph.copy(model[name])
        while joined.owner.inputs[1:2] != [graph.placeholder[rv.name]]:
            joined = joined.owner.inputs[0]
        observed = graph.evaluate(joined.owner.inputs[2:])[0]
        parameters = [_before_masking(parameter) for parameter in parameters]
    elif name == rv.name and not is_dense(rv):
        unmasked = without_mask(graph, parameters, response.size)
        observed, parameters = unmasked or (observed, parameters)
    return response, observed, parameters


def require_vector(name: str, shape: tuple[int, ...], *, allowed: bool) -> None:
    """Refuse responses that, with their parameters, have more than one long axis."""
    if sum(size > 1 for size in shape) != 1 or not allowed:
        raise ValueError(
            f"{name!r} and its mean have shape {shape} together. {SUPPORTED} "
            "Flatten the responses and their mean to one dimension, with at least two rows."
        )


def read_additive(graph: ModelGraph, name: str, rv: Any) -> ObservedVariable:
    """Describe an observed variable whose likelihood is additive noise."""
    node = _distribution(rv).owner
    op, parameters = node.op, graph.copy(*node.op.dist_params(node))
    response, observed, parameters = read_rows(graph, name, rv, parameters)
    dense = is_dense(rv)
    by_row = parameters[:1] if dense else parameters
    shape = observed.shape
    if len(shape) > 1 or any(x.ndim > 1 for x in by_row):
        shape = np.broadcast_shapes(shape, *map(np.shape, graph.evaluate(by_row)))
        parameters[: len(by_row)] = [x.flatten() for x in by_row]
    require_vector(name, shape, allowed=response.size > 1 and not (dense and shape[-1] == 1))
    *others, mean, scale = parameters
    if dense:
        scale = with_fresh_noise(graph, op.dist_params(node)[1], observed.size)
    mean, scale, *others = pin_summaries(
        graph, [pt.atleast_1d(mean), scale, *others], observed.size
    )
    factor = Factor(name, mean, scale, dense)
    return ObservedVariable(
        name, rv, factor, response.ravel(), observed.ravel(), _additive(op), others
    )


def _before_masking(parameter: Any) -> Variable:
    """Undo PyMC's selection of the observed rows from a parameter."""
    if all(parameter.type.broadcastable):
        return parameter
    full = parameter.owner.inputs[0]
    return full.owner.inputs[0] if full.owner and isinstance(full.owner.op, Alloc) else full
