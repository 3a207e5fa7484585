"""Simulation of shared exponentials in the order of time, with nothing to sort.

Each event's children join a queue for their component. An exponential wait has no memory, so the
next event comes at the baseline's rate plus each queue's length times its decay, and if it comes
from a queue, any of those waiting is as likely as another.
"""

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, jit

Aliases = tuple[Array, Array]


@jit
def aliases(weights: Array) -> Aliases:
    """Walker's tables, by which to draw a column of any row in constant time."""
    rows, size = weights.shape
    keeps, others = np.ones((rows, size)), np.zeros((rows, size), np.int64)
    for row in range(rows):
        shares = weights[row] * (size / max(weights[row].sum(), 1e-300))
        short, tall = list(np.flatnonzero(shares < 1)), list(np.flatnonzero(shares >= 1))
        while short and tall:
            taker, donor = short.pop(), tall[-1]
            keeps[row, taker], others[row, taker] = shares[taker], donor
            shares[donor] -= 1 - shares[taker]
            if shares[donor] < 1:
                short.append(tall.pop())
    return keeps, others


@inline
def _column(tables: Aliases, row: int, point: float) -> int:
    """``point`` is uniform on [0, 1)."""
    keeps, others = tables
    scaled = point * keeps.shape[1]
    column = min(int(scaled), keeps.shape[1] - 1)
    at = (uint64(row), uint64(column))
    return column if scaled - column < keeps[at] else others[at]


@inline
def _poisson(table: Array, row: int, point: float) -> int:
    """By its distribution function. The first steps take no branch, which would be a coin toss."""
    own = table[uint64(row)]
    count = (point >= own[0]) + (point >= own[1]) + (point >= own[2])
    while point >= own[uint64(count)]:
        count += 1
    return count


@jit
def run(
    rng: np.random.Generator,
    rate: float,
    decays: Array,
    litters: Array,
    tables: Aliases,
    end: float,
    sequences: int,
    room: int,
) -> tuple[Array, Array, Array, Array]:
    """Times, types, parents and offsets. With more than ``room`` events, the last offset is -1.

    Args:
        rate: The baseline's, over all types.
        litters: Row ``j K + k`` is the distribution function of type j's children by component k.
        tables: For their types, in the same rows, and then for the background's.
    """
    count, most = len(decays), litters.shape[1]
    times, types, parents = np.empty(room), np.empty(room, np.int64), np.empty(room, np.int64)
    offsets, lengths = np.full(sequences + 1, -1), np.zeros(count, np.int64)
    queues, has_types, n = np.empty((count, room + most), np.int64), tables[0].shape[1] > 1, 0
    offsets[0] = 0
    for sequence in range(sequences):
        time, lengths[:] = 0.0, 0
        while True:
            total = rate
            for k in range(count):
                total += decays[k] * lengths[k]
            later = time + rng.standard_exponential() / total
            time = later if later > time else np.nextafter(time, np.inf)
            if time > end:
                break
            if n == room:
                return times, types, parents, offsets
            point, parent, row = rng.random() * total, -1, len(litters)
            for k in range(count):
                if point < decays[k] * lengths[k]:
                    lengths[k] -= 1
                    place = uint64(min(int(point / decays[k]), lengths[k]))
                    last = uint64(lengths[k])
                    parent, queues[k, place] = queues[k, place], queues[k, last]
                    row = types[uint64(parent)] * count + k
                    break
                point -= decays[k] * lengths[k]
            own = _column(tables, row, rng.random()) if has_types else 0
            times[uint64(n)], types[uint64(n)], parents[uint64(n)] = time, own, parent
            for k in range(count):
                children, first = _poisson(litters, own * count + k, rng.random()), lengths[k]
                if first + children > room:
                    return times, types, parents, offsets
                for extra in range(3):
                    queues[k, uint64(first + extra)] = n
                for extra in range(3, children):
                    queues[k, uint64(first + extra)] = n
                lengths[k] += children
            n += 1
        offsets[sequence + 1] = n
    return times, types, parents, offsets
