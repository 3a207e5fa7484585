"""Formulas of a lag, written once and compiled for each backend."""

import dataclasses
import functools
import linecache
import types
import typing
from collections.abc import Callable
from typing import Any

import torch
from torch import exp

from torchhawkes.ops import derivatives

MAX_PARAMETERS = 8


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function ``(lag, low, high, p) -> value`` that the fused ops can evaluate.

    ``p[0]``, ``p[1]``, ... are its parameters. ``low`` and ``high`` are the edges of the observed
    window, counted from the later event; ``low`` is never negative. The body may use arithmetic,
    comparisons, and ``exp``, ``log``, ``erf``, ``erfcx`` (from zero up) and ``where`` imported from
    torch. Both sides of a ``where`` must be finite. As written it is the reference; the CPU and
    Triton backends compile it with their own versions of those functions.

    Its derivatives in the parameters are worked out for it. Where algebra gives shorter or more
    precise ones, it may return them itself, as ``(value, derivatives)``.

    Example:
        >>> from torchhawkes.kernels.exponential import fading_density
        >>> fading_density.function(torch.tensor(0.0), None, None, [2.0]).item()
        2.0
    """

    name: str
    function: Callable[..., Any]

    def __call__(self, lag: Any, low: Any, high: Any, parameters: Any) -> Any:
        """The value in plain torch. The parameters lie along the last dimension."""
        found = self.function(lag, low, high, parameters.unbind(-1))
        return found[0] if isinstance(found, tuple) else found

    @functools.cached_property
    def with_derivatives(self) -> Callable[..., Any]:
        """The function that returns ``(value, derivatives)``."""
        one, own = torch.ones((), dtype=torch.float64, device="cpu"), self.function
        if isinstance(own(one, one, one, [one] * MAX_PARAMETERS), tuple):
            return own
        source = derivatives.source_with_derivatives(own, MAX_PARAMETERS)
        path = f"<{self.name}>"  # both compilers read the source from here
        linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
        names = {"__name__": own.__module__}
        exec(compile(source, path, "exec"), names)
        return typing.cast(Callable[..., Any], names[own.__name__])

    def rebind(self, **names: Any) -> Callable[..., Any]:
        """`with_derivatives`, with ``names`` as its globals."""
        # numba imports this name when it reads its cache, so it must not be a user's module.
        return with_globals(self.with_derivatives, {"__name__": __name__, **names})


_REGISTRY: dict[str, Formula] = {}


def formula(function: Callable[..., Any]) -> Formula:
    """Turn a function into a `Formula`, which the fused ops can compile. Use it as a decorator.

    It registers the function, so that the ops, which take no callables, can find it by its name.
    The function must be defined in a file, since the backends read its source.

    Args:
        function: See `Formula` for its arguments, and for what its body may use.

    Example:
        >>> def ramp(lag, low, high, p):
        ...     return p[0] * lag
        >>> isinstance(th.ops.formula(ramp), th.ops.Formula)
        True
    """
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
    return p[0] + 0 * lag


@formula
def fading(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return exp(-p[0] * lag)
