"""The exponential scan on a CPU.

The state is held relative to a reference time: an event at ``age`` after it adds
``exp(decay * age)`` to its type's entry, and a reader multiplies by ``exp(-decay * age)``. So
nothing decays per type and per event. The reference moves up before the factors overflow.

Each thread takes a span of events, rebuilds the state at its start by looking back, and works in
blocks that stay in the cache. A block is swept once for its values and once for the gradients.
"""

from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.ops import compensators
from torchhawkes.ops.cpu import sweeps
from torchhawkes.ops.cpu.lanes import WIDTH, zeros
from torchhawkes.ops.cpu.pairs import window_sum_backward
from torchhawkes.ops.cpu.runtime import Array, add_up, array, in_parallel, inner, jit, like
from torchhawkes.ops.cpu.special import exp, log_sum
from torchhawkes.ops.cpu.wide_scan import LEAST_CHANNELS, wide_span
from torchhawkes.ops.reference import FORGOTTEN

BLOCK = 256
FACTORS = 2048  # in a block, with decays by pair, so that they stay in the cache
MAX_EXPONENT = 300.0
_VALUES, _GRADIENTS, _LOG, _LOG_AND_GRADIENTS = range(4)


def exp_scan(times: Tensor, types: Tensor, offsets: Tensor, *inputs: Tensor) -> Tensor:
    (strengths, senders, weights, decay), values = inputs, np.empty(len(times))
    data = (times, types, offsets, offsets, strengths)
    _run(_VALUES, values, *data, weights[0, :, 0], senders, weights, decay)
    return torch.from_numpy(values).to(weights)


