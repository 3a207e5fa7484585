"""Values that are kept for later calls, whatever mode torch was in when they were made."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch

Kept = TypeVar("Kept")


def lasting(build: Callable[[], Kept]) -> Kept:
    """``build()``. Tensors made under ``inference_mode`` could never be used in training."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        return build()
    with torch.inference_mode(False), torch.no_grad():
        return build()


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    def cached_property(method):
        """As in functools, with a `lasting` value."""
        return functools.cached_property(
            functools.wraps(method)(lambda self: lasting(lambda: method(self)))
        )
