"""Drawing what follows a history from a sequence model, one event at a time for all copies."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.nn.sequence.copies import Copies
from torchhawkes.runtime.progress import progress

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
    parts = list[list[Tensor]]()
    for copies in Copies.of(model, past, count):
        parts.append(_drawn(copies, generator, end, max_length, max_events))
        max_events -= len(parts[-1][0])
    rows, times, types, marks = (torch.cat(own) for own in zip(*parts, strict=True))
    order, starts = rows.argsort(stable=True), times.new_full((count,), past.end)
    return past.replace(
        times=times[order].clamp(past.end, end),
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
    copies: Copies, generator: torch.Generator | None, end: float, max_length: int, room: int
) -> list[Tensor]:
    """The new events' copies, times, types and marks, in the order in which they were drawn."""
    origin, begin, found = copies.origins[0], copies.state.until[0], []
    end, slack = end - origin.item(), rounding.SLACK * (copies.model.head.resolution or 0.0)
    for length in progress(range(max_length + 1), "Simulating", total=float("inf")):
        event = copies.draw(generator)
        goes_on = event[0] <= end + slack
        copies, event = copies.take(goes_on), [own[goes_on] for own in event]
        found.append([copies.numbers, origin + event[0], *event[1:]])
        if not len(copies.numbers):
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
        if (room := room - len(copies.numbers)) < 0:
            raise ValueError(
                "The sequences pass max_events. Raise it, or ask for fewer or shorter."
            )
        copies = copies.followed_by(event)
    return [torch.cat(own) for own in zip(*found, strict=True)]
