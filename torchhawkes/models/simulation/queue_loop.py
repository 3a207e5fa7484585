"""Simulation of shared exponentials in the order of time, with nothing to sort.

Each event's children join a queue for their component. An exponential wait has no memory, so the
next event comes at the baseline's rate plus each queue's length times its decay, and if it comes
from a queue, any of those waiting is as likely as another.
"""

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, jit, lean
from torchhawkes.ops.cpu.special import log

Aliases = tuple[Array, Array]

ROW_BITS = 24  # a child waits as one number: its parent, and then its row of the tables
ROW = (1 << ROW_BITS) - 1
BATCH = 512  # events whose random numbers are drawn together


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
    return column + (others[at] - column) * (scaled - column >= keeps[at])


@inline
def _poisson(table: Array, row: int, point: float) -> int:
    """By its distribution function. The first steps take no branch, which would be a coin toss."""
    own = table[uint64(row)]
    count = (point >= own[0]) + (point >= own[1]) + (point >= own[2]) + (point >= own[3])
    while point >= own[uint64(count)]:
        count += 1
    return count


@lean
def fill(states: Array, uniforms: Array) -> None:
    """Draws on [0, 1), as numpy's SFC64 makes them, from a generator for each column of ``states``.

    The generators step together, in vector registers, at a fraction of the cost of calls to numpy.
    """
    a, b, c, counter = states[0], states[1], states[2], states[3]
    for first in range(0, len(uniforms), len(a)):
        own = uniforms[first:]
        for n in range(len(a)):
            drawn, turned = a[n] + b[n] + counter[n], c[n] << uint64(24) | c[n] >> uint64(40)
            a[n], b[n] = b[n] ^ b[n] >> uint64(11), c[n] + (c[n] << uint64(3))
            c[n], counter[n] = turned + drawn, counter[n] + uint64(1)
            own[n] = np.int64(drawn >> uint64(11)) * 2.0**-53


@jit
def run(
    states: Array,
    rate: float,
    decays: tuple[float, ...],
    litters: Array,
    tables: Aliases,
    end: float,
    events: tuple[Array, Array, Array],
    offsets: Array,
) -> bool:
    """Fill in the ``events``' times, types and parents, and ``offsets``. False if they do not fit.

    Args:
        states: See `fill`.
        events: The types must start as zeros. The parents may be empty, if they are not wanted.
        rate: The baseline's, over all types.
        litters: Row ``j K + k`` is the distribution function of type j's children by component k.
        tables: For their types, in the same rows, and then for the background's.
    """
    (times, types, parents), count, has_types = events, len(decays), tables[0].shape[1] > 1
    is_traced = has_types or len(parents) > 0  # otherwise the queues' lengths are enough
    queues = np.empty((count + 1, len(times) + litters.shape[1]), np.int64)
    queues[count, 0] = -1 << ROW_BITS | len(litters)  # the background
    lengths, draws = np.zeros(count, np.int64), np.empty((3 + count, BATCH))
    waits, n, b = draws[0], 0, BATCH
    for sequence in range(len(offsets) - 1):
        offsets[sequence], time, lengths[:] = n, 0.0, 0
        while True:
            if b == BATCH:
                fill(states, draws.reshape(-1))
                for b in range(BATCH):
                    waits[b] = -log(1 - waits[b])
                b = 0
            draw, b, total = uint64(b), b + 1, rate
            for k in range(count):
                total += decays[k] * lengths[k]
            later = time + waits[draw] / total
            time = later if later > time else np.nextafter(time, np.inf)
            if time > end:
                break
            if n == len(times):
                return False
            # By arithmetic, since a branch on the queue would be a coin toss.
            point, chosen, place, last, own = draws[1, draw] * total, count, 0, 0, 0
            for k in range(count):
                length = lengths[k]
                inside = (point >= 0) & (point < decays[k] * length)
                if is_traced:
                    chosen += inside * (k - count)
                    place += inside * min(int(min(point / decays[k], 1e18)), length - 1)
                    last += inside * (length - 1)
                point, lengths[k] = point - decays[k] * length, length - inside
            if is_traced:
                at, back = (uint64(chosen), uint64(place)), (uint64(chosen), uint64(last))
                waiting, queues[at] = queues[at], queues[back]
                if has_types:
                    types[uint64(n)] = own = _column(tables, waiting & ROW, draws[2, draw])
                if len(parents):
                    parents[uint64(n)] = waiting >> ROW_BITS
            times[uint64(n)] = time
            for k in range(count):
                row, first = own * count + k, uint64(lengths[k])
                children = _poisson(litters, row, draws[3 + k, draw])
                lengths[k] += children
                if is_traced:
                    if lengths[k] > len(times):
                        return False
                    for extra in range(3):
                        queues[k, first + uint64(extra)] = n << ROW_BITS | row
                    for extra in range(3, children):
                        queues[k, first + uint64(extra)] = n << ROW_BITS | row
            n += 1
    offsets[-1] = n
    return True
