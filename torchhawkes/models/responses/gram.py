"""With a fixed kernel, the least-squares error is a quadratic form in the weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel


class Gram:
    """The coefficients of a sum over pairs of events that is linear in some tensors.

    They are its gradients, so one evaluation finds them all. Later ones visit no event.
    """

    coefficients: tuple[Tensor, ...] = ()

    @classmethod
    def of(
        cls, kernel: Kernel, events: Events, strengths: Tensor | None, *key: Any
    ) -> "Gram | None":
        """The one that the events keep for these values. None if more than weights is learned."""
        others = [] if strengths is None else [strengths]
        if any(tensor.requires_grad for tensor in (*kernel.parameters(), *others)):
            return None
        decays = kernel.decays()  # which are all that a scan depends on, so that fits can share it
        own = kernel.stamp(values=True) if decays is None else (decays.dtype, decays.tolist())
        return events.remember("gram", (own, *(as_numpy(x).tobytes() for x in others), *key), cls)

    def at(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """``function(*tensors)``. The function is called the first time only."""
        if not self.coefficients:
            probes = [torch.zeros_like(tensor, requires_grad=True) for tensor in tensors]
            with torch.enable_grad():
                self.coefficients = torch.autograd.grad(function(*probes), probes)
        terms = [(a * b).sum() for a, b in zip(self.coefficients, tensors, strict=True)]
        return sum(terms[1:], terms[0])
