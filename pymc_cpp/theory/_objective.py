"""The objective of one new row, and what the paper derives from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import flag, positive_number, probability
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence, GaussianWell, resolve_divergence
from pymc_cpp.core.criterion.objective import Terms
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.noise_variance import transform_variance
from pymc_cpp.core.linked import weights as linked_weights
from pymc_cpp.core.linked.form import LinkedForm
from pymc_cpp.core.linked.objective import LinkedObjective
from pymc_cpp.core.linked.sites import Sites, first_fit, moved
from pymc_cpp.core.linked.solver import built_in
from pymc_cpp.core.robust.moved_draws import DrawMover, evidence_of
from pymc_cpp.core.robust.weights import reweight
from pymc_cpp.readers import Fit, read_fit


@np.errstate(all="ignore")
def _sites(form: LinkedForm, robust: bool, draw: int | None) -> Sites:
    sites, draws = first_fit(form), form.latent.hyper.draws
    if robust and (found := linked_weights.reweight(sites)).draws is not None:
        sites, draws = found.fits[0].sites, found.draws
    return sites if draw is None else moved(sites, draws[draw])


class Objective:
    """The CPP objective ``J(a)`` of one new row, at one draw of the hyperparameters.

    For a likelihood that is not Normal or Student-t, ``a`` is an expected response, and only
    `value`, `score`, `minima` and `influence_curve` apply.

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
        self._response, self._linked = reading.response, None
        rows, robust = reading.encode(table), flag(robust, "robust")
        self._robust = robust
        if reading.linked is not None:
            sites = _sites(reading.linked, robust, draw)
            self._linked = own = LinkedObjective(
                sites, rows, built_in(self._divergence), robust=robust
            )
            self.plugin, self.sd, self.minimiser = float(own.plugin), own.sd, float(own.minimiser)
            return
        self._new = reading.form.new_rows(rows)
        self._form = reweight(reading.form)[0] if robust else reading.form
        self._hyper = self._form.hyper.centre() if draw is None else self._form.hyper.draws[draw]
        self._terms, self._influence, self.plugin, self.sd = self._expand(self._form, self._hyper)
        self.minimiser = float(solver.minimise_terms(self._divergence, self._terms)[0])

    def _require_normal(self, method: str) -> None:
        if self._linked is not None:
            raise TypeError(
                f"{method} is the paper's result for Normal predictives, and has no meaning for "
                "this likelihood. Use value, minima or influence_curve."
            )

    def _wells(self, a: Any) -> Array:
        """Return the terms of ``J``, along a new last axis."""
        return self._linked.terms(a) if self._linked else self._terms.values(self._divergence, a)

    def _centres(self) -> Array:
        return self._linked.centres if self._linked else self._terms.centre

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
        return self._wells(a).sum(axis=-1)

    def score(self, a: Any) -> Array:
        """Return the derivative of ``J`` at candidate responses of any shape."""
        if self._linked is not None:
            step = 1e-3 * self.sd
            return (self.value(np.add(a, step)) - self.value(np.subtract(a, step))) / (2 * step)
        return self._terms.scores(self._divergence, a).sum(axis=-1)

    def minima(self) -> Array:
        """Return the local minima, of shape (k,), from the best to the worst."""
        if self._linked is not None:
            return self._linked.minima()
        found = self._terms.local_minima(self._divergence)
        return np.r_[self.minimiser, found[np.abs(found - self.minimiser) > 1e-6 * self.sd]]

    def convex_regions(self) -> pd.DataFrame:
        """Return, for each training row, the interval of ``a`` on which its term is convex.

        Returns
        -------
        DataFrame of shape (n, 3)
            ``centre`` is the prediction without that row; ``lower`` and ``upper`` are the ends.
        """
        self._require_normal("convex_regions")
        if not isinstance(self._divergence, GaussianWell):
            raise TypeError("Convex regions are known only for the three built-in divergences.")
        _, decay, centre = self._terms.wells(self._divergence)
        with np.errstate(divide="ignore"):
            radius = 1 / np.sqrt(2 * decay)
        columns = {"centre": centre, "lower": centre - radius, "upper": centre + radius}
        return pd.DataFrame(columns, self._labels)

    def is_provably_unique(self) -> bool:
        """Tell whether every term is convex wherever a minimum can lie: between the centres."""
        self._require_normal("is_provably_unique")
        regions = self.convex_regions()[self._terms.slope != 0]
        low, high = regions["centre"].min(), regions["centre"].max()
        return bool(np.all((regions["lower"] < low) & (high < regions["upper"])))

    def _curvatures(self) -> Array:
        around = self.minimiser + 1e-5 * self.sd * np.array([-1.0, 1.0])
        below, above = self._terms.scores(self._divergence, around)
        return (above - below) / (around[1] - around[0])

    def sensitivity(self) -> pd.Series:
        """Return the derivative of ``a*`` in each training response, of shape (n,)."""
        self._require_normal("sensitivity")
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
        self._require_normal("sampling_variance")
        noise = self._form.training(self._hyper).noise
        return float(np.square(self.sensitivity().to_numpy()) @ noise)

    def sandwich_variance(self) -> float:
        """Return the paper's ``B / (n A**2)``.

        It treats the terms as independent, but all share the plug-in mean. So it is far below
        the variance of ``a*``; use `sampling_variance` for that.
        """
        self._require_normal("sandwich_variance")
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
        self._require_normal("contamination_bias")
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

        At each shift the hyperparameters go to their new posterior mode, as a refit would. For a
        likelihood that is not Normal or Student-t only robust CPP moves them, and a response that
        is impossible gives NaN.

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
            if self._linked is not None:
                lines.append(self._linked.with_response(self._response + shift * chosen))
                continue
            form = replace(self._ordinary, response=self._ordinary.response + shift * chosen)
            mode = DrawMover(form.hyper).mode(evidence_of(form))
            robust = reweight(form.with_draws(mode[None]))[0]
            lines.append([*self._solve(form, mode), self._solve(robust, robust.hyper.draws[0])[1]])
        return pd.DataFrame(lines, index, ["plugin", "cpp", "robust"])
