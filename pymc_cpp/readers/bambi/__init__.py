"""Read a Bambi model: its PyMC graph, with its formula's columns as the row inputs."""

from pymc_cpp.readers.bambi.reader import read_bambi

__all__ = ["read_bambi"]
