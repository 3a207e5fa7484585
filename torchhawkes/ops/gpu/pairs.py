"""The windowed and the sampled pair sums in Triton.

A program takes one channel of a tile of pairs. The backward pass recomputes the formula and adds
each pair's share into copies of the gradients, so no pair is ever stored.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.formulas import lookup
from torchhawkes.ops.gpu import special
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
    by_event, factor, spots, query_spots, knots, *data, by_source = inputs[3:]
    queries = min(MAX_QUERIES, triton.next_power_of_2(max(1, len(output))))
    tiles, lags = triton.cdiv(len(output), queries), TILE // queries
    shares = max(1, min(BUSY // max(1, tiles), len(data[0]) // (16 * lags)))
    if len(data[3]) == 1:  # then the queries' sequences are all zero, and may be a mere view
        data[7] = None
    allocate = torch.zeros if backward and len(by_event) else torch.empty
    for_events = allocate(by_event.shape if backward else 0, dtype=knots.dtype, device=knots.device)
    optional = (x if len(x) else None for x in (by_event, for_events, spots, query_spots, knots))
    gradients = _run(
        sum_window,
        (tiles, shares),
        output,
        backward,
        *inputs[:3],
        *optional,
        len(knots) - 1,
        *data,
        QUERIES=queries,
        LAGS=lags,
        BY_SOURCE=by_source,
        FACTOR=compiled(factor) if len(by_event) else None,
        FACTOR_COUNT=by_event.shape[1],
    )
    return *gradients, for_events.to(by_event.dtype) if len(for_events) else by_event.new_empty(
        by_event.shape
    )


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
    *data: Any,
    **constants: Any,
) -> tuple[Tensor, ...]:
    num_items = len(output) * grid[1]
    gradients = [copies(p, num_items) for p in (weights, parameters)] if backward else []
    launch(
        program,
        (grid[0], weights.shape[2], grid[1]),
        *(
            x.contiguous() if torch.is_tensor(x) else x
            for x in (output, weights, parameters, *data)
        ),
        *(gradients or (None, None)),
        *([len(gradient) for gradient in gradients] or (1, 1)),
        len(output),
        weights.shape[1],
        weights.shape[0] * weights.shape[1],
        FORMULA=compiled(formula),
        COUNT=parameters.shape[3],
        SHARED=parameters.shape[:2] == (1, 1),
        BACKWARD=backward,
        **constants,
    )
    return tuple(gradient.sum(0).to(weights.dtype) for gradient in gradients)


@functools.cache
def compiled(formula: str) -> Any:
    """The formula with its derivatives, as a function that a Triton program can call."""
    # Triton evaluates the annotations in the source, so Any must be something that it accepts.
    names = {name: getattr(special, name) for name in ("exp", "log", "erf", "erfcx", "where")}
    return triton.jit(lookup(formula).rebind(tl=tl, Any=tl.tensor, **names))


@triton.jit
def _find_panel(knots, panels, lag):
    """The panel ``(knots[b], knots[b + 1]]`` of each lag, and its place in it, from -1 to 1."""
    panel = tl.zeros(lag.shape, tl.int32)
    count = panels + tl.zeros([], tl.int32)
    while count > 1:
        half = count // 2
        panel += tl.where(tl.load(knots + panel + half) < lag, half, 0)
        count -= half
    left = tl.load(knots + panel)
    return panel, 2 * tl.maximum(lag - left, 0.0) / (tl.load(knots + panel + 1) - left) - 1


@triton.jit
def _source_factor(
    by_event, spots, query_spots, q, m, valid, FACTOR: tl.constexpr, COUNT: tl.constexpr
):  # fmt: skip
    """The value and the derivatives of the factor on each pair."""
    square = tl.zeros(m.shape, tl.float64)
    if spots is not None and query_spots is None:  # a mark, and parameters that all share
        square = tl.load(spots + m, valid, other=0.0)
        m = tl.zeros(m.shape, tl.int64)
    elif spots is not None:
        for axis in tl.static_range(2):
            here = tl.load(query_spots + tl.broadcast_to(q, m.shape) * 2 + axis, valid, other=0.0)
            apart = here - tl.load(spots + m * 2 + axis, valid, other=0.0)
            square += apart * apart
    chosen = ()
    for p in tl.static_range(COUNT):
        chosen += (tl.load(by_event + m * COUNT + p, valid, other=1.0),)
    square = square.to(by_event.dtype.element_ty)
    return FACTOR(square, square, square, chosen)


@triton.jit
def _evaluate(
    weights, parameters, lag, low, high, cell, valid,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, SHARED: tl.constexpr,
):  # fmt: skip
    """Each pair's index in the weights, its weight, and the formula's value and derivatives."""
    place = cell * tl.num_programs(1) + tl.program_id(1)
    weight = tl.load(weights + place, valid, other=0.0)
    chosen = ()
    for p in tl.static_range(COUNT):
        if SHARED:
            chosen += (tl.load(parameters + tl.program_id(1) * COUNT + p),)
        else:
            chosen += (tl.load(parameters + place * COUNT + p, valid, other=1.0),)
    dtype = weight.dtype
    value, derivs = FORMULA(lag.to(dtype), low.to(dtype), high.to(dtype), chosen)
    return place, weight, value, derivs


@triton.jit
def _add_gradients(
    for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
    item, place, valid, upstream, weight, value, derivs, COUNT: tl.constexpr, SHARED: tl.constexpr,
):  # fmt: skip
    """Add a tile's share. What the whole tile has in common is summed first, and added once."""
    channels, channel = tl.num_programs(1), tl.program_id(1)
    tile = tl.program_id(0).to(tl.int64) + tl.program_id(2)
    share = tl.where(valid, upstream * value, 0.0).to(tl.float64)
    if num_cells == 1:
        at = for_weights + tile % weight_copies * channels + channel
        tl.atomic_add(at, tl.sum(share), sem="relaxed")
    else:
        spread = for_weights + item % weight_copies * num_cells * channels + place
        tl.atomic_add(spread, share, valid, sem="relaxed")
    for p in tl.static_range(COUNT):
        share = tl.where(valid, upstream * weight * derivs[p], 0.0).to(tl.float64)
        if SHARED:
            index = tile % parameter_copies * channels + channel
            tl.atomic_add(for_parameters + index * COUNT + p, tl.sum(share), sem="relaxed")
        else:
            index = item % parameter_copies * num_cells * channels + place
            tl.atomic_add(for_parameters + index * COUNT + p, share, valid, sem="relaxed")


