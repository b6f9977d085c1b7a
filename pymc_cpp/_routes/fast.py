"""The fast route: a latent Gaussian reading of the model, which needs no new sampling."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_cpp._preparation import Attrs, checked_robust_fit
from pymc_cpp._results import advice
from pymc_cpp._results.pareto import pareto_smooth
from pymc_cpp._routes.base import Conditioned, Route
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.model.likelihoods.circular import VonMises, nearest_turn
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.review.expected import clean_moments
from pymc_cpp.core.robust.driver import KnownRows
from pymc_cpp.core.sampling.hamiltonian import CHAINS, correct
from pymc_cpp.core.sampling.nested import nested_draws
from pymc_cpp.readers import ModelSpecification
from pymc_cpp.readers.fit import UnsupportedError
from pymc_cpp.readers.variables import Draws, Terms, Variables


class FastRoute(Route):
    """Searches the accounts of the data, and conditions in closed form or by short chains.

    Parameters
    ----------
    specification : ModelSpecification
    known : KnownRows
    total : int
        The number of draws.
    general : callable, optional
        Given the reason, opens the route that takes over where a posterior fails its check.
    """

    def __init__(
        self,
        specification: ModelSpecification,
        known: KnownRows,
        total: int,
        general: Callable[[str], Route] | None,
        *,
        progressbar: bool,
    ) -> None:
        self.name, self.labels, self.known = specification.name, specification.labels, known
        self.numbered = specification.numbered
        self._specification, self._total, self._progressbar = specification, total, progressbar
        self._open_general = general
        self._general: Route | None = None

    @contextmanager
    def _working(self) -> Iterator[None]:
        # A likelihood is often evaluated far in its tails.
        with single_threaded_blas(), progress_bar(self._progressbar), np.errstate(all="ignore"):
            yield

    def find(self, use: str) -> Array:
        """See `Route`."""
        with self._working():
            plain = central_posterior(self._specification.model)
            self._robust, self._review = checked_robust_fit(
                self._specification, plain, self.known, use
            )
            if use == "posterior":
                self._review.warn_of_held_effects()
        return self._robust.findings.outlier

    def columns(self) -> dict[str, Array]:
        """See `Route`."""
        with self._working():
            reason = self._review.reasons(kept_too=True)
            expected, sd, leverage = clean_moments(self._robust)
        observed = self._specification.model.response
        if self._specification.attrs["likelihood"] == VonMises.__name__:
            observed, expected = nearest_turn(observed, 0.0), nearest_turn(expected, 0.0)
        columns = {"observed": observed, "expected": expected, "sd": sd, "reason": reason}
        return columns | {"probability": self._robust.findings.probability, "leverage": leverage}

    @cached_property
    def _variables(self) -> Variables:
        assert self._specification.variables is not None
        return self._specification.variables()

    def condition(self, kept: Array, generator: np.random.Generator) -> Conditioned:
        """See `Route`."""
        with self._working():
            start = self._robust.posterior.model.hyper.draws
            free, attrs, doubt = _draw(self._variables, kept, start, self._total, generator)
        if self._variables.shares_responses:
            doubt = f"The dropped responses still enter another observed variable. {doubt}".strip()
        if doubt and self._open_general is not None and self._general is None:
            with suppress(UnsupportedError):  # as where all rows have one density
                self._general = self._open_general(f"the fast posterior failed its check. {doubt}")
        if doubt and self._general and len(self._general.labels) == len(kept):
            result = self._general.condition(kept, generator)
        else:
            with self._working():
                advice.warn_of_row_summaries(self._variables.still_with_all_rows(kept))
                if self._variables.one_density:
                    advice.warn_of_conditionals(self.name)
                posterior = self._variables.posterior(free, kept, generator)
                result = Conditioned(posterior, attrs, doubt, self._variables.terms(free, kept))
        if self._robust.pinned:  # that has had its own warning, and no refit can mend it
            result.attrs["trusted"] = 0
        return result

    def own_terms(self) -> Terms:
        """See `Route`."""
        return self._variables.terms(None, np.ones(len(self.labels), dtype=bool))

    def attrs(self) -> Attrs:
        """See `Route`."""
        attrs = self._general.attrs() if self._general else {}
        return attrs if attrs.get("refits") else {"route": "fast", "refits": 0}


def _draw(
    variables: Variables, kept: Array, start: Array, total: int, generator: np.random.Generator
) -> tuple[Draws, Attrs, str]:
    """Return draws of the free variables, how they were made, and any reason to doubt them."""
    model = variables.model.with_draws(start)
    posterior = central_posterior(replace(model, weights=model.case_weights * kept))
    smooth = pareto_smooth if variables.exact else None
    nested = nested_draws(posterior, max(total, CHAINS), smooth, generator)
    free = variables.free(nested.theta, nested.coefficients, nested.origins)
    uncorrected = {name: draws[:total] for name, draws in free.items()}
    if variables.exact and nested.reliable:
        method = "importance sampling of the hyperparameters, and exact draws of the coefficients"
        return uncorrected, {"method": method, "pareto_k": nested.pareto_k}, ""

    try:
        density = variables.density(kept)
        starts = density.forward({name: draws[:CHAINS] for name, draws in free.items()})
        forget = bool(variables.others) or not nested.resolved
        corrected = correct(density, starts, total, generator, forget=forget)
    except ValueError as error:
        return (
            uncorrected,
            {"method": "a Normal approximation"},
            f"It could not be checked. {error}",
        )
    doubt, doubtful = "", corrected.doubtful
    if doubtful.any():
        names = list(dict.fromkeys(density.owners[doubtful].tolist()))
        doubt = f"The draws of {names} had not settled when their correction ended."
    method = "a Normal approximation, corrected by short chains of Hamiltonian Monte Carlo"
    return density.backward(corrected.draws), {"method": method}, doubt
