"""The families, by the name that PyMC's random variable has."""

from pymc_cpp.core.families.family import Family
from pymc_cpp.core.families.normal import Normal
from pymc_cpp.core.families.student_t import StudentT

FAMILIES: dict[str, type[Family]] = {"normal": Normal, "multivariate_normal": Normal, "t": StudentT}
