"""Placing events within their intervals: a Gibbs sampler, and draws from the intensity.

The sampler splits each response at a radius. Within it the parents are summed out, and a move is
judged by the intensities of the event and of its neighbours. An event may instead have one named
parent beyond the radius, which stands for all that lie there. So a move costs about the same
whatever the kernel's reach, and nothing is cut off.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, lean

NEAR, HISTORY = -1, -2  # in place of a far parent
TINY = 1e-150


class Lookup(NamedTuple):
    """Σ_k ``weights[target, source, k]`` times a polynomial of the lag, panel by panel."""

    knots: Array
    firsts: Array  # the first panel in each of some equal cells, from zero on
    per_lag: float  # cells
    scales: Array  # two over each panel's width
    coefficients: Array  # [D or 1, D or 1, B, K, 8]
    weights: Array


class Data(NamedTuple):
    """What stays fixed, by event, and then by sequence."""

    lows: Array
    highs: Array
    strides: Array  # the longest move
    types: Array
    strengths: Array
    offsets: Array
    ends: Array


class Model(NamedTuple):
    response: Lookup
    tail: Lookup  # of its mass: summed over the targets for `sweep`, by target for `follow`
    changes: Array  # the left edges of the baseline's pieces
    rates: Array  # [pieces, D]
    firsts: Array  # where each sequence's pieces begin
    radius: float
    typical: float  # a lag, for short moves
    far_knots: Array
    far_shares: Array  # the running chance that a parent is proposed from each of their panels


class Chain(NamedTuple):
    """The sampler's state. The first six are in the order of time, the rest by event."""

    times: Array
    owners: Array
    types: Array
    strengths: Array
    near: Array  # the baseline, and the response to the events within the radius
    trial: Array  # the same after a proposed move
    places: Array
    parents: Array
    eldest: Array  # the far children, as linked lists
    sibling: Array
    seeds: Array  # by sequence


@lean
def sweep(first: int, last: int, count: int, data: Data, model: Model, chain: Chain) -> None:
    """Offer each event of these sequences a new parent and a new time, ``count`` times over."""
    for s in range(first, last):
        begin, end, seed = data.offsets[s], data.offsets[s + 1], chain.seeds[s]
        for place in range(begin, end):
            time, target = chain.times[place], chain.types[place]
            own = _baseline(model, s, time, target)
            chain.near[place] = own + _received(model, chain, begin, place, -1, time, target)
        for _ in range(count):
            chain.eldest[begin:end] = -1
            for place in range(begin, end):
                seed = _adopt(model, chain, begin, place, seed)
            for event in range(begin, end):
                if data.lows[event] < data.highs[event]:
                    seed = _move(data, model, chain, s, event, seed)
        chain.seeds[s] = seed


@inline
def _adopt(model: Model, chain: Chain, begin: int, place: int, seed: int) -> int:
    """One independent Metropolis-Hastings step for a parent, then its entry among the children."""
    event, shares = chain.owners[place], model.far_shares
    parent = chain.parents[event]
    if parent == HISTORY:
        return seed
    seed, draw = _uniform(seed)
    offered = NEAR
    if draw < shares[-1]:
        low, high = _band(model, chain, begin, place, np.searchsorted(shares, draw, "right") - 1)
        seed, draw = _uniform(seed)
        offered = chain.owners[low + int(draw * (high - low))] if high > low else parent
    if offered != parent:
        seed, draw = _uniform(seed)
        before = _merit(model, chain, begin, place, parent)
        if draw * before < _merit(model, chain, begin, place, offered):
            parent = offered
    if parent >= 0:
        chain.sibling[event], chain.eldest[parent] = chain.eldest[parent], event
    chain.parents[event] = parent
    return seed


@inline
def _band(model: Model, chain: Chain, begin: int, place: int, panel: int) -> tuple[int, int]:
    """The places of the events whose lag lies in a far panel."""
    earlier, time = chain.times[begin:place], chain.times[place]
    low = np.searchsorted(earlier, time - model.far_knots[panel + 1])
    return begin + low, begin + np.searchsorted(earlier, time - model.far_knots[panel])


@inline
def _merit(model: Model, chain: Chain, begin: int, place: int, parent: int) -> float:
    """A parent's probability, over the chance that it is proposed."""
    if parent == NEAR:
        return chain.near[place] / (1 - model.far_shares[-1])
    origin = chain.places[parent]
    lag = chain.times[place] - chain.times[origin]
    if not model.radius < lag <= model.far_knots[-1]:
        return 0.0
    panel = np.searchsorted(model.far_knots, lag) - 1
    low, high = _band(model, chain, begin, place, panel)
    value = chain.strengths[origin] * _value(
        model.response, chain.types[place], chain.types[origin], lag
    )
    return value * (high - low) / (model.far_shares[panel + 1] - model.far_shares[panel])


