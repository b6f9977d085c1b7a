"""A fit that is read, checked, weighted and factorised once, and then predicts any rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cpp._known_rows import read_known_rows
from pymc_cpp._options import Options, Request
from pymc_cpp._preparation import PreparedFit, prepare
from pymc_cpp._results import advice
from pymc_cpp._results.arviz_view import predictors
from pymc_cpp._results.containers import Container, read_groups, snapshot, with_groups
from pymc_cpp._results.groups import Labeller
from pymc_cpp._tables import Table, read_table
from pymc_cpp._util import pickles
from pymc_cpp._util.arguments import Seed
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.memory import require_memory
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp._util.warning import warn
from pymc_cpp.core.draws.joint import PROCESS_ROWS
from pymc_cpp.core.model.latent_gaussian import SampledPredictor
from pymc_cpp.core.model.matrices import BEYOND, UNSEEN
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.prediction.outputs import OutputBuilder
from pymc_cpp.core.prediction.specification import (
    CHECKED_ERROR,
    FAR_COLUMN,
    NON_NORMALITY,
    STANDARDISED_SHIFT,
    OutputSpecification,
)
from pymc_cpp.readers import Fit, read_fit

_SUMMARY_COLUMNS = 10
_ONE_SHAPE = (
    "The Student-t's nu varies by row, but with robust=True, variance_transform= or gp.Latent the "
    "noise of all new rows has the same tails. Their sd, intervals, draws and densities ignore "
    "their own nu. For those, predict without these options, and with gp.HSGP for a process."
)


class Predictor:
    """Prepare a fit once, to predict many batches of new rows quickly.

    It does all the work that does not depend on the new rows, and gives the warnings about the fit.
    It keeps no model, so later changes to the model or to `idata` do not affect it. It can be
    called from several threads. A pickle of it is a cache: with another version of Python, of PyMC
    or of this package, loading it raises an error.

    Parameters
    ----------
    idata, model, divergence, alpha, approach, robust, drop, keep, detect, X, var_name
        As for `predict`.
    point_estimate, variance_transform, tolerance, progressbar
        As for `predict`.

    Raises
    ------
    ValueError
        If an option is invalid, the model is not supported, or the draws did not come from the
        model and its data.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.
    MemoryError
        If the model would not fit in the memory available.

    See Also
    --------
    predict : The same in one call.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> predictor = pymc_cpp.Predictor(fit)
    >>> pymc_cpp.summary(predictor.predict([[1, 6], [1, 7]]))["prediction"].round(2).tolist()
    [6.07, 7.07]
    """

    def __init__(
        self,
        idata: Container,
        *,
        model: Any = None,
        divergence: str | Divergence = "dpd",
        alpha: float | str = 1.0,
        approach: str = "drawwise",
        robust: bool = False,
        drop: Any = None,
        keep: Any = None,
        detect: bool = True,
        X: Any = None,
        var_name: str | None = None,
        point_estimate: str = "mean",
        variance_transform: str | Callable[[Array], Array] | None = None,
        tolerance: float | None = None,
        progressbar: bool = True,
    ) -> None:
        self._options = Options(
            divergence,
            alpha,
            approach,
            point_estimate,
            robust,
            variance_transform,
            tolerance,
            progressbar,
        )
        if not robust and (drop is not None or keep is not None or detect is not True):
            raise ValueError(
                "drop, keep and detect overrule the flags of robust mode, and the paper's "
                "estimator uses every row. Add robust=True, or leave them out."
            )
        with single_threaded_blas(), progress_bar(self._options.progressbar):
            fit = Fit(read_groups(idata))
            # This may hold the user's model, and so is dropped once the fit is prepared.
            self._as_read = read_fit(
                fit, model, var_name, None if X is None else read_table(X, "X")
            )
            labels, numbered = self._as_read.labels, self._as_read.numbered
            self._known = read_known_rows(labels, drop, keep, detect, numbered=numbered)
            self._specification = replace(self._as_read, linearise_without=None, table=None)
            self._samples = {dim: fit.posterior[dim].to_numpy() for dim in ("chain", "draw")}
            self._prepare(idata)

    def _prepare(self, idata: Container) -> None:
        self._idata, _ = snapshot(idata), self._labeller

    @cached_property
    def _prepared(self) -> PreparedFit:
        prepared = prepare(self._as_read, self._options, self._known)
        del self._as_read
        by_row = isinstance(prepared.solver.central.model.own_draws, SampledPredictor)
        if self._specification.shape_varies and not by_row:
            warn(_ONE_SHAPE)
        return prepared

    @cached_property
    def _labeller(self) -> Labeller:
        specification, prepared = self._specification, self._prepared
        return Labeller(
            specification.name,
            self._samples,
            specification.labels,
            prepared.diagnostics,
            specification.categories,
        )

    def __getstate__(self) -> tuple[pickles.Versions, bytes]:
        return pickles.dumps(vars(self) | {"_idata": snapshot(self._idata, load=True)})

    def __setstate__(self, state: tuple[pickles.Versions, bytes] | bytes) -> None:
        vars(self).update(pickles.loads(state, "Predictor"))

    def predict(
        self,
        X_new: Any,
        *,
        future_errors: bool = True,
        sample_new_groups: bool | None = None,
        y_new: Any = None,
        interval: str | None = None,
        ci_prob: float | None = None,
        per_draw: bool = True,
        random_seed: Seed = None,
    ) -> Container:
        """Predict new rows.

        Parameters
        ----------
        X_new, future_errors, sample_new_groups, y_new, interval, ci_prob, per_draw, random_seed
            As for `predict`.

        Returns
        -------
        InferenceData or DataTree
            As from `predict`: the groups that `idata` had, and the new ones.

        Raises
        ------
        ValueError
            If an option is invalid, or `X_new` or `y_new` does not match the training data.
        TypeError
            If an argument is of a type that cannot be used.
        MemoryError
            If the result would not fit in the memory available.

        See Also
        --------
        pymc_cpp.summary : The predictions as a DataFrame.

        References
        ----------
        Barber, R. F., Candès, E. J., Ramdas, A. and Tibshirani, R. J. (2021). "Predictive
        inference with the jackknife+". Annals of Statistics 49(1).

        Examples
        --------
        >>> import pymc_cpp
        >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
        >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
        >>> predictor = pymc_cpp.Predictor(fit)
        >>> result = predictor.predict([[1, 6], [1, 7]], y_new=[6.0, 7.2], random_seed=0)
        >>> result["cpp_predictive"]["y"].shape
        (4, 500, 2)
        """
        request = Request.checked(
            interval, ci_prob, per_draw, random_seed, future_errors, sample_new_groups
        )
        groups = self._groups(read_table(X_new, "X_new"), y_new, request)
        return with_groups(self._idata, groups, in_place=False)

    def _groups(self, table: Table, y_new: Any, request: Request) -> dict[str, Any]:
        specification, options = self._specification, self._options
        with single_threaded_blas(), progress_bar(options.progressbar):
            table = replace(specification.conform(table), new_groups=request.new_groups)
            encode = specification.encode
            if y_new is not None:
                y_new, encode = specification.responses(y_new, table), specification.encode_scored
            if table.lazy:
                from pymc_cpp._results import lazy

                encode(lazy.first_row(table))
                outputs = lazy.lazy_outputs(self._builder(request, y_new), encode, table, y_new)
            else:
                self._require_memory(len(table.index), request)
                rows = encode(table)
                if request.interval == "jackknife+":
                    unlike = np.logical_or(rows.get(UNSEEN, False), rows.get(BEYOND, False))
                    advice.warn_if_not_exchangeable(unlike)
                outputs = self._builder(request, y_new).run(rows, y_new)

        shift, non_normality, errors, far_column = map(
            outputs.pop, (STANDARDISED_SHIFT, NON_NORMALITY, CHECKED_ERROR, FAR_COLUMN)
        )
        outputs["extrapolated"] = far_column >= 0
        if not table.lazy:
            advice.warn_if_extrapolated(table.index, far_column, self._prepared.ranges)
            closed_form = self._prepared.solver.central.closed_form
            advice.warn_if_unconverged(outputs["converged"], closed_form=closed_form)
            advice.warn_if_infinite(outputs["prediction"])
            if y_new is not None:
                advice.warn_if_other_scale(
                    y_new, outputs, specification.model.response, specification.name
                )
            if not options.robust:
                advice.warn_if_shifted_far(shift)
            if not self._prepared.non_normal:
                advice.warn_of_non_normal_rows(non_normality)
        if request.interval == "jackknife+":
            advice.warn_if_unbounded(len(specification.labels), request.ci_prob)
        attrs = options.attrs() | request.attrs() | specification.attrs | self._prepared.attrs
        if request.per_draw:
            attrs["joint_draws"] = self._joint_over(table)
        if self._prepared.solver.tolerance is None and not table.lazy:
            attrs["checked_error"] = float(errors.max())
        return self._labeller.groups(
            outputs if y_new is None else outputs | {"y_new": y_new},
            table.index,
            attrs,
            predictors(table) if request.per_draw else {},
        )

    def _joint_over(self, table: Table) -> str:
        if self._specification.model.kernel_among is None:
            return "all rows"
        if table.lazy:
            return "all rows, but the Gaussian process only within each Dask chunk"
        if len(table.index) > PROCESS_ROWS:
            return f"all rows, but the Gaussian process only within each run of {PROCESS_ROWS}"
        return "all rows"

    def _require_memory(self, m: int, request: Request) -> None:
        draws = len(self._specification.model.hyper.draws)
        per_draw_groups = 0
        if request.per_draw:
            per_draw_groups = 2 if self._options.approach == "drawwise" else 1
        require_memory(
            8 * m * (_SUMMARY_COLUMNS + per_draw_groups * draws),
            f"The output for {m:,} new rows and {draws:,} draws",
            "Pass per_draw=False for the summary alone, thin the draws, or pass X_new as a Dask "
            "array.",
        )

    def _builder(self, request: Request, y_new: Array | None) -> OutputBuilder:
        outputs = OutputSpecification(
            averaged=self._options.approach == "averaged",
            median=self._options.point_estimate == "median",
            per_draw=request.per_draw,
            scored=y_new is not None,
            grouped=self._specification.grouped,
            interval=request.interval,
            level=request.ci_prob,
            entropy=request.entropy,
            future_errors=request.future_errors,
        )
        return self._prepared.builder(outputs)


class OneCallPredictor(Predictor):
    """Puts off the costly part until the new rows are checked, so that errors come at once."""

    def _prepare(self, idata: Container) -> None:
        pass

    def groups(self, table: Table, y_new: Any, request: Request) -> dict[str, Any]:
        """Return the new groups alone."""
        return self._groups(table, y_new, request)
