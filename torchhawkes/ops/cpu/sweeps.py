"""The inner loops of the exponential scan: one block of events against the state.

A block carries a plan. For each event, ``ages`` is its time after the reference time, ``shifts``
is how far the reference moved just before it, and ``ties`` is how many events join the state after
it: none while more are to come at the same time, and then the whole tie.
"""

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.lanes import WIDTH, add_lanes, load, multiply_add, prefetch, spread, store
from torchhawkes.ops.cpu.runtime import Array, inline, inner
from torchhawkes.ops.cpu.special import exp

NEW_SEQUENCE = -1.0  # in place of a shift
_ONE_HOT = np.eye(WIDTH)


@inner
def shared_values(block: tuple, factors: Array, states: Array, values: Array) -> None:
    first, size, types, strengths, senders, _, shifts, ties, weights, decay = block
    num_types, channels, width = weights.shape
    for c in range(channels):
        state, rising, falling, rate = states[0, c], factors[0, c], factors[1, c], decay[0, c, 0]
        if num_types == 1 and not len(senders):  # the state fits in a register
            level, weight = state[0], weights[0, c, 0]
            for b in range(size):
                if shifts[b] != 0:
                    level *= _carried(rate, shifts[b])
                values[b] += weight * (level * falling[b])
                level += _joining(strengths, first + b, ties[b]) * rising[b]
            state[0] = level
            continue
        for b in range(size):
            if shifts[b] != 0:
                carried = _carried(rate, shifts[b])
                for j in range(width):
                    state[j] *= carried
            row, total = (types[uint64(first + b)] * channels + c) * width, spread(0.0)
            for j in range(0, width, WIDTH):
                total = multiply_add(load(weights, row + j), load(state, j), total)
            values[b] += add_lanes(total) * falling[b]
            for back in range(ties[b]):
                m = first + b - back
                send(state, senders, types[uint64(m)], c, strength(strengths, m) * rising[b])


@inner
def shared_gradients(
    block: tuple,
    factors: Array,
    states: Array,
    moments: Array,
    upstreams: Array,
    for_weights: Array,
    for_decay: Array,
) -> None:
    first, size, types, strengths, senders, ages, shifts, ties, weights, decay = block
    num_types, channels, width = weights.shape
    for c in range(channels):
        state, moment, rising, falling = states[0, c], moments[0, c], factors[0, c], factors[1, c]
        rate = decay[0, c, 0]
        if num_types == 1 and not len(senders):
            level, aged, total, deriv = state[0], moment[0], 0.0, 0.0
            for b in range(size):
                if shifts[b] != 0:
                    carried = _carried(rate, shifts[b])
                    level, aged = level * carried, (aged - shifts[b] * level) * carried
                upstream = upstreams[b] * falling[b]
                jump = _joining(strengths, first + b, ties[b]) * rising[b]
                total += upstream * level
                deriv += upstream * (aged - ages[b] * level)
                level, aged = level + jump, aged + jump * ages[b]
            state[0], moment[0] = level, aged
            for_weights[0, c, 0] += total
            for_decay[0, c, 0] += deriv * weights[0, c, 0]
            continue
        derivs = spread(0.0)
        for b in range(size):
            if shifts[b] != 0:
                _carry(state, moment, rate, shifts[b])
            row, total = (types[uint64(first + b)] * channels + c) * width, spread(0.0)
            adjoint, back_to_event = spread(upstreams[b] * falling[b]), spread(-ages[b])
            for j in range(0, width, WIDTH):
                levels, at = load(state, j), row + j
                lagged = multiply_add(back_to_event, levels, load(moment, j))
                total = multiply_add(load(weights, at), lagged, total)
                store(for_weights, at, multiply_add(adjoint, levels, load(for_weights, at)))
            derivs = multiply_add(adjoint, total, derivs)
            for back in range(ties[b]):
                m = first + b - back
                source, jump = types[uint64(m)], strength(strengths, m) * rising[b]
                send(state, senders, source, c, jump)
                send(moment, senders, source, c, jump * ages[b])
        for_decay[0, c, 0] += add_lanes(derivs)


