"""Sums of outer products on a CPU, in tiles that stay in the registers."""

import numpy as np
from torch import Tensor

from torchhawkes.ops.cpu.lanes import WIDTH, load, multiply_add, spread, store
from torchhawkes.ops.cpu.runtime import Array, array, in_parallel, inner, jit, like

BUFFER = 32  # vectors


def outer_sums(vectors: Tensor, order: Tensor, offsets: Tensor) -> Tensor:
    count, width = len(offsets) - 1, vectors.shape[1]
    blocks, given = np.empty((count, width, width)), tuple(map(array, (vectors, order, offsets)))
    in_parallel(
        lambda *span: _span(*span, blocks, *given), count, len(order) / count * width**2 / 10
    )
    return like(blocks, vectors)


@jit
def _span(
    begin: int, end: int, blocks: Array, vectors: Array, order: Array, offsets: Array
) -> None:
    width = vectors.shape[1]
    padded = width + -width % WIDTH
    buffer, block = np.zeros((BUFFER, padded)), np.empty((padded, padded))
    for group in range(begin, end):
        block[:] = 0.0
        for first in range(offsets[group], offsets[group + 1], BUFFER):
            size = min(BUFFER, offsets[group + 1] - first)
            for b in range(size):
                vector = vectors[order[first + b]]
                for column in range(width):
                    buffer[b, column] = vector[column]
            _add_lower(buffer, size, block)
        for row in range(width):
            for column in range(width):
                blocks[group, row, column] = block[max(row, column), min(row, column)]


@inner
def _add_lower(buffer: Array, size: int, block: Array) -> None:
    """Add the first ``size`` vectors' products to the lower triangle, four rows at a time."""
    width = len(block)
    for row in range(0, width, 4):
        for column in range(0, row + 4, WIDTH):
            at = row * width + column
            first, second = load(block, at), load(block, at + width)
            third, fourth = load(block, at + 2 * width), load(block, at + 3 * width)
            for b in range(size):
                lanes = load(buffer, b * width + column)
                first = multiply_add(spread(buffer[b, row]), lanes, first)
                second = multiply_add(spread(buffer[b, row + 1]), lanes, second)
                third = multiply_add(spread(buffer[b, row + 2]), lanes, third)
                fourth = multiply_add(spread(buffer[b, row + 3]), lanes, fourth)
            store(block, at, first)
            store(block, at + width, second)
            store(block, at + 2 * width, third)
            store(block, at + 3 * width, fourth)
