"""The package's warning class, and a way to warn at the user's line."""

import os
import sys
import traceback
import warnings
from pathlib import Path

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class CPPWarning(UserWarning):
    """A result needs care. Every warning of this package has this category."""


def warn(message: str) -> None:
    """Issue a `CPPWarning` that points at the line which called into the package."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    ours = [level for level, (frame, _) in frames if frame.f_code.co_filename.startswith(PACKAGE)]
    warnings.warn(message, CPPWarning, stacklevel=max(ours, default=1) + 1)
