"""The likelihoods, by the name that PyMC's random variable has."""

from pymc_cpp.core.model.likelihoods import circular, counts, noise, ordered, positive, real
from pymc_cpp.core.model.likelihoods.base import Likelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "bernoulli": counts.Bernoulli,
    "binomial": counts.Binomial,
    "beta_binomial": counts.BetaBinomial,
    "poisson": counts.Poisson,
    "negative_binomial": counts.NegativeBinomial,
    "categorical": ordered.Ordered,
    "gamma": positive.Gamma,
    "exponential": positive.Exponential,
    "weibull": positive.Weibull,
    "wald": positive.Wald,
    "lognormal": positive.LogNormal,
    "beta": positive.Beta,
    "laplace": real.Laplace,
    "logistic": real.Logistic,
    "gumbel": real.Gumbel,
    "asymmetriclaplace": real.AsymmetricLaplace,
    "skewnormal": real.SkewNormal,
    "vonmises": circular.VonMises,
    "normal": noise.Normal,
    "t": noise.StudentT,
}
