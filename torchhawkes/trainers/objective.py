"""A loss as a function of one flat vector, for full-batch optimisers."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.losses import Loss
from torchhawkes.models import Hawkes
from torchhawkes.parameters import Positive, learned

Vector = NDArray[np.float64]

PROBE = 1e-4
LEAST_CURVATURE = 1e-8


class Objective:
    """The loss over its natural scale, in the model's ``raw`` parameters.

    Attributes:
        lower: The least value of each entry.
        is_log: Which entries are logarithms.
    """

    def __init__(self, model: Hawkes, events: Events, loss: Loss) -> None:
        self.model, self.events, self.loss = model, events, loss
        self.parts, self.scale = learned(model), loss.scale(events)
        self.raws = [part.raw for part in self.parts.values()]
        self.sizes = [raw.numel() for raw in self.raws]
        self.lower = _flat([part.lower_bound() for part in self.parts.values()])
        self.is_log = np.repeat([isinstance(p, Positive) for p in self.parts.values()], self.sizes)

    def read(self) -> Vector:
        return np.maximum(_flat(self.raws), self.lower)

    @torch.no_grad()
    def write(self, point: Vector) -> None:
        for raw, piece in zip(self.raws, torch.from_numpy(point).split(self.sizes), strict=True):
            raw.copy_(piece.view_as(raw))

    def __call__(self, point: Vector) -> tuple[float, Vector]:
        """The value and the gradient at ``point``, which the model keeps."""
        self.write(point)
        value = self.loss(self.model, self.events) / self.scale
        return value.item(), _flat(list(torch.autograd.grad(value, self.raws)))

    def name_of(self, entry: int) -> str:
        return list(self.parts)[np.searchsorted(np.cumsum(self.sizes), entry, side="right")]

    def natural_steps(self, point: Vector, gradient: Vector) -> Vector:
        """For each entry, a step that changes the loss by about one half.

        The losses separate by target type, so one finite difference for each tensor, along
        random signs, measures the mean curvature in all of its rows.
        """
        rng, steps = np.random.default_rng(0), np.empty_like(point)
        ends = np.cumsum(self.sizes)
        for (name, part), end, size in zip(self.parts.items(), ends, self.sizes, strict=True):
            piece, shape = slice(end - size, end), self._shape_within_rows(name)
            direction = np.zeros_like(point)
            direction[piece] = shape * rng.choice([-1, 1], size)
            direction = np.where(point + PROBE * direction < self.lower, -direction, direction)
            change = (self(point + PROBE * direction)[1] - gradient) / PROBE
            curvature = np.abs((direction * change)[piece].reshape(len(part.raw), -1).mean(1))
            curvature = np.nan_to_num(curvature, nan=1.0, posinf=1.0).clip(min=LEAST_CURVATURE)
            steps[piece] = shape * np.repeat(curvature**-0.5, size // len(curvature))
        return steps

    def _shape_within_rows(self, name: str) -> Vector:
        """Relative step sizes within a row: a weight is the stiffer, the busier its source."""
        part = self.parts[name]
        if name != "adjacency.values":
            return np.ones(part.raw.numel())
        steps = self.events.counts.clamp(min=1).double().rsqrt()[:, None] / part.scale
        return _flat([steps / steps.amax((1, 2), keepdim=True)])


def _flat(tensors: list[Tensor]) -> Vector:
    return np.concatenate([as_numpy(tensor).ravel() for tensor in tensors])
