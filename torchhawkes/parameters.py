"""Parameters that are stored free of units and read in natural units."""

from typing import Any

import torch
from torch import Tensor, nn

from torchhawkes.checks import finite_array, require


class Quantity(nn.Module):
    """A tensor in natural units, ``scale * raw``, of which an optimiser sees only ``raw``.

    ``scale`` carries the unit and the typical size, so one step size suits every parameter,
    whatever the unit of time. Call the module to read the value.

    Args:
        name: What the user calls it, for errors.
        value: The starting value, or None to leave it to the data.
        default: What stands in for a value that was left out, until the data sets it.
        learn: False keeps ``raw`` out of ``parameters()``.
    """

    raw: Tensor
    scale: Tensor
    is_set: Tensor

    def __init__(self, name: str, value: Any, default: float, learn: bool = True) -> None:
        super().__init__()
        self.name, self.learn = name, learn
        array = finite_array(name, default if value is None else value)
        self._check(array)
        self.register_buffer("is_set", torch.tensor(value is not None))
        self.allocate(torch.from_numpy(array))

    def forward(self) -> Tensor:
        return self.scale * self.raw

    def allocate(self, value: Tensor) -> None:
        """Hold ``value``, whatever its shape, in new tensors."""
        self.register_buffer("scale", torch.empty(value.shape, dtype=value.dtype))
        raw = torch.empty_like(self.scale)
        if self.learn:
            self.raw = nn.Parameter(raw)
        else:
            self.register_buffer("raw", raw)
        self.assign(value)

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        """Take ``value`` in place, with ``scale`` as the size of a unit step."""
        value = value.to(self.raw)
        if scale is None:
            size = value.abs()
            scale = torch.where(size > 0, size, size.max() if size.any() else 1.0)
        self.scale.copy_(scale)
        self.raw.copy_(value / self.scale)

    def start(self, guess: Tensor, scale: Tensor | None = None) -> None:
        """Prepare for a fit. ``guess`` counts only if no value has been set."""
        self.assign(self() if self.is_set else guess, scale)
        self.is_set.fill_(True)

    def lower_bound(self) -> Tensor:
        """The least ``raw`` that a fit may reach."""
        return torch.full_like(self.raw, -torch.inf)

    def _check(self, array: Any) -> None:
        """Raise unless every entry is in range."""


class Positive(Quantity):
    """``scale * exp(raw)``, for rates and widths that can span orders of magnitude."""

    def forward(self) -> Tensor:
        return self.scale * self.raw.exp()

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        self.scale.copy_(value)
        self.raw.zero_()

    def _check(self, array: Any) -> None:
        require(self.name, array, array > 0, "It must be positive.")


class NonNegative(Quantity):
    """``scale * |raw|``, for weights that may be exactly zero.

    The losses are convex in these weights, which a logarithm would spoil. Our trainers stop
    ``raw`` at ``floor``; under any other optimiser it reflects off zero and stays valid.
    """

    def __init__(self, name: str, value: Any, default: float, floor: float = 0.0) -> None:
        super().__init__(name, value, default)
        self.floor = floor

    def forward(self) -> Tensor:
        # Unlike abs, this has slope one at zero, so a weight can leave zero again.
        return self.scale * torch.where(self.raw < 0, -self.raw, self.raw)

    def lower_bound(self) -> Tensor:
        return torch.full_like(self.raw, self.floor)

    def _check(self, array: Any) -> None:
        require(self.name, array, array >= 0, "It cannot be negative.")


class Delay(Quantity):
    """A place on the axis of lags. A fit keeps it above zero, or above a negative start."""

    def lower_bound(self) -> Tensor:
        return self.raw.detach().clamp(max=0)


def quantities(module: nn.Module) -> dict[str, Quantity]:
    """Every quantity in ``module``, by its public name, such as ``"kernel.decay"``."""
    return {
        path.replace("quantities.", "").replace("._", "."): part
        for path, part in module.named_modules()
        if isinstance(part, Quantity)
    }


def learned(module: nn.Module) -> dict[str, Quantity]:
    """Those of `quantities` that a fit moves."""
    return {name: part for name, part in quantities(module).items() if part.raw.requires_grad}
