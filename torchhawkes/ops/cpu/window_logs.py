"""Σ log λ of a windowed sum with its gradients, from one visit to each pair.

The shapes are shared, so an event's pairs reduce to a sum for each source and a derivative for each
parameter. Those wait until the event's intensity is known.
"""

from typing import Any

import numpy as np
from numba import uint64
from torch import Tensor

from torchhawkes.ops.compensators import compensated
from torchhawkes.ops.cpu.pairs import window_sum_backward
from torchhawkes.ops.cpu.runtime import Array, add_up, array, in_parallel, jit, lean, like
from torchhawkes.ops.cpu.special import log_sum
from torchhawkes.ops.cpu.tiles import (
    DERIVS,
    HIGH,
    LAG,
    LOW,
    PARAMETERS,
    ROWS,
    TILE,
    VALUE,
    address,
    call,
)

RUN = 64  # events whose sums wait together


def window_log_sum(formula: str, survival: str, *inputs: Any) -> tuple[Tensor, ...]:
    *data, counts, window, baseline, weights, parameters, with_gradients = inputs
    tables = tuple(map(array, (baseline, weights.mT, parameters[0, 0])))
    given = (address(formula), with_gradients, tuple(map(array, data)), window.item(), *tables)
    runs, cost = -(-len(data[0]) // RUN), 80 * RUN * weights.shape[2]
    total, for_baseline, for_weights, for_parameters = add_up(
        in_parallel(lambda *span: _span(*span, *given), runs, cost)
    )
    found = (total, for_baseline, for_weights.swapaxes(1, 2), for_parameters[None, None])
    learned, events = (baseline, weights, parameters), [*data[:-1], counts]
    logs = tuple(map(like, found, (weights, *learned)))
    if not survival:
        return logs
    return compensated(logs, window_sum_backward, survival, events, window, *learned)


@jit
def _span(
    begin: int,
    end: int,
    function: int,
    with_gradients: bool,
    events: tuple,
    window: float,
    baseline: Array,
    weights: Array,  # [D, C, D], with the sources last
    parameters: Array,  # [C, P]
) -> tuple[float, Array, Array, Array]:
    times, types, (channels, count) = events[0], events[1], parameters.shape
    total, for_baseline = 0.0, np.zeros_like(baseline)
    for_weights, for_parameters = np.zeros_like(weights), np.zeros_like(parameters)
    sums, derivs = np.empty((channels, RUN, len(baseline))), np.empty((channels, RUN, count))
    tile, pieces = np.zeros((ROWS, TILE)), np.empty((RUN, 3), np.int64)
    seen, edges, values = np.empty((RUN, 3), np.int64), np.empty((RUN, 2)), np.empty(RUN)
    for run in range(begin, end):
        # Late events may see far more than early ones, so runs alternate between the ends.
        first = RUN * ((len(times) - 1) // RUN - run // 2 if run % 2 else run // 2)
        size = _plan(first, min(first + RUN, len(times)), events, window, seen, edges)
        sums[:], derivs[:] = 0.0, 0.0
        for c in range(channels):
            for p in range(count):
                tile[PARAMETERS + p] = parameters[c, p]
            job = (function, with_gradients, weights, c, sums[c], derivs[c])
            _visit(job, times, types, seen[:size], edges, tile, pieces)
        for b in range(size):
            i = types[seen[b, 0]]
            value = baseline[i]
            for c in range(channels):
                for j in range(len(baseline)):
                    value += weights[i, c, j] * sums[c, b, j]
            values[b], upstream = value, 1 / value if with_gradients else 0.0
            for_baseline[i] += upstream
            for c in range(channels if with_gradients else 0):
                for j in range(len(baseline)):
                    for_weights[i, c, j] += upstream * sums[c, b, j]
                for p in range(count):
                    for_parameters[c, p] += upstream * derivs[c, b, p]
        total += log_sum(values[:size])
    return total, for_baseline, for_weights, for_parameters


@jit
def _plan(begin: int, end: int, events: tuple, window: float, seen: Array, edges: Array) -> int:
    """List the scored events, each with the range that it sees and its edges. Returns how many."""
    times, _, offsets, first_scored, starts, ends, stops = events
    s, size, first = np.searchsorted(offsets, begin, side="right") - 1, 0, stops[begin]
    while first > offsets[s] and times[begin] - times[first - 1] <= window:
        first -= 1
    for n in range(begin, end):
        while n >= offsets[s + 1]:
            s, first = s + 1, n
        while first < stops[n] and times[n] - times[first] > window:
            first += 1
        seen[size, 0], seen[size, 1], seen[size, 2] = n, first, stops[n]
        edges[size, 0], edges[size, 1] = max(starts[s] - times[n], 0.0), ends[s] - times[n]
        size += n >= first_scored[s]
    return size


@lean
def _visit(
    job: tuple, times: Array, types: Array, seen: Array, edges: Array, tile: Array, pieces: Array
) -> None:
    """Add up one channel. A tile holds ``pieces``: an event, and a range of those before it."""
    function, with_gradients, weights, c, sums, derivs = job
    b, m = 0, seen[0, 1] if len(seen) else 0
    while b < len(seen):
        filled, count = 0, 0
        while b < len(seen) and filled < TILE:
            length, time = min(seen[b, 2] - m, TILE - filled), times[seen[b, 0]]
            earlier, lags = times[m : m + length], tile[LAG, filled:]
            lows = tile[LOW, filled:]
            highs = tile[HIGH, filled:]
            low = edges[b, 0]
            high = edges[b, 1]
            for n in range(len(earlier)):
                lags[n], lows[n], highs[n] = time - earlier[n], low, high
            pieces[count, 0], pieces[count, 1], pieces[count, 2] = b, m, length
            filled, count, m = filled + length, count + 1, m + length
            if m == seen[b, 2]:
                b += 1
                m = seen[b, 1] if b < len(seen) else 0
        call(function, tile.ctypes.data, filled, np.int64(with_gradients))
        filled = 0
        for piece in range(count):
            owner, first, length = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
            sources, values = types[first : first + length], tile[VALUE, filled:]
            own, row, weighted = sums[owner], weights[types[seen[owner, 0]], c], tile[LAG]
            if len(own) == 1:
                total = 0.0
                for n in range(len(sources)):
                    total, weighted[n] = total + values[n], row[0]
                own[0] += total
            else:
                for n in range(len(sources)):
                    own[uint64(sources[n])] += values[n]
                    weighted[n] = row[uint64(sources[n])]
            for p in range(derivs.shape[1] if with_gradients else 0):
                deriv, total = tile[DERIVS + p, filled:], 0.0
                for n in range(len(sources)):
                    total += weighted[n] * deriv[n]
                derivs[owner, p] += total
            filled += length
