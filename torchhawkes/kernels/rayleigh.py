"""The Rayleigh kernel."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, erf, exp, where

from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import flat
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import formula

KNOTS = (0, 1, 2.2, 3.5, 5, 6.6, 8.4)  # in scales after the delay


class Rayleigh(Parametric):
    r"""A response that rises from zero after ``delay``, and peaks ``scale`` later.

    .. math:: g(t) = (t - \delta) / s^2 \, \exp(-(t - \delta)^2 / 2 s^2) , \quad t > \delta

    Args:
        scale, delay: Each a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn, components, per_pair: See `Parametric`. For no delay, pass ``delay=0`` and
            ``learn=["scale"]``.

    Example:
        >>> th.kernels.Rayleigh(scale=2.0).cdf([2.0]).round(decimals=3).item()
        0.393
    """

    family = "rayleigh"
    _is_closed = True
    scale = Parameter(time=1)
    delay = Parameter(0.0, NonNegative, time=1)

    def __init__(
        self,
        scale: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, scale=scale, delay=delay)

    def density_form(self, shape: Shape) -> Form:
        return Form(hump, 1 / shape[0], (1 / shape[0], shape[1]))

    def survival_form(self, shape: Shape) -> Form:
        return Form(hump_tail, None, (1 / shape[0], shape[1]))

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        # In a unit of time that makes the product of the two bells exp(-w²).
        joint = torch.hypot(later[0], earlier[0])
        pace = 0.5**0.5 * joint / later[0] / earlier[0]
        share = (earlier[0] / joint) ** 2
        factor = 4 * share * (1 - share) * pace
        return [Form(hump_overlap, factor, (pace, share, later[1], earlier[1]))]

    def component_knots(self, shape: Shape) -> Tensor:
        return shape[1] + shape[0] * shape[0].new_tensor(KNOTS)

    def kinks(self) -> Tensor:
        return flat(self.delay)

    def landmarks(self) -> Tensor:
        return flat(self.delay, self.delay + self.scale)

    def window(self) -> Tensor:
        scale, delay = self.lifted()
        return (delay + KNOTS[-1] * scale).max()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return shape[1] + rng.rayleigh(shape[0])

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        # Its mean lies 1.25 scales after the delay, and its standard deviation is 0.655 scales.
        found = hints.modes(self.components)
        return [(std / 0.655, max(0.0, centre - 1.25 * std / 0.655)) for centre, std in found]


@formula
def hump(lag: Any, low: Any, high: Any, p: Any) -> Any:
    z = where(lag > p[1], lag - p[1], 0.0) * p[0]
    return z * exp(-0.5 * z * z)


@formula
def hump_tail(lag: Any, low: Any, high: Any, p: Any) -> Any:
    z = where(lag > p[1], lag - p[1], 0.0) * p[0]
    return exp(-0.5 * z * z)


@formula
def hump_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # ∫ x y exp(-a x² - b y²), where x and y = x + gap are the scaled times since the two delays,
    # and a + b = 1. It comes from the moments m of w = x - x0 = y - y0 under the exponential.
    pace, a, b = p[0], p[1], 1 - p[1]
    gap = (lag + p[2] - p[3]) * pace
    x0, y0 = -b * gap, a * gap
    onset = where(gap < 0, -gap, 0.0)
    opens, closes = (low - p[2]) * pace, (high - p[2]) * pace
    first = where(opens > onset, opens, onset) - x0
    last = where(closes - x0 > first, closes - x0, first)
    last = where(last > first + 12, first + 12, last)  # further powers could overflow
    height = exp(-a * b * gap * gap)
    at_first, at_last = height * exp(-first * first), height * exp(-last * last)
    m0 = 0.886226925452758 * height * (erf(last) - erf(first))  # sqrt(pi) / 2
    m1 = 0.5 * (at_first - at_last)
    m2 = 0.5 * (m0 + first * at_first - last * at_last)
    return m2 + (x0 + y0) * m1 + x0 * y0 * m0
