"""The linear recurrence in Triton. Each thread walks one channel of one sequence."""

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import launch

LANES = 32


def linear_scan(inputs: Tensor, factors: Tensor, is_reversed: bool) -> Tensor:
    (size, length, channels), states = inputs.shape, inputs.new_empty(inputs.shape)
    given = (inputs.contiguous(), factors.contiguous(), states, size * channels, length, channels)
    grid = (triton.cdiv(size * channels, LANES) if length else 0,)
    launch(walk_channels, grid, *given, REVERSED=is_reversed, LANES=LANES, num_warps=1)
    return states


@triton.jit(do_not_specialize=["length"])
def walk_channels(
    inputs, factors, states, count, length, channels, REVERSED: tl.constexpr, LANES: tl.constexpr
):  # fmt: skip
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    first, valid = lane // channels * length * channels + lane % channels, lane < count
    level, step = tl.zeros([LANES], inputs.dtype.element_ty), tl.zeros([], tl.int64)
    while step < length:
        at = first + (length - 1 - step if REVERSED else step) * channels
        level *= tl.load(factors + at, valid, other=0.0)
        level += tl.load(inputs + at, valid, other=0.0)
        tl.store(states + at, level, valid)
        step += 1
