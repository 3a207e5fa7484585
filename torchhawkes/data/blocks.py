"""Parts of the data whose losses add up to the whole's, and hardly depend on each other."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch

if TYPE_CHECKING:
    from torchhawkes.data.events import Events


def blocks(events: "Events", total: int, reach: float) -> Iterator["Events"]:
    """About ``total``: groups of sequences, or else stretches with ``reach`` of their history."""
    if events.num_sequences >= total // 2:
        for chosen in torch.arange(events.num_sequences).tensor_split(total):
            yield from [events.select(chosen)] if len(chosen) else []
        return
    for own in (events.select([s]) for s in range(events.num_sequences)):
        count = max(1, round(total * own.duration / events.duration))
        edges = np.linspace(own.start, own.end, count + 1).tolist()
        for n in range(count):
            start = math.nextafter(edges[n], own.end) if n else edges[0]
            first = int(torch.searchsorted(own.times, start - reach))
            part = own.take(
                slice(first, int(torch.searchsorted(own.times, edges[n + 1], right=True)))
            )
            window = {
                "starts": own.ends.new_tensor([start]),
                "ends": own.ends.new_tensor([edges[n + 1]]),
            }
            yield part.replace(offsets=own.offsets.new_tensor([0, len(part)]), **window)
