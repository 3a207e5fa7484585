"""A baseline that drifts."""

import functools
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, finite_array, optional, whole_between
from torchhawkes.core.parameters import Supplied
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events
from torchhawkes.models.baselines.base import Baseline

STEPS = 16  # between two knots
MAX_KNOTS = 5000
SHARPENINGS = 20  # steps of EM, from a flat rate to one that follows the counts


def checked_span(name: str, value: Any) -> list[float]:
    ends = finite_array(name, value)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"{name}={value} must be two times, (start, end), with start < end.")
    return ends.tolist()


class Smooth(Baseline):
    """A rate that drifts: a cubic spline, as smooth as the data asks for.

    The knots lie in the middles of equal pieces of ``span``. The curve is a weighted mean of the
    rates at the four nearest knots, so it is never negative. It levels off towards both ends of the
    span, and keeps its last value beyond them. Like every baseline it moves in steps, 16 for each
    knot, so that its integrals are exact.

    Args:
        knots: How many. None leaves that to the first fit, which takes the number with the best
            AIC while allowing for excitation: up to 200, and one for every 25 events of a type.
        span: ``(start, end)``. By default the window of the first fit.
        rate: A number, ``[knots]`` or ``[knots, D]``. None leaves it to the data.

    Example:
        >>> baseline = th.baselines.Smooth(span=(0, 30), rate=[[1.0], [1.0], [7.0]])
        >>> baseline.at([0.0, 15.0, 30.0]).round(decimals=1).flatten().tolist()
        [1.0, 2.1, 6.7]
    """

    family = "smooth"
    checks: ClassVar[dict[str, Check]] = {
        "knots": optional(whole_between(1, MAX_KNOTS)),
        "span": optional(checked_span),
    }
    knots: int | None
    span: Any  # checked and converted when it is set

    def __init__(
        self,
        knots: int | None = None,
        span: ArrayLike | None = None,
        rate: ArrayOrModule | None = None,
    ) -> None:
        super().__init__(rate)
        is_given = isinstance(self._rate, Supplied) or (self.rate.ndim and self.rate.shape[0] > 1)
        self.knots, self.span = len(self.rate) if knots is None and is_given else knots, span

    def __setattr__(self, name: str, value: Any) -> None:
        was_open = vars(self).get("knots", 0) is None
        if name == "knots" and vars(self).get("knots") not in (None, value) and self.rate.ndim:
            raise ValueError(f"knots cannot be changed to {value}. Build a new Smooth.")
        super().__setattr__(name, value)
        if name == "knots" and was_open and value is not None and self.rate.ndim == 2:
            self.quantity.allocate(self.rate.detach().expand(value, -1))

    @property
    def num_rates(self) -> int:
        return self.knots or 1

    @property
    def num_levels(self) -> int:
        return STEPS * self.num_rates

    def levels(self) -> Tensor:
        return blended(self.rate)

    def piece_at(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self._edges(times.device)[1:], times.contiguous(), right=True)

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self._edges(pieces.device)[pieces]

    def cut(self, start: float, end: float) -> None:
        self.span = self.span or (start, end)

    def choose(self, choice: Any) -> None:
        if self.knots is None:
            self.knots = choice(lambda knots: Smooth(knots, self.span))

    def basis(self) -> Any:
        from scipy.sparse import csr_array

        nearest, weights = blend(self.num_rates)
        rows = np.repeat(np.arange(self.num_levels), 4)
        return csr_array((weights.ravel(), (rows, nearest.ravel())))

    def guess(self, events: Events, rates: Tensor) -> Tensor:
        steps, basis = self.steps(events), self.basis()
        counts, exposure, means = (x.cpu().numpy() for x in (steps.counts, steps.exposure, rates))
        guess = np.tile(means, (self.num_rates, 1))
        for _ in range(SHARPENINGS):  # each with one event's worth of prior
            claimed = guess * (basis.T @ (counts / (basis @ guess)))
            guess = (claimed + 1) / ((basis.T @ exposure)[:, None] + 1 / means)
        return torch.from_numpy(guess).to(rates)

    def _edges(self, device: torch.device) -> Tensor:
        if self.span is None:
            raise ValueError("The span is set by a fit. Give span, or model.initialize(events).")
        edges = np.linspace(self.span[0], self.span[1], self.num_levels + 1)[:-1]
        return torch.from_numpy(np.append(-np.inf, edges[1:])).to(device)


def blended(knots: Tensor) -> Tensor:
    """``[steps, D]``, the spline through these values."""
    nearest, weights = (torch.tensor(own, device=knots.device) for own in blend(len(knots)))
    return (knots.reshape(len(knots), -1)[nearest] * weights.to(knots)[..., None]).sum(1)


@functools.lru_cache(32)
def blend(knots: int) -> tuple[Any, Any]:
    """``[steps, 4]`` each: the knots nearest to each step's middle, and their B-splines there."""
    places = (np.arange(STEPS * knots) + 0.5) / STEPS - 0.5
    nearest = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    apart = np.abs(places[:, None] - nearest)
    weights = ((2 - apart) ** 3 - 4 * (1 - apart).clip(min=0) ** 3) / 6
    folded = nearest % (2 * knots)  # those beyond an end are mirrored in it
    return np.minimum(folded, 2 * knots - 1 - folded), weights
