"""Two small causal encoders: ``encoder(times, types, mask)`` is ``[B, L, hidden_size]``.

With ``inputs=C``, each takes a fourth argument: ``[B, L, C]`` marks or covariates of the events.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import one_of, positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.nn.batches.collation import mark_columns
from torchhawkes.nn.batches.layouts import Shift
from torchhawkes.nn.batches.padded import shaped
from torchhawkes.nn.head import starts
from torchhawkes.nn.head.marks import Scaling

Memory = tuple[Tensor, Tensor, Tensor]  # a GRU's state [B, layers, H]; the first and latest times
INPUT_STEPS = 8


class EventEmbedding(nn.Module):
    """Each event's type, and smooth steps in its inputs and in the logs of its gap and age."""

    time_scale: Tensor

    def __init__(self, num_types: int, size: int, time_scale: float = 1.0, inputs: int = 0) -> None:
        super().__init__()
        self.types = nn.Embedding(whole_number("num_types", num_types), size)
        self.num_inputs = whole_number("inputs", inputs, least=0)
        self.times = nn.Linear(32 + INPUT_STEPS * self.num_inputs, size)
        self.scaling = Scaling(self.num_inputs) if inputs else None
        self.register_buffer("time_scale", torch.tensor(positive_number("time_scale", time_scale)))

    def forward(
        self,
        times: Tensor,
        types: Tensor,
        mask: Tensor,
        inputs: Tensor | None = None,
        past: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """``past`` holds the first and the latest time of any earlier chunk, ``[B, 1]`` each."""
        first, latest = (times[:, :1], times[:, :1]) if past is None else past
        ages = (times - first).where(mask, 0.0)
        gaps = (ages - torch.cat([latest - first, ages], 1)[:, : ages.shape[1]]).clamp(min=0)
        lags = torch.stack([gaps, ages / 16], -1).to(self.time_scale.dtype)
        steps = _steps((lags / self.time_scale + 1e-3).log(), -4, 3.5, 16)
        if (inputs is None) != (self.scaling is None):
            raise ValueError(
                f"The encoder has inputs={self.num_inputs}. Pass it so many marks for each event, "
                "as th.nn.collate(events, marks=[...]) gives them."
            )
        if self.scaling is not None:
            inputs = shaped(
                "inputs", inputs, "BLC", B=len(mask), L=mask.shape[1], C=self.num_inputs
            )
            scaled = self.scaling(inputs.where(mask[..., None], 1.0))[0].to(steps.dtype)
            steps = torch.cat([steps, _steps(2 * scaled, -3.5, 3.5, INPUT_STEPS)], 2)
        return self.types(types.where(mask, 0)) + self.times(steps)


class Encoder(nn.Module):
    """What `GRU` and `Transformer` share."""

    def __init__(
        self, num_types: int, size: int, layers: int, dropout: float, time_scale: float, inputs: int
    ) -> None:
        super().__init__()
        size, layers = whole_number("hidden_size", size), whole_number("layers", layers)
        self.embedding = EventEmbedding(num_types, size, time_scale, inputs)
        self.dropout = nn.Dropout(dropout)
        # What a saved file needs to build the encoder again.
        self.arguments = {"num_types": int(num_types), "hidden_size": size, "layers": layers}
        self.arguments |= {"dropout": float(dropout), "inputs": int(inputs)}  # type: ignore[dict-item]

    @torch.no_grad()
    def initialize(self, events: Events, marks: Sequence[str] | None = None) -> "Encoder":
        """Take the scales of the gaps and of the inputs from the training ``events``.

        Args:
            marks: The names of the inputs. By default all the marks of the events.
        """
        own = self.embedding
        own.time_scale.fill_(starts.Gaps.of(events).typical)
        if own.scaling is not None:
            if len(names := list(events.marks if marks is None else marks)) != own.num_inputs:
                raise ValueError(f"The encoder has inputs={own.num_inputs}, but marks={names}.")
            own.scaling.initialize(mark_columns(events, names))
        return self

    def _embedded(self, shift: Shift, *given: Tensor | None) -> Tensor:
        return self.embedding(*(shift.apply(own) for own in given if own is not None))


class GRU(Encoder):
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

    def forward(
        self, times: Tensor, types: Tensor, mask: Tensor, inputs: Tensor | None = None
    ) -> Tensor:
        shift = Shift.of(mask)  # so that padding on the left is not read either
        hidden = self.dropout(self._embedded(shift, times, types, mask, inputs))
        return shift.undo(self._read(hidden, None)[0]) if hidden.shape[1] else hidden

    def resume(
        self, memory: Memory | None, times: Tensor, types: Tensor, inputs: Tensor | None = None
    ) -> tuple[Tensor, Memory]:
        """The hidden states of a chunk with no padding, and the memory for the next chunk.

        The first chunk takes None. The cost does not depend on how many events came before.
        """
        mask, past = torch.ones_like(types, dtype=torch.bool), memory and memory[1:]
        embedded = self.dropout(self.embedding(times, types, mask, inputs, past))
        hidden, last = self._read(embedded, memory and memory[0].transpose(0, 1).contiguous())
        first = times[:, :1] if memory is None else memory[1]
        return hidden, (last.transpose(0, 1), first, times[:, -1:])

    def _read(self, embedded: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
        hidden, last = self.layers(embedded, before)
        if self.residual:  # both are scaled to about the size of a plain GRU's output
            hidden = 0.5 * nn.functional.layer_norm(hidden + 0.3 * embedded, hidden.shape[-1:])
        return self.dropout(hidden), last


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
        places = torch.arange(hidden.shape[1], device=hidden.device)
        back = (places[:, None] - places).to(hidden.dtype)
        slopes = 2 * 4.0 ** -torch.arange(self.heads, device=hidden.device)[:, None, None]
        biases = (-slopes * back).masked_fill(back < 0, -torch.inf).repeat(len(hidden), 1, 1)
        for layer in self.layers if len(places) else ():
            hidden = layer(hidden, biases)
        return shift.undo(self.dropout(self.norm(hidden)))


def _steps(values: Tensor, low: float, high: float, count: int) -> Tensor:
    """``[B, L, C * count]`` from ``[B, L, C]``."""
    places = torch.linspace(low, high, count, device=values.device)
    return (values[..., None] - places).tanh().flatten(2)
