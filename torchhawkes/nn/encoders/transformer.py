"""The encoder with attention."""

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import require_memory, whole_number
from torchhawkes.nn.batches.layouts import Shift
from torchhawkes.nn.encoders.base import Encoder


class Transformer(Encoder):
    """A causal transformer, from a batch's times, types and mask to hidden states ``[B, L, H]``.

    Each head of attention has its own fixed preference for recent events.

    Args:
        num_types, hidden_size, layers, dropout, time_scale: As in `GRU`.
        heads: The number of heads of attention, which must divide ``hidden_size``.
        inputs: The number of marks or covariates that each event brings.

    Example:
        >>> batch = th.nn.collate(th.Events([0.5, 2.0, 2.2], [0, 1, 0], end=3))
        >>> th.nn.Transformer(2, hidden_size=8)(batch.times, batch.types, batch.mask).shape
        torch.Size([1, 3, 8])
    """

    def __init__(
        self,
        num_types: int,
        hidden_size: int = 64,
        layers: int = 2,
        dropout: float = 0.1,
        time_scale: float = 1.0,
        heads: int = 4,
        *,
        inputs: int = 0,
    ) -> None:
        super().__init__(num_types, hidden_size, layers, dropout, time_scale, inputs)
        size, self.heads = int(hidden_size), whole_number("heads", heads)
        if size % self.heads:
            raise ValueError(f"hidden_size={size} must be a multiple of heads={heads}.")
        self.layers = nn.ModuleList(
            # An activation given as a function keeps torch from its fast path for inference,
            # which takes a mask of biases for one of booleans.
            nn.TransformerEncoderLayer(
                size,
                self.heads,
                2 * size,
                dropout,
                nn.functional.silu,
                batch_first=True,
                norm_first=True,
            )
            for _ in range(int(layers))
        )
        self.norm = nn.LayerNorm(size)
        self.arguments["heads"] = self.heads

    def forward(
        self, times: Tensor, types: Tensor, mask: Tensor, inputs: Tensor | None = None
    ) -> Tensor:
        shift = Shift.of(mask)
        hidden = self._embedded(shift, times, types, mask, inputs)
        size, length = hidden.shape[:2]
        require_memory(
            f"Attention over {length} events",
            12 * size * self.heads * length**2,
            "Use th.nn.StateSpace or th.nn.GRU, which read long sequences in chunks.",
        )
        places = torch.arange(length, device=hidden.device)
        back = (places[:, None] - places).to(hidden.dtype)
        slopes = 2 * 4.0 ** -torch.arange(self.heads, device=hidden.device)[:, None, None]
        biases = (-slopes * back).masked_fill(back < 0, -torch.inf).repeat(size, 1, 1)
        for layer in self.layers if length else ():
            hidden = layer(hidden, biases)
        return shift.undo(self.dropout(self.norm(hidden)))
