"""Training on long sequences in chunks, with the state carried from one to the next."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import whole_number
from torchhawkes.data import Events
from torchhawkes.nn.batches.collation import Sequences, as_names
from torchhawkes.nn.batches.spans import Spans
from torchhawkes.nn.encoders import Memory
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence.composition import Joined


@dataclasses.dataclass
class _Carried:
    is_cut: Tensor  # [B], whether a span's first event belongs to the span before it
    memory: Memory | None = None
    state: HeadState | None = None


class StreamChunk:  # no tuple or dataclass, which Lightning would copy
    """The next events of each span of a `Stream`."""

    def __init__(self, batch: Any, carried: _Carried, size: float) -> None:
        self.batch, self.carried, self.size = batch, carried, size

    def loss(self, model: Joined) -> Tensor:
        """Its summed loss over the mean number of events in a chunk. Call it once on each."""
        batch = type(self.batch)(*(own.to(model.device) for own in self.batch))
        carried = self.carried
        hidden, memory = model.resume(carried.memory, batch)
        loss, state = model.head(
            hidden,
            *batch[:4],
            carried.is_cut.to(model.device) | model.skip_first,
            reduction="sum",
            marks=model.scored_marks(batch),
            state=carried.state or model.head.initial_state(len(hidden)),
            return_state=True,
        )
        carried.memory, carried.state = tuple(own.detach() for own in memory), state.detach()
        return loss / self.size


class Stream:
    """Long sequences as chunks for truncated backpropagation. Iterate over it once in an epoch.

    The sequences are cut into about ``batch_size`` spans, which are read side by side. Each chunk
    goes on from the state that the one before it left, and gradients stop at its edge. A span
    begins with no memory. Every event and every moment is scored once.

    Args:
        events: The sequences. The model's encoder needs a ``resume`` method, as `GRU` has.
        chunk: How many events of each span a step reads.
        batch_size: How many spans a step reads.
        marks: The model's ``mark_names``.
        seed: For the order of the batches of spans, if there are several.
        rank, ranks: With several processes, each takes its own spans, in equally many steps.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> model = th.nn.SequenceModel(th.nn.StateSpace(1, 8), th.nn.HawkesHead(8, 1))
        >>> for chunk in th.nn.Stream(events, chunk=64, batch_size=4):
        ...     chunk.loss(model).backward()
    """

    def __init__(
        self,
        events: Events,
        chunk: int = 64,
        batch_size: int = 64,
        marks: Sequence[str] = (),
        seed: int = 0,
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        self.chunk, self.marks = whole_number("chunk", chunk), as_names(marks)
        width = whole_number("batch_size", batch_size) * ranks
        most = max(self.chunk - 1, 1, -(-len(Sequences(events).events) // width))
        self.spans, self.is_cut = _cut(Spans.of(events), most)
        self.groups = self.spans.lengths.argsort(descending=True, stable=True).split(width)
        self.steps = [max(1, -(-int(self.spans.lengths[own[0]]) // chunk)) for own in self.groups]
        self.generator, self.place = torch.Generator().manual_seed(seed), slice(rank, None, ranks)
        self.size = max(1, len(events)) / len(self) / ranks

    def __len__(self) -> int:
        return sum(self.steps)

    def __iter__(self) -> Iterator[StreamChunk]:
        for number in torch.randperm(len(self.groups), generator=self.generator).tolist():
            group = self.groups[number]
            longest = max(1, int(self.spans.lengths[group[0]]))
            spans = self.spans.take(rows := group[self.place])
            if not len(rows):  # this process still takes each step, with nothing to score
                spans = self.spans.take(rows := group[:1])
                spans = spans._replace(stops=spans.firsts, ends=spans.origins)
            carried = _Carried(self.is_cut[rows])
            for first in range(0, longest, self.chunk):
                batch, _ = spans.batch(first, min(first + self.chunk, longest), self.marks)
                yield StreamChunk(batch, carried, self.size)


def _cut(whole: Spans, most: int) -> tuple[Spans, Tensor]:
    """Even spans of up to ``most`` events, and which of them also hold the event before those."""
    counts = (-(-whole.lengths // most)).clamp(min=1)
    own = whole.take(owners := torch.repeat_interleave(counts))
    places = torch.arange(len(owners), device=owners.device) - (counts.cumsum(0) - counts)[owners]
    firsts, stops = (own.firsts + own.lengths * (places + n) // counts[owners] for n in (0, 1))
    ends, is_cut = own.ends.clone(), places > 0
    ends[stops < own.stops] = whole.events.times[stops[stops < own.stops] - 1]
    return own._replace(firsts=firsts - is_cut.long(), stops=stops, ends=ends), is_cut
