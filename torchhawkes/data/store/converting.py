"""From a file of any size to an event store, in a stream."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.typing import PathOrFrame
from torchhawkes.data.fork_safety import fork_safe
from torchhawkes.data.readers import reading
from torchhawkes.data.readers.dialect import Column, listed
from torchhawkes.data.readers.reading import Bound
from torchhawkes.data.store import store_files
from torchhawkes.data.store.sorting import Rows
from torchhawkes.data.store.store import Store
from torchhawkes.data.totals import Ranges, widest
from torchhawkes.data.windows import checked_windows
from torchhawkes.runtime.progress import progress as bar_of

if TYPE_CHECKING:  # polars is imported on use
    from torchhawkes.data.readers.observation import Observation
    from torchhawkes.data.readers.tables import Table

PIECE_BYTES = 1 << 24
BILLION = 10**9


@fork_safe
def convert(
    path: PathOrFrame,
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
    windows: PathOrFrame | None = None,
    num_sequences: int | None = None,
    cut: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Store:
    """Convert a file of events to a `Store` on disk, without loading it whole.

    The store holds the events that `read_events` would give. Rows may come in any order. Memory
    grows only with the number of sequences and types. While it runs, it needs disk space of up to
    eight times the store's.

    Args:
        path: The file to read.
        out: The new folder for the store.
        time, type, sequence, marks, unit: The columns and the unit of time, as in `read_events`.
        start, end, type_names, where, windows, num_sequences, cut: As in `read_events`.
        overwrite: Replace a store that is in ``out`` already.
        progress: Show a progress bar.
        **options: The keyword arguments of `read_events`, such as ``separator``.

    Returns:
        The store, opened.

    Example:
        >>> th.write_table(th.event_table(th.Events([0.5, 1.0, 2.5])), "events.csv")
        >>> th.convert("events.csv", "store", progress=False).load().times.tolist()
        [0.5, 1.0, 2.5]
    """
    from torchhawkes.data.readers import filters, sources
    from torchhawkes.data.readers.observation import Observation

    (dialect, clock), keys = reading.reading_options(unit, options), listed(marks)
    wanted = reading.wanted(clock, where, time, keys, type, sequence)
    tables = sources.read_pieces(path, wanted, dialect, PIECE_BYTES)
    shown = {"unit_scale": True, "unit": " rows"}
    with store_files.new_folder(Path(out).expanduser(), overwrite) as folder:
        first = next(tables)
        type, sequence, type_names = reading.implied(first, type, sequence, type_names)
        observed = Observation(clock, dialect, time, sequence, start, end, windows, num_sequences)
        draft = _Draft(folder, observed, type, keys, type_names)
        with bar_of(None, "Reading", progress, **shown) as bar:
            for table in itertools.chain([first], tables):
                draft.add(filters.apply(table, where, clock))
                bar.update(table.frame.height)
        if not draft.rows.size:
            raise ValueError(f"where={where!r} leaves no event in {first.source}. Loosen it.")
        with bar_of(None, "Writing", progress, total=draft.rows.size, **shown) as bar:
            draft.finish(cut, bar.update)
    return Store(out)


class _Draft:
    """The rows as they were read. A date is kept as whole seconds and the nanoseconds left."""

    def __init__(
        self,
        folder: Path,
        observed: Observation,
        type: Column | None,
        marks: list[Column],
        type_names: Sequence[str] | None,
    ) -> None:
        from torchhawkes.data.readers.labels import Labels

        self.folder, self.observed, self.clock = folder, observed, observed.clock
        self.types, self.sequences = Labels("type", type), Labels("sequence", observed.sequence)
        self.marks, self.type_names = {str(key): key for key in marks}, type_names
        fields = [("times", "f8"), ("rest", "i4"), ("types", "i4"), ("sequences", "i8")]
        self.rows = Rows(
            folder / "rows", fields + [(f"mark_{n}", "f8") for n in range(len(self.marks))]
        )
        self.ranges: Ranges = {}
        self.first: float | None = None

    def add(self, table: Table) -> None:
        import polars as pl

        from torchhawkes.data.readers.labels import read_types, require_few
        from torchhawkes.data.readers.tables import evaluate

        table, readings = self.observed.events_in(table) if table.frame.height else (table, None)
        if readings is None or not len(readings):
            return
        least = cast(float, readings.min())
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
        require_few(self.types.key, len(self.types.numbers))
        for n, key in enumerate(self.marks.values()):
            cells = table.column("marks", key)
            block[f"mark_{n}"] = table.numbers(cells, "Marks must be finite numbers.").to_numpy()
        self.rows.append(block)

    def finish(self, cut: bool, tick: Any) -> None:
        """Put the rows in order, and write the store."""
        clock, (ranks, labels) = self.clock, self.sequences.in_order()
        places, count, start, end = self.observed.settle(labels, self.first)
        starts = np.broadcast_to(-np.inf if start is None else start, count)
        ends, sequences = np.broadcast_to(np.inf if end is None else end, count), places[ranks]
        if self.type_names is None:
            types, names = self.types.in_order()
        else:
            types, names = np.arange(len(self.type_names)), list(self.type_names)
        unit = clock.unit if clock.has_dates else None
        given = {"start_was_given": start is not None, "end_was_given": end is not None}
        outline = store_files.outline(names, self.marks, unit, clock.origin, given)
        lengths, counts = np.zeros(count, np.int64), np.zeros(len(names), np.int64)

        def settled(block: NDArray[Any]) -> NDArray[Any]:
            block["types"] = types[block["types"]]
            block["sequences"] = sequences[block["sequences"]]
            block["times"] = self._on_axis(block)
            is_in = block["times"] <= ends[block["sequences"]]
            if not (cut or is_in.all()):
                late = block["times"][~is_in][0]
                raise ValueError(f"A row has the time {late:.10g}. {reading.AFTER_END}")
            np.add.at(lengths, block["sequences"][is_in], 1)
            return block

        def blocks() -> Iterator[Any]:
            for block in self.rows.in_order():
                tick(len(block))
                block = block[block["times"] <= ends[block["sequences"]]] if cut else block
                np.add.at(counts, block["types"][block["times"] >= starts[block["sequences"]]], 1)
                for n, name in enumerate(self.marks if len(block) else ()):
                    own = float(block[f"mark_{n}"].min()), float(block[f"mark_{n}"].max())
                    self.ranges = widest([self.ranges, {name: own}])
                yield block

        self.rows.change(settled)
        if not lengths.any():
            raise ValueError("Every row is after end. Pass a later end.")
        store_files.write(self.folder, blocks(), int(lengths.sum()), outline)
        self.rows.path.unlink()
        offsets, times = np.append(0, lengths.cumsum()), np.load(self.folder / "times.npy", "r")
        windows = (offsets, *checked_windows(times, offsets, start, end, slice(None)))
        named = dict(zip(("offsets", "starts", "ends"), windows, strict=True))
        store_files.describe(self.folder, named, counts, self.ranges, outline)

    def _on_axis(self, block: NDArray[Any]) -> NDArray[np.float64]:
        import polars as pl

        from torchhawkes.data.readers.times import dates

        if not self.clock.has_dates:
            return block["times"]
        seconds, rest = (pl.Series(block[name].astype(np.int64)) for name in ("times", "rest"))
        whole = dates.times(seconds, BILLION)
        return self.clock.times(whole + rest.cast(whole.dtype))
