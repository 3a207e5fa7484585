"""The gamma kernel."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammaln
from torch import Tensor, exp, log, where

from torchhawkes.core.checks import OutOfRange, as_numpy
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Kernel, flat
from torchhawkes.kernels.exponential import Exponential
from torchhawkes.kernels.forms import Form, Table
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import formula

CONCENTRATIONS = (0.05, 1000.0)
MAX_HALVINGS = 300  # of the panels towards zero, where the density is not smooth
DEPTH = 32  # the panels end where the mass below is exp(-DEPTH)


class Gamma(Parametric):
    r"""A response that is sharp at first for a concentration below one, and delayed above it.

    .. math:: g(t) = \beta^a t^{a - 1} e^{-\beta t} / \Gamma(a)

    Args:
        concentration: :math:`a`, from 0.05 to 1000. The least-squares error needs it above 0.5.
        rate: :math:`\beta`. Each is a number, ``[K]`` or ``[D, D, K]``, or None for the data.
        learn, components, per_pair: See `Parametric`.

    Example:
        >>> th.kernels.Gamma(concentration=2.0, rate=1.0).cdf([1.0]).round(decimals=3).item()
        0.264
    """

    family = "gamma"
    concentration = Parameter(2.0, limits=CONCENTRATIONS)
    rate = Parameter(time=-1)

    def __init__(
        self,
        concentration: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
    ) -> None:
        super().__init__(learn, components, per_pair, concentration=concentration, rate=rate)

    def like(self, *shape: float) -> Parametric:
        return (
            Exponential(shape[1], learn=False) if shape[0] == 1 else super().like(*shape)
        )  # which scans

    def contained(self) -> list[tuple[Kernel, list[int]]]:
        plain = Exponential(components=self.components, per_pair=self.per_pair)
        return super().contained() + [(plain, [*range(self.components)])] * self._is_open

    def take_shapes(self, other: Any, components: list[int]) -> None:
        rates = other.shape[-1]
        self._assign((torch.ones_like(rates), *other.shape)[-2:], components)

    def pdf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return torch.distributions.Gamma(shape[0], shape[1], validate_args=False).log_prob(t).exp()

    def density_form(self, shape: Shape) -> Form:
        concentration, rate = shape
        # In lags over the mean, so that no large terms cancel in float32.
        exact, pace = concentration.double(), rate / concentration
        height = (exact * exact.log() - exact - exact.lgamma()).exp().to(rate)
        return Form(tapered_power, pace * height, (concentration, pace))

    def survival_form(self, shape: Shape) -> Table:
        # Torch's incomplete gamma function has no slope in the concentration.
        knots = forms.subdivided(self.knots(math.inf)[1:])
        exact = self.pdf(forms.nodes(knots)[..., None, None, None], *(p.double() for p in shape))
        tail = Table.of_tail(knots, exact).coefficients
        whole = torch.zeros_like(tail[:1])
        whole[:, 0] = 1
        return Table(torch.cat([0 * knots[:1], knots]), torch.cat([whole, tail]).to(shape[0]))

    def component_knots(self, shape: Shape) -> Tensor:
        """One ladder for all components, since theirs would mostly coincide."""
        concentration, rate = (as_numpy(p).ravel() for p in shape)
        # Near zero, the mass below a lag falls as this power of it, for g or for g².
        power = np.where(
            concentration > 0.5, np.minimum(concentration, 2 * concentration - 1), concentration
        )
        offset = gammaln(concentration + 1) - power * np.log(rate)
        finest, rung = np.minimum(0.6, 1.2 / concentration**0.5), math.log(self.window().item())
        lowest, rungs = -MAX_HALVINGS * math.log(2) - np.log(rate).max(), []
        while rung > lowest and (depth := offset - power * rung).min() < DEPTH:
            # Where little mass is left, a panel may be wider for the same absolute error.
            wider = 4 * np.arctanh(np.exp((depth.clip(0, 24) - 30) / 16))
            rung -= np.where((depth > 0) & (power < 4), wider, finest)[depth < DEPTH].min()
            rungs.append(rung)
        return shape[0].new_tensor(rungs).exp()

    def landmarks(self) -> Tensor:
        return flat(self.concentration / self.rate)

    def window(self) -> Tensor:
        concentration, rate = self.shape
        return ((concentration + 8.1 * concentration.sqrt() + 30) / rate).max()

    def check_squares(self) -> None:
        if (least := self.concentration.min().item()) <= 0.5:
            raise OutOfRange(
                f"concentration has the value {least:.3g}, and the least-squares error is infinite "
                "unless it is above 0.5. Raise it, or use the NLL."
            )

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return rng.standard_gamma(shape[0]) / shape[1]

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        peaks = [(min(500.0, (c / std) ** 2), c) for c, std in hints.modes(self.components)]
        derivs = [(1.0, lag) for lag in hints.scales(self.components)]
        return [(concentration, concentration / mean) for concentration, mean in peaks + derivs]


@formula
def tapered_power(lag: Any, low: Any, high: Any, p: Any) -> Any:
    scaled = lag * p[1]
    logged = log(where(scaled > 0, scaled, 1.0))
    value = where(scaled > 0, exp(p[0] * (logged - (scaled - 1)) - logged), 0.0)
    # By hand, these derivatives take one division less, and cancel less in float32.
    return value, (value * (logged - (scaled - 1)), value * (p[0] * (1 - scaled) - 1) / p[1])
