"""What each earlier event adds to a sequence model's intensity at a later one.

An event's jumps fade through all later gaps. Its log-normals and histograms end at the next event,
so only that one can be their child. What is left is the baseline.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.models.base import Lineage
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.sequence import passes
from torchhawkes.nn.sequence.composition import Joined

FORGOTTEN = 1e3  # the most by which one gap counts in a sum of exponents, which stays precise so


def lineage(model: Joined, events: Events) -> Lineage:
    """Run it within ``model.evaluating()``."""
    head, size = model.head, max(1, passes.ENTRIES_AT_ONCE // (8 * model.num_types))
    hidden = head.time_scale.new_empty(len(events), head.hidden_size)
    for piece in passes.pieces(model, events):
        hidden[piece.places[piece.batch.mask]] = piece.hidden[piece.batch.mask].to(hidden.dtype)
    index = torch.arange(len(events), device=events.device)
    oldest = events.per_event(events.offsets[:-1])
    stops = index if head.resolution else events.first_tied  # on a grid, ties came in order
    latest, rows = (stops - 1).clamp(min=0), events.types * (not head.factored)
    lags = (events.times - events.times[latest]).where(stops > oldest, 1.0)

    emitted = [head.emit(own[None])[1:3] for own in hidden.split(size)]
    jumps, decay = (torch.cat(own, 1)[0].double() for own in zip(*emitted, strict=True))
    gaps = events.times.diff(prepend=events.times[:1]).where(index > oldest, math.inf)
    exponents = (decay.roll(1, 0) * gaps[:, None]).clamp(max=FORGOTTEN)
    fades = (-exponents).exp()[:, None].expand_as(jumps)
    states = ops.linear_scan(jumps.flatten(1)[None], fades.flatten(1)[None]).view_as(jumps)

    parts = [
        _in_own_gap(model, hidden[latest[own]], lags[own], rows[own]) for own in index.split(size)
    ]
    background, fading, curves = (torch.cat(own) for own in zip(*parts, strict=True))
    triggered = ((states[latest, rows] * fading).sum(1) + curves) * (stops > oldest)
    elapsed = exponents.cumsum(0)

    def at_pairs(later: Tensor, earlier: Tensor) -> Tensor:
        left = (elapsed[earlier] - elapsed[latest[later]]).exp() * fading[later]
        is_next = earlier == latest[later]
        return (jumps[earlier, rows[later]] * left).sum(1) + curves[later] * is_next

    return Lineage(background, background + triggered, stops, at_pairs, math.inf)


def _in_own_gap(
    model: Joined, hidden: Tensor, lags: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """At each lag: the baseline, what is left of each unit of the state, and the other curves.

    With a resolution, they are integrals over the lag's tick.
    """
    head, own = model.head, (0, torch.arange(len(rows), device=rows.device), rows)
    baseline, _, decay, masses, centres, widths = (x.double() for x in head.emit(hidden[None]))
    weights = pad(masses[own], (1 + head.components, 0))
    shapes = (decay[0], centres[0], widths[0], head.initial_state(1).law.hazards)
    law = NextEvent(weights[:, None], *shapes, resolution=head.resolution)
    values = law.around(lags)[:, 1] if head.resolution else law.sources.at(lags[:, None])[0][:, 0]
    steady = baseline[:, 1:][own] * values[:, 0]
    return steady, values[:, 1 : 1 + head.components], (weights * values).sum(1)
