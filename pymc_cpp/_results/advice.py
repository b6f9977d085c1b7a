"""The warnings that a prediction can earn. ``docs/messages.md`` explains some at length."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cpp._tables.labels import as_texts
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.prediction.extrapolation import KeptRanges
from pymc_cpp.core.prediction.jackknife import jackknife_rank
from pymc_cpp.core.robust.errors import RowSet, union
from pymc_cpp.core.robust.screening import Screening
from pymc_cpp.core.validation.alpha import AlphaCurve

_NAMED_ROWS = 5
_FAR_SD = 8.0
_MAJORITY = 0.55
# On clean data a shift of d raises the error of the mean by a factor of sqrt(1 + d**2).
_TYPICAL_SHIFT, _FAR_SHIFT = 0.5, 1.5
_WIDER = {"Poisson": "NegativeBinomial", "Binomial": "BetaBinomial", "Exponential": "Gamma"}
_OVERDISPERSED = {
    "plain": "So sd and the intervals are too small; robust=True widens them. ",
    "robust": "The predictive has been widened to match. ",
    "posterior": "So its posterior is too narrow, or errors pass for dispersion and are kept. ",
    "flags": "Errors can pass for dispersion, so check the first rows that are not flagged too. ",
}
_NARROW = 1.1  # the variance of the responses, over that of their likelihood
# The change of the log information over one posterior sd that is too much for an approximation.
_NON_NORMAL, _NON_NORMAL_SHARE = 0.8, 0.5
_UNTRUSTED = (
    "The posterior of the linear predictor is too far from Normal for the approximation to CPP to "
    "be trusted{}. The usual causes are separation, and very few rows or events for each group. "
    "The plugin column is exact. Tighter priors, or fewer coefficients, mend it."
)


def warn_of_outliers(labels: Any, flags: Screening) -> None:
    """Name the worst training rows, and say what robust mode would gain."""
    flagged = np.flatnonzero(flags.findings.outlier)
    worst = flagged[np.argsort(-np.abs(flags.findings.account.standardised[flagged]))]
    warn(
        f"{len(flagged)} of {len(labels)} training rows look like outliers; the worst are "
        f"{name_rows(labels[worst])}, as labelled in cpp_diagnostics. The paper's CPP follows "
        f"them. Left out in turn, the rows score about {flags.gain:.2f} nats a row better with "
        f"robust=True, and its error on the other rows is {flags.error_ratio:.2g} times this "
        "call's. pymc_cpp.compare measures that in full."
    )


def name_rows(labels: Any, most: int = _NAMED_ROWS) -> str:
    """List the first few labels."""
    return ", ".join([*as_texts(labels[:most]), *["..."] * (len(labels) > most)])


def describe_sets(sets: Sequence[RowSet]) -> str:
    """List the first few sets of rows."""
    texts = [f"{x.describe()} ({x.rows.sum()} rows)" for x in sets[:_NAMED_ROWS]]
    return "; ".join([*texts, "..."] if len(sets) > _NAMED_ROWS else texts)


def warn_of_absorbed(labels: Any, sets: Sequence[RowSet]) -> None:
    """Name the sets of rows that a plain call follows."""
    if sets:
        rows = union(len(labels), sets)
        warn(
            f"{rows.sum()} of {len(rows)} training rows look like outliers that the fit has "
            f"absorbed: {describe_sets(sets)}. They are {name_rows(labels[rows])}, as labelled in "
            "cpp_diagnostics. The paper's CPP follows them; robust=True sets them aside."
        )


def warn_of_unscored_sets(sets: Sequence[RowSet]) -> None:
    """Say that leave-one-out scores cannot judge a set of rows."""
    if doubtful := [x for x in sets if x.kind != "code"]:
        warn(
            f"Robust mode sets aside rows that stand apart together: {describe_sets(doubtful)}. "
            "The scores cannot tell whether that is right, since each such row is predicted by its "
            "fellows. If those rows are errors, use robust=True whatever the table says."
        )


def warn_of_stretched_curves(names: Sequence[str]) -> None:
    """Say that no weighting of the rows can mend a basis."""
    if names:
        warn(
            f"The flagged rows lie far out in {', '.join(names)}, and the basis of its curve spans "
            "them too. So it may be too coarse for the other rows, and robust=True cannot mend "
            "that. Build the model again without the rows flagged in cpp_diagnostics, and refit."
        )


def warn_of_pinned_effects(names: Sequence[str]) -> None:
    """Say that no weighting of the rows can mend a prior."""
    if names:
        warn(
            f"The flagged rows lie far out in {', '.join(names)}, and without them a prior holds "
            "that effect away from what the other rows say. That happens where a prior, a scaling "
            "or a centring was computed from all rows, as Bambi's defaults are, and robust mode "
            "cannot mend it. Build the model again without the flagged rows, and refit."
        )


def warn_of_one_linearisation() -> None:
    """Say that robust mode could only move a mean, or a prior, in the ways that its draws vary."""
    warn(
        "The mean is known only by its draws, or else a prior that is not Gaussian is. The "
        "outliers have shaped those, and it cannot be linearised again: the model has no "
        "gradient, or the search without those rows did not settle. So robust mode removes only "
        "part of their effect, and may leave a bound. Predict from robust_posterior with PyMC."
    )


def warn_of_rival(labels: Any, outlier: Array, rival: Array | None) -> None:
    """Say that other flags would do about as well."""
    if rival is not None and (disputed := outlier != rival).any():
        warn(
            f"The training rows have two readings: {outlier.sum()} outlier(s), which is used, or "
            f"{rival.sum()}, which is less likely but gives other predictions or sd. They differ "
            f"on {disputed.sum()} rows ({name_rows(labels[disputed])}), which pymc_cpp.outliers "
            "lists as suspect. Check those, and pass them as drop= or keep=."
        )


def warn_if_ambiguous(labels: Any, ambiguous: Array) -> None:
    """Name the rows that contradict each other."""
    if ambiguous.any():
        warn(
            f"The training rows {name_rows(labels[ambiguous])} are ambiguous: they contradict each "
            "other in pairs, and the other rows cannot tell which is wrong. Predictions that rest "
            "on a pair lie between the two, with a wide sd. Check them; their reason marks them."
        )


def warn_if_no_majority(outlier: Array) -> None:
    """Say that robust mode cannot tell the errors from the rest."""
    if np.mean(~outlier) < _MAJORITY:
        warn(
            f"No clear majority of the training rows conforms: {outlier.sum()} of "
            f"{len(outlier)} are flagged, and the predictions follow the rest. The data may "
            "mix two populations. Look at cpp_diagnostics, and model the mixture."
        )


def warn_of_unchecked_data(potentials: Sequence[str]) -> None:
    """Say that the data in some potentials may hold errors too."""
    if potentials:
        warn(
            f"The data in the Potential {', '.join(map(repr, potentials))} count as part of the "
            "prior, so any errors in them stay in the fit. If they are censored rows, write all "
            "rows as one pm.Censored."
        )


def warn_if_distorted(names: Sequence[str]) -> None:
    """Name the hyperparameters whose draws robust mode has moved only roughly."""
    if names:
        warn(
            f"The outliers may have distorted the draws of {', '.join(names)}, which "
            "robust=True corrects only approximately. For exact results, refit without the rows "
            "flagged in cpp_diagnostics."
        )


def warn_if_overdispersed(likelihood: str, factor: float, *, consequence: str) -> bool:
    """Warn of overdispersion and of its `consequence` for the call; tell whether it did."""
    if factor > _NARROW:
        wider = " ".join(_WIDER.get(word, word) for word in likelihood.split())
        warn(
            f"The {likelihood} family is too narrow for these data: they are overdispersed, with "
            f"about {factor:.3g} times its variance. "
            + _OVERDISPERSED[consequence]
            + f"Better, refit with a family that has a dispersion: {wider}."
        )
    return factor > _NARROW


def warn_if_non_normal(non_normality: Array, weights: Array) -> bool:
    """Warn if many training rows' predictors are far from Normal, and tell whether it did."""
    if widespread := np.average(non_normality > _NON_NORMAL, weights=weights) > _NON_NORMAL_SHARE:
        warn(_UNTRUSTED.format(""))
    return bool(widespread)