@inline
def _move(data: Data, model: Model, chain: Chain, s: int, event: int, seed: int) -> int:
    """One Metropolis step for a time. Half the proposals are short, to suit sharp kernels."""
    begin, end, place = data.offsets[s], data.offsets[s + 1], chain.places[event]
    low, high, stride = data.lows[event], data.highs[event], data.strides[event]
    old, kind, strength = chain.times[place], data.types[event], data.strengths[event]
    seed, choice = _uniform(seed)
    seed, draw = _uniform(seed)
    if choice < 0.5:
        stride = min(stride, 2 * model.typical)
    new = old + (2 * draw - 1) * stride
    if 2 * stride >= high - low:
        new = low + draw * (high - low)
    if not low <= new < high:
        return seed
    slot = place  # the first of the other events that is not before the new time
    while slot > begin and (slot - 1 == place or chain.times[slot - 1] >= new):
        slot -= 1
    while slot < end and (slot == place or chain.times[slot] < new):
        slot += 1

    near = _baseline(model, s, new, kind) + _received(model, chain, begin, slot, place, new, kind)
    ratio, parent = near / chain.near[place], chain.parents[event]
    if parent >= 0:
        origin = chain.places[parent]
        source, time = chain.types[origin], chain.times[origin]
        ratio = _far_ratio(model, kind, source, new - time, old - time)
    child = chain.eldest[event]
    while child >= 0:
        target, time = chain.types[chain.places[child]], chain.times[chain.places[child]]
        ratio *= _far_ratio(model, target, kind, time - new, time - old)
        child = chain.sibling[child]
    if ratio == 0:
        return seed
    log_ratio = strength * (
        _value(model.tail, 0, kind, data.ends[s] - new)
        - _value(model.tail, 0, kind, data.ends[s] - old)
    )

    # The neighbours after the old time and after the new one, as one run or as two.
    start, later = min(slot, place + 1), max(slot, place + 1)
    stop = _beyond(model, chain, start, end, min(old, new))
    runs = ((start, stop), (max(stop, later), _beyond(model, chain, later, end, max(old, new))))
    for first, last in runs:
        for other in range(first, last):
            if other != place:
                chain.trial[other] = _changed(model, chain, other, kind, strength, old, new)
                if chain.parents[chain.owners[other]] == NEAR:
                    ratio *= chain.trial[other] / chain.near[other]
                if not TINY < ratio < 1 / TINY:
                    log_ratio, ratio = log_ratio + math.log(ratio), 1.0
    seed, draw = _uniform(seed)
    if draw >= ratio * math.exp(log_ratio):
        return seed
    for first, last in runs:
        for other in range(first, last):
            chain.near[other] = chain.trial[other]
    goal, way = (slot - 1, 1) if slot > place else (slot, -1)
    for other in range(place, goal, way):
        _put(chain, other, chain.owners[other + way], other + way)
    chain.times[goal], chain.types[goal], chain.strengths[goal] = new, kind, strength
    chain.owners[goal], chain.places[event], chain.near[goal] = event, goal, near
    return seed


@inline
def _put(chain: Chain, place: int, event: int, origin: int) -> None:
    chain.times[place], chain.types[place] = chain.times[origin], chain.types[origin]
    chain.strengths[place], chain.near[place] = chain.strengths[origin], chain.near[origin]
    chain.owners[place], chain.places[event] = event, place


@inline
def _beyond(model: Model, chain: Chain, place: int, end: int, time: float) -> int:
    while place < end and chain.times[place] - time <= model.radius:
        place += 1
    return place


@inline
def _changed(
    model: Model, chain: Chain, place: int, source: int, strength: float, old: float, new: float
) -> float:
    time, target, change = chain.times[place], chain.types[place], 0.0
    if 0 < time - new <= model.radius:
        change += _value(model.response, target, source, time - new)
    if 0 < time - old <= model.radius:
        change -= _value(model.response, target, source, time - old)
    # What is left of a near cancellation is only rounding, and must stay positive.
    return max(chain.near[place] + strength * change, 1e-14 * chain.near[place], TINY)


@inline
def _far_ratio(model: Model, target: int, source: int, new: float, old: float) -> float:
    if new <= model.radius:
        return 0.0
    before = max(_value(model.response, target, source, old), TINY)
    return _value(model.response, target, source, new) / before


