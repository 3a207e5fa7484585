"""Events from a file or a data frame."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchhawkes.core.typing import PathOrFrame
from torchhawkes.data.events import Events
from torchhawkes.data.fork_safety import fork_safe
from torchhawkes.data.readers.dialect import Column, Dialect, Wanted, listed

if TYPE_CHECKING:  # polars is imported on use, to keep ``import torchhawkes`` quick
    from torchhawkes.data.readers.tables import Table
    from torchhawkes.data.readers.times.clock import Clock

Bound = float | str | date | None

AFTER_END = "That is after end. Pass a later end, or cut=True to leave such rows out."


@fork_safe
def read_events(
    path: PathOrFrame,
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
    resolution: float | None = None,
    categories: Sequence[Column] = (),
    **options: Any,
) -> Events:
    """Read a table with one event in each row.

    A row that cannot be read is an error, and so is a file that could be read in two ways. A column
    is named by its header, or by its position from 0.

    Args:
        path: Text with any usual separator or with fixed widths, JSON, Parquet, Arrow, .xlsx, .npy,
            .npz, .mat, QuakeML or ZMAP, or a pandas or polars frame. The content decides.
        time: The column of times. Numbers are kept as they are, and dates become the time since the
            start, in ``unit``. Several columns are the parts of a date.
        type: The column of types. Its distinct values, sorted, become ``type_names``.
        sequence: The column that tells independent sequences apart.
        marks: Columns of numbers to keep in ``events.marks``.
        unit: For dates, from ``"nanosecond"`` to ``"year"``, or a short form such as ``"ms"``.
        start: Where the window opens; by default at each sequence's first event. It may be the name
            of a column, which gives each sequence its own.
        end: Where the window closes, likewise. For a column of dates, give dates, or numbers in
            that ``unit`` since the first event (since ``start``, if that is a date).
        type_names: Every type, in the order wanted, such as ``model.type_names``.
        where: Keep only the rows that meet conditions, such as ``"mag >= 3 and kind == quake"``.
        windows: A second table with a row for each sequence, also for those with no events. It has
            the column ``sequence``, and the columns that ``start`` and ``end`` name or are named.
        num_sequences: How many sequences were observed from ``start`` to ``end``, if some have no
            row. Those come last.
        cut: Leave out the rows after ``end``, which are otherwise an error.
        resolution: The clock's tick. None finds it, and 0 says that the times are exact.
        categories: Columns of labels to keep in ``events.marks``, for `marks.Categorical`.

    Keyword Args:
        header: Whether the table's first row holds names. A doubtful row is an error.
        separator, encoding, decimal: Needed only where the file leaves them in doubt.
        skip, footer: How many lines to leave out above and below the table.
        widths: The number of characters in each column, where no space parts them.
        sheet: The sheet of a workbook, or the entry of a JSON, .npz or .mat file.
        rows: ``"types"`` or ``"sequences"`` if each row lists the times of one, or ``"columns"`` if
            the table lies on its side.
        dayfirst, yearfirst: For dates such as 01/02/24, unless the other rows show the order.
        year: That of the first row if dates have none, or the earliest if they have two digits.
        timezone: That of dates that name none, such as ``"Europe/Paris"``. By default UTC.
        format: For other spellings of dates, as in ``strptime``, on the columns joined by spaces.
            ``"number"`` keeps numbers that look like dates as they are.
        epoch: The times are numbers that count this unit from 1970, and so are dates. Serial dates
            are ``"excel"``, ``"excel1904"``, ``"matlab"`` or ``"mjd"``.

    Returns:
        The `Events`. If the times were dates, its ``unit`` and ``origin`` say what a time means.

    Example:
        >>> import polars as pl
        >>> trades = {"time": ["2024-03-01 09:00", "2024-03-01 09:30"], "side": ["buy", "sell"]}
        >>> pl.DataFrame(trades).write_csv("trades.csv")
        >>> events = th.read_events("trades.csv", type="side", unit="minute")
        >>> events.times.tolist(), events.type_names
        ([0.0, 30.0], ['buy', 'sell'])
    """
    named = {"type_names": type_names, "where": where, "cut": cut, "resolution": resolution}
    window = {"start": start, "end": end, "windows": windows, "num_sequences": num_sequences}
    return read(
        path, time, type, sequence, marks, unit, **named, **window, categories=categories, **options
    ).events


class Reading(NamedTuple):
    """Events, with the rows that they came from and the clock that read those."""

    events: Events
    table: Table
    clock: Clock


def read(
    path: Any,
    time: Any = "time",
    type: Column | None = None,
    sequence: Column | None = None,
    marks: Sequence[Column] = (),
    unit: str = "day",
    **options: Any,
) -> Reading:
    """As `read_events`."""
    from torchhawkes.data.readers.labels import read_types
    from torchhawkes.data.readers.observation import Observation

    names, where, cut = (options.pop(name, None) for name in ("type_names", "where", "cut"))
    resolution, labelled = options.pop("resolution", None), listed(options.pop("categories", ()))
    window = {
        name: options.pop(name, None) for name in ("start", "end", "windows", "num_sequences")
    }
    (dialect, clock), keys = reading_options(unit, options), listed(marks)
    table = open_table(
        path, wanted(clock, where, time, keys, labelled, type, sequence), dialect, clock, where
    )
    type, sequence, names = implied(table, type, sequence, names)
    observation = Observation(clock, dialect, time, sequence, **window)
    table, readings = observation.events_in(table)
    if not len(readings):
        raise ValueError(f"{table.source} has no row with a time. Check time={time!r}.")
    ids, labels = (None, ["0"]) if sequence is None else table.labels("sequence", sequence)
    places, count, start, end = observation.settle(labels, readings.min())
    times, owners = clock.times(readings), None if ids is None else places[ids.to_numpy()]
    order: slice | np.ndarray = (
        slice(None) if readings.is_sorted() else readings.arg_sort().to_numpy()
    )
    if end is not None:
        is_in = times <= (end[0 if owners is None else owners] if np.ndim(end) else end)
        table.require_rows(time, is_in | bool(cut), AFTER_END)
        order = order if is_in.all() else np.arange(len(times))[order][is_in[order]]
    types, names = read_types(table, type, names)
    fix = "Marks must be finite numbers. For a column of labels, use categories."
    found = _mark_columns(table, keys, [*listed(time), type, sequence])
    columns = {
        name: table.numbers(table.column("marks", own), fix).to_numpy()
        for name, own in found.items()
    }
    categories = {}
    for name, own in _mark_columns(table, labelled, []).items():
        indices, categories[name] = table.labels("categories", own)
        columns[name] = indices.to_numpy()
    events = Events(
        times[order],
        None if types is None else types[order],
        start,
        end,
        marks={name: values[order] for name, values in columns.items()},
        sequences=None if owners is None else owners[order],
        type_names=names,
        num_sequences=count,
        resolution=resolution,
    ).replace(categories=categories)
    dated = events.replace(unit=clock.unit, origin=clock.origin) if clock.has_dates else events
    return Reading(dated, table, clock)


def _mark_columns(table: Table, keys: list[Column], others: list[Any]) -> dict[str, Column]:
    """With no header, a name in digits is a position, and any one name is the only column left."""
    found = {str(key): key for key in keys}
    if table.names is None:
        found = {name: int(name) if name.isdecimal() else key for name, key in found.items()}
        left = set(range(table.frame.width)) - {*others, *found.values(), *(table.stamp or ())}
        if len(named := [name for name, key in found.items() if key == name]) == len(left) == 1:
            found[named[0]] = left.pop()
    return found


def reading_options(unit: str, options: dict[str, Any]) -> tuple[Dialect, Clock]:
    from torchhawkes.data.readers.times.clock import Clock

    of_file, of_time = ({f.name for f in dataclasses.fields(kind)} for kind in (Dialect, Clock))
    if unknown := set(options) - of_file - of_time:
        raise ValueError(f"{min(unknown)} is no option. Use some of {sorted(of_file | of_time)}.")
    given = [{n: x for n, x in options.items() if n in names} for names in (of_file, of_time)]
    return Dialect(**given[0]), Clock(unit, **given[1])


def wanted(clock: Clock, where: Any, time: Any, marks: list[Column], *labels: Any) -> Wanted:
    if not (times := listed(time)):
        raise ValueError("time is empty. Name the column of times.")
    is_plain = not (clock.spelling or clock.epoch or where or len(times) > 1)
    return Wanted(times, (times + marks) * is_plain, [key for key in labels if key is not None])


def implied(table: Table, type: Any, sequence: Any, names: Any) -> tuple[Any, Any, Any]:
    """``type``, ``sequence`` and ``type_names``, of which a file of lists supplies some itself."""
    if table.lists is None:
        return type, sequence, names
    role, found = table.lists
    return (role, sequence, names or found) if role == "type" else (type, role, names)


def open_table(path: Any, columns: Wanted, dialect: Dialect, clock: Clock, where: Any) -> Table:
    from torchhawkes.data.readers import filters, sources

    table = sources.read_table(path, columns, dialect)
    kept = filters.apply(table, where, clock)
    if not kept.frame.height:
        raise ValueError(f"where={where!r} leaves no row of {table.source}. Loosen it.")
    return kept
