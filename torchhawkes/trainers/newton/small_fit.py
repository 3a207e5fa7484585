"""The likelihood of shared exponentials with its gradient and curvature, in one compiled pass.

This serves small fits, which would otherwise spend their time on torch's dispatch. Each type's
events gather in a buffer with a row for each parameter, so that all sums run along whole rows.
"""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit, lean
from torchhawkes.ops.cpu.special import exp, log_sum
from torchhawkes.ops.reference import FORGOTTEN

BUFFER = 256


@jit
def log_terms(
    begin: int, end: int, events: tuple, rates: Array, weights: Array, decay: Array
) -> tuple[float, Array, Array]:
    """Σ log λ over the scored events from ``begin`` to ``end``, Σ z / λ, and Σ z zᵀ / λ².

    z is the gradient of λ in its target's rate, its target's weights, and the decays' logarithms.
    The last two sums are by target.
    """
    times, types, offsets, first_scored = events[:4]
    count, _, channels = weights.shape
    width, total = 1 + (count + 1) * channels, 0.0
    derivs, blocks = np.zeros((count, width)), np.zeros((count, width, width))
    buffers, filled = np.empty((count, width, BUFFER)), np.zeros(count, np.int64)
    gaps = np.empty(BUFFER)
    factors = np.empty((channels, BUFFER))
    state = np.empty((3, channels, count))
    sequence = np.searchsorted(offsets, begin, side="right") - 1
    while begin < end:
        opens, stop = offsets[sequence], min(end, offsets[sequence + 1])
        scored, sequence = max(begin, first_scored[sequence]), sequence + 1
        begin, first = stop, stop
        if scored < stop:
            first = opens + np.searchsorted(
                times[opens:scored], times[scored] - FORGOTTEN / decay.min()
            )
            state.fill(0.0)
        while first < stop:
            size = min(
                BUFFER - filled.max(), stop - first, scored - first if first < scored else BUFFER
            )
            for b in range(size):
                gaps[b] = times[first + b] - times[max(first + b - 1, opens)]
            for c in range(channels):
                for b in range(size):
                    factors[c, b] = exp(-decay[c] * gaps[b])
            own = types[first : first + size]
            _advance(own, gaps, factors, state, weights, buffers, filled)
            for i in own if first >= scored else own[:0]:
                filled[i] += 1
            first += size
            for i in range(count):
                if filled[i] > BUFFER // 2:
                    total += _flush(
                        buffers[i], filled[i], rates[i], weights[i], decay, derivs[i], blocks[i]
                    )
                    filled[i] = 0
    for i in range(count):
        total += _flush(buffers[i], filled[i], rates[i], weights[i], decay, derivs[i], blocks[i])
    return total, derivs, blocks


@jit
def _advance(
    types: Array,
    gaps: Array,
    factors: Array,
    state: Array,
    weights: Array,
    buffers: Array,
    filled: Array,
) -> None:
    """Write what each event sees into its type's buffer: each source's sum, and their lags."""
    count, _, channels = weights.shape
    for c in range(channels):
        levels, moments, tied = state[0, c], state[1, c], state[2, c]
        if count == 1:  # the state fits in registers
            level, moment, waiting = levels[0], moments[0], tied[0]
            seen, aged = buffers[0, 1 + c, filled[0] :], buffers[0, 1 + channels + c, filled[0] :]
            for b in range(len(types)):
                joining = waiting if gaps[b] > 0 else 0.0
                level, waiting = (level + joining) * factors[c, b], waiting - joining + 1
                moment = moment * factors[c, b] + gaps[b] * level
                seen[b], aged[b] = level, weights[0, 0, c] * moment
            levels[0], moments[0], tied[0] = level, moment, waiting
            continue
        places = filled.copy()
        for b in range(len(types)):
            i, lagged = types[b], 0.0
            for j in range(count):
                joining = tied[j] if gaps[b] > 0 else 0.0
                levels[j], tied[j] = (levels[j] + joining) * factors[c, b], tied[j] - joining
                moments[j] = moments[j] * factors[c, b] + gaps[b] * levels[j]
                buffers[i, 1 + j * channels + c, places[i]] = levels[j]
                lagged += weights[i, j, c] * moments[j]
            buffers[i, 1 + count * channels + c, places[i]] = lagged
            places[i], tied[i] = places[i] + 1, tied[i] + 1


@lean
def _flush(
    rows: Array, size: int, rate: float, weights: Array, decay: Array, derivs: Array, block: Array
) -> float:
    """Turn one type's buffer into z / λ, add that to its sums, and return Σ log λ."""
    count, channels = weights.shape
    intensity = rows[0, :size]
    intensity[:] = rate
    for c in range(channels):
        shape = rows[1 + count * channels + c]
        for b in range(size):
            shape[b] *= -decay[c] * decay[c]
        for j in range(count):
            seen, weight = rows[1 + j * channels + c], weights[j, c]
            for b in range(size):
                seen[b] *= decay[c]
                intensity[b] += weight * seen[b]
                shape[b] += weight * seen[b]
    total = log_sum(intensity)
    for b in range(size):
        intensity[b] = 1 / intensity[b]
    for row in range(len(rows)):
        own, slope = rows[row], 0.0
        for b in range(size if row else 0):
            own[b] *= intensity[b]
        for b in range(size):
            slope += own[b]
        derivs[row] += slope
        for column in range(row + 1):
            other, product = rows[column], 0.0
            for b in range(size):
                product += own[b] * other[b]
            block[row, column] += product
            block[column, row] = block[row, column]
    return total


@jit
def exposures(events: tuple, counts: Array, decay: Array) -> Array:
    """``[2, D, K]``: the kernels' mass within the windows, and its slope in the log decay."""
    times, types, offsets, first_scored, starts, ends = events
    found = np.zeros((2, len(counts), len(decay)))
    for c in range(len(decay)):
        found[0, :, c] = counts
        for s in range(len(starts)):
            for sign in range(-1, 2, 2):
                edge, stop = (starts[s], first_scored[s]) if sign > 0 else (ends[s], offsets[s + 1])
                for m in range(stop - 1, offsets[s] - 1, -1):
                    age = decay[c] * (edge - times[m])
                    if age > FORGOTTEN:
                        break
                    left = sign * exp(-age)
                    found[0, types[m], c] += left
                    found[1, types[m], c] -= age * left
    return found


@jit
def finish(
    logs: tuple,
    events: tuple,
    counts: Array,
    duration: float,
    rates: Array,
    weights: Array,
    decay: Array,
) -> tuple[float, Array]:
    """From the sums of `log_terms`: the negative log-likelihood, and its gradient by target."""
    (masses, shifts), derivs = exposures(events, counts, decay), -logs[1]
    value, (count, _, channels) = rates.sum() * duration - logs[0], weights.shape
    derivs[:, 0] += duration
    for i, j, c in np.ndindex(weights.shape):
        value += weights[i, j, c] * masses[j, c]
        derivs[i, 1 + j * channels + c] += masses[j, c]
        derivs[i, 1 + count * channels + c] += weights[i, j, c] * shifts[j, c]
    return value, derivs
