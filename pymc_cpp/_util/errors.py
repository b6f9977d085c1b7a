"""Keep a library's bare exception from being all that a user sees."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_cpp._util.upstream import TESTED
from pymc_cpp._util.warning import PACKAGE


def _is_deliberate(error: Exception) -> bool:
    """Tell whether a ``raise`` statement of this package raised an error."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return last.filename.startswith(PACKAGE) and (last.line or "").startswith("raise")


@contextmanager
def explained(failure: str, mend: str) -> Iterator[None]:
    """Turn any unforeseen exception into a ValueError that says what failed, and what to do."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except ImportError as error:
        error.add_note(f"That is no fault of the model. pymc_cpp is tested with {TESTED}.")
        raise
    except Exception as error:
        if _is_deliberate(error):
            raise
        cause = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
        raise ValueError(f"{failure} ({cause}). {mend}") from error
