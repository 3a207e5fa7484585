"""Drawing what follows a history from a sequence model, one event at a time for all copies."""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.sequence import passes
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.nn.sequence.encoders import GRU
from torchhawkes.runtime.progress import progress

# For copies that are drawn together: times their types, or times the pairs that attention may form.
ENTRIES_AT_ONCE, PAIRS_AT_ONCE = 2_000_000, 20_000_000
TRIAL, HOPELESS = 200, 100  # after so many events, it refuses an end that is so many times too far


def futures(
    model: Joined,
    past: Events,
    end: float,
    count: int,
    generator: torch.Generator | None,
    max_length: int,
    max_events: int,
) -> Events:
    """``count`` sequences from the end of the one in ``past`` to ``end``, without that history."""
    if not end > past.end:
        raise ValueError(f"end={end} must lie after {past.end}, where the history ends.")
    (piece,) = passes.pieces(model, past)
    held = _covariates(model, past).to(model.device)
    size, parts = max(1, ENTRIES_AT_ONCE // model.num_types), list[list[Tensor]]()
    for rows in torch.arange(count, device=model.device).split(size):
        limits = (end - piece.origins.item(), max_length, max_events)
        parts.append(_drawn(model, piece, held, rows, generator, *limits))
        max_events -= len(parts[-1][0])
    rows, times, types, marks = (torch.cat(own) for own in zip(*parts, strict=True))
    order, starts = rows.argsort(stable=True), times.new_full((count,), past.end)
    return past.replace(
        times=(piece.origins + times[order]).clamp(past.end, end),
        types=types[order],
        marks=dict(zip(model.mark_names, marks[order].T.contiguous(), strict=True)),
        offsets=pad(rows.bincount(minlength=count).cumsum(0), (1, 0)),
        starts=starts,
        ends=torch.full_like(starts, end),
        start_was_given=True,
        end_was_given=True,
    )


def behind(past: Events, later: Events) -> Events:
    """Each sequence of ``later``, with the one in ``past`` as its history."""
    copies = past.to(later.device).select([0] * later.num_sequences)
    order = torch.cat([copies.sequence_ids, later.sequence_ids]).argsort(stable=True)
    return later.replace(
        times=torch.cat([copies.times, later.times])[order],
        types=torch.cat([copies.types, later.types])[order],
        marks={
            name: torch.cat([copies.marks.get(name, own[:0]), own])[order]
            for name, own in later.marks.items()
        },
        offsets=copies.offsets + later.offsets,
        # An event at the very end of the history is history too.
        starts=later.starts.nextafter(later.ends) if len(past) else later.starts,
    )


def _drawn(
    model: Joined,
    piece: passes.Piece,
    held: Tensor,
    rows: Tensor,
    generator: torch.Generator | None,
    end: float,
    max_length: int,
    room: int,
) -> list[Tensor]:
    """The new events' ``rows``, times, types and marks, in the order in which they were drawn."""
    head, reader, found = model.head, _Reader(model, piece.batch), []
    state = head.chunk(*piece.given(), state=piece.state).state_after()
    after = rounding.waited(state.until - state.time, head.resolution)
    if head.resolution and state.has_begun.item():  # the last tick is over, even if it had an event
        after = after.clamp(min=head.resolution / 2)
    kept, begin = torch.zeros_like(rows), state.until
    state, after = state.take(kept), after[kept]
    for length in progress(range(max_length + 1), "Simulating", total=float("inf")):
        gaps, types = (own[0] for own in state.law.sample(1, generator, after))
        times = state.time + gaps
        marks = held.expand(len(rows), -1)
        if head.mark_law is not None:
            marks = torch.cat([head.mark_law.sample(state.hidden, types, generator), marks], 1)
        goes_on = times <= end + rounding.SLACK * (head.resolution or 0.0)
        found.append([own[goes_on] for own in (rows, times, types, marks)])
        rows, *event = found[-1]
        if not len(rows):
            break
        # At this pace, the fastest would need far too many events to reach the end.
        is_hopeless = length == TRIAL and (
            (event[0].max() - begin) * HOPELESS * max_length < (end - begin) * length
        )
        if length == max_length or is_hopeless:
            raise ValueError(
                f"A sequence would pass max_length={max_length} events. Ask for a shorter span of "
                "time, or give simulate a higher max_length."
            )
        if (room := room - len(rows)) < 0:
            raise ValueError(
                "The sequences pass max_events. Raise it, or ask for fewer or shorter."
            )
        event = [own[:, None] for own in event]
        hidden = reader.read(goes_on.nonzero()[:, 0] if length else kept[goes_on], *event)
        state = head.advance(state.take(goes_on), hidden, event[0], validate=False)
        after = torch.zeros_like(state.time)
    return [torch.cat(own) for own in zip(*found, strict=True)]


class _Reader:
    """The hidden state at each new event. A `GRU` resumes, and another encoder reads all again."""

    def __init__(self, model: Joined, batch: Any) -> None:
        self.encoder = encoder = cast(GRU, model.encoder)  # if it resumes
        self.width = 2 + bool(model.mark_names)  # of the columns: times, types and any marks
        self.resumes = type(self.encoder).forward is GRU.forward
        self.memory: Sequence[Tensor] = (*batch[:2], *batch[4:])
        if self.resumes:
            self.memory = encoder.resume(None, *self.memory)[1] if batch.mask.any() else ()

    def read(self, rows: Tensor, *event: Tensor) -> Tensor:
        """``[len(rows), 1, H]``, for an event that follows each of these rows of the last call."""
        kept, event = tuple(own[rows] for own in self.memory), event[: self.width]
        if self.resumes:
            hidden, self.memory = self.encoder.resume(kept or None, *event)  # type: ignore[arg-type]
            return hidden
        self.memory = [torch.cat(both, 1) for both in zip(kept, event, strict=True)]
        size = max(1, PAIRS_AT_ONCE // (100 + self.memory[0].shape[1]) ** 2)
        groups = zip(*(own.split(size) for own in self.memory), strict=True)
        return torch.cat(
            [self.encoder(t, d, torch.ones_like(d).bool(), *x)[:, -1:] for t, d, *x in groups]
        )


def _covariates(model: Joined, past: Events) -> Tensor:
    """The latest values of the marks that the model reads and cannot draw."""
    names = model.mark_names[model.head.marks :]
    if names and not len(past):
        raise ValueError(
            f"The model reads {names} and has no law for them. Give a history, whose latest values "
            "are then held, or build the head with marks= to score them."
        )
    if varying := [name for name in names if past.marks[name].diff().any()]:
        warnings.warn(
            f"The model has no law for {varying}, so they are held at their latest values, though "
            "they change. To have them drawn, build the head with marks= to score them.",
            stacklevel=5,
        )
    return torch.tensor([past.marks[name][-1].item() for name in names], dtype=torch.float64)
