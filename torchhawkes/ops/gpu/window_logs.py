"""Σ log λ of a windowed sum with its gradients in Triton, from one visit to each pair.

Each lane looks back from one event. The shapes are shared, so its pairs reduce to a sum for each
source and a derivative for each parameter, which wait in registers until its intensity is known. A
product with the targets then gathers the weights' gradient, with no atomics. Where one program
cannot hold all the sources, several visit the same pairs, each for a block of sources.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.outer import product, tile_for
from torchhawkes.ops.gpu.pairs import compiled
from torchhawkes.ops.gpu.runtime import launch

MAX_SUMS = 32  # by source and channel, in one block
MAX_PROGRAMS, MAX_NUMBERS = 4096, 2**24  # along the events, and in their sums


def window_log_sum(formula: str, survival: str, *inputs: Any) -> tuple[Tensor, ...]:
    *data, _, window, baseline, weights, parameters, _ = inputs
    (num_types, _, channels), size = weights.shape, len(data[0])
    padded = triton.next_power_of_2
    sources = min(padded(num_types), MAX_SUMS // padded(channels))
    columns = sources * padded(channels)
    targets, width = tile_for(num_types, columns, weights.itemsize)
    sources, blocks = max(width, columns) // padded(channels), triton.cdiv(num_types, sources)
    # With few sums each event has a thread to itself. With more, threads share an event.
    lanes, warps = (
        (64, 2) if max(width, columns) <= 2 else (16, 4 if max(targets, width) <= 16 else 8)
    )
    programs = min(MAX_PROGRAMS, MAX_NUMBERS // weights.numel(), triton.cdiv(size + 1, lanes))
    learned, counts = (baseline, weights, parameters), (programs, programs, programs * blocks)
    sums = [weights.new_empty(programs * blocks)]
    sums += [own.new_empty(count, *own.shape) for own, count in zip(learned, counts, strict=True)]
    launch(
        sum_logs,
        (programs, blocks),
        *(x.contiguous() for x in (*data, window, *learned)),
        *sums,
        *(size, len(data[2]) - 1, num_types, channels),
        FORMULA=compiled(formula),
        SURVIVAL=compiled(survival) if survival else None,
        COUNT=parameters.shape[3],
        DERIVS=padded(parameters.shape[3]),
        CHANNELS=padded(channels),
        SOURCES=sources,
        TARGETS=targets,
        LANES=lanes,
        num_warps=warps,
    )
    return tuple(own.sum(0) for own in sums)


@triton.jit
def _sequence_of(offsets, num_sequences, n):
    sequence, count = tl.zeros(n.shape, tl.int32), num_sequences + tl.zeros([], tl.int32)
    while count > 1:
        half = count // 2
        sequence += tl.where(tl.load(offsets + sequence + half) <= n, half, 0)
        count -= half
    return sequence


@triton.jit
def _stacked(derivs, factor, COUNT: tl.constexpr, DERIVS: tl.constexpr):
    """The tuple of derivatives times ``factor``, along the middle axis."""
    which = tl.arange(0, DERIVS)[None, :, None]
    stacked = tl.where(which == 0, derivs[0], 0.0)
    for p in tl.static_range(1, COUNT):
        stacked = tl.where(which == p, derivs[p], stacked)
    return tl.where(factor != 0, factor * stacked, 0.0)


@triton.jit(do_not_specialize=["num_sequences"])  # Triton 3.6 fails at a loop that cannot run
def sum_logs(
    times, types, offsets, first_scored, starts, ends, stops, window, baseline, weights, parameters,
    values, for_baseline, for_weights, for_parameters, size, num_sequences, num_types, channels,
    FORMULA: tl.constexpr, SURVIVAL: tl.constexpr, COUNT: tl.constexpr, DERIVS: tl.constexpr,
    CHANNELS: tl.constexpr, SOURCES: tl.constexpr, TARGETS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Its tiles are channels by sources, or by parameters, by events."""
    dtype: tl.constexpr = weights.dtype.element_ty
    here = tl.program_id(0).to(tl.int64)
    least, is_first = tl.program_id(1) * SOURCES, tl.program_id(1) == 0
    channel = tl.arange(0, CHANNELS)[:, None, None]
    source = least + tl.arange(0, SOURCES)[None, :, None]
    lane, target = tl.arange(0, LANES)[None, None, :], tl.arange(0, TARGETS)[:, None]
    is_channel, longest = channel < channels, tl.load(window)
    column = tl.arange(0, CHANNELS * SOURCES)[None, :]
    cells = (target * num_types + least + column % SOURCES) * channels + column // SOURCES
    is_cell = (least + column % SOURCES < num_types) & (column // SOURCES < channels)
    is_cell &= target < num_types
    shape = ()
    for p in tl.static_range(COUNT):
        shape += (tl.load(parameters + tl.minimum(channel, channels - 1) * COUNT + p),)
    if SURVIVAL is not None:
        outgoing = tl.sum(tl.load(weights + cells, is_cell, other=0.0), 0)
        outgoing = tl.reshape(outgoing, [CHANNELS, SOURCES, 1])

    table, upstreams = (
        tl.zeros([TARGETS, CHANNELS * SOURCES], dtype),
        tl.zeros([1, SOURCES, 1], dtype),
    )
    masses = tl.zeros([CHANNELS, SOURCES, 1], dtype)
    derivs, logs = tl.zeros([CHANNELS, DERIVS, 1], dtype), tl.zeros([], tl.float64)
    top = here * LANES
    while top < size:
        n = top + lane
        now, kind = tl.load(times + n, n < size, other=0.0), tl.load(types + n, n < size, other=-1)
        sequence = _sequence_of(offsets, num_sequences, n)
        is_scored = (n < size) & (n >= tl.load(first_scored + sequence))
        low = tl.maximum(tl.load(starts + sequence) - now, 0.0).to(dtype)
        high = tl.where(n < size, tl.load(ends + sequence) - now, 0.0).to(dtype)

        begin, m = tl.load(offsets + sequence), tl.load(stops + n, is_scored, other=0) - 1
        levels = tl.zeros([CHANNELS, SOURCES, LANES], dtype)
        received = tl.zeros([CHANNELS, 1, LANES], dtype)
        own_derivs, more = tl.zeros([CHANNELS, DERIVS, LANES], dtype), tl.full([], 1, tl.int32)
        while more > 0:
            lag = now - tl.load(times + m, m >= begin, other=0.0)
            valid = (m >= begin) & (lag <= longest)
            sender = tl.load(types + m, valid, other=-1).to(tl.int32)
            at = weights + (kind * num_types + sender) * channels + channel
            weight = tl.load(at, valid & is_channel, other=0.0)
            value, found = FORMULA(tl.where(valid, lag, 0.0).to(dtype), low, high, shape)
            levels += tl.where(sender == source, value, 0.0)
            received += tl.where(valid, weight * value, 0.0)
            own_derivs += _stacked(found, weight, COUNT, DERIVS)
            m, more = m - 1, tl.max(valid.to(tl.int32))

        rates = tl.load(baseline + kind, is_scored, other=1.0)
        intensity = rates + tl.sum(received, 0, keep_dims=True)
        upstream = tl.where(is_scored, 1 / intensity, 0.0)
        logs += tl.where(is_first, tl.sum(tl.log(intensity).to(tl.float64)), 0.0)
        upstreams += tl.sum(tl.where(kind == source, upstream, 0.0), 2, keep_dims=True)
        own_derivs *= tl.where(is_first, upstream, 0.0)
        adjoint = tl.reshape(levels * upstream, [CHANNELS * SOURCES, LANES])
        if TARGETS == 1:
            table += tl.sum(adjoint, 1)[None, :]
        else:
            table += product((tl.reshape(kind, [1, LANES]) == target).to(dtype), adjoint.T)
        if SURVIVAL is not None:
            early, early_derivs = SURVIVAL(low, low, high, shape)
            late, late_derivs = SURVIVAL(high, low, high, shape)
            mass = tl.where(is_scored, 1.0, early) - late
            masses += tl.sum(tl.where(kind == source, mass, 0.0), 2, keep_dims=True)
            children = tl.sum(tl.where(kind == source, outgoing, 0.0), 1, keep_dims=True)
            own_derivs += _stacked(late_derivs, children, COUNT, DERIVS)
            own_derivs -= _stacked(early_derivs, tl.where(is_scored, 0.0, children), COUNT, DERIVS)
        derivs += tl.sum(own_derivs, 2, keep_dims=True)
        top += tl.num_programs(0) * LANES

    if SURVIVAL is not None:
        time, first = tl.zeros([], tl.float64), here * LANES
        while first < num_sequences:
            s = first + tl.arange(0, LANES)
            closes = tl.load(ends + s, s < num_sequences, other=0.0)
            time += tl.sum(closes - tl.load(starts + s, s < num_sequences, other=0.0))
            first += tl.num_programs(0) * LANES
        background = tl.sum(tl.load(baseline + source, source < num_types, other=0.0))
        logs -= time * background + tl.sum(outgoing * masses)
        upstreams -= time.to(dtype)
        table -= tl.reshape(masses, [1, CHANNELS * SOURCES])
    which, own = tl.arange(0, DERIVS)[None, :, None], here * tl.num_programs(1) + tl.program_id(1)
    tl.store(values + own, logs)
    tl.store(for_baseline + here * num_types + source, upstreams, source < num_types)
    tl.store(for_weights + here * num_types * num_types * channels + cells, table, is_cell)
    entries = (own * channels + channel) * COUNT + which
    tl.store(for_parameters + entries, derivs, is_channel & (which < COUNT))
