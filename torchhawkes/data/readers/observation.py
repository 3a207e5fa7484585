"""When each sequence was observed: from the options, from columns, or from a second table."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchhawkes.core.checks import whole_number
from torchhawkes.data.readers import labels, sources
from torchhawkes.data.readers.dialect import Column, Dialect, Wanted, listed
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.times.clock import Clock

MAX_SEQUENCES = 100_000_000


@dataclasses.dataclass
class Observation:
    """See `read_events` for the arguments. Give it each piece of the table, and then `settle`."""

    clock: Clock
    dialect: Dialect
    time: Any
    sequence: Column | None
    start: Any = None
    end: Any = None
    windows: Any = None
    num_sequences: int | None = None

    def __post_init__(self) -> None:
        self.bounds = {"start": self.start, "end": self.end}
        self.found: list[pl.DataFrame] = []  # a row for each sequence: its name and its readings
        self.listed: list[str] = []  # the names of the sequences, some perhaps with no row
        if self.num_sequences is not None:
            self.num_sequences = whole_number("num_sequences", self.num_sequences)
            if self.num_sequences > MAX_SEQUENCES:
                raise ValueError(f"num_sequences is past the limit of {MAX_SEQUENCES:,}.")

    def events_in(self, table: Table) -> tuple[Table, pl.Series]:
        """The rows that are events, and their readings. Windows in its columns are noted."""
        keys = {name: key for name, key in self.bounds.items() if table.has(key)}
        keys = {} if self.windows is not None else keys
        if table.lists and table.lists[0] == "sequence":
            self.listed = table.lists[1]
        # A row with a window and no time stands for a sequence with no events.
        readings = self.clock.read(table, "time", self.time, optional=bool(keys))
        if keys:
            self._note(table, keys, self.sequence)
        if not readings.has_nulls():
            return table, readings
        for key in listed(self.time):  # but not one with a part of a time
            cells = table.column("time", key, optional=True)
            table.require(cells, readings.is_not_null() | cells.is_null(), "Fill in the rest.")
        return table.filter(readings.is_not_null()), readings.drop_nulls()

    def settle(self, names: list[str], first: Any) -> tuple[NDArray[np.int64], int, Any, Any]:
        """Set the clock's origin, given the sequences that have events and the ``first`` reading.

        Returns:
            The place of each of ``names`` among all the sequences, the number of those, and their
            starts and ends. Each of the last two is None, one number, or one for each.
        """
        if self.windows is not None:
            self._read_windows()
        known = self._known()
        columns = [name for name in self.bounds if name in known.columns]
        first = min(first, known["start"].sort()[0]) if "start" in columns else first
        self.clock.set_origin(None if "start" in columns else self.start, first)
        ends: dict[str, Any] = {
            name: self.clock.bound(name, x)
            for name, x in self.bounds.items()
            if name not in columns
        }
        places, every = np.arange(len(names)), names
        if columns or self.listed:
            places, every = labels.in_order([*names, *self.listed, *known["name"]])
            rows = pl.DataFrame({"name": every}).join(known, "name", "left", maintain_order="left")
            for name in columns:
                if rows[name].has_nulls():
                    lacking = rows.filter(rows[name].is_null())["name"][0]
                    raise ValueError(f"The sequence {lacking!r} has no window. Add it to windows.")
                ends[name] = self.clock.times(rows[name])
        count = self.num_sequences or len(every)
        if count < len(every) or (columns and count > len(every)):
            raise ValueError(
                f"num_sequences={count}, but there are {len(every)} sequences"
                f"{' with a window' * bool(columns)}. Leave it out."
            )
        if count > len(names) and any(own is None for own in ends.values()):
            raise ValueError("A sequence with no events needs a window. Pass both start and end.")
        return places[: len(names)], count, ends["start"], ends["end"]

    def _read_windows(self) -> None:
        if self.sequence is None:
            raise ValueError("windows is a table of sequences. Name their column with sequence=.")
        key = self.sequence if isinstance(self.sequence, str) else 0
        own = Dialect(encoding=self.dialect.encoding, decimal=self.dialect.decimal)
        is_placed = isinstance(self.sequence, int) and self.start is None
        own.format = self.dialect.format
        table = sources.read_table(self.windows, Wanted([1 if is_placed else key], (), [key]), own)
        keys: dict[str, Any] = {}
        for place, (name, given) in enumerate(self.bounds.items(), 1):
            if table.has(given or name):
                keys[name] = given or name
            elif given is None and is_placed and place < table.frame.width:
                keys[name] = place
        if not keys and None in self.bounds.values():
            raise ValueError(
                f"{table.source} has no column named start or end. Name the ones that hold the "
                f"windows, as in start={table.name(table.frame.width - 1)!r}."
            )
        self.listed = table.labels("sequence", key)[1]
        self._note(table, keys, key)

    def _note(self, table: Table, keys: dict[str, Any], sequence: Column | None) -> None:
        indices, names = pl.repeat(0, len(table.frame), eager=True), ["0"]
        if sequence is not None:
            indices, names = table.labels("sequence", sequence)
        own = {name: self.clock.read(table, name, key) for name, key in keys.items()}
        frame = pl.DataFrame({"name": pl.Series(names).gather(indices), **own})
        if len(own) == 2:
            is_ordered = frame.select(pl.col("start") <= pl.col("end")).to_series().to_numpy()
            table.require_rows(keys["end"], is_ordered, "That is before the start. Swap the two.")
        for name, key in keys.items():
            is_same = frame.select(pl.col(name) == pl.col(name).first().over("name")).to_series()
            fix = f"An earlier row of this sequence has another {name}. Give it one window."
            table.require_rows(key, is_same.to_numpy(), fix)
        self.found.append(frame.unique())

    def _known(self) -> pl.DataFrame:
        blank = pl.DataFrame(schema={"name": pl.String})
        known = pl.concat(self.found or [blank], how="vertical_relaxed").unique()
        if len(twice := known["name"].filter(known["name"].is_duplicated())):
            raise ValueError(f"The sequence {twice[0]!r} has two windows. Give it one.")
        return known
