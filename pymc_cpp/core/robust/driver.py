"""Robust mode from start to end.

1. EM weights the rows, at the central draw of the hyperparameters.
2. The hyperparameters' mode is found under those weights, and EM runs again there, until both rest.
3. Sets of rows that may be wrong together are each given a shift, and steps 1 and 2 are repeated.
   A set that raises the evidence by enough is set aside.
4. The user's draws are moved to the Laplace approximation around the mode.
5. Wells that a prediction would rest on are centred on the plug-in. CPP then runs on that model.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.posterior.laplace import LaplacePosterior
from pymc_cpp.core.robust import row_sets
from pymc_cpp.core.robust.em import CLOSE, OutlierDiagnostics, OutlierModel, diagnose
from pymc_cpp.core.robust.gross_errors import GrossErrorModel
from pymc_cpp.core.robust.laplace_adjustment import FAR, LaplaceAdjustment
from pymc_cpp.core.robust.noise_mixture import NoiseMixtureModel
from pymc_cpp.core.robust.row_sets import Proposal, RowSet, union

CENTRED_LEVERAGE = 0.25
"""CPP pulls a prediction towards what it would be without the rows that it rests on, by about
their leverage times its sd. Above this leverage, robust mode centres a row's well on the mean."""
_ROUNDS, _SET_ROUNDS, _TRIALS, _RESCANS = 4, 5, 2, 2
_FLAGGED_ALREADY = 0.9  # the share of a set's rows at which trying it would change little
_COMPARED_ROWS = 200
_CURVE_COLUMNS = 10  # with more, the coefficients can follow the clean rows by themselves
_ERROR_SHARE = 0.1  # the most that routine data have (Hampel et al., 1986)
_FREE_SHIFT = 10.0  # a group's shift gets a prior this many times its size, to leave no pull


def _kept(model: LatentGaussianModel, aside: Sequence[RowSet]) -> Array:
    return model.case_weights * ~union(len(model.response), [x for x in aside if x.kind != "group"])


def outlier_model(posterior: ConditionalPosterior, aside: Sequence[RowSet] = ()) -> OutlierModel:
    """Return the model of errors that suits a posterior's likelihood, with some sets aside."""
    n = len(posterior.model.response)
    kept = _kept(posterior.model, aside)
    if isinstance(posterior, LaplacePosterior):
        return GrossErrorModel(posterior, kept, ~union(n, aside))
    return NoiseMixtureModel(posterior.model, posterior.theta, kept)


@dataclass(frozen=True)
class Hypothesis:
    """Which rows are wrong, with EM and the hyperparameters at rest.

    Attributes
    ----------
    outliers : OutlierModel
    diagnostics : OutlierDiagnostics
    adjustment : LaplaceAdjustment or None
        None if the user's draws of the hyperparameters still hold.
    sets : tuple of RowSet
        Those that are set aside.
    rival : ndarray of bool, shape (n,), optional
        The outliers of another hypothesis that is about as good, and predicts otherwise.
    """

    outliers: OutlierModel
    diagnostics: OutlierDiagnostics
    adjustment: LaplaceAdjustment | None
    sets: tuple[RowSet, ...] = ()
    rival: Array | None = None

    @cached_property
    def flags(self) -> Array:
        """The rows that are wrong, singly or in a set."""
        return self.diagnostics.outlier | union(len(self.diagnostics.outlier), self.sets)

    def error_probability(self) -> Array:
        """Return each row's probability of being wrong, singly or in a set."""
        singly = self.outliers.error_probability(self.diagnostics.best)
        return np.max([singly, *(x.rows * x.probability for x in self.sets)], axis=0)

    @cached_property
    def posterior(self) -> ConditionalPosterior:
        """Of the weighted rows, at the mode of the hyperparameters or else at the central draw."""
        posterior = self.outliers.posterior(self.diagnostics)
        return posterior if self.adjustment is None else posterior.at(self.adjustment.found)

    def log_evidence(self) -> float:
        """Return the log density of the rows and of the hyperparameters at which EM ran."""
        fit, hyper = self.diagnostics.best, self.outliers.plain.model.hyper
        adjustment = self.adjustment or LaplaceAdjustment(hyper)
        theta = self.outliers.hyperparameters(fit)
        return self.outliers.log_evidence(fit) + adjustment.log_prior(theta)


