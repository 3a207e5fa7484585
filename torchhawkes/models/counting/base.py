"""What every law of counts provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import finite_array
from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Bins, Events, units

DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
QUIETEST = 1e-6  # a day on which nothing is ever reported, beside the busiest

Array = NDArray[np.float64]


class Counting(Part, ABC):
    """The base of all laws of a bin's count, given its mean.

    A model with such a part scores `Counts` by their bins, with `losses.BinnedNLL`.

    Args:
        weekday: True to learn a factor on the mean for each day of the week, or the seven factors
            to start from, with Monday first. It needs bins of one day. Where times are plain
            numbers, they count days, and day zero stands for Monday.

    Attributes:
        busiest: The day of the week to which the learned ``ratios`` of the other six refer.

    Example:
        >>> law = th.counting.Poisson(weekday=[2, 2, 2, 2, 2, 1, 1])
        >>> isinstance(law, th.counting.Counting), law.weekday.round(decimals=2)[-3:].tolist()
        (True, [1.17, 0.58, 0.58])
    """

    defining: ClassVar[tuple[str, ...]] = ("log_probabilities",)
    learns_spread: ClassVar[bool] = False  # whether its variances have a parameter of their own
    variable = ("busiest",)

    def __init__(self, weekday: ArrayLike = False) -> None:
        super().__init__()
        self.busiest, given = 0, None
        if weekday is not None and not isinstance(weekday, bool):
            factors = finite_array("weekday", weekday)
            if factors.shape != (7,) or not (factors > 0).all():
                raise ValueError("weekday must be True, False, or seven positive factors.")
            self.busiest = int(factors.argmax())
            given = np.delete(factors / factors.max(), self.busiest)
        self._ratios: NonNegative | None = None
        if given is not None or weekday:
            self._ratios = NonNegative("ratios", given, np.ones(6), floor=QUIETEST)  # type: ignore[arg-type]

    @property
    def weekday(self) -> Tensor | None:
        """``[7]``, the factor for each day from Monday, with a mean of one. None if it has none."""
        if self._ratios is None:
            return None
        before, after = self._ratios().tensor_split([self.busiest])
        factors = torch.cat([before, before.new_ones(1), after])
        return factors / factors.mean()

    @abstractmethod
    def log_probabilities(self, counts: Tensor, means: Tensor) -> Tensor:
        """Return the log probability of each of ``counts``, given its positive mean."""

    @abstractmethod
    def variances(self, means: Tensor) -> Tensor:
        """Return the variance of a count with each of these ``means``."""

    @abstractmethod
    def cdf(self, counts: Array, means: Array) -> Array:
        """The probability of each count or a lower one."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, means: Array) -> Array:
        """A count for each mean."""

    def start_weekday(self, bins: Bins) -> None:
        """Prepare for a fit, from the mean count on each day of the week."""
        if self._ratios is None:
            return
        days = weekdays(bins.edges, bins.outline).cpu()
        totals, sizes = (
            torch.bincount(days, own.sum((0, 2)).double().cpu(), 7)
            for own in (bins.table * bins.scored, bins.scored)
        )
        means = (totals + 1) / sizes.clamp(min=1)
        self.busiest = self.busiest if self._ratios.is_set else int(means.argmax())
        guess = (means / means.max())[torch.arange(7) != self.busiest]
        self._ratios.start(guess, torch.ones_like(guess))

    def start(self, counts: Tensor, means: Tensor) -> None:
        """Prepare for a fit, from the scored counts and their means at the starting values."""

    def summary(self) -> str:
        """The effect of the weekday in a sentence, if it has one."""
        if (factors := self.weekday) is None:
            return ""
        listed = ", ".join(f"{day} {x:.2f}" for day, x in zip(DAYS, factors.tolist(), strict=True))
        return f"The counts are scaled by the day of the week: {listed}."


def weekdays(edges: Tensor, axis: Events) -> Tensor:
    """``[B]``, each bin's day of the week, from 0 for Monday."""
    days = edges * units.SECONDS[axis.unit or "day"] / units.SECONDS["day"]
    # Where the clocks change, a day is an hour longer or shorter.
    if ((days.diff() - 1).abs() > 0.05).any():
        raise ValueError("An effect of the weekday needs bins of one day. Leave out weekday.")
    if (origin := axis.origin) is not None:
        days = days + origin.weekday() + (origin.hour + origin.minute / 60) / 24
    return (days[:-1] + 0.5).floor().long() % 7
