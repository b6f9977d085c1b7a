"""One small class for each likelihood that is tied to a linear predictor by a link."""

from pymc_cpp.core.laws.law import Law
from pymc_cpp.core.laws.registry import LAWS

__all__ = ["LAWS", "Law"]
