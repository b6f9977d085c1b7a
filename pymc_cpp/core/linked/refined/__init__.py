"""The objective from the true predictive distributions, for the rows where parabolas fall short.

For each training row that matters, the candidate tilts the new row's predictor by its likelihood,
on a grid. The training row's predictor follows by regression, and its two predictives are
compared cell by cell. Rows that move the fit by much are left out by a refit, not by one step.
"""

from pymc_cpp.core.linked.refined.left_out import LeftOut
from pymc_cpp.core.linked.refined.terms import Refinement

__all__ = ["LeftOut", "Refinement"]
