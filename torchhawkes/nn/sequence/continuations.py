"""Drawing the next few events of many histories at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.nn.sequence.copies import Copies
from torchhawkes.runtime.progress import progress


class Continuations(NamedTuple):
    """Draws of the next n events of S histories, which `SequenceModel.continuations` returns.

    Attributes:
        times, types: ``[S, samples, n]`` each. The times are on the histories' own clock.
        marks: ``[S, samples, n, C]``, in the order of the model's ``mark_names``.
        num_types: D.

    Example:
        >>> model = th.nn.SequenceModel(th.nn.GRU(2, 8), th.nn.HawkesHead(8, 2))
        >>> drawn = model.continuations(th.Events([0.4, 0.9], [0, 1]), next_events=3, samples=50)
        >>> drawn.time_quantile(0.5).shape, drawn.type_probabilities().shape
        (torch.Size([1, 3]), torch.Size([1, 3, 2]))
    """

    times: Tensor
    types: Tensor
    marks: Tensor
    num_types: int

    def time_quantile(self, q: float = 0.5) -> Tensor:
        """``[S, n]``, the time by which each of the next events has come, with probability q."""
        if not 0 <= q <= 1:
            raise ValueError(f"q={q} must lie between 0 and 1.")
        return self.times.kthvalue(1 + round(q * (self.times.shape[1] - 1)), 1).values

    def type_probabilities(self) -> Tensor:
        """``[S, n, D]``, the share of the draws in which each of the next events has each type."""
        types = self.types.transpose(1, 2)
        counts = self.times.new_zeros(*types.shape[:2], self.num_types)
        return counts.scatter_add_(2, types, counts.new_ones(()).expand_as(types)) / types.shape[2]


def draw(
    model: Joined, events: Events, length: int, samples: int, generator: torch.Generator | None
) -> Continuations:
    """See `SequenceModel.continuations`."""
    size, width = (events.num_sequences, samples, length), len(model.mark_names)
    needed = 8 * size[0] * samples * length * (2 + width)
    require_memory("So many continuations", needed, "Ask for fewer samples or histories at once.")
    is_empty = (events := events.to(model.device)).offsets.diff() == 0
    if model.skip_first and is_empty.any():
        raise ValueError("The model was not trained on first events. Give each history one.")
    new = events.times.new_empty
    found = [new(size), events.types.new_empty(size), new(*size, width)]
    for rows in (own.nonzero()[:, 0] for own in (~is_empty, is_empty) if own.any()):
        batches = Copies.of(model, events.select(rows), samples)
        for copies in progress(batches, "Continuing", shown=None, unit=" batches"):
            places = (rows[copies.numbers // samples], copies.numbers % samples)
            for step in range(length):
                event = copies.draw(generator)
                for table, own in zip(found, [copies.origins + event[0], *event[1:]], strict=True):
                    table[(*places, step)] = own
                copies = copies.followed_by(event) if step + 1 < length else copies
    return Continuations(found[0], found[1], found[2], model.num_types)
