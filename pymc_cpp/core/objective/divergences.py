"""Divergences between a leave-one-out predictive and its swapped counterpart, both Normal."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pymc_cpp._util.arrays import Array

BHATTACHARYYA, HELLINGER, DPD = range(3)


class Divergence(Protocol):
    """The two methods that a divergence of your own needs. It need not inherit from this class.

    Both take arrays that broadcast together and work element by element: ``delta`` is the
    leave-one-out mean minus the swapped mean, and ``loo_var`` and ``swapped_var`` are the two
    variances. The divergence must not fall as ``delta`` moves away from 0.

    See Also
    --------
    predict : Takes a divergence as ``divergence=``.
    pymc_cpp.theory.minimise_criterion : Takes one too, for predictives that you supply.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    The squared change of the mean, in leave-one-out standard deviations:

    >>> class Quadratic:
    ...     def value(self, delta, loo_var, swapped_var):
    ...         return delta**2 / loo_var
    ...
    ...     def derivative(self, delta, loo_var, swapped_var):
    ...         return 2 * delta / loo_var
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> result = pymc_cpp.predict(fit, [[1, 6]], divergence=Quadratic())
    >>> pymc_cpp.summary(result)["prediction"].round(1).tolist()
    [6.1]
    """

    def value(self, delta: Array, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence."""

    def derivative(self, delta: Array, loo_var: Array, swapped_var: Array) -> Array:
        """Return the derivative of the divergence with respect to ``delta``."""


class GaussianWell:
    """A divergence with derivative ``curvature * delta * exp(-decay * delta**2)``.

    The paper's three have this shape, which the compiled solver exploits.
    """

    code: ClassVar[int]
    alpha: float = 1.0

    def shape(self, loo_var: Array, swapped_var: Array) -> tuple[Array, Array]:
        """Return the curvature at 0 and the decay."""
        raise NotImplementedError

    def floor(self, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence at ``delta = 0``."""
        raise NotImplementedError

    def value(self, delta: Array, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence."""
        curvature, decay = self.shape(loo_var, swapped_var)
        exponent = np.maximum(decay * delta**2, 1e-300)
        rise = 0.5 * curvature * delta**2 * (-np.expm1(-exponent) / exponent)
        return self.floor(loo_var, swapped_var) + rise

    def derivative(self, delta: Array, loo_var: Array, swapped_var: Array) -> Array:
        """Return the derivative of the divergence with respect to ``delta``."""
        curvature, decay = self.shape(loo_var, swapped_var)
        return curvature * delta * np.exp(-decay * delta**2)


def _affinity(loo_var: Array, swapped_var: Array) -> Array:
    return np.sqrt(2 * np.sqrt(loo_var) * np.sqrt(swapped_var) / (loo_var + swapped_var))


class Bhattacharyya(GaussianWell):
    """Minus the log of the Bhattacharyya coefficient."""

    code = BHATTACHARYYA

    def shape(self, loo_var: Array, swapped_var: Array) -> tuple[Array, Array]:
        """Return the curvature at 0 and the decay."""
        curvature = 0.5 / (loo_var + swapped_var)
        return curvature, np.zeros_like(curvature)

    def floor(self, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence at ``delta = 0``."""
        return -np.log(_affinity(loo_var, swapped_var))


class Hellinger(GaussianWell):
    """The squared Hellinger distance."""

    code = HELLINGER

    def shape(self, loo_var: Array, swapped_var: Array) -> tuple[Array, Array]:
        """Return the curvature at 0 and the decay."""
        decay = 0.25 / (loo_var + swapped_var)
        return 2 * decay * _affinity(loo_var, swapped_var), decay

    def floor(self, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence at ``delta = 0``."""
        return 1 - _affinity(loo_var, swapped_var)


@dataclass
class DensityPower(GaussianWell):
    """The density power divergence, with the swapped predictive as the "data" density."""

    code = DPD
    alpha: float = 1.0

    def _power(self, variance: Array) -> Array:
        return (2 * np.pi * variance) ** (-self.alpha / 2)

    def _depth(self, loo_var: Array, swapped_var: Array) -> Array:
        overlap = np.sqrt(loo_var / (loo_var + self.alpha * swapped_var))
        return (1 + 1 / self.alpha) * self._power(loo_var) * overlap

    def shape(self, loo_var: Array, swapped_var: Array) -> tuple[Array, Array]:
        """Return the curvature at 0 and the decay."""
        decay = 0.5 * self.alpha / (loo_var + self.alpha * swapped_var)
        return 2 * decay * self._depth(loo_var, swapped_var), decay

    def floor(self, loo_var: Array, swapped_var: Array) -> Array:
        """Return the divergence at ``delta = 0``."""
        own = self._power(loo_var) + self._power(swapped_var) / self.alpha
        return own / np.sqrt(1 + self.alpha) - self._depth(loo_var, swapped_var)


def resolve_divergence(divergence: str | Divergence, alpha: float) -> Divergence:
    """Return the divergence that a name stands for, or check a user's object."""
    named = {"dpd": DensityPower(alpha), "hellinger": Hellinger(), "bhattacharyya": Bhattacharyya()}
    if isinstance(divergence, str):
        if divergence not in named:
            raise ValueError(
                f"Unknown divergence {divergence!r}. Use one of {list(named)}, or an object "
                "with the methods value and derivative."
            )
        return named[divergence]
    if isinstance(divergence, type):
        raise TypeError(f"divergence is a class. Pass an instance: {divergence.__name__}().")
    for method in ("value", "derivative"):
        if not callable(getattr(divergence, method, None)):
            raise TypeError(
                f"The divergence {divergence!r} lacks the method {method}(delta, loo_var, "
                f"swapped_var). Add it, or use one of {list(named)}."
            )
    _check_derivative(divergence)
    return divergence


def _check_derivative(divergence: Divergence) -> None:
    delta = np.array([-2.3, -0.7, -0.1, 0.1, 0.7, 2.3])
    variances = np.full(6, 1.3), np.full(6, 1.1)
    stated = np.asarray(divergence.derivative(delta, *variances))
    above, below = (divergence.value(delta + step, *variances) for step in (1e-5, -1e-5))
    measured = (np.asarray(above) - below) / 2e-5
    if stated.shape != delta.shape or not np.allclose(
        stated, measured, rtol=1e-4, atol=1e-6 * np.abs(measured).max()
    ):
        raise ValueError(
            "The divergence's derivative does not match the slope of its value in delta. "
            "Check its sign and factors, and that both work element by element on arrays."
        )
    if np.any(stated * delta < 0) or not stated.any():
        raise ValueError(
            "The divergence must be least at delta = 0 and grow with |delta|. Check its sign."
        )
