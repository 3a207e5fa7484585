"""The exponential kernel."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, exp

from torchhawkes.data import Events
from torchhawkes.kernels.base import Form, Kernel, Shape
from torchhawkes.kernels.lags import lag_range
from torchhawkes.ops import formula
from torchhawkes.parameters import Positive


class Exponential(Kernel):
    r"""A response that starts at once and fades at the rate ``decay``.

    .. math:: g(t) = \beta e^{-\beta t}

    Args:
        decay: :math:`\beta`, a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn: False holds it fixed.
        components, per_pair: See `Kernel`.

    Example:
        >>> Exponential(decay=2.0).cdf([0.5]).round(decimals=3).item()
        0.632
    """

    family = "exponential"

    def __init__(
        self,
        decay: Any = None,
        learn: bool = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__([Positive("decay", decay, 1.0, learn)], components, per_pair)

    @property
    def decay(self) -> Tensor:
        return self.shape[0]

    @staticmethod
    def density_form(shape: Shape) -> Form:
        return Form(fading, shape[0], shape)

    @staticmethod
    def survival_form(shape: Shape) -> Form:
        return Form(fading, torch.ones_like(shape[0]), shape)

    @staticmethod
    def overlap_form(later: Shape, earlier: Shape) -> Form:
        joint = later[0] + earlier[0]
        return Form(fading_overlap, later[0] / joint * earlier[0], (earlier[0], joint))

    def window(self) -> Tensor:
        return 40 / self.decay.min()

    @staticmethod
    def sample(rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return rng.standard_exponential(len(shape[0])) / shape[0]

    def candidates(self, events: Events) -> list[tuple[float, ...]]:
        shortest, longest = lag_range(events)
        count = max(math.ceil(math.log(longest / shortest, 3)), self.components) + 1
        return [(1 / lag,) for lag in np.geomspace(shortest, longest, count)]


@formula
def fading(lag: Any, low: Any, high: Any, p: Any) -> Any:
    value = exp(-p[0] * lag)
    return value, (-lag * value,)


@formula
def fading_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    at_low = exp(-p[0] * lag - p[1] * low)
    at_high = exp(-p[0] * lag - p[1] * high)
    value = at_low - at_high
    return value, (-lag * value, high * at_high - low * at_low)