def _settle(hypothesis: Hypothesis, rounds: int = _ROUNDS) -> Hypothesis:
    """Alternate between the hyperparameters and EM, if the user's draws no longer hold."""
    outliers, diagnostics, adjustment = (
        hypothesis.outliers,
        hypothesis.diagnostics,
        hypothesis.adjustment,
    )
    hyper = outliers.plain.model.hyper
    if not hyper.names or not (adjustment or outliers.moves_hyperparameters(diagnostics)):
        return replace(hypothesis, adjustment=None)
    adjustment = adjustment or LaplaceAdjustment(hyper)
    mode = adjustment.mode(outliers.evidence(diagnostics))
    for _ in range(rounds):
        restart = outliers.at(mode, diagnostics, far=adjustment.movement().max() > FAR)
        if restart is None:
            break
        outliers = restart.model
        diagnostics = diagnose(outliers, restart.start, afresh=restart.afresh)
        mode = adjustment.mode(outliers.evidence(diagnostics))
    return replace(hypothesis, outliers=outliers, diagnostics=diagnostics, adjustment=adjustment)


class _Trial:
    """A model in which some sets are aside and others on trial, at its hyperparameters' mode.

    A group that is set aside keeps its rows, but its shift leaves them no say in the population.

    Parameters
    ----------
    plain : ConditionalPosterior
    aside, shifted : tuple of RowSet
    outlying : ndarray of bool, shape (n,)
        A guess at the rows that are wrong singly.
    earlier : LaplaceAdjustment, optional
        The search for the mode goes on from there.
    """

    def __init__(
        self,
        plain: ConditionalPosterior,
        aside: tuple[RowSet, ...],
        shifted: tuple[RowSet, ...],
        outlying: Array,
        earlier: LaplaceAdjustment | None = None,
    ) -> None:
        self._aside, self._kept = aside, _kept(plain.model, aside)
        self._outlying = outlying & ~np.any([row_sets.around(x) for x in shifted], axis=0)
        groups = [x for x in aside if x.kind == "group"]
        weights = self._kept * ~self._outlying
        self._model = replace(
            row_sets.with_shifts(plain.model, groups, _FREE_SHIFT), weights=weights, own_draws=None
        )
        posterior = central_posterior(row_sets.with_shifts(self._model, shifted))
        self._adjustment = copy(earlier) if earlier else LaplaceAdjustment(plain.model.hyper)
        self._posterior = posterior.at(self._adjustment.mode(posterior.evidence()))

    @classmethod
    def of_proposal(
        cls, plain: ConditionalPosterior, hypothesis: Hypothesis, proposal: Proposal
    ) -> tuple["_Trial", Proposal]:
        """Try a proposal; for a run, choose among nearby ones first, and return that."""
        if proposal.sets[0].kind == "predictor":
            proposal = row_sets.remeasured(proposal, plain, hypothesis.flags)
        trial = cls(plain, hypothesis.sets, proposal.sets, hypothesis.diagnostics.outlier)
        trials = {proposal.sets[0].rows.tobytes(): (trial, proposal)}
        for _ in range(_RESCANS if proposal.sets[0].kind == "run" else 0):
            unshifted = central_posterior(trial._model).at(trial._posterior.theta)
            for each in row_sets.variants(proposal, unshifted):
                if (key := each.sets[0].rows.tobytes()) in trials:
                    other = trials[key][0]  # but the shift is now measured from a better curve
                else:
                    other = cls(
                        plain, hypothesis.sets, each.sets, trial._outlying, trial._adjustment
                    )
                trials[key] = other, each
            trial, proposal = max(trials.values(), key=lambda x: x[0]._log_evidence())
        return trial, proposal

    def _log_evidence(self) -> float:
        return self._posterior.log_evidence() + self._adjustment.log_prior(self._posterior.theta)

    def fitted(self, *, afresh: bool = False) -> Hypothesis:
        """Run EM from the guess, and if `afresh` from its own starts too."""
        model = replace(self._posterior.model, weights=self._kept)
        outliers = outlier_model(self._posterior.with_model(model), self._aside)
        diagnostics = diagnose(outliers, outliers.start_without(self._outlying), afresh=afresh)
        return Hypothesis(outliers, diagnostics, self._adjustment, self._aside)


