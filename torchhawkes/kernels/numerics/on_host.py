"""A kernel on a GPU whose tables are worked out on the CPU."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchhawkes.kernels.forms import Form, Table


class OnHost:
    """Stands in for a `Parametric` kernel in one pass of the likelihood, with the same gradients.

    The size of a table or of an expansion depends on the parameters' values, so those must be read
    in any case. Read once, they spare the device hundreds of launches on a few numbers each.
    """

    def __init__(self, kernel: Any) -> None:
        parts = kernel.parts()
        values = torch.stack([own for part in parts for own in (part.raw, part.scale)])
        self._device, copies = values.device, nn.ModuleDict()
        for (name, part), (raw, scale) in zip(
            kernel.quantities.items(), values.cpu().view(len(parts), 2, -1), strict=True
        ):
            copies[name] = copy.copy(part)
            vars(copies[name]).update(_parameters={}, _buffers={"raw": raw, "scale": scale})
        self._kernel = copy.copy(kernel)
        vars(self._kernel).update(_modules={"quantities": copies}, _held=None, _found=None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernel, name)

    def densities(self) -> Form | Table:
        return self._sent(self._kernel.densities())

    def survivals(self) -> Form | Table:
        return self._sent(self._kernel.survivals())

    def expansion(self, reach: float) -> tuple[Tensor, Tensor]:
        return self._sent(self._kernel.expansion(reach))

    def window(self) -> Tensor:
        return self._sent(self._kernel.window().detach())

    def _sent(self, found: Any) -> Any:
        return tree_map_only(Tensor, lambda own: own.to(self._device), found)
