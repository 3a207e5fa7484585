"""The sum along edges on a CPU. Each thread takes a span of events, in order of time."""

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, add_up, array, in_parallel, jit, like
from torchhawkes.ops.cpu.special import exp
from torchhawkes.ops.reference import FORGOTTEN

TIME, LEVEL, INDEX, UPSTREAM = range(4)  # what is kept of each type's latest event


def edge_sum(*inputs: Tensor) -> Tensor:
    values = np.empty(len(inputs[0]))
    _run(values, np.empty(0), *inputs)
    return torch.from_numpy(values).to(inputs[0])


def edge_sum_backward(grad: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    for_levels = np.zeros(len(grad))
    parts = _run(array(grad), for_levels, *inputs)
    for _, _, places, upstreams in parts:  # on events before a span, which another thread wrote
        for_levels[places[upstreams != 0]] += upstreams[upstreams != 0]
    for_weights, for_decay = add_up([part[:2] for part in parts])
    found = torch.from_numpy(for_levels).to(inputs[0])
    return found, like(for_weights, inputs[1]), like(for_decay, inputs[2])


def _run(per_event: Array, for_levels: Array, *inputs: Tensor) -> list[tuple]:
    levels, weights, decay, *indices = inputs
    arrays = (array(levels), array(weights), decay.item(), *map(array, indices))
    cost = 10 + 5 * len(weights) / len(indices[0])
    return in_parallel(
        lambda *span: _walk(*span, per_event, for_levels, *arrays), len(levels), cost
    )


@jit
def _walk(
    begin: int,
    end: int,
    per_event: Array,  # the values to write, or the gradient to read
    for_levels: Array,  # empty for values
    levels: Array,
    weights: Array,
    decay: float,
    pointers: Array,
    sources: Array,
    times: Array,
    types: Array,
    offsets: Array,
    stops: Array,
    order: Array,
    groups: Array,
) -> tuple[Array, float, Array, Array]:
    backward, num_types = len(for_levels) > 0, len(groups) - 1
    for_weights, for_decay = np.zeros(len(weights) * backward), 0.0
    latest, places = np.zeros((num_types, 4)), np.empty(num_types, np.int64)
    joined = first = stops[begin] if begin < end else 0  # the events before this are in `latest`
    for j in range(num_types):
        places[j] = groups[j] + np.searchsorted(order[groups[j] : groups[j + 1]], joined) - 1
        latest[j, INDEX] = -1
        if places[j] >= groups[j]:
            m = order[places[j]]
            latest[j, TIME], latest[j, LEVEL], latest[j, INDEX] = times[m], levels[places[j]], m
    inherited, left_over = places.copy(), np.zeros(num_types)
    sequence = 0
    for n in range(begin, end):
        while joined < stops[n]:
            j = types[joined]
            if latest[j, INDEX] < first:
                left_over[j] = latest[j, UPSTREAM]
            elif backward:
                for_levels[places[j]] = latest[j, UPSTREAM]
            places[j] += 1
            latest[j, TIME], latest[j, LEVEL] = times[joined], levels[places[j]]
            latest[j, INDEX], latest[j, UPSTREAM] = joined, 0.0
            joined += 1
        while n >= offsets[sequence + 1]:
            sequence += 1
        total, upstream, oldest = 0.0, per_event[n] if backward else 0.0, offsets[sequence]
        for e in range(uint64(pointers[types[n]]), uint64(pointers[types[n] + 1])):
            source = uint64(sources[e])
            lag = times[n] - latest[source, TIME]
            if latest[source, INDEX] < oldest or decay * lag > FORGOTTEN:
                continue
            left = exp(-decay * lag)
            term = weights[e] * latest[source, LEVEL] * left
            total += term
            if backward:
                for_weights[e] += upstream * left * latest[source, LEVEL]
                latest[source, UPSTREAM] += upstream * left * weights[e]
                for_decay -= upstream * lag * term
        if not backward:
            per_event[n] = total
    for j in range(num_types * backward):
        if latest[j, INDEX] < first:
            left_over[j] = latest[j, UPSTREAM]
        else:
            for_levels[places[j]] = latest[j, UPSTREAM]
    return for_weights, for_decay, inherited, left_over
