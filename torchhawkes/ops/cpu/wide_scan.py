"""The exponential scan on a CPU for many shared decays, such as a power law's.

Its loops run along the channels. Each channel has its own reference time, which moves only when
that channel has faded too far, so that a few fast decays do not make all the others move.
"""

import numpy as np

from torchhawkes.ops.cpu.lanes import (
    WIDTH,
    add_lanes,
    load,
    multiply,
    multiply_add,
    spread,
    store,
    zeros,
)
from torchhawkes.ops.cpu.runtime import Array, inline, jit
from torchhawkes.ops.cpu.special import exp
from torchhawkes.ops.cpu.sweeps import strength

LEAST_CHANNELS = 16  # from which this is faster than sweeping each channel on its own
FADED = 1e-130


@jit
def wide_span(
    is_log: bool,
    with_gradients: bool,
    begin: int,
    end: int,
    per_event: Array,  # the values to write or the gradient to read, unless it is a log
    times: Array,
    types: Array,
    offsets: Array,
    first_scored: Array,
    strengths: Array,
    baseline: Array,
    weights: Array,  # [D, D, C], with C padded to whole lanes
    decay: Array,  # [C]
    memory: float,  # the lag at which the slowest has faded
) -> tuple[float, Array, Array, Array]:
    """As `scan._scan_span`."""
    (count, _, channels), total = weights.shape, 0.0
    for_baseline, for_weights = np.zeros(len(baseline)), zeros(weights.shape)
    states, rows = zeros((2, count, channels)), zeros((1, 4, channels))[0]
    state, moment = states[0], states[1]
    falling, ages, lagged, for_decay = rows[0], rows[1], rows[2], rows[3]
    sequence = np.searchsorted(offsets, begin, side="right") - 1
    while begin < end:
        opens, stop = offsets[sequence], min(end, offsets[sequence + 1])
        wanted = max(begin, first_scored[sequence]) if is_log else begin
        sequence, begin = sequence + 1, stop
        if wanted >= stop:
            continue
        joined = opens + np.searchsorted(
            times[opens:wanted], times[max(opens, wanted - 1)] - memory
        )
        state[:], moment[:], falling[:], ages[:] = 0.0, 0.0, 1.0, 0.0
        for n in range(joined, stop):
            if times[n] > times[joined]:
                for m in range(joined, n):
                    j, amount = types[m], strength(strengths, m)
                    for c in range(channels):
                        jump = amount / falling[c]
                        state[j, c] += jump
                        moment[j, c] += jump * ages[c]
                _fade(times[n] - times[joined], decay, falling, ages, state, moment)
                joined = n
            if n < wanted:
                continue
            i = types[n]
            value = _read(weights, i, state, moment, falling, ages, lagged)
            if is_log:
                total += np.log(baseline[i] + value)
            elif not with_gradients:
                per_event[n] = value
            if not with_gradients:
                continue
            upstream = 1 / (baseline[i] + value) if is_log else per_event[n]
            for_baseline[i] += upstream
            for c in range(0, channels, WIDTH):
                store(
                    for_decay,
                    c,
                    multiply_add(spread(upstream), load(lagged, c), load(for_decay, c)),
                )
                adjoint = multiply(spread(upstream), load(falling, c))
                for own in range(c, state.size, channels):
                    at = i * state.size + own
                    store(
                        for_weights,
                        at,
                        multiply_add(adjoint, load(state, own), load(for_weights, at)),
                    )
    return total, for_baseline, for_weights, for_decay


@inline
def _read(
    weights: Array, i: int, state: Array, moment: Array, falling: Array, ages: Array, lagged: Array
) -> float:
    """What an event of type i receives. Its derivatives in the decays go into ``lagged``."""
    value = spread(0.0)
    for c in range(0, len(falling), WIDTH):
        level, aged = spread(0.0), spread(0.0)
        for own in range(c, state.size, len(falling)):
            weight = load(weights, i * state.size + own)
            level = multiply_add(weight, load(state, own), level)
            aged = multiply_add(weight, load(moment, own), aged)
        value = multiply_add(level, load(falling, c), value)
        aged = multiply_add(multiply(spread(-1.0), load(ages, c)), level, aged)
        store(lagged, c, multiply(aged, load(falling, c)))
    return add_lanes(value)


@inline
def _fade(
    gap: float, decay: Array, falling: Array, ages: Array, state: Array, moment: Array
) -> None:
    faded = 0
    for c in range(len(decay)):
        falling[c] *= exp(-decay[c] * gap)
        ages[c] += gap
        faded += falling[c] < FADED
    for c in range(len(decay) - 1, -1, -1):  # the fastest decays usually come last
        if not faded:
            break
        if falling[c] < FADED:
            for j in range(len(state)):
                moment[j, c] = (moment[j, c] - ages[c] * state[j, c]) * falling[c]
                state[j, c] *= falling[c]
            falling[c], ages[c], faded = 1.0, 0.0, faded - 1
