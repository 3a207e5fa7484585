"""The sum through a tree of boxes on a CPU. Each box is a scan over its members."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu import lanes
from torchhawkes.ops.cpu.boxes import POINTS, SIDE
from torchhawkes.ops.cpu.runtime import Array, add_up, array, inline, jit, like
from torchhawkes.ops.cpu.special import exp
from torchhawkes.ops.cpu.threads import run_together
from torchhawkes.ops.cpu.tiles import DERIVS, LAG, PARAMETERS, ROWS, TILE, VALUE, address, call
from torchhawkes.ops.series import BOX_NODES

BATCH = 4  # sources that share each load of the state
AHEAD = 4  # sources between the one that is fetched and the one that is used
FORGOTTEN = 45.0  # a channel that has faded by this exponent more than the slowest one is skipped


def tree_sum(formula: str, by_event: Tensor, decay: Tensor, *inputs: Any) -> Tensor:
    found = np.zeros((len(inputs[2]), inputs[-2], len(decay)))
    data, work = _arrays(formula, by_event, decay, *inputs)
    for first, stop in itertools.pairwise(inputs[5].tolist()):  # one depth's boxes write apart
        _shared_out(functools.partial(_forward, data, found), work, first, stop)
    return torch.from_numpy(found).to(by_event)


def tree_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    (data, work), upstreams, (by_event, decay) = _arrays(*inputs), array(grad), inputs[1:3]

    def task(chosen: Array) -> tuple[Array, Array]:
        found = np.zeros(by_event.shape), np.zeros(len(decay))
        _backward(data, upstreams, *found, inputs[-1], chosen)
        return found

    for_events, for_decay = add_up(_shared_out(task, work, 0, len(work)))
    return like(for_events, by_event), like(for_decay, decay)


def _arrays(formula: str, *inputs: Any) -> tuple[tuple, Array]:
    """What the compiled scans take, and each box's number of visitors."""
    *front, _, members, positions, cuts = map(array, inputs[:-3])
    data = (address(formula), *front, members, positions, cuts, inputs[-3].cpu().numpy())
    return data, cuts[front[-1][:, 1] - 1] - front[-1][:, 2]


