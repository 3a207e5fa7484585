"""Models from the flat settings of a config."""

from typing import Any

from torchhawkes.kernels import Kernel
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Dense


def hawkes(
    num_types: int,
    kernel: Kernel | None = None,
    baseline: Any = None,
    adjacency: Any = None,
    mask: Any = None,
) -> Hawkes:
    return Hawkes(num_types, kernel, baseline, Dense(adjacency, mask))
