"""Two routes to a fit's wrong rows, and to its posterior without them; and the choice between."""

from functools import partial
from typing import Any

from pymc_cpp._known_rows import read_known_rows
from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._routes.base import Route
from pymc_cpp._routes.fast import FastRoute
from pymc_cpp._tables import read_table
from pymc_cpp._util.arguments import option
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.readers import Fit, read_fit
from pymc_cpp.readers.choice import REFIT_INSTEAD, find_model


def open_route(
    idata: Container,
    model: Any,
    X: Any,
    var_name: str | None,
    word: tuple[Any, Any, Any],
    refit: str,
    *,
    progressbar: bool,
    with_variables: bool,
) -> Route:
    """Read a fit by the route that `refit` allows. The user's `word` is drop, keep and detect."""
    option(refit, "refit", ["auto", "never", "always"])
    fit, training = Fit(read_groups(idata)), None if X is None else read_table(X, "X")
    model = find_model(fit, model)
    general = partial(_general, fit, model, var_name, training, word, progressbar=progressbar)
    if refit == "always":
        if model is None:
            raise ValueError(
                'refit="always" samples a PyMC or Bambi model again, and there is none. Pass it as '
                "model=. A fit of sample_conjugate is exact, and needs no refit."
            )
        return general('refit="always" was passed.')
    can_refit = refit == "auto" and model is not None
    try:
        with single_threaded_blas():
            specification = read_fit(fit, model, var_name, training, with_variables=with_variables)
    except ValueError as error:
        if not can_refit:
            raise
        cause = str(error).removesuffix(REFIT_INSTEAD).split(". ")[0].rstrip(".")
    else:
        known = read_known_rows(specification.labels, *word, numbered=specification.numbered)
        fallback = general if can_refit else None
        return FastRoute(specification, known, fit.size, fallback, progressbar=progressbar)
    return general(f"the fast route cannot read it. {cause}.")


def _general(*arguments: Any, progressbar: bool) -> Route:
    from pymc_cpp._routes.general import GeneralRoute  # it imports PyMC, which takes seconds

    return GeneralRoute(*arguments, progressbar=progressbar)
