"""A baseline that changes at given times."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.models.baselines.base import Baseline, checked_levels, rising_times


class Piecewise(Baseline):
    """A rate that changes at given times. The first and the last piece go on for ever.

    Args:
        changes: Rising times. Or else give:
        pieces: How many equal pieces to cut the window of the first fit into.
        rate: A number, ``[L]`` or ``[L, D]``, for the L pieces. None leaves it to the data.

    Example:
        >>> baseline = Piecewise([10.0], rate=[[1.0], [3.0]])
        >>> baseline.at([9.0, 10.0]).tolist()
        [[1.0], [3.0]]
    """

    family = "piecewise"

    def __init__(self, changes: Any = None, pieces: int | None = None, rate: Any = None) -> None:
        super().__init__(rate)
        if (changes is None) == (pieces is None):
            raise ValueError("Give either changes, the times at which the rate changes, or pieces.")
        self.is_cut = changes is not None
        if changes is None:
            changes = np.arange(checked_levels("pieces", pieces) - 1)
        self.changes = rising_times("changes", changes)

    @property
    def num_levels(self) -> int:
        return len(self.changes) + 1

    def piece_at(self, times: Tensor) -> Tensor:
        if not self.is_cut:
            raise ValueError(
                "The pieces are cut by a fit. Give changes, or model.initialize(events)."
            )
        return torch.searchsorted(self.changes.to(times.device), times.contiguous(), right=True)

    def left_edge(self, pieces: Tensor) -> Tensor:
        edges = torch.nn.functional.pad(self.changes, (1, 0), value=-torch.inf)
        return edges.to(pieces.device)[pieces]

    def arguments(self) -> dict[str, Any]:
        return {"changes": self.changes} if self.is_cut else {"pieces": self.num_levels}

    def cut(self, start: float, end: float) -> None:
        """Settle pieces that were left to the data."""
        if not self.is_cut:
            edges = np.linspace(start, end, self.num_levels + 1)
            self.changes, self.is_cut = torch.from_numpy(edges[1:-1].copy()), True

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self.cut(events.start, events.end)
        super().start(events, rates, share)
