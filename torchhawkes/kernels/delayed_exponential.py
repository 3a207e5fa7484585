"""The delayed exponential kernel."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, exp, where

from torchhawkes.core.parameters import Onset
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.exponential import KNOTS
from torchhawkes.kernels.forms import Form, folded
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import Formula, formula


class DelayedExponential(Parametric):
    r"""A response that starts at its height after ``delay``, and fades at the rate ``decay``.

    .. math:: g(t) = \beta e^{-\beta (t - \delta)} \quad \text{for } t > \delta

    The losses jump as the delay passes a lag in the data, so a fit searches for it instead of
    following a gradient, and it is not among ``parameters()``.

    Args:
        decay, delay: Each a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.DelayedExponential(decay=2.0, delay=1.0).cdf([1.5]).round(decimals=3).item()
        0.632
    """

    family = "delayed_exponential"
    _is_closed = True
    decay = Parameter(time=-1)
    delay = Parameter(0.0, Onset, time=1)

    def __init__(
        self,
        decay: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, decay=decay, delay=delay)

    def density_form(self, shape: Shape) -> Form:
        return self._late_density((*shape, shape[1]))

    def tolerant(self, slack: Tensor) -> Form:
        return self._late_density(self._with_end(slack))

    def folded(self, slack: Tensor) -> tuple[Formula, Formula, Tensor] | None:
        if self.per_pair or not self.is_built_in:
            return None
        return *_FOLDED, torch.stack(self._with_end(slack), -1)

    def _with_end(self, slack: Tensor) -> Shape:
        """The shape, and the lag past which the delay is over."""
        decay, delay = self.lifted()
        return decay, delay, delay + slack.to(delay) * (delay > 0)

    def _late_density(self, shape: Shape) -> Form:
        return Form(late_fading, shape[0], (*shape[:2], 0 * shape[0], shape[2]))

    def _late_survival(self, shape: Shape) -> Form:
        return Form(late_fading, None, (*shape[:2], 1 + 0 * shape[0], shape[2]))

    def survival_form(self, shape: Shape) -> Form:
        return self._late_survival((*shape, shape[1]))

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        factor = later[0] / (later[0] + earlier[0]) * earlier[0]
        return [Form(late_fading_overlap, factor, (*later, *earlier))]

    def component_knots(self, shape: Shape) -> Tensor:
        return shape[1] + shape[0].new_tensor(KNOTS) / shape[0]

    def window(self) -> Tensor:
        decay, delay = self.lifted()
        return (delay + KNOTS[-1] / decay).max()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return shape[1] + rng.standard_exponential(len(shape[0])) / shape[0]

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        return [(1.3 / width, low) for low, width in hints.intervals(self.components)]


_FOLDED = folded(DelayedExponential._late_density, 3), folded(DelayedExponential._late_survival, 3)


@formula
def late_fading(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # p[2] is the value until the delay is over, which is when the lag has passed p[3].
    return where(lag > p[3], exp(-p[0] * where(lag > p[1], lag - p[1], 0.0)), p[2])


@formula
def late_fading_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    onset = where(p[1] < p[3] - lag, p[3] - lag, p[1])
    first = where(onset > low, onset, low)
    last = where(high > first, high, first)
    at_first = exp(-p[0] * (first - p[1]) - p[2] * (first + lag - p[3]))
    return at_first - exp(-p[0] * (last - p[1]) - p[2] * (last + lag - p[3]))
