"""Sums of outer products in Triton. A program makes one tile of one block, with no atomics."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import launch

SIDE, VECTORS = 32, 32  # of a tile, and in each of its matrix products
# An older Triton may have no matrix product in float64. Then a few vectors are multiplied out.
HAS_DOT, FEW = tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 6), 2
LEAST_SIDE = tl.constexpr(16)  # of a matrix product
MULTIPLIES_OUT = tl.constexpr(not HAS_DOT)
# Three products on NVIDIA's tensor cores keep nearly all of float32's digits.
SINGLE = tl.constexpr("ieee" if torch.version.hip else "tf32x3")
MOST_TARGETS, MOST_COLUMNS, TABLE_BYTES = 128, 32, 2**14  # of a table that stays in registers


def tile_for(targets: int, columns: int, itemsize: int) -> tuple[int, int, int]:
    """The rows and the columns of a table in registers, and the warps that hold it.

    Each row is a target, and a `product` fills them. With one target, no product is needed.
    """
    least = LEAST_SIDE.value if targets > 1 else 1
    rows = max(least, triton.next_power_of_2(targets))
    most = min(MOST_COLUMNS, TABLE_BYTES // itemsize // rows)
    width = max(least, min(triton.next_power_of_2(columns), most))
    return rows, width, max(1, min(8, max(rows, width) * max(itemsize, 8 * (rows > 1)) // 32))


def outer_sums(vectors: Tensor, order: Tensor, offsets: Tensor) -> Tensor:
    count, width = len(offsets) - 1, vectors.shape[1]
    blocks, tiles = vectors.new_empty(count, width, width), triton.cdiv(width, SIDE)
    given = (*(x.contiguous() for x in (vectors, order, offsets)), blocks, width)
    launch(
        multiply_tiles, (count, tiles, tiles), *given, SIDE=SIDE, BLOCK=VECTORS if HAS_DOT else FEW
    )
    return blocks


@triton.jit
def product(left, right, IS_HOT: tl.constexpr = False):
    """The matrix product, at the precision of its factors. A hot one may take tensor cores."""
    if left.shape[1] < LEAST_SIDE or (MULTIPLIES_OUT and left.dtype == tl.float64):
        # Triton turns a sum over the middle axis into a product in TF32, and a wrong one if short.
        found = tl.sum(left.T[:, :, None] * right[:, None, :], 0)
    elif IS_HOT and left.dtype == tl.float32:
        found = tl.dot(left, right, input_precision=SINGLE)
    else:
        found = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return found


@triton.jit
def multiply_tiles(vectors, order, offsets, blocks, width, SIDE: tl.constexpr, BLOCK: tl.constexpr):
    group = tl.program_id(0).to(tl.int64)
    rows = (tl.program_id(1) * SIDE + tl.arange(0, SIDE))[:, None]
    columns = (tl.program_id(2) * SIDE + tl.arange(0, SIDE))[None, :]
    first, stop = tl.load(offsets + group), tl.load(offsets + group + 1)
    total = tl.zeros([SIDE, SIDE], blocks.dtype.element_ty)
    while first < stop:
        n = first + tl.arange(0, BLOCK)
        starts = tl.load(order + n, n < stop, other=0) * width
        left = tl.load(vectors + starts[None, :] + rows, (n < stop)[None, :] & (rows < width), 0.0)
        right = tl.load(
            vectors + starts[:, None] + columns, (n < stop)[:, None] & (columns < width), 0.0
        )
        total += product(left, right)
        first += BLOCK
    cells = blocks + (group * width + rows) * width + columns
    tl.store(cells, total, (rows < width) & (columns < width))
