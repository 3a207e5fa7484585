"""The power-law kernel, and its expansion in exponentials.

A power law is evaluated as a sum of exponentials, to a relative error of 1e-11 at every lag in the
data. The sum has about 10 + 3.3 ln(30 T / `offset`) terms for exponents up to 1.5, where T is the
longest lag or the cutoff; steeper laws need more.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, exp, log, where

from torchhawkes.core.caching import is_batched, plain
from torchhawkes.core.checks import as_numpy, finite_array, positive_number, require
from torchhawkes.core.parameters import Positive
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import Indices, flat
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric, Shape
from torchhawkes.ops import formula

EXPONENTS = (1e-3, 50.0)
LONGEST = 1e30  # a window, in offsets, that stands for all time
# The expansion's relative error is at most 1e-11, which leaves this much to each of its parts.
PART_ERROR = 1e-12
SLOW_DECAYS = 10


class PowerLaw(Parametric):
    r"""A heavy tail, such as Omori's law of aftershocks.

    .. math:: g(t) \propto (t + c)^{-p} \quad \text{for } t \le \text{cutoff}

    Args:
        offset: :math:`c`, a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.
        exponent: :math:`p`, likewise, up to 50. Without a cutoff it must be above one.
        cutoff: The lag at which the response ends: one fixed number, None for never, or
            ``"span"`` for the longest lag in the data of the first fit.
        learn, components, per_pair: See `Parametric`.
        endless: The response goes on past the cutoff, which then only says within what lag the
            adjacency counts an event's children. That is the default with ``"span"``, so that a
            forecast remembers every event.

    Example:
        >>> th.kernels.PowerLaw(offset=1.0, exponent=2.0).cdf([3.0]).round(decimals=3).item()
        0.75
    """

    family = "power_law"
    endless: bool
    offset = Parameter(time=1)
    exponent = Parameter(2.0)

    def __init__(
        self,
        offset: ArrayLike | None = None,
        exponent: ArrayLike | None = None,
        cutoff: float | str | None = None,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
        endless: bool | None = None,
    ) -> None:
        if cutoff is None and exponent is not None:
            given = finite_array("exponent", exponent)
            require("exponent", given, given > 1, "Give one above 1, or else a cutoff.")
        limited = functools.partial(Positive, above=float(cutoff is None), limits=EXPONENTS)
        super().__init__(
            learn, components, per_pair, offset=offset, exponent=(limited, exponent, 2.0)
        )
        self._is_cut = cutoff is not None
        self.cutoff = cutoff  # type: ignore[assignment]
        self.endless = self.endless if endless is None else bool(endless) and self._is_cut

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cutoff":
            if (value is not None) != self._is_cut:  # which decides the exponent's range
                raise ValueError(f"cutoff={value} needs a new PowerLaw, built with that cutoff.")
            # A subclass with functions of its own must keep to a mass of one.
            self.endless = value == "span" and not (self.is_redefined or self.offers("cdf"))
            value = None if value in (None, "span") else positive_number("cutoff", value)
        super().__setattr__(name, value)

    @property
    def wants_span(self) -> bool:
        """Whether the cutoff is still left to the data."""
        return self._is_cut and self.cutoff is None

    def settings(self) -> dict[str, Any]:
        found = {**super().settings(), "cutoff": "span" if self.wants_span else self.cutoff}
        found["endless"] = found.pop("endless")  # last, since assigning a cutoff resets it
        return found

    def settle(self, span: float, memory: Callable[[], float]) -> None:
        self.start(span)

    def start(self, span: float) -> None:
        """Settle a cutoff that was left to the data."""
        if self.wants_span:
            self.cutoff, self.endless = span, self.endless

    def last_lag(self) -> float | None:
        return None if self.endless else self.cutoff

    def most_mass(self, reach: float) -> float:
        is_past = self.endless and self.cutoff is not None and reach > self.cutoff
        return max(1.0, self.cdf([reach]).max().item()) if is_past else 1.0

    def draw_among(
        self,
        mass: float,
        rng: np.random.Generator,
        targets: Indices,
        sources: Indices,
        components: Indices,
    ) -> NDArray[np.float64]:
        if not self.endless or self.is_redefined:
            return super().draw_among(mass, rng, targets, sources, components)
        index = (targets, sources, components) if self.per_pair else components
        shape = (as_numpy(value)[index] for value in self.shape)
        return self._lag_of(mass * rng.random(len(components)), *shape)

    def density_form(self, shape: Shape) -> Form:
        offset, exponent = shape
        return Form(slow_fading, self._height(shape), (1 / offset, exponent, self._end(offset)))

    def survival_form(self, shape: Shape) -> Form:
        offset, exponent = shape
        if self.cutoff is None:
            parameters = (1 / offset, exponent - 1, self._end(offset))
            return Form(slow_fading, None, parameters)
        mass = self._mass(shape)
        return Form(slow_tail, 1 / mass, (1 / offset, 1 - exponent, self._end(offset), mass))

    def component_knots(self, shape: Shape) -> Tensor:
        """One ladder for all components, even in log(t + offset)."""
        first, step = shape[0].min(), min(0.6, 2.5 / shape[1].max().item())
        count = math.ceil(math.log1p(self.window().item() / first.item()) / step)
        return first * (step * torch.arange(count).to(first)).expm1()

    def kinks(self) -> Tensor:
        return flat(self.window())[: int(self.last_lag() is not None)]

    def window(self) -> Tensor:
        offset, exponent = self.shape
        fades = (offset * (36 / (exponent - 1).clamp(min=1e-9)).expm1().clamp(max=LONGEST)).max()
        # In float32 the cutoff itself might round down, and lose the pairs that lie right on it.
        return (
            fades
            if self.cutoff is None or self.endless
            else fades.double().clamp(max=self.cutoff).where(exponent.min() > 1, self.cutoff)
        )

    def expansion(self, reach: float) -> tuple[Tensor, Tensor]:
        offset, exponent = shape = self.lifted()
        decays, weights = power_expansion(offset, exponent, reach)
        return decays, weights * self._height(shape)[..., None]

    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._lag_of(rng.random(len(shape[0])), *shape)

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        lags = hints.scales(self.components)
        return [(lag * (exponent - 1), exponent) for lag in lags for exponent in (1.25, 2.5)]

    def shapes_at(self, lag: float) -> tuple[tuple[float, ...], ...]:
        return (4 * lag, 4.0), (lag / 4, 1.4)

    def _lag_of(self, masses: Any, offset: Any, exponent: Any) -> NDArray[np.float64]:
        """The inverse of the cdf. A mass that is never reached has the longest lag."""
        power = np.where(exponent == 1, 1e-300, 1 - exponent)
        whole = -1 if self.cutoff is None else np.expm1(power * np.log1p(self.cutoff / offset))
        with np.errstate(divide="ignore"):
            logs = np.log1p((masses * whole).clip(min=-1)) / power
        return offset * np.expm1(logs.clip(max=math.log(LONGEST)))

    def _height(self, shape: Shape) -> Tensor:
        """The density at a lag of zero."""
        return 1 / (shape[0] * self._mass(shape))

    def _mass(self, shape: Shape) -> Tensor:
        """∫ (1 + x)^-p dx up to the cutoff, in offsets."""
        offset, exponent = shape
        if self.cutoff is None:
            if self.wants_span:
                self.require_loaded("cutoff", "cutoff=, the longest lag in the fitted events")
            if self.wants_span and not (exponent > 1).all():
                raise ValueError("cutoff='span' is set by a fit. Call model.initialize(events).")
            return 1 / (exponent - 1)
        length = (self.cutoff / offset).log1p()
        z = (1 - exponent) * length
        near = z.abs() < 1e-3  # where the quotient's slope would be lost to rounding
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))
        return length * torch.where(near, series, z.expm1() / torch.where(near, 1.0, z))

    def _end(self, like: Tensor) -> Tensor:
        return torch.full_like(like, self.last_lag() or math.inf)


def power_expansion(offsets: Tensor, exponents: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    r"""Decays ``[C]`` and weights ``[T, S, K, C]`` for :math:`(1 + t / c)^{-p}` up to ``reach``.

    The sum is the trapezoid rule in log s for :math:`x^{-p} = \int s^{p - 1} e^{-s x} ds /
    \Gamma(p)`. Its infinitely many terms that hardly decay within ``reach`` are interpolated by a
    few.
    """
    offset, exponent = (p.double()[..., None] for p in (offsets, exponents))
    most, nearest, furthest = (
        x.item() for x in (plain(exponent).max(), plain(offset).min(), plain(offset).max())
    )
    if is_batched(offsets, exponents):  # so that the next batch has the same decays
        most, nearest = (
            2 ** math.ceil(math.log2(max(most, 2))),
            16 ** math.floor(math.log(nearest, 16)),
        )
        furthest = reach * 2 ** math.ceil(math.log2(max(1, furthest / reach)))
    step, slowest = _trapezoid_step(math.ceil(2 * most) / 2), 1 / (reach + furthest)
    count = math.ceil(math.log((most + 7.5 * most**0.5 + 22) / nearest / slowest) / step)
    place: dict[str, Any] = {"dtype": torch.float64, "device": offsets.device}
    fast = (step * torch.arange(1, count + 1, **place)).exp()  # in units of the slowest
    orders = torch.arange(SLOW_DECAYS, **place)
    slow = (1 - torch.cos(math.pi * (orders + 0.5) / SLOW_DECAYS)) / 2
    moments = -1 / (-step * (exponent + orders)).expm1()  # of the terms up to the slowest
    lumped = torch.linalg.solve(slow ** orders[:, None], moments.flatten(0, 2).T).T
    decays = slowest * torch.cat([slow, fast])
    logs = exponent * (offset * slowest * torch.cat([1 + 0 * slow, fast])).log() - decays * offset
    weights = step * (logs - exponent.lgamma()).exp()
    weights = weights * torch.nn.functional.pad(lumped.view_as(moments), (0, count), value=1.0)
    return decays.to(offsets.dtype), weights.to(offsets)


@functools.cache
def _trapezoid_step(exponent: float) -> float:
    """The widest step whose relative error, 2 |Γ(p + 2πi / step)| / Γ(p), is within bounds."""
    from scipy.special import loggamma

    frequencies = np.arange(10.0, 200.0)
    errors = 2 * np.exp(loggamma(exponent + 1j * frequencies).real - math.lgamma(exponent))
    return 2 * math.pi / frequencies[np.argmax(errors < PART_ERROR)].item()


@formula
def slow_fading(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return where(lag <= p[2], exp(-p[1] * log(1 + lag * p[0])), 0.0)


@formula
def slow_tail(lag: Any, low: Any, high: Any, p: Any) -> Any:
    # p[3] less the integral L (e^z - 1) / z, with L = log(1 + lag / offset) and z = p[1] L.
    logged = log(1 + lag * p[0])
    z = p[1] * logged
    near = z * z < 0.0025
    series = 1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6 * (1 + z / 7 * (1 + z / 8)))))
    quotient = where(near, 1 + z / 2 * series, (exp(z) - 1) / where(near, 1.0, z))
    return where(lag < p[2], p[3] - logged * quotient, 0.0)
