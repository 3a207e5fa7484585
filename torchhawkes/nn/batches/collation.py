"""From `Events` to right-padded batches, through torch's own data loading."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from torchhawkes.data import Events
from torchhawkes.data.marks import mark_column
from torchhawkes.data.readers.easytpp import columns_of


class Batch(NamedTuple):
    """B padded sequences of up to L events, each on ``[0, end]``. `collate` makes one.

    Its fields are the arguments of `HawkesHead`, in order, so ``head(hidden, *batch)`` is the loss.

    Example:
        >>> batch = th.nn.collate(th.Events([0.5, 2.0, 1.0], sequences=[0, 0, 1], end=3))
        >>> batch.times.shape, batch.end.tolist()
        (torch.Size([2, 2]), [3.0, 3.0])
    """

    times: Tensor  # [B, L], float64
    types: Tensor  # [B, L]
    mask: Tensor  # [B, L], True at real events
    end: Tensor  # [B]


class MarkedBatch(NamedTuple):
    """A `Batch` whose events have C marks or covariates each.

    The field ``marks`` is ``[B, L, C]``. `collate` makes one when it is given the marks' names.

    Example:
        >>> events = th.Events([0.5, 2.0], marks={"size": [3.0, 1.0]}, end=3)
        >>> th.nn.collate(events, marks=["size"]).marks.shape
        torch.Size([1, 2, 1])
    """

    times: Tensor
    types: Tensor
    mask: Tensor
    end: Tensor
    marks: Tensor  # [B, L, C], float64


class Sequences(Dataset[tuple[Tensor, ...]]):
    """A torch data set of sequences, for a ``DataLoader`` whose ``collate_fn`` is `collate`.

    Each item is one sequence's times, types and end, counted from the start of its window.

    Args:
        events: The sequences.
        marks: Names among the events' marks. With these, each item ends with their ``[L, C]``.

    Example:
        >>> data = th.nn.Sequences(th.Events([0.5, 2.0, 1.0], sequences=[0, 0, 1], end=3))
        >>> loader = torch.utils.data.DataLoader(data, batch_size=2, collate_fn=th.nn.collate)
        >>> next(iter(loader)).times.shape
        torch.Size([2, 2])
    """

    def __init__(self, events: Events, marks: Sequence[str] = ()) -> None:
        if not isinstance(events, Events):
            raise ValueError(f"events is a {type(events).__name__}. Wrap it in th.Events(...).")
        if history := len(events) - events.num_scored:
            raise ValueError(
                f"{history} events lie before their window's start, and a padded batch has no "
                "history. Build the events with start=None, or with an earlier start."
            )
        self.events, self.offsets = events, events.offsets.tolist()
        self.marks = [mark_columns(events, marks)] if marks else []

    def __len__(self) -> int:
        return self.events.num_sequences

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        events, index = self.events, range(len(self))[index]
        own, start = slice(*self.offsets[index : index + 2]), events.starts[index]
        marks = (values[own] for values in self.marks)
        return events.times[own] - start, events.types[own], events.ends[index] - start, *marks


def mark_columns(events: Events, names: Sequence[str]) -> Tensor:
    """``[N, C]``, these marks of ``events``."""
    return torch.stack([mark_column(events, name) for name in as_names(names)], 1)


def as_names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def collate(sequences: Events | Sequence[Any], marks: Sequence[str] = ()) -> Any:
    """Pad some sequences to one length, as a batch for a neural model.

    Args:
        sequences: `Events`, items of `Sequences`, or sequences in EasyTPP's layouts.
        marks: Names among the marks of `Events`. Items of `Sequences` bring their own.

    Returns:
        A `Batch`, or a `MarkedBatch` if there are marks.

    Example:
        >>> th.nn.collate(th.Events([0.5, 2.0, 1.0], sequences=[0, 0, 1], end=3)).mask.tolist()
        [[True, True], [True, False]]
    """
    if marks and not isinstance(sequences, Events):
        raise ValueError("marks names columns of Events. For a loader, give it to Sequences.")
    given = Sequences(sequences, marks) if isinstance(sequences, Events) else sequences
    if not len(given):
        raise ValueError("sequences is empty. Give at least one.")
    times, types, ends, *more = zip(*(_item(given[n], n) for n in range(len(given))), strict=True)
    padded = pad_sequence(list(times), batch_first=True)
    lengths = torch.tensor([len(own) for own in times], device=padded.device)
    mask = torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]
    batch = Batch(padded, pad_sequence(list(types), batch_first=True), mask, torch.stack(ends))
    return MarkedBatch(*batch, pad_sequence(list(more[0]), batch_first=True)) if more else batch


def as_events(batch: Any, num_types: int, marks: Sequence[str] = ()) -> Events:
    """The inverse of `collate`."""
    times, types, mask, end = batch[:4]
    columns = {name: batch[4][mask][:, n] for n, name in enumerate(marks)}
    sequences = {"sequences": mask.nonzero()[:, 0], "num_sequences": len(mask)}
    return Events(times[mask], types[mask], 0.0, end, num_types, columns, **sequences)


def _item(sequence: Any, number: int) -> tuple[Tensor, ...]:
    is_item = isinstance(sequence, tuple) and len(sequence) in (3, 4)
    if is_item and not isinstance(sequence[0], Mapping):
        return sequence
    times, types = map(torch.from_numpy, columns_of(sequence, f"sequence {number}"))
    return times, types, times[-1] if len(times) else times.new_zeros(())
