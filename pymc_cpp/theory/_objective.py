"""The objective of one new row, and what the paper derives from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import flag, positive_number, probability
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.model.likelihoods import Likelihood, mixture
from pymc_cpp.core.objective.divergences import Divergence, GaussianWell, resolve_divergence
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.posterior.base import ObjectiveCurve
from pymc_cpp.core.posterior.exact import ExactObjective
from pymc_cpp.core.posterior.noise_variance import transform_variance
from pymc_cpp.core.robust.driver import reweight, robust_fit
from pymc_cpp.core.robust.laplace_adjustment import LaplaceAdjustment
from pymc_cpp.readers import Fit, read_fit

_MOVED_SD, _MOVES = 12.0, 25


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

    Raises
    ------
    ValueError
        If `x_new` is not one row that matches the training data, `draw` is out of range, or
        `pymc_cpp.predict` would refuse the fit or an option.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used. The methods that need Normal predictives raise it for other likelihoods.

    See Also
    --------
    minimise_criterion : The criterion for predictives that you supply.
    pymc_cpp.plots.plot_objective : Plot the objective and its wells.
    pymc_cpp.plots.plot_influence : Plot `influence_curve`.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 8]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 2.0], sigma=0.25)
    >>> objective = pymc_cpp.theory.Objective(fit, [[1, 6]], divergence="hellinger")
    >>> objective.minima().round(2)
    array([5.34, 2.44])
    """

    @np.errstate(all="ignore")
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
        specification = read_fit(fit, model, var_name, None if X is None else read_table(X, "X"))
        table = specification.conform(table)
        if len(table.index) != 1:
            raise ValueError(f"x_new has {len(table.index)} rows. Pass one, such as X_new[:1].")
        if draw is not None and not -fit.size <= draw < fit.size:
            raise ValueError(f"draw={draw} is out of range: the fit has {fit.size} draws.")
        self._model, self._labels = specification.model, specification.labels
        self._rows, self._robust = specification.encode(table), flag(robust, "robust")
        posterior = central_posterior(self._model)
        posterior.check_options(self._divergence)
        if self._robust:
            posterior = robust_fit(posterior, specification.linearise_without).posterior
        if draw is not None:
            posterior = posterior.at(posterior.model.hyper.draws[draw])
        self._posterior, self._curve = posterior, self._curve_of(posterior)
        self.plugin, self.sd, self.minimiser = (
            self._curve.plugin,
            self._curve.sd,
            self._curve.minimiser,
        )

    def _curve_of(self, posterior: ConditionalPosterior) -> ObjectiveCurve:
        return posterior.objective(self._rows, self._divergence)

    def _exact(self, method: str) -> ExactObjective:
        if not isinstance(self._curve, ExactObjective):
            raise TypeError(
                f"{method} is the paper's result for Normal predictives, and has no meaning for "
                "this likelihood. Use value, minima or influence_curve."
            )
        return self._curve

    def value(self, a: Any) -> Array:
        """Return ``J`` at candidate responses of any shape."""
        return self._curve.wells(np.asarray(a)).sum(axis=-1)

    def score(self, a: Any) -> Array:
        """Return the derivative of ``J`` at candidate responses of any shape."""
        return self._curve.score(np.asarray(a))

    def minima(self) -> Array:
        """Return the local minima, of shape (k,), from the best to the worst."""
        return self._curve.minima()

    def convex_regions(self) -> pd.DataFrame:
        """Return, for each training row, the interval of ``a`` on which its term is convex.

        Returns
        -------
        DataFrame of shape (n, 3)
            ``centre`` is the prediction without that row; ``lower`` and ``upper`` are the ends.
        """
        terms = self._exact("convex_regions").terms
        if not isinstance(self._divergence, GaussianWell):
            raise TypeError("Convex regions are known only for the three built-in divergences.")
        _, decay, centre = terms.wells(self._divergence)
        with np.errstate(divide="ignore"):
            radius = 1 / np.sqrt(2 * decay)
        columns = {"centre": centre, "lower": centre - radius, "upper": centre + radius}
        return pd.DataFrame(columns, self._labels)

    def is_provably_unique(self) -> bool:
        """Tell whether every term is convex wherever a minimum can lie: between the centres."""
        terms = self._exact("is_provably_unique").terms
        regions = self.convex_regions()[terms.slope != 0]
        low, high = regions["centre"].min(), regions["centre"].max()
        return bool(np.all((regions["lower"] < low) & (high < regions["upper"])))

    def _curvatures(self, exact: ExactObjective) -> Array:
        around = self.minimiser + 1e-5 * self.sd * np.array([-1.0, 1.0])
        below, above = exact.terms.scores(self._divergence, around)
        return (above - below) / (around[1] - around[0])

    def sensitivity(self) -> pd.Series:
        """Return the derivative of ``a*`` in each training response, of shape (n,)."""
        exact, model = self._exact("sensitivity"), self._posterior.model
        curvature = self._curvatures(exact)
        if not curvature.any():
            return pd.Series(exact.influence, self._labels, name="sensitivity")
        by_residual = curvature / curvature.sum() * exact.influence * exact.terms.loo_var
        if model.centred_on_plugin is not None:
            by_residual[model.centred_on_plugin] = 0.0
        # Leave-one-out residuals over their variances apply the precision matrix to a vector.
        matrices = model.latent(self._posterior.theta)
        prior = replace(matrices.prior, target=np.zeros_like(matrices.prior.target))
        centred = replace(matrices, offset=np.zeros_like(by_residual), prior=prior)
        loo = condition(centred, by_residual, model.row_weights()).loo
        derivative = exact.influence - loo.residual / loo.variance
        return pd.Series(derivative, self._labels, name="sensitivity")

    def sampling_variance(self) -> float:
        """Return the variance of ``a*`` over repeated training noise, by the delta method."""
        self._exact("sampling_variance")
        noise = self._posterior.gaussian.loo.noise
        return float(np.square(self.sensitivity().to_numpy()) @ noise)

    def sandwich_variance(self) -> float:
        """Return the paper's ``B / (n A**2)``.

        It treats the terms as independent, but all share the plug-in mean. So it is far below
        the variance of ``a*``; use `sampling_variance` for that.
        """
        exact = self._exact("sandwich_variance")
        scores = exact.terms.scores(self._divergence, self.minimiser)
        return float(np.square(scores).sum() / self._curvatures(exact).sum() ** 2)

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
        self._exact("contamination_bias")
        share = probability(share, "share")
        outlier_variance = positive_number(outlier_variance, "outlier_variance")
        posterior = self._posterior.with_draws(self._posterior.theta[None])
        variance = float(np.median(posterior.gaussian.loo.noise))
        above, below = (
            self._curve_of(transform_variance(posterior, scale)).minimiser
            for scale in (lambda v: v * 1.001, lambda v: v * 0.999)
        )
        return (above - below) / (0.002 * variance) * share * (outlier_variance - variance)

    def influence_curve(self, row: Any, shifts: Any) -> pd.DataFrame:
        """Follow three predictions as one training response moves.

        At each shift the hyperparameters go to their new posterior mode, as a refit would. A
        response that the likelihood cannot give has NaN.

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
        chosen = self._chosen(row)
        index = pd.Index(np.asarray(shifts, dtype=float).ravel(), name="shift")
        if not np.isfinite(index).all():
            raise ValueError("shifts holds NaN or infinity. Pass finite numbers.")
        lines = [self._predictions(self._model.response + shift * chosen) for shift in index]
        return pd.DataFrame(lines, index, ["plugin", "cpp", "robust"])

    def _chosen(self, row: Any) -> Array:
        chosen = np.asarray(self._labels == row)
        if chosen.sum() != 1:
            raise ValueError(f"{row!r} does not label one training row. See cpp_diagnostics.")
        return chosen

    def _fitted(self) -> Likelihood:
        return self._posterior.observation(self._posterior.loo_predictor()[:, None])

    @np.errstate(all="ignore")
    def _predictions(self, response: Array) -> list[float]:
        """Return the plug-in, CPP and robust CPP for other responses."""
        if not self._fitted().possible(response[:, None]).all():
            return [np.nan] * 3
        plain = central_posterior(replace(self._model, response=response))
        plain = plain.with_draws(LaplaceAdjustment(plain.model.hyper).mode(plain.evidence())[None])
        paper, robust = self._curve_of(plain), self._curve_of(reweight(plain).posterior)
        return [paper.plugin, paper.minimiser, robust.minimiser]

    @np.errstate(all="ignore")
    def _possible_shifts(self, row: Any) -> Array:
        """Return changes that take a training response far either way, but keep it possible."""
        chosen, fitted, n = self._chosen(row), self._fitted(), len(self._labels)
        response = self._model.response[chosen].item()
        sd = np.sqrt(np.broadcast_to(fitted.variance(), (n, 1))[chosen].item())
        reach = _MOVED_SD * (max(sd, self.sd) if np.isfinite(sd) else self.sd)
        low, high = (x[chosen].item() for x in mixture.support(fitted, n))
        values = np.linspace(max(response - reach, low), min(response + reach, high), _MOVES)
        return np.unique(np.round(values) if fitted.discrete else values) - response
