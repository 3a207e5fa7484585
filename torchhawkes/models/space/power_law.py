"""Children whose distance has a heavy tail."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, exp, log

from torchhawkes.core.caching import plain
from torchhawkes.core.parameters import Positive
from torchhawkes.core.parts import Natural
from torchhawkes.data import Events
from torchhawkes.models.space.base import Space, optional_number
from torchhawkes.ops import Sources, formula
from torchhawkes.ops.tree import separation_for


class PowerLaw(Space):
    r"""The heavy-tailed spread of space-time ETAS.

    .. math:: f(r) = (q - 1) / (\pi s^2) \, (1 + r^2 / s^2)^{-q}

    With a power law in time too, distant pairs are summed by a tree, so a pass costs about N log N.

    Args:
        exponent: :math:`q`, above 1 and up to 50. See `Space` for the others.

    References:
        Ogata (1998), *Space-time point-process models for earthquake occurrences*.

    Example:
        >>> space = th.space.PowerLaw(scale=1.0, exponent=2.0, region=(0, 10, 0, 10))
        >>> round(space.within(torch.tensor(1.0)).item(), 6)  # the mass within one width
        0.5
    """

    family, panel_width = "power_law", 1.0
    exponent = Natural()

    def __init__(self, *arguments: Any, exponent: float | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        given = optional_number("exponent", exponent)
        self._exponent = Positive("exponent", given, 1.75, self.learn, above=1.0, limits=(1, 50))

    def sources(self, strengths: Tensor, widths: Tensor) -> Sources:
        sharpness, exponent = widths**-2, self.exponent.expand_as(widths)
        height = strengths * sharpness * (exponent - 1) / math.pi
        return Sources(round_tail, torch.stack([height, sharpness, exponent], 1))

    def within(self, squares: Tensor) -> Tensor:
        return -((1 - self.exponent) * squares.log1p()).expm1()

    def radius(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        logs = rng.standard_exponential(count) / (self.exponent.item() - 1)
        return np.sqrt(np.expm1(logs.clip(max=600)))

    def separation(self) -> float | None:
        # It moves in steps, so that a fit keeps its tree.
        power = 2 * math.ceil(plain(self.exponent).max().item())
        return separation_for(power, self.tolerance) if self.tolerance else None

    def start(self, events: Events, excess: Tensor) -> None:
        super().start(events, excess)
        self._exponent.start(self.exponent)


@formula
def round_tail(square: Any, low: Any, high: Any, p: Any) -> Any:
    return p[0] * exp(-p[2] * log(1 + square * p[1]))
