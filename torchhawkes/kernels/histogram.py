"""The histogram kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, where

from torchhawkes.core.checks import finite_array, positive_number, require, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import Block, Indices, Kernel, flat
from torchhawkes.kernels.forms import ORDER, Form, Table
from torchhawkes.ops import formula

MAX_BINS = 500
MOST_SLACK = 0.01  # of a bin


class Histogram(Kernel):
    """A response of any shape: each bin ``(edges[k], edges[k + 1]]`` is one uniform component.

    The bins are fixed, so all that is learned lies in the adjacency, ``[D, D, bins]``. A lag that
    is on an edge but for rounding belongs to the bin that ends there.

    Args:
        edges: The bins' edges, as rising lags from zero or later. Give either these or ``window``.
        window: The lag at which even bins end. None leaves it to the data.
        bins: The number of even bins, up to 500.

    Example:
        >>> th.kernels.Histogram([0, 1, 3]).density([2.0]).tolist()
        [[0.0, 0.5]]
    """

    family = "histogram"
    basis = "bins"
    edges: Tensor

    def __init__(
        self, edges: ArrayLike | None = None, window: float | None = None, bins: int = 20
    ) -> None:
        super().__init__()
        if edges is not None and window is not None:
            raise ValueError(f"Give edges or window={window}, not both.")
        self.is_set = edges is not None or window is not None
        bins = (
            whole_number("bins", bins) if edges is None else finite_array("edges", edges).size - 1
        )
        if not 1 <= bins <= MAX_BINS:
            raise ValueError(f"A histogram has 1 to {MAX_BINS} bins, not {bins}.")
        if edges is None:
            edges = np.linspace(
                0, 1 if window is None else positive_number("window", window), bins + 1
            )
        edges = finite_array("edges", edges).reshape(-1)
        rising = np.append(edges[0] >= 0, np.diff(edges) > 0)
        require("edges", edges, rising, "They must rise, from zero or later.")
        self.register_buffer("edges", torch.from_numpy(edges))

    @property
    def components(self) -> int:
        return len(self.edges) - 1

    def start(self, window: float) -> None:
        """Stretch the bins over a window that was left to the data."""
        self.edges.mul_(window / self.edges[-1].item())
        self.is_set = True

    def settle(self, span: float, memory: Callable[[], float]) -> None:
        if not self.is_set:
            self.start(memory())

    def upgrade(self) -> None:
        self.is_set |= self.edges[-1].item() != 1

    def state(self) -> dict[str, Any]:
        edges = self.edges if self.is_set else None
        return {**super().state(), "edges": edges, "window": None, "bins": self.components}

    def densities(self) -> Table:
        return self._table(torch.diag(1 / self.edges.diff())[:, None], before=0.0)

    def tolerant(self, slack: Tensor) -> Table:
        table = self.densities()
        slack = slack.to(table.knots).minimum(MOST_SLACK * table.knots[1:].diff().min())
        return Table(table.knots + slack * (table.knots > 0), table.coefficients)

    def survivals(self) -> Table:
        halves = torch.diag(torch.full_like(self.edges[1:], 0.5))
        lines = torch.stack([torch.ones_like(halves).triu(1) + halves, -halves], 1)
        return self._table(torch.nn.functional.pad(lines, (0, 0, 0, ORDER - 2)), before=1.0)

    def overlaps(self) -> list[Block]:
        lefts, rights = self.edges[:-1], self.edges[1:]
        factor = 1 / (rights - lefts)[:, None] / (rights - lefts)
        parameters = (lefts[:, None], rights[:, None], lefts, rights)
        form = Form(box_overlap, factor[None, None, None], parameters)
        return [Block(slice(None), slice(None), form)]

    def window(self) -> Tensor:
        return self.edges[-1]

    def inner_knots(self, end: float) -> Tensor:
        return self.kinks()

    def kinks(self) -> Tensor:
        return flat(self.edges)

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        edges = self.kinks().cpu().numpy()
        return edges[components + 1] - rng.random(len(components)) * np.diff(edges)[components]

    def extra_repr(self) -> str:
        return f"bins={self.components}"

    def _table(self, coefficients: Tensor, before: float) -> Table:
        """With a panel in front, perhaps of lags below zero, on which the value is ``before``."""
        front = torch.zeros_like(coefficients[:1])
        front[:, 0] = before
        knots = flat(-self.edges[-1], self.edges)
        return Table(knots, torch.cat([front, coefficients])[:, :, None, None])


@formula
def box_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # The length over which u is in [p[0], p[1]] and u + lag in [p[2], p[3]].
    opens = where(p[2] - lag > p[0], p[2] - lag, p[0])
    closes = where(p[3] - lag < p[1], p[3] - lag, p[1])
    length = where(closes < high, closes, high) - where(opens > low, opens, low)
    return where(length > 0, length, 0.0)
