"""Conformity-based projective prediction for PyMC regressions."""

from pymc_cpp import plots, theory
from pymc_cpp._compare import compare
from pymc_cpp._conjugate import sample_conjugate
from pymc_cpp._kept_rows import kept_rows
from pymc_cpp._outliers import outliers
from pymc_cpp._predict import predict
from pymc_cpp._predictor import Predictor
from pymc_cpp._results.arviz_view import as_posterior_predictive
from pymc_cpp._results.groups import summary
from pymc_cpp._robust_posterior import robust_posterior
from pymc_cpp._sensitivity import sensitivity
from pymc_cpp._suspect_cells import suspect_cells
from pymc_cpp._util.warning import CPPWarning, MisfitWarning
from pymc_cpp._version import __version__
from pymc_cpp.core.objective.divergences import Divergence

__all__ = [
    "CPPWarning",
    "Divergence",
    "MisfitWarning",
    "Predictor",
    "__version__",
    "as_posterior_predictive",
    "compare",
    "kept_rows",
    "outliers",
    "plots",
    "predict",
    "robust_posterior",
    "sample_conjugate",
    "sensitivity",
    "summary",
    "suspect_cells",
    "theory",
]
