"""Whether CPP helps on a user's own data."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._results import advice
from pymc_cpp._results.containers import Container, default_ci_prob, read_groups
from pymc_cpp._results.pareto import pareto_smooth
from pymc_cpp._review import Review
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import positive_number, probability
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.objective.divergences import Divergence, resolve_divergence
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.posterior.base import LeaveOneOutScores
from pymc_cpp.core.robust.driver import robust_fit
from pymc_cpp.core.validation.leave_one_out import Validation, leave_one_out
from pymc_cpp.readers import Fit, ModelSpecification, read_fit

_METHODS = ["plugin", "cpp", "robust"]


def compare(
    idata: Container,
    *,
    model: Any = None,
    X: Any = None,
    var_name: str | None = None,
    divergence: str | Divergence = "dpd",
    alpha: float = 1.0,
    ci_prob: float | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare the plug-in, CPP and robust CPP, by predicting each training row from the others.

    It needs no new rows and no sampling. A row has no part in its own prediction, in the other
    rows' weights or in the noise distribution. Outliers are scored like any row, so ``mae`` says
    more than ``rmse`` about the ordinary ones.

    Parameters
    ----------
    idata, model, X, var_name, divergence, ci_prob, progressbar
        As for `predict`.
    alpha : float
        The parameter of the density power divergence.

    Returns
    -------
    DataFrame of shape (3, 6)
        The rows ``plugin``, ``cpp`` and ``robust``, the best first. ``elpd`` is the sum of the log
        predictive densities, ``elpd_diff`` how far it is below the best, and ``dse`` the standard
        error of that. ``rmse`` and ``mae`` are the errors of the predictions, and ``coverage`` is
        the share of the rows within the central interval of probability `ci_prob`.
        ``attrs["pareto_k"]`` lists, in the order of the data, the Pareto k of each row's
        importance weights for the plug-in. It is NaN where they are too even to need smoothing.

    Raises
    ------
    ValueError
        If an option is invalid, the model is not supported, or the draws did not come from the
        model and its data.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.

    Warns
    -----
    CPPWarning
        If the scores of some rows cannot be trusted, or robust mode puts a set of rows aside.
    MisfitWarning
        If the model may be wrong, and not the rows that robust mode drops.

    See Also
    --------
    predict : Predict new rows, with ``robust=True`` if that scores best.
    pymc_cpp.plots.plot_compare : Plot the table.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). "Pareto smoothed importance
    sampling". Journal of Machine Learning Research 25(72).

    Examples
    --------
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 40)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 40) + 3 * (np.arange(40) % 10 == 0)
    >>> pymc_cpp.compare(pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)).index[0]
    'robust'
    """
    level = probability(default_ci_prob() if ci_prob is None else ci_prob, "ci_prob")
    chosen = resolve_divergence(divergence, positive_number(alpha, "alpha"))
    with single_threaded_blas(), progress_bar(progressbar):
        training = None if X is None else read_table(X, "X")
        specification = read_fit(Fit(read_groups(idata)), model, var_name, training)
        methods = dict(zip(_METHODS, _validate(specification, chosen), strict=True))
    advice.warn_if_untrusted(specification.labels, {k: x.untrusted for k, x in methods.items()})
    scores = [x.scores for x in methods.values()]
    best = max(scores, key=lambda x: np.nan_to_num(x.log_density.sum(), nan=-np.inf))
    table = pd.DataFrame([_line(x, best, level) for x in scores], _METHODS)
    # A list, since pandas compares attrs when it joins tables.
    table.attrs = {"ci_prob": level, "pareto_k": methods["plugin"].pareto_k.tolist()}
    return table.sort_values("elpd", ascending=False, kind="stable")


@np.errstate(all="ignore")  # a likelihood is often evaluated far in its tails
def _validate(specification: ModelSpecification, divergence: Divergence) -> list[Validation]:
    posterior = central_posterior(specification.model)
    posterior.check_options(divergence)
    advice.warn_if_non_normal(posterior.non_normality(), posterior.model.row_weights())
    robust = robust_fit(posterior, specification.linearise_without)
    review = Review(specification, robust.accounts, robust.findings)
    review.log_dropped()
    review.warn_of_misfit()
    if robust.stale:
        advice.warn_of_one_linearisation()
    advice.warn_of_unscored_sets(robust.findings.account.errors.sets)
    return leave_one_out(posterior, robust, divergence, pareto_smooth)


@np.errstate(all="ignore")
def _line(scores: LeaveOneOutScores, best: LeaveOneOutScores, level: float) -> dict[str, float]:
    behind = best.log_density - scores.log_density
    # A response with mass of its own is in an interval if any of that mass is.
    nearest = np.clip(0.5, np.minimum(scores.below, scores.up_to), scores.up_to)
    return {
        "elpd": scores.log_density.sum(),
        "elpd_diff": behind.sum(),
        "dse": np.sqrt(len(behind) * behind.var()),
        "rmse": np.sqrt(np.mean(scores.error**2)),
        "mae": np.mean(np.abs(scores.error)),
        "coverage": np.mean(np.abs(nearest - 0.5) <= level / 2),
    }
