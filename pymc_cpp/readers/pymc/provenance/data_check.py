"""Find the training data that a fit's draws came from, and check that they did.

The sampler's record of its log density settles the matter. Without one, the draws are tested
against the density, which notices only errors of about half a posterior sd or more.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import stdtrit

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.errors import explained
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.fit import RESTORE_DATA
from pymc_cpp.readers.pymc.model.density import JointDensity
from pymc_cpp.readers.pymc.model.graph import ANOTHER_MODEL, ModelGraph
from pymc_cpp.readers.pymc.provenance.sources import Candidate, DataSources

UNCHECKED = "none"
_UNEVALUABLE = "The model cannot be evaluated at idata's draws with any data at hand"
_UNVERIFIED = (
    "The model's log density cannot be evaluated, so it is unproved that idata is its fit."
)
_COMPARED_DRAWS = 5
# In nats. A density that is off by so little moves the posterior by about as many sd.
_TOLERANCE, _SINGLE_TOLERANCE = 1e-3, 5e-2
_FEWEST_DRAWS, _MOST_DRAWS = 8, 200
_TEST_BUDGET = 1e8  # array elements: about a fifth of a second
_TESTED_CANDIDATES = 8
_FALSE_ALARMS = 1e-6
# In posterior sd: the least shift to report for MCMC, and for approximations such as ADVI.
_LEAST_SHIFT, _APPROXIMATE_SHIFT = 0.25, 1.5


@dataclass(frozen=True)
class DataCheck:
    """A fit joined to its training data, and the evidence for that.

    Attributes
    ----------
    graph : ModelGraph
    evidence : str
        For the attrs.
    warning : str
        A warning to give once the model has been read, or nothing.
    """

    graph: ModelGraph
    evidence: str
    warning: str = ""

    def explaining(self) -> AbstractContextManager[None]:
        """Blame the data for an unforeseen error, if the density could not be evaluated on them."""
        return (
            explained(_UNEVALUABLE, RESTORE_DATA) if self.warning == _UNVERIFIED else nullcontext()
        )

    def report(self) -> None:
        """Give the warning, if there is one and a stuck chain does not explain it."""
        if self.warning and not self.graph.fit.stuck:
            warn(self.warning)


@dataclass(frozen=True)
class _Account:
    """One account of where the draws came from."""

    graph: ModelGraph
    density: JointDensity
    candidate: Candidate

    def adopt(self, evidence: str, warning: str = "") -> DataCheck:
        held = self.candidate.held_by
        self.graph.data |= self.candidate.data
        self.graph.labels_from = next((x for x in ("fit", "model") if x in held), "nowhere")
        return DataCheck(self.graph, evidence, warning)

    def reproduces(self, record: Array, name: str | None = None) -> bool:
        """Compare with a record of shape (T,), up to a constant, which leaves the posterior be."""
        finite = np.flatnonzero(np.isfinite(record))
        distinct = finite[np.unique(record[finite], return_index=True)[1]]
        ranks = (np.arange(_COMPARED_DRAWS) + 0.5) / _COMPARED_DRAWS * len(distinct)
        draws = distinct[np.unique(ranks.astype(int))]
        data, theirs = self.candidate.data, record[draws]
        size = np.abs(theirs).max()

        def within(ours: Array, allowed: float) -> bool:
            # NumPyro records the negative.
            for gaps in (ours - theirs, ours + theirs):
                gaps = gaps[np.isfinite(gaps)]
                if len(gaps) == len(draws) and np.abs(gaps).max() <= allowed:
                    return True
                # One draw may be spared: a transform can saturate.
                near = np.abs(gaps[:, None] - gaps) <= allowed
                if near.sum(axis=1).max(initial=0) >= np.clip(len(draws), 2, _COMPARED_DRAWS - 1):
                    return True
            return False

        for density in self.density.roundings(data, draws):
            ours = density.at(data, draws, name)
            if within(ours, _TOLERANCE + 1e-9 * size):
                return True
            single = record.dtype == "float32" or self.density.single_precision
            if single and within(ours, _SINGLE_TOLERANCE + 1e-6 * size):
                return True
        return False

    def misplaced(self) -> list[str] | None:
        """Name the variables whose draws are off the posterior; None if that cannot be told.

        Under the posterior, the gradient of the log density has mean 0. Where the posterior is
        near Normal, its mean over its sd is the draws' shift in posterior sd.
        """
        fit, data = self.graph.fit, self.candidate.data
        if fit.size < _FEWEST_DRAWS or not self.density.testable:
            return None
        count = int(np.clip(_TEST_BUDGET / self.density.cost(data), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = np.unique(np.linspace(0, fit.size - 1, count).astype(int))
        *_, density = self.density.roundings(data, draws[:: max(len(draws) // _FEWEST_DRAWS, 1)])
        scores, owners = density.scores(data, draws)
        scores = scores[np.isfinite(scores).all(axis=1)]
        if len(scores) < max(len(draws) // 2, 3):
            return self.density.testable
        centred = scores - scores.mean(axis=0)
        squares = np.square(centred).sum(axis=0) + 1e-300
        memory = np.clip((centred[1:] * centred[:-1]).sum(axis=0) / squares, 0, 0.8)
        effective = np.maximum(len(scores) * (1 - memory) / (1 + memory), min(len(scores), 8))
        chance = -stdtrit(effective - 1, _FALSE_ALARMS / len(owners)) / np.sqrt(effective)
        shift = np.abs(scores.mean(axis=0)) / np.sqrt(squares / (len(scores) - 1))
        least = _LEAST_SHIFT if fit.from_mcmc else _APPROXIMATE_SHIFT
        return list(dict.fromkeys(owners[shift > np.maximum(chance, least)].tolist()))


def _has_several_steps(graph: ModelGraph, records: Sequence[Array]) -> bool:
    """Tell whether other steps may have moved a draw after its density was recorded."""
    foreign = {"accepted", "nstep_in", "p_jump", "scaling", "variable_inclusion"} & set(
        graph.fit.statistics.values()
    )
    discrete = any("float" not in rv.dtype for rv in graph.model.free_RVs)
    return bool(foreign) or discrete or len(records) > 1


def _refuse_interventions(graph: ModelGraph) -> None:
    model = graph.model
    random = {x.name for x in [*model.free_RVs, *model.deterministics, *model.potentials]}
    for name, draws in graph.fit.posterior.data_vars.items():
        if name in model.named_vars and name not in random and draws.std("draw").any():
            raise ValueError(
                f"idata has draws of {name!r}, but the model fixes it, as after pm.do. CPP would "
                "fit the other coefficients anew. Pass the model that was sampled as model=, or "
                "sample this one."
            )


def _evaluable(accounts: Iterable[_Account]) -> Iterator[_Account]:
    for account in accounts:
        with suppress(Exception):  # sizes or group numbers do not go together
            account.density.at(account.candidate.data, np.zeros(1, dtype=int))
            yield account


def _by_test(accounts: list[_Account], name: str, disputed: list[str], mend: str) -> DataCheck:
    """Choose among accounts by the test of the draws, and by any stored log likelihood."""
    fit = accounts[0].graph.fit
    stored = fit.beside_draws(fit.log_likelihood.get(name))

    def agrees(account: _Account) -> bool | None:
        rows = account.candidate.data[account.graph.placeholder[name]].size
        if stored is None or stored.shape[1] not in (1, rows) or not account.density.has(name):
            return None
        return account.reproduces(stored.sum(axis=1), name)

    # The log likelihood may have been computed later, on other data, so it cannot settle alone.
    agreements = [agrees(account) for account in accounts]
    failures = []
    for i in sorted(range(len(accounts)), key=lambda i: not agreements[i]):
        misplaced = accounts[i].misplaced()
        if misplaced:
            failures.append((i, misplaced))
        elif agreements[i]:
            return accounts[i].adopt("log likelihood")
        elif agreements[i] is False and not any(agreements):
            warning = f"The model and its data do not reproduce the log_likelihood group. {mend}"
            return accounts[i].adopt("failed", warning)
        elif misplaced is not None:
            return accounts[i].adopt("test of the draws")
        elif not disputed:
            return accounts[i].adopt(UNCHECKED)
    if disputed:
        raise _disputed(disputed)
    best, misplaced = min(failures)
    return accounts[best].adopt("failed", far_from_posterior(misplaced, mend))


def far_from_posterior(names: Sequence[str], mend: str = RESTORE_DATA) -> str:
    """Word the warning of draws that fail a test."""
    return (
        f"The draws of {list(names)} are far from the posterior that this model and its data "
        f"imply, and CPP follows the model. Either the fit did not converge, or it comes from "
        f"another model or other data. {mend}"
    )


def _disputed(names: list[str]) -> ValueError:
    return ValueError(
        f"idata observed other values of {names} than the model holds. {ANOTHER_MODEL}"
    )


def check_data(versions: Sequence[ModelGraph], name: str, training: Table | None) -> DataCheck:
    """Join a fit to the data that it came from, or raise an error.

    Parameters
    ----------
    versions : sequence of ModelGraph
        One model with the ways to read its draws, the likeliest first.
    name : str
        The observed variable whose log likelihood may be stored.
    training : Table, optional
        A further source of data.
    """
    fit = versions[0].fit
    _refuse_interventions(versions[0])
    records, tried = fit.log_densities(), []
    for graph in versions:
        density, sources = JointDensity(graph), DataSources(graph, training)
        for variable in density.sampled:
            graph.draws(variable)  # raises an error if the shapes are another model's
        for candidate in sources.candidates():
            tried.append(account := _Account(graph, density, candidate))
            with suppress(Exception):  # sizes or group numbers do not go together
                if density.whole and any(map(account.reproduces, records)):
                    return account.adopt("sampler's log density")

    mend = RESTORE_DATA + (
        f" The model's pm.Data are {sources.names()}." if sources.names() else ""
    )
    accounts = list(islice(_evaluable(tried), _TESTED_CANDIDATES))
    binding = bool(records) and density.whole and not _has_several_steps(graph, records)
    if sources.disputed and (not accounts or binding):
        raise _disputed(sources.disputed)
    if not accounts and len(tried) == 1:  # the reader may find a more telling cause
        return tried[0].adopt(UNCHECKED, _UNVERIFIED)
    if not accounts:
        raise ValueError(f"{_UNEVALUABLE}. {mend} Otherwise: {ANOTHER_MODEL}")
    if binding and not density.left_out:
        raise ValueError(
            "The draws did not come from this model with any data at hand: none gives the log "
            f"density that the sampler recorded. {mend} If this is another model, or has other "
            "priors, pass the one that was sampled as model=. If you changed the draws on "
            "purpose, drop the sample_stats group."
        )
    data_check = _by_test(accounts, name, sources.disputed, mend)
    if binding and not data_check.warning:
        warning = (
            "The model and its data do not give the log density that the sampler recorded. That "
            f"is harmless if {density.left_out} were sampled, and dropped since. Otherwise: {mend}"
        )
        return DataCheck(data_check.graph, data_check.evidence, warning)
    return data_check
