"""From a file of any size to an event store, in a stream."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.data.columns import MAX_TYPES, default_names
from torchhawkes.data.readers.reading import Bound, Column, listed, read_types, reading_options
from torchhawkes.data.store import store_files
from torchhawkes.data.store.sorting import Rows
from torchhawkes.data.store.store import Store
from torchhawkes.data.totals import Ranges, widest

if TYPE_CHECKING:  # polars is imported on use
    from torchhawkes.data.readers.clock import Clock
    from torchhawkes.data.readers.tables import Table

PIECE_BYTES = 1 << 24
BILLION = 10**9


def convert(
    path: Any,
    out: str | os.PathLike[str],
    time: Column | Sequence[Column] = "time",
    type: Column | None = None,
    sequence: Column | None = None,
    marks: Sequence[Column] = (),
    unit: str = "day",
    *,
    start: Bound = None,
    end: Bound = None,
    type_names: Sequence[str] | None = None,
    where: str | Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Store:
    """Write the events that `read_events` would give as a `Store` in the new folder ``out``.

    Rows may come in any order. Memory grows only with the number of sequences and types. While it
    runs, it needs disk space of up to eight times the store's.
    """
    from tqdm.auto import tqdm

    from torchhawkes.data.readers import filters, sources

    (dialect, clock), keys = reading_options(unit, options), listed(marks)
    labels = [key for key in (type, sequence) if key is not None]
    is_plain = not (clock.format or clock.epoch or where or len(listed(time)) > 1)
    numbers = (listed(time) + keys) * is_plain
    tables = sources.read_pieces(path, listed(time)[0], dialect, numbers, labels, PIECE_BYTES)
    shown = {"unit_scale": True, "unit": " rows", "delay": 2, "leave": False}
    with store_files.new_folder(Path(out).expanduser(), overwrite) as folder:
        draft = _Draft(folder, clock, time, type, sequence, keys, type_names)
        with tqdm(desc="Reading", disable=not progress, **shown) as bar:
            for table in tables:
                draft.add(filters.apply(table, where, clock))
                bar.update(table.frame.height)
        if not draft.rows.size:
            raise ValueError(f"where={where!r} leaves no row of {table.source}. Loosen it.")
        with tqdm(desc="Writing", total=draft.rows.size, disable=not progress, **shown) as bar:
            draft.finish(start, end, bar.update)
    return Store(out)


class _Labels:
    """A column's distinct values, numbered as they come, since their order is known only later."""

    def __init__(self, argument: str, key: Column | None) -> None:
        self.argument, self.key, self.numbers = argument, key, dict[str, int]()
        self.is_float = False

    def add(self, table: Table) -> Any:
        if self.key is None:
            return 0
        indices, names = table.labels(self.argument, self.key)
        self.is_float = table.frame.dtypes[table.position(self.argument, self.key)].is_float()
        if self.is_float:  # a piece of whole numbers alone would spell them differently
            names = [repr(float(name)) for name in names]
        numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
        return np.array(numbers, np.int64)[indices.to_numpy()]

    def in_order(self) -> tuple[NDArray[np.int64], list[str]]:
        """Each number's place among the sorted names, and those."""
        import polars as pl

        from torchhawkes.data.readers.tables import Table

        if self.key is None:
            return np.zeros(1, np.int64), default_names(1)
        cells = pl.Series(list(self.numbers)).cast(pl.Float64 if self.is_float else pl.String)
        places, names = Table("", cells.to_frame(), None, lambda: cells).labels("", 0)
        return places.to_numpy().astype(np.int64), names


