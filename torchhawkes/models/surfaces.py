"""Responses that are a surface over the lag and one more axis: a mark, or a distance.

That axis has B nodes, each with a hat. The response is a sum of B layers, and layer b has the
weights ``adjacency * table[..., b]``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import finite_array, require, whole_number
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.adjacency.base import Choice, Draw, Indices
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response
from torchhawkes.ops import Queries

MAX_NODES = 64


class Surface(nn.Module, ABC):
    """What `marks.RKHS` and `space.RKHS` share. `trainers.RKHS` learns their `table`.

    Attributes:
        table: ``[D, D, K, B]``, or with size one where it is shared.
    """

    table: Tensor
    points: int
    separable: bool

    def _hold_table(self, points: int, separable: bool, table: Any, default: float) -> None:
        if whole_number("points", points, least=2) > MAX_NODES:
            raise ValueError(f"points={points} is past the limit of {MAX_NODES}. Use fewer.")
        self.points, self.separable = int(points), bool(separable)
        array = finite_array("table", np.full(self.points, default) if table is None else table)
        require("table", array, array >= 0, "It cannot be negative.")
        if array.ndim not in (1, 4) or array.shape[-1] != self.points:
            raise ValueError(
                f"table has shape {list(array.shape)}. Give [{points}] or [D, D, K, {points}]."
            )
        self.register_buffer("table", torch.from_numpy(array))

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
        layered = (weights[..., None] * self.table).permute(1, 3, 0, 2)
        choice = Choice.of_rows(layered.flatten(2).flatten(0, 1))

        def draw(rng: np.random.Generator, sources: Indices) -> tuple[Indices, Indices]:
            return np.divmod(choice.draw(rng, sources), weights.shape[2])

        return choice.totals, draw


class LayeredResponse(Response):
    """What the likelihood needs of a `Response`, as a sum over a surface's layers."""

    def __init__(self, kernel: Kernel, weights: Tensor, events: Events, surface: Surface) -> None:
        super().__init__(kernel, weights, events)
        layers = zip(surface.table.unbind(-1), surface.layers(events).to(weights).T, strict=True)
        self.parts = [response(kernel, weights * table, events, own) for table, own in layers]

    def at(self, queries: Queries) -> Tensor:
        return self._total(lambda part: part.at(queries))

    def accumulated(self, queries: Queries) -> Tensor:
        return self._total(lambda part: part.accumulated(queries))

    def integral(self, targets: Tensor) -> Tensor:
        return self._total(lambda part: part.integral(targets))

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        return self._total(lambda part: part.at_pairs(later, earlier) * part.strengths[earlier])  # type: ignore[index]

    def _total(self, each: Callable[[Response], Tensor]) -> Tensor:
        return sum(map(each, self.parts[1:]), each(self.parts[0]))