def warn_of_non_normal_rows(non_normality: Array) -> None:
    """Warn of new rows that rest on such training rows."""
    if count := np.sum(non_normality > _NON_NORMAL):
        warn(_UNTRUSTED.format(f" for {count} of {len(non_normality)} new row(s)"))


def warn_if_untrusted(labels: Any, untrusted: dict[str, Array]) -> None:
    """Name the methods, and the rows, whose leave-one-out scores cannot be trusted."""
    for rows in np.unique([x for x in untrusted.values() if x.any()], axis=0):
        methods = [name for name, own in untrusted.items() if np.array_equal(own, rows)]
        warn(
            f"The leave-one-out scores of {', '.join(methods)} cannot be trusted for {rows.sum()} "
            f"of {len(rows)} rows: {name_rows(labels[rows])}. Each moves the posterior too far for "
            "importance sampling, and for a Normal approximation. Hold some rows out, sample "
            "without them, and score them with predict's y_new=."
        )


def warn_if_refit_needed(doubt: str, flagged: Any) -> None:
    """Say why a robust posterior is in `doubt`, and how to refit without the `flagged` labels."""
    if doubt:
        warn(
            f"The robust posterior is an approximation that cannot be trusted. {doubt} To refit, "
            'take flags = pymc_cpp.outliers(idata, model=model)["outlier"], drop the rows '
            f"flags.index[flags] from the data ({name_rows(flagged)}), build the model on the "
            "rest, and sample it. If the observed variable has no coords, those labels are "
            "positions."
        )