def exp_scan_backward(grad: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    times, types, offsets, strengths, senders, weights, decay = inputs
    data = (times, types, offsets, offsets, strengths)
    return _run(_GRADIENTS, array(grad), *data, weights[0, :, 0], senders, weights, decay)[2:]


def exp_scan_log_sum(*inputs: Tensor) -> tuple[Tensor, ...]:
    *data, baseline, weights, decay, with_gradients = inputs
    mode, nothing = _LOG_AND_GRADIENTS if with_gradients else _LOG, weights[:0]
    return _run(mode, np.empty(0), *data, data[0][:0], baseline, nothing, weights, decay)


def exp_log_likelihood(*inputs: Tensor) -> tuple[Tensor, ...]:
    return compensators.exp_log_likelihood(exp_scan_log_sum, window_sum_backward, *inputs)


def _run(mode: int, per_event: Array, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The log sum, and the gradients in baseline, weights and decay, as far as ``mode`` asks."""
    *data, baseline, senders, weights, decay = tensors
    if decay.shape[1] == 1 and decay.shape[2] >= LEAST_CHANNELS and not senders.numel():
        return _run_wide(mode, per_event, *data, baseline, weights, decay)
    padded = (pad(table.mT, (0, -table.shape[1] % WIDTH)) for table in (senders, weights))
    arrays = [array(tensor) for tensor in (*data, baseline, *padded, decay.mT)]  # sources last
    is_shared, rates = decay.shape[1] == 1, arrays[-1]
    is_lone = mode == _LOG_AND_GRADIENTS and rates.size == 1 and len(weights) > 1
    ways = [own or None for own in (is_lone, is_shared and not is_lone, not is_shared)]
    with np.errstate(divide="ignore"):
        longest = MAX_EXPONENT / rates.max()
    parts = in_parallel(
        lambda begin, end: _scan_span(mode, *ways, longest, begin, end, per_event, *arrays),
        len(data[0]),
        cost=weights.shape[2] * (8 + weights.shape[1] / 2),
    )
    total, for_baseline, for_weights, for_decay = add_up(parts)
    return (
        like(total, weights),
        like(for_baseline, baseline),
        like(for_weights[..., : weights.shape[1]].swapaxes(1, 2), weights),
        like(for_decay.swapaxes(1, 2), decay),
    )


def _run_wide(mode: int, per_event: Array, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`_run` for many shared decays."""
    *data, baseline, weights, decay = tensors
    flags = (mode in (_LOG, _LOG_AND_GRADIENTS), mode in (_GRADIENTS, _LOG_AND_GRADIENTS))
    _, count, channels = weights.shape
    padding = (0, -channels % WIDTH)
    padded = (pad(weights, padding), pad(decay, padding, "replicate")[0, 0])
    given: tuple[Any, ...] = (per_event, *map(array, (*data, baseline, *padded)))
    with np.errstate(divide="ignore"):
        given += (FORGOTTEN / given[-1].min(),)
    cost = channels * (2 + count / 4)
    total, for_baseline, for_weights, for_decay = add_up(
        in_parallel(lambda *span: wide_span(*flags, *span, *given), len(data[0]), cost)
    )
    found = (total, for_baseline, for_weights[..., :channels], for_decay[None, None, :channels])
    return tuple(map(like, found, (weights, baseline, weights, decay)))


@jit
def _scan_span(
    mode: int,
    lone: bool | None,  # one of these three is True. numba leaves out the code of a None.
    shared: bool | None,
    by_pair: bool | None,
    longest: float,  # the most that an event may lie after the reference time
    begin: int,
    end: int,
    per_event: Array,  # the values to write or the gradient to read, unless the mode is a log
    times: Array,
    types: Array,
    offsets: Array,
    first_scored: Array,
    strengths: Array,  # empty for ones
    baseline: Array,
    senders: Array,  # empty, or shaped like the weights
    weights: Array,  # [D, C, columns], padded to whole lanes
    decay: Array,  # [1, C, 1], [1, C, D] or [D, C, D]
) -> tuple[float, Array, Array, Array]:
    channels = weights.shape[1]
    total, for_baseline = 0.0, np.zeros(len(baseline))
    for_weights, for_decay = zeros(weights.shape), np.zeros(decay.shape)
    begin, end = _tie_start(times, offsets, begin), _tie_start(times, offsets, end)
    if begin >= end:
        return total, for_baseline, for_weights, for_decay

    sequence = np.searchsorted(offsets, begin, side="right") - 1
    past = (offsets[sequence], begin)
    shape = (len(decay), channels, weights.shape[2])
    state, moment, state_for_values = zeros(shape), zeros(shape), zeros(shape)
    # Each sweep advances a state of its own.
    _look_back(times, types, strengths, senders, *past, decay, state, moment, state_for_values)
    cursor = (sequence, times[begin], np.int64(0))
    ages, shifts, scored = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    values, upstreams, ties = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.int64)
    is_shared, area = decay.shape[2] == 1, channels * decay.shape[2]
    length = BLOCK if is_shared else max(1, min(BLOCK, FACTORS // area))
    factors = np.zeros((2, channels, BLOCK) if is_shared else (2, length, area))

    for first in range(begin, end, length):
        size = min(length, end - first)
        plan = (ages, shifts, ties, scored)
        cursor = _plan(first, size, times, offsets, first_scored, longest, cursor, plan)
        block = (first, size, types, strengths, senders, ages, shifts, ties, weights, decay)
        if by_pair is None:
            _fill_factors(size, ages, decay, factors)
        if by_pair is not None:
            _fill_factors_by_pair(types[first : first + size], ages, decay, factors)
        if mode != _GRADIENTS:
            values[:] = 0.0
            if mode != _VALUES:
                _add_baseline(first, size, types, baseline, values)
            if lone is not None:
                for_decay[0, 0, 0] += sweeps.lone_likelihood(
                    block, factors, state[0, 0], moment[0, 0], scored, values, for_weights
                )
            if shared is not None:
                sweeps.shared_values(block, factors, state_for_values, values)
            if by_pair is not None:
                sweeps.by_pair(
                    block, factors, state_for_values, None, values, for_weights, for_decay
                )
        if mode == _VALUES:
            for b in range(size):
                per_event[uint64(first + b)] = values[b]
            continue
        if mode == _GRADIENTS:
            for b in range(size):
                upstreams[b] = per_event[uint64(first + b)]
        else:
            for b in range(size):
                values[b] = values[b] if scored[b] else 1.0
                upstreams[b] = scored[b] / values[b]
            total += log_sum(values[:size])
            if mode == _LOG:
                continue
            _add_by_type(first, size, types, upstreams, for_baseline)
        if shared is not None:
            sweeps.shared_gradients(
                block, factors, state, moment, upstreams, for_weights, for_decay
            )
        if by_pair is not None:
            sweeps.by_pair(block, factors, state, moment, upstreams, for_weights, for_decay)
    return total, for_baseline, for_weights, for_decay


@inner
def _plan(
    first: int,
    size: int,
    times: Array,
    offsets: Array,
    first_scored: Array,
    longest: float,
    cursor: tuple[int, float, int],
    plan: tuple[Array, Array, Array, Array],
) -> tuple[int, float, int]:
    """Fill in a block's ``plan`` (see `sweeps`), and return where the next block takes over."""
    (sequence, reference, waiting), (ages, shifts, ties, scored) = cursor, plan
    stop, scored_from = offsets[sequence + 1], first_scored[sequence]
    shifts[:] = 0.0
    for b in range(size):
        n, time = first + b, times[uint64(first + b)]
        if n >= stop:
            while n >= offsets[sequence + 1]:
                sequence += 1
            stop, scored_from = offsets[sequence + 1], first_scored[sequence]
            shifts[b], reference = sweeps.NEW_SEQUENCE, time
        elif time - reference > longest:
            shifts[b], reference = time - reference, time
        ages[b], scored[b] = time - reference, n >= scored_from
        if n + 1 < stop and times[uint64(n + 1)] == time:
            ties[b], waiting = 0, waiting + 1
        else:
            ties[b], waiting = waiting + 1, 0
    return sequence, reference, waiting


@jit
def _tie_start(times: Array, offsets: Array, n: int) -> int:
    """The first event tied with ``n``, so that no span begins inside a tie."""
    if n >= len(times):
        return n
    first = offsets[np.searchsorted(offsets, n, side="right") - 1]
    return first + np.searchsorted(times[first:n], times[n])


@inner
def _look_back(
    times: Array,
    types: Array,
    strengths: Array,
    senders: Array,
    first: int,
    begin: int,
    decay: Array,
    state: Array,
    moment: Array,
    twin: Array,
) -> None:
    """The state at ``times[begin]``, and its moment: the same sum weighted by each event's age."""
    rows, channels, columns = decay.shape
    for row in range(rows):
        for c in range(channels):
            memory = 0.0
            for rate in decay[row, c]:
                memory = max(memory, FORGOTTEN / rate)
            for m in range(begin - 1, first - 1, -1):
                if times[begin - 1] - times[m] > memory:
                    break
                j, age = types[m], times[m] - times[begin]
                rate = decay[row, c, min(j, columns - 1)]
                factor = exp(rate * age) * sweeps.strength(strengths, m)
                sweeps.send(state[row, c], senders, j, c, factor)
                sweeps.send(moment[row, c], senders, j, c, factor * age)
            for j in range(state.shape[2]):
                twin[row, c, j] = state[row, c, j]


@inner
def _fill_factors(size: int, ages: Array, decay: Array, factors: Array) -> None:
    for c in range(decay.shape[1]):
        rate, rising, falling = decay[0, c, 0], factors[0, c], factors[1, c]
        for b in range(size):
            rising[b] = exp(rate * ages[b])
            falling[b] = 1 / rising[b]


@jit
def _fill_factors_by_pair(types: Array, ages: Array, decay: Array, factors: Array) -> None:
    """For each event, the factors as a source and as a target. One long loop takes them all."""
    (rows, channels, count), rising, falling = decay.shape, factors[0], factors[1]
    for b in range(len(types)):
        i = uint64(types[b])
        own = i if rows > 1 else uint64(0)
        for c in range(uint64(channels)):
            first = c * uint64(count)
            for j in range(uint64(count)):
                falling[b, first + j] = -decay[own, c, j] * ages[b]
            for row in range(uint64(rows)):
                rising[b, first + row] = decay[row, c, i] * ages[b]
            for row in range(uint64(rows), uint64(count)):
                rising[b, first + row] = 0.0
    for side in (rising, falling):
        powers = side[: len(types)].reshape(-1)
        for n in range(len(powers)):
            powers[n] = exp(powers[n])


@inner
def _add_baseline(first: int, size: int, types: Array, baseline: Array, values: Array) -> None:
    if len(baseline) == 1:
        for b in range(size):
            values[b] += baseline[0]
    else:
        for b in range(size):
            values[b] += baseline[uint64(types[uint64(first + b)])]


@inner
def _add_by_type(first: int, size: int, types: Array, values: Array, totals: Array) -> None:
    if len(totals) == 1:
        total = 0.0
        for b in range(size):
            total += values[b]
        totals[0] += total
    else:
        for b in range(size):
            totals[uint64(types[uint64(first + b)])] += values[b]
