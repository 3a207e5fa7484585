"""Responses that are a surface over the lag and one more axis: a mark, or a distance.

That axis has B nodes, each with a hat. The response is a sum of B layers, and layer b has the
weights ``adjacency * table[..., b]``.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import finite_array, require, whole_between
from torchhawkes.core.parameters import Role, quantities
from torchhawkes.core.state import Stateful
from torchhawkes.data import Events
from torchhawkes.models.adjacency.base import Draw, children_by_row

MAX_NODES = 64


class Surface(Stateful, ABC):
    """What `marks.RKHS` and `space.RKHS` share. `trainers.RKHS` learns their `table`.

    Attributes:
        table: ``[D, D, K, B]``, or with size one where it is shared.
    """

    table: Tensor
    points: int
    separable: bool
    is_surface = True

    def _hold_table(self, points: int, separable: bool, table: Any) -> None:
        self.fix(points=whole_between(2, MAX_NODES)("points", points))
        self.separable = bool(separable)
        array = finite_array("table", np.ones(self.points) if table is None else table)
        require("table", array, array >= 0, "It cannot be negative.")
        if array.ndim not in (1, 4) or array.shape[-1] != self.points:
            raise ValueError(
                f"table has shape {list(array.shape)}. Give [{points}] or [D, D, K, {points}]."
            )
        self.register_buffer("table", torch.from_numpy(array))
        for inherited in quantities(self).values():
            inherited.describe(Role.NEUTRAL)

    def check(self, weights: Tensor) -> None:
        if any(
            n not in (1, wanted)
            for n, wanted in zip(self.table.shape[:-1], weights.shape, strict=False)
        ):
            raise ValueError(
                f"table {list(self.table.shape)} does not suit weights {list(weights.shape)}."
            )

    @abstractmethod
    def layers(self, events: Events) -> Tensor:
        """``[N, B]``, each event's strength in each layer."""

    @abstractmethod
    def births(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        """``[n, B]``, the same for simulated events, with the children that will be lost."""

    def offspring(self, weights: Tensor) -> tuple[NDArray[np.float64], Draw]:
        """As `Adjacency.offspring`, for the sources ``type * B + layer``."""
        return children_by_row((weights[..., None] * self.table).permute(1, 3, 0, 2).flatten(0, 1))
