"""The general route: PyMC's own samplers, with the terms of some rows masked.

The worst rows by the user's draws are masked, since errors hide one another. Then the model is
refitted and all rows are judged by `tails`, until just the suspects are masked.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._known_rows import read_known_rows
from pymc_cpp._preparation import Attrs
from pymc_cpp._results import advice, report
from pymc_cpp._review import FALSE_LEADS, with_users_word
from pymc_cpp._routes.base import WITH_MISSING, Conditioned, Route
from pymc_cpp._tables import Table
from pymc_cpp._tables.row_numbers import count_numbered, unnamed
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.errors import explained
from pymc_cpp._util.slices import thinning
from pymc_cpp._util.warning import warn
from pymc_cpp.core.review.misfit import one_sided
from pymc_cpp.core.robust import tails
from pymc_cpp.core.robust.proposers import TRIMMED
from pymc_cpp.core.robust.scans import far_values
from pymc_cpp.readers.choice import is_bambi
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.pymc.model.distributions import choose_response
from pymc_cpp.readers.pymc.model.forests import is_bart
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.plain_tensors import plain_model
from pymc_cpp.readers.pymc.provenance.data_check import check_data
from pymc_cpp.readers.pymc.variables.graph_draws import GraphDraws, derived_elsewhere
from pymc_cpp.readers.variables import Draws, Terms
from pymc_cpp.refit.likelihood import RowLikelihood
from pymc_cpp.refit.sampler import Fill, Refitter

_SHORT = 250  # steps of tuning and draws, in each of two chains: enough to judge a row
_MOST_REFITS, _EDGE, _UNUSUAL = 4, 0.2, 3.0  # the last two are a probability and a score
_SCORED_DRAWS, _SCORED_VALUES = (40, 400), 2**22  # the latter in one array, if that leaves enough
_TURNS = 8  # where rows are coupled, the masked ones are put back in so many far-apart sets
_FAILED = "The model could not be refitted", "Drop the rows from the data, and sample it yourself."


class GeneralRoute(Route):
    """Needs only a log-likelihood for each row. `why` says why the fast route does not serve."""

    def __init__(
        self,
        fit: Fit,
        model: Any,
        var_name: str | None,
        training: Table | None,
        word: tuple[Any, Any, Any],
        why: str,
        *,
        progressbar: bool,
    ) -> None:
        self._why = why
        self._tidy: Callable[[xr.Dataset], xr.Dataset] = lambda x: x
        versions, index = [fit], training.index if training else None
        with explained("The model could not be read", "Check that it is the one that was sampled."):
            if tidied := is_bambi(model):
                from pymc_cpp.readers.bambi import draws

                model = (spec := draws.built(model)).backend.model
                versions, index = (
                    draws.versions_of_draws(fit, spec),
                    draws.training_rows(spec).index,
                )
            graphs = [ModelGraph(plain_model(model), x) for x in versions]
            self.name, rv = choose_response(graphs[0], var_name)
            check = check_data(graphs, rv.name, None if tidied else training)
            with check.explaining(), np.errstate(all="ignore"):
                self._likelihood = RowLikelihood(check.graph, self.name, rv)
                self._refit = Refitter(self._likelihood, progressbar=progressbar)
        check.report()
        if fit.stuck:
            warn(f"{fit.stuck} Until then, distrust the result.")
        self._graph, self.labels = check.graph, self._likelihood.labels
        if tidied:
            self._tidy = partial(draws.tidied, spec, fit, check.graph.fit)
        # Rows that the model only numbers take the labels that they have in the user's table.
        numbers, indexed = tidied or unnamed(self.labels), False
        if index is not None and numbers and self.labels.isin(range(len(index))).all():
            self.labels = index.to_flat_index()[self.labels].rename(self.labels.name)
            indexed = tidied or bool(training and training.labels())
        self.numbered = 0 if indexed else count_numbered(self.labels, fit.posterior.indexes)
        self.known = read_known_rows(self.labels, *word, numbered=self.numbered)
        self._tune = int(fit.posterior.attrs.get("tuning_steps") or 4 * _SHORT)

    def _sample(self, kept: Array, seed: int, **sizes: int) -> Any:
        if not self._refit.count:
            report.logger.info(f"Refitting the model with PyMC, since {self._why}")
        with explained(*_FAILED):
            return self._refit(kept, seed, **sizes)

    @np.errstate(all="ignore")
    def _judge(self, draws: Draws, fill: Fill | None, kept: Array) -> tuple[Array, Array | None]:
        """Return the rows' `loo_scores`, and any simulated responses, (S, n, size)."""
        likelihood, responses = self._likelihood, self._likelihood.responses
        count = np.clip(_SCORED_VALUES // responses.size, *_SCORED_DRAWS)
        chosen = thinning(len(next(iter(draws.values()))), count)
        draws = {name: x[chosen] for name, x in draws.items()}
        filled = fill(chosen) if fill else None
        densities, masked = likelihood.at(draws, filled), np.flatnonzero(~kept)
        for turn in range(min(_TURNS, len(masked)) if filled is not None else 0):
            rows = np.isin(np.arange(len(kept)), masked[turn::_TURNS])
            restored = np.where(rows[:, None], responses, np.asarray(filled))
            densities[:, rows] = likelihood.at(draws, restored)[:, rows]
        if (replicates := likelihood.replicates(draws)) is not None:
            reference = tails.Reference.of_replicates(likelihood.at(draws, replicates))
        else:
            reference = tails.Reference.of_other_rows(densities, responses.shape[1], 1 - TRIMMED)
        discrete = responses.dtype.kind != "f"
        return tails.loo_scores(densities, reference, kept, discrete=discrete), replicates

    def _without(self, masked: Array) -> tuple[Array, Array | None]:
        """Judge all rows by a short refit, or by the user's own draws if none is masked."""
        if not masked.any():
            return self._by_own_draws
        sizes = {"draws": _SHORT, "tune": min(self._tune, 2 * _SHORT), "chains": 2}
        refit = self._sample(~masked, 0, **sizes)  # with one seed, all calls drop the same rows
        return self._judge(refit.draws, refit.fill, ~masked)

    @cached_property
    def _own_draws(self) -> Draws:
        return {x: self._graph.draws(x) for x in self._graph.free}

    @cached_property
    def _by_own_draws(self) -> tuple[Array, Array | None]:
        return self._judge(self._own_draws, None, np.ones(len(self.labels), dtype=bool))

    @cached_property
    def _findings(self) -> tuple[Array, Array, Array | None]:
        """The probabilities, the scores and the replicates."""
        drop, free = self.known.drop, ~(self.known.drop | self.known.keep) & self.known.detect
        masked = drop
        if free.any():
            ranks = np.argsort(np.argsort(-self._by_own_draws[0] * free))
            worst = ranks < TRIMMED * free.sum()
            # A flexible model can absorb a gross error so well that only its value shows it.
            far = [x for column in self._likelihood.responses.T for x in far_values(1.0 * column)]
            masked = drop | (
                free & np.any([worst, *(x for x in far if x.mean() < TRIMMED)], axis=0)
            )
        for _ in range(_MOST_REFITS):
            scores, replicates = self._without(masked)
            amounts = (
                replicates[..., 0] if replicates is not None and self._likelihood.has_mean else None
            )
            signed = tails.signed(scores, self._likelihood.responses[:, 0], amounts)
            probability = tails.error_probability(signed, self.known)
            # A suspect stays masked, so that it cannot hide itself again. A row near the edge
            # could change sides for ever by Monte Carlo error, so it is allowed either.
            suspect = drop | free & ((probability > _EDGE) | tails.far_out(scores, FALSE_LEADS))
            if np.all(np.where(masked, suspect | (scores > _UNUSUAL), probability < 1 - _EDGE)):
                break
            masked = suspect
        else:
            advice.warn_of_unsettled_rows()
        return probability, scores, replicates

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The responses, and the mean and the sd of right ones; NaN where those mean nothing."""
        responses, replicates = self._likelihood.responses, self._findings[2]
        observed = expected = sd = np.full(len(responses), np.nan)
        if responses.shape[1] == 1:
            observed = responses[:, 0].astype(float)
            if replicates is not None and self._likelihood.has_mean:
                expected, sd = replicates.mean(axis=0)[:, 0], replicates.std(axis=0)[:, 0]
        return observed, expected, sd

    def _sides(self) -> Array:
        observed, expected, _ = self._moments
        sides = np.where(observed > expected, "above what is expected", "below what is expected")
        return np.where(np.isnan(expected), "from what is expected", sides)

    def find(self, use: str) -> Array:
        """See `Route`."""
        searched = self.known.detect or use == "flags"
        dropped = self._findings[0] > 0.5 if searched else self.known.drop
        if not dropped.any():
            return dropped
        responses, found = self._likelihood.responses, dropped & ~self.known.drop
        kinds = self._sides() if searched else np.full(len(dropped), "")
        values = responses[:, 0] if self._likelihood.has_mean else np.full(len(dropped), np.nan)
        report.log_dropped(
            self.labels,
            values,
            dropped,
            np.where(found, np.char.add("far ", kinds), "by your word"),
        )
        if found.any() and np.isfinite(self._moments[1]).all():
            above = self._moments[0] > self._moments[1]
            if misfits := one_sided(found, above):
                report.warn_of_misfit(self.labels, found, misfits, (), None)
        advice.warn_if_no_majority(dropped[~self.known.drop])
        return dropped

    def columns(self) -> dict[str, Array]:
        """See `Route`."""
        probability, scores, _ = self._findings
        listed = (probability > 0.5) | tails.far_out(scores, FALSE_LEADS)
        reason = np.where(listed, np.char.add("response is far ", self._sides()), "")
        columns = dict(zip(("observed", "expected", "sd"), self._moments, strict=True))
        columns |= {"probability": probability, "reason": with_users_word(reason, self.known)}
        return columns | {"leverage": np.full(len(scores), np.nan)}

    def condition(self, kept: Array, generator: np.random.Generator) -> Conditioned:
        """See `Route`."""
        graph, total = self._graph, self._graph.fit.size
        chains = max(graph.fit.posterior.sizes["chain"], 2)  # one would have no R-hat
        sizes = {"draws": max(-(-total // chains), _SHORT), "tune": self._tune, "chains": chains}
        refit = self._sample(kept, int(generator.integers(2**30)), **sizes)
        chosen = np.arange(total) * refit.fit.size // total
        draws = {name: x[chosen] for name, x in refit.draws.items()}
        diagnostics, doubt = refit.diagnostics()
        if self._likelihood.copied(~kept):
            doubt += (
                " The dropped responses are also among the predictors, as lags are, and there they "
                "cannot be removed. Drop the rows that hold them too."
            )
        if derived_elsewhere(graph, self._likelihood.rv):
            doubt += (
                " Another observed variable depends on data that were computed from the dropped "
                "responses. Compute those in the model, from the observed variable itself."
            )
        layout = GraphDraws(graph, self._likelihood.rv, kept)
        advice.warn_of_row_summaries(layout.still_with_all_rows())
        advice.warn_of_old_trees([name for name, rv in graph.free.items() if is_bart(rv)])
        attrs = {"method": "a refit by PyMC, with the dropped rows masked"} | diagnostics
        if refit.fill:
            attrs["method"] = WITH_MISSING
        terms = self._terms(refit.draws, refit.fill, chosen)
        posterior = self._tidy(layout.posterior(draws, generator))
        return Conditioned(posterior, attrs, doubt.strip(), terms)

    def _terms(self, draws: Draws, fill: Fill | None, chosen: Array) -> Terms:
        return lambda run: self._likelihood.at(
            {name: x[chosen[run]] for name, x in draws.items()}, fill(chosen[run]) if fill else None
        )

    def own_terms(self) -> Terms:
        """See `Route`."""
        return self._terms(self._own_draws, None, np.arange(self._graph.fit.size))

    def attrs(self) -> Attrs:
        """See `Route`."""
        return {"route": "general", "refits": self._refit.count}
