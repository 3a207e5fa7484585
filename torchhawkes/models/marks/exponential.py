"""An effect that grows exponentially with the mark."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import OutOfRange, finite_number, positive_number
from torchhawkes.data import Events
from torchhawkes.models.marks.base import mark_column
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
