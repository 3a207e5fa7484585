"""A recovery that steps at given ages."""

import torch
from torch import Tensor

from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.recovery.base import Recovery

FLOOR = 1e-8  # of a learned factor, so that no later gap is impossible


class Piecewise(Recovery):
    """A factor up to each of some ages, and one after the last. A factor of zero is a dead time.

    Args:
        ages: ``[n]`` or ``[n, D]``, rising.
        factors: A number, ``[n]`` or ``[n, D]``. None leaves them to the data.
        learn: False holds the factors fixed.
        **settled: What a fit sets: see `Recovery`.

    Example:
        >>> dead = th.recovery.Piecewise(ages=[0.5], factors=[0.0])
        >>> events = th.Hawkes(1, baseline=9.0, adjacency=0.0, recovery=dead).simulate(100)
        >>> bool(events.times.diff().min() > 0.5)
        True
    """

    family = "piecewise"
    factors = Natural("``[n, D]``, relative to the factor after the last age.")

    def __init__(
        self,
        ages: ArrayLike,
        factors: ArrayLike | None = None,
        learn: bool = True,
        **settled: ArrayLike | None,
    ) -> None:
        super().__init__(ages, **settled)
        if self.ages is None:
            raise ValueError("Give the ages at which the factor steps, or use recovery.Spline().")
        self._factors = NonNegative("factors", factors, 1.0, learn, FLOOR)
        self._factors.describe(axes="step target")
        self.fix(learn=bool(learn))

    def levels(self) -> Tensor:
        factors = self.factors if self.factors.ndim == 2 else self.factors.view(-1, 1)
        return torch.nn.functional.pad(factors.expand(len(self.ages), -1), (0, 0, 0, 1), value=1.0)

    def bind(self, num_types: int) -> None:
        super().bind(num_types)
        self._factors.spread_over((len(self.ages), num_types))

    def start_from(self, factors: Tensor, counts: Tensor) -> None:
        guess = factors[:-1] / factors[-1]
        self._factors.start(guess, guess)
