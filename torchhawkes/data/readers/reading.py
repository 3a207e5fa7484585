"""Events from a file or a data frame."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from torchhawkes.data.columns import MAX_TYPES
from torchhawkes.data.events import Events

if TYPE_CHECKING:  # polars is imported on use, to keep ``import torchhawkes`` quick
    from torchhawkes.data.readers.clock import Clock
    from torchhawkes.data.readers.sources import Dialect
    from torchhawkes.data.readers.tables import Table

Bound = float | str | date | None
Column = str | int


def read_events(
    path: Any,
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
    **options: Any,
) -> Events:
    """Read one event per row. A row that cannot be read is an error.

    Columns go by name, or by position from 0.

    Args:
        path: Text with any usual separator, Parquet, JSON Lines or .xlsx, compressed or not, or a
            pandas or polars frame. The content decides, not the name.
        time: The column of times: numbers, which are kept as they are, or dates, which become
            ``unit``s since the start. Two columns are the day and the time of day.
        type: The column of types. Its distinct values, sorted, become ``type_names``.
        sequence: The column that tells independent sequences apart.
        marks: Columns of numbers to keep in ``events.marks``.
        unit: For dates, from ``"nanosecond"`` to ``"year"``.
        start: Where the window opens; by default at each sequence's first event.
        end: Where it closes; by default at each sequence's last event. For a column of dates,
            give dates, or numbers in ``unit``s since the first event (since ``start``, if that
            is a date).
        type_names: Every type, in the order wanted, such as ``model.type_names``.
        where: Keep only the rows that meet conditions, such as ``"mag >= 3 and kind == quake"``.

    Keyword Args:
        header: Whether the table's first row holds names. A doubtful row is an error.
        separator, encoding, decimal, sheet: Needed only where the file leaves them in doubt.
        dayfirst: For dates such as 01/02/2024, unless some other row shows it.
        timezone: That of dates that name none, such as ``"Europe/Paris"``. By default UTC.
        format: For other spellings of dates, as in ``strptime``.
        epoch: The times are numbers that count this unit from 1970, and so are dates.
    """
    dialect, clock = reading_options(unit, options)
    keys = listed(marks)
    labels = [key for key in (type, sequence) if key is not None]
    is_plain = not (clock.format or clock.epoch or where or len(listed(time)) > 1)
    table = open_table(path, time, dialect, clock, where, (listed(time) + keys) * is_plain, labels)
    readings = clock.read(table, "time", time)
    clock.set_origin(start, readings.min())
    times, start, end = clock.times(readings), clock.bound("start", start), clock.bound("end", end)
    if end is not None:
        require_rows(table, time, times <= end, "That is after end. Pass a later end, or none.")
    types, type_names = read_types(table, type, type_names)
    columns = {
        str(key): table.numbers(table.column("marks", key), "Marks must be finite numbers.")
        for key in keys
    }
    ids = None if sequence is None else table.labels("sequence", sequence)[0].to_numpy()
    order: Any = slice(None) if readings.is_sorted() else readings.arg_sort().to_numpy()
    events = Events(
        times[order],
        None if types is None else types[order],
        start,
        end,
        marks={name: values.to_numpy()[order] for name, values in columns.items()},
        sequences=None if ids is None else ids[order],
        type_names=type_names,
    )
    return events.replace(unit=clock.unit, origin=clock.origin) if clock.has_dates else events


def listed(keys: Any) -> list[Column]:
    return [keys] if isinstance(keys, str | int) else list(keys)


def reading_options(unit: str, options: dict[str, Any]) -> tuple[Dialect, Clock]:
    from torchhawkes.data.readers.clock import Clock
    from torchhawkes.data.readers.sources import Dialect

    of_file, of_time = ({f.name for f in dataclasses.fields(kind)} for kind in (Dialect, Clock))
    if unknown := set(options) - of_file - of_time:
        raise ValueError(f"{min(unknown)} is no option. Use some of {sorted(of_file | of_time)}.")
    given = [{n: x for n, x in options.items() if n in names} for names in (of_file, of_time)]
    return Dialect(**given[0]), Clock(unit, **given[1])


def open_table(
    path: Any, time: Any, dialect: Dialect, clock: Clock, where: Any, *hints: Sequence[Column]
) -> Table:
    from torchhawkes.data.readers import filters, sources

    table = sources.read_table(path, listed(time)[0], dialect, *hints)
    kept = filters.apply(table, where, clock)
    if not kept.frame.height:
        raise ValueError(f"where={where!r} leaves no row of {table.source}. Loosen it.")
    return kept


def require_rows(table: Table, key: Any, valid: Any, fix: str) -> None:
    """Raise for the first row that is not ``valid``, with its cell in the column ``key``."""
    import polars as pl

    if not np.all(valid):
        table.require(table.column("", listed(key)[0], optional=True), pl.Series(valid), fix)


def read_types(
    table: Table,
    key: Column | None,
    names: Sequence[str] | None,
    fix: str = "Add it to type_names.",
) -> tuple[Any, Sequence[str] | None]:
    """Each row's index among the names of the types, and those."""
    if key is None:
        return None, names
    indices, found = table.labels("type", key)
    if len(found) > MAX_TYPES:
        raise ValueError(
            f"Column {key!r} has {len(found):,} distinct values, past the limit of {MAX_TYPES:,} "
            "types. Name a column with fewer."
        )
    if names is None:
        return indices.to_numpy(), found
    # `write_table` puts an apostrophe before some names.
    wanted = {mark + str(name): n for mark in ("'", "") for n, name in enumerate(names)}
    types = np.array([wanted.get(name, -1) for name in found])[indices.to_numpy()]
    require_rows(table, key, types >= 0, fix)
    return types, names
