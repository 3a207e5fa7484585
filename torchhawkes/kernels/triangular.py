"""The triangular kernel."""

import itertools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, where

from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parametric, Shape
from torchhawkes.ops import formula
from torchhawkes.parameters import NonNegative, Positive


class Triangular(Parametric):
    """A response that starts after ``delay``, climbs for ``rise``, and is over ``fall`` later.

    Args:
        delay, rise, fall: Each a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> Triangular(delay=1.0, rise=1.0, fall=3.0).cdf([2.0]).item()
        0.25
    """

    family = "triangular"

    def __init__(
        self,
        delay: Any = None,
        rise: Any = None,
        fall: Any = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(
            learn,
            components,
            per_pair,
            delay=(NonNegative, delay, 0.0),
            rise=(Positive, rise, 1.0),
            fall=(Positive, fall, 1.0),
        )

    @property
    def delay(self) -> Tensor:
        return self.shape[0]

    @property
    def rise(self) -> Tensor:
        return self.shape[1]

    @property
    def fall(self) -> Tensor:
        return self.shape[2]

    def density_form(self, shape: Shape) -> Form:
        delay, rise, fall = shape
        return Form(tent, 2 / (rise + fall), (delay + rise, 1 / rise, 1 / fall))

    def survival_form(self, shape: Shape) -> Form:
        delay, rise, fall = shape
        parameters = (delay + rise, 1 / rise, 1 / fall, rise / (rise + fall))
        return Form(tent_tail, torch.ones_like(rise), parameters)

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        sides = itertools.product(_sides(later), _sides(earlier))
        return [Form(ramp_overlap, a[0] * b[0], (*a[1:], *b[1:])) for a, b in sides]

    def component_knots(self, shape: Shape) -> Tensor:
        return torch.cat(shape, 1).cumsum(1)

    def corners(self) -> Tensor:
        return self.inner_knots(torch.inf)

    def window(self) -> Tensor:
        return (self.delay + self.rise + self.fall).max()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        delay, rise, fall = shape
        return delay + rng.triangular(0, rise, rise + fall)

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        halves = [(centre, 6**0.5 * std) for centre, std in hints.bumps(self.components)]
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
    past = lag - p[0]
    slope = where(past < 0, p[1], -p[2])
    inside = 1 + slope * past > 0
    reach = where(inside, past, 0.0)
    slopes = (where(inside, -slope, 0.0), where(past < 0, reach, 0.0), where(past < 0, 0.0, -reach))
    return where(inside, 1 + slope * past, 0.0), slopes


@formula
def tent_tail(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # p[3] is the mass before the peak.
    past = lag - p[0]
    early = past < 0
    slope = where(early, p[1], -p[2])
    height = where(1 + slope * past > 0, 1 + slope * past, 0.0)
    mass = where(early, -p[3], 1 - p[3])
    value = mass * height * height
    pull = 2 * mass * height
    rising, falling = where(early, pull * past, 0.0), where(early, 0.0, -pull * past)
    return where(early, 1 + value, value), (-pull * slope, rising, falling, -height * height)


@formula
def ramp_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # ∫ (u - p[2]) (u + lag - p[5]) du, where u is in [p[0], p[1]] and u + lag in [p[3], p[4]].
    earlier_opens, earlier_closes = p[3] - lag > p[0], p[4] - lag < p[1]
    opens, closes = where(earlier_opens, p[3] - lag, p[0]), where(earlier_closes, p[4] - lag, p[1])
    first, last = where(opens > low, opens, low), where(closes < high, closes, high)
    length = where(last > first, last - first, 0.0)
    x, y = first + 0.5 * length - p[2], first + 0.5 * length + lag - p[5]
    entering = where((last > first) & (opens > low), (p[2] - first) * (first + lag - p[5]), 0.0)
    leaving = where((last > first) & (closes < high), (last - p[2]) * (last + lag - p[5]), 0.0)
    return length * (x * y + length * length / 12), (
        where(earlier_opens, 0.0, entering),
        where(earlier_closes, 0.0, leaving),
        -length * y,
        where(earlier_opens, entering, 0.0),
        where(earlier_closes, leaving, 0.0),
        -length * x,
    )
