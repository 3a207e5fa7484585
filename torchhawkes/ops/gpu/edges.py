"""The sum along edges in Triton: tiles of events by edges, each with a search of its own."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import copies, launch

EVENTS, EDGES = 32, 8


def edge_sum(*inputs: Tensor) -> Tensor:
    values = inputs[0].new_empty(inputs[0].shape)
    _run(inputs, values, None, None, None, 1)
    return values


def edge_sum_backward(grad: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    levels, weights, decay = inputs[:3]
    for_levels, for_weights = copies(levels, 1), copies(weights, len(grad))
    for_decay = grad.new_zeros(triton.cdiv(len(grad), EVENTS), dtype=torch.float64)
    _run(inputs, grad.contiguous(), for_levels, for_weights, for_decay, len(for_weights))
    first, second, third = (x.sum(0).to(decay.dtype) for x in (for_levels, for_weights, for_decay))
    return first, second, third


def _run(inputs: tuple[Tensor, ...], per_event: Tensor, *buffers: Tensor | int | None) -> None:
    *front, offsets, stops, order, groups = (x.contiguous() for x in inputs)
    index = torch.arange(len(order), device=order.device)
    begins = offsets[torch.searchsorted(offsets, index, right=True) - 1]
    data = (*front, begins, stops, order, groups, len(order), len(inputs[1]))
    grid = (triton.cdiv(len(order), EVENTS),)
    launch(sum_edges, grid, *data, per_event, *buffers, EVENTS=EVENTS, EDGES=EDGES)


@triton.jit
def sum_edges(
    levels, weights, decay, pointers, sources, times, types, begins, stops, order, groups,
    size, num_edges, per_event, for_levels, for_weights, for_decay, num_copies,
    EVENTS: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    n = tl.program_id(0).to(tl.int64) * EVENTS + tl.arange(0, EVENTS)[:, None]
    valid, rate = n < size, tl.load(decay)
    target, now = tl.load(types + n, valid, other=0), tl.load(times + n, valid, other=0.0)
    first, last = tl.load(pointers + target), tl.load(pointers + target + 1, valid, other=0)
    oldest, stop = tl.load(begins + n, valid, other=0), tl.load(stops + n, valid, other=0)
    total = tl.zeros([EVENTS, EDGES], rate.dtype)
    e = first + tl.arange(0, EDGES)[None, :]
    while tl.max((e < last).to(tl.int32)) > 0:
        source = tl.load(sources + e, e < last, other=0)
        bottom = tl.load(groups + source, e < last, other=0)
        low, high = bottom, tl.load(groups + source + 1, e < last, other=0)
        while tl.max(high - low) > 0:  # bisect for the source's first event that is not seen
            middle = (low + high) // 2
            is_seen = tl.load(order + middle, low < high, other=size) < stop
            low, high = tl.where(is_seen, middle + 1, low), tl.where(is_seen, high, middle)
        m = tl.load(order + low - 1, low > bottom, other=-1)
        found = m >= oldest
        lag = tl.where(found, now - tl.load(times + m, found, other=0.0), 0.0).to(rate.dtype)
        left, weight = tl.exp(-rate * lag), tl.load(weights + e, found, other=0.0)
        level = tl.load(levels + low - 1, found, other=0.0)
        if for_levels is None:
            total += weight * level * left
        else:
            adjoint = tl.load(per_event + n, valid, other=0.0) * left
            total -= adjoint * weight * level * lag
            tl.atomic_add(
                for_levels + low - 1, (adjoint * weight).to(tl.float64), found, sem="relaxed"
            )
            at = for_weights + n % num_copies * num_edges + e
            tl.atomic_add(at, (adjoint * level).to(tl.float64), found, sem="relaxed")
        e += EDGES
    if for_levels is None:
        tl.store(per_event + n, tl.sum(total, 1, keep_dims=True), valid)
    else:
        tl.store(for_decay + tl.program_id(0), tl.sum(total).to(tl.float64))
