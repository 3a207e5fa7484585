"""The state-space encoder, whose layers are linear recurrences in continuous time."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from torchhawkes import ops
from torchhawkes.nn.encoders.base import Recurrent


class StateSpace(Recurrent):
    """A state-space encoder, from a batch's times, types and mask to hidden states ``[B, L, H]``.

    Each channel of a layer is a running mean of what the events bring. It forgets at its own rate
    as time passes, and by an amount that each event chooses. All the states of a layer come from
    one `ops.linear_scan`, so the cost is linear in the length, with no loop over events in Python.

    Args:
        num_types, hidden_size, layers, dropout, time_scale, inputs: As in `GRU`.

    Example:
        >>> batch = th.nn.collate(th.Events([0.5, 2.0, 2.2], [0, 1, 0], end=3))
        >>> th.nn.StateSpace(2, hidden_size=8)(batch.times, batch.types, batch.mask).shape
        torch.Size([1, 3, 8])
    """

    def __init__(
        self,
        num_types: int,
        hidden_size: int = 64,
        layers: int = 2,
        dropout: float = 0.1,
        time_scale: float = 1.0,
        *,
        inputs: int = 0,
    ) -> None:
        super().__init__(num_types, hidden_size, layers, dropout, time_scale, inputs)
        self.layers = nn.ModuleList(_Layer(int(hidden_size), dropout) for _ in range(int(layers)))
        self.norm = nn.LayerNorm(int(hidden_size))

    def read(self, embedded: Tensor, gaps: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        hidden, scale, lasts = embedded, self.embedding.time_scale, []
        gaps = (gaps / scale).clamp(min=0).to(scale.dtype)[..., None]
        for number, layer in enumerate(self.layers):
            hidden, last = layer(hidden, gaps, None if state is None else state[:, number])
            lasts.append(last)
        return 0.5 * self.norm(hidden), torch.stack(lasts, 1)


class _Layer(nn.Module):
    def __init__(self, size: int, dropout: float) -> None:
        super().__init__()
        self.norm, self.dropout = nn.LayerNorm(size), nn.Dropout(dropout)
        self.into, self.out = nn.Linear(size, 3 * size), nn.Linear(size, size)
        # The channels start with memories from about one event to about a hundred.
        self.steps = nn.Parameter(torch.linspace(-4.5, 1, size))
        self.log_rates = nn.Parameter(torch.linspace(-7, -1, size))

    def forward(self, hidden: Tensor, gaps: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
        values, gates, steps = self.into(self.norm(hidden)).chunk(3, -1)
        exponents = softplus(steps + self.steps) + gaps * self.log_rates.exp()
        factors = (-exponents.to(torch.promote_types(exponents.dtype, torch.float32))).exp()
        inputs = (1 - factors) * values
        if before is not None:
            inputs = inputs + factors * pad(before[:, None], (0, 0, 0, hidden.shape[1] - 1))
        states = ops.linear_scan(inputs, factors)
        mixed = self.out(silu(gates) * states.to(hidden.dtype))
        return hidden + self.dropout(mixed), states[:, -1]