@inner
def lone_likelihood(
    block: tuple,
    factors: Array,
    state: Array,
    moment: Array,
    scored: Array,
    values: Array,
    for_weights: Array,
) -> float:
    """Both sweeps of Σ log λ in one, which a single channel allows. Returns the decay's gradient.

    It adds to the baselines in ``values``.
    """
    first, size, types, _, senders, ages, shifts, ties, weights, decay = block
    width, rising, falling, derivs = weights.shape[2], factors[0, 0], factors[1, 0], spread(0.0)
    for b in range(size):
        if shifts[b] != 0:
            _carry(state, moment, decay[0, 0, 0], shifts[b])
        row, level, aged = types[uint64(first + b)] * width, spread(0.0), spread(0.0)
        ahead = types[uint64(first + min(b + 1, size - 1))] * width
        for j in range(0, width, WIDTH):
            prefetch(weights, ahead + j)
            prefetch(for_weights, row + j)
            own = load(weights, row + j)
            level = multiply_add(own, load(state, j), level)
            aged = multiply_add(own, load(moment, j), aged)
        values[b] += add_lanes(level) * falling[b]
        if scored[b]:
            adjoint = spread(falling[b] / values[b])
            derivs = multiply_add(adjoint, multiply_add(spread(-ages[b]), level, aged), derivs)
            for j in range(0, width, WIDTH):
                at = row + j
                store(for_weights, at, multiply_add(adjoint, load(state, j), load(for_weights, at)))
        for back in range(ties[b]):
            source = types[uint64(first + b - back)]
            send(state, senders, source, 0, rising[b])
            send(moment, senders, source, 0, rising[b] * ages[b])
    return add_lanes(derivs)


@inline
def _carry(state: Array, moment: Array, decay: float, shift: float) -> None:
    carried = _carried(decay, shift)
    for j in range(len(state)):
        moment[j] = (moment[j] - shift * state[j]) * carried
        state[j] *= carried


@inline
def send(state: Array, senders: Array, j: int, c: int, amount: float) -> None:
    """Add ``amount`` times type j's row of senders to the state, or without any, to its entry j."""
    if len(senders):
        row = (j * senders.shape[1] + c) * len(state)
        for r in range(0, len(state), WIDTH):
            store(state, r, multiply_add(spread(amount), load(senders, row + r), load(state, r)))
        return
    # On whole lanes, because after a lone store their next load would stall.
    lane = j & (WIDTH - 1)
    hot = load(_ONE_HOT, lane * WIDTH)
    store(state, j - lane, multiply_add(spread(amount), hot, load(state, j - lane)))


@inner
def by_pair(
    block: tuple,
    factors: Array,
    state: Array,
    moment: Array | None,
    per_event: Array,
    for_weights: Array,
    for_decay: Array,
) -> None:
    """A sweep with decays by source or by pair: for values, or given a moment, for gradients."""
    first, size, types, strengths, _, ages, shifts, ties, weights, decay = block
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
        for c in range(uint64(channels)):
            for j in range(uint64(num_types)):
                falling = factors[1, b, c * uint64(num_types) + j]
                if moment is None:
                    value += weights[i, c, j] * state[own, c, j] * falling
                else:
                    upstream, level = per_event[b] * falling, state[own, c, j]
                    for_weights[i, c, j] += upstream * level
                    aged = moment[own, c, j] - age * level
                    for_decay[own, c, j] += upstream * weights[i, c, j] * aged
        if moment is None:
            per_event[b] += value
        for back in range(ties[b]):
            source, amount = uint64(types[first + b - back]), strength(strengths, first + b - back)
            for c in range(uint64(channels)):
                for row in range(uint64(rows)):
                    if back <= b:
                        rising = amount * factors[0, uint64(b - back), c * uint64(num_types) + row]
                    else:  # the tie began in an earlier block
                        rising = amount * exp(decay[row, c, source] * age)
                    state[row, c, source] += rising
                    if moment is not None:
                        moment[row, c, source] += rising * age


@inline
def _carried(decay: float, shift: float) -> float:
    """What is left of the state when the reference time moves by ``shift``."""
    return 0.0 if shift == NEW_SEQUENCE else exp(-decay * shift)


@inline
def strength(strengths: Array, m: int) -> float:
    return strengths[uint64(m)] if len(strengths) else 1.0


@inline
def _joining(strengths: Array, last: int, count: int) -> float:
    """The strength of the ``count`` events up to ``last``."""
    if not len(strengths):
        return float(count)
    total = 0.0
    for back in range(count):
        total += strengths[uint64(last - back)]
    return total
