"""Parameters as one vector, for every optimiser and for standard errors."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.checks import as_numpy
from torchhawkes.optim import Vector
from torchhawkes.parameters import Described, Role


class Flat:
    """The ``raw`` tensors of ``parts``, one after another.

    Attributes:
        pieces: Where each of the parts lies in the vector.
        is_log: Which entries are logarithms.
    """

    def __init__(self, parts: Mapping[str, Described]) -> None:
        self.parts, self.raws = parts, [part.raw for part in parts.values()]
        self.sizes = [raw.numel() for raw in self.raws]
        ends = zip(parts.values(), self.sizes, np.cumsum(self.sizes).tolist(), strict=True)
        self.pieces = {part: slice(end - size, end) for part, size, end in ends}
        self.is_log = np.repeat([part.is_log for part in parts.values()], self.sizes)

    @cached_property
    def lower(self) -> Vector:
        """The least value of each entry."""
        return joined(part.lower_bound() for part in self.pieces)

    @cached_property
    def upper(self) -> Vector:
        """The greatest value of each entry."""
        return joined(part.upper_bound() for part in self.pieces)

    def has_role(self, *roles: Role) -> NDArray[np.bool_]:
        """Which entries have one of these roles."""
        return np.repeat([part.role in roles for part in self.pieces], self.sizes)

    def each(self, values: Callable[[Described], Any]) -> NDArray[Any]:
        """A vector from ``values(part)``, which broadcast to each part's shape."""
        return joined(np.broadcast_to(as_numpy(values(p)), p.raw.shape) for p in self.pieces)

    def name_of(self, entry: int) -> str:
        """The name of the part that holds this entry."""
        return list(self.parts)[np.searchsorted(np.cumsum(self.sizes), entry, side="right")]

    def read(self) -> Vector:
        """The present point, within the bounds."""
        return joined(self.raws).clip(self.lower, self.upper)

    def split(self, vector: Vector) -> dict[Described, Tensor]:
        """Each part's entries of ``vector``, in its shape."""
        return {p: torch.from_numpy(vector[own]).view_as(p.raw) for p, own in self.pieces.items()}

    @torch.no_grad()
    def write(self, point: Vector) -> None:
        """Give the parts these values."""
        for part, values in self.split(point).items():
            part.raw.copy_(values)

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Vector:
        """The gradient of ``value``, with zeros for the parts that it does not depend on."""
        return joined(
            torch.autograd.grad(value, self.raws, None, retain_graph, materialize_grads=True)
        )


def joined(tensors: Iterable[Any]) -> Vector:
    """All the entries of ``tensors``, as one array."""
    return np.concatenate([as_numpy(tensor).ravel() for tensor in tensors])
