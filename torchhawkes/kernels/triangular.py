"""The triangular kernel."""

import itertools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, where

from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import formula


class Triangular(Parametric):
    """A response that starts after ``delay``, climbs for ``rise``, and is over ``fall`` later.

    Args:
        delay, rise, fall: Each a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.Triangular(delay=1.0, rise=1.0, fall=3.0).cdf([2.0]).item()
        0.25
    """

    family = "triangular"
    _is_closed = True
    delay = Parameter(0.0, NonNegative, time=1)
    rise = Parameter(time=1)
    fall = Parameter(time=1)

    def __init__(
        self,
        delay: ArrayLike | None = None,
        rise: ArrayLike | None = None,
        fall: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, delay=delay, rise=rise, fall=fall)

    def density_form(self, shape: Shape) -> Form:
        delay, rise, fall = shape
        return Form(tent, 2 / (rise + fall), (delay + rise, 1 / rise, 1 / fall))

    def survival_form(self, shape: Shape) -> Form:
        delay, rise, fall = shape
        parameters = (delay + rise, 1 / rise, 1 / fall, rise / (rise + fall))
        return Form(tent_tail, None, parameters)

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        sides = itertools.product(_sides(later), _sides(earlier))
        return [Form(ramp_overlap, a[0] * b[0], (*a[1:], *b[1:])) for a, b in sides]

    def component_knots(self, shape: Shape) -> Tensor:
        return torch.cat(shape, 1).cumsum(1)

    def kinks(self) -> Tensor:
        return self.inner_knots(torch.inf)

    def window(self) -> Tensor:
        delay, rise, fall = self.lifted()
        return (delay + rise + fall).max()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        delay, rise, fall = shape
        return delay + rng.triangular(0, rise, rise + fall)

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        halves = [(centre, 6**0.5 * std) for centre, std in hints.modes(self.components)]
        return [(max(0.0, centre - half), min(centre, half), half) for centre, half in halves]

    def step_sizes(self, shape: Shape) -> tuple[Tensor | None, ...]:
        return (shape[1] + shape[2]) / 4, None, None


def _sides(shape: Shape) -> list[Shape]:
    """Each straight side's slope, start, end and foot."""
    delay, rise, fall = shape
    peak, height = delay + rise, 2 / (rise + fall)
    return [(height / rise, delay, peak, delay), (-height / fall, peak, peak + fall, peak + fall)]


@formula
def tent(lag: Any, low: Any, high: Any, p: Any) -> Any:
    height = 1 + where(lag < p[0], p[1], -p[2]) * (lag - p[0])
    return where(height > 0, height, 0.0)


@formula
def tent_tail(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # p[3] is the mass before the peak.
    height = 1 + where(lag < p[0], p[1], -p[2]) * (lag - p[0])
    square = where(height > 0, height, 0.0) ** 2
    return where(lag < p[0], 1 - p[3] * square, (1 - p[3]) * square)


@formula
def ramp_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # ∫ (u - p[2]) (u + lag - p[5]) du, where u is in [p[0], p[1]] and u + lag in [p[3], p[4]].
    opens = where(p[3] - lag > p[0], p[3] - lag, p[0])
    closes = where(p[4] - lag < p[1], p[4] - lag, p[1])
    first, last = where(opens > low, opens, low), where(closes < high, closes, high)
    length = where(last > first, last - first, 0.0)
    middle = first + 0.5 * length
    return length * ((middle - p[2]) * (middle + lag - p[5]) + length * length / 12)