@inline
def _received(
    model: Model, chain: Chain, begin: int, stop: int, skipped: int, time: float, target: int
) -> float:
    total = 0.0
    for other in range(stop - 1, begin - 1, -1):
        lag = time - chain.times[other]
        if lag > model.radius:
            break
        if lag > 0 and other != skipped:
            value = _value(model.response, target, chain.types[other], lag)
            total += chain.strengths[other] * value
    return total


@lean
def follow(
    first: int, last: int, data: Data, model: Model, seeds: Array, times: Array, work: Array
) -> None:
    """Bin after bin, draw ``times`` in proportion to the intensity that the earlier bins give.

    ``work`` is as long as the events and the baseline's pieces together.
    """
    for s in range(first, last):
        begin, seed = data.offsets[s], seeds[s]
        pieces, masses = model.firsts[s : s + 2], work[begin + model.firsts[s] :]
        opening, target, earliest, size = begin, -1, begin, 0
        for event in range(begin, data.offsets[s + 1]):
            low, high = data.lows[event], data.highs[event]
            if low != data.lows[opening] or high != data.highs[opening]:
                opening, target = event, -1
            if low == high:
                continue
            while low - data.highs[earliest] > model.tail.knots[-1]:
                earliest += 1
            piece = _piece(model, s, low)
            levels = _piece(model, s, high) + 1 - piece if pieces[1] - pieces[0] > 1 else 1
            if data.types[event] != target:  # the running mass of each piece, then of each parent
                target, size, total = data.types[event], levels + opening - earliest, 0.0
                for n in range(size):
                    if n < levels:
                        left, right = _span(model, s, piece + n, low, high)
                        total += max(model.rates[piece + n, target], TINY) * (right - left)
                    else:
                        total += _mass(data, model, times, earliest + n - levels, target, low, high)
                    masses[n] = total
            seed, draw = _uniform(seed)
            n = min(np.searchsorted(masses[:size], draw * masses[size - 1], "right"), size - 1)
            seed, draw = _uniform(seed)
            left, right = _span(model, s, piece + n, low, high) if n < levels else (low, high)
            if n < levels:
                left += draw * (right - left)
            else:
                parent = earliest + n - levels
                wanted = draw * _mass(data, model, times, parent, target, low, high)
                for _ in range(40):
                    middle = (left + right) / 2
                    is_short = _mass(data, model, times, parent, target, low, middle) <= wanted
                    left, right = (middle, right) if is_short else (left, middle)
            times[event] = min(left, np.nextafter(high, low))
        seeds[s] = seed


@inline
def _mass(
    data: Data, model: Model, times: Array, parent: int, target: int, low: float, high: float
) -> float:
    source, time = data.types[parent], times[parent]
    before = _value(model.tail, target, source, max(low - time, 0.0))
    after = _value(model.tail, target, source, max(high - time, 0.0))
    return data.strengths[parent] * max(before - after, 0.0)


@inline
def _span(model: Model, s: int, piece: int, low: float, high: float) -> tuple[float, float]:
    right = model.changes[piece + 1] if piece + 1 < model.firsts[s + 1] else high
    return max(low, model.changes[piece]), min(high, right)


@inline
def _piece(model: Model, s: int, time: float) -> int:
    first, last = model.firsts[s], model.firsts[s + 1]
    if last - first == 1:
        return first
    return first + np.searchsorted(model.changes[first + 1 : last], time, "right")


@inline
def _baseline(model: Model, s: int, time: float, target: int) -> float:
    return max(model.rates[_piece(model, s, time), target], TINY)


@inline
def _value(table: Lookup, target: int, source: int, lag: float) -> float:
    knots, coefficients = table.knots, table.coefficients
    if lag > knots[-1]:
        return 0.0
    panel = uint64(table.firsts[uint64(min(lag * table.per_lag, len(table.firsts) - 1))])
    while knots[panel + uint64(1)] < lag:
        panel += uint64(1)
    x = (lag - knots[panel]) * table.scales[panel] - 1
    square, total, i, j = x * x, 0.0, uint64(target), uint64(source)
    row, column = (i, j) if coefficients.shape[1] > 1 else (uint64(0), uint64(0))
    for k in range(uint64(coefficients.shape[3])):
        c = coefficients[row, column, panel, k]
        lower = c[0] + c[1] * x + (c[2] + c[3] * x) * square
        upper = c[4] + c[5] * x + (c[6] + c[7] * x) * square
        total += table.weights[i, j, k] * (lower + upper * square * square)
    return max(total, 0.0)


@inline
def _uniform(seed: int) -> tuple[int, float]:
    """SplitMix64. Each sequence has a stream of its own, so threads change no result."""
    bits = state = uint64(seed) + uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state, ((bits ^ (bits >> uint64(31))) >> uint64(11)) * 2.0**-53
