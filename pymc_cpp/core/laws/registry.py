"""The laws, by the name that PyMC's random variable has."""

from pymc_cpp.core.laws import counts, positive, real
from pymc_cpp.core.laws.law import Law

LAWS: dict[str, type[Law]] = {
    "bernoulli": counts.Bernoulli,
    "binomial": counts.Binomial,
    "beta_binomial": counts.BetaBinomial,
    "poisson": counts.Poisson,
    "negative_binomial": counts.NegativeBinomial,
    "gamma": positive.Gamma,
    "exponential": positive.Exponential,
    "weibull": positive.Weibull,
    "wald": positive.Wald,
    "lognormal": positive.LogNormal,
    "beta": positive.Beta,
    "laplace": real.Laplace,
    "asymmetriclaplace": real.AsymmetricLaplace,
    "skewnormal": real.SkewNormal,
    # These two serve when they are censored or truncated.
    "normal": real.Normal,
    "t": real.StudentT,
}
