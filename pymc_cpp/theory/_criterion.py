"""The paper's general criterion, for predictives that a user supplies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cpp._util.arguments import positive_number
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.objective.divergences import Divergence, resolve_divergence
from pymc_cpp.core.objective.terms import minima_on_grid


def minimise_criterion(
    loo_mean: Any,
    loo_var: Any,
    swapped_mean: Callable[[float], Array],
    swapped_var: Any,
    bounds: tuple[float, float],
    *,
    divergence: str | Divergence = "dpd",
    alpha: float = 1.0,
) -> float:
    """Minimise the CPP criterion of any model with Normal predictives (conditions C1 and C2).

    The swapped mean need not be affine in ``a``, so no bound on the minima is known. The search
    covers `bounds` on a grid of 2,001 points, and can miss a dip narrower than its spacing.

    Parameters
    ----------
    loo_mean, loo_var : array of shape (n,)
        The leave-one-out predictive of each training response.
    swapped_mean : callable
        Maps a candidate response ``a`` to the means, of shape (n,), of those predictives once
        the new row is added with that response. It must be differentiable.
    swapped_var : array of shape (n,)
        Their variances.
    bounds : tuple of float
        The range to search.
    divergence, alpha
        As for `pymc_cpp.predict`.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If `bounds` are not finite and rising, the means and variances differ in shape, a variance
        is not positive, the criterion is not finite within `bounds`, or `divergence` or `alpha` is
        invalid.
    TypeError
        If `divergence` is an object without the methods of `pymc_cpp.Divergence`.

    Warns
    -----
    CPPWarning
        If the minimum is at an end of `bounds`.

    See Also
    --------
    Objective : The criterion of a fitted model.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    The new row moves none of these three predictives when its response is 2.

    >>> import numpy as np, pymc_cpp
    >>> mean, variance = np.array([1.0, 2.0, 3.0]), np.ones(3)
    >>> best = pymc_cpp.theory.minimise_criterion(
    ...     mean, variance, lambda a: mean + 0.1 * (a - 2), 0.9 * variance, bounds=(-5, 5)
    ... )
    >>> round(best, 3)
    2.0
    """
    measure = resolve_divergence(divergence, positive_number(alpha, "alpha"))
    low, high = map(float, bounds)
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds must be two finite numbers in rising order, not {bounds!r}.")
    mean, *variances = (np.asarray(x, dtype=float) for x in (loo_mean, loo_var, swapped_var))
    if {np.shape(x) for x in (*variances, swapped_mean(low))} != {(mean.size,)}:
        raise ValueError("The means and variances must be vectors with one entry for each row.")
    if not all(np.all(variance > 0) for variance in variances):
        raise ValueError("loo_var and swapped_var must be positive.")
    step = 1e-6 * (high - low)

    def value(a: float) -> float:
        return float(measure.value(mean - swapped_mean(a), *variances).sum())

    def slope(a: float) -> float:
        left, right = max(a - step, low), min(a + step, high)
        rate = (np.asarray(swapped_mean(right)) - swapped_mean(left)) / (right - left)
        result = -float(rate @ measure.derivative(mean - swapped_mean(a), *variances))
        if not np.isfinite(result):
            raise ValueError(f"The criterion is not finite at a = {a:g}. Narrow the bounds.")
        return result

    candidates = list(minima_on_grid(value, slope, np.linspace(low, high, 2001))[:1])
    if slope(low) >= 0:
        candidates.append(low)
    if slope(high) <= 0:
        candidates.append(high)
    best = float(min(candidates, key=value))
    if best in (low, high):
        warn(f"The criterion is least at the edge of the bounds, a = {best:g}. Widen them.")
    return best
