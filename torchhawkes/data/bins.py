"""Counts as one table, whose size does not depend on the number of events."""

import dataclasses
from functools import cached_property

import torch
from torch import Tensor

from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import units
from torchhawkes.data.events import Events
from torchhawkes.data.observations import Observations

SLACK = 1e-6  # of the narrowest bin, by which an edge may be rounded


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bins(Observations):
    """`Counts` as a likelihood by bins reads them. `Hawkes.observed` makes one.

    Each count that is scored is one observation, as each event is among `Events`.

    Attributes:
        edges: ``[B + 1]``, which all sequences share.
        table: ``[S, B, D]`` in float64, the counts.
        imported: Likewise, further events that trigger and are not scored.
        scored: ``[S, B, D]``, False for history, and outside a sequence's window.
        outline: No events, with the windows, the type names, and the unit and origin of time.
    """

    edges: Tensor
    table: Tensor
    imported: Tensor
    scored: Tensor
    outline: Events = None  # type: ignore[assignment]
    is_binned = True

    def window(self, start: float, end: float) -> "Bins":
        """Score only the bins within ``[start, end]``. Earlier ones stay as history."""
        size = int((self.edges[1:] <= end + self.slack).sum())
        is_late = self.edges[:size] >= start - self.slack
        if not is_late.any():
            raise ValueError(f"No whole bin lies between start={start} and end={end}. Widen them.")
        edges, scored = self.edges[: size + 1], self.scored[:, :size] & is_late[:, None]
        outline = self.outline.window(edges[:-1][is_late][0].item(), edges[-1].item())
        return Bins(edges, self.table[:, :size], self.imported[:, :size], scored, outline)

    def select(self, sequences: ArrayLike) -> "Bins":
        """The sequences with these indices, in this order."""
        outline, chosen = self.outline.select(sequences), torch.as_tensor(sequences).reshape(-1)
        tables = (own[chosen] for own in (self.table, self.imported, self.scored))
        return Bins(self.edges, next(tables), next(tables), next(tables), outline)

    def cut(self, share: float) -> tuple["Bins", "Bins"]:
        edges = self.edges[:-1][self.scored.any(2).any(0)]
        edge = edges[min(len(edges) - 1, max(1, round(share * len(edges))))].item()
        return self.until(edge), self.window(edge, self.end)

    def named_columns(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in ("edges", "table", "imported", "scored")}

    def to(self, device: torch.device | str) -> "Bins":
        """The same counts on ``device``."""
        if (outline := self.outline.to(device)) is self.outline:
            return self
        moved = [own.to(device) for own in (self.edges, self.table, self.imported, self.scored)]
        return Bins(moved[0], moved[1], moved[2], moved[3], outline)

    def after_roots(self) -> "Bins":
        return self._after_first

    @cached_property
    def _after_first(self) -> "Bins":
        """With each type's counts as history, up to and including its first that is not zero."""
        seen = (self.sources.cumsum(1) - self.sources) > 0
        is_absent = ~self.sources.any(1, keepdim=True) & seen.any(2, keepdim=True)
        if (scored := self.scored & (seen | is_absent)).equal(self.scored):
            return self
        firsts = self.edges[(~scored.any(2)).cumprod(1).sum(1)].minimum(self.outline.ends)
        return dataclasses.replace(self, scored=scored, outline=self.outline.replace(starts=firsts))

    def require_some(self) -> None:
        """Raise unless there is something to fit."""
        if not self.counts.any():
            raise ValueError("Every count that is scored is zero. A fit needs at least one event.")

    def label(self, cell: Tensor) -> str:
        """The count at an index ``[sequence, bin, type]``, in words."""
        sequence, place, kind = cell.tolist()
        text = f"the bin from {units.moment(self, self.edges[place].item())}"
        text += f" of {self.type_names[kind]!r}" * (self.num_types > 1)
        return text + f" in sequence {sequence}" * (self.num_sequences > 1)

    def __repr__(self) -> str:
        return f"Bins({len(self.edges) - 1} bins of {int(self.table.sum())} events)"

    @cached_property
    def sources(self) -> Tensor:
        """``[S, B, D]``, all the events that trigger."""
        return self.table + self.imported

    @cached_property
    def counts(self) -> Tensor:
        """``[D]``, the scored events of each type."""
        return (self.table * self.scored).sum((0, 1)).long()

    @cached_property
    def num_scored(self) -> int:
        """How many counts are scored."""
        return int(self.scored.sum())

    @property
    def resolution(self) -> float:
        """The usual width of a bin."""
        return self.edges.diff().median().item()

    @cached_property
    def slack(self) -> float:
        return SLACK * self.edges.diff().min().item()

    @property
    def span(self) -> float:
        return (self.edges[-1] - self.edges[0]).item()