def _shared_out(task: Callable[[Array], Any], work: Array, first: int, stop: int) -> list[Any]:
    """``task`` for each thread's share of these boxes, which are dealt out by their ``work``."""
    order = first + np.argsort(-work[first:stop], kind="stable")
    count = max(1, min(torch.get_num_threads(), len(order), work[order].sum() // 1000))
    turns = np.arange(len(order)) % (2 * count)
    owners = np.minimum(turns, 2 * count - 1 - turns)
    return run_together([functools.partial(task, order[owners == n]) for n in range(count)])


@jit
def _forward(data: tuple, found: Array, chosen: Array) -> None:
    decay, times, at, _, boxes, members, positions, cuts, visitors = data[2:3] + data[4:]
    tile, state = _zeros(ROWS, TILE), _zeros(len(decay), POINTS)
    values, fades = _zeros(BATCH, POINTS), _zeros(BATCH, len(decay))
    weights, along = _zeros(1, POINTS)[0], np.empty((2, SIDE))
    for b in chosen:
        first, stop, begin, column = boxes[b]
        state[:] = 0.0
        before, live = at[members[first]], 0
        for k in range(first, stop):
            now, low = at[members[k]], _first_point(k - first, stop - first)
            _fetch_row(found, members[k], column)
            live = _fade(state, live, decay, now - before, fades[0])
            for v in range(begin, cuts[k], BATCH):
                batch = visitors[v : min(v + BATCH, cuts[k])]
                count = _fades(fades, decay, now, times, batch)
                _fetch(data, visitors[v + AHEAD : v + AHEAD + BATCH], times)
                for n in range(len(batch)):
                    _evaluate(data, tile, b, batch[n], low, 0)
                    for p in range(uint64(low), uint64(POINTS)):
                        values[n, p] = tile[VALUE, p - uint64(low)]
                _gather(state, fades, values, count, low)
                live = max(live, count)
            _weigh(weights, along, positions[k], k - first, stop - first)
            for c in range(live):
                found[members[k], column, c] += _dot(state[c], weights, low)
            before, begin = now, cuts[k]


@jit
def _backward(
    data: tuple, upstreams: Array, for_events: Array, for_decay: Array, learns: bool, chosen: Array
) -> None:
    """The state is now the adjoint of the later members, and ``aged`` is that times their lags."""
    decay, times, at, _, boxes, members, positions, cuts, visitors = data[2:3] + data[4:]
    tile, state = _zeros(ROWS, TILE), _zeros(len(decay), POINTS)
    values, fades = _zeros(BATCH, POINTS), _zeros(BATCH, len(decay))
    weights, along, aged = _zeros(1, POINTS)[0], np.empty((2, SIDE)), _zeros(*state.shape)
    for b in chosen:
        first, stop, begin, column = boxes[b]
        state[:], aged[:] = 0.0, 0.0
        after = at[members[stop - 1]]
        for k in range(stop - 1, first - 1, -1):
            now, low = at[members[k]], _first_point(k - first, stop - first)
            _fetch_row(upstreams, members[max(k - 1, first)], column)
            if learns:
                for c in range(len(decay)):
                    for p in range(POINTS):
                        aged[c, p] += (after - now) * state[c, p]
                _fade(aged, len(decay), decay, after - now, fades[0])
            _fade(state, len(decay), decay, after - now, fades[0])
            _weigh(weights, along, positions[k], k - first, stop - first)
            for c in range(len(decay)):
                upstream = upstreams[members[k], column, c]
                for p in range(POINTS):
                    state[c, p] += upstream * weights[p]
            for v in range(cuts[k - 1] if k > first else begin, cuts[k], BATCH):
                batch = visitors[v : min(v + BATCH, cuts[k])]
                count = _fades(fades, decay, now, times, batch)
                ahead = v + AHEAD if v + AHEAD < cuts[k] else cuts[max(first, k - 2)]
                _fetch(data, visitors[ahead : ahead + BATCH], for_events)
                _scatter(values, fades, state, count, low)
                for n, m in enumerate(batch):
                    _evaluate(data, tile, b, m, low, 1)
                    for j in range(for_events.shape[1]):
                        for_events[m, j] += _dot(values[n, low:], tile[DERIVS + j], 0)
                    for c in range(count if learns else 0):
                        total = _dot(aged[c, low:], tile[VALUE], 0)
                        total += (now - times[m]) * _dot(state[c, low:], tile[VALUE], 0)
                        for_decay[c] -= fades[n, c] * total
            after = now


@jit
def _zeros(rows: int, columns: int) -> Array:
    return lanes.zeros((1, rows, columns))[0]


@inline
def _fetch(data: tuple, batch: Array, other: Array) -> None:
    """A box's sources lie far apart in memory, so their rows are asked for in advance."""
    by_event, spots, times = data[1], data[3], data[4]
    for m in batch:
        lanes.prefetch(by_event, m * by_event.shape[1])
        lanes.prefetch(spots, 2 * m)
        lanes.prefetch(times, m)
        lanes.prefetch(other, m * (other.size // len(other)))


@inline
def _fetch_row(states: Array, query: int, column: int) -> None:
    for c in range(0, states.shape[2], lanes.WIDTH):
        lanes.prefetch(states, (query * states.shape[1] + column) * states.shape[2] + c)


@inline
def _first_point(member: int, count: int) -> int:
    """In a leaf, the points of the earlier members are no longer needed."""
    return member // lanes.WIDTH * lanes.WIDTH if count <= POINTS else 0


@inline
def _dot(first: Array, second: Array, low: int) -> float:
    total = lanes.spread(0.0)
    for p in range(low, len(first), lanes.WIDTH):
        total = lanes.multiply_add(lanes.load(first, p), lanes.load(second, p), total)
    return lanes.add_lanes(total)


@inline
def _lasting(decay: Array, lag: float) -> int:
    """How many channels still count after ``lag``."""
    low, high = 1, len(decay)
    while low < high:
        middle = (low + high) >> 1
        if (decay[middle] - decay[0]) * lag > FORGOTTEN:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def _fade(state: Array, live: int, decay: Array, lag: float, factors: Array) -> int:
    """Let the first ``live`` channels fade, and return how many of them are not zero then."""
    count = min(live, _lasting(decay, lag))
    for c in range(uint64(count)):
        factors[c] = exp(-decay[c] * lag)
    for c in range(live):
        factor = factors[c] if c < count else 0.0
        for p in range(POINTS):
            state[c, p] *= factor
    return count


@inline
def _fades(fades: Array, decay: Array, now: float, times: Array, batch: Array) -> int:
    """Fill in how far each source has faded, in as many channels as the latest one needs."""
    count = _lasting(decay, now - times[batch[-1]])
    for n in range(BATCH):
        if n < len(batch):
            lag = now - times[batch[n]]
            for c in range(uint64(count)):
                fades[n, c] = exp(-decay[c] * lag)
        else:
            for c in range(uint64(count)):
                fades[n, c] = 0.0
    return count


@inline
def _evaluate(data: tuple, tile: Array, box: int, m: int, low: int, with_derivatives: int) -> None:
    """Fill ``tile`` with the formula of source ``m`` at the box's points from ``low`` on."""
    function, by_event, spots, points = data[0], data[1], data[3], data[6]
    x, y, size = spots[m, 0], spots[m, 1], uint64(POINTS - low)
    for p in range(size):
        east, north = points[box, 0, p + uint64(low)] - x, points[box, 1, p + uint64(low)] - y
        tile[LAG, p] = east * east + north * north
    for j in range(by_event.shape[1]):
        value = lanes.spread(by_event[m, j])
        for p in range(0, POINTS, lanes.WIDTH):
            lanes.store(tile, (PARAMETERS + j) * TILE + p, value)
    call(function, tile.ctypes.data, POINTS - low, with_derivatives)


@inline
def _gather(state: Array, fades: Array, values: Array, count: int, low: int) -> None:
    """``state += fades.T @ values``."""
    for p in range(low, POINTS, lanes.WIDTH):
        first, second = lanes.load(values, p), lanes.load(values, POINTS + p)
        third, fourth = lanes.load(values, 2 * POINTS + p), lanes.load(values, 3 * POINTS + p)
        for c in range(count):
            total, own = lanes.load(state, c * POINTS + p), uint64(c)
            total = lanes.multiply_add(lanes.spread(fades[0, own]), first, total)
            total = lanes.multiply_add(lanes.spread(fades[1, own]), second, total)
            total = lanes.multiply_add(lanes.spread(fades[2, own]), third, total)
            total = lanes.multiply_add(lanes.spread(fades[3, own]), fourth, total)
            lanes.store(state, c * POINTS + p, total)


@inline
def _scatter(values: Array, fades: Array, state: Array, count: int, low: int) -> None:
    """``values = fades @ state``."""
    for p in range(low, POINTS, lanes.WIDTH):
        first = second = third = fourth = lanes.spread(0.0)
        for c in range(count):
            adjoint, own = lanes.load(state, c * POINTS + p), uint64(c)
            first = lanes.multiply_add(lanes.spread(fades[0, own]), adjoint, first)
            second = lanes.multiply_add(lanes.spread(fades[1, own]), adjoint, second)
            third = lanes.multiply_add(lanes.spread(fades[2, own]), adjoint, third)
            fourth = lanes.multiply_add(lanes.spread(fades[3, own]), adjoint, fourth)
        lanes.store(values, p, first)
        lanes.store(values, POINTS + p, second)
        lanes.store(values, 2 * POINTS + p, third)
        lanes.store(values, 3 * POINTS + p, fourth)


@inline
def _weigh(weights: Array, along: Array, position: Array, member: int, count: int) -> None:
    """Fill in each point's weight in the interpolation at ``position``."""
    if count <= POINTS:  # in a leaf, even rounding must not mix one member's sum into another's
        weights[:] = 0.0
        weights[member] = 1.0
        return
    for axis in range(2):
        for a in range(SIDE):
            above, below = 1.0, 1.0
            for other in range(SIDE):
                above *= 1.0 if other == a else position[axis] - BOX_NODES[other]
                below *= 1.0 if other == a else BOX_NODES[a] - BOX_NODES[other]
            along[axis, a] = above / below
    for a in range(SIDE):
        for other in range(SIDE):
            weights[a * SIDE + other] = along[0, a] * along[1, other]
