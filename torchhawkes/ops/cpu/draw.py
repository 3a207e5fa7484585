"""Drawing stratified pairs on a CPU."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, array, in_parallel, jit
from torchhawkes.ops.reference import SCRAMBLE


def draw_pairs(*inputs: Tensor) -> tuple[Tensor, ...]:
    *tensors, size = inputs
    arrays = [array(tensor) for tensor in tensors]
    drawn = [np.empty(int(size), np.int64) for _ in range(3)]
    in_parallel(lambda begin, end: _draw_span(begin, end, *drawn, *arrays), int(size), cost=20)
    return tuple(torch.from_numpy(column).to(tensors[0].device) for column in drawn)


@jit
def _draw_span(
    begin: int,
    end: int,
    later: Array,
    earlier: Array,
    strata: Array,
    order: Array,
    offsets: Array,
    ranks: Array,
    edges: Array,
    bounds: Array,
    noise: Array,
) -> None:
    num_groups, num_buckets, num_strata = len(offsets) - 1, len(edges) - 1, len(bounds) - 1
    sources = np.zeros(end - begin, np.int64)
    q = begin
    for s in range(num_strata):
        target, source = divmod(s // num_buckets, num_groups)
        least, width = edges[s % num_buckets], edges[s % num_buckets + 1] - edges[s % num_buckets]
        slots = (offsets[target + 1] - offsets[target]) * width
        turn = int(noise[s] * slots)
        while q < end and q + noise[-1] < bounds[s + 1]:
            along = int((q + noise[-1] - bounds[s]) / (bounds[s + 1] - bounds[s]) * slots)
            slot = along + turn
            while slot >= slots:  # cheaper than a division
                slot -= slots
            member = slot // width
            strata[q], sources[q - begin], later[q] = s, source, offsets[target] + member
            earlier[q] = least + (slot + (member * SCRAMBLE >> 16)) % width  # the lag, for now
            q += 1
    strata[q:end], later[q:end], earlier[q:end] = num_strata, 0, -1

    # One short loop for each look-up, so that the processor overlaps their cache misses.
    used = range(begin, q)
    for q in used:
        later[q] = order[later[q]]
    for q in used:
        word = ranks[later[q] >> 5, sources[q - begin]]
        earlier[q] = (word >> 32) + _count_bits(word & ((1 << (later[q] & 31)) - 1)) - earlier[q]
    for q in used:
        earlier[q] = order[offsets[sources[q - begin]] + earlier[q]] if earlier[q] >= 0 else -1


@jit
def _count_bits(word: int) -> int:
    word -= (word >> 1) & 0x55555555
    word = (word & 0x33333333) + ((word >> 2) & 0x33333333)
    return (((word + (word >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24) & 0xFF
