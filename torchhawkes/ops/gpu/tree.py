"""The sum through a tree of boxes in Triton. A program scans one box, for some of the channels."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.outer import FEW, HAS_DOT, product
from torchhawkes.ops.gpu.pairs import compiled
from torchhawkes.ops.gpu.runtime import launch
from torchhawkes.ops.reference import lagrange

CHANNELS, VISITORS = 16, 16  # of a program, and in each of its matrix products
THREADS = 256  # with fewer, the two states would not fit in the registers
WARP = 64 if torch.version.hip else 32


def tree_sum(formula: str, by_event: Tensor, decay: Tensor, *inputs: Any) -> Tensor:
    found = by_event.new_zeros(len(inputs[2]), inputs[-2], len(decay))
    _run(found, None, None, formula, by_event, decay, *inputs)
    return found


def tree_sum_backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    by_event, decay = inputs[1:3]
    for_events, for_decay = (x.new_zeros(x.shape, dtype=torch.float64) for x in (by_event, decay))
    _run(grad.contiguous(), for_events, for_decay if inputs[-1] else None, *inputs)
    return for_events.to(by_event.dtype), for_decay.to(decay.dtype)


def _run(output: Tensor, for_events: Any, for_decay: Any, formula: str, *inputs: Any) -> None:
    *front, boxes, _, members, positions, cuts, visitors, num_types, _ = inputs
    by_event, decay = front[:2]
    along = torch.cat([lagrange(own) for own in positions.split(2**17)])
    launch(
        sum_boxes,
        (len(boxes), triton.cdiv(len(decay), CHANNELS)),
        *(x.contiguous() for x in (output, *front, boxes, members, along, cuts, visitors)),
        *(for_events, for_decay, num_types, len(decay)),
        FORMULA=compiled(formula),
        COUNT=by_event.shape[1],
        CHANNELS=CHANNELS,
        VISITORS=VISITORS if HAS_DOT else FEW,
        BACKWARD=for_events is not None,
        num_warps=THREADS // WARP,
    )


@triton.jit
def sum_boxes(
    output, by_event, decay, spots, times, at, points, boxes, members, along, cuts, visitors,
    for_events, for_decay, num_types, num_channels,
    FORMULA: tl.constexpr, COUNT: tl.constexpr, CHANNELS: tl.constexpr, VISITORS: tl.constexpr,
    BACKWARD: tl.constexpr,
):  # fmt: skip
    """Backwards, the state is later members' adjoint, and ``aged`` is that times their lags."""
    dtype: tl.constexpr = by_event.dtype.element_ty
    box = tl.program_id(0).to(tl.int64)
    first, stop = tl.load(boxes + 4 * box), tl.load(boxes + 4 * box + 1)
    begin, column = tl.load(boxes + 4 * box + 2), tl.load(boxes + 4 * box + 3)
    p, c = tl.arange(0, 64), tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)
    x, y = tl.load(points + 128 * box + p), tl.load(points + 128 * box + 64 + p)
    rates = tl.load(decay + c, c < num_channels, other=0.0).to(tl.float64)
    state, aged = tl.zeros([CHANNELS, 64], tl.float64), tl.zeros([CHANNELS, 64], tl.float64)
    total = tl.zeros([CHANNELS], tl.float64)
    k = stop - 1 if BACKWARD else first
    last = tl.load(at + tl.load(members + k))
    while (k >= first) & (k < stop):
        q = tl.load(members + k)
        now, cells = tl.load(at + q), output + (q * num_types + column) * num_channels + c
        left = tl.exp(-rates * tl.abs(now - last))[:, None]
        if for_decay is not None:
            aged = (aged + (last - now) * state) * left
        state *= left
        weights = tl.load(along + 16 * k + p // 8) * tl.load(along + 16 * k + 8 + p % 8)
        if BACKWARD:
            state += tl.load(cells, c < num_channels, other=0.0)[:, None] * weights[None, :]
        v = tl.maximum(tl.load(cuts + k - 1, k > first, other=0), begin)
        end = tl.load(cuts + k)
        while v < end:
            valid = v + tl.arange(0, VISITORS) < end
            m = tl.load(visitors + v + tl.arange(0, VISITORS), valid, other=0).to(tl.int64)
            lags = tl.where(valid, now - tl.load(times + m), 0.0)
            fades = tl.exp((-lags[:, None] * rates[None, :]).to(dtype)) * valid[:, None].to(dtype)
            east = x[None, :] - tl.load(spots + 2 * m)[:, None]
            north = y[None, :] - tl.load(spots + 2 * m + 1)[:, None]
            squares, chosen = (east * east + north * north).to(dtype), ()
            for j in tl.static_range(COUNT):
                chosen += (tl.load(by_event + m * COUNT + j)[:, None],)
            values, derivs = FORMULA(squares, squares, squares, chosen)
            if BACKWARD:
                upstreams = product(fades, state.to(dtype))
                for j in tl.static_range(COUNT):
                    share = tl.sum(upstreams * derivs[j], 1).to(tl.float64)
                    tl.atomic_add(for_events + m * COUNT + j, share, valid, sem="relaxed")
                if for_decay is not None:
                    total -= tl.sum(aged * product(tl.trans(fades), values), 1)
                    fades *= lags[:, None].to(dtype)
                    total -= tl.sum(state * product(tl.trans(fades), values), 1)
            else:
                state += product(tl.trans(fades), values)
            v += VISITORS
        if not BACKWARD:
            found = tl.sum(state * weights[None, :], 1).to(dtype)
            tl.atomic_add(cells, found, c < num_channels, sem="relaxed")
        k, last = k - 1 if BACKWARD else k + 1, now
    if for_decay is not None:
        tl.atomic_add(for_decay + c, total, c < num_channels, sem="relaxed")
