"""A formula's calls as small objects that remember the training data, and no caller's frame.

Whatever a call computes from a whole column, as ``np.min(year)`` does, keeps its training value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import CategoricalBox
from formulae.terms.call_resolver import LazyCall, LazyValue, LazyVariable, get_function_from_module
from formulae.transforms import C, Offset, S, T


class Expression:
    """A function of a DataFrame."""

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Evaluate on some rows."""
        raise NotImplementedError

    def parts(self) -> Iterator["Expression"]:
        """Yield this expression and all within it."""
        yield self

    def columns(self) -> list[str]:
        """Name the columns that are read, in order of appearance."""
        return list(dict.fromkeys(x.name for x in self.parts() if isinstance(x, ColumnOf)))


@dataclass(frozen=True)
class Fixed(Expression):
    """A value that is the same for any rows."""

    value: Any

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Return the value."""
        return self.value


@dataclass(frozen=True)
class ColumnOf(Expression):
    """One column."""

    name: str

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Return the column."""
        return frame[self.name]


@dataclass(frozen=True)
class Applied(Expression):
    """A function of other expressions."""

    function: Callable[..., Any]
    args: list[Expression]
    kwargs: dict[str, Expression]

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Call the function."""
        kwargs = {key: part(frame) for key, part in self.kwargs.items()}
        return self.function(*(part(frame) for part in self.args), **kwargs)

    def parts(self) -> Iterator[Expression]:
        """Yield this expression and all within it."""
        yield self
        for part in [*self.args, *self.kwargs.values()]:
            yield from part.parts()

    def first(self, keyword: str) -> Expression:
        """Return the first argument, which may have been passed by this keyword."""
        return self.args[0] if self.args else self.kwargs[keyword]


def _is_summary(value: Any, n: int) -> bool:
    sized = isinstance(value, np.ndarray | pd.Series | pd.Index | list | tuple)
    return pd.api.types.is_scalar(value) or (sized and np.shape(value)[:1] != (n,))


def _translate(node: Any, data: pd.DataFrame, environment: Any) -> Expression:
    if isinstance(node, LazyVariable) and node.name in data:
        return ColumnOf(node.name)
    if isinstance(node, LazyVariable | LazyValue):
        return Fixed(node.eval(data, environment))
    args = [_translate(part, data, environment) for part in node.args]
    if isinstance(node, LazyCall):
        function = node.stateful_transform or get_function_from_module(node.callee, environment)
        kwargs = {key: _translate(part, data, environment) for key, part in node.kwargs.items()}
        applied = Applied(function, args, kwargs)
    else:
        applied = Applied(node.op, args, {})
    if any(applied.function is coder for coder in (C, S, T)):
        return applied.first("data")  # the component holds the levels and the contrast
    value = applied(data)
    return Fixed(value) if not applied.columns() or _is_summary(value, len(data)) else applied


def read_expression(component: Any, data: pd.DataFrame) -> Expression:
    """Translate a variable or a call of formulae, given the training rows."""
    if not hasattr(component, "call"):
        return ColumnOf(component.name)
    return _translate(component.call, data, component.env)


def unboxed(value: Any, rows: int) -> Any:
    """Return the array inside one of formulae's wrappers."""
    if isinstance(value, Offset):
        return np.broadcast_to(value.x, rows)
    return value.data if isinstance(value, CategoricalBox) else value
