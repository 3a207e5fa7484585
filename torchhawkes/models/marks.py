"""Marks that scale an event's effect, such as magnitudes or volumes."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import OutOfRange, as_numpy, finite_number, positive_number, require
from torchhawkes.data import Events
from torchhawkes.models.surfaces import Surface
from torchhawkes.parameters import Quantity

LAW_SIZE = 4096


class Exponential(nn.Module):
    r"""An event's effect grows exponentially with its mark, as with magnitudes in ETAS.

    .. math:: \kappa = e^{\mathrm{slope} \, (\mathrm{mark} - \mathrm{reference})}

    Losses take the marks as given, and do not score them. A simulation draws them independently,
    and the branching matrix averages over them. Both use the marks of the latest fit, unless
    ``rate`` is given.

    Args:
        name: The key in ``events.marks``.
        reference: The mark whose effect is one. None means the smallest in the first fit.
        slope: None leaves it to the data.
        learn: False holds the slope fixed.
        rate: Marks exceed the reference by an exponential variable with this rate, cut where 1e-9
            of it is left. Before any fit it is ln 10: Gutenberg and Richter's law with b = 1.

    Attributes:
        law: ``[2, n]``, marks and their probabilities, once fitted.
    """

    family: ClassVar[str] = "exponential"
    neutral: ClassVar[float] = 0.0  # stands in for a reference that is left to the data

    def __init__(
        self,
        name: str,
        reference: float | None = None,
        slope: float | None = None,
        learn: bool = True,
        rate: float | None = None,
    ) -> None:
        super().__init__()
        self.name = str(name)
        self.law: Tensor | None = None
        self.reference = None if reference is None else finite_number("reference", reference)
        self.rate = None if rate is None else positive_number("rate", rate)
        slope = None if slope is None else finite_number("slope", slope)
        self._slope = Quantity("slope", slope, default=0.0, learn=learn)
        self.excess(torch.zeros(0))  # which checks the reference

    @property
    def slope(self) -> Tensor:
        return self._slope()

    def forward(self, marks: Tensor) -> Tensor:
        """κ for each mark."""
        strengths = (self.slope * self.excess(marks).to(self.slope)).exp()
        if strengths.is_cpu and strengths.isinf().any():  # a GPU is not made to wait for this
            raise OutOfRange(
                f"slope={self.slope.item():.3g} makes the effect of marks[{self.name!r}] overflow. "
                "Lower it, leave it to the data, or use marks.Power."
            )
        return strengths

    def excess(self, marks: Tensor) -> Tensor:
        """What the slope multiplies."""
        return marks - (self.neutral if self.reference is None else self.reference)

    def mark_at(self, excess: Tensor) -> Tensor:
        """The inverse of `excess`."""
        return excess + (self.neutral if self.reference is None else self.reference)

    def column(self, events: Events) -> Tensor:
        return mark_column(events, self.name)

    def distribution(self) -> Tensor:
        """``[2, n]``, the marks that new events get, and their probabilities."""
        if self.law is not None and self.rate is None:
            return self.law
        scaled = (torch.arange(LAW_SIZE, dtype=torch.float64) + 0.5) * (math.log(1e9) / LAW_SIZE)
        marks = self.mark_at(scaled / (self.rate or math.log(10)))
        return torch.stack([marks, (-scaled).softmax(0)])

    def mean(self) -> Tensor:
        """The mean of κ."""
        marks, shares = self.distribution()
        return self(marks) @ shares.to(self.slope)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        marks, shares = self.distribution().numpy()
        return marks[rng.choice(len(marks), count, p=shares / shares.sum())]

    def settle(self, low: float, high: float) -> None:
        """Set what was left to the range of the marks."""
        self.reference = low if self.reference is None else self.reference

    def start(self, events: Events) -> None:
        """Prepare for a fit."""
        marks = self.column(events).cpu()
        self.settle(marks.min().item(), marks.max().item())
        spread = self.excess(marks).std(correction=0)
        step = 1 / spread if spread > 0 else torch.ones_like(spread)
        # Even the largest mark should start with a modest effect.
        self._slope.start(min(step / 2, 3 / self.excess(marks).abs().max()), scale=step)
        values, counts = marks.unique(return_counts=True)
        excess = self.excess(values)
        bins = (
            ((excess - excess[0]) / (excess[-1] - excess[0]) * (LAW_SIZE - 1)).nan_to_num().long()
        )
        bins = bins.unique(return_inverse=True)[1]
        totals = torch.bincount(bins, counts.double())
        self.law = torch.stack(
            [torch.bincount(bins, values * counts) / totals, totals / len(marks)]
        )

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs besides the slope."""
        given = {"name": self.name, "reference": self.reference, "rate": self.rate}
        return {**given, "learn": self._slope.learn}

    def extra_repr(self) -> str:
        return f"name={self.name!r}, reference={self.reference}"


