"""For a mean that is known only by its draws: move those to where a fit without some rows lies."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.posterior.principal_components import PrincipalComponents
from pymc_cpp.core.sampling.hamiltonian import CHAINS, correct
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.variables.graph_variables import GraphVariables
from pymc_cpp.readers.pymc.variables.kept_density import KeptDensity
from pymc_cpp.readers.variables import Draws

_RUNS = 5  # gross errors leave the draws hundreds of sd away, which is too far for one
# A chain this far below the best ones, in the sd that a Normal's log density has, starts again.
_BEST, _STRAY = 0.95, 7.0
_CLIMBS, _FEW_PARAMETERS = 4, 10  # more are mostly a hierarchy, whose mode lies far from its mass


def _highest_mode(density: KeptDensity, generator: np.random.Generator) -> tuple[Array, float]:
    """Climb from starts like a sampler's, since errors can lead the user's to another mode."""
    size = len(density.owners)
    if size > _FEW_PARAMETERS:
        return np.zeros(size), -np.inf

    def depth(point: Array) -> tuple[float, Array]:
        (height,), (slope,) = density(point[None])
        return (-height, -slope) if np.isfinite(height + slope.sum()) else (np.inf, 0 * point)

    starts = generator.uniform(-1, 1, (_CLIMBS, size))
    best = min((minimize(depth, x, jac=True) for x in starts), key=lambda x: x.fun)
    return best.x, -best.fun


@np.errstate(all="ignore")
def moved_draws(graph: ModelGraph, observed_var: ObservedVariable, kept: Array) -> Draws | None:
    """Run short chains from a graph's draws; return None if that fails or does not settle."""
    generator, total = np.random.default_rng(0), graph.fit.size
    chosen = np.linspace(0, total - 1, CHAINS).astype(int)
    try:
        density = KeptDensity(graph, observed_var, kept)
        starts = density.forward({name: graph.draws(name)[chosen] for name in graph.free})
        mode, peak = _highest_mode(density, generator)
        for _ in range(_RUNS):
            corrected = correct(density, starts, max(total, CHAINS), generator, forget=True)
            ends = corrected.draws[np.linspace(0, len(corrected.draws) - 1, CHAINS).astype(int)]
            heights = density(ends)[0]
            top = max(np.quantile(heights, _BEST), peak)
            near = heights > top - _STRAY * (1 + np.sqrt(len(mode) / 2))
            if near.all() and not corrected.doubtful.any():
                return density.backward(corrected.draws[:total])
            if near.sum() > len(mode):
                starts = ends[np.resize(np.flatnonzero(near), CHAINS)]
            else:  # the chains' metric does not depend on the size of this spread
                starts = mode + 1e-3 * generator.standard_normal(ends.shape)
    except (ValueError, NotImplementedError, TypeError):  # there is no gradient
        return None
    return None


@dataclass
class ScoreVariables(GraphVariables):
    """The `Variables` of a model whose coefficients are the scores of some `components`.

    Those were found from the draws in `source`.
    """

    source: ModelGraph
    components: PrincipalComponents

    def free(self, theta: Array, coefficients: Array, origins: Array) -> Draws:
        """Move each unbounded variable along its regression on the scores."""
        draws, scores = self.components.draws, self.components.scores
        chosen = np.random.default_rng(0).permutation(len(origins)) % len(draws)
        free = super().free(theta, coefficients[:, :0], origins)
        for name in self.others:
            rv, own = self.graph.free[name], self.source.draws(name)[draws]
            free[name] = own[chosen]
            if "float" in rv.dtype and self.graph.model.rvs_to_transforms[rv] is None:
                slopes = np.tensordot(scores.T, own, 1) / len(draws)
                free[name] += np.tensordot(coefficients - scores[chosen], slopes, 1)
        return free
