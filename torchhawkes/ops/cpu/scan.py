"""The exponential scan on a CPU.

The state is held relative to a reference time: an event at ``age`` after it adds
``exp(decay * age)`` to its type's entry, and a reader multiplies by ``exp(-decay * age)``. So
nothing decays per type and per event. The reference moves up before the factors overflow.

Each thread takes a span of events, rebuilds the state at its start by looking back, and works in
blocks that stay in the cache. A block is swept once for its values and once for the gradients.
"""

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, array, in_parallel, jit, like
from torchhawkes.ops.cpu.special import exp, log_sum
from torchhawkes.ops.reference import FORGOTTEN

BLOCK = 256
MAX_EXPONENT = 150.0
_NEW_SEQUENCE = -1.0  # in place of a shift of the reference time
_VALUES, _GRADIENTS, _LOG, _LOG_AND_GRADIENTS = range(4)


def exp_scan(
    times: Tensor, types: Tensor, offsets: Tensor, weights: Tensor, decay: Tensor
) -> Tensor:
    values = np.empty(len(times))
    _run(_VALUES, values, times, types, offsets, offsets, weights[0, :, 0], weights, decay)
    return torch.from_numpy(values).to(weights)


def exp_scan_backward(
    grad: Tensor, times: Tensor, types: Tensor, offsets: Tensor, weights: Tensor, decay: Tensor
) -> tuple[Tensor, ...]:
    data = (times, types, offsets, offsets)
    return _run(_GRADIENTS, array(grad), *data, weights[0, :, 0], weights, decay)[2:]


def exp_scan_log_sum(*inputs: Tensor) -> tuple[Tensor, ...]:
    *tensors, with_gradients = inputs
    return _run(_LOG_AND_GRADIENTS if with_gradients else _LOG, np.empty(0), *tensors)


