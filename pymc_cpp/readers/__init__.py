"""Turn a fit into its Gaussian form. Private: see ``docs/contributing.md``."""

import sys
from typing import Any

from pymc_cpp.readers.fit import Fit, Reading
from pymc_cpp.readers.inferred import read_inferred
from pymc_cpp.readers.linear import CONJUGATE_MARK, read_conjugate
from pymc_cpp.readers.table import Table, as_rows


def read_fit(fit: Fit, model: Any, var_name: str | None, training: Table | None) -> Reading:
    """Choose the reader for a fit, and run it."""
    # Whoever has a model has imported its library; the others need not wait for that import.
    pymc, bambi = sys.modules.get("pymc"), sys.modules.get("bambi")
    if model is None and CONJUGATE_MARK in fit.constants.attrs:
        return read_conjugate(fit, var_name, training)
    if model is None and pymc is not None:
        model = pymc.Model.get_context(error_if_none=False)
    if bambi is not None and isinstance(model, bambi.Model):
        from pymc_cpp.readers.bambi import read_bambi

        return read_bambi(fit, model, var_name)
    if model is not None and (pymc is None or not isinstance(model, pymc.Model)):
        raise TypeError(
            f"model is a {type(model).__name__}. Pass the pm.Model or bambi.Model that was sampled."
        )
    if fit.posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError("idata comes from Bambi. Pass the bambi.Model itself as model=.")
    if model is None:
        return read_inferred(fit, var_name, training)

    from pymc_cpp.readers.graph import GraphReader
    from pymc_cpp.readers.graph.factors import read_likelihood
    from pymc_cpp.readers.graph.fitted import FittedModel

    fitted = FittedModel(model, fit)
    return GraphReader(fitted, read_likelihood(fitted, var_name), training).reading()


def orient(table: Table, reading: Reading, training: Table | None) -> Table:
    """Read a lone vector as one row where the model has several columns."""
    if training is not None:
        return as_rows(table, len(training.columns()), training.labels() or ())
    labels = [x for p in reading.predictors for x in p.labels or ([p.name] if p.name else [])]
    return as_rows(table, max((p.values.shape[1] for p in reading.predictors), default=0), labels)
