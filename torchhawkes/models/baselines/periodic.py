"""A baseline that repeats."""

from typing import ClassVar

from torch import Tensor

from torchhawkes.core.checks import Check, finite_number, positive_number
from torchhawkes.core.parameters import Supplied
from torchhawkes.core.typing import ArrayOrModule
from torchhawkes.models.baselines.base import Baseline, checked_levels


class Periodic(Baseline):
    """A cycle of ``bins`` equal steps, such as the hours of a day.

    Args:
        period: The cycle's length.
        bins: How many steps it has.
        phase: A time at which a cycle begins.
        rate: A number, ``[bins]`` or ``[bins, D]``. None leaves it to the data.

    Example:
        >>> th.baselines.Periodic(period=1.0, bins=2, rate=[[1.0], [3.0]]).at([0.2, 7.6]).tolist()
        [[1.0], [3.0]]
    """

    family = "periodic"
    is_cyclic = True
    checks: ClassVar[dict[str, Check]] = {"period": positive_number, "phase": finite_number}
    bins: int

    def __init__(
        self, period: float, bins: int = 24, phase: float = 0.0, rate: ArrayOrModule | None = None
    ) -> None:
        super().__init__(rate)
        self.period, self.phase = period, phase
        self.fix(bins=checked_levels("bins", bins))

    @property
    def num_levels(self) -> int:
        return self.bins

    def piece_at(self, times: Tensor) -> Tensor:
        counted = (times - self.phase) * self.bins / self.period
        if (counted.abs() > 2**50).any():
            raise ValueError(
                f"With period={self.period:g} the baseline changes too many times to count. Check "
                "that it is in the events' unit."
            )
        pieces = counted.floor().long()
        # Agree with `left_edge`, whatever the rounding.
        return (
            pieces + (times >= self.left_edge(pieces + 1)) - (times < self.left_edge(pieces)).long()
        )

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self.phase + pieces.double() * self.period / self.bins

    def level_of(self, pieces: Tensor) -> Tensor:
        return pieces % self.bins

    def cut(self, start: float, end: float) -> None:
        is_open = not (isinstance(self._rate, Supplied) or self._rate.is_set)
        if is_open and end - start <= self.period * (1 - 1 / self.bins):
            raise ValueError(
                f"period={self.period:g} is longer than the record, which lasts {end - start:.6g}, "
                "so the events never reach some steps of the cycle. Check that it is in the "
                "events' unit, or use th.baselines.Smooth()."
            )
