"""Draw the hyperparameters from their marginal posterior, and then the coefficients given them.

    p(theta, coefficients | y) = p(theta | y) p(coefficients | theta, y)
    p(theta | y)               ∝ p(theta) evidence(theta)

As in INLA, the model is conditioned at a few hundred values of theta, the nodes, and many draws
share each. The nodes are quasi-random draws from a Student-t around the mode. Pareto-smoothed
importance sampling weights them, and adapts that proposal. With Normal noise, both factors are
exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree
from scipy.stats import qmc

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.posteriors import Posteriors
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.compression import compressed
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment

Smooth = Callable[[Array], tuple[Array, Array]]
"""Maps minus the log weights, (1, K), to smoothed log weights and their Pareto k, (1,)."""

_PARETO_LIMIT = 0.7
_CACHE_BYTES = 2**26  # each node is used twice at most
_FREEDOM = 6  # of the proposal, whose tails must be heavier than those of a log scale
_ADAPTATIONS = 3
# As shares of the nodes: an effective number that needs no adapting, and the least to go by.
_AMPLE, _ENOUGH = 0.5, 0.25
_UNRESOLVED_NODES = 256
_MOST_LOG_RATIO = 1.0  # of a starting node's weight to the median, so that no few take all chains
_STARTING_SHARE = 8  # chains need so many times fewer nodes to start from
_LONGEST_JITTER = 0.15  # in posterior sd; so near a node, the coefficients' mean is linear in theta


@dataclass(frozen=True)
class NestedDraws:
    """T draws, in no order.

    Attributes
    ----------
    theta, coefficients : ndarray of shape (T, D) and (T, p)
    origins : ndarray of shape (T,)
        For each, the user's draw that should supply any other variable.
    resolved : bool
        Whether all hyperparameters were estimated afresh. If not, some keep their draws.
    pareto_k : float
        Of the nodes' weights; NaN if they were not smoothed.
    reliable : bool
        Whether the weights are even, or have a light tail and enough nodes that count.
    """

    theta: Array
    coefficients: Array
    origins: Array
    resolved: bool
    pareto_k: float
    reliable: bool


def _node_count(width: int) -> int:
    """Return a power of two, for Sobol's points; 128 give a mean to some hundredths of an sd."""
    return 128 if width < 4 else 256 if width < 8 else 512


def _scores(count: int, width: int, generator: np.random.Generator, *, heavy: bool) -> Array:
    """Return quasi-random standard Normal draws, or if `heavy` Student-t ones."""
    levels = qmc.Sobol(width + 1, rng=generator).random(count).clip(1e-9, 1 - 1e-9)
    normal = special.ndtri(levels[:, :-1])
    if not heavy:
        return normal
    return normal / np.sqrt(special.chdtri(_FREEDOM, levels[:, -1:]) / _FREEDOM)


def _conditioned(posterior: ConditionalPosterior, thetas: Array) -> Posteriors:
    return Posteriors(posterior.with_model(posterior.model.with_draws(thetas)), _CACHE_BYTES)


def _log_posteriors(nodes: Posteriors, adjustment: LaplaceAdjustment) -> Array:
    def log_posterior(node: ConditionalPosterior) -> float:
        try:
            return node.log_evidence() + adjustment.log_prior(node.theta)
        except ValueError:  # a covariance is singular out here
            return -np.inf

    return np.nan_to_num([*nodes.map(log_posterior, nodes.inverse)], nan=-np.inf)


def _weighted_nodes(
    posterior: ConditionalPosterior,
    adjustment: LaplaceAdjustment,
    root: Array,
    smooth: Smooth,
    generator: np.random.Generator,
) -> tuple[Posteriors, Array, Array, float, bool]:
    """Return the nodes' posteriors, offsets from the mode and weights; k, and `reliable`."""
    width = len(root)
    count, centre = _node_count(width), np.zeros(width)
    for _ in range(_ADAPTATIONS + 1):
        scores = _scores(count, width, generator, heavy=True)
        offsets = centre + scores @ root
        nodes = _conditioned(posterior, adjustment.around(offsets))
        target = _log_posteriors(nodes, adjustment)
        proposal = -(_FREEDOM + width) / 2 * np.log1p(np.square(scores).sum(axis=1) / _FREEDOM)
        (log_weights,), (k,) = smooth(np.minimum(proposal - target + target.max(), 700)[None])
        weights = np.exp(log_weights)
        effective = 1 / (weights @ weights)
        if effective > _AMPLE * count:
            # Weights so even have no tail to speak of, and a fit to it is mostly noise.
            return nodes, offsets, weights, k, True
        centre = weights @ offsets
        # The old proposal counts as a few nodes, so that a single heavy one cannot collapse it.
        spread = effective * (offsets - centre).T * weights @ (offsets - centre)
        root = np.linalg.cholesky((spread + width * root.T @ root) / (effective + width)).T
    return nodes, offsets, weights, k, k <= _PARETO_LIMIT and effective > _ENOUGH * count


