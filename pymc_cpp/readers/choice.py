"""Choose the reader for a fit."""

import sys
from typing import Any

from pymc_cpp._tables import Table
from pymc_cpp.readers.fit import Fit, Reading
from pymc_cpp.readers.inferred import read_inferred
from pymc_cpp.readers.linear import CONJUGATE_MARK, read_conjugate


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

    from pymc_cpp.readers.graph.reader import read_pymc

    return read_pymc(fit, model, var_name, training)
