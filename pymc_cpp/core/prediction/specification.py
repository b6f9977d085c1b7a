"""Which outputs are asked for, and the arrays that this makes."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp.core.model.matrices import UNSEEN

PER_DRAW = ("cpp", "cpp_predictive")
# These are for the attrs and the warnings.
CHECKED_ERROR, STANDARDISED_SHIFT, NON_NORMALITY = "checked_error", "shift", "non_normality"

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

    def layout(self, draws: int, *, discrete: bool) -> Layout:
        """Describe them, for responses that are `discrete` or not."""
        number, flag = ((), float), ((), bool)
        layout: Layout = dict.fromkeys(["prediction", "plugin", "sd"], number)
        layout["converged"] = flag
        for name in "plugin_sd", CHECKED_ERROR, STANDARDISED_SHIFT, NON_NORMALITY:
            layout[name] = number
        if self.interval is not None:
            layout["lower"] = layout["upper"] = number
        if self.scored:
            layout["log_density"] = layout["plugin_log_density"] = number
        if self.grouped:
            layout[UNSEEN] = flag
        if self.per_draw:
            if not self.averaged:
                layout["cpp"] = (draws,), float
            layout["cpp_predictive"] = (draws,), np.int64 if discrete else float
        return layout
