"""A step function's pieces within the windows of some events."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.data.grids import ROUNDING
from torchhawkes.models.pieces import Pieces, in_order
from torchhawkes.ops.precision import take

MAX_PIECES = 20_000_000


class Segments(Pieces):
    """Pieces with one of L levels each: what a baseline and the events fix, whatever its rates.

    Attributes:
        levels: ``[M]``, that of each piece.
        exposure: ``[L]``, the time spent at each level.
        cells: ``[N]``, each event's flat place in ``[L, D]``. History takes the first level seen.
        counts: ``[L, D]``, the scored events.
    """

    def __init__(self, layout: Any, events: Events) -> None:
        """``layout`` numbers its pieces and gives their levels, as a `Baseline` does."""
        first, last = layout.piece_at(events.starts), layout.piece_at(events.ends)
        _require_few((last - first + 1).double().sum().item() - len(first))
        sequences = torch.repeat_interleave(last - first + 1)
        self.shifts = last + 1 - (last - first + 1).cumsum(0)  # from a place to the layout's number
        pieces = torch.arange(len(sequences), device=events.device) + self.shifts[sequences]
        lefts = layout.left_edge(pieces).maximum(events.starts[sequences])
        super().__init__(events, lefts, sequences)
        self.levels, is_steady = layout.level_of(pieces), layout.num_levels == 1
        at_events = None if is_steady else layout.level_of(layout.piece_at(_inside(events)))
        self._tally(events, layout.num_levels, at_events)

    def _tally(self, events: Events, count: int, at_events: Tensor | None) -> None:
        self.exposure = self.lefts.new_zeros(count).index_add_(0, self.levels, self.widths)
        if at_events is None:
            self.cells, self.counts = events.types, events.counts[None]
            return
        self.cells = at_events * events.num_types + events.types
        counts = self.cells.new_zeros(count * events.num_types)
        self.counts = counts.index_add_(0, self.cells, events.scored.long()).view(count, -1)

    def at_events(self, levels: Tensor) -> Tensor:
        """``[N]``, the step function at each event, for its own type."""
        return take(levels.flatten(), self.cells)

    def by_sequence(self, levels: Tensor) -> Tensor:
        """``[S, D]`` in float64, the integral over each window."""
        masses = levels.double()[self.levels] * self.widths[:, None]
        totals = masses.new_zeros(len(self.firsts) - 1, levels.shape[1])
        return totals.index_add(0, self.sequences, masses)


class Merged(Segments):
    """Cut at the edges of all ``parts``. Each of its pieces is a level of its own.

    Attributes:
        origins: For each of the parts, ``[M]``, its level in each piece.
    """

    def __init__(self, parts: list[Segments], events: Events) -> None:
        _require_few(total := sum(len(own.lefts) - events.num_sequences for own in parts))
        require_memory("The baseline's steps", 64 * total * events.num_types, "Use fewer bins.")
        edges = in_order([(own.lefts, own.sequences) for own in parts])
        Pieces.__init__(self, events, *edges)
        self.parts, self.levels = parts, torch.arange(len(self.lefts), device=events.device)
        self.origins = [own.levels[own.holding(*edges)] for own in parts]
        self._tally(events, len(self.lefts), self.holding(_inside(events), events.sequence_ids))

    def spread(self, tables: list[Tensor]) -> list[Tensor]:
        """From the levels of each of the parts, ``[M, D]`` for each."""
        return [take(table, own) for table, own in zip(tables, self.origins, strict=True)]


def _inside(events: Events) -> Tensor:
    """The events' times, moved past any edge that only rounding keeps them from."""
    inside = events.times.maximum(events.per_event(events.starts))
    return inside + ROUNDING * inside.abs()


def _require_few(changes: float) -> None:
    if changes > MAX_PIECES:
        raise ValueError(
            f"The baseline changes {changes:.3g} times within the windows, and the limit is "
            f"{MAX_PIECES:.0e}. Check that its times are in the events' unit, or use fewer bins."
        )
