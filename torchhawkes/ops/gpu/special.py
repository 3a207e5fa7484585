"""Special functions. None uses libdevice, which the interpreter lacks."""

import triton
import triton.language as tl

from torchhawkes.ops import series

ERFCX = tl.constexpr(series.ERFCX)
ERFCX_LENGTH = tl.constexpr(len(series.ERFCX))
MEAN_SLOPE = tl.constexpr(series.MEAN_SLOPE)
MEAN_SLOPE_LENGTH = tl.constexpr(len(series.MEAN_SLOPE))
SHORT = tl.constexpr(series.SHORT)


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


@triton.jit
def fade_means(z):
    """exp(-z), the mean of exp(-u) over [0, z], and that mean's derivative in z, for z ≥ 0."""
    left, small, large = tl.exp(-z), tl.minimum(z, SHORT), tl.maximum(z, SHORT)
    total = 0 * z
    for power in tl.static_range(MEAN_SLOPE_LENGTH):
        total = total * small + MEAN_SLOPE[power]
    mean = tl.where(z < SHORT, left - z * total, (1 - left) / large)
    return left, mean, tl.where(z < SHORT, total, (left - mean) / large)
