"""The exponential kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, exp

from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import formula
from torchhawkes.ops.formulas import fading

KNOTS = (0, 1.5, 3.5, 6, 9, 13, 18, 24, 31, 40)  # in decay times


class Exponential(Parametric):
    r"""A response that starts at once and fades at the rate ``decay``.

    .. math:: g(t) = \beta e^{-\beta t}

    Args:
        decay: :math:`\beta`, a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.Exponential(decay=2.0).cdf([0.5]).round(decimals=3).item()
        0.632
    """

    family = "exponential"
    _is_closed = True
    decay = Parameter(time=-1)

    def __init__(
        self,
        decay: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, decay=decay)

    def decays(self) -> Tensor:
        return self.lifted()[0]

    def density_form(self, shape: Shape) -> Form:
        return Form(fading_density, None, shape)

    def survival_form(self, shape: Shape) -> Form:
        return Form(fading, None, shape)

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        return [Form(fading_overlap, None, (*later, *earlier))]

    def component_knots(self, shape: Shape) -> Tensor:
        return shape[0].new_tensor(KNOTS) / shape[0]

    def window(self) -> Tensor:
        return KNOTS[-1] / self.decay.min()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return rng.standard_exponential(len(shape[0])) / shape[0]

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        return [(1 / lag,) for lag in hints.scales(self.components)]


@formula
def fading_density(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return p[0] * exp(-p[0] * lag)


@formula
def fading_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    joint = p[0] + p[1]
    return p[0] / joint * p[1] * (exp(-p[1] * lag - joint * low) - exp(-p[1] * lag - joint * high))
