"""The recurrent encoder."""

from torch import Tensor, nn

from torchhawkes.core.checks import one_of
from torchhawkes.nn.encoders.base import Recurrent


class GRU(Recurrent):
    """A recurrent encoder, from a batch's times, types and mask to hidden states ``[B, L, H]``.

    Each event enters by its type and by the gap before it. The state at an event depends only on
    the events up to it, as `HawkesHead` requires.

    Args:
        num_types: The number of types, D.
        hidden_size: The size of the hidden state, H.
        layers: The number of stacked layers.
        dropout: The share of the units that is dropped in training.
        time_scale: A typical gap between events. ``initialize`` takes it from the training events.
        inputs: The number of marks or covariates that each event brings.
        residual: Add each event's embedding to the GRU's output, and normalise the sum. The head
            then sees the latest event directly, and training goes faster.

    Example:
        >>> batch = th.nn.collate(th.Events([0.5, 2.0, 2.2], [0, 1, 0], end=3))
        >>> th.nn.GRU(num_types=2, hidden_size=8)(batch.times, batch.types, batch.mask).shape
        torch.Size([1, 3, 8])
    """

    def __init__(
        self,
        num_types: int,
        hidden_size: int = 64,
        layers: int = 1,
        dropout: float = 0.1,
        time_scale: float = 1.0,
        *,
        inputs: int = 0,
        residual: bool = False,
    ) -> None:
        super().__init__(num_types, hidden_size, layers, dropout, time_scale, inputs)
        self.layers = nn.GRU(int(hidden_size), int(hidden_size), int(layers), batch_first=True)
        self.residual = self.arguments["residual"] = bool(one_of(False, True)("residual", residual))

    def read(self, embedded: Tensor, gaps: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        before = None if state is None else state.transpose(0, 1).contiguous()
        hidden, last = self.layers(embedded, before)
        if self.residual:  # both are scaled to about the size of a plain GRU's output
            hidden = 0.5 * nn.functional.layer_norm(hidden + 0.3 * embedded, hidden.shape[-1:])
        return hidden, last.transpose(0, 1)
