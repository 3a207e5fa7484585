"""Drawing stratified pairs in Triton: one lane for each draw."""

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops import reference
from torchhawkes.ops.gpu.runtime import launch

BLOCK = 128
SCRAMBLE = tl.constexpr(reference.SCRAMBLE)


def draw_pairs(
    order: Tensor,
    offsets: Tensor,
    ranks: Tensor,
    edges: Tensor,
    bounds: Tensor,
    noise: Tensor,
    size: int,
) -> tuple[Tensor, ...]:
    drawn = tuple(order.new_empty(size) for _ in range(3))
    tables = (tensor.contiguous() for tensor in (order, offsets, ranks, edges, bounds, noise))
    sizes = (size, len(offsets) - 1, len(edges) - 1)
    constants = {"HALVINGS": len(bounds).bit_length(), "BLOCK": BLOCK}
    launch(draw, (triton.cdiv(size, BLOCK),), *drawn, *tables, *sizes, **constants)
    return drawn


@triton.jit
def _count_bits(word):
    word -= (word >> 1) & 0x55555555
    word = (word & 0x33333333) + ((word >> 2) & 0x33333333)
    return (((word + (word >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24) & 0xFF


@triton.jit
def draw(
    laters, earliers, strata, order, offsets, ranks, edges, bounds, noise,
    size, num_groups, num_buckets, HALVINGS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    q = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    num_strata = num_groups * num_groups * num_buckets
    point = q.to(tl.float64) + tl.load(noise + num_strata)
    s = tl.zeros([BLOCK], tl.int64)  # the last bound that is at most the point
    for halving in tl.static_range(HALVINGS):
        step = s + (1 << (HALVINGS - 1 - halving))
        s = tl.where(tl.load(bounds + step, step <= num_strata, other=size + 1) <= point, step, s)
    tl.store(strata + q, s, q < size)
    used = (q < size) & (s < num_strata)
    s = tl.where(used, s, 0)

    target, source = s // num_buckets // num_groups, s // num_buckets % num_groups
    least = tl.load(edges + s % num_buckets)
    width = tl.load(edges + s % num_buckets + 1) - least
    slots = tl.maximum((tl.load(offsets + target + 1) - tl.load(offsets + target)) * width, 1)
    lower, upper = tl.load(bounds + s, used, other=0.0), tl.load(bounds + s + 1, used, other=1.0)
    along = ((point - lower) / (upper - lower) * slots).to(tl.int64)
    slot = (along + (tl.load(noise + s) * slots).to(tl.int64)) % slots
    member = slot // width
    lag = least + (slot + (member * SCRAMBLE >> 16)) % width

    later = tl.load(order + tl.load(offsets + target) + member, used, other=0)
    word = tl.load(ranks + (later >> 5) * num_groups + source, used, other=0)
    below = (tl.full([BLOCK], 1, tl.int64) << (later & 31)) - 1
    place = (word >> 32) + _count_bits(word & below) - lag
    earlier = tl.load(order + tl.load(offsets + source) + place, used & (place >= 0), other=-1)
    tl.store(laters + q, later, q < size)
    tl.store(earliers + q, earlier, q < size)
