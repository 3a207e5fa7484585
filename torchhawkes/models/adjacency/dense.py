"""A weight for every pair of types."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.checks import as_numpy, finite_array, require
from torchhawkes.core.parameters import NonNegative, Quantity, Role, Supplied
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.models.adjacency.base import Adjacency, require_dense_memory


class Dense(Adjacency):
    """A weight for every target, source and component.

    This is the default. A number or an array given as a model's ``adjacency`` becomes one. Use the
    class itself to forbid some edges by a mask.

    Args:
        values: A number, ``[D, D]`` or ``[D, D, K]``, indexed ``[target, source, component]``. The
            first two are split evenly over the components. None leaves them to the data. Only a
            model with a link takes negative ones. A module that takes no argument may supply the
            last two.
        mask: ``[D, D]`` or ``[D, D, K]``, True where an edge is allowed. All other weights are
            exactly zero, whatever ``values`` holds there.

    Example:
        >>> one_way = th.adjacency.Dense(0.3, mask=[[True, False], [True, True]])
        >>> th.Hawkes(2, adjacency=one_way).branching_matrix().round(decimals=6).tolist()
        [[0.3, 0.0], [0.3, 0.3]]
    """

    family = "dense"
    mask: Any  # checked and converted when it is set

    def __init__(self, values: ArrayOrModule | None = None, mask: ArrayLike | None = None) -> None:
        super().__init__()
        self._values: Quantity | Supplied = (
            Supplied("adjacency", values, signed=True)  # until a model says otherwise
            if isinstance(values, nn.Module)
            else (NonNegative if values is None else Quantity)("adjacency", values, default=0.5)
        )
        self._size: tuple[int, int, int] | None = None  # once it is part of a model
        self.mask = mask

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "mask" and value is not None:
            array = finite_array("mask", value)
            require("mask", array, np.isin(array, (0, 1)), "It must be True or False.")
            value = torch.from_numpy(np.asarray(array == 1)).to(self._values().device)
            if self._size:
                self._require_shape("mask", value, self._size)
                value = (value if value.ndim == 3 else value[..., None]).expand(self._size).clone()
        super().__setattr__(name, value)

    @property
    def is_direct(self) -> bool:
        return not isinstance(self._values, Supplied)

    @property
    def values(self) -> Tensor:
        values = self._values()
        if values.ndim == 2:
            count = self._size[2] if self._size else 1
            values = (values / count)[..., None].expand(-1, -1, count)
        return values if self.mask is None else values * self.mask

    @property
    def quantity(self) -> Quantity:
        if isinstance(self._values, Supplied):
            raise ValueError("This trainer cannot set an adjacency that is a module. Use LBFGS.")
        return self._values

    def ties(self) -> Tensor | None:
        if not self.is_direct:
            return None
        return torch.arange((raw := self.quantity.raw).numel()).view(raw.shape)

    @property
    def components(self) -> int | None:
        given = (self._values(), self.mask)
        return next((x.shape[2] for x in given if x is not None and x.ndim == 3), None)

    def restrict(self, allowed: Tensor) -> None:
        values, size = self._values().detach(), (len(allowed), len(allowed), allowed.shape[2])
        allowed = allowed.to(values.device)
        if isinstance(self._values, Supplied) and values.ndim < 3:
            raise ValueError(
                f"With a kernel by pair, the adjacency module must return {list(size)}."
            )
        self._require_shape("adjacency", values, size)
        if values.ndim < 3:
            shares = allowed / allowed.sum(2, keepdim=True).clamp(min=1)
            self.quantity.allocate(
                values[..., None] * shares / (1 if self.quantity.is_set else size[0])
            )
        self._size, self.mask = size, self.mask
        self.mask = allowed if self.mask is None else allowed & self.mask

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        size = (num_types, num_types, components)
        require_dense_memory(num_types, components)
        if isinstance(self._values, Supplied):
            self._values.signed = signed
            self._values.require_shape(size[:2], size)
        self._require_shape("adjacency", values := self._values().detach(), size)
        self._size = size
        self.mask = self.mask
        if isinstance(self._values, Supplied):
            return
        if signed == isinstance(self._values, NonNegative):
            array, is_set = as_numpy(values), self._values.is_set
            fix = "It cannot be negative. For inhibition, pass link='relu'."
            require("adjacency", array, (array >= 0) | signed, fix)
            self._values = (Quantity if signed else NonNegative)("adjacency", array, default=0.5)
            self._values.is_set = is_set
        self._values.describe(Role.WEIGHT, axes="target source component")
        if values.ndim < 3:
            parts = components if self._values.is_set else components * num_types
            self._values.allocate((values[..., None] / parts).expand(size))

    @staticmethod
    def _require_shape(name: str, given: Tensor, size: tuple[int, int, int]) -> None:
        if given.shape not in [(), size[:2], size]:
            raise ValueError(
                f"{name} has shape {list(given.shape)}, but the model has {size[0]} types and its "
                f"kernel {size[2]} components. Give {list(size[:2])} or {list(size)}."
            )

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        guess = (rates / rates.sum())[:, None, None] * shares / strength
        # A source cannot have more children of a type than there are events of that type.
        most = (rates[:, None] / rates).clamp(max=1)[..., None]
        scale = 0.5 * most / (len(rates) * len(shares)) ** 0.5 / strength
        self._values.start(guess.expand(-1, len(rates), -1), scale)
