"""A baseline that never changes."""

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.models.baselines.base import Baseline, bind_by_type


class Constant(Baseline):
    """One rate for each type, at all times.

    This is the default. A number or a list given as a model's ``baseline`` becomes one. If the true
    rate drifts, a fit with this baseline mistakes the drift for excitation, which `verdict` tests.

    Args:
        rate: A number or ``[D]``, in events per unit of time. None leaves it to the data.

    Example:
        >>> th.Hawkes(2, baseline=th.baselines.Constant([0.5, 2.0])).baseline.rate.tolist()
        [0.5, 2.0]
    """

    family = "constant"
    num_levels, has_rates_by_level = 1, False

    def piece_at(self, times: Tensor) -> Tensor:
        return torch.zeros_like(times, dtype=torch.int64)

    def left_edge(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces, -torch.inf, dtype=torch.float64)

    def bind(self, num_types: int) -> None:
        bind_by_type(self._rate, num_types)

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self._rate.start(share * rates, scale=rates)
