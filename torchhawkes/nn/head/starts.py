"""What the training events say about where a head or an encoder should start."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.nn.head.binning import Array

MOST = 100_000  # gaps that are looked at


class Gaps(NamedTuple):
    """The gaps between the events of each sequence, sorted, and by how much rounding moves one."""

    values: Array
    noise: float

    @classmethod
    def of(cls, events: Events) -> "Gaps":
        if not isinstance(events, Events):
            raise ValueError(f"events is a {type(events).__name__}. Wrap it in th.Events(...).")
        later = np.arange(1, len(events)) if len(events) <= MOST else _some_of(len(events))
        later, times = later[~np.isin(later, as_numpy(events.offsets))], as_numpy(events.times)
        gaps = np.sort(times[later] - times[later - 1])
        times = times if len(events) <= MOST else times[later]
        if not gaps.any():
            raise ValueError("events has no gap to start from. Give a sequence with two times.")
        single = times.astype(np.float32)
        is_single = (single == times).all() and events.resolution is None
        return cls(gaps, 2 * float(np.spacing(np.abs(single if is_single else times).max())))

    @property
    def logs(self) -> Array:
        """Of those above zero."""
        return np.log(self.values[self.values > 0])

    @property
    def typical(self) -> float:
        """Their geometric mean, which a heavy tail does not move as it would the plain mean."""
        return float(np.exp(self.logs.mean()))


def _some_of(count: int) -> Array:
    return np.unique(np.random.default_rng(0).integers(1, count, MOST))


def log_frequencies(events: Events, num_types: int) -> Tensor:
    """``[D]``, the log share of each type, as if each had one more event."""
    if events.num_types != num_types:
        raise ValueError(
            f"The events have num_types={events.num_types}, but the head has {num_types}. Build "
            "both with the same num_types."
        )
    return (events.types.cpu().bincount(minlength=num_types) + 1.0).log().log_softmax(0)


def inverse_softplus(logs: Tensor) -> Tensor:
    """What softplus takes to ``exp(logs)``."""
    return logs.exp() + torch.log(-torch.expm1(-logs.exp()))
