"""Judge the training rows from several starts, and weight them. See ``docs/robust.md``."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri, stdtr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.conditioning import central_loo, condition
from pymc_cpp.core.gaussian.form import GaussianForm, Training
from pymc_cpp.core.gaussian.noise_variance import noise_columns
from pymc_cpp.core.gaussian.posterior import ISOLATED
from pymc_cpp.core.robust.moved_draws import DrawMover
from pymc_cpp.core.robust.noise_law import MixtureFitter, Verdict
from pymc_cpp.core.robust.starts import smaller_mode, starting_subsets

# Together these two tests fire on about 2% of clean data sets.
_DECISIVE_GAIN = 7.0
_FAMILY_ERROR = 0.01
# Between fits that score alike, prefer the one with less noise: a missed outlier costs more than
# a dropped clean row.
_TIGHTNESS = 1.5
_FREE_COEFFICIENTS = 6
_ROUNDS = 4
_MAJORITY = 0.55
_FAR = 3.0


@dataclass(frozen=True)
class Conformity:
    """How the training rows conform.

    Attributes
    ----------
    weights : ndarray of shape (n,)
    residual, standardised : ndarray of shape (n,)
        Leave-one-out residuals against the conforming rows, raw and over their sd.
    decisive : bool
        Whether the evidence for outliers is beyond what clean data show by chance.
    distorted : list of str
        The hyperparameters, other than the noise, for which only a refit would be exact.
    """

    weights: Array
    residual: Array
    standardised: Array
    decisive: bool = False
    distorted: list[str] = field(default_factory=list)

    @property
    def outlier(self) -> Array:
        """The rows that are more likely contaminated than clean, as a mask of shape (n,)."""
        return self.weights < 0.5

    @property
    def has_majority(self) -> bool:
        """Whether clearly more than half the rows conform."""
        return bool(np.mean(~self.outlier) >= _MAJORITY)


def _least_noise(training: Training, response: Array) -> float:
    """Return a floor under the noise variance, so that ties and exact fits cannot collapse it."""
    n, centre = len(response), np.median(response)
    distance = np.abs(response - centre)
    spread = np.median(distance[distance > 0]) if distance.any() else np.sqrt(training.noise.mean())
    floor = max((1e-7 * spread) ** 2, (1e-13 * centre) ** 2)
    if training.kernel is not None:
        floor = max(floor, 1e-10 * np.diag(training.kernel).mean())
    values, counts = np.unique(response, return_counts=True)
    if 1 < len(values) <= 2 * n / 3:
        untied = response != values[np.argmax(counts)]
        grain = np.diff(values).min() ** 2 / 4 if np.sum(counts > 1) > 1 else 0.0
        if 0.15 < untied.mean() < 0.6:
            grain = max(grain, np.median((response - np.median(response[~untied]))[untied] ** 2))
        floor = max(floor, min(grain, training.noise.mean()))
    return float(floor)


def _judge(
    training: Training, response: Array, least_noise: float, previous: Verdict | None = None
) -> tuple[Verdict | None, bool]:
    """Fit the mixture from several starts; return the best fit, and whether it is decisive."""
    fitter = MixtureFitter(training, response, least_noise)
    null = fitter.all_clean()
    if null is None:
        return None, False
    fits = [fitter.iterate(null.membership, null.inflation)]
    fits += [fitter.from_subset(subset) for subset in starting_subsets(training, response)]
    if (minority := smaller_mode(null.standardised)).any():
        shifted = null.standardised - null.standardised[~minority].mean()
        fits.append(fitter.from_outliers(minority, shifted, null.inflation))
    if previous is not None:
        fits.append(fitter.iterate(previous.membership, 1.0))

    # Dropping rows lets many coefficients fit the rest by chance.
    overfit = max(null.loo.leverage.sum() - _FREE_COEFFICIENTS, 0.0) / 2
    best = max(
        filter(None, [null, *fits]),
        key=lambda fit: fit.score + (overfit - _TIGHTNESS) * np.log(fit.inflation),
    )
    gain = best.score - null.score + overfit * np.log(best.inflation / null.inflation)
    # The classical test of the largest studentised residual, with Bonferroni's correction.
    worst, freedom = np.max(null.standardised**2), null.freedom
    studentised = np.sqrt(worst * (freedom - 1) / max(freedom - worst, 0.01 * freedom))
    lone = 2 * len(response) * stdtr(freedom - 1, -studentised) < _FAMILY_ERROR
    return best, bool(lone or gain > _DECISIVE_GAIN)


def _conformity(
    verdict: Verdict | None, decisive: bool, training: Training, response: Array
) -> Conformity:
    if verdict is not None:
        return Conformity(verdict.weights, verdict.loo.residual, verdict.standardised, decisive)
    # The model interpolates, so there is no noise to fit: flag only what its own variance rejects.
    loo = condition(training, response).loo
    z = loo.residual / np.sqrt(loo.variance)
    limit = -ndtri(_FAMILY_ERROR / 2 / len(z)) * max(1.0, np.median(np.abs(z)) / ndtri(0.75))
    return Conformity(1.0 * (np.abs(z) < limit), loo.residual, z, decisive=True)


def screen(form: GaussianForm) -> Conformity:
    """Judge the rows at the central draw, changing nothing."""
    training = form.training(form.hyper.centre())
    judged = _judge(training, form.response, _least_noise(training, form.response))
    return _conformity(*judged, training, form.response)


def reweight(form: GaussianForm) -> tuple[GaussianForm, Conformity]:
    """Weight the rows by how they conform, and move the hyperparameter draws to match."""
    form, found = _weighted(form)
    # CPP pulls a prediction that rests on one row towards what it would be without that row. For
    # the only row of a category that is the prior mean, however well the row conforms.
    loo = central_loo(form)
    return replace(form, anchored=loo.leverage > ISOLATED), found


def _weighted(form: GaussianForm) -> tuple[GaussianForm, Conformity]:
    response, n = form.response, len(form.response)
    training = form.training(form.hyper.centre())
    least_noise = _least_noise(training, response)
    verdict, decisive = _judge(training, response, least_noise)
    found = _conformity(verdict, decisive, training, response)
    masked = _masked(found) & (len(form.hyper.names) > 1)
    if not form.hyper.names or (form.precisions is None and not (found.outlier | masked).any()):
        return _with_weights(form, found.weights), found

    refit = DrawMover(form, least_noise)
    mode = refit.mode(found.weights * ~masked)
    for _ in range(_ROUNDS):
        before, training = training, form.training(mode)
        if len(mode) == 1 and _only_noise_differs(before, training):
            break
        earlier = found
        verdict, _ = _judge(training, response, _least_noise(training, response), verdict)
        found = _conformity(verdict, decisive, training, response)
        mode = refit.mode(found.weights)
        if np.abs(found.weights - earlier.weights).sum() < 0.5 + 0.002 * n:
            break

    far = refit.columns[refit.movement()[refit.columns] > _FAR]
    far = np.setdiff1d(far, noise_columns(form, far))
    distorted = sorted({*refit.unresolved, *(form.hyper.names[column] for column in far)})
    weighted = _with_weights(form, found.weights).with_draws(refit.draws(found.weights))
    return weighted, replace(found, distorted=distorted if found.outlier.any() else [])


def _with_weights(form: GaussianForm, weights: Array) -> GaussianForm:
    """The weights take the place of a heavy-tailed family's own precisions."""
    return replace(form, precisions=None, robust_weights=weights)


def _masked(found: Conformity) -> Array:
    """Mark rows far off in the response's units, which a scale of their own may have absorbed."""
    size = np.abs(found.residual)
    return (size > 8 * np.median(size)) & (np.abs(found.standardised) > 2)


def _only_noise_differs(first: Training, second: Training) -> bool:
    """Tell whether judging again is needless, since the mixture fits the noise level itself."""
    ratio = first.noise / second.noise
    return bool(
        first.kernel is None
        and np.ptp(ratio) <= 1e-9 * ratio.max()
        and not (first.prior.root != second.prior.root).sum()
        and np.array_equal(first.offset, second.offset)
        and not (first.design != second.design).sum()
    )
