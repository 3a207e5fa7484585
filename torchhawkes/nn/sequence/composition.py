"""An encoder and a head as one module, with the checks of what they are given."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import torch
from torch import Tensor, nn

from torchhawkes.data import Events, Observations
from torchhawkes.data.columns import default_names
from torchhawkes.models.base import Model
from torchhawkes.nn.batches.collation import as_names
from torchhawkes.nn.encoders import Memory, resumes
from torchhawkes.nn.head.module import HawkesHead


class Joined(Model):
    """The parts of a `SequenceModel`, whose arguments it takes."""

    can_refit = False

    def __init__(
        self,
        encoder: nn.Module,
        head: HawkesHead,
        skip_first: bool = False,
        *,
        marks: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.encoder, self.head, self.skip_first = encoder, head, skip_first
        self.type_names, self.mark_names = default_names(head.num_types), as_names(marks)
        self.unit: str | None = None
        self.origin: datetime | None = None
        if head.marks > len(self.mark_names):
            raise ValueError(
                f"The head scores {head.marks} marks, but marks={self.mark_names}. Name their "
                "columns there. On the command line, that is data.marks."
            )

    @property
    def num_types(self) -> int:  # type: ignore[override]
        return self.head.num_types

    @property
    def device(self) -> torch.device:
        return self.head.time_scale.device

    def scored(self, events: Events) -> Tensor:
        """``[N]``, False for history, and with ``skip_first`` for each sequence's first event."""
        places = torch.arange(len(events), device=events.device)
        return events.scored & (places >= events.per_event(events.offsets[:-1]) + self.skip_first)

    def observed(self, events: Events) -> Events:
        return events.scoring(self.scored(events)) if self.skip_first else events

    def is_rounded(self, data: Observations) -> bool:
        """A head allows for its own ``resolution``."""
        return False

    def encode(self, batch: Any) -> Tensor:
        """``[B, L, H]``, the hidden states of a `Batch` or a `MarkedBatch`."""
        return self.encoder(*batch[:3], *self._inputs(batch))

    def resume(self, memory: Memory | None, batch: Any) -> tuple[Tensor, Memory]:
        """As `encode`, for a chunk that follows those that left this ``memory``."""
        if not resumes(self.encoder):
            raise ValueError(
                f"A {type(self.encoder).__name__} cannot read a sequence in chunks. Use a GRU or a "
                "StateSpace, or give it a method resume(memory, times, types) like theirs."
            )
        return self.encoder.resume(memory, *batch[:2], *self._inputs(batch))  # type: ignore[operator]

    def _inputs(self, batch: Any) -> tuple[Tensor, ...]:
        if len(batch) < 5 and self.mark_names:
            raise ValueError(
                f"The model reads marks={self.mark_names}, but the batch has none. Make it by "
                "th.nn.collate(events, model.mark_names)."
            )
        return tuple(batch[4:]) * bool(self.mark_names)

    def scored_marks(self, batch: Any) -> Tensor | None:
        """Those of the batch's marks whose density the head scores."""
        return batch[4][..., : self.head.marks] if self.head.marks else None

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """With no dropout and no gradients. Each module's mode comes back afterwards."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            for module, mode in modes:
                module.training = mode
