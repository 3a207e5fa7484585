"""Events whose times are known only up to an interval."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, finite_array, positive_number, require
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data.bins import SLACK, Bins
from torchhawkes.data.columns import number_column
from torchhawkes.data.events import Events
from torchhawkes.data.observations import Observations

Array = NDArray[Any]

MAX_EVENTS = 50_000_000  # that get times of their own
MAX_CELLS, MAX_TOTAL = 50_000_000, 2**53  # in a table of counts, and in all of them together
ROUNDINGS = {"down": 0.0, "nearest": 0.5, "up": 1.0}  # the share of the interval before the stamp


class Rows(NamedTuple):
    """So many events of one type and one sequence, each between a low and a high time."""

    lows: Array
    highs: Array
    types: Array
    sequences: Array
    numbers: Array
    imported: Array


class Counts(Observations):
    """Numbers of events in bins of time, for data whose exact times are not known.

    Fit them by their bins with `losses.BinnedNLL`, or by imputing times with `trainers.MCEM`. To
    read a file, use `read_counts`.

    A bin includes its left edge. ``len(counts)`` is the number of events.

    Args:
        edges: ``[bins + 1]``, the rising edges of the bins, which need not be evenly spaced. They
            span the window.
        counts: The number of events in each bin: ``[bins]``, ``[bins, D]`` or
            ``[sequences, bins, D]``.
        exact: Further events of the same sequences, whose times are known. They are not among the
            counts. Those before the first edge are history.
        type_names: The names of the types, in order.
        imported: Shaped like ``counts``: further events that came from elsewhere, such as imported
            cases. They trigger others, and are not scored.

    Example:
        >>> counts = th.Counts([0, 1, 3], [[2, 0], [0, 1]])
        >>> len(counts), counts.middles.times.tolist()
        (3, [0.5, 0.5, 2.0])
    """

    outline: Events = None  # type: ignore[assignment]

    def __init__(
        self,
        edges: ArrayLike,
        counts: ArrayLike,
        exact: Events | None = None,
        type_names: Sequence[str] | None = None,
        imported: ArrayLike | None = None,
    ) -> None:
        edges, table = _checked_edges(edges), finite_array("counts", counts)
        if table.ndim not in (1, 2, 3) or not table.size:
            raise ValueError(f"counts has shape {list(table.shape)}. Give [bins, D], say.")
        require_counts("counts", table)
        others = 0 * table if imported is None else finite_array("imported", imported)
        if others.shape != table.shape:
            raise ValueError(f"imported has shape {list(others.shape)}. Give that of counts.")
        require_counts("imported", others)
        table = table[:, None] if table.ndim == 1 else table
        table = table[None] if table.ndim == 2 else table
        if table.shape[1] != len(edges) - 1:
            raise ValueError(
                f"counts has {table.shape[1]} bins and edges has {len(edges)} entries. Give one "
                "edge more than bins, and counts as [bins, D] or [sequences, bins, D]."
            )
        if type_names is None and isinstance(exact, Events) and exact.num_types == table.shape[2]:
            type_names = exact.type_names
        blank = Events([], None, edges[0], edges[-1], table.shape[2], type_names=type_names)
        others = others.reshape(table.shape)
        ids, bins, types = cells = (table + others).nonzero()
        rows = Rows(edges[bins], edges[bins + 1], types, ids, table[cells], others[cells])
        frame = blank.select(np.zeros(len(table), np.int64))
        if exact is not None:
            own = _singly(*_exact_columns(exact, frame))
            rows = Rows(*(np.concatenate(pair) for pair in zip(rows, own, strict=True)))
            frame = frame.replace(unit=exact.unit, origin=exact.origin)
        self._hold(frame, rows, edges)

    @classmethod
    def censor(cls, events: Events, edges: ArrayLike, bins: ArrayLike = True) -> "Counts":
        """Count events in bins, forgetting their exact times.

        Args:
            events: The events to count.
            edges: ``[bins + 1]``. Bins are cut to each sequence's window. Events outside them, and
                history, stay exact.
            bins: Which bins forget their times: one flag for all, ``[bins]`` or
                ``[sequences, bins]``. Events in the other bins stay exact.

        Example:
            >>> counts = th.Counts.censor(th.Events([0.2, 0.7, 1.5], end=2), [0, 1, 2])
            >>> counts.bins.table.flatten().tolist()
            [2.0, 1.0]
        """
        events, edges = _on_cpu(events), _checked_edges(edges)
        size, flags = (events.num_sequences, len(edges) - 1), as_numpy(bins)
        if flags.dtype != bool or flags.shape not in (size[2:], size[1:], size):
            raise ValueError(f"bins must be true or false, with shape {list(size[1:])} or {size}.")
        times, ids = events.times.numpy(), events.sequence_ids.numpy()
        # An event at the window's very end belongs to the bin that ends there.
        inner = np.where(times == events.ends.numpy()[ids], np.nextafter(times, -np.inf), times)
        places = (np.searchsorted(edges, inner, "right") - 1).clip(0, size[1] - 1)
        is_hidden = np.broadcast_to(flags, size)[ids, places] & events.scored.numpy()
        is_hidden &= (edges[0] <= inner) & (inner < edges[-1])
        lows, highs = (np.where(is_hidden, edges[places + n], times) for n in (0, 1))
        inside = edges[(edges > events.start) & (edges < events.end)]
        return cls._within(events, lows, highs, np.hstack([events.start, inside, events.end]))

    @classmethod
    def from_rounded(cls, events: Events, resolution: float, rounding: str = "down") -> "Counts":
        """Treat rounded timestamps as intervals. The windows grow to hold those intervals.

        Args:
            events: The events, with their times as recorded.
            resolution: The clock's tick, in the events' unit.
            rounding: ``"down"``, as most clocks and all dates do, ``"nearest"`` or ``"up"``.

        Example:
            >>> counts = th.Counts.from_rounded(th.Events([0.0, 0.0, 3.0]), resolution=1.0)
            >>> counts.highs.tolist()
            [1.0, 1.0, 4.0]
        """
        if rounding not in ROUNDINGS:
            raise ValueError(f"rounding={rounding!r} is not known. Use one of {list(ROUNDINGS)}.")
        events, width = _on_cpu(events), positive_number("resolution", resolution)
        times, ids, scored = (x.numpy() for x in (events.times, events.sequence_ids, events.scored))
        gaps = np.diff(times, prepend=-np.inf)
        slack = 1e-6 * width + 4 * np.spacing(np.abs(times))
        is_apart = (gaps == 0) | (gaps >= width - slack) | (np.diff(ids, prepend=-1) > 0)
        fix = f"The event before it is nearer than resolution={width:g}. Give the clock's own tick."
        require("times", times, is_apart | ~scored, fix)
        lows = times - scored * width * ROUNDINGS[rounding]
        highs = times + scored * width * (1 - ROUNDINGS[rounding])
        starts, ends = events.starts.numpy().copy(), events.ends.numpy().copy()
        is_open = scored & (events.first_scored == events.offsets[:-1]).numpy()[ids]  # no history
        np.minimum.at(starts, ids[is_open], lows[is_open])
        np.maximum.at(ends, ids, highs)
        grown = events.replace(starts=torch.from_numpy(starts), ends=torch.from_numpy(ends))
        return cls._within(grown, lows, highs)

    @classmethod
    def from_intervals(
        cls, lows: ArrayLike, highs: ArrayLike, types: ArrayLike | None = None, **options: Any
    ) -> "Counts":
        """Build from one interval for each event. Where its ends are equal, the time is known.

        Args:
            lows, highs: Where each event's interval begins and ends.
            types, options: As in `Events`. Give the window's ``start`` and ``end``.

        Example:
            >>> th.Counts.from_intervals([0, 1.5], [2, 1.5], start=0, end=3)
            Counts(1 exact of 2 events, 1 types, 1 sequences, on [0, 3])
        """
        lows = number_column("lows", lows)
        highs = number_column("highs", highs, len(lows))
        require("highs", highs, highs >= lows, "An interval cannot end before it begins.")
        marks = {**options.pop("marks", {}), "$low": lows, "$high": highs}
        events = Events((lows + highs) / 2, types, marks=marks, resolution=0, **options)
        events.require_known_windows()
        return cls._within(events, *(events.marks.pop(name).numpy() for name in ("$low", "$high")))

    @classmethod
    def of_rows(cls, frame: Events, rows: Rows, edges: Array | None = None) -> "Counts":
        """Unchecked. ``frame`` gives the windows, names and marks. Uneven bins need ``edges``."""
        made = object.__new__(cls)
        made._hold(frame, rows, edges)
        return made

    def window(self, start: float, end: float) -> "Counts":
        """Score only the bins within ``[start, end]``. Earlier ones stay as history; later ones go.

        Args:
            start, end: The new window.

        Example:
            >>> len(th.Counts([0, 1, 2, 3], [5, 6, 7]).window(1, 2))
            11
        """
        outline = self.bins.window(start, end).outline
        is_kept = self._rows.lows < outline.end - self.bins.slack
        marks = {name: values[torch.from_numpy(is_kept)] for name, values in self._marks.items()}
        rows, edges = Rows(*(own[is_kept] for own in self._rows)), self.bins.edges.numpy()
        return self.of_rows(outline.replace(marks=marks), rows, edges[edges <= outline.end])

    def select(self, sequences: ArrayLike) -> "Counts":
        """Return the sequences with these indices, in this order."""
        outline, owners = self.outline.select(sequences), self._rows.sequences
        order = owners.argsort(stable=True)
        groups = np.split(order, np.searchsorted(owners[order], range(1, self.num_sequences)))
        places = [groups[own] for own in as_numpy(sequences).reshape(-1)]
        index, ids = np.concatenate(places), np.repeat(range(len(places)), list(map(len, places)))
        rows = Rows(*(own[index] for own in self._rows))._replace(sequences=ids)
        marks = {name: values[index] for name, values in self._marks.items()}
        return self.of_rows(outline.replace(marks=marks), rows, self._edges)

    def cut(self, share: float) -> tuple["Counts", "Counts"]:
        edge = self.bins.cut(share)[0].end
        return self.until(edge), self.window(edge, self.end)

    def intervals(self) -> "Counts":
        return self

    def binned(self, device: torch.device) -> Bins:
        return self.bins.to(device)

    def named_columns(self) -> dict[str, Any]:
        return self.middles.named_columns() | {"lows": self.lows, "highs": self.highs}

    @property
    def is_coarse(self) -> bool:
        return True

    @property
    def counts(self) -> torch.Tensor:
        rows = self._rows
        numbers = rows.numbers * (rows.lows >= self.outline.starts.numpy()[rows.sequences])
        return torch.from_numpy(np.bincount(rows.types, numbers, self.num_types)).long()

    @cached_property
    def bins(self) -> Bins:
        """The counts as one table, which needs every event to lie in a bin that all types share."""
        rows, outline, edges = self._rows, self.outline, self._edges
        if (rows.lows == rows.highs).any():
            raise ValueError("Some events have exact times, which bins cannot use. Use MCEM.")
        if edges is None:
            count = round((outline.end - outline.start) / (rows.highs - rows.lows).min())
            _require_few_cells(count, outline)
            edges = np.linspace(outline.start, outline.end, count + 1)
        _require_few_cells(len(edges) - 1, outline)
        slack = SLACK * np.diff(edges).min() + 4 * np.spacing(np.abs(edges).max())
        places = (np.searchsorted(edges, rows.lows + slack, "right") - 1).clip(0, len(edges) - 2)
        misses = np.maximum(abs(edges[places] - rows.lows), abs(edges[places + 1] - rows.highs))
        if (misses > slack).any():
            raise ValueError(
                f"The bin from {rows.lows[misses.argmax()]:.10g} does not line up with the others. "
                "Give all types and sequences the same edges, or use MCEM."
            )
        size = (outline.num_sequences, len(edges) - 1, outline.num_types)
        cells = np.ravel_multi_index((rows.sequences, places, rows.types), size)
        table, imported = (
            torch.from_numpy(np.bincount(cells, own, np.prod(size)).astype(float)).view(size)
            for own in (rows.numbers, rows.imported)
        )
        grid = torch.from_numpy(edges)
        middles = grid[:-1] + grid.diff() / 2
        is_in = (middles > outline.starts[:, None]) & (middles < outline.ends[:, None])
        return Bins(grid, table, imported, is_in[..., None].expand(size), outline)

    @property
    def can_be_placed(self) -> bool:
        """Whether each event can get a time of its own, as `trainers.MCEM` needs."""
        return len(self) <= MAX_EVENTS and not self._rows.imported.any()

    @property
    def lows(self) -> Array:
        """``[N]``, where each event's interval begins."""
        return self._one_by_one[0]

    @property
    def highs(self) -> Array:
        """``[N]``, where each event's interval ends. It equals `lows` where the time is known."""
        return self._one_by_one[1]

    @property
    def middles(self) -> Events:
        """The events at the middles of their intervals, with their windows, types and marks."""
        return self._one_by_one[2]

    def placed(self, times: Array) -> Events:
        """The events, if each lies at its entry of ``times``."""
        own = self.middles
        order = torch.from_numpy(np.argsort(times, kind="stable"))
        if own.num_sequences > 1:
            order = order[own.sequence_ids[order].argsort(stable=True)]
        return own.take(order).replace(times=torch.from_numpy(times)[order])

    def at_shares(self, shares: Array) -> Array:
        """``[N]``, the times at these shares of the way through each interval."""
        last = np.nextafter(self.highs, self.lows)
        return np.minimum(self.lows + shares * (self.highs - self.lows), last)

    def __len__(self) -> int:
        return int(self._rows.numbers.sum() + self._rows.imported.sum())

    def __repr__(self) -> str:
        known = int(self._rows.numbers[self._rows.lows == self._rows.highs].sum())
        return f"Counts({known} exact of {len(self)} {repr(self.outline).partition(' ')[2]}"

    @classmethod
    def _within(
        cls, events: Events, lows: Array, highs: Array, edges: Array | None = None
    ) -> "Counts":
        ids = events.sequence_ids.numpy()
        starts = np.where(events.scored.numpy(), events.starts.numpy()[ids], -np.inf)
        lows, highs = (x.clip(starts, events.ends.numpy()[ids]) for x in (lows, highs))
        return cls.of_rows(events, _singly(lows, highs, events.types.numpy(), ids), edges)

    def _hold(self, frame: Events, rows: Rows, edges: Array | None) -> None:
        self._rows, self._edges, self._marks = rows, edges, frame.marks
        blank = frame.outline.replace(marks={})
        self.outline = blank.replace(start_was_given=True, end_was_given=True, given_resolution=0.0)

    @cached_property
    def _one_by_one(self) -> tuple[Array, Array, Events]:
        if not self.can_be_placed:
            excess = f"add up to {len(self):.3g} events, past the limit of {MAX_EVENTS:,} that get"
            fault = excess if len(self) > MAX_EVENTS else "hold imported events, which cannot get"
            raise ValueError(
                f"The counts {fault} times of their own. Fit them by bins, with "
                "th.trainers.Newton(th.losses.BinnedNLL()), or trainer=newton loss=binned_nll."
            )
        owners = np.repeat(np.arange(len(self._rows.lows)), self._rows.numbers.astype(np.int64))
        lows, highs, types, sequences = (own[owners] for own in self._rows[:4])
        middles = lows + (highs - lows) / 2
        order = np.lexsort((lows, middles, sequences))  # so the events of one bin lie together
        lengths = np.bincount(sequences, minlength=self.num_sequences)
        events = self.outline.replace(
            times=torch.from_numpy(middles[order]),
            types=torch.from_numpy(types[order].astype(np.int64)),
            marks={name: values[order] for name, values in self._marks.items()},
            offsets=torch.from_numpy(np.append(0, lengths.cumsum())),
        )
        return lows[order], highs[order], events