def _coefficients(
    nodes: Posteriors, chosen: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the coefficients' means at some `chosen` nodes, (T, p), and deviations from those."""
    matrices = nodes.central.model.latent(nodes.central.theta)
    points = nodes.inverse[chosen]
    means, deviations = np.empty((2, len(chosen), matrices.design.shape[1]))
    distinct = np.unique(points) if means.size else points[:0]
    for point, gaussian in zip(distinct, nodes.map(lambda x: x.gaussian, distinct), strict=True):
        draws = np.flatnonzero(points == point)
        means[draws], deviations[draws] = gaussian.draw_coefficients(
            matrices, generator, len(draws)
        )
    return means, deviations


def nested_draws(
    posterior: ConditionalPosterior,
    total: int,
    smooth: Smooth | None,
    generator: np.random.Generator,
) -> NestedDraws:
    """Draw from the posterior of a model's weighted rows.

    Parameters
    ----------
    posterior : ConditionalPosterior
        Its model's draws of the hyperparameters are where the search for their mode starts.
    total : int
    smooth : callable or None
        None takes few nodes from the Laplace approximation: enough to start chains.
    generator : numpy.random.Generator
    """
    hyper, posterior = posterior.model.hyper, compressed(posterior)
    adjustment, origins = LaplaceAdjustment(hyper), np.arange(total) % len(hyper.draws)
    for _ in range(1 if posterior.closed_form else 2):  # the pseudo-observations follow the mode
        posterior = posterior.at(adjustment.mode(evidence := posterior.evidence()))
    if not adjustment.resolved or not len(adjustment.columns):
        sample = hyper.sample(_UNRESOLVED_NODES)
        nodes = _conditioned(posterior, thetas := adjustment.draws(evidence)[sample])
        chosen = generator.permutation(total) % len(sample)
        coefficients = np.add(*_coefficients(nodes, chosen, generator))
        exact = adjustment.resolved  # then there are no hyperparameters
        return NestedDraws(thetas[chosen], coefficients, sample[chosen], exact, np.nan, exact)

    root = adjustment.covariance_root(evidence)
    if smooth is None:
        scores = _scores(
            count := _node_count(len(root)) // _STARTING_SHARE, len(root), generator, heavy=False
        )
        # One node stands for many chains, so it must not lie beyond the middle of its stratum.
        scores = scores.clip(edge := special.ndtri(0.5 / count), -edge)
        nodes, k, reliable = (
            _conditioned(posterior, adjustment.around(offsets := scores @ root)),
            np.nan,
            False,
        )
        # In a funnel, chains are slow to leave a node that the Normal approximation overrates.
        ratios = _log_posteriors(nodes, adjustment) + np.square(scores).sum(axis=1) / 2
        weights = special.softmax(np.fmin(ratios - np.median(ratios), _MOST_LOG_RATIO))
    else:
        nodes, offsets, weights, k, reliable = _weighted_nodes(
            posterior, adjustment, root, smooth, generator
        )
    levels = (generator.permutation(total) + generator.random()) / total
    chosen = np.searchsorted(weights.cumsum()[:-1], levels)
    means, deviations = _coefficients(nodes, chosen, generator)

    # Each draw slides a little along the line to the nearest other node, so that no two are tied.
    used, first, places = np.unique(chosen, return_index=True, return_inverse=True)
    offsets = offsets[chosen]
    if len(used) > 1:
        whitened = np.linalg.solve(root.T, offsets[first].T).T
        distances, neighbours = (x[places, 0] for x in KDTree(whitened).query(whitened, [2]))
        reach = np.minimum(0.5, _LONGEST_JITTER / distances)
        shares = (reach * generator.uniform(-1, 1, total))[:, None]
        offsets, means = (x + shares * (x[first[neighbours]] - x) for x in (offsets, means))
    return NestedDraws(adjustment.around(offsets), means + deviations, origins, True, k, reliable)