class _Draft:
    """The rows as they were read. A date is kept as whole seconds and the nanoseconds left."""

    def __init__(
        self,
        folder: Path,
        clock: Clock,
        time: Any,
        type: Column | None,
        sequence: Column | None,
        marks: list[Column],
        type_names: Sequence[str] | None,
    ) -> None:
        self.folder, self.clock, self.time, self.type_names = folder, clock, time, type_names
        self.types, self.sequences = _Labels("type", type), _Labels("sequence", sequence)
        self.marks = {str(key): key for key in marks}
        fields = [("times", "f8"), ("rest", "i4"), ("types", "i4"), ("sequences", "i8")]
        self.rows = Rows(
            folder / "rows", fields + [(f"mark_{n}", "f8") for n in range(len(self.marks))]
        )
        self.ranges: Ranges = {}
        self.first: Any = None

    def add(self, table: Table) -> None:
        import polars as pl

        from torchhawkes.data.readers.tables import evaluate

        if not table.frame.height:
            return
        readings = self.clock.read(table, "time", self.time)
        least: Any = readings.min()
        self.first = least if self.first is None else min(self.first, least)
        block = np.zeros(len(readings), self.rows.kind)
        if self.clock.has_dates:
            block["rest"] = evaluate(readings, pl.first() % BILLION).cast(int).to_numpy()
            readings = evaluate(readings, pl.first() // BILLION).cast(int)
        block["times"], block["sequences"] = readings.to_numpy(), self.sequences.add(table)
        if self.type_names is None or self.types.key is None:
            block["types"] = self.types.add(table)
        else:
            block["types"] = read_types(table, self.types.key, self.type_names)[0]
        if len(self.types.numbers) > MAX_TYPES:
            raise ValueError(
                f"Column {self.types.key!r} has more than {MAX_TYPES:,} distinct values, the limit "
                "of types. Name a column with fewer."
            )
        for n, (name, key) in enumerate(self.marks.items()):
            cells = table.column("marks", key)
            values = table.numbers(cells, "Marks must be finite numbers.").to_numpy()
            block[f"mark_{n}"] = values
            self.ranges = widest([self.ranges, {name: (float(values.min()), float(values.max()))}])
        self.rows.append(block)

    def finish(self, start: Bound, end: Bound, tick: Any) -> None:
        """Put the rows in order, and write the store."""
        clock = self.clock
        clock.set_origin(start, self.first)
        bounds = clock.bound("start", start), clock.bound("end", end)
        if self.type_names is None:
            types, names = self.types.in_order()
        else:
            types, names = np.arange(len(self.type_names)), list(self.type_names)
        sequences = self.sequences.in_order()[0]
        unit = clock.unit if clock.has_dates else None
        outline = store_files.outline(names, self.marks, unit, clock.origin)

        def settled(block: NDArray[Any]) -> NDArray[Any]:
            block["types"] = types[block["types"]]
            block["sequences"] = sequences[block["sequences"]]
            block["times"] = self._on_axis(block)
            return block

        self.rows.change(settled)
        lengths, counts = np.zeros(len(sequences), np.int64), np.zeros(len(names), np.int64)

        def blocks() -> Iterator[Any]:
            for block in self.rows.in_order():
                np.add.at(lengths, block["sequences"], 1)
                scored = slice(None) if bounds[0] is None else block["times"] >= bounds[0]
                np.add.at(counts, block["types"][scored], 1)
                tick(len(block))
                yield block

        store_files.write(self.folder, blocks(), self.rows.size, outline)
        self.rows.path.unlink()
        windows = _windows(self.folder, np.append(0, lengths.cumsum()), *bounds)
        store_files.describe(self.folder, windows, counts, self.ranges, outline)

    def _on_axis(self, block: NDArray[Any]) -> NDArray[np.float64]:
        import polars as pl

        from torchhawkes.data.readers import dates

        if not self.clock.has_dates:
            return block["times"]
        seconds, rest = (pl.Series(block[name].astype(np.int64)) for name in ("times", "rest"))
        whole = dates.times(seconds, BILLION)
        return self.clock.times(whole + rest.cast(whole.dtype))


def _windows(
    folder: Path, offsets: NDArray[np.int64], start: float | None, end: float | None
) -> dict[str, NDArray[Any]]:
    times = np.load(folder / "times.npy", mmap_mode="r")
    firsts, lasts = times[offsets[:-1]], times[offsets[1:] - 1]
    starts, ends = (
        own if given is None else np.full(len(own), given)
        for own, given in ((firsts, start), (lasts, end))
    )
    if (lasts > ends).any():
        raise ValueError(
            f"end={end} is before the last event ({lasts.max()}). Pass a later end, or none."
        )
    if (starts > ends).any():
        raise ValueError(f"start={starts.max()} is after end={ends.min()}. Pass an earlier start.")
    return {"offsets": offsets, "starts": np.asarray(starts), "ends": np.asarray(ends)}
