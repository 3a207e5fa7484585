"""With a fixed kernel, the least-squares error is a quadratic form in the weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels import Kernel


class Gram:
    """The coefficients of a sum over pairs of events that is linear in some tensors.

    They are its gradients, so one evaluation finds them all. Later ones visit no event.
    """

    def __init__(self, events: Events, stamp: Any, strengths: Tensor | None) -> None:
        self.events, self.stamp, self.strengths = events, stamp, strengths
        self.coefficients: tuple[Tensor, ...] = ()

    @classmethod
    def find(
        cls, known: "Gram | None", kernel: Kernel, events: Events, strengths: Tensor | None
    ) -> "Gram | None":
        """``known`` if it still holds, or else a new one. None if more than weights is learned."""
        others = [*kernel.parameters(), *([] if strengths is None else [strengths])]
        if any(tensor.requires_grad for tensor in others):
            return None
        stamp = (kernel.stamp(values=True), strengths is None)
        is_same = known is not None and known.events is events and known.stamp == stamp
        if is_same and (strengths is None or torch.equal(strengths, known.strengths)):  # type: ignore[arg-type, union-attr]
            return known
        return cls(events, stamp, strengths)

    def at(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """``function(*tensors)``. The function is called the first time only."""
        if not self.coefficients:
            probes = [torch.zeros_like(tensor, requires_grad=True) for tensor in tensors]
            with torch.enable_grad():
                self.coefficients = torch.autograd.grad(function(*probes), probes)
        terms = [(a * b).sum() for a, b in zip(self.coefficients, tensors, strict=True)]
        return sum(terms[1:], terms[0])
