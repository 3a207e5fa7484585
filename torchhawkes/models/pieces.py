"""Windows of time, cut into pieces."""

import torch
from torch import Tensor

from torchhawkes.core.caching import cached_property
from torchhawkes.data import Events


class Pieces:
    """Stretches of time that fill some windows, one after another.

    Args:
        windows: Their sequences are the windows.
        lefts, sequences: ``[M]``, in order. The first piece of each sequence begins at its start.

    Attributes:
        rights: ``[M]``.
        windows: Those windows, with the left edges as their events.
        firsts: ``[S + 1]``, where each sequence's pieces lie among all.
    """

    def __init__(self, windows: Events, lefts: Tensor, sequences: Tensor) -> None:
        every = torch.arange(windows.num_sequences + 1, device=windows.device)
        self.lefts, self.sequences = lefts, sequences
        self.firsts = torch.searchsorted(sequences, every)
        self.rights = lefts.roll(-1).index_put_((self.firsts[1:] - 1,), windows.ends)
        self.windows = windows.replace(times=lefts, types=sequences, offsets=self.firsts, marks={})

    def before(self, times: Tensor, sequences: Tensor) -> Tensor:
        """The piece that holds the moment just before each time, or else the nearest one."""
        if len(self.lefts) == len(self.firsts) - 1:
            return sequences
        return (self.windows.locate(times, sequences) - 1).maximum(self.firsts[sequences])

    def holding(self, times: Tensor, sequences: Tensor) -> Tensor:
        """As `before`, where a piece includes its left edge."""
        return self.before(times.nextafter(times.new_full((), torch.inf)), sequences)

    @cached_property
    def widths(self) -> Tensor:
        return self.rights - self.lefts

    def across(self, at_lefts: Tensor, at_ends: Tensor) -> Tensor:
        """``[M, ...]``, by how much something grows over each piece."""
        return at_lefts.roll(-1, 0).index_put((self.firsts[1:] - 1,), at_ends) - at_lefts


def in_order(edges: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Some times with their sequences, sorted by sequence and time, and each only once."""
    times, sequences = map(torch.cat, zip(*edges, strict=True))
    times, order = times.sort()
    sequences, order = sequences[order].sort(stable=True)
    times, is_new = times[order], torch.ones_like(sequences, dtype=torch.bool)
    is_new[1:] = (times[1:] != times[:-1]) | (sequences[1:] != sequences[:-1])
    return times[is_new], sequences[is_new]