@triton.jit(do_not_specialize=["panels"])  # Triton 3.6 fails at a loop that cannot run
def sum_window(
    output, weights, parameters, by_event, for_events, spots, query_spots, knots, panels,
    times, types, offsets, starts, ends, at, rows, sequences, stops, window,
    for_weights, for_parameters, weight_copies, parameter_copies, size, num_types, num_cells,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, SHARED: tl.constexpr, BACKWARD: tl.constexpr,
    QUERIES: tl.constexpr, LAGS: tl.constexpr, BY_SOURCE: tl.constexpr,
    FACTOR: tl.constexpr, FACTOR_COUNT: tl.constexpr,
):  # fmt: skip
    q = (tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES))[:, None]
    now = tl.load(at + q, q < size, other=0.0)
    row = tl.load(rows + q, q < size, other=0)
    sequence = 0 * q if sequences is None else tl.load(sequences + q, q < size, other=0)
    begin = tl.load(offsets + sequence)
    low = tl.maximum(tl.load(starts + sequence) - now, 0.0)
    high = tl.load(ends + sequence) - now
    longest = tl.load(window)
    back = tl.program_id(2) * LAGS + tl.arange(0, LAGS)[None, :]
    m = tl.load(stops + q, q < size, other=0) - 1 - back
    total = tl.zeros([QUERIES, LAGS], tl.float64)
    more = tl.full([], 1, tl.int32)
    while more > 0:
        lag = now - tl.load(times + m, m >= begin, other=0.0)
        valid = (m >= begin) & (lag <= longest)
        source = tl.load(types + m, valid, other=0)
        lag = tl.where(valid, lag, 0.0)
        if knots is not None:
            panel, lag = _find_panel(knots, panels, lag)
            source = source * panels + panel
        place, weight, value, derivs = _evaluate(
            weights, parameters, lag, low, high, row * num_types + source, valid,
            FORMULA, COUNT, SHARED,
        )  # fmt: skip
        if FACTOR is not None:
            factor, factor_derivs = _source_factor(
                by_event, spots, query_spots, q, m, valid, FACTOR, FACTOR_COUNT
            )
            if not BACKWARD:
                value *= factor
        if BY_SOURCE:
            target = output + (q * num_types + source) * tl.num_programs(1) + tl.program_id(1)
        else:
            target = output + tl.broadcast_to(q, valid.shape)
        if BACKWARD:
            upstream = tl.load(target, valid, other=0.0)
            if FACTOR is not None:
                for p in tl.static_range(FACTOR_COUNT):
                    share = (upstream * weight * value * factor_derivs[p]).to(tl.float64)
                    if spots is not None and query_spots is None:
                        tl.atomic_add(for_events + p, tl.sum(share), sem="relaxed")
                    else:
                        at_event = for_events + m * FACTOR_COUNT + p
                        tl.atomic_add(at_event, share, valid, sem="relaxed")
                upstream *= factor
            _add_gradients(
                for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
                q * LAGS + back, place, valid, upstream, weight, value, derivs, COUNT, SHARED,
            )  # fmt: skip
        elif BY_SOURCE:
            tl.atomic_add(target, weight * value, valid, sem="relaxed")
        else:
            total += tl.where(valid, weight * value, 0.0).to(tl.float64)
        m -= tl.num_programs(2) * LAGS
        more = tl.max((valid & (back % LAGS == LAGS - 1)).to(tl.int32))
    if not BACKWARD and not BY_SOURCE:
        found = tl.sum(total, 1, keep_dims=True).to(output.dtype.element_ty)
        tl.atomic_add(output + q, found, q < size, sem="relaxed")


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
    place, weight, value, derivs = _evaluate(
        weights, parameters, tl.load(lags + q, valid, other=0.0),
        tl.load(lows + q, valid, other=0.0), tl.load(highs + q, valid, other=0.0), cell, valid,
        FORMULA, COUNT, SHARED,
    )  # fmt: skip
    if BACKWARD:
        _add_gradients(
            for_weights, for_parameters, weight_copies, parameter_copies, num_cells,
            q, place, valid, tl.load(output + q, valid, other=0.0), weight, value, derivs,
            COUNT, SHARED,
        )  # fmt: skip
    else:
        tl.atomic_add(output + q, weight * value, valid, sem="relaxed")
