"""Turn a fit into one latent Gaussian model. Private: see ``docs/contributing.md``."""

from pymc_cpp.readers.choice import read_fit
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.specification import ModelSpecification

__all__ = ["Fit", "ModelSpecification", "read_fit"]
