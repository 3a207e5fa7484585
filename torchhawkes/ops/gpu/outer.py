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
SINGLE = tl.constexpr("ieee" if torch.version.hip else "tf32")
TF32_BITS = tl.constexpr(-(2**13))  # of a float32, which NVIDIA's tensor cores read
MOST_TARGETS, MOST_COLUMNS, TABLE_BYTES = 128, 32, 2**14  # of a table that stays in registers


def tile_for(targets: int, columns: int, itemsize: int) -> tuple[int, int]:
    """The rows and the columns of a table in registers.

    Each row is a target, and a `product` fills them. With one target, no product is needed.
    """
    least = LEAST_SIDE.value if targets > 1 else 1
    rows = max(least, triton.next_power_of_2(targets))
    most = min(MOST_COLUMNS, TABLE_BYTES // itemsize // rows)
    return rows, max(least, min(triton.next_power_of_2(columns), most))


def outer_sums(vectors: Tensor, order: Tensor, offsets: Tensor) -> Tensor:
    count, width = len(offsets) - 1, vectors.shape[1]
    blocks, tiles = vectors.new_empty(count, width, width), triton.cdiv(width, SIDE)
    given = (*(x.contiguous() for x in (vectors, order, offsets)), blocks, width)
    launch(
        multiply_tiles, (count, tiles, tiles), *given, SIDE=SIDE, BLOCK=VECTORS if HAS_DOT else FEW
    )
    return blocks


@triton.jit
def product(left, right):
    """The matrix product, at the precision of its factors."""
    if left.shape[1] < LEAST_SIDE or (MULTIPLIES_OUT and left.dtype == tl.float64):
        # Triton turns a sum over the middle axis into a product in TF32, and a wrong one if short.
        found = tl.sum(left.T[:, :, None] * right[:, None, :], 0)
    else:
        found = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return found


@triton.jit
def grouped_sums(is_member, values):
    """For each group, the sum of its rows. In two parts, float32 can take the tensor cores."""
    members = is_member.to(values.dtype)
    if values.dtype == tl.float32 and members.shape[1] >= LEAST_SIDE:
        leading = (values.to(tl.int32, bitcast=True) & TF32_BITS).to(tl.float32, bitcast=True)
        found = tl.dot(members, values - leading, input_precision=SINGLE)
        found = tl.dot(members, leading, found, input_precision=SINGLE)
    else:
        found = product(members, values)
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
