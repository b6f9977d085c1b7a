"""One small class for each noise that a Gaussian form can have. Nothing outside asks which."""

from pymc_cpp.core.families.family import Family, Moments
from pymc_cpp.core.families.normal import Normal
from pymc_cpp.core.families.registry import FAMILIES
from pymc_cpp.core.families.scale_mixture import ScaleMixture

__all__ = ["FAMILIES", "Family", "Moments", "Normal", "ScaleMixture"]
