"""The windowed and the sampled pair sums in Triton.

A program takes one channel of a tile of pairs. The backward pass recomputes the formula and adds
each pair's share into copies of the gradients, so no pair is ever stored.
"""

import functools
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.formulas import lookup
from torchhawkes.ops.gpu.runtime import copies, launch

TILE = 256  # pairs
MAX_QUERIES = 32  # in one tile; the rest of it goes to their index lags
BUSY = 256  # with fewer tiles of queries than this, several programs share each one's lags


def window_sum(formula: str, weights: Tensor, parameters: Tensor, *inputs: Any) -> Tensor:
    *_, stops, _, by_source = inputs
    output = weights.new_zeros((len(stops), *(weights.shape[1:] if by_source else ())))
    _run_window(output, False, formula, weights, parameters, *inputs)
    return output


def window_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    return _run_window(grad, True, *inputs)


def sampled_sum(formula: str, weights: Tensor, parameters: Tensor, *pairs: Tensor) -> Tensor:
    output = weights.new_zeros(len(pairs[0]))
    _run_sampled(output, False, formula, weights, parameters, *pairs)
    return output


def sampled_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    return _run_sampled(grad, True, *inputs)


def _run_window(output: Tensor, backward: bool, *inputs: Any) -> tuple[Tensor, ...]:
    *inputs_, by_source = inputs
    queries = min(MAX_QUERIES, triton.next_power_of_2(max(1, len(output))))
    tiles, lags = triton.cdiv(len(output), queries), TILE // queries
    shares = max(1, min(BUSY // max(1, tiles), len(inputs[3]) // (16 * lags)))
    constants = {"QUERIES": queries, "LAGS": lags, "BY_SOURCE": by_source}
    return _run(sum_window, (tiles, shares), output, backward, *inputs_, **constants)


def _run_sampled(output: Tensor, backward: bool, *inputs: Any) -> tuple[Tensor, ...]:
    grid = (triton.cdiv(len(output), TILE), 1)
    return _run(sum_sampled, grid, output, backward, *inputs, BLOCK=TILE)


def _run(
    program: Any,
    grid: tuple[int, int],
    output: Tensor,  # or, in a backward pass, its gradient
    backward: bool,
    formula: str,
    weights: Tensor,
    parameters: Tensor,
    *data: Tensor,
    **constants: Any,
) -> tuple[Tensor, ...]:
    num_items = len(output) * grid[1]
    gradients = [copies(p, num_items) for p in (weights, parameters)] if backward else []
    launch(
        program,
        (grid[0], weights.shape[2], grid[1]),
        *(tensor.contiguous() for tensor in (output, weights, parameters, *data)),
        *(gradients or (None, None)),
        *([len(gradient) for gradient in gradients] or (1, 1)),
        len(output),
        weights.shape[1],
        weights.shape[0] * weights.shape[1],
        FORMULA=_compile(formula),
        COUNT=parameters.shape[3],
        SHARED=parameters.shape[:2] == (1, 1),
        BACKWARD=backward,
        **constants,
    )
    return tuple(gradient.sum(0).to(weights.dtype) for gradient in gradients)


@functools.cache
def _compile(formula: str) -> Any:
    # Triton evaluates the annotations in the source, so Any must be something that it accepts.
    return triton.jit(lookup(formula).rebind(tl=tl, exp=_exp, erf=_erf, Any=tl.tensor))


@triton.jit
def _exp(x):
    return tl.exp(x)


@triton.jit
def _erf(x):
    return tl.erf(x)


@triton.jit
def _evaluate(
    weights, parameters, lag, low, high, cell, valid,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, SHARED: tl.constexpr,
):  # fmt: skip
    """Each pair's index in the weights, its weight, and the formula's value and slopes."""
    place = cell * tl.num_programs(1) + tl.program_id(1)
    weight = tl.load(weights + place, valid, other=0.0)
    chosen = ()
    for p in tl.static_range(COUNT):
        if SHARED:
            chosen += (tl.load(parameters + tl.program_id(1) * COUNT + p),)
        else:
            chosen += (tl.load(parameters + place * COUNT + p, valid, other=0.0),)
    dtype = weight.dtype
    value, slopes = FORMULA(lag.to(dtype), low.to(dtype), high.to(dtype), chosen)
    return place, weight, value, slopes


@triton.jit
def _add_gradients(
    for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
    item, place, valid, pull, weight, value, slopes, COUNT: tl.constexpr, SHARED: tl.constexpr,
):  # fmt: skip
    """Add a tile's share. What the whole tile has in common is summed first, and added once."""
    channels, channel = tl.num_programs(1), tl.program_id(1)
    tile = tl.program_id(0).to(tl.int64) + tl.program_id(2)
    share = tl.where(valid, pull * value, 0.0).to(tl.float64)
    if num_cells == 1:
        at = for_weights + tile % weight_copies * channels + channel
        tl.atomic_add(at, tl.sum(share), sem="relaxed")
    else:
        spread = for_weights + item % weight_copies * num_cells * channels + place
        tl.atomic_add(spread, share, valid, sem="relaxed")
    for p in tl.static_range(COUNT):
        share = tl.where(valid, pull * weight * slopes[p], 0.0).to(tl.float64)
        if SHARED:
            index = tile % parameter_copies * channels + channel
            tl.atomic_add(for_parameters + index * COUNT + p, tl.sum(share), sem="relaxed")
        else:
            index = item % parameter_copies * num_cells * channels + place
            tl.atomic_add(for_parameters + index * COUNT + p, share, valid, sem="relaxed")


@triton.jit
def sum_window(
    output, weights, parameters, times, types, offsets, starts, ends,
    at, rows, sequences, stops, window,
    for_weights, for_parameters, weight_copies, parameter_copies, size, num_types, num_cells,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, SHARED: tl.constexpr, BACKWARD: tl.constexpr,
    QUERIES: tl.constexpr, LAGS: tl.constexpr, BY_SOURCE: tl.constexpr,
):  # fmt: skip
    q = (tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES))[:, None]
    now = tl.load(at + q, q < size, other=0.0)
    row = tl.load(rows + q, q < size, other=0)
    sequence = tl.load(sequences + q, q < size, other=0)
    begin = tl.load(offsets + sequence)
    low = tl.maximum(tl.load(starts + sequence) - now, 0.0)
    high = tl.load(ends + sequence) - now
    longest = tl.load(window)
    back = tl.program_id(2) * LAGS + tl.arange(0, LAGS)[None, :]
    m = tl.load(stops + q, q < size, other=0) - 1 - back
    total = tl.zeros([QUERIES, LAGS], weights.dtype.element_ty)
    more = tl.full([], 1, tl.int32)
    while more > 0:
        lag = now - tl.load(times + m, m >= begin, other=0.0)
        valid = (m >= begin) & (lag <= longest)
        source = tl.load(types + m, valid, other=0)
        place, weight, value, slopes = _evaluate(
            weights, parameters, tl.where(valid, lag, 0.0), low, high, row * num_types + source,
            valid, FORMULA, COUNT, SHARED,
        )  # fmt: skip
        if BY_SOURCE:
            target = output + (q * num_types + source) * tl.num_programs(1) + tl.program_id(1)
        else:
            target = output + tl.broadcast_to(q, valid.shape)
        if BACKWARD:
            _add_gradients(
                for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
                q * LAGS + back, place, valid, tl.load(target, valid, other=0.0), weight, value,
                slopes, COUNT, SHARED,
            )  # fmt: skip
        elif BY_SOURCE:
            tl.atomic_add(target, weight * value, valid, sem="relaxed")
        else:
            total += tl.where(valid, weight * value, 0.0)
        m -= tl.num_programs(2) * LAGS
        more = tl.max((valid & (back % LAGS == LAGS - 1)).to(tl.int32))
    if not BACKWARD and not BY_SOURCE:
        tl.atomic_add(output + q, tl.sum(total, 1, keep_dims=True), q < size, sem="relaxed")


@triton.jit
def sum_sampled(
    output, weights, parameters, lags, lows, highs, rows, sources,
    for_weights, for_parameters, weight_copies, parameter_copies, size, num_types, num_cells,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, SHARED: tl.constexpr, BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    q = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    valid = q < size
    cell = tl.load(rows + q, valid, other=0) * num_types + tl.load(sources + q, valid, other=0)
    place, weight, value, slopes = _evaluate(
        weights, parameters, tl.load(lags + q, valid, other=0.0),
        tl.load(lows + q, valid, other=0.0), tl.load(highs + q, valid, other=0.0), cell, valid,
        FORMULA, COUNT, SHARED,
    )  # fmt: skip
    if BACKWARD:
        _add_gradients(
            for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
            q, place, valid, tl.load(output + q, valid, other=0.0), weight, value, slopes,
            COUNT, SHARED,
        )  # fmt: skip
    else:
        tl.atomic_add(output + q, weight * value, valid, sem="relaxed")
