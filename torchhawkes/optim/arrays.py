"""One spelling for NumPy's arrays and torch's tensors.

A method works on tensors where its data lie on a GPU, so that no vector travels. On a CPU it works
on arrays, whose small operations cost a third as much.
"""

from typing import Any, TypeAlias

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy

Array: TypeAlias = Any  # of either library


def library(values: Array) -> Any:
    """``torch`` or ``numpy``, for the functions that both have."""
    return torch if isinstance(values, torch.Tensor) else np


def device_of(values: Array) -> torch.device | None:
    """None for an array."""
    return values.device if isinstance(values, torch.Tensor) else None


def placed(values: Array, device: torch.device | None) -> Array:
    """A tensor on ``device``, or with None an array."""
    return as_numpy(values) if device is None else torch.as_tensor(values).to(device)


def numbers(*values: Any) -> list[float]:
    """These scalars, for which the host waits only once."""
    if all(isinstance(own, torch.Tensor) for own in values):
        return torch.stack([own.detach().double() for own in values]).tolist()
    return [own.item() for own in values]


def solve(matrices: Array, right: Array) -> Array:
    """For regular ``matrices``. torch would wait for the device to check that."""
    if isinstance(matrices, torch.Tensor):
        return torch.linalg.solve_ex(matrices, right).result
    return np.linalg.solve(matrices, right)
