"""Weights that a head's outputs have in common, so that a rare type learns from the others."""

import torch
from torch import Tensor, nn

OWN = 0.3  # the factor on each output's own weights, which therefore learn more slowly


class Pooling(nn.Module):
    """Each output's weights are those of its type, those of its source, and a little of its own.

    A source is the baseline, a component, a log-normal or a histogram.
    """

    def __init__(self, hidden_size: int, num_types: int, sources: int) -> None:
        super().__init__()
        self.by_type = nn.Parameter(torch.zeros(num_types, hidden_size))
        self.by_source = nn.Parameter(torch.zeros(sources, hidden_size))

    def forward(self, *weights: Tensor) -> list[Tensor]:
        """Each of the ``weights`` is ``[D * S, H]`` for some S of the sources, in their order."""
        counts = [len(own) // len(self.by_type) for own in weights]
        return [
            OWN * own + (self.by_type[:, None] + shared).flatten(0, 1)
            for own, shared in zip(weights, self.by_source.split(counts), strict=True)
        ]
