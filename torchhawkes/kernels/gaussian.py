"""The Gaussian kernel."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, erf, exp, where
from torch.special import erfcx

from torchhawkes.core.checks import require
from torchhawkes.core.parameters import Delay
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import flat
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape, paired
from torchhawkes.ops import formula

# Further below zero, the mass that is left is too small a difference of error functions.
LEAST_MEAN_IN_STDS = -3.0
KNOTS = (-8.1, -6, -4.3, -2.8, -1.4, 0, 1.4, 2.8, 4.3, 6, 8.1)  # in standard deviations


class Gaussian(Parametric):
    r"""A delayed response: a normal density, cut at zero and renormalised.

    .. math:: g(t) = \varphi((t - m) / s) \, / \, (s \, \Phi(m / s))

    Args:
        mean: :math:`m`, a number, ``[K]`` or ``[D, D, K]``; at least ``-3 * std``.
        std: :math:`s`, likewise. For either, None leaves it to the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.Gaussian(mean=0.0, std=2.0).cdf([2.0]).round(decimals=3).item()
        0.683
    """

    family = "gaussian"
    _is_closed = True
    mean = Parameter(kind=Delay, time=1)
    std = Parameter(time=1)

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, mean=mean, std=std)
        means, stds = (part().detach().numpy() for part in self.parts())
        fix = "It must be at least -3 * std. For a kernel that only falls, use Exponential."
        require("mean", means, means >= (LEAST_MEAN_IN_STDS - 1e-6) * stds, fix)

    @property
    def shape(self) -> Shape:
        mean, std = (part() for part in self.parts())
        least = LEAST_MEAN_IN_STDS * std  # holds under any optimiser
        return torch.where(mean < least, least, mean), std

    def density_form(self, shape: Shape) -> Form:
        mean, std = shape
        return Form(bell, 1 / (math.sqrt(2 * math.pi) * std * _kept(shape)), (mean, 1 / std))

    def survival_form(self, shape: Shape) -> Form:
        mean, std = shape
        return Form(bell_tail, 0.5 / _kept(shape), (mean, math.sqrt(0.5) / std))

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form]:
        # The product of the two densities is a bell in the lag times a normal density in u,
        # whose centre moves with the lag.
        (mean, std), (earlier_mean, earlier_std) = later, earlier
        joint = torch.hypot(std, earlier_std)
        drift = (std / joint) ** 2
        centre = mean + drift * (earlier_mean - mean)
        sharpness = math.sqrt(0.5) * joint / std / earlier_std
        factor = 0.5 / (math.sqrt(2 * math.pi) * joint * _kept(later) * _kept(earlier))
        parameters = (earlier_mean - mean, 1 / joint, centre, drift, sharpness)
        return [Form(bell_overlap, factor, parameters)]

    def cross_overlaps(self, other: Any, is_later: bool) -> list[Form] | None:
        if not other.offers("decays"):
            return super().cross_overlaps(other, is_later)
        mean, std = paired(self.lifted())[not is_later]
        (decay,) = paired((other.decays(),))[is_later]
        factor = self.density_form((mean, std)).scaled(decay)
        order = torch.full_like(factor, float(is_later))
        return [Form(fading_bell_overlap, factor, (decay, mean, math.sqrt(0.5) / std, order))]

    def component_knots(self, shape: Shape) -> Tensor:
        return shape[0].clamp(min=0) + shape[1] * shape[1].new_tensor(KNOTS)

    def landmarks(self) -> Tensor:
        return flat(self.mean)

    def window(self) -> Tensor:
        mean, std = self.lifted()
        return (mean.clamp(min=0) + KNOTS[-1] * std).max()

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        mean, std = map(torch.from_numpy, shape)
        beyond = torch.from_numpy(1 - rng.random(len(mean))) * _kept((mean, std))
        return (mean - std * torch.special.ndtri(beyond)).clamp(min=0).numpy()

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        return list(hints.modes(self.components))


def _kept(shape: Shape) -> Tensor:
    """The mass above zero."""
    return torch.special.ndtr(shape[0] / shape[1])


@formula
def bell(lag: Any, low: Any, high: Any, p: Any) -> Any:
    z = (lag - p[0]) * p[1]
    return exp(-0.5 * z * z)


@formula
def bell_tail(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return 1 - erf((lag - p[0]) * p[1])


@formula
def bell_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    z, centre = (lag - p[0]) * p[1], p[2] - p[3] * lag
    return exp(-0.5 * z * z) * (erf((high - centre) * p[4]) - erf((low - centre) * p[4]))


@formula
def fading_bell_overlap(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # ∫ exp(-decay (v + shift) - (sharpness v)²), with v the time past the bell's mean. p[3] is one
    # if the bell belongs to the later event. Completing the square would overflow, so each edge's
    # tail is the integrand there times a scaled error function.
    decay, sharpness = p[0], p[2]
    shift = p[1] + (2 * p[3] - 1) * lag
    first, last = low + (1 - p[3]) * lag - p[1], high + (1 - p[3]) * lag - p[1]
    tilt = 0.5 * decay / sharpness
    z_first, z_last = first * sharpness + tilt, last * sharpness + tilt
    at_first = exp(-decay * (first + shift) - first * sharpness * first * sharpness)
    at_last = exp(-decay * (last + shift) - last * sharpness * last * sharpness)
    tail_first = at_first * erfcx(where(z_first < 0, -z_first, z_first))
    tail_last = at_last * erfcx(where(z_last < 0, -z_last, z_last))
    has_peak = (z_first < 0) & (z_last >= 0)
    peak = where(has_peak, 2 * exp(where(has_peak, tilt * tilt - decay * shift, 0.0)), 0.0)
    tails = where(z_first < 0, -tail_first, tail_first) - where(z_last < 0, -tail_last, tail_last)
    return 0.886226925452758 / sharpness * (tails + peak)  # sqrt(pi) / 2
