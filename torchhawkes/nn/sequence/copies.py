"""Copies of some histories, which all go on by one drawn event at a time."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.spans import Spans
from torchhawkes.nn.encoders import Memory, resumes
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence import passes
from torchhawkes.nn.sequence.composition import Joined

# For copies that are drawn together: times their types, or times the pairs that attention may form.
ENTRIES_AT_ONCE, PAIRS_AT_ONCE = 2_000_000, 20_000_000


class Copies(NamedTuple):
    """B of them. Use them within ``model.evaluating()``.

    Attributes:
        numbers: ``[B]``. Copy c of sequence s has the number ``s * count + c``.
        origins: ``[B]``, the times that their states count from.
        after: ``[B]``, for how long since its latest event each is known to have had no other.
        held: ``[B, C]``, the marks that the model reads and cannot draw.
    """

    model: Joined
    reader: "_Resuming | _Rereading"
    state: HeadState
    numbers: Tensor
    origins: Tensor
    after: Tensor
    held: Tensor

    @classmethod
    def of(cls, model: Joined, pasts: Events, count: int) -> Iterator["Copies"]:
        """``count`` of each sequence, in batches that fit. Either all have events, or none."""
        pasts, tick = pasts.to(model.device), model.head.resolution
        whole, held = Spans.of(pasts), _covariates(model, pasts)
        size = max(1, ENTRIES_AT_ONCE // (model.num_types + model.head.hidden_size))
        for piece in (own for own in passes.pieces(model, pasts) if own.is_last):
            spans, state = whole.take(piece.rows), piece.state_after(model)
            after = rounding.waited(state.until - state.time, tick)
            if tick:  # the last tick is over, even if it had an event
                after = after.clamp(min=tick / 2).where(state.has_begun, after)
            reader = (_Resuming if resumes(model.encoder) else _Rereading).of(model, spans)
            first = cls(model, reader, state, piece.rows, spans.origins, after, held[piece.rows])
            for own in torch.arange(len(after) * count, device=model.device).split(size):
                copies = first.take(own // count)
                yield copies._replace(numbers=copies.numbers * count + own % count)

    def take(self, rows: Tensor) -> "Copies":
        columns = (own[rows] for own in self[3:])
        return Copies(self.model, self.reader.take(rows), self.state.take(rows), *columns)

    def draw(self, generator: torch.Generator | None) -> list[Tensor]:
        """The next event's time since the origin, its type and its marks."""
        gaps, types = (own[0] for own in self.state.law.sample(1, generator, self.after))
        law, marks = self.model.head.mark_law, self.held
        if law is not None:
            marks = torch.cat([law.sample(self.state.hidden, types, generator), marks], 1)
        return [self.state.time + gaps, types, marks]

    def followed_by(self, event: list[Tensor]) -> "Copies":
        columns = [own[:, None] for own in event[: 2 + bool(self.model.mark_names)]]
        hidden, reader = self.reader.read(self.model.encoder, columns)
        state = self.model.head.advance(self.state, hidden, columns[0], validate=False)
        return self._replace(reader=reader, state=state, after=torch.zeros_like(self.after))


class _Resuming(NamedTuple):
    """For an encoder that goes on from its memory."""

    memory: Memory | None

    @classmethod
    def of(cls, model: Joined, spans: Spans) -> "_Resuming":
        """The longest come first, and each is set aside where it ends, so none reads padding."""
        lengths, order = spans.lengths.sort(descending=True)
        stops = {*lengths.tolist(), *range(0, int(lengths[0]), passes.CHUNK)} - {0}
        memory, first, ended = None, 0, list[Memory]()
        for stop in sorted(stops):
            batch, _ = spans.take(order[lengths >= stop]).batch(first, stop, model.mark_names)
            memory, first, going = model.resume(memory, batch)[1], stop, int((lengths > stop).sum())
            ended.insert(0, tuple(own[going:] for own in memory))
            memory = tuple(own[:going] for own in memory)
        joined = tuple(torch.cat(own) for own in zip(*ended, strict=True))
        return cls(joined or None).take(order.argsort())

    def take(self, rows: Tensor) -> "_Resuming":
        return _Resuming(self.memory and tuple(own[rows] for own in self.memory))

    def read(self, encoder: Any, event: list[Tensor]) -> tuple[Tensor, "_Resuming"]:
        hidden, memory = encoder.resume(self.memory, *event)
        return hidden, _Resuming(tuple(memory))


class _Rereading(NamedTuple):
    """For any other encoder, which reads each whole sequence again."""

    mask: Tensor
    columns: list[Tensor]  # the times, the types and any marks

    @classmethod
    def of(cls, model: Joined, spans: Spans) -> "_Rereading":
        batch, _ = spans.batch(0, int(spans.lengths.max()), model.mark_names)
        return cls(batch.mask, [*batch[:2], *batch[4:]])

    def take(self, rows: Tensor) -> "_Rereading":
        return _Rereading(self.mask[rows], [own[rows] for own in self.columns])

    def read(self, encoder: Any, event: list[Tensor]) -> tuple[Tensor, "_Rereading"]:
        was_real, mask = pad(self.mask, (0, 1)), pad(self.mask, (1, 0), value=True)
        columns = [
            torch.cat([old, new], 1).where(was_real[(..., *[None] * (old.ndim - 2))], new)
            for old, new in zip(self.columns, event, strict=True)
        ]
        size = max(1, PAIRS_AT_ONCE // (100 + mask.shape[1]) ** 2)
        given = (mask & ~was_real, *columns[:2], mask, *columns[2:])
        groups = zip(*(own.split(size) for own in given), strict=True)
        hidden = torch.cat([encoder(*group)[is_new] for is_new, *group in groups])
        return hidden[:, None], _Rereading(mask, columns)


def _covariates(model: Joined, pasts: Events) -> Tensor:
    """``[S, C]``, the latest values of the marks that the model reads and cannot draw."""
    if not (names := model.mark_names[model.head.marks :]):
        return pasts.times.new_empty(pasts.num_sequences, 0)
    if not len(pasts):
        raise ValueError(
            f"The model reads {names} and has no law for them. Give a history, whose latest values "
            "are then held, or build the head with marks= to score them."
        )
    model.check(pasts)
    latest = {name: pasts.marks[name][pasts.offsets[1:] - 1] for name in names}
    if varying := [x for x in names if (pasts.marks[x] != pasts.per_event(latest[x])).any()]:
        warnings.warn(
            f"The model has no law for {varying}, so they are held at their latest values, though "
            "they change. To have them drawn, build the head with marks= to score them.",
            stacklevel=6,
        )
    return torch.stack(list(latest.values()), 1)
