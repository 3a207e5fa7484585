"""Events that are read a piece at a time."""

import copy
import math
import os
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.caching import cached_property
from torchhawkes.core.checks import OutOfRange, as_numpy, finite_number, whole_number
from torchhawkes.data.events import ROOT, Events, named_columns
from torchhawkes.data.observations import Observations
from torchhawkes.data.store import store_files
from torchhawkes.data.store.store_files import Columns
from torchhawkes.data.totals import Totals
from torchhawkes.data.windows import require_known

PIECE_SIZE, MAX_HISTORY = 1 << 20, 1 << 22
SAMPLE_SPANS, SAMPLE_SPAN = 8, 1 << 15
LATEST = 1_000_000  # events that are judged, and as many again for their history


class Cut(NamedTuple):
    """The place before an event. It lies at its time, or at the opening of its sequence."""

    sequence: int
    event: int


class Store(Observations):
    """Events on disk, which are memory-mapped and never loaded whole. `convert` and `write` make
    one.

    `fit`, the exact losses and `Hawkes.log_likelihood` take a store in place of `Events`. They read
    it in pieces, each with the history that the kernel reaches, so the result is the same.

    Args:
        path: The store's folder.
        piece_size: About how many events are read at a time.
        max_history: A kernel that reaches over more events than this is refused.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> store = th.Store.write(events, "store")
        >>> torch.allclose(th.Hawkes(1).log_likelihood(store), th.Hawkes(1).log_likelihood(events))
        True
    """

    is_in_memory = False
    has_roots = False  # whether its pieces come `after_roots`
    device = torch.device("cpu")
    _latest: tuple[tuple[int, int], Events] | None

    def __init__(
        self,
        path: str | os.PathLike[str],
        piece_size: int = PIECE_SIZE,
        max_history: int = MAX_HISTORY,
    ) -> None:
        self.path: Path | None = Path(path).expanduser()
        self._open(store_files.read(self.path), piece_size, max_history)

    @classmethod
    def of(cls, events: "Events | Store", piece_size: int | None = None) -> "Store":
        """A store over events in memory, by default in one piece. A store stays as it is."""
        if isinstance(events, Store):
            return events
        store, own = object.__new__(cls), events.to("cpu")
        times, types, *windows, counts = map(
            as_numpy, (own.times, own.types, own.offsets, own.starts, own.ends, own.counts)
        )
        marks = {name: as_numpy(values) for name, values in own.marks.items()}
        names = store_files.outline(own.type_names, marks, own.unit, own.origin, vars(own))
        names, (offsets, starts, ends) = names.replace(categories=own.categories), windows
        ranges, store.path = own.totals.ranges, None
        columns = Columns(times, types, marks, offsets, starts, ends, counts, ranges, names)
        store._open(columns, piece_size or len(own) + 1, len(own) + 1)
        return store.to(events.device)

    @classmethod
    def write(
        cls, events: Events, path: str | os.PathLike[str], overwrite: bool = False
    ) -> "Store":
        """Write events to a new folder, and open it as a store.

        Args:
            events: The events to write.
            path: The folder.
            overwrite: Replace a store that is there already.
        """
        own = cls.of(events).columns
        if lost := [*own.outline.categories, *getattr(events, "covariates", ())]:
            raise ValueError(
                f"A store holds marks that are numbers, so it would lose {lost[0]!r}. Give "
                "categories as numbers, and leave out covariates."
            )
        marks = {f"mark_{n}": values for n, values in enumerate(own.marks.values())}
        windows = {"offsets": own.offsets, "starts": own.starts, "ends": own.ends}
        with store_files.new_folder(Path(path).expanduser(), overwrite) as folder:
            block = {"times": own.times, "types": own.types, **marks}
            store_files.write(folder, [block], len(events), own.outline)
            store_files.describe(folder, windows, own.counts, own.ranges, own.outline)
        return cls(path)

    def part(self, low: float, high: float) -> "Store":
        """The events from the share ``low`` of them to ``high``, with earlier ones as history.

        Parts that meet score every event and every moment once. One may be empty.
        """
        if not 0 <= finite_number("low", low) <= finite_number("high", high) <= 1:
            raise ValueError(f"low={low} and high={high} must be shares with low <= high.")
        first, last = (self._cut_at(share, len(self) // 1000) for share in (low, high))
        return self._changed(first=first, last=last)

    def shard(self, rank: int, workers: int) -> "Store":
        """Return the `part` for worker number ``rank``, from 0, if ``workers`` share the events
        evenly.
        """
        if whole_number("rank", rank, least=0) >= whole_number("workers", workers):
            raise ValueError(f"rank={rank} must be below workers={workers}.")
        return self.part(rank / workers, (rank + 1) / workers)

    def with_pieces(self, size: int) -> "Store":
        """Return the same store, read in pieces of about ``size`` events."""
        return self._changed(piece_size=whole_number("piece_size", size))

    def to(self, device: torch.device | str) -> "Store":
        """A store that sends its pieces to ``device``."""
        device = torch.empty(0, device=device).device
        return self if device == self.device else self._changed(device=device)

    def load(self, history: float = math.inf) -> Events:
        """Read all the events into memory. A `part` brings those up to ``history`` before it."""
        return self._read(self.first, self.last, self._history(self.first, history))

    def piece(self, number: int, reach: float) -> Events:
        """One of `num_pieces`, with at least the history within ``reach`` of its start."""
        first, last = self.cuts[number : number + 2]
        needed = self._history(first, reach)
        if needed > self.max_history:
            raise OutOfRange(
                f"The kernel reaches {reach:.3g} back, over {needed:,} events, and the store has "
                f"max_history={self.max_history}. Give the kernel a cutoff, or raise that."
            )
        # A little more than is needed lets one piece serve while the kernel changes.
        key = (number, self._history(first, math.inf, most=1 << (needed - 1).bit_length()))
        if self._latest is None or self._latest[0] != key:
            self._latest = None
            self._latest = (key, self._read(first, last, key[1]))
        return self._latest[1]

    def continues(self, number: int) -> bool:
        """Whether this piece begins inside a sequence. `num_pieces` asks that of the end."""
        return self._is_inside(self.cuts[number])

    def sample(self) -> Events:
        """A few spans from all over, or everything if that is little: enough for a start."""
        share = SAMPLE_SPAN / max(1, len(self))
        lows = np.linspace(0, 1 - share, SAMPLE_SPANS)
        is_small = share * SAMPLE_SPANS >= 1
        spans = [self] if is_small else [self.part(low, min(1, low + share)) for low in lows]
        return Events.concat(span.with_history(SAMPLE_SPAN) for span in spans)

    def after_roots(self) -> "Store":
        return self if self.has_roots else self._rooted

    @cached_property
    def _rooted(self) -> "Store":
        return self._changed(has_roots=True, _counted={})

    def latest(self) -> Events:
        return self.part(max(0, 1 - LATEST / max(1, len(self))), 1).with_history(LATEST)

    def cut(self, share: float) -> tuple["Store", "Store"]:
        return self.part(0, share), self.part(share, 1)

    def named_columns(self) -> dict[str, Any]:
        return named_columns(self.columns)

    def with_history(self, events: int) -> Events:
        """As `load`, with at most so many events of history."""
        return self._read(self.first, self.last, self._history(self.first, math.inf, events))

    def require_some(self) -> None:
        """Raise a ValueError unless there is at least one scored event to fit."""
        Events.require_some(self)  # type: ignore[arg-type]

    def require_known_windows(self, has_roots: bool = False) -> None:
        """As `Events.require_known_windows`."""
        own = self.columns
        given = (own.outline.start_was_given, own.outline.end_was_given)
        require_known(own.times, own.offsets, own.starts, *given, has_roots)

    def __len__(self) -> int:
        return self.last.event - self.first.event

    def __repr__(self) -> str:
        return Events.__repr__(self).replace("Events", "Store", 1)  # type: ignore[arg-type]

    @property
    def outline(self) -> Events:
        """No events, with the same types, marks, unit and device."""
        return self.columns.outline.to(self.device)

    @property
    def type_names(self) -> list[str]:
        return self.columns.outline.type_names

    @cached_property
    def cuts(self) -> list[Cut]:
        """Where each piece begins, and where the last one ends."""
        count = max(1, -(-len(self) // self.piece_size))
        inner = {self._cut_at(n / count, self.piece_size // 4) for n in range(1, count)}
        return [self.first, *sorted(inner - {self.first, self.last}), self.last]

    @property
    def num_pieces(self) -> int:
        """The number of pieces in which a pass reads the events."""
        return len(self.cuts) - 1

    @cached_property
    def totals(self) -> Totals:
        """The numbers of events and the observed time, which a loss needs without reading the
        events.
        """
        columns, (starts, ends) = self.columns, self._windows(self.first, self.last)
        counts, duration = torch.tensor(columns.counts), float((ends - starts).sum())
        if (self.first, self.last) != self._whole() or self.has_roots:
            parts = [self.piece(number, 0.0).totals for number in range(self.num_pieces)]
            counts, duration = Totals.joined(parts)[:2]
        firsts, is_filled = np.array(columns.starts), np.diff(columns.offsets) > 0
        earliest = columns.times[columns.offsets[:-1][is_filled]]
        firsts[is_filled] = np.minimum(firsts[is_filled], earliest)
        sizes = (starts.min(), ends.max(), (columns.ends - firsts).max())
        start, end, span = map(float, sizes)
        return Totals(counts.to(self.device), duration, start, end, span, columns.ranges)

    @property
    def num_sequences(self) -> int:
        """The number of independent sequences, S."""
        return max(1, self.last.sequence - self.first.sequence + self._is_inside(self.last))

    counts = property(attrgetter("totals.counts"))
    start, end = property(attrgetter("totals.start")), property(attrgetter("totals.end"))
    span, duration = property(attrgetter("totals.span")), property(attrgetter("totals.duration"))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A Store has no {name}. store.load() gives its Events.")

    def _open(self, columns: Columns, piece_size: int, max_history: int) -> None:
        self.columns = columns
        self.piece_size = whole_number("piece_size", piece_size)
        self.max_history = whole_number("max_history", max_history)
        self.first, self.last = self._whole()
        self._latest = None
        self._counted: dict[tuple[Cut, Cut], Tensor] = {}

    def _changed(self, **changes: Any) -> "Store":
        other = copy.copy(self)
        vars(other).update(changes, _latest=None)
        for name in ("cuts", "totals", "_rooted"):
            vars(other).pop(name, None)
        return other

    def _whole(self) -> tuple[Cut, Cut]:
        return Cut(0, 0), Cut(len(self.columns.starts), len(self.columns.times))

    def _is_inside(self, cut: Cut) -> bool:
        return bool(cut.event > self.columns.offsets[cut.sequence])

    def _cut_at(self, share: float, slack: int) -> Cut:
        """The last cut up to there that splits no tie, or an opening within ``slack`` events."""
        if share == 0 or share == 1 or not len(self):
            return self.last if share == 1 else self.first
        own, event = self.columns, self.first.event + int(share * len(self))
        sequence = int(np.searchsorted(own.offsets, event, side="right")) - 1
        opening, time = int(own.offsets[sequence]), own.times[event]
        event = opening + int(np.searchsorted(own.times[opening:event], time))
        is_early = event - opening <= slack or time <= own.starts[sequence]
        return max(self.first, Cut(sequence, opening if is_early else event))

    def _windows(self, first: Cut, last: Cut) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        own, stop = self.columns, last.sequence + self._is_inside(last)
        if first == last:
            return np.array(own.starts[:1]), np.array(own.starts[:1])
        starts, ends = (np.array(x[first.sequence : stop]) for x in (own.starts, own.ends))
        if self._is_inside(first):
            starts[0] = own.times[first.event]
        if self._is_inside(last):
            ends[-1] = own.times[last.event]
        return starts, ends

    def _first_scored(self, cut: Cut) -> int:
        if self._is_inside(cut) or cut == self._whole()[1]:
            return cut.event
        own = self.columns
        times = own.times[cut.event : own.offsets[cut.sequence + 1]]
        return cut.event + int(np.searchsorted(times, own.starts[cut.sequence]))

    def _history(self, cut: Cut, reach: float, most: float = math.inf) -> int:
        """How many events lie within ``reach`` before the first that is scored after ``cut``."""
        own, stop = self.columns, self._first_scored(cut)
        if not len(times := own.times[own.offsets[cut.sequence] : stop]):
            return 0
        start = own.times[stop] if self._is_inside(cut) else own.starts[cut.sequence]
        return int(min(most, len(times) - np.searchsorted(times, start - reach * (1 + 1e-6))))

    def _read(self, first: Cut, last: Cut, history: int) -> Events:
        own, (starts, ends) = self.columns, self._windows(first, last)
        rows = slice(
            last.event if first == last else self._first_scored(first) - history, last.event
        )
        inner = own.offsets[first.sequence + 1 : first.sequence + len(starts)]
        offsets = np.concatenate([[rows.start], inner, [rows.stop]]) - rows.start
        events = own.outline.replace(
            times=_tensor(own.times[rows]),
            types=torch.from_numpy(own.types[rows].astype(np.int64, copy=False)),
            marks={name: _tensor(values[rows]) for name, values in own.marks.items()},
            offsets=torch.from_numpy(offsets),
            starts=torch.from_numpy(starts),
            ends=torch.from_numpy(ends),
        )
        self._require_sound(events)
        if self.has_roots and ROOT not in events.marks:
            is_root = np.isin(
                np.arange(rows.start, rows.stop), own.offsets[first.sequence :][: len(starts)]
            )
            events = events.with_roots(torch.from_numpy(is_root))
        if (first, last) not in self._counted:
            if len(self._counted) * events.num_types > MAX_HISTORY:
                self._counted.clear()
            self._counted[first, last] = events.counts
        vars(events)["counts"] = self._counted[first, last]
        return events.to(self.device)

    def _require_sound(self, events: Events) -> None:
        """The compiled loops trust the types and the order."""
        if self.path is None or not len(events):
            return
        times, offsets = events.times.numpy(), events.offsets.numpy()
        falls = np.flatnonzero(~(times[1:] >= times[:-1])) + 1
        if events.types.max() >= events.num_types or not np.isin(falls, offsets).all():
            raise ValueError(
                f"The store {self.path} is damaged: its events are out of order, or have unknown "
                "types. Convert it again."
            )


def _tensor(values: NDArray[np.float64]) -> Tensor:
    """Mapped values are read-only, which no tensor can be."""
    return torch.from_numpy(values if values.flags.writeable else values.copy())


Data = Events | Store