def candidates(posteriors: list[ConditionalPosterior], hypothesis: Hypothesis) -> list[Proposal]:
    """Return the distinct proposals at some posteriors that would be news, the best first."""
    aside = union(len(hypothesis.flags), hypothesis.sets)
    distinct: dict[tuple[str, bytes], Proposal] = {}
    every = [proposal for x in posteriors for proposal in row_sets.proposals(x)]
    for proposal in sorted(every, key=lambda x: -x.promise):
        rows = union(len(aside), proposal.sets)
        # A group or a run is named as such, even if EM has flagged its rows one by one.
        named = proposal.sets[0].may_be_real and rows.sum() > len(proposal.sets)
        if (aside if named else hypothesis.flags)[rows].mean() < _FLAGGED_ALREADY:
            distinct.setdefault((proposal.sets[0].kind, rows.tobytes()), proposal)
    return list(distinct.values())[:_TRIALS]


def _rivals(
    plain: ConditionalPosterior, hypothesis: Hypothesis, proposals: list[Proposal]
) -> Iterator[tuple[Hypothesis, Proposal]]:
    """Fit each proposal, and for groups also the rival that their rows are wrong singly.

    A small group can look shifted because most of its rows happen to be ordinary errors. Those
    must be dropped, or they would predict the group's new rows.
    """
    for each in proposals:
        trial, proposal = _Trial.of_proposal(plain, hypothesis, each)
        yield (rival := trial.fitted()), proposal
        rows = union(len(rival.flags), [x for x in proposal.sets if x.kind == "group"])
        if (unflagged := rows & ~hypothesis.flags).any():
            guess = rival.diagnostics.outlier | rows  # EM takes back those that fit the population
            singly = _Trial(plain, hypothesis.sets, (), guess, rival.adjustment).fitted()
            if singly.flags[unflagged].any():
                yield singly, Proposal((), cost=0.0, promise=0.0)


def search(plain: ConditionalPosterior, hypothesis: Hypothesis) -> Hypothesis:
    """Set aside, one proposal at a time, the sets of rows that the evidence speaks against."""
    other = hypothesis.diagnostics.rival
    for turn in range(_SET_ROUNDS):
        views = [hypothesis.posterior]
        if not turn and hypothesis.diagnostics.outlier.any():  # EM may have taken a set's edges
            views.append(plain)
        if not (proposals := candidates(views, hypothesis)):
            break
        aside, outlying, best = hypothesis.sets, hypothesis.diagnostics.outlier, None
        least = hypothesis.log_evidence()
        if hypothesis.adjustment is not None:  # EM may have stopped short of the mode
            at_mode = _Trial(plain, aside, (), outlying, hypothesis.adjustment).fitted()
            least = max(least, at_mode.log_evidence())
        without = least
        for rival, proposal in _rivals(plain, hypothesis, proposals):
            sd, evidence = np.sqrt(rival.posterior.gaussian.loo.noise), rival.log_evidence()
            clear = all(row_sets.stands_out(x, sd) for x in proposal.sets)
            if clear and abs(evidence - proposal.cost - least) < CLOSE:
                rows = rival.flags | union(len(sd), proposal.sets)
                other = hypothesis.flags if evidence - proposal.cost > least else rows
            if clear and evidence - proposal.cost > least:
                least, best = evidence - proposal.cost, (proposal.sets, rival)
        if best is None:
            break
        sets, rival = best
        sets = tuple(replace(x, probability=expit(least - without)) for x in sets)
        if other is not None and other is hypothesis.diagnostics.rival:
            other = None  # both of those hypotheses are now beaten
        trial = _Trial(plain, aside + sets, (), rival.diagnostics.outlier, rival.adjustment)
        hypothesis = _settle(winner := trial.fitted())
        if hypothesis.log_evidence() < winner.log_evidence() - CLOSE:
            hypothesis = _settle(winner, rounds=0)  # EM's own starts led back to a masked fit
    return replace(hypothesis, rival=other)


def _absorbs_errors(plain: ConditionalPosterior) -> bool:
    """Tell whether hyperparameters that EM holds fixed can take up scattered errors.

    Those are the shape of a nonlinear mean, and under a link the sd of an effect for each row.
    """
    if not plain.closed_form and np.median(plain.gaussian.loo.leverage) > CENTRED_LEVERAGE:
        return True
    first, second = map(plain.model.latent, plain.model.hyper.draws[[0, -1]])
    if first.sparsity is not None or first.design.shape[1] > _CURVE_COLUMNS:
        return False
    spans = [np.c_[x.offset, to_dense(x.design)] for x in (first, second)]
    return np.linalg.matrix_rank(np.hstack(spans)) > np.linalg.matrix_rank(spans[0])


