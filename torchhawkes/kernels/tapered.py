"""A power law with an exponential taper."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, exp, log

from torchhawkes.core.checks import require_memory
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Parameter, Parametric, Shape
from torchhawkes.kernels.power_law import EXPONENTS, power_expansion
from torchhawkes.ops import formula

TAPERS = 37  # after so many, less than 1e-15 of the mass is left
LONGEST_TAPER = 100  # in spans of the events, which cannot tell a longer one from none
PANELS = 64


class TaperedPowerLaw(Parametric):
    r"""Omori's law, cut off softly. It is a density whatever its exponent.

    .. math:: g(t) \propto (t + c)^{-p} e^{-t / \tau}

    Args:
        offset: :math:`c`, a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        exponent: :math:`p`, likewise, up to 50.
        taper: :math:`\tau`, likewise. A fit keeps it within 100 times the span of the events.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.TaperedPowerLaw(1.0, 1.0, 10.0).cdf([10.0]).round(decimals=3).item()
        0.898
    """

    family = "tapered_power_law"
    offset = Parameter(time=1)
    exponent = Parameter(1.2, limits=EXPONENTS)
    taper = Parameter(100.0, time=1)

    def settle(self, span: float, memory: Callable[[], float]) -> None:
        given = self.taper.max().item() if self.quantities["taper"].is_set else 0.0
        self.quantities["taper"].limits = (0.0, max(LONGEST_TAPER * span, given))

    def density_form(self, shape: Shape) -> Form:
        offset, exponent, taper = shape
        return Form(tapered_fading, _height(shape), (1 / offset, exponent, 1 / taper))

    def component_knots(self, shape: Shape) -> Tensor:
        offset, exponent, taper = shape
        step = min(0.6, 2.5 / exponent.max().item())
        count = math.ceil(math.log1p(self.window().item() / offset.min().item()) / step)
        ladder = offset.min() * (step * torch.arange(count).to(offset)).expm1()
        return torch.cat([ladder, (taper * torch.arange(2, TAPERS, 2).to(taper)).flatten()])

    def window(self) -> Tensor:
        return TAPERS * self.taper.max()

    def expansion(self, reach: float) -> tuple[Tensor, Tensor]:
        """Each shape has its own decays: those of the power law, raised by its taper's rate."""
        offset, exponent, taper = shape = self.lifted()
        decays, weights = power_expansion(offset, exponent, min(reach, self.window().item()))
        require_memory(
            f"A tapered power law with {taper.numel()} shapes",
            64 * taper.numel() * weights.numel(),
            "Share the kernel's shape between pairs.",
        )
        is_own = torch.eye(taper.numel()).to(taper).view(*taper.shape, -1, 1)
        weights = (weights * _height(shape)[..., None])[..., None, :] * is_own
        return (decays + 1 / taper.reshape(-1, 1)).flatten(), weights.flatten(3)

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        lags = hints.scales(self.components)
        longest = self.quantities["taper"].limits[1] / LONGEST_TAPER
        return [(lag / 4, 1.2, min(lag * ratio, longest)) for lag in lags for ratio in (10, 1e4)]


def _height(shape: Shape) -> Tensor:
    """The density at a lag of zero, by Gauss's rule in log(1 + lag / offset)."""
    offset, exponent, taper = (own.double()[..., None] for own in shape)
    nodes, weights = map(offset.new_tensor, np.polynomial.legendre.leggauss(10))
    places = (torch.arange(PANELS).to(offset)[:, None] + (nodes + 1) / 2).flatten() / PANELS
    end = (
        (TAPERS * taper / offset).log1p().minimum(TAPERS / (exponent - 1).clamp(min=1e-9)).detach()
    )
    logs = end * places
    values = ((1 - exponent) * logs - logs.expm1() * offset / taper).exp()
    return (2 * PANELS / (offset * end)[..., 0] / (values @ weights.repeat(PANELS))).to(shape[0])


@formula
def tapered_fading(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return exp(-p[1] * log(1 + lag * p[0]) - lag * p[2])
