"""Which outputs are asked for, and the arrays that this makes."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.ordered import Ordered
from pymc_cpp.core.model.matrices import UNSEEN

PER_DRAW = ("cpp", "cpp_predictive")
PROBABILITIES = "cpp_probabilities"
# These are for the attrs and the warnings.
CHECKED_ERROR, STANDARDISED_SHIFT, NON_NORMALITY = "checked_error", "shift", "non_normality"
FAR_COLUMN = "far_column"

Layout = dict[str, tuple[tuple[int, ...], type]]
"""Each output's shape for one row, and its type."""


@dataclass(frozen=True)
class OutputSpecification:
    """The outputs asked for; `entropy` seeds the predictive draws."""

    averaged: bool
    median: bool
    per_draw: bool
    scored: bool
    grouped: bool
    interval: str | None
    level: float
    entropy: int
    future_errors: bool

    def layout(self, draws: int, likelihood: Likelihood) -> Layout:
        """Describe them, for responses of some likelihood."""
        number, flag = ((), float), ((), bool)
        layout: Layout = dict.fromkeys(["prediction", "plugin", "sd"], number)
        layout["converged"] = flag
        for name in "plugin_sd", CHECKED_ERROR, STANDARDISED_SHIFT, NON_NORMALITY:
            layout[name] = number
        if self.interval is not None:
            layout["lower"] = layout["upper"] = number
        if self.scored:
            layout["log_density"] = layout["plugin_log_density"] = number
            layout["tail_probability"] = number
        if self.grouped:
            layout[UNSEEN] = flag
        layout[FAR_COLUMN] = (), np.int64
        if isinstance(likelihood, Ordered):
            layout[PROBABILITIES] = likelihood.p.shape[-1:], float
        if self.per_draw:
            if not self.averaged:
                layout["cpp"] = (draws,), float
            layout["cpp_predictive"] = (draws,), np.int64 if likelihood.discrete else float
        return layout
