"""The scan's states on a CPU. Each source's sums are kept as of its own latest event."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, array, in_parallel, jit
from torchhawkes.ops.cpu.special import exp
from torchhawkes.ops.reference import FORGOTTEN


def exp_states(*inputs: Tensor) -> Tensor:
    times, types, offsets, strengths, decay, *queries = map(array, inputs)
    (_, count, channels), size = decay.shape, len(queries[0])
    states = np.empty((size, count * channels))
    by_source = np.ascontiguousarray(decay.swapaxes(0, 1))
    given = (
        times,
        types,
        offsets,
        strengths,
        decay.reshape(len(decay), -1),
        by_source.reshape(count, -1),
        (FORGOTTEN / inputs[4].double().min()).item(),
    )
    cost = 2 * channels * (count + len(times) / max(1, size))
    in_parallel(lambda begin, end: _span(begin, end, states, *given, *queries), size, cost)
    return torch.from_numpy(states).view(size, count, channels).to(inputs[4])


@jit
def _span(
    begin: int,
    end: int,
    states: Array,
    times: Array,
    types: Array,
    offsets: Array,
    strengths: Array,
    by_row: Array,  # the decays, [R, D C]
    by_source: Array,  # and [D, R C]
    memory: float,
    at: Array,
    rows: Array,
    sequences: Array,
    stops: Array,
) -> None:
    count, channels = len(by_source), by_source.shape[1] // len(by_row)
    levels, latest = np.zeros(by_source.shape), np.zeros(count)
    lags = np.empty(by_row.shape[1])
    own = np.empty(by_row.shape[1])
    m, sequence = 0, -1
    for q in range(begin, end):
        if sequences[q] != sequence:
            sequence, m = sequences[q], offsets[sequences[q]]
            levels[:] = 0.0
            latest[:] = -np.inf
        if m < stops[q] and times[m] < at[q] - memory:
            m += np.searchsorted(times[m : stops[q]], at[q] - memory)
        while m < stops[q]:
            j, amount = types[m], strengths[m] if len(strengths) else 1.0
            gap, latest[j], m = min(times[m] - latest[j], 1e300), times[m], m + 1
            for c in range(by_source.shape[1]):
                levels[j, c] = levels[j, c] * exp(-by_source[j, c] * gap) + amount
        row = rows[q] % len(by_row)
        for j in range(count):
            for c in range(channels):
                lags[j * channels + c] = min(at[q] - latest[j], 1e300)
                own[j * channels + c] = levels[j, row * channels + c]
        for n in range(len(own)):
            states[q, n] = own[n] * exp(-by_row[row, n] * lags[n])
