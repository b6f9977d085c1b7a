"""The package's warning class, and a way to warn at the user's line."""

import os
import sys
import traceback
import warnings
from pathlib import Path

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class CPPWarning(UserWarning):
    """A result needs care. Every warning of this package has this category.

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


def warn(message: str) -> None:
    """Issue a `CPPWarning` that points at the line which called into the package."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    ours = [level for level, (frame, _) in frames if frame.f_code.co_filename.startswith(PACKAGE)]
    warnings.warn(message, CPPWarning, stacklevel=max(ours, default=1) + 1)
