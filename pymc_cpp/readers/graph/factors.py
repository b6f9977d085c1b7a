"""Recognise a model's Gaussian distributions, and its likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, StudentTRV

from pymc_cpp.core.form import Array
from pymc_cpp.readers.fit import choose_observed
from pymc_cpp.readers.graph.fitted import FittedModel

SUPPORTED = (
    "CPP supports pm.Normal, pm.StudentT and gp.Marginal likelihoods on a vector of responses, "
    "with a mean that is linear in some coefficients."
)


@dataclass(frozen=True)
class Factor:
    """A Gaussian term of the joint density, in copied expressions.

    Attributes
    ----------
    name : str
    mean : Variable
    scale : Variable
        Standard deviations, or where `dense` a covariance matrix.
    dense : bool
    """

    name: str
    mean: Any
    scale: Any
    dense: bool = False


@dataclass(frozen=True)
class Likelihood:
    """The observed variable to predict.

    Attributes
    ----------
    name : str
    rv : Variable
        The model's own variable.
    factor : Factor
        For all rows, those with a missing response too.
    response : ndarray of shape (n,)
    observed : ndarray of bool, shape (rows,)
        Which rows have a response.
    nu : Variable or None
        The degrees of freedom of a Student-t likelihood.
    """

    name: str
    rv: Any
    factor: Factor
    response: Array
    observed: Array
    nu: Any = None


def is_flat(fitted: FittedModel, name: str) -> bool:
    """Tell whether a free variable is flat on the whole line."""
    rv = fitted.free[name]
    return isinstance(rv.owner.op, FlatRV) and fitted.model.rvs_to_transforms[rv] is None


def gaussian_factor(fitted: FittedModel, rv: Any) -> Factor | None:
    """Return a variable's distribution if it is Gaussian, and not ordered or bounded."""
    op, transform = rv.owner.op, fitted.model.rvs_to_transforms.get(rv)
    if isinstance(op, ZeroSumNormalRV) and isinstance(transform, ZeroSumTransform):
        return Factor(rv.name, pt.constant(0.0), *fitted.copy(op.dist_params(rv.owner)[0]))
    if transform is None and isinstance(op, NormalRV | MvNormalRV):
        mean, scale = fitted.copy(*op.dist_params(rv.owner))
        return Factor(rv.name, mean, scale, isinstance(op, MvNormalRV))
    return None


def read_likelihood(fitted: FittedModel, var_name: str | None) -> Likelihood:
    """Find the observed variable, or explain why it cannot be used."""
    model, by_name = fitted.model, {}
    for rv in model.observed_RVs:
        # PyMC splits a variable with missing values in two, and joins them under its name.
        stem = rv.name.removesuffix("_observed")
        by_name[stem if f"{stem}_unobserved" in model.named_vars else rv.name] = rv
    name = choose_observed(list(by_name), var_name)
    rv = distribution = by_name[name]
    response = np.asarray(fitted.data[fitted.placeholder[rv.name]], dtype=float)
    observed = np.ones(response.size, dtype=bool)
    if isinstance(rv.owner.op, PartialObservedRV):
        distribution, missing = rv.owner.inputs
        observed = ~fitted.evaluate(fitted.copy(missing))[0]

    op = distribution.owner.op
    if not isinstance(op, NormalRV | MvNormalRV | StudentTRV):
        kind = type(op).__name__.removesuffix("RV")
        raise ValueError(
            f"The likelihood of {name!r} is {kind}, which is not supported. {SUPPORTED} Model a "
            "transform of the response as Normal, or use pm.sample_posterior_predictive."
        )
    if response.ndim != 1 or response.size < 2:
        raise ValueError(
            f"{name!r} is observed with shape {response.shape}. {SUPPORTED} "
            "Flatten the responses and their mean to one dimension, with at least two rows."
        )
    if not np.isfinite(response).all():
        raise ValueError(f"The observed {name!r} holds NaN or infinity. Drop those rows and refit.")

    parameters = fitted.copy(*op.dist_params(distribution.owner))
    if name != rv.name and distribution is rv:
        (joined,) = fitted.copy(model[name])
        while joined.owner.inputs[1:2] != [fitted.placeholder[rv.name]]:
            joined = joined.owner.inputs[0]
        observed = fitted.evaluate(joined.owner.inputs[2:])[0]
        parameters = [_before_masking(parameter) for parameter in parameters]
    *nu, mean, scale = parameters
    factor = Factor(name, pt.atleast_1d(mean), scale, isinstance(op, MvNormalRV))
    likelihood = Likelihood(name, rv, factor, response, observed)
    return replace(likelihood, nu=nu[0]) if nu else likelihood


def _before_masking(parameter: Any) -> Variable:
    """Undo PyMC's selection of the observed rows from a parameter."""
    if parameter.type.broadcastable == (True,):
        return parameter
    full = parameter.owner.inputs[0]
    return full.owner.inputs[0] if full.owner and isinstance(full.owner.op, Alloc) else full