def _unabsorbed(plain: ConditionalPosterior, hypothesis: Hypothesis) -> Hypothesis:
    """Where errors may have been absorbed, find the hyperparameters without the worst rows."""
    if hypothesis.flags.any() or not _absorbs_errors(plain):
        return hypothesis
    loo = plain.gaussian.loo
    misfit = np.abs(loo.residual) / np.sqrt(loo.variance)
    worst = misfit > np.quantile(misfit, 1 - _ERROR_SHARE)
    rival = _settle(_Trial(plain, (), (), worst).fitted(afresh=True))
    if not rival.flags.any():
        return hypothesis
    at_mode = _Trial(plain, (), (), hypothesis.flags).fitted()
    gain = rival.log_evidence() - max(hypothesis.log_evidence(), at_mode.log_evidence())
    return rival if gain > 0 else hypothesis


def _harmless(plain: ConditionalPosterior, hypothesis: Hypothesis) -> Hypothesis:
    """Where no row is set aside, keep the mean within the uncertainty of the user's own."""
    if hypothesis.flags.any() or hypothesis.diagnostics.ambiguous.any():
        return hypothesis
    n = len(hypothesis.flags)
    rows = np.arange(0, n, n // _COMPARED_ROWS + 1)
    ours, theirs = (
        x.gaussian.forecast(x.model.latent(x.theta).as_new(rows))
        for x in (hypothesis.posterior, plain.at(hypothesis.posterior.theta))
    )
    distance = np.sqrt(np.mean((ours.mean - theirs.mean) ** 2 / (theirs.latent + 1e-300)))
    if not distance > 1 or plain.model.likelihood.expects_outliers:
        return hypothesis
    best, *others = hypothesis.diagnostics.fits
    fits = [hypothesis.outliers.tempered(best, 1 / distance), *others]
    diagnostics = replace(hypothesis.diagnostics, fits=fits)
    return _settle(replace(hypothesis, diagnostics=diagnostics, adjustment=None), rounds=0)


def best_hypothesis(plain: ConditionalPosterior) -> Hypothesis:
    """Find the rows that are wrong, singly or in sets."""
    outliers = outlier_model(plain)
    first = diagnose(outliers)
    hypothesis = _settle(Hypothesis(outliers, first, None))
    if first.rival is not None and hypothesis.diagnostics.rival is None:
        hypothesis = replace(
            hypothesis, diagnostics=replace(hypothesis.diagnostics, rival=first.rival)
        )
    return _harmless(plain, search(plain, _unabsorbed(plain, hypothesis)))


@dataclass(frozen=True)
class RobustFit:
    """What robust mode makes of a fit.

    Attributes
    ----------
    posterior : ConditionalPosterior
        Of the weighted rows, at the central draw.
    outliers : OutlierModel
    diagnostics : OutlierDiagnostics
        Its flags include the rows of the `sets`.
    sets : tuple of RowSet
        Those that were set aside.
    probability : ndarray of shape (n,)
        That each row is an error.
    moved : bool
        Whether the draws of the hyperparameters were moved.
    distorted : list of str
        The hyperparameters, other than dispersions, for which only a refit would be exact.
    pinned : list of str
        The predictors whose effects a prior holds back, since the outliers have set its scale.
    """

    posterior: ConditionalPosterior
    outliers: OutlierModel
    diagnostics: OutlierDiagnostics
    sets: tuple[RowSet, ...]
    probability: Array
    moved: bool
    distorted: list[str]
    pinned: list[str]


def reweight(plain: ConditionalPosterior) -> RobustFit:
    """Weight the rows by how they conform, and move the hyperparameter draws to match."""
    hypothesis, distorted = best_hypothesis(plain), []
    outliers, adjustment = hypothesis.outliers, hypothesis.adjustment
    posterior = outliers.posterior(hypothesis.diagnostics)
    if adjustment is not None:
        posterior = posterior.with_draws(
            adjustment.draws(outliers.evidence(hypothesis.diagnostics))
        )
        if hypothesis.flags.any():
            distorted = adjustment.distorted(plain.dispersion_columns)
    centred = posterior.gaussian.loo.leverage > CENTRED_LEVERAGE
    posterior = posterior.with_model(replace(posterior.model, centred_on_plugin=centred))
    diagnostics = replace(hypothesis.diagnostics, outlier=hypothesis.flags, rival=hypothesis.rival)
    probability, moved = hypothesis.error_probability(), adjustment is not None
    pinned = row_sets.pinned_effects(posterior, hypothesis.flags)
    return RobustFit(
        posterior, outliers, diagnostics, hypothesis.sets, probability, moved, distorted, pinned
    )