def warn_of_unsettled_rows() -> None:
    """Say that the refits of the general route did not agree on the rows."""
    warn(
        "The rows to drop still changed at the last refit, so some are near the edge. Check those "
        "with a probability near one half, and pass them as drop= or keep=."
    )


def warn_of_conditionals(name: str) -> None:
    """Say that a Gaussian process holds its own copy of the responses."""
    warn(
        f"The Gaussian process of {name!r} still holds all responses. So a gp.conditional or "
        "gp.predict that you add now would condition on the dropped rows, with the small noise of "
        'the others. Give it the kept rows as given={"X": ..., "y": ..., "sigma": ...}, or use '
        "pymc_cpp.predict with robust=True."
    )


def warn_of_old_trees(names: Sequence[str]) -> None:
    """Say that a refit's trees are not in the user's model."""
    if names:
        warn(
            f"The robust posterior holds {list(names)} at the training rows. For new rows, "
            "pymc-bart uses the trees in your model, which have seen the dropped rows. To predict "
            "those, sample a model without them."
        )


def warn_of_lost_variables(names: Sequence[str]) -> None:
    """Name the variables of a fit that its robust posterior lacks."""
    if names:
        warn(
            f"The robust posterior lacks {list(names)}: the model and its training data do not "
            "give the values that the fit holds. Compute them again from the new draws."
        )


def warn_of_lost_terms(names: Sequence[Any]) -> None:
    """Name the variables of a log_likelihood group that have no term for each cleaned row."""
    if names:
        warn(
            f"The robust posterior lacks the log_likelihood of {list(names)}, which does not have "
            "a term for each of the cleaned rows. Compute it again from the new draws, unless it "
            "depends on the dropped responses."
        )


def warn_of_row_summaries(names: Sequence[str]) -> None:
    """Name the deterministics that add up over the rows, as an R-squared does."""
    if names:
        warn(
            f"In the robust posterior, {list(names)} still summarise all training rows, the "
            "flagged ones too. For a refit's values, compute them from the other rows."
        )


def warn_if_flat(curve: AlphaCurve) -> None:
    """Say that cross-validation could not choose an alpha."""
    if curve.flat:
        warn(
            f"The cross-validated score is flat in alpha: it varies by {np.ptp(curve.score):.2g} "
            "nats a row, too little to choose by. alpha=1 is used; pass it to skip the search."
        )


