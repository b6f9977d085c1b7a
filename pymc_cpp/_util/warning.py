"""The package's warning class, and a way to warn at the user's line."""

import os
import sys
import traceback
import warnings
from pathlib import Path

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class CPPWarning(UserWarning):
    """A result needs care. Every warning of this package has this category, or a subclass.

    See Also
    --------
    predict : Warns of outliers, and of results that need care.

    Examples
    --------
    Turn the package's warnings into errors, or pass ``"ignore"`` to silence them:

    >>> import warnings, pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pymc_cpp.CPPWarning)
    ...     result = pymc_cpp.predict(fit, [[1, 6]])
    """


class MisfitWarning(CPPWarning):
    """The model may be wrong, and not the rows that robust mode drops.

    It says what was seen, and what to try. It comes at most once in a call.

    See Also
    --------
    outliers : The rows, with ``keep=`` for those that are right.

    Examples
    --------
    A line through a bend takes the end of the bend for errors:

    >>> import warnings, numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 100)
    >>> y = 100 * np.maximum(x - 0.9, 0) + np.random.default_rng(0).normal(0, 0.2, 100)
    >>> fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)
    >>> with warnings.catch_warnings(record=True, action="always") as said:
    ...     table = pymc_cpp.outliers(fit)
    >>> said[0].category.__name__
    'MisfitWarning'
    """


def warn(message: str, category: type[CPPWarning] = CPPWarning) -> None:
    """Issue a warning that points at the line which called into the package."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    ours = [level for level, (frame, _) in frames if frame.f_code.co_filename.startswith(PACKAGE)]
    warnings.warn(message, category, stacklevel=max(ours, default=1) + 1)
