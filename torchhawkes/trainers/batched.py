"""An objective that takes a whole batch of points in one pass, under ``torch.func.vmap``."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.checks import OutOfRange, as_numpy
from torchhawkes.models import Hawkes, intensities
from torchhawkes.optim.arrays import Array
from torchhawkes.trainers.objective import Objective

MOST_EVENTS, AT_ONCE = 30_000, 32
REFUSALS = (RuntimeError, ValueError)  # of vmap, for a part that reads its values


def at_each(model: Hawkes, function: Callable[[Hawkes], Any], raws: dict[str, Tensor]) -> Any:
    """``function(model)`` for a batch of its named parameters, by one call."""
    whole, named = _Applied(model, function), {f"model.{name}": x for name, x in raws.items()}
    return torch.func.vmap(lambda own: torch.func.functional_call(whole, own, ()))(named)


class _Applied(nn.Module):
    def __init__(self, model: Hawkes, function: Callable[[Hawkes], Any]) -> None:
        super().__init__()
        self.model, self.function = model, function

    def forward(self) -> Any:
        return self.function(self.model)


class BatchedObjective(Objective):
    """For a short record, where a pass is mostly dispatch."""

    def serves(self) -> bool:
        """Whether every part of the model allows a batch. It also finds `takes_many`."""

        def is_whole(model: Hawkes) -> Tensor:
            own = intensities.response(model, model.observed(self.events))
            return torch.tensor(own.takes_a_batch() and not (model.link or model.space))

        if len(self.events) > MOST_EVENTS or self.model.gains() or self.model.baseline.hidden:
            return False
        points = self.placed(as_numpy(self.read()) + np.zeros((2, 1)))
        try:
            self.takes_many = bool(at_each(self.model, is_whole, self.named(points))[0])
            found = self._together(points)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS:
            return False
        pairs = zip(found, self.at_each(points[:1], self.placed(np.ones(1, bool))), strict=True)
        return all(np.allclose(as_numpy(a), as_numpy(b), 1e-6, 1e-6) for a, b in pairs)

    def _evaluate_each(self, points: Array, is_wanted: Array) -> tuple[Array, Array]:
        if len(points) > 1:
            with contextlib.suppress(OutOfRange):  # for some member
                return self._together(points)
        return super()._evaluate_each(points, is_wanted)

    def _together(self, points: Array) -> tuple[Array, Array]:
        found = []
        for leaves in torch.as_tensor(points).split(AT_ONCE):
            leaves = leaves.clone().requires_grad_()
            values = at_each(
                self.model, lambda own: self.total(own, self.events), self.named(leaves)
            )
            values = values.double() / (self.size * self.scale)
            found.append((values.detach(), *torch.autograd.grad(values.sum(), leaves)))
        self.passes += len(points)
        values, gradients = (self.placed(torch.cat(own)) for own in zip(*found, strict=True))
        return values, gradients
