"""One small class for each likelihood, behind one interface and one registry."""

from pymc_cpp.core.model.likelihoods.base import Likelihood
from pymc_cpp.core.model.likelihoods.registry import LIKELIHOODS

__all__ = ["LIKELIHOODS", "Likelihood"]