def _run(mode: int, per_event: Array, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The log sum, and the gradients in baseline, weights and decay, as far as ``mode`` asks."""
    *data, baseline, weights, decay = tensors
    arrays = [array(tensor) for tensor in (*data, baseline, weights.mT, decay.mT)]  # sources last
    parts = in_parallel(
        lambda begin, end: _scan_span(mode, begin, end, per_event, *arrays),
        len(data[0]),
        cost=weights.shape[2] * (8 + weights.shape[1] / 2),
    )
    total, for_baseline, for_weights, for_decay = (sum(part) for part in zip(*parts, strict=True))
    return (
        like(total, weights),
        like(for_baseline, baseline),
        like(for_weights.swapaxes(1, 2), weights),
        like(for_decay.swapaxes(1, 2), decay),
    )


@jit
def _scan_span(
    mode: int,
    begin: int,
    end: int,
    per_event: Array,  # the values to write or the gradient to read, unless the mode is a log
    times: Array,
    types: Array,
    offsets: Array,
    first_scored: Array,
    baseline: Array,
    weights: Array,  # [D, C, D]
    decay: Array,  # [1, C, 1], [1, C, D] or [D, C, D]
) -> tuple[float, Array, Array, Array]:
    total, for_baseline = 0.0, np.zeros_like(baseline)
    for_weights, for_decay = np.zeros_like(weights), np.zeros_like(decay)
    begin, end = _tie_start(times, offsets, begin), _tie_start(times, offsets, end)
    if begin >= end:
        return total, for_baseline, for_weights, for_decay

    sequence = np.searchsorted(offsets, begin, side="right") - 1
    state, moment = _look_back(times, types, offsets[sequence], begin, len(weights), decay)
    state_for_values = state.copy()  # each sweep advances a state of its own
    reference, longest = times[begin], MAX_EXPONENT / decay.max()
    ages, shifts, values, pulls = np.empty((4, BLOCK))
    ties = np.empty(BLOCK, np.int64)
    scored = np.empty(BLOCK, np.bool_)
    factors = np.empty((2, decay.shape[1], BLOCK))
    is_shared, tie_size = decay.shape[2] == 1, 0

    for first in range(begin, end, BLOCK):
        size = min(BLOCK, end - first)
        for b in range(size):
            n = uint64(first + b)
            shifts[b] = 0.0
            if first + b >= offsets[sequence + 1]:
                while first + b >= offsets[sequence + 1]:
                    sequence += 1
                shifts[b], reference = _NEW_SEQUENCE, times[n]
            elif times[n] - reference > longest:
                shifts[b], reference = times[n] - reference, times[n]
            ages[b] = times[n] - reference
            scored[b] = first + b >= first_scored[sequence]
            # Tied events enter the state together, after the last of them has read it.
            tie_size += 1
            if first + b + 1 < offsets[sequence + 1] and times[n + uint64(1)] == times[n]:
                ties[b] = 0
            else:
                ties[b], tie_size = tie_size, 0
        block = (first, size, types, ages, shifts, ties, weights, decay)
        if is_shared:
            _fill_factors(size, ages, decay, factors)

        if mode != _GRADIENTS:
            values[:size] = 0.0
            if is_shared:
                _shared_values(block, factors, state_for_values, values)
            else:
                _sweep_pairs(block, state_for_values, None, values, for_weights, for_decay)
        if mode == _VALUES:
            for b in range(size):
                per_event[uint64(first + b)] = values[b]
            continue
        if mode == _GRADIENTS:
            for b in range(size):
                pulls[b] = per_event[uint64(first + b)]
        else:
            for b in range(size):
                intensity = values[b] + baseline[uint64(types[uint64(first + b)])]
                values[b] = intensity if scored[b] else 1.0
            total += log_sum(values[:size])
            if mode == _LOG:
                continue
            for b in range(size):
                pulls[b] = scored[b] / values[b]
            _add_by_type(first, size, types, pulls, for_baseline)
        if is_shared:
            _shared_gradients(block, factors, state, moment, pulls, for_weights, for_decay)
        else:
            _sweep_pairs(block, state, moment, pulls, for_weights, for_decay)
    return total, for_baseline, for_weights, for_decay


@jit
def _tie_start(times: Array, offsets: Array, n: int) -> int:
    """The first event tied with ``n``, so that no span begins inside a tie."""
    if n >= len(times):
        return n
    first = offsets[np.searchsorted(offsets, n, side="right") - 1]
    return first + np.searchsorted(times[first:n], times[n])


@jit
def _look_back(
    times: Array, types: Array, first: int, begin: int, num_types: int, decay: Array
) -> tuple[Array, Array]:
    """The state at ``times[begin]``, and its moment: the same sum weighted by each event's age."""
    rows, channels, columns = decay.shape
    state, moment = np.zeros((rows, channels, num_types)), np.zeros((rows, channels, num_types))
    for row in range(rows):
        for c in range(channels):
            memory = FORGOTTEN / decay[row, c].min()
            for m in range(begin - 1, first - 1, -1):
                if times[begin - 1] - times[m] > memory:
                    break
                j, age = types[m], times[m] - times[begin]
                factor = exp(decay[row, c, min(j, columns - 1)] * age)
                state[row, c, j] += factor
                moment[row, c, j] += factor * age
    return state, moment


@jit
def _fill_factors(size: int, ages: Array, decay: Array, factors: Array) -> None:
    for c in range(decay.shape[1]):
        rate, rising, falling = decay[0, c, 0], factors[0, c], factors[1, c]
        for b in range(size):
            rising[b] = exp(rate * ages[b])
            falling[b] = 1 / rising[b]


@jit
def _add_by_type(first: int, size: int, types: Array, values: Array, totals: Array) -> None:
    if len(totals) == 1:
        total = 0.0
        for b in range(size):
            total += values[b]
        totals[0] += total
    else:
        for b in range(size):
            totals[uint64(types[uint64(first + b)])] += values[b]


@jit
def _shared_values(block: tuple, factors: Array, states: Array, values: Array) -> None:
    first, size, types, _, shifts, ties, weights, decay = block
    num_types = len(weights)
    for c in range(weights.shape[1]):
        state, rising, falling = states[0, c], factors[0, c], factors[1, c]
        if num_types == 1:  # the state fits in a register
            level = state[0]
            for b in range(size):
                if shifts[b] != 0:
                    level *= _carried(decay[0, c, 0], shifts[b])
                values[b] += weights[0, c, 0] * level * falling[b]
                level += ties[b] * rising[b]
            state[0] = level
            continue
        for b in range(size):
            if shifts[b] != 0:
                carried = _carried(decay[0, c, 0], shifts[b])
                for j in range(num_types):
                    state[j] *= carried
            i, value = uint64(types[uint64(first + b)]), 0.0
            for j in range(num_types):
                value += weights[i, c, j] * state[j]
            values[b] += value * falling[b]
            if ties[b]:
                state[i] += rising[b]
                for back in range(1, ties[b]):
                    state[types[first + b - back]] += rising[b]


@jit
def _shared_gradients(
    block: tuple,
    factors: Array,
    states: Array,
    moments: Array,
    pulls: Array,
    for_weights: Array,
    for_decay: Array,
) -> None:
    first, size, types, ages, shifts, ties, weights, decay = block
    num_types = len(weights)
    for c in range(weights.shape[1]):
        state, moment, rising, falling = states[0, c], moments[0, c], factors[0, c], factors[1, c]
        slope = 0.0
        if num_types == 1:
            level, aged, total = state[0], moment[0], 0.0
            for b in range(size):
                if shifts[b] != 0:
                    carried = _carried(decay[0, c, 0], shifts[b])
                    level, aged = level * carried, (aged - shifts[b] * level) * carried
                pull = pulls[b] * falling[b]
                total += pull * level
                slope += pull * (aged - ages[b] * level)
                level += ties[b] * rising[b]
                aged += ties[b] * rising[b] * ages[b]
            state[0], moment[0] = level, aged
            for_weights[0, c, 0] += total
            for_decay[0, c, 0] += slope * weights[0, c, 0]
            continue
        for b in range(size):
            if shifts[b] != 0:
                carried = _carried(decay[0, c, 0], shifts[b])
                for j in range(num_types):
                    moment[j] = (moment[j] - shifts[b] * state[j]) * carried
                    state[j] *= carried
            i, pull, age = uint64(types[uint64(first + b)]), pulls[b] * falling[b], ages[b]
            inner = 0.0
            for j in range(num_types):
                inner += weights[i, c, j] * (moment[j] - age * state[j])
            for j in range(num_types):
                for_weights[i, c, j] += pull * state[j]
            slope += pull * inner
            if ties[b]:
                state[i] += rising[b]
                moment[i] += rising[b] * age
                for back in range(1, ties[b]):
                    state[types[first + b - back]] += rising[b]
                    moment[types[first + b - back]] += rising[b] * age
        for_decay[0, c, 0] += slope


@jit
def _sweep_pairs(
    block: tuple,
    state: Array,
    moment: Array | None,
    per_event: Array,
    for_weights: Array,
    for_decay: Array,
) -> None:
    """A sweep with decays by source or by pair: for values, or given a moment, for gradients."""
    first, size, types, ages, shifts, ties, weights, decay = block
    rows, channels, num_types = decay.shape
    for b in range(size):
        if shifts[b] != 0:
            for row in range(rows):
                for c in range(channels):
                    for j in range(num_types):
                        carried = _carried(decay[row, c, j], shifts[b])
                        if moment is not None:
                            moment[row, c, j] -= shifts[b] * state[row, c, j]
                            moment[row, c, j] *= carried
                        state[row, c, j] *= carried
        i, age, value = uint64(types[first + b]), ages[b], 0.0
        own = i if rows > 1 else uint64(0)
        for c in range(channels):
            for j in range(num_types):
                falling = exp(-decay[own, c, j] * age)
                if moment is None:
                    value += weights[i, c, j] * state[own, c, j] * falling
                else:
                    pull, level = per_event[b] * falling, state[own, c, j]
                    for_weights[i, c, j] += pull * level
                    aged = moment[own, c, j] - age * level
                    for_decay[own, c, j] += pull * weights[i, c, j] * aged
        if moment is None:
            per_event[b] = value
        for back in range(ties[b]):
            source = uint64(types[first + b - back])
            for row in range(rows):
                for c in range(channels):
                    rising = exp(decay[row, c, source] * age)
                    state[row, c, source] += rising
                    if moment is not None:
                        moment[row, c, source] += rising * age


@jit
def _carried(decay: float, shift: float) -> float:
    """What is left of the state when the reference time moves by ``shift``."""
    return 0.0 if shift == _NEW_SEQUENCE else exp(-decay * shift)
