"""What a fit needs to know of events that it cannot hold all at once."""

from typing import NamedTuple

import torch
from torch import Tensor

Ranges = dict[str, tuple[float, float]]


class Totals(NamedTuple):
    """The attributes of `Events` with these names, and the least and greatest of each mark."""

    counts: Tensor
    duration: float
    start: float
    end: float
    span: float
    ranges: Ranges

    @classmethod
    def joined(cls, parts: list["Totals"]) -> "Totals":
        """Of all the parts together. Those that observe no time set no bound."""
        seen = [part for part in parts if part.duration] or parts
        return cls(
            torch.stack([part.counts.cpu() for part in parts]).sum(0),
            sum(part.duration for part in parts),
            min(part.start for part in seen),
            max(part.end for part in seen),
            max(part.span for part in seen),
            widest([part.ranges for part in parts]),
        )

    @property
    def num_scored(self) -> int:
        return int(self.counts.sum())


def widest(parts: list[Ranges]) -> Ranges:
    found: Ranges = {}
    for ranges in parts:
        for name, (low, high) in ranges.items():
            least, most = found.get(name, (low, high))
            found[name] = (min(least, low), max(most, high))
    return found
