"""Turn the fitted noise law into a weighted form, on which CPP runs. See ``docs/robust.md``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families import Family
from pymc_cpp.core.families.fitted_noise import FittedNoise
from pymc_cpp.core.gaussian.conditioning import central_loo
from pymc_cpp.core.gaussian.form import GaussianForm, NewRows, Rows, Training
from pymc_cpp.core.gaussian.noise_variance import noise_columns
from pymc_cpp.core.robust.conformity import Conformity, judge
from pymc_cpp.core.robust.fitting import Verdict
from pymc_cpp.core.robust.judging import least_noise
from pymc_cpp.core.robust.moved_draws import FAR, DrawMover, evidence_of
from pymc_cpp.core.robust.noise_law import CLEAN, PRIOR_COUNTS, SHIFTED

ANCHORED_LEVERAGE = 0.25
"""CPP pulls a prediction towards what it would be without the rows that it rests on, by about
their leverage times its sd. Above this leverage, robust mode centres a row's well on the mean."""
_ROUNDS = 4
_MASKED = 8.0  # times the median size of a residual
_NEGLIGIBLE = 0.5  # a change of the noise level, in its posterior sd


def new_noise(best: Verdict, remote: Array, unit: float = 1.0, least_tail: float = 0.0) -> Family:
    """Describe the noise of an ordinary new row, whose clean part has variance `unit`."""
    ordinary = ~remote * best.rows.counted
    counts = PRIOR_COUNTS[0] + best.membership @ ordinary
    counts /= counts.sum()
    shares, means, variances = best.law.parts(least_tail)
    shares = shares * counts[CLEAN]
    if (member := best.membership[SHIFTED] * ordinary).sum() > 1:
        z = best.rows.value / best.sd
        centre = np.average(z, weights=member)
        spread = 1 + np.average((z - centre) ** 2, weights=member)
        shares, means = np.r_[shares, counts[SHIFTED]], np.r_[means, centre]
        variances = np.r_[variances, spread]
    return FittedNoise(shares, np.sqrt(unit) * means, unit * variances, unit)


def _weighted(form: GaussianForm, found: Conformity, hyper: Array) -> GaussianForm:
    """Give the form the weights, the scales and the family of a fit made at `hyper`."""
    form = replace(form, precisions=None)  # the law takes the place of a heavy-tailed family's own
    if not found.fits:
        shares = (PRIOR_COUNTS[0, CLEAN] + np.sum(~found.outlier)) / (
            PRIOR_COUNTS[0].sum() + len(found.outlier)
        )
        family = FittedNoise(np.array([shares]), np.zeros(1), np.ones(1), 1.0)
        return replace(form, robust_weights=1.0 * ~found.outlier, family=family)
    best, fitter, clean = found.fits[0], found.fitter, ~found.outlier
    rows, factors = best.rows, best.working_sd**2 / fitter.training.noise
    level, weights = factors[clean].mean(), best.weights / best.weights[clean].mean()
    # The model's own noise will fit the weighted residuals, so the law is stated in that unit.
    slack = 1 / (1 + best.weights * rows.reach * (best.sd / best.working_sd) ** 2)
    squares = np.square(slack * (rows.value - best.offsets) / best.working_sd)
    unit = np.clip((weights @ slack) / max(weights @ squares, 1e-300), 0.5, 10.0)
    posterior = fitter.posterior(best)

    def training(at: Array) -> Training:
        own = form.training(at)
        return replace(own, offset=own.offset + best.offsets, noise=own.noise * factors / level)

    def new_rows(encoded: Rows) -> Callable[[Array], NewRows]:
        describe = form.new_rows(encoded)
        there = describe(hyper)
        terms = best.trend.terms(posterior.forecast(there).mean)
        terms = np.hstack([terms, fitter.categories.terms(there.design, best.categories)])
        own = np.maximum(np.exp(2 * terms @ best.law.scale), rows.least_sd**2 / there.noise) / level

        def at(values: Array) -> NewRows:
            new = describe(values)
            return replace(new, noise=new.noise * own)

        return at

    return replace(
        form,
        training=training,
        new_rows=new_rows,
        family=new_noise(best, fitter.remote, unit),
        robust_weights=weights,
        recentred=best.offsets,
    )


def _changes_the_noise(weighted: GaussianForm, found: Conformity, hyper: Array) -> bool:
    """Tell whether the weights call for a noise level that the draws do not cover."""
    training, plain, weights = weighted.training(hyper), found.plain, weighted.row_weights()
    residual = plain.residual * (1 - plain.leverage)
    after = weights @ (
        (residual - training.offset + found.fitter.training.offset) ** 2 / training.noise
    )
    before = weights.sum() * np.mean(residual**2 / plain.noise)
    return bool(abs(after - before) > _NEGLIGIBLE * np.sqrt(2 / len(weights)) * before)


def reweight(form: GaussianForm) -> tuple[GaussianForm, Conformity]:
    """Weight the rows by how they conform, and move the hyperparameter draws to match."""
    response, hyper = form.response, form.hyper.centre()
    found = judge(form.training(hyper), response)
    weighted = _weighted(form, found, hyper)
    # Rows far off in the response's units may have been absorbed by a noise scale of their own.
    size = np.abs(found.fits[0].rows.value if found.fits else found.plain.residual)
    masked = (
        (size > _MASKED * np.median(size)) & (np.abs(found.standardised) > 2) & (len(hyper) > 1)
    )
    pull = np.sum(found.standardised[found.outlier] ** 2) / np.sqrt(
        2 * len(size) / max(len(hyper), 1)
    )
    spoiled = pull > _NEGLIGIBLE or (masked | found.ambiguous).any() or form.precisions is not None
    if len(hyper) and (spoiled or _changes_the_noise(weighted, found, hyper)):
        mover, floor = DrawMover(form.hyper), least_noise(found.fitter.training, response)
        unmasked = replace(weighted, robust_weights=weighted.row_weights() * ~masked)
        mode = mover.mode(evidence_of(unmasked, floor))
        for _ in range(_ROUNDS * spoiled):
            training = form.training(mode)
            if len(mode) == 1 and _only_noise_differs(found.fitter.training, training):
                break
            earlier, found = (
                found,
                judge(
                    training,
                    response,
                    found,
                    afresh=len(mode) > 1 and mover.movement().max() > FAR,
                ),
            )
            weighted = _weighted(form, found, mode)
            mode = mover.mode(evidence_of(weighted, floor))
            if np.sum(found.outlier != earlier.outlier) < 0.5 + 0.002 * len(response):
                break
        distorted = mover.distorted(lambda far: noise_columns(form, far))
        found = replace(found, distorted=distorted if found.outlier.any() else [], moved=True)
        weighted = weighted.with_draws(mover.draws(evidence_of(weighted, floor)))
    return replace(weighted, anchored=central_loo(weighted).leverage > ANCHORED_LEVERAGE), found


def _only_noise_differs(first: Training, second: Training) -> bool:
    """Tell whether judging again is needless, since the law fits the noise level itself."""
    ratio = first.noise / second.noise
    return bool(
        first.kernel is None
        and np.ptp(ratio) <= 1e-9 * ratio.max()
        and not (first.prior.root != second.prior.root).sum()
        and np.array_equal(first.offset, second.offset)
        and not (first.design != second.design).sum()
    )
