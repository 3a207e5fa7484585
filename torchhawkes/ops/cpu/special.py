"""Special functions without branches or calls, so that loops vectorise."""

import math
from typing import Any

import numba
import numpy as np
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from torchhawkes.ops.cpu.runtime import Array, jit
from torchhawkes.ops.series import ERFCX, MEAN_SLOPE, SHORT

# These rely on the order of their operations, so they may fuse but not reorder.
_ordered = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)

_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_MANTISSA, _ONE = (1 << 52) - 1, 1023 << 52
_ATANH = tuple(2 / n for n in range(23, 0, -2))
_ROOT_OF_HALF, _TWO_TO_52 = (int(np.float64(x).view(np.int64)) for x in (0.5**0.5, 2.0**52))


@intrinsic
def _polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule in x² on the odd and the even powers, which halves the wait for each result.

    The coefficients run from the highest power down, and their number is even.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def multiply_add(first: Any, second: Any, addend: Any) -> Any:
            product = builder.fmul(first, second, flags=["contract"])
            return builder.fadd(product, addend, flags=["contract"])

        odd, even, *lower = unpack_tuple(builder, arguments[0])
        square = builder.fmul(arguments[1], arguments[1])
        for next_odd, next_even in zip(lower[::2], lower[1::2], strict=True):
            odd, even = multiply_add(odd, square, next_odd), multiply_add(even, square, next_even)
        return multiply_add(odd, arguments[1], even)

    return numba.float64(coefficients, numba.float64), generate


@_ordered
def exp(x: float) -> float:
    """To 2 ulp for x < 709. Zero below -708, so that no subnormal slows later arithmetic."""
    clipped = max(x, -708.0)
    power = np.floor(clipped * (1 / math.log(2)) + 0.5)
    rest = (clipped - power * _LN2_HIGH) - power * _LN2_LOW
    series = _polynomial(_TAYLOR, rest)
    # Adding 2^52 leaves the biased exponent in the low bits, whence it is shifted into place.
    bits = np.float64(power + (2.0**52 + 1023)).view(np.int64) << 52
    return 0.0 if x < -708.0 else series * np.int64(bits).view(np.float64)


@_ordered
def log(x: float) -> float:
    """To 3 ulp, for normal x > 0."""
    bits = np.float64(x).view(np.int64) + (_ONE - _ROOT_OF_HALF)
    power = np.int64(bits >> 52 | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    rest = np.int64((bits & _MANTISSA) + _ROOT_OF_HALF).view(np.float64)  # in [√½, √2)
    ratio = (rest - 1) / (rest + 1)
    return power * math.log(2) + ratio * _polynomial(_ATANH, ratio * ratio)


@_ordered
def erfcx(x: float) -> float:
    """exp(x²) erfc(x) for x ≥ 0, to a relative error of 1e-14."""
    near, far = x + 3.75, 1 + 2 * x
    both = 1 / (near * far)  # one division serves for two
    return _polynomial(ERFCX, (x - 3.75) * far * both) * near * both


@_ordered
def erf(x: float) -> float:
    """To an absolute error of 1e-14."""
    return math.copysign(1 - erfcx(min(abs(x), 6.0)) * exp(-x * x), x)


@_ordered
def fade_means(z: float) -> tuple[float, float, float]:
    """exp(-z), the mean of exp(-u) over [0, z], and that mean's derivative in z, for z ≥ 0."""
    left, inverse, series = exp(-z), 1 / max(z, SHORT), _polynomial(MEAN_SLOPE, min(z, SHORT))
    mean = left - z * series if z < SHORT else (1 - left) * inverse
    return left, mean, series if z < SHORT else (left - mean) * inverse


@_ordered
def where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no


@jit
def log_sum(values: Array) -> float:
    """Σ log(values) with one logarithm, for at most 1,000 values."""
    product, exponent, unusual = 1.0, 0, 0
    for n in range(len(values)):
        bits = np.float64(values[n]).view(np.int64)
        biased = int(bits >> 52)
        exponent += biased - 1023
        product *= np.int64(bits & _MANTISSA | _ONE).view(np.float64)
        unusual += (biased <= 0) | (biased == 2047)  # zero, negative, subnormal or not finite
    if not unusual:
        return math.log(product) + exponent * math.log(2)
    total = 0.0
    for value in values:
        total += np.log(value)
    return total
