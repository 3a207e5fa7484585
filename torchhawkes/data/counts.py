"""Events whose times are known only up to an interval."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.checks import as_numpy, finite_array, positive_number, require
from torchhawkes.data.events import Events

Array = NDArray[Any]

MAX_EVENTS = 50_000_000
ROUNDINGS = {"down": 0.0, "nearest": 0.5, "up": 1.0}  # the share of the interval before the stamp


class Counts:
    """Numbers of events in bins, for `trainers.MCEM`. A bin includes its left edge.

    Args:
        edges: ``[bins + 1]``, rising and evenly spaced or not. They span the window.
        counts: ``[bins]``, ``[bins, D]`` or ``[sequences, bins, D]``.
        exact: Further events of the same sequences, whose times are known. They are not among
            the counts. Those before the first edge are history.
        type_names: The names of the types, in order.

    Attributes:
        lows, highs: ``[N]``, each event's interval. They are equal where the time is known.
        middles: The events at the middles of those, with their windows, types and marks.

    Example:
        >>> counts = Counts([0, 1, 3], [[2, 0], [0, 1]])
        >>> len(counts), counts.middles.times.tolist()
        (3, [0.5, 0.5, 2.0])
    """

    def __init__(
        self, edges: Any, counts: Any, exact: Events | None = None, type_names: Any = None
    ) -> None:
        edges, table = _checked_edges(edges), finite_array("counts", counts)
        if table.ndim not in (1, 2, 3) or not table.size:
            raise ValueError(f"counts has shape {list(table.shape)}. Give [bins, D], say.")
        require_counts("counts", table)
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
        ids, bins, types = cells = table.nonzero()
        rows = (edges[bins], edges[bins + 1], types, ids)
        columns = [np.repeat(column, table[cells].astype(np.int64)) for column in rows]
        frame = blank.select(np.zeros(len(table), np.int64))
        if exact is not None:
            own = _exact_columns(exact, frame)
            columns = [np.concatenate(pair) for pair in zip(columns, own, strict=True)]
            frame = frame.replace(unit=exact.unit, origin=exact.origin)
        self._hold(frame, *columns)

    @classmethod
    def censor(cls, events: Events, edges: Any, bins: Any = True) -> "Counts":
        """``events``, with the times forgotten in those ``bins`` that are true.

        Args:
            edges: ``[bins + 1]``. Bins are cut to each sequence's window. Events outside them,
                and history, stay exact.
            bins: One flag, ``[bins]`` or ``[sequences, bins]``.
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
        return cls._within(events, *(np.where(is_hidden, edges[places + n], times) for n in (0, 1)))

    @classmethod
    def from_rounded(cls, events: Events, resolution: float, rounding: str = "down") -> "Counts":
        """Events whose timestamps were rounded. The windows grow to hold their intervals.

        Args:
            resolution: The clock's tick, in the events' unit.
            rounding: ``"down"``, as most clocks and all dates do, ``"nearest"`` or ``"up"``.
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
    def of_intervals(
        cls, frame: Events, lows: Array, highs: Array, types: Array, sequences: Array
    ) -> "Counts":
        """One row for each event, unchecked. ``frame`` gives the windows, names and marks."""
        made = object.__new__(cls)
        made._hold(frame, lows, highs, types, sequences)
        return made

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
        return len(self.lows)

    def __repr__(self) -> str:
        known = np.count_nonzero(self.lows == self.highs)
        return f"Counts({known} exact of {repr(self.middles).removeprefix('Events(')}"

    @property
    def num_types(self) -> int:
        return self.middles.num_types

    @property
    def num_sequences(self) -> int:
        return self.middles.num_sequences

    @property
    def type_names(self) -> list[str]:
        return self.middles.type_names

    @classmethod
    def _within(cls, events: Events, lows: Array, highs: Array) -> "Counts":
        ids = events.sequence_ids.numpy()
        starts = np.where(events.scored.numpy(), events.starts.numpy()[ids], -np.inf)
        bounds = (x.clip(starts, events.ends.numpy()[ids]) for x in (lows, highs))
        return cls.of_intervals(events, next(bounds), next(bounds), events.types.numpy(), ids)

    def _hold(
        self, frame: Events, lows: Array, highs: Array, types: Array, sequences: Array
    ) -> None:
        middles = lows + (highs - lows) / 2
        order = np.lexsort((lows, middles, sequences))  # so the events of one bin lie together
        lengths = np.bincount(sequences, minlength=frame.num_sequences)
        self.lows, self.highs = lows[order], highs[order]
        self.middles = frame.replace(
            times=torch.from_numpy(middles[order]),
            types=torch.from_numpy(types[order].astype(np.int64)),
            marks={name: values[order] for name, values in frame.marks.items()},
            offsets=torch.from_numpy(np.append(0, lengths.cumsum())),
            end_was_given=True,
        )


def require_counts(name: str, counts: Array) -> None:
    """Raise unless they are whole numbers, and few enough to place one by one."""
    if len(wrong := np.argwhere((counts < 0) | (counts % 1 != 0))):
        place = wrong[0].tolist()
        raise ValueError(
            f"{name} has the value {counts[tuple(place)]} in row {place[counts.ndim // 3]}, at "
            f"{place}. A count is a whole number from 0."
        )
    if counts.sum() > MAX_EVENTS:
        raise ValueError(
            f"{name} add up to {counts.sum():.3g} events, past the limit of {MAX_EVENTS:,}. Each "
            "gets a time of its own, so use a shorter window."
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


def _exact_columns(exact: Events, frame: Events) -> tuple[Array, ...]:
    exact = _on_cpu(exact).with_types(frame.type_names)
    if exact.num_sequences != frame.num_sequences or exact.marks:
        raise ValueError(
            f"exact has {exact.num_sequences} sequences and the marks {list(exact.marks)}. It "
            f"needs the {frame.num_sequences} sequences of counts, and no marks."
        )
    times = exact.times.numpy()
    require("exact", times, times <= frame.end, "That is after the last edge. Add a bin.")
    return times, times, exact.types.numpy(), exact.sequence_ids.numpy()
