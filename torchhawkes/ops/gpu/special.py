"""The functions that a formula may call. None uses libdevice, which the interpreter lacks."""

import triton
import triton.language as tl

from torchhawkes.ops import series

ERFCX = tl.constexpr(series.ERFCX)
ERFCX_LENGTH = tl.constexpr(len(series.ERFCX))


@triton.jit
def exp(x):
    return tl.exp(x)


@triton.jit
def log(x):
    return tl.log(x)


@triton.jit
def erf(x):
    return tl.erf(x)


@triton.jit
def erfcx(x):
    u = (x - 3.75) / (x + 3.75)
    total = 0 * u
    for power in tl.static_range(ERFCX_LENGTH):
        total = total * u + ERFCX[power]
    return total / (1 + 2 * x)


@triton.jit
def where(condition, yes, no):
    return tl.where(condition, yes, no)