def warn_if_unconverged(converged: Array, *, closed_form: bool) -> None:
    """Warn of new rows whose search, or whose Laplace approximation, did not finish."""
    if not converged.all() and not closed_form:
        warn(
            f"Newton's method found no Normal approximation for {np.sum(~converged)} new row(s), "
            "marked by converged=False in cpp_summary. The data hardly bound some coefficient, or "
            "the likelihood has several modes. Use the plugin column, or sample again with "
            "tighter priors."
        )
    elif not converged.all():
        warn(
            f"The search for the minimum did not finish for {np.sum(~converged)} new row(s), "
            "marked by converged=False in cpp_summary. Do not trust those predictions; try "
            'divergence="bhattacharyya", which has a closed form.'
        )


def warn_if_infinite(prediction: Array) -> None:
    """Warn of new rows whose response has no mean."""
    if count := np.sum(~np.isfinite(prediction)):
        warn(
            f"The expected response is not finite for {count} new row(s): at some draws the "
            "likelihood's tail is too heavy to have a mean, or the mean overflows. Summarise those "
            'rows by interval="predictive", or by quantiles of cpp_predictive.'
        )


def warn_if_shifted_far(shift: Array) -> None:
    """Warn where CPP leaves the plug-in by much, in posterior sd of the mean, of shape (m,)."""
    typical, far = np.sqrt(np.mean(shift**2)), np.sum(shift > _FAR_SHIFT)
    if far or typical > _TYPICAL_SHIFT:
        warn(
            f"CPP departs from the plug-in by {typical:.2g} posterior sd of the mean (root mean "
            f"square), and by more than {_FAR_SHIFT:g} for {far} of {len(shift)} new "
            "row(s). It discounts the training rows that a prediction rests on, as in a small "
            "group or beside a gross outlier, and that can add error. "
            "Use the plugin column, or robust=True."
        )


def warn_if_other_scale(y_new: Array, outputs: dict[str, Array], y_train: Array, name: str) -> None:
    """Warn where most held-out responses are far from all training ones, and from the plug-in."""
    far = np.abs(y_new - np.median(y_train)) > 2 * np.ptp(y_train)
    far &= np.abs(y_new - outputs["plugin"]) > _FAR_SD * outputs["plugin_sd"]
    if far.sum() > max(np.isfinite(y_new).sum() / 2, 2):
        warn(
            f"Most of y_new lies far from every training value of {name!r}. If the model observes "
            "a transform of the data, such as its logarithm, give y_new on that scale."
        )


def warn_if_extrapolated(labels: Any, far_column: Array, ranges: KeptRanges) -> None:
    """Name the new rows, and the predictors, that lie far outside the training rows."""
    if (far := far_column >= 0).any():
        columns = [
            "{} (trained on {:.6g} to {:.6g})".format(ranges.names[x], *ranges.ends[x])
            for x in np.unique(far_column[far])
        ]
        warn(
            f"{far.sum()} of {len(far)} new row(s) lie far outside the training rows in "
            f"{name_rows(columns)}: {name_rows(labels[far])}. They are marked extrapolated in "
            "cpp_summary, and predicted as if the model held out there. Check them for a code for "
            "missing, or another unit."
        )


def warn_if_not_exchangeable(unseen: Array) -> None:
    """Say that leave-one-out residuals understate the errors of forecasts and of new groups."""
    if unseen.any():
        warn(
            f"Jackknife+ intervals are too narrow for {unseen.sum()} new row(s), which are of new "
            "groups or of future steps: a training row that is left out keeps its neighbours. Use "
            'interval="predictive".'
        )


def warn_if_unbounded(n: int, level: float) -> None:
    """Warn that a jackknife+ interval is infinite."""
    if jackknife_rank(n, level) > n:
        warn(
            f"With {n} training rows, a jackknife+ interval of probability {level:g} is infinite. "
            f'Lower ci_prob to at most {n}/{n + 1}, or pass interval="predictive".'
        )
