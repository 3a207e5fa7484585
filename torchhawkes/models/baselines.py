"""Baselines: the rate of events that nothing triggered."""

from typing import Any

from torch import Tensor, nn

from torchhawkes.parameters import NonNegative

# A fit keeps each rate above this share of its type's overall rate, so no event is impossible.
FLOOR = 1e-10


class Constant(nn.Module):
    """One rate for each type, at all times.

    Args:
        rate: A number or ``[D]``, in events per unit of time. None leaves it to the data.
    """

    def __init__(self, rate: Any = None) -> None:
        super().__init__()
        self._rate = NonNegative("baseline", rate, default=1.0, floor=FLOOR)

    @property
    def rate(self) -> Tensor:
        """``[D]``."""
        return self._rate()

    def bind(self, num_types: int) -> None:
        """Take on the shape that a model needs."""
        rate = self.rate.detach()
        if rate.shape not in [(), (num_types,)]:
            raise ValueError(
                f"baseline has shape {list(rate.shape)}. Give a number or [{num_types}] rates."
            )
        if rate.ndim == 0:
            self._rate.allocate(rate.expand(num_types))

    def start(self, rates: Tensor, share: float) -> None:
        """Prepare for a fit to types with these overall ``rates``, ``share`` of them background."""
        self._rate.start(share * rates, scale=rates)
