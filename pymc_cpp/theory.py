"""The rest of the paper: the objective, its convexity, sensitivity and variance, in general form.

Everything here holds the hyperparameters at one draw. ``docs/theory.md`` says which of the paper's
results survive simulation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import flag, positive_number, probability
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence, GaussianWell, resolve_divergence
from pymc_cpp.core.criterion.objective import Terms, minima_on_grid
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.noise_variance import transform_variance
from pymc_cpp.core.robust.moved_draws import DrawMover, evidence_of
from pymc_cpp.core.robust.weights import reweight
from pymc_cpp.readers import Fit, read_fit

__all__ = ["Objective", "minimise_criterion"]


class Objective:
    """The CPP objective ``J(a)`` of one new row, at one draw of the hyperparameters.

    Parameters
    ----------
    idata, model, divergence, alpha, robust, X, var_name
        As for `pymc_cpp.predict`, but `alpha` must be a number.
    x_new : array, DataFrame, xarray object or dict
        One new row.
    draw : int, optional
        Its position among all chains' draws, chain by chain. By default the most central draw.

    Attributes
    ----------
    minimiser : float
        The global minimiser, ``a*``.
    plugin, sd : float
        The mean and the standard deviation of the plug-in predictive.

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 8]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 2.0], sigma=0.25)
    >>> objective = pymc_cpp.theory.Objective(fit, [[1, 6]], divergence="hellinger")
    >>> objective.minima().round(2)
    array([5.34, 2.44])
    """

    def __init__(
        self,
        idata: Container,
        x_new: Any,
        *,
        model: Any = None,
        divergence: str | Divergence = "dpd",
        alpha: float = 1.0,
        robust: bool = False,
        draw: int | None = None,
        X: Any = None,
        var_name: str | None = None,
    ) -> None:
        self._divergence = resolve_divergence(divergence, positive_number(alpha, "alpha"))
        fit, table = Fit(read_groups(idata)), read_table(x_new, "X_new")
        reading = read_fit(fit, model, var_name, None if X is None else read_table(X, "X"))
        table = reading.conform(table)
        if len(table.index) != 1:
            raise ValueError(f"x_new has {len(table.index)} rows. Pass one, such as X_new[:1].")
        if draw is not None and not -fit.size <= draw < fit.size:
            raise ValueError(f"draw={draw} is out of range: the fit has {fit.size} draws.")
        self._ordinary, self._labels = reading.form, reading.labels
        self._new = reading.form.new_rows(reading.encode(table))
        self._form = reweight(reading.form)[0] if flag(robust, "robust") else reading.form
        self._hyper = self._form.hyper.centre() if draw is None else self._form.hyper.draws[draw]
        self._terms, self._influence, self.plugin, self.sd = self._expand(self._form, self._hyper)
        self.minimiser = float(solver.minimise_terms(self._divergence, self._terms)[0])

    def _expand(self, form: GaussianForm, hyper: Array) -> tuple[Terms, Array, float, float]:
        posterior = condition(form.training(hyper), form.response, form.row_weights())
        forecast = posterior.forecast(self._new(hyper))
        mean, variance = float(forecast.mean[0]), float(forecast.variance[0])
        influence = forecast.influence(slice(1))[0]
        terms = Terms.of_row(posterior.loo.anchor(form.anchored), influence, mean, variance)
        return terms, influence, mean, variance**0.5

    def _solve(self, form: GaussianForm, hyper: Array) -> tuple[float, float]:
        terms, _, plugin, _ = self._expand(form, hyper)
        return plugin, solver.minimise_terms(self._divergence, terms)[0]

    def value(self, a: Any) -> Array:
        """Return ``J`` at candidate responses of any shape."""
        return self._terms.values(self._divergence, a).sum(axis=-1)

    def score(self, a: Any) -> Array:
        """Return the derivative of ``J`` at candidate responses of any shape."""
        return self._terms.scores(self._divergence, a).sum(axis=-1)

    def minima(self) -> Array:
        """Return the local minima, of shape (k,), from the best to the worst."""
        found = self._terms.local_minima(self._divergence)
        return np.r_[self.minimiser, found[np.abs(found - self.minimiser) > 1e-6 * self.sd]]

    def convex_regions(self) -> pd.DataFrame:
        """Return, for each training row, the interval of ``a`` on which its term is convex.

        Returns
        -------
        DataFrame of shape (n, 3)
            ``centre`` is the prediction without that row; ``lower`` and ``upper`` are the ends.
        """
        if not isinstance(self._divergence, GaussianWell):
            raise TypeError("Convex regions are known only for the three built-in divergences.")
        _, decay, centre = self._terms.wells(self._divergence)
        with np.errstate(divide="ignore"):
            radius = 1 / np.sqrt(2 * decay)
        columns = {"centre": centre, "lower": centre - radius, "upper": centre + radius}
        return pd.DataFrame(columns, self._labels)

    def is_provably_unique(self) -> bool:
        """Tell whether every term is convex wherever a minimum can lie: between the centres."""
        regions = self.convex_regions()[self._terms.slope != 0]
        low, high = regions["centre"].min(), regions["centre"].max()
        return bool(np.all((regions["lower"] < low) & (high < regions["upper"])))

    def _curvatures(self) -> Array:
        around = self.minimiser + 1e-5 * self.sd * np.array([-1.0, 1.0])
        below, above = self._terms.scores(self._divergence, around)
        return (above - below) / (around[1] - around[0])

    def sensitivity(self) -> pd.Series:
        """Return the derivative of ``a*`` in each training response, of shape (n,)."""
        curvature, form = self._curvatures(), self._form
        if not curvature.any():
            return pd.Series(self._influence, self._labels, name="sensitivity")
        pull = curvature / curvature.sum() * self._influence * self._terms.loo_var
        pull = pull if form.anchored is None else pull * ~form.anchored
        # Leave-one-out residuals over their variances apply the precision matrix to a vector.
        training = form.training(self._hyper)
        centred = replace(training.prior, target=0 * training.prior.target)
        loo = condition(
            replace(training, offset=0 * pull, prior=centred), pull, form.row_weights()
        ).loo
        derivative = self._influence - loo.residual / loo.variance
        return pd.Series(derivative, self._labels, name="sensitivity")

    def sampling_variance(self) -> float:
        """Return the variance of ``a*`` over repeated training noise, by the delta method."""
        noise = self._form.training(self._hyper).noise
        return float(np.square(self.sensitivity().to_numpy()) @ noise)

    def sandwich_variance(self) -> float:
        """Return the paper's ``B / (n A**2)``.

        It treats the terms as independent, but all share the plug-in mean. So it is far below
        the variance of ``a*``; use `sampling_variance` for that.
        """
        scores = self._terms.scores(self._divergence, self.minimiser)
        return float(np.square(scores).sum() / self._curvatures().sum() ** 2)

    def contamination_bias(self, share: float, outlier_variance: float) -> float:
        """Return the paper's first-order bias: that which acts by inflating ``sigma**2``.

        Outliers also move ``a*`` directly, by their size times `sensitivity`. That is usually
        far larger, and is not part of this figure.

        Parameters
        ----------
        share : float
            The share of contaminated rows.
        outlier_variance : float
            The mean square of their noise.
        """
        share = probability(share, "share")
        outlier_variance = positive_number(outlier_variance, "outlier_variance")
        form = self._form.with_draws(self._hyper[None])
        variance = float(np.median(form.training(self._hyper).noise))
        above, below = (
            self._solve(form, transform_variance(form, scale).hyper.draws[0])[1]
            for scale in (lambda v: v * 1.001, lambda v: v * 0.999)
        )
        return (above - below) / (0.002 * variance) * share * (outlier_variance - variance)

    def influence_curve(self, row: Any, shifts: Any) -> pd.DataFrame:
        """Follow three predictions as one training response moves.

        At each shift the hyperparameters go to their new posterior mode, as a refit would.

        Parameters
        ----------
        row : label
            The training row, by its label in ``cpp_diagnostics``.
        shifts : array of shape (k,)
            What to add to its response.

        Returns
        -------
        DataFrame of shape (k, 3)
            ``plugin``, the paper's ``cpp`` and ``robust``, indexed by the shift.
        """
        chosen = np.asarray(self._labels == row)
        if chosen.sum() != 1:
            raise ValueError(f"{row!r} does not label one training row. See cpp_diagnostics.")
        index = pd.Index(np.asarray(shifts, dtype=float).ravel(), name="shift")
        if not np.isfinite(index).all():
            raise ValueError("shifts holds NaN or infinity. Pass finite numbers.")
        lines = []
        for shift in index:
            form = replace(self._ordinary, response=self._ordinary.response + shift * chosen)
            mode = DrawMover(form.hyper).mode(evidence_of(form))
            robust = reweight(form.with_draws(mode[None]))[0]
            lines.append([*self._solve(form, mode), self._solve(robust, robust.hyper.draws[0])[1]])
        return pd.DataFrame(lines, index, ["plugin", "cpp", "robust"])


def minimise_criterion(
    loo_mean: Any,
    loo_var: Any,
    swapped_mean: Callable[[float], Array],
    swapped_var: Any,
    bounds: tuple[float, float],
    *,
    divergence: str | Divergence = "dpd",
    alpha: float = 1.0,
) -> float:
    """Minimise the CPP criterion of any model with Normal predictives (conditions C1 and C2).

    The swapped mean need not be affine in ``a``, so no bound on the minima is known. The search
    covers `bounds` on a grid of 2,001 points, and can miss a dip narrower than its spacing.

    Parameters
    ----------
    loo_mean, loo_var : array of shape (n,)
        The leave-one-out predictive of each training response.
    swapped_mean : callable
        Maps a candidate response ``a`` to the means, of shape (n,), of those predictives once
        the new row is added with that response. It must be differentiable.
    swapped_var : array of shape (n,)
        Their variances.
    bounds : tuple of float
        The range to search.
    divergence, alpha
        As for `pymc_cpp.predict`.

    Returns
    -------
    float
    """
    measure = resolve_divergence(divergence, positive_number(alpha, "alpha"))
    low, high = map(float, bounds)
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds must be two finite numbers in rising order, not {bounds!r}.")
    mean, *variances = (np.asarray(x, dtype=float) for x in (loo_mean, loo_var, swapped_var))
    if {np.shape(x) for x in (*variances, swapped_mean(low))} != {(mean.size,)}:
        raise ValueError("The means and variances must be vectors with one entry for each row.")
    if not all(np.all(variance > 0) for variance in variances):
        raise ValueError("loo_var and swapped_var must be positive.")
    step = 1e-6 * (high - low)

    def value(a: float) -> float:
        return float(measure.value(mean - swapped_mean(a), *variances).sum())

    def slope(a: float) -> float:
        left, right = max(a - step, low), min(a + step, high)
        rate = (np.asarray(swapped_mean(right)) - swapped_mean(left)) / (right - left)
        result = -float(rate @ measure.derivative(mean - swapped_mean(a), *variances))
        if not np.isfinite(result):
            raise ValueError(f"The criterion is not finite at a = {a:g}. Narrow the bounds.")
        return result

    candidates = list(minima_on_grid(value, slope, np.linspace(low, high, 2001))[:1])
    candidates += [low] * (slope(low) >= 0) + [high] * (slope(high) <= 0)
    best = float(min(candidates, key=value))
    if best in (low, high):
        warn(f"The criterion is least at the edge of the bounds, a = {best:g}. Widen them.")
    return best
