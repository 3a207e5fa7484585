"""Polynomials for the special functions that the CPU and Triton backends both lack."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx


def _fit_erfcx() -> tuple[float, ...]:
    def flattened(u: np.ndarray) -> np.ndarray:
        z = 3.75 * (1 + u) / (1 - u)
        return (1 + 2 * z) * erfcx(z)

    fit = Chebyshev.interpolate(flattened, 21).convert(kind=Polynomial)
    return tuple(float(coefficient) for coefficient in fit.coef[::-1])


# (1 + 2z) exp(z²) erfc(z) for z ≥ 0, in u = (z - 3.75) / (z + 3.75), from the highest power down.
ERFCX = _fit_erfcx()

# The derivative of (1 - exp(-z)) / z, likewise, for z below `SHORT`, where its closed form cancels.
SHORT = 0.25
MEAN_SLOPE = tuple(-((-1) ** n) * (n + 1) / math.factorial(n + 2) for n in range(11, -1, -1))

# The Chebyshev points along each side of a box of `ops.tree`, from -1 to 1.
BOX_NODES = tuple(-math.cos(math.pi * (n + 0.5) / 8) for n in range(8))
