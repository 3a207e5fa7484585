"""A weight for every pair of types."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import as_numpy, finite_array, require
from torchhawkes.models.adjacency.base import Adjacency, Choice, Draw, Indices, require_dense_memory
from torchhawkes.parameters import NonNegative, Quantity, Supplied


class Dense(Adjacency):
    """A weight for every target, source and component.

    Args:
        values: A number, ``[D, D]`` or ``[D, D, K]``, indexed ``[target, source, component]``.
            The first two are split evenly over the components. None leaves them to the data.
            Only a model with a link takes negative ones. A module that takes no argument may
            supply the last two.
        mask: ``[D, D]`` or ``[D, D, K]``, True where an edge is allowed. All other weights are
            exactly zero, whatever ``values`` holds there.
    """

    family = "dense"

    def __init__(self, values: Any = None, mask: Any = None) -> None:
        super().__init__()
        self._values: Quantity | Supplied = (
            Supplied("adjacency", values, signed=True)  # until a model says otherwise
            if isinstance(values, nn.Module)
            else Quantity("adjacency", values, default=0.5)
        )
        self._components = 1
        if mask is not None:
            mask = finite_array("mask", mask)
            require("mask", mask, np.isin(mask, (0, 1)), "It must be True or False.")
            mask = torch.from_numpy(mask == 1)
        self.register_buffer("mask", mask)

    @property
    def values(self) -> Tensor:
        values = self._values()
        if values.ndim == 2:
            values = (values / self._components)[..., None].expand(-1, -1, self._components)
        return values if self.mask is None else values * self.mask

    @property
    def quantity(self) -> Quantity:
        if isinstance(self._values, Supplied):
            raise ValueError("This trainer cannot set an adjacency that is a module. Use LBFGS.")
        return self._values

    @property
    def components(self) -> int | None:
        given = (self._values(), self.mask)
        return next((x.shape[2] for x in given if x is not None and x.ndim == 3), None)

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        size = (num_types, num_types, components)
        require_dense_memory(num_types, components)
        self._components = components
        if isinstance(self._values, Supplied):
            self._values.signed = signed
            self._values.require_shape(size[:2], size)
        values = self._values().detach()
        for name, given in (("adjacency", values), ("mask", self.mask)):
            if given is not None and given.shape not in [(), size[:2], size]:
                raise ValueError(
                    f"{name} has shape {list(given.shape)}, but the model has {num_types} types "
                    f"and its kernel {components} components. Give {list(size[:2])} or "
                    f"{list(size)}."
                )
        if self.mask is not None and self.mask.ndim < 3:
            self.mask = self.mask[..., None].expand(size).contiguous()
        if isinstance(self._values, Supplied):
            return
        if signed == isinstance(self._values, NonNegative):
            array, is_set = as_numpy(values), self._values.is_set
            fix = "It cannot be negative. For inhibition, pass link='relu'."
            require("adjacency", array, (array >= 0) | signed, fix)
            self._values = (Quantity if signed else NonNegative)("adjacency", array, default=0.5)
            self._values.is_set = is_set
        if values.ndim < 3:
            parts = components if self._values.is_set else components * num_types
            self._values.allocate((values[..., None] / parts).expand(size))

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        guess = (rates / rates.sum())[:, None, None] * shares / strength
        # A source cannot have more children of a type than there are events of that type.
        most = (rates[:, None] / rates).clamp(max=1)[..., None]
        scale = 0.5 * most / (len(rates) * len(shares)) ** 0.5 / strength
        self._values.start(guess.expand(-1, len(rates), -1), scale)

    def outgoing(self, targets: Tensor | None = None) -> Tensor:
        return (self.values if targets is None else self.values * targets[:, None, None]).sum(0)

    def offspring(self) -> tuple[NDArray[np.float64], Draw]:
        choice = Choice.of_rows(self.values.transpose(0, 1).flatten(1))

        def draw(rng: np.random.Generator, sources: Indices) -> tuple[Indices, Indices]:
            return np.divmod(choice.draw(rng, sources), self._components)

        return choice.totals, draw
