"""The windowed and the sampled pair sums on a CPU. They differ only in how they fill tiles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, add_up, array, in_parallel, jit, like
from torchhawkes.ops.cpu.tiles import (
    CELL,
    EVENT,
    HIGH,
    LAG,
    LOW,
    TARGET,
    TILE,
    address,
    find_panel,
    flush,
    new_tiles,
)

RUN = 64  # queries that one thread takes in a row


def window_sum(formula: str, weights: Tensor, *inputs: Any) -> Tensor:
    *_, stops, _, by_source = inputs
    output = np.zeros((len(stops), *(weights.shape[1:] if by_source else ())))
    _run_window(output, False, formula, weights, *inputs)
    return torch.from_numpy(output).to(weights)


def window_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    return _run_window(array(grad), True, *inputs)


def sampled_sum(formula: str, weights: Tensor, *inputs: Tensor) -> Tensor:
    output = np.zeros(len(inputs[-1]))
    _run_sampled(output, False, formula, weights, *inputs)
    return torch.from_numpy(output).to(weights)


def sampled_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    return _run_sampled(array(grad), True, *inputs)[:2]


def _run_window(output: Array, backward: bool, *inputs: Any) -> tuple[Tensor, ...]:
    *tensors, window, by_source = inputs[5:]
    data = (*map(array, tensors), window.item(), by_source)
    runs = -(-len(output) // RUN)
    return _run(_window_span, runs, 10 * RUN, data, output, backward, *inputs[:5])


def _run_sampled(output: Array, backward: bool, *inputs: Any) -> tuple[Tensor, ...]:
    data, no_factor = tuple(map(array, inputs[3:])), (inputs[1].new_empty(0, 1), "")
    return _run(_sampled_span, len(output), 1, data, output, backward, *inputs[:3], *no_factor)


def _run(
    span: Callable[..., None],
    num_items: int,
    pairs_per_item: int,
    data: tuple[Any, ...],
    output: Array,  # or, in a backward pass, its gradient
    backward: bool,
    *terms: Any,
) -> tuple[Tensor, ...]:
    formula, weights, parameters, by_event, factor = terms
    tables = array(weights.flatten(0, 1)), array(parameters.flatten(0, 1)), array(by_event)
    job = (address(formula), address(factor) if factor else 0, backward, *tables)
    shapes = (tables[0].shape[::-1], tables[1].shape, tables[2].shape)
    _, columns, channels = weights.shape

    def task(begin: int, end: int) -> tuple[Array, ...]:
        gradients = tuple(np.zeros((backward * shape[0], *shape[1:])) for shape in shapes)
        span((*job, output.reshape(-1), *gradients), columns, begin, end, *data)
        return gradients

    parts = in_parallel(task, num_items, cost=8 * channels * pairs_per_item)
    if not backward:
        return ()
    for_weights, for_parameters, for_events = add_up(parts)
    return (
        like(for_weights.T.reshape(weights.shape), weights),
        like(for_parameters.reshape(parameters.shape), parameters),
        like(for_events, by_event),
    )


@jit
def _window_span(
    job: tuple,
    columns: int,
    begin: int,
    end: int,
    spots: Array,
    query_spots: Array,
    knots: Array,
    times: Array,
    types: Array,
    offsets: Array,
    starts: Array,
    ends: Array,
    at: Array,
    rows: Array,
    sequences: Array,
    stops: Array,
    window: float,
    by_source: bool,
) -> None:
    tile, side, places = new_tiles()
    channels, panels, size = job[3].shape[1], len(knots) - 1, np.int64(0)
    is_shared = spots.shape[1] == 1  # the sources' parameters
    for run in range(begin, end):
        # Late queries may see far more events than early ones, so runs alternate between the ends.
        first = RUN * ((len(at) - 1) // RUN - run // 2 if run % 2 else run // 2)
        for q in range(first, min(first + RUN, len(at))):
            time, s, row = at[q], sequences[q], rows[q] * columns
            low, high = max(starts[s] - time, 0.0), ends[s] - time
            for m in range(stops[q] - 1, offsets[s] - 1, -1):
                event, slot = uint64(m), uint64(size)
                lag, column = time - times[event], types[event]
                if lag > window:
                    break
                if panels > 0:
                    panel, lag = find_panel(knots, lag)
                    column = column * panels + panel
                if is_shared:
                    side[LAG, slot], event = spots[event, 0], uint64(0)
                elif len(spots):
                    east = query_spots[q, 0] - spots[event, 0]
                    north = query_spots[q, 1] - spots[event, 1]
                    side[LAG, slot] = east * east + north * north
                tile[LAG, slot], tile[LOW, slot], tile[HIGH, slot] = lag, low, high
                places[CELL, slot], places[EVENT, slot] = row + column, event
                places[TARGET, slot] = (q * columns + column) * channels if by_source else q
                size += 1
                if size == TILE:
                    flush(job, tile, side, places, size, by_source)
                    size = np.int64(0)
    if size:
        flush(job, tile, side, places, size, by_source)


@jit
def _sampled_span(
    job: tuple,
    columns: int,
    begin: int,
    end: int,
    lags: Array,
    lows: Array,
    highs: Array,
    rows: Array,
    sources: Array,
) -> None:
    tile, side, places = new_tiles()
    for first in range(begin, end, TILE):
        size = min(TILE, end - first)
        for slot in range(size):
            q = uint64(first + slot)
            tile[LAG, slot], tile[LOW, slot], tile[HIGH, slot] = lags[q], lows[q], highs[q]
            places[CELL, slot], places[TARGET, slot] = rows[q] * columns + sources[q], q
        flush(job, tile, side, places, size, np.bool_(False))
