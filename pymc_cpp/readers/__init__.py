"""Turn a fit into its Gaussian form. Private: see ``docs/contributing.md``."""

from pymc_cpp.readers.choice import read_fit

__all__ = ["read_fit"]
