"""How events enter an encoder, and how one goes on from an earlier chunk."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.nn.batches.collation import mark_columns
from torchhawkes.nn.batches.layouts import Shift
from torchhawkes.nn.batches.padded import shaped
from torchhawkes.nn.head import starts
from torchhawkes.nn.head.marks import Scaling

Memory = tuple[Tensor, ...]  # what an encoder keeps of each sequence, each with B rows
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
                "inputs", inputs, "BLC", B=mask.shape[0], L=mask.shape[1], C=self.num_inputs
            )
            scaled = self.scaling(inputs.where(mask[..., None], 1.0))[0].to(steps.dtype)
            steps = torch.cat([steps, _steps(2 * scaled, -3.5, 3.5, INPUT_STEPS)], 2)
        return self.types(types.where(mask, 0)) + self.times(steps)


class Encoder(nn.Module):
    """What our encoders share."""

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


class Recurrent(Encoder):
    """An encoder with a state of fixed size. A subclass defines `read`."""

    def forward(
        self, times: Tensor, types: Tensor, mask: Tensor, inputs: Tensor | None = None
    ) -> Tensor:
        shift = Shift.of(mask)  # so that padding on the left is not read either
        hidden = self.dropout(self._embedded(shift, times, types, mask, inputs))
        if not hidden.shape[1]:
            return hidden
        times = shift.apply(times)
        gaps = times.diff(prepend=times[:, :1]).where(shift.apply(mask), 0.0)
        return shift.undo(self.dropout(self.read(hidden, gaps, None)[0]))

    def resume(
        self, memory: Memory | None, times: Tensor, types: Tensor, inputs: Tensor | None = None
    ) -> tuple[Tensor, Memory]:
        """The hidden states of a chunk with no padding, and the memory for the next chunk.

        The first chunk takes None. The cost does not depend on how many events came before.
        """
        state, first, latest = memory or (None, times[:, :1], times[:, :1])
        mask = torch.ones_like(types, dtype=torch.bool)
        embedded = self.dropout(self.embedding(times, types, mask, inputs, (first, latest)))
        hidden, state = self.read(embedded, times.diff(prepend=latest), state)
        return self.dropout(hidden), (state, first, times[:, -1:])

    def read(self, embedded: Tensor, gaps: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """From ``[B, L, H]`` and the gap before each event, to the outputs and the last state."""
        raise NotImplementedError


def resumes(encoder: nn.Module) -> bool:
    """Whether it has a ``resume``, and no subclass has changed its ``forward`` since."""
    nearest = next(own for own in type(encoder).__mro__ if {"forward", "resume"} & vars(own).keys())
    return "resume" in vars(nearest)


def _steps(values: Tensor, low: float, high: float, count: int) -> Tensor:
    """``[B, L, C * count]`` from ``[B, L, C]``."""
    places = torch.linspace(low, high, count, device=values.device)
    return (values[..., None] - places).tanh().flatten(2)
