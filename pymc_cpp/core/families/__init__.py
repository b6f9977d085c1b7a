"""One small class for each likelihood. Nothing outside this folder asks which it has."""

from pymc_cpp.core.families.family import Family, Moments
from pymc_cpp.core.families.normal import Normal
from pymc_cpp.core.families.registry import FAMILIES
from pymc_cpp.core.families.scale_mixture import ScaleMixture

__all__ = ["FAMILIES", "Family", "Moments", "Normal", "ScaleMixture"]
