"""From `Events` to right-padded batches, through torch's own data loading."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from torchhawkes.data import Events
from torchhawkes.data.readers.easytpp import columns_of


class Batch(NamedTuple):
    """Sequences on ``[0, end]``. Its fields are the arguments of `HawkesHead`, in order."""

    times: Tensor  # [B, L], float64
    types: Tensor  # [B, L]
    mask: Tensor  # [B, L], True at real events
    end: Tensor  # [B]


class Sequences(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Each sequence of ``events`` as its times, types and end, counted from its window's start."""

    def __init__(self, events: Events) -> None:
        if not isinstance(events, Events):
            raise ValueError(f"events is a {type(events).__name__}. Wrap it in th.Events(...).")
        if history := len(events) - events.num_scored:
            raise ValueError(
                f"{history} events lie before their window's start, and a padded batch has no "
                "history. Build the events with start=None, or with an earlier start."
            )
        self.events, self.offsets = events, events.offsets.tolist()

    def __len__(self) -> int:
        return self.events.num_sequences

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        events, index = self.events, range(len(self))[index]
        own, start = slice(*self.offsets[index : index + 2]), events.starts[index]
        return events.times[own] - start, events.types[own], events.ends[index] - start


def collate(sequences: Events | Sequence[Any]) -> Batch:
    """One batch from `Events`, from items of `Sequences`, or from sequences in EasyTPP's layouts.

    Example:
        >>> collate(Events([0.5, 2.0, 1.0], sequences=[0, 0, 1], end=3)).mask.tolist()
        [[True, True], [True, False]]
    """
    given: Any = Sequences(sequences) if isinstance(sequences, Events) else sequences
    if not len(given):
        raise ValueError("sequences is empty. Give at least one.")
    times, types, ends = zip(*(_item(given[n], n) for n in range(len(given))), strict=True)
    padded = pad_sequence(list(times), batch_first=True)
    lengths = torch.tensor([len(own) for own in times], device=padded.device)
    mask = torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]
    return Batch(padded, pad_sequence(list(types), batch_first=True), mask, torch.stack(ends))


def _item(sequence: Any, number: int) -> tuple[Tensor, ...]:
    if isinstance(sequence, tuple) and len(sequence) == 3 and not isinstance(sequence[0], Mapping):
        return sequence
    times, types = map(torch.from_numpy, columns_of(sequence, f"sequence {number}"))
    return times, types, times[-1] if len(times) else times.new_zeros(())
