"""The package's warning class, and a way to warn at the user's line."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class CPPWarning(UserWarning):
    """A result needs care. Every warning of this package has this category."""


def warn(message: str) -> None:
    """Issue a `CPPWarning` that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CPPWarning, stacklevel=level)
