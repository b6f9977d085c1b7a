"""Sort a model's free variables into coefficients, which are integrated out, and the rest."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp.readers.fit import UnsupportedError
from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.forests import is_bart
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL, ModelGraph
from pymc_cpp.readers.pymc.model.imputation import IMPUTED
from pymc_cpp.readers.pymc.model.priors import Factor, gaussian_factor, is_flat


class NotLinearError(ValueError):
    """A mean is linear in none of its parameters."""


@dataclass(frozen=True)
class Roles:
    """The part that each free variable plays in the latent Gaussian model.

    Attributes
    ----------
    exact : list of str
        Coefficients whose prior is Gaussian or flat.
    approximate : list of str
        Coefficients with any other prior.
    factors : list of Factor
        The Gaussian terms, other than the likelihood, that involve coefficients.
    hyper : list of str
        The variables that those terms and the likelihood take from the draws.
    from_draws : bool
        Whether the mean has no coefficients, and is known only by its draws.
    """

    exact: list[str]
    approximate: list[str]
    factors: list[Factor]
    hyper: list[str]
    from_draws: bool = False

    @property
    def coefficients(self) -> list[str]:
        """All coefficients, in the order of the design's columns."""
        return self.exact + self.approximate


class _AffinityTest:
    """Tests by evaluation, near a draw and far from it, whether means are affine in variables."""

    def __init__(self, graph: ModelGraph, factors: list[Factor]) -> None:
        self._graph = graph
        means = [factor.mean for factor in factors]
        self._point = graph.point(graph.needs(*means), 0)
        try:
            self._program = Program(means).bind(graph.data)
            self._origin = self._program(self._point)
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The model cannot be evaluated at idata's draws ({error}). {ANOTHER_MODEL}"
            ) from error

    def __call__(self, names: list[str]) -> bool:
        generator = np.random.default_rng(0)
        direction = {}
        for name in names:
            draws = self._graph.draws(name)
            size = np.abs(draws[:50]).max() or 1.0
            direction[self._graph.placeholder[name]] = size * generator.normal(size=draws.shape[1:])

        def change(step: float) -> list[np.ndarray]:
            moved = {x: self._point[x] + step * d for x, d in direction.items() if x in self._point}
            means = self._program(self._point | moved)
            return [mean - 1.0 * origin for mean, origin in zip(means, self._origin, strict=True)]

        try:
            far = change(1e3)
            with np.errstate(all="ignore"):
                return all(
                    np.abs(actual - slope * (step / 1e3)).max()
                    <= 1e-10 * (np.abs(origin).max() + np.abs(slope).max() * abs(step) / 1e3)
                    < np.inf
                    for step in (-1e3, 0.7)
                    for actual, slope, origin in zip(change(step), far, self._origin, strict=True)
                )
        except (ValueError, IndexError, AssertionError):  # a kernel or an index refuses such values
            return False


def roles_from_draws(graph: ModelGraph, observed_var: ObservedVariable) -> Roles:
    """Leave the whole mean to its draws. Only the rest of the likelihood has hyperparameters."""
    others = [observed_var.factor.scale, *(observed_var.shape if observed_var.link else [])]
    return Roles([], [], [], graph.needs(*others), from_draws=True)


def assign_roles(graph: ModelGraph, observed_var: ObservedVariable) -> Roles:
    """Find the largest set of variables in which the model is Gaussian, or nearly so."""
    model, target = graph.model, observed_var.factor
    imputed = observed_var.name + IMPUTED
    gaussian: dict[str, Factor] = {}
    parents: dict[str, set[str]] = {}
    for rv in [*graph.free.values(), *model.observed_RVs]:
        if rv is observed_var.rv or rv.name == imputed:
            continue
        if (factor := gaussian_factor(graph, rv)) is not None:
            gaussian[rv.name] = factor
        parents[rv.name] = graph.parents(rv)

    scales = [target.scale, *(factor.scale for factor in gaussian.values())]
    in_scales = graph.uses(*scales, *observed_var.shape)
    in_mean = graph.uses(target.mean)
    if any(is_bart(graph.free[name]) for name in in_mean):
        raise NotLinearError
    upstream = set(in_mean)
    for name in reversed(graph.free):
        if name in upstream and name in gaussian:
            upstream |= graph.uses(gaussian[name].mean)

    conjugate = {name for name in graph.free if name in gaussian or is_flat(graph, name)}
    candidates = [
        name
        for name, rv in graph.free.items()
        if name in (upstream if name in conjugate else in_mean) - in_scales
        and rv.dtype.startswith("float")
        and not name.endswith(IMPUTED)
    ]
    candidates.sort(key=lambda name: (name not in conjugate, -graph.draws(name)[0].size))
    is_affine = _AffinityTest(graph, [target, *gaussian.values()])
    chosen = list(candidates)
    if not is_affine(chosen):
        chosen = []
        for name in candidates:
            if is_affine([*chosen, name]):
                chosen.append(name)

    # A Potential, or a child that is not read as Gaussian, makes its parents not Gaussian either.
    inexact = graph.uses(*graph.copy(*graph.potentials)) | (set(chosen) - conjugate)
    for name in reversed(list(parents)):
        if name not in gaussian or (name in inexact and name in chosen and name in in_mean):
            inexact |= parents[name]
    exact = [name for name in graph.free if name in chosen and name not in inexact]
    approximate = [name for name in graph.free if name in set(chosen) & inexact & in_mean]
    coefficients = {*exact, *approximate}
    if not in_mean and not target.dense:
        raise UnsupportedError(
            f"The mean of {observed_var.name!r} has no parameter, so no row can move a prediction. "
            "Give it one."
        )
    if not (coefficients & in_mean) and not target.dense:
        raise NotLinearError(f"The mean of {observed_var.name!r} is linear in none of {in_mean}.")

    factors = [
        factor
        for name, factor in gaussian.items()
        if name in exact or (name not in approximate and graph.uses(factor.mean) & coefficients)
    ]
    used = [x for factor in [target, *factors] for x in (factor.mean, factor.scale)]
    used += [graph.placeholder[factor.name] for factor in factors]
    used += observed_var.shape if observed_var.link else []
    hyper = [name for name in graph.needs(*used) if name not in coefficients]
    return Roles(exact, approximate, factors, hyper)
