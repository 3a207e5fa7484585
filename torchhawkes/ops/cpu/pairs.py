"""The windowed and the sampled pair sums on a CPU. They differ only in how they fill tiles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, add_up, array, in_parallel, jit, like
from torchhawkes.ops.cpu.tiles import CELL, HIGH, LAG, LOW, TARGET, TILE, address, flush, new_tile


def window_sum(formula: str, weights: Tensor, parameters: Tensor, *inputs: Any) -> Tensor:
    *_, stops, _, by_source = inputs
    output = np.zeros((len(stops), *(weights.shape[1:] if by_source else ())))
    _run_window(formula, weights, parameters, output, False, *inputs)
    return torch.from_numpy(output).to(weights)


def window_sum_backward(
    grad: Tensor, formula: str, weights: Tensor, parameters: Tensor, *inputs: Any
) -> tuple[Tensor, Tensor]:
    return _run_window(formula, weights, parameters, array(grad), True, *inputs)


def sampled_sum(formula: str, weights: Tensor, parameters: Tensor, *pairs: Tensor) -> Tensor:
    output = np.zeros(len(pairs[0]))
    _run(_sampled_span, formula, weights, parameters, output, False, 1, *map(array, pairs))
    return torch.from_numpy(output).to(weights)


def sampled_sum_backward(
    grad: Tensor, formula: str, weights: Tensor, parameters: Tensor, *pairs: Tensor
) -> tuple[Tensor, Tensor]:
    data = map(array, pairs)
    return _run(_sampled_span, formula, weights, parameters, array(grad), True, 1, *data)


def _run_window(*inputs: Any) -> tuple[Tensor, Tensor]:
    *tensors, window, by_source = inputs[5:]
    data = (*map(array, tensors), window.item(), by_source)
    return _run(_window_span, *inputs[:5], 10, *data)


def _run(
    span: Callable[..., None],
    formula: str,
    weights: Tensor,
    parameters: Tensor,
    output: Array,  # or, in a backward pass, its gradient
    backward: bool,
    pairs_per_item: int,
    *data: Any,
) -> tuple[Tensor, Tensor]:
    tables = array(weights.flatten(0, 1)), array(parameters.flatten(0, 1))
    terms = (address(formula), backward, *tables)
    _, num_types, channels = weights.shape

    def task(begin: int, end: int) -> tuple[Array, Array]:
        gradients = np.zeros(tables[0].shape[::-1]), np.zeros(tables[1].shape)
        span((*terms, output.reshape(-1), *gradients), num_types, begin, end, *data)
        return gradients

    parts = in_parallel(task, len(output), cost=8 * channels * pairs_per_item)
    for_weights, for_parameters = add_up(parts)
    return (
        like(for_weights.T.reshape(weights.shape), weights),
        like(for_parameters.reshape(parameters.shape), parameters),
    )


@jit
def _window_span(
    job: tuple,
    num_types: int,
    begin: int,
    end: int,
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
    tile, places = new_tile()
    channels, size = job[2].shape[1], 0
    for q in range(begin, end):
        time, s, row = at[q], sequences[q], rows[q] * num_types
        low, high = max(starts[s] - time, 0.0), ends[s] - time
        for m in range(stops[q] - 1, offsets[s] - 1, -1):
            lag, source, slot = time - times[uint64(m)], types[uint64(m)], uint64(size)
            if lag > window:
                break
            tile[LAG, slot], tile[LOW, slot], tile[HIGH, slot] = lag, low, high
            places[CELL, slot] = row + source
            places[TARGET, slot] = (q * num_types + source) * channels if by_source else q
            size += 1
            if size == TILE:
                flush(job, tile, places, size, by_source)
                size = 0
    if size:
        flush(job, tile, places, size, by_source)


@jit
def _sampled_span(
    job: tuple,
    num_types: int,
    begin: int,
    end: int,
    lags: Array,
    lows: Array,
    highs: Array,
    rows: Array,
    sources: Array,
) -> None:
    tile, places = new_tile()
    for first in range(begin, end, TILE):
        size = min(TILE, end - first)
        for slot in range(size):
            q = uint64(first + slot)
            tile[LAG, slot], tile[LOW, slot], tile[HIGH, slot] = lags[q], lows[q], highs[q]
            places[CELL, slot], places[TARGET, slot] = rows[q] * num_types + sources[q], q
        flush(job, tile, places, size, np.bool_(False))
