"""Keep a library's bare exception from being all that a user sees."""

import dis
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_cpp._util.warning import PACKAGE


def _is_deliberate(error: Exception) -> bool:
    """Tell whether a ``raise`` statement of this package raised an error."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or not trace.tb_frame.f_code.co_filename.startswith(PACKAGE):
        return False
    raised = dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
    return raised and not isinstance(error, AssertionError)


@contextmanager
def explained(failure: str, mend: str) -> Iterator[None]:
    """Turn any unforeseen exception into a ValueError that says what failed, and what to do."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if _is_deliberate(error):
            raise
        cause = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
        raise ValueError(f"{failure} ({cause}). {mend}") from error
