"""Turn a fit into its Gaussian form. Private: see ``docs/contributing.md``."""

from pymc_cpp.readers.choice import read_fit
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.reading import Reading

__all__ = ["Fit", "Reading", "read_fit"]
