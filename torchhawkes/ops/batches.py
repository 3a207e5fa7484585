"""The exponential scan for a batch of parameters, under ``torch.func.vmap``.

A short record's pass is mostly dispatch, so a call for each member would cost as much as a loop.
Here one `linear_scan` gives the states at every event for all members, on any backend, and a
product with the weights reads them. Members that share their decays and strengths, as power laws
do, share those states too.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.nn.functional import hardshrink, one_hot, pad

from torchhawkes.core.caching import is_batched
from torchhawkes.data import Events
from torchhawkes.ops.recurrence import linear_scan

# Events times types times decays, up to which this is quicker than a fused scan for each member.
MOST_OWN, MOST_SHARED = 20_000, 4_000_000


def serves(events: Events, decay: Tensor, strengths: Tensor | None, *others: Tensor | None) -> bool:
    """Whether any of these tensors is a batch, and this is the quicker way to scan it."""
    if not is_batched(decay, strengths, *others) or decay.shape[:2] != (1, 1):
        return False
    size = len(events) * events.num_types * decay.shape[2]
    return 0 < size <= (MOST_OWN if is_batched(decay, strengths) else MOST_SHARED)


def exp_scan(events: Events, weights: Tensor, decay: Tensor, strengths: Tensor | None) -> Tensor:
    """See `ops.exp_scan`."""
    count, channels = weights.shape[1:]

    def seen() -> Tensor:
        is_later = pad(events.sequence_ids.diff() == 0, (1, 0))[:, None, None]
        gaps = pad(events.times.diff().clamp(min=0), (1, 0)).to(decay)
        factors = (-gaps[:, None, None] * decay).exp() * is_later
        sent = _sent(events, decay, strengths)
        # Each event joins the state at the next one, so that none sees itself.
        given = torch.broadcast_tensors(pad(sent[:-1], (0, 0, 1, 0))[..., None] * factors, factors)
        states = linear_scan(*(own.reshape(1, len(events), -1) for own in given))[0]
        return states[events.first_tied] if _has_ties(events) else states

    states = _kept(seen, events, decay, strengths)
    by_row = weights.view(count, count * channels) @ states.T
    return by_row[0] if count == 1 else by_row.gather(0, events.types[None])[0]


def exp_masses(events: Events, decay: Tensor, strengths: Tensor | None) -> Tensor:
    """``[D, C]``, by source: the integral over the windows of each event's fading effect."""

    def masses() -> Tensor:
        lows = (events.per_event(events.starts) - events.times).clamp(min=0)
        lengths = events.per_event(events.ends) - events.times - lows
        lows, lengths, rates = lows.to(decay)[:, None], lengths.to(decay)[:, None], -decay[0]
        sent = _sent(events, decay, strengths).T
        return sent @ ((rates * lows).exp() * (rates * lengths).expm1()) / rates

    return _kept(masses, events, decay, strengths)


def _sent(events: Events, like: Tensor, strengths: Tensor | None) -> Tensor:
    """``[N, D]``, each event's strength in its type's column."""
    sent = one_hot(events.types, events.num_types).to(like.dtype)
    return sent if strengths is None else sent * strengths[:, None]


def _kept(
    build: Callable[[], Tensor], events: Events, decay: Tensor, strengths: Tensor | None
) -> Tensor:
    """``build()``. Where it depends on fixed decays alone, the next batch finds it."""
    if strengths is not None or debug_unwrap(decay) is not decay or decay.requires_grad:
        return build()
    least = torch.finfo(decay.dtype).tiny ** 0.5  # products with less are subnormal, and slow
    name, key = f"{build.__name__} of {decay.numel()}", (decay.dtype, decay.flatten().tolist())
    return events.remember(name, key, lambda: hardshrink(build(), least))


def _has_ties(events: Events) -> bool:
    def look() -> bool:
        return bool((events.first_tied != torch.arange(len(events), device=events.device)).any())

    return events.remember("has ties", None, look)
