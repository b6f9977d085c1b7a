"""Find the linear predictor of a likelihood, however its link was spelled."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.bounded_counts import CensoredCount
from pymc_cpp.core.model.likelihoods.noise import LocationScale
from pymc_cpp.core.model.likelihoods.ordered import Ordered
from pymc_cpp.core.model.likelihoods.wrapped import Censored, ZeroTruncated
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.posterior.principal_components import FEWEST_DRAWS, most_scores
from pymc_cpp.readers.interpreter.program import merged, sources, substitute
from pymc_cpp.readers.pymc.links.elementwise import ElementwiseTop
from pymc_cpp.readers.pymc.links.thresholds import cut_at_thresholds
from pymc_cpp.readers.pymc.matrices.roles import NotLinearError, assign_roles
from pymc_cpp.readers.pymc.model.distributions import (
    LinkGraph,
    ObservedVariable,
    read_rows,
    require_vector,
    unsupported,
)
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.likelihoods import LikelihoodGraph, bare
from pymc_cpp.readers.pymc.model.priors import Factor
from pymc_cpp.readers.pymc.model.summaries import pin_summaries

_NO_BOUND = {"lower": -np.inf, "upper": np.inf}
_NO_NOISE = pt.constant(0.0, dtype="float64")


@dataclass(frozen=True)
class Rewriting:
    """What a reader wants changed in a likelihood's graph.

    Attributes
    ----------
    variables : dict
        Substitutes for some of the model's variables.
    parameters : dict
        By name, substitutes for some of the likelihood's parameters.
    unbounded : bool
        Whether only the training rows are censored or truncated.
    """

    variables: Mapping[Any, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    unbounded: bool = False


def _records_censoring(graph: ModelGraph, bound: Any, response: Array, observed: Array) -> bool:
    """Tell whether a bound is a plain array that only marks which responses were censored."""
    if not all(isinstance(x, Constant) for x in sources([bound])):
        return False
    values = np.ravel(graph.evaluate([bound])[0])
    if values.size != observed.size:
        return False
    return bool(np.all(np.isinf(values[observed]) | (values[observed] == response)))


def _vector(variable: Any) -> Any:
    return variable.flatten() if variable.ndim > 1 else pt.atleast_1d(variable)


def _cuts(
    distribution: LikelihoodGraph, parameters: dict[str, Any]
) -> Iterator[tuple[Any, Any, list[Any]]]:
    """Yield links, each with its predictor and its other inputs."""
    if distribution.build is Ordered:
        if (cut := cut_at_thresholds(distribution.build, parameters["p"])) is not None:
            yield cut
        return
    top = ElementwiseTop()
    for predictor in top.candidates([parameters[key] for key in distribution.located_by]):
        steps, inputs = top.cut(distribution.build, list(parameters.values()), predictor)
        yield steps, predictor, inputs


def _first_rows(
    graph: ModelGraph, observed_var: ObservedVariable
) -> tuple[Array, ObservationModel]:
    """Return all rows' predictors at one draw, and the observation model of the first few."""
    assert observed_var.link is not None
    predictor, *inputs = graph.evaluate([observed_var.factor.mean, *observed_var.shape])
    return predictor, ObservationModel(
        observed_var.link.function, [1.0 * x[:20, None] for x in inputs]
    )


@np.errstate(all="ignore")
def _takes_any_value(graph: ModelGraph, observed_var: ObservedVariable) -> bool:
    """Tell whether the link has no end, which a Gaussian approximation would reach past."""
    predictor, link = _first_rows(graph, observed_var)
    far = 3 * np.abs(predictor).max() * np.array([[-1.0, 1.0]])
    return bool(link.function(far, link.inputs).valid().all())


def _moves_the_mean(graph: ModelGraph, observed_var: ObservedVariable) -> bool:
    """Tell the predictor of the mean from that of a dispersion."""
    predictor, link = _first_rows(graph, observed_var)
    steps = (np.abs(predictor).max() or 1.0) * np.array([0, 1e-3, -1, 1])
    with np.errstate(all="ignore"):
        means = link(predictor[:20, None] + steps).mean()
    # A response with no mean has heavy tails around a centre, and only that can hold a predictor.
    return not np.isfinite(means).any() or not np.allclose(means, means[:, :1], rtol=1e-10, atol=0)


