"""Formulas of a lag, written once and compiled for each backend."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any

MAX_PARAMETERS = 8


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function ``(lag, low, high, p) -> (value, slopes)`` that the fused ops can evaluate.

    ``p[0]``, ``p[1]``, ... are its parameters, and ``slopes`` is the tuple of the value's
    derivatives in them. ``low`` and ``high`` are the edges of the observed window, counted from
    the later event; ``low`` is never negative. The body may use arithmetic, comparisons, and
    ``exp``, ``log``, ``erf``, ``erfcx`` (from zero up) and ``where`` imported from torch. As
    written it is the reference; the CPU and Triton backends compile the same source with their own
    versions of those. Both sides of a ``where`` must be finite.
    """

    name: str
    function: Callable[..., Any]

    def __call__(self, lag: Any, low: Any, high: Any, parameters: Any) -> Any:
        """The value in plain torch. The parameters lie along the last dimension."""
        return self.function(lag, low, high, parameters.unbind(-1))[0]

    def rebind(self, **names: Any) -> Callable[..., Any]:
        """The same source with ``names`` as its globals."""
        return with_globals(self.function, {"__name__": self.function.__module__, **names})


_REGISTRY: dict[str, Formula] = {}


def formula(function: Callable[..., Any]) -> Formula:
    """Register ``function``, so that ops, which take no callables, can find it by name."""
    name = f"{function.__module__}.{function.__qualname__}"
    _REGISTRY[name] = Formula(name, function)
    return _REGISTRY[name]


def lookup(name: str) -> Formula:
    return _REGISTRY[name]


def with_globals(function: Callable[..., Any], names: dict[str, Any]) -> Callable[..., Any]:
    """A copy of ``function`` that finds its globals in ``names``."""
    return types.FunctionType(function.__code__, names, function.__name__)


@formula
def constant(lag: Any, low: Any, high: Any, p: Any) -> Any:
    one = 1 + 0 * lag
    return p[0] * one, (one,)
