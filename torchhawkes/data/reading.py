"""Events from a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torchhawkes.checks import finite_number
from torchhawkes.data.events import Events

if TYPE_CHECKING:  # polars is imported on use, to keep ``import torchhawkes`` quick
    import polars as pl

    from torchhawkes.data.tables import Table

Bound = float | str | date | None


def read_events(
    path: str | os.PathLike[str],
    time: str | int = "time",
    type: str | int | None = None,
    sequence: str | int | None = None,
    marks: Sequence[str | int] = (),
    unit: str = "day",
    *,
    start: Bound = None,
    end: Bound = None,
    header: bool | None = None,
    type_names: Sequence[str] | None = None,
) -> Events:
    """Read one event per row from a CSV, TSV or Parquet file.

    Columns go by name, or by position from 0. A row that cannot be read is an error.

    Args:
        path: The file. Its format and separator are told from its content.
        time: The column of times: numbers, which are kept as they are, or ISO dates and times,
            which become ``unit``s since the start.
        type: The column of types. Its distinct values, sorted, become ``type_names``.
        sequence: The column that tells independent sequences apart.
        marks: Columns of numbers to keep in ``events.marks``.
        unit: For dates, from ``"nanosecond"`` to ``"year"``.
        start: Where the window opens; by default at each sequence's first event.
        end: Where it closes; by default at each sequence's last event. For a column of dates,
            give dates, or numbers in ``unit``s since the first event (since ``start``, if that
            is a date).
        header: Whether the first row holds names. By default it does, unless its time looks
            like a number or a date. A doubtful row is an error.
        type_names: Every type, in the order wanted, such as ``model.type_names``.
    """
    from torchhawkes.data import dates, tables

    unit = dates.unit_name(unit)
    table = tables.read_table(Path(path).expanduser(), time, header)
    cells = table.column("time", time)
    origin: int | None = None
    if _holds_dates(cells):
        counts = dates.nanoseconds(cells)
        table.require(cells, counts.is_not_null(), "Write each time like 2024-03-01T12:00:00.")
        first = cast(int, counts.min())
        origin = dates.instant("start", start) if isinstance(start, str | date) else first
        times = dates.elapsed(counts, origin, unit)
    else:
        times = _numbers(table, cells, "Times must be all finite numbers or all ISO dates.")
    start, end = _bound("start", start, origin, unit), _bound("end", end, origin, unit)
    if end is not None:
        table.require(cells, times <= end, "That is after end. Pass a later end, or leave it out.")
    types, type_names = _types(table, type, type_names)
    events = Events(
        times.to_numpy(),
        types,
        start,
        end,
        marks={
            str(key): _numbers(table, table.column("marks", key), "Marks must be finite numbers.")
            for key in ([marks] if isinstance(marks, str | int) else marks)
        },
        sequences=None if sequence is None else _labels(table.column("sequence", sequence))[0],
        type_names=type_names,
    )
    return events if origin is None else events.replace(unit=unit, origin=dates.as_datetime(origin))


def _holds_dates(cells: pl.Series) -> bool:
    import polars as pl

    if cells.dtype == pl.String:
        return bool(cells.head(1).str.contains(r"^\d{4}-\d\d-")[0])
    return cells.dtype in (pl.Date, pl.Datetime)


def _numbers(table: Table, cells: pl.Series, fix: str) -> pl.Series:
    import polars as pl

    if not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        raise ValueError(f"{table.path}: column {cells.name!r} has type {cells.dtype}. {fix}")
    numbers = cells.cast(pl.Float64, strict=False)
    table.require(cells, numbers.is_finite(), fix)
    return numbers


def _bound(name: str, value: Bound, origin: int | None, unit: str) -> float | None:
    import polars as pl

    from torchhawkes.data import dates

    if value is None:
        return None
    if origin is None or not isinstance(value, str | date):
        return finite_number(name, value)
    return dates.elapsed(pl.Series([dates.instant(name, value)], dtype=pl.Int128), origin, unit)[0]


def _labels(cells: pl.Series) -> tuple[Any, list[str]]:
    """Each cell's index among the distinct labels, which sort as numbers if they all are."""
    import polars as pl

    text = cells.cast(pl.String)
    names = text.unique().sort()
    numbers = names.cast(pl.Float64, strict=False)
    if not numbers.has_nulls():
        names = names.gather(numbers.rank("ordinal").arg_sort())
    return text.cast(pl.Enum(names)).to_physical().to_numpy(), names.to_list()


def _types(
    table: Table, key: str | int | None, names: Sequence[str] | None
) -> tuple[Any, Sequence[str] | None]:
    import polars as pl

    if key is None:
        return None, names
    cells = table.column("type", key)
    if names is None:
        return _labels(cells)
    text = cells.cast(pl.String)
    table.require(cells, text.is_in([str(name) for name in names]), "Add it to type_names.")
    return text.to_numpy(), names
