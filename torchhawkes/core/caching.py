"""Values that are kept for later calls, whatever mode torch was in when they were made."""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

Kept = TypeVar("Kept")
_BY_TENSOR = WeakTensorKeyDictionary()


def cacheable(build: Callable[[], Kept]) -> Kept:
    """``build()``, outside of ``inference_mode`` and of ``torch.func``'s transforms.

    A tensor that was made within one of those could not be used in later training.
    """
    if torch.compiler.is_compiling() or not (torch.is_inference_mode_enabled() or is_transformed()):
        return build()
    with contextlib.ExitStack() as stack:
        if is_transformed():
            from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

            stack.enter_context(temporarily_clear_interpreter_stack())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        return build()


def with_tensor(tensor: Tensor, name: str, key: object, build: Callable[[], Kept]) -> Kept:
    """``build()``, kept under ``name`` for as long as ``tensor`` and ``key`` stay the same."""
    kept = _BY_TENSOR.setdefault(tensor, {})
    key = (key, tensor.is_inference() or tensor._version)
    if name not in kept or kept[name][0] != key:
        kept[name] = (key, cacheable(build))
    return kept[name][1]


def stamps(*tensors: Tensor) -> list[tuple[int, int]]:
    """A key that changes with any of these tensors, for a value that holds on to them."""
    return [(id(own), own.is_inference() or own._version) for own in tensors]


def all_kept() -> list[object]:
    """Everything that `with_tensor` keeps at present."""
    return [own for kept in _BY_TENSOR.values() for own in kept.values()]


def untraced(function: Callable[..., None]) -> Callable[..., None]:
    """``torch.compile`` runs this as plain Python while it traces, and leaves it out of the graph.

    That is ``torch.compiler.assume_constant_result``, which takes a second to import the compiler.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_transformed() -> bool:
    """Whether this runs within one of ``torch.func``'s transforms."""
    return torch._C._are_functorch_transforms_active()


def is_batched(*tensors: Tensor | None) -> bool:
    """Whether any of these stands for a batch, under ``vmap``."""
    if torch.compiler.is_compiling() or not is_transformed():
        return False
    return any(own is not None and torch.func.debug_unwrap(own).ndim > own.ndim for own in tensors)


def plain(tensor: Tensor) -> Tensor:
    """The values, as a constant that no transform knows. Under ``vmap``, those of the batch."""
    if torch.compiler.is_compiling() or not is_transformed():
        return tensor.detach()
    return cacheable(torch.func.debug_unwrap(tensor).detach)


def update(average: Tensor, newest: Tensor, weight: float) -> None:
    """Move a kept ``average`` towards ``newest``, in place. A batch under ``vmap`` leaves it."""
    if (own := plain(newest)).shape == average.shape:
        cacheable(lambda: average.lerp_(own, weight))


if TYPE_CHECKING:
    cached_property = lazy = functools.cached_property
else:

    class lazy:
        """As ``functools.cached_property``, whose lock ``torch.compile`` cannot enter."""

        def __init__(self, method: Callable[[Any], Any]) -> None:
            self.method, self.name, self.__doc__ = method, method.__name__, method.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.method(instance)
            instance.__dict__[self.name] = value
            return value

    def cached_property(method):
        """As in functools, with a `cacheable` value."""
        return functools.cached_property(
            functools.wraps(method)(lambda self: cacheable(lambda: method(self)))
        )
