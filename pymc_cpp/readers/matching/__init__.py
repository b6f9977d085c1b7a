"""Decide which columns of ``X_new`` stand for which of a model's predictors."""

from pymc_cpp.readers.matching.by_value import require_training_rows
from pymc_cpp.readers.matching.covariate import Covariate
from pymc_cpp.readers.matching.match import SPLINE_WARNING, match

__all__ = ["SPLINE_WARNING", "Covariate", "match", "require_training_rows"]
