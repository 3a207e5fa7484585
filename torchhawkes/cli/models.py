"""Models from the flat settings of a config."""

from typing import Any

import torch
from torch import Tensor, nn

from torchhawkes.checks import positive_number, whole_number
from torchhawkes.kernels import Kernel, Sum
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Dense


def hawkes(
    num_types: int,
    kernel: Kernel | None = None,
    baseline: Any = None,
    adjacency: Any = None,
    mask: Any = None,
    **parts: Any,
) -> Hawkes:
    return Hawkes(num_types, kernel, baseline, Dense(adjacency, mask), **parts)


def kernel_sum(**kernels: Kernel) -> Sum:
    return Sum(*kernels.values())


class Network(nn.Module):
    """The module behind ``kernel=custom``: one hidden layer, whose steps spread over the window."""

    def __init__(self, window: float, hidden: int = 16, components: int = 1, seed: int = 0) -> None:
        super().__init__()
        if window is None:
            raise ValueError(
                "A network needs the lag at which it ends. Pass kernel.window=10, say."
            )
        self.window, hidden = positive_number("window", window), whole_number("hidden", hidden)
        generator = torch.Generator().manual_seed(whole_number("seed", seed, least=0))
        size = (hidden, whole_number("components", components))
        self.centres = nn.Parameter(torch.linspace(0, 1, hidden))
        self.sharpness = nn.Parameter(torch.zeros(hidden))
        self.heights = nn.Parameter(0.1 * torch.randn(size, generator=generator))

    def forward(self, lags: Tensor) -> Tensor:
        slopes = len(self.centres) / 2 * self.sharpness.exp()
        return nn.functional.softplus(
            ((lags / self.window - self.centres) * slopes).tanh() @ self.heights
        )