def _is_part_of_a_curve(
    graph: ModelGraph, distribution: LikelihoodGraph, parameters: dict[str, Any], used: set[str]
) -> bool:
    """Tell whether a predictor holds only some of the few variables of a nonlinear mean.

    The others would pass for parameters of the link. Its draws describe such a curve better,
    if they allow a principal component for each variable.
    """
    too_few = graph.fit.size < FEWEST_DRAWS and not isinstance(distribution.example, LocationScale)
    if too_few or distribution.build is Ordered:  # cutpoints do belong to the link
        return False
    holder = next(key for key in distribution.located_by if used <= graph.uses(parameters[key]))
    in_mean = graph.uses(parameters[holder])
    elsewhere = graph.uses(*(x for key, x in parameters.items() if key != holder))
    few = sum(graph.draws(x)[0].size for x in in_mean) <= most_scores(graph.fit.size)
    return bool(in_mean - used - elsewhere) and few


def read_non_gaussian(
    graph: ModelGraph,
    name: str,
    rv: Any,
    distribution: LikelihoodGraph,
    rewriting: Rewriting,
    *,
    from_draws: bool = False,
) -> ObservedVariable:
    """Describe a likelihood by the predictor with the most coefficients, or else `from_draws`."""
    rewritten = [rewriting.parameters.get(key, x) for key, x in distribution.parameters.items()]
    kept = {x: x for x in graph.model.basic_RVs}
    copies = graph.copy(*substitute(rewritten, kept | dict(rewriting.variables)))
    response, observed, copies = read_rows(graph, name, rv, copies)
    ordered, n = distribution.build is Ordered, observed.size
    shapes = [np.shape(x)[: np.ndim(x) - ordered] for x in graph.evaluate(copies)]
    require_vector(name, np.broadcast_shapes(observed.shape, *shapes), allowed=response.size > 1)
    response, observed = response.ravel(), observed.ravel()

    parameters, recorded = dict(zip(distribution.parameters, merged(copies), strict=True)), {}
    for key in _NO_BOUND.keys() & parameters.keys():
        if rewriting.unbounded or _records_censoring(graph, parameters[key], response, observed):
            values = np.broadcast_to(np.ravel(graph.evaluate([parameters[key]])[0]), n)
            parameters[key] = pt.constant(_NO_BOUND[key], dtype="float64")
            recorded[bare(parameters[key])] = 1.0 * values
    bounds = [parameters[key] for key in _NO_BOUND if key in parameters]
    censored = isinstance(distribution.example, Censored | CensoredCount) and any(
        np.any(values[observed] == response) for values in recorded.values()
    )
    zero_truncated = rewriting.unbounded and isinstance(distribution.example, ZeroTruncated)

    best: tuple[tuple[int, ...], ObservedVariable] | None = None
    for function, predictor, inputs in _cuts(distribution, parameters):
        if not (used := graph.uses(predictor)):
            continue
        positions = {i: recorded[x] for i, x in enumerate(inputs) if x in recorded}
        link = LinkGraph(function, positions, bounds, censored, zero_truncated)
        shape = [x if ordered and not i else _vector(x) for i, x in enumerate(inputs)]
        factor = Factor(name, _vector(predictor), _NO_NOISE)
        observed_var = ObservedVariable(name, rv, factor, response, observed, None, shape, link)
        if used <= graph.uses(*shape) or not _moves_the_mean(graph, observed_var):
            continue
        merit: tuple[int, ...]
        if from_draws:
            others = graph.uses(*shape)
            merit = -len(others), not used & others, _takes_any_value(graph, observed_var)
            best = best if best and best[0] >= merit else (merit, observed_var)
            continue
        try:
            coefficients = assign_roles(graph, observed_var).coefficients
        except NotLinearError:
            continue
        # A bounded variable alone is more likely a dispersion than a coefficient.
        unbounded = {x for x in used if graph.model.rvs_to_transforms[graph.free[x]] is None}
        unbounded -= graph.uses(*shape)
        merit = (
            bool(unbounded & set(coefficients)),
            sum(graph.draws(x)[0].size for x in coefficients),
        )
        best = best if best and best[0] >= merit else (merit, observed_var)
        if merit[0] and unbounded <= set(coefficients):
            break
    if best is None and ordered and from_draws:
        raise unsupported(name, "Categorical, without ordered cutpoints under a linear predictor")
    if best is None:
        raise NotLinearError(
            f"The likelihood of {name!r} has no predictor: no one term, element by element, moves "
            "its mean and has a parameter that the rest of the likelihood lacks. Give the mean "
            "parameters of its own."
        )
    used = graph.uses(best[1].factor.mean)
    if not from_draws and _is_part_of_a_curve(graph, distribution, parameters, used):
        raise NotLinearError(f"The mean of {name!r} is linear in only a part of its parameters.")
    mean, *shape = pin_summaries(graph, [best[1].factor.mean, *best[1].shape], n)
    return replace(best[1], factor=Factor(name, mean, _NO_NOISE), shape=shape)