def require_counts(name: str, counts: Array) -> None:
    """Raise unless they are whole numbers, whose sum float64 holds exactly."""
    if len(wrong := np.argwhere((counts < 0) | (counts % 1 != 0))):
        place = wrong[0].tolist()
        raise ValueError(
            f"{name} has the value {counts[tuple(place)]} in row {place[counts.ndim // 3]}, at "
            f"{place}. A count is a whole number from 0."
        )
    if counts.sum() > MAX_TOTAL:
        raise ValueError(
            f"{name} add up to {counts.sum():.3g} events, past the limit of {MAX_TOTAL:.0e}. Check "
            "that they count events."
        )


def _singly(lows: Array, highs: Array, types: Array, sequences: Array) -> Rows:
    ones, zeros = (np.broadcast_to(number, len(lows)) for number in (1.0, 0.0))
    return Rows(lows, highs, types, sequences, ones, zeros)


def _require_few_cells(bins: int, outline: Events) -> None:
    if (cells := bins * outline.num_sequences * outline.num_types) > MAX_CELLS:
        raise ValueError(
            f"The table would hold {cells:.3g} counts, past the limit of {MAX_CELLS:,}. Use wider "
            "bins, or MCEM."
        )


def _checked_edges(edges: Any) -> Array:
    array = finite_array("edges", edges)
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(f"edges has shape {list(array.shape)}. Give one list of two or more.")
    fix = "That is not above the edge before it, so bins overlap or are empty. Make edges rise."
    require("edges", array, np.diff(array, prepend=-np.inf) > 0, fix)
    return array


def _on_cpu(events: Any) -> Events:
    if not isinstance(events, Events):
        raise ValueError(f"A {type(events).__name__} is no Events. Wrap it in th.Events(...).")
    return events.to("cpu")


def _exact_columns(exact: Events, frame: Events) -> tuple[Array, Array, Array, Array]:
    exact = _on_cpu(exact).with_types(frame.type_names)
    if exact.num_sequences != frame.num_sequences or exact.marks:
        raise ValueError(
            f"exact has {exact.num_sequences} sequences and the marks {list(exact.marks)}. It "
            f"needs the {frame.num_sequences} sequences of counts, and no marks."
        )
    times = exact.times.numpy()
    require("exact", times, times <= frame.end, "That is after the last edge. Add a bin.")
    return times, times, exact.types.numpy(), exact.sequence_ids.numpy()
