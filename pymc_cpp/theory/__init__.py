"""The rest of the paper: the objective, its convexity, sensitivity and variance, in general form.

Everything here holds the hyperparameters at one draw. ``docs/theory.md`` says which of the paper's
results survive simulation.
"""

from pymc_cpp.theory._criterion import minimise_criterion
from pymc_cpp.theory._objective import Objective

__all__ = ["Objective", "minimise_criterion"]
