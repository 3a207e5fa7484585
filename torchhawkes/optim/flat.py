"""Parameters as one vector, for every optimiser and for standard errors."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Described, Role
from torchhawkes.optim import Vector
from torchhawkes.optim.arrays import Array, placed


class Flat:
    """The ``raw`` tensors of ``parts``, one after another.

    Args:
        device: Points, bounds and gradients are float64 tensors there. With None they are arrays.

    Attributes:
        pieces: Where each of the parts lies in the vector.
        is_log: Which entries are logarithms.
    """

    def __init__(self, parts: Mapping[str, Described], device: torch.device | None = None) -> None:
        self.device = device
        self.parts, self.raws = parts, [part.raw for part in parts.values()]
        self.sizes = [raw.numel() for raw in self.raws]
        ends = zip(parts.values(), self.sizes, np.cumsum(self.sizes).tolist(), strict=True)
        self.pieces = {part: slice(end - size, end) for part, size, end in ends}
        self.is_log = np.repeat([part.is_log for part in parts.values()], self.sizes)

    @cached_property
    def lower(self) -> Array:
        """The least value of each entry."""
        return self._joined(part.lower_bound() for part in self.pieces)

    @cached_property
    def upper(self) -> Array:
        """The greatest value of each entry."""
        return self._joined(part.upper_bound() for part in self.pieces)

    def has_role(self, *roles: Role) -> NDArray[np.bool_]:
        """Which entries have one of these roles."""
        return np.repeat([part.role in roles for part in self.pieces], self.sizes)

    def each(self, values: Callable[[Described], Any]) -> NDArray[Any]:
        """A vector from ``values(part)``, which broadcast to each part's shape."""
        return joined(np.broadcast_to(as_numpy(values(p)), p.raw.shape) for p in self.pieces)

    def name_of(self, entry: int) -> str:
        """The name of the part that holds this entry."""
        return list(self.parts)[np.searchsorted(np.cumsum(self.sizes), entry, side="right")]

    def read(self) -> Array:
        """The present point, within the bounds."""
        return self._joined(self.raws).clip(self.lower, self.upper)

    def split(self, vector: Array) -> dict[Described, Tensor]:
        """Each part's entries of ``vector``, in its shape."""
        return {p: torch.as_tensor(vector[own]).view_as(p.raw) for p, own in self.pieces.items()}

    @torch.no_grad()
    def write(self, point: Array) -> None:
        """Give the parts these values."""
        for part, values in self.split(point).items():
            part.raw.copy_(values)

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Array:
        """The gradient of ``value``, with zeros for the parts that it does not depend on."""
        return self._joined(
            torch.autograd.grad(value, self.raws, None, retain_graph, materialize_grads=True)
        )

    def placed(self, values: Array) -> Array:
        """``values`` as a tensor on its device, or else as an array."""
        return placed(values, self.device)

    @contextlib.contextmanager
    def on_host(self) -> Iterator[None]:
        """Within this its vectors are arrays, for a method that needs those."""
        kept = self.device, self.lower, self.upper
        self.device, self.lower, self.upper = None, as_numpy(self.lower), as_numpy(self.upper)
        try:
            yield
        finally:
            self.device, self.lower, self.upper = kept

    def _joined(self, tensors: Iterable[Tensor]) -> Array:
        if self.device is None:
            return joined(tensors)
        return torch.cat([own.detach().flatten() for own in tensors]).double()


def joined(tensors: Iterable[Any]) -> Vector:
    """All the entries of ``tensors``, as one array."""
    return np.concatenate([as_numpy(tensor).ravel() for tensor in tensors])