class Power(Exponential):
    r"""An effect that is a power of a positive mark, such as a trade's volume.

    .. math:: \kappa = (\mathrm{mark} / \mathrm{reference})^{\mathrm{slope}}

    It is `Exponential` in the mark's logarithm, so ``rate`` is the index of a Pareto law.
    """

    family = "power"
    neutral = 1.0

    def excess(self, marks: Tensor) -> Tensor:
        reference = self.neutral if self.reference is None else self.reference
        return (marks / positive_number("reference", reference)).log()

    def mark_at(self, excess: Tensor) -> Tensor:
        return excess.exp() * (self.neutral if self.reference is None else self.reference)

    def column(self, events: Events) -> Tensor:
        marks = super().column(events)

        def check() -> None:
            values, fix = as_numpy(marks), "A power needs positive marks. Use marks.Exponential."
            require(f"marks[{self.name!r}]", values, values > 0, fix)

        events.remember("positive marks", self.name, check)
        return marks


class RKHS(Surface, Exponential):
    """The response is a smooth function of the lag and the mark, learned by `trainers.RKHS`.

    Args:
        name: The key in ``events.marks``.
        low, high: The range of the grid of marks. None takes it from the first events. Marks
            beyond it count as its ends.
        points: The size of that grid.
        separable: The mark scales each pair's response, and leaves its shape alone.
        table: ``[points]`` or ``[D, D, K, points]``, what the weights are multiplied by at each
            point. Its mean over `law` should be one.
    """

    family = "rkhs"

    def __init__(
        self,
        name: str,
        low: float | None = None,
        high: float | None = None,
        points: int = 9,
        separable: bool = False,
        table: Any = None,
    ) -> None:
        super().__init__(name, reference=0.0, slope=0.0, learn=False)
        self.low, self.high = (
            x if x is None else finite_number(n, x) for n, x in (("low", low), ("high", high))
        )
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"low={low} must be below high={high}.")
        self._hold_table(points, separable, table, default=1.0)

    def nodes(self) -> Tensor:
        """``[points]``, the grid of marks."""
        if self.low is None or self.high is None:
            raise ValueError("low and high are set by a fit. Give them, or fit the model first.")
        return torch.linspace(self.low, self.high, self.points, dtype=torch.float64)

    def hats(self, marks: Tensor) -> Tensor:
        """``[len(marks), points]``, each point's share in each mark."""
        nodes = self.nodes().to(marks.device)
        apart = (marks.clamp(nodes[0], nodes[-1])[:, None] - nodes).abs()
        return (1 - apart / (nodes[1] - nodes[0])).clamp(min=0)

    def layers(self, events: Events) -> Tensor:
        key = (self.name, self.low, self.high, self.points)
        return events.remember("mark layers", key, lambda: self.hats(self.column(events)))

    def births(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.hats(torch.from_numpy(marks[:, 0])).numpy()

    def distribution(self) -> Tensor:
        nodes = self.nodes()
        return torch.stack([nodes, 0 * nodes + 1 / self.points]) if self.law is None else self.law

    def settle(self, low: float, high: float) -> None:
        self.low = low if self.low is None else self.low
        if self.high is None:
            self.high = high if high > self.low else self.low + 1

    def start(self, events: Events) -> None:
        marks = self.column(events)
        self.settle(marks.min().item(), marks.max().item())

    def arguments(self) -> dict[str, Any]:
        return {
            n: getattr(self, n) for n in ("name", "low", "high", "points", "separable", "table")
        }

    def extra_repr(self) -> str:
        return f"name={self.name!r}, low={self.low}, high={self.high}"


def mark_column(events: Events, name: str) -> Tensor:
    """``events.marks[name]``, or an error that says how to get it."""
    if name in events.marks:
        return events.marks[name]
    if not len(events):
        return events.times
    raise ValueError(
        f"The model needs the mark {name!r}, but the events have {list(events.marks)}. Pass "
        f"marks=[{name!r}] to read_events, or marks={{{name!r}: ...}} to Events."
    )
