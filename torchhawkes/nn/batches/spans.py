"""Runs of consecutive events, which are read side by side in chunks."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.data.marks import mark_column
from torchhawkes.nn.batches.collation import Batch, MarkedBatch


class Spans(NamedTuple):
    """B runs of ``events``, each within one sequence. The tensors are ``[B]``.

    Attributes:
        firsts, stops: The index of each run's first event, and that after its last.
        origins: The times that its batches count from.
        ends: Where its last chunk closes.
    """

    events: Events
    firsts: Tensor
    stops: Tensor
    origins: Tensor
    ends: Tensor

    @classmethod
    def of(cls, events: Events) -> "Spans":
        """The whole sequences. One with history counts from its first event."""
        firsts, stops, origins = events.offsets[:-1], events.offsets[1:], events.starts
        if len(events):
            earliest = events.times[firsts.clamp(max=len(events) - 1)]
            origins = earliest.minimum(origins).where(stops > firsts, origins)
        return cls(events, firsts, stops, origins, events.ends)

    @property
    def lengths(self) -> Tensor:
        return self.stops - self.firsts

    def take(self, rows: Any) -> "Spans":
        return Spans(self.events, *(own[rows] for own in self[1:]))

    def batch(self, first: int, stop: int, marks: Sequence[str]) -> tuple[Any, Tensor]:
        """Places ``first`` to ``stop`` of each run, and their indices among the events.

        The padding repeats a run's last event, so that an encoder with no mask meets no odd value.
        """
        events, origins = self.events, self.origins
        wanted = self.firsts[:, None] + torch.arange(first, stop, device=events.device)
        index = wanted.minimum(self.stops[:, None] - 1).clamp(min=0)
        times = events.times[index] - origins[:, None]
        end = pad(times, (1, 0))[:, -1].where(self.lengths > stop, self.ends - origins)
        batch = Batch(times, events.types[index], wanted < self.stops[:, None], end)
        columns = [mark_column(events, name)[index] for name in marks]
        return MarkedBatch(*batch, torch.stack(columns, 2)) if marks else batch, index

    def batches(self, length: int, marks: Sequence[str]) -> Iterator[tuple[Any, Tensor]]:
        """Each `batch` of up to ``length`` events in turn. There is at least one."""
        longest = int(self.lengths.max())
        for first in range(0, max(1, longest), length):
            yield self.batch(first, min(first + length, longest), marks)
