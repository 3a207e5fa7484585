"""The scan's states in Triton.

A first launch adds each event to the first query that sees it. Two more carry those sums down the
queries: each lane walks a span of them from zero, and then again from the spans before it.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import launch

EVENTS, TILE, COLUMNS = 256, 256, 32  # in a program: events, or spans by columns
STATES_AT_ONCE = 2**25  # beyond which the rows of decays per pair take turns


def exp_states(times: Tensor, types: Tensor, offsets: Tensor, *inputs: Tensor) -> Tensor:
    strengths, decay, at, rows, sequences, stops = (x.contiguous() for x in inputs)
    (lines, count, channels), size = decay.shape, len(at)
    found = decay.new_zeros(size, count, channels)
    if not size:
        return found
    events = (times.contiguous(), types.contiguous(), strengths if len(strengths) else None)
    nexts, gaps = next_queries(len(times), offsets, sequences, stops), gaps_between(at, sequences)
    queries, step = torch.arange(size, device=at.device), max(1, STATES_AT_ONCE // found.numel())
    for first in range(0, lines, step):
        # Every row of decays is a channel of its source.
        rates = decay[first : first + step].transpose(0, 1).contiguous()
        added = decay.new_zeros(size, *rates.shape)
        given = (*events, nexts, at, rates, added, len(times), count, rates[0].numel())
        launch(gather_events, (triton.cdiv(len(times), EVENTS),), *given, BLOCK=EVENTS)
        places = rows % lines - first
        own = carry(added, rates, gaps)[queries, :, places % rates.shape[1]]
        found = own.where(((places >= 0) & (places < step))[:, None, None], found)
    return found


def next_queries(num_events: int, offsets: Tensor, sequences: Tensor, stops: Tensor) -> Tensor:
    """``[N]``, the first query that sees each event, or -1."""
    index = torch.arange(num_events, device=stops.device)
    nexts = torch.searchsorted(stops, index, right=True).clamp(max=len(stops) - 1)
    return nexts.where((index < stops[nexts]) & (index >= offsets[sequences[nexts]]), -1)


def gaps_between(at: Tensor, sequences: Tensor) -> Tensor:
    """The time since the previous query, or -1 where a sequence begins."""
    return at.diff(prepend=at[:1]).where(sequences.diff(prepend=sequences[:1]) == 0, -1.0)


def carry(added: Tensor, rates: Tensor, gaps: Tensor) -> Tensor:
    """The running sums of ``added`` down the queries. Each column fades at its own rate."""
    added, states = added.contiguous(), added.new_empty(added.shape)
    size, columns = len(gaps), rates.numel()
    spans, width = math.isqrt(size), min(triton.next_power_of_2(columns), COLUMNS)
    grid = (triton.cdiv(columns, width), triton.cdiv(spans, TILE // width))
    given = (gaps, rates, added, rates.new_empty(spans, 2, columns))
    for own in (None, states):
        launch(
            carry_states, grid, *given, own, size, columns, spans, LANES=TILE // width, WIDTH=width
        )
    return states


@triton.jit
def gather_events(
    times, types, strengths, nexts, at, rates, states, size, count, channels, BLOCK: tl.constexpr
):  # fmt: skip
    m = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    q = tl.load(nexts + m, m < size, other=-1)
    seen = q >= 0
    j = tl.load(types + m, seen, other=0)
    lag = tl.load(at + q, seen, other=0.0) - tl.load(times + m, seen, other=0.0)
    c = tl.zeros([], tl.int32)
    while c < channels:
        rate = tl.load(rates + j * channels + c)
        term = tl.exp(-rate * lag.to(rate.dtype))
        if strengths is not None:
            term *= tl.load(strengths + m, seen, other=0.0)
        tl.atomic_add(states + (q * count + j) * channels + c, term, seen, sem="relaxed")
        c += 1


@triton.jit
def carry_states(
    gaps, rates, added, summaries, states, size, columns, spans,
    LANES: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """With no ``states``, it keeps what each span leaves, and by how much it fades the rest."""
    own = (tl.program_id(0).to(tl.int64) * WIDTH + tl.arange(0, WIDTH))[None, :]
    span = (tl.program_id(1).to(tl.int64) * LANES + tl.arange(0, LANES))[:, None]
    rate = tl.load(rates + own, own < columns, other=0.0)
    level = tl.zeros([LANES, WIDTH], rate.dtype)
    elapsed, is_unbroken = tl.zeros([LANES, 1], tl.float64), span < spans
    if states is not None:
        other = tl.zeros([], tl.int64)
        while other < tl.minimum(spans, (tl.program_id(1) + 1) * LANES):
            at = summaries + 2 * other * columns + own
            left, fade = tl.load(at, own < columns), tl.load(at + columns, own < columns)
            level = tl.where(other < span, level * fade + left, level)
            other += 1
    length, step = tl.cdiv(size, spans), 0
    while step < length:
        q = span * length + step
        gap = tl.load(gaps + q, q < size, other=-1.0)  # negative where a sequence begins
        cells, valid = q * columns + own, (q < size) & (own < columns)
        level *= tl.where(gap < 0, 0.0, tl.exp(-rate * tl.maximum(gap, 0.0).to(rate.dtype)))
        level += tl.load(added + cells, valid, other=0.0)
        if states is None:
            elapsed, is_unbroken = elapsed + tl.maximum(gap, 0.0), is_unbroken & (gap >= 0)
        else:
            tl.store(states + cells, level, valid)
        step += 1
    if states is None:
        at, exists = summaries + 2 * span * columns + own, (span < spans) & (own < columns)
        fades = tl.where(is_unbroken, tl.exp(-rate * elapsed.to(rate.dtype)), 0.0)
        tl.store(at, level, exists)
        tl.store(at + columns, fades, exists)
