"""A baseline that changes at given times."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, optional
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.models.baselines.base import Baseline, checked_levels, rising_times


class Piecewise(Baseline):
    """A rate that changes at given times. The first and the last piece go on for ever.

    Args:
        changes: The rising times at which the rate changes. Give either these or ``pieces``.
        pieces: How many equal pieces to cut the window of the first fit into.
        rate: A number, ``[L]`` or ``[L, D]``, for the L pieces. None leaves it to the data.

    Example:
        >>> baseline = th.baselines.Piecewise([10.0], rate=[[1.0], [3.0]])
        >>> baseline.at([9.0, 10.0]).tolist()
        [[1.0], [3.0]]
    """

    family = "piecewise"
    checks: ClassVar[dict[str, Check]] = {"changes": optional(rising_times)}
    pieces: int
    changes: Any  # checked and converted when it is set

    def __init__(
        self,
        changes: ArrayLike | None = None,
        pieces: int | None = None,
        rate: ArrayOrModule | None = None,
    ) -> None:
        super().__init__(rate)
        if (changes is None) == (pieces is None):
            raise ValueError("Give either changes, the times at which the rate changes, or pieces.")
        self.changes = changes
        self.fix(
            pieces=checked_levels("pieces", pieces) if changes is None else len(self.changes) + 1
        )

    @property
    def num_levels(self) -> int:
        return self.pieces

    def state(self) -> dict[str, Any]:
        return {**super().state(), "pieces": self.pieces if self.changes is None else None}

    def piece_at(self, times: Tensor) -> Tensor:
        if self.changes is None:
            raise ValueError(
                "The pieces are cut by a fit. Give changes, or model.initialize(events)."
            )
        if len(self.changes) + 1 != self.pieces:
            raise ValueError(f"changes must be {self.pieces - 1} times. Or build a new Piecewise.")
        return torch.searchsorted(self.changes.to(times.device), times.contiguous(), right=True)

    def left_edge(self, pieces: Tensor) -> Tensor:
        edges = torch.nn.functional.pad(self.changes, (1, 0), value=-torch.inf)
        return edges.to(pieces.device)[pieces]

    def cut(self, start: float, end: float) -> None:
        if self.changes is None:
            self.changes = np.linspace(start, end, self.pieces + 1)[1:-1]
