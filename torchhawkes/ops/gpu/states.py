"""The scan's states in Triton.

A first launch adds each event to the first query that sees it. A second carries those sums down the
queries, by a parallel scan in each tile.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import launch

EVENTS, QUERIES, COLUMNS = 256, 64, 8  # in a tile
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
    given = (gaps, rates, added, states, len(gaps), rates.numel())
    launch(
        carry_states, (triton.cdiv(rates.numel(), COLUMNS),), *given, BLOCK=QUERIES, WIDTH=COLUMNS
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
def _compose(first_factor, first_term, second_factor, second_term):
    return first_factor * second_factor, first_term * second_factor + second_term


@triton.jit
def carry_states(
    gaps, rates, added, states, size, columns, BLOCK: tl.constexpr, WIDTH: tl.constexpr
):  # fmt: skip
    own = (tl.program_id(0).to(tl.int64) * WIDTH + tl.arange(0, WIDTH))[None, :]
    rate = tl.load(rates + own, own < columns, other=0.0)
    down, top = tl.arange(0, BLOCK)[:, None], tl.zeros([], tl.int64)
    level = tl.zeros([1, WIDTH], rate.dtype)
    while top < size:
        q = top + down
        gap = tl.load(gaps + q, q < size, other=-1.0)  # negative where a sequence begins
        factor = tl.where(gap < 0, 0.0, tl.exp(-rate * tl.maximum(gap, 0.0).to(rate.dtype)))
        cells, valid = q * columns + own, (q < size) & (own < columns)
        terms = tl.load(added + cells, valid, other=0.0) + tl.where(down == 0, factor * level, 0.0)
        levels = tl.associative_scan((factor, terms), 0, _compose)[1]
        tl.store(states + cells, levels, valid)
        level = tl.sum(tl.where(down == BLOCK - 1, levels, 0.0), 0, keep_dims=True)
        top += BLOCK
