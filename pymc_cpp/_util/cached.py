"""A cached property that threads do not queue for."""

import functools
import sys
from typing import Any

if sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class _Unlocked(functools.cached_property):
        """Python 3.11 computes a property under one lock for all instances of its class."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))

    cached_property: Any = _Unlocked
