"""Counts from a file or a data frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchhawkes.core.checks import one_of, positive_number
from torchhawkes.core.typing import PathOrFrame
from torchhawkes.data.counts import MAX_CELLS, Array, Counts, Rows, require_counts
from torchhawkes.data.events import Events
from torchhawkes.data.fork_safety import fork_safe
from torchhawkes.data.readers import reading
from torchhawkes.data.readers.dialect import Column, Wanted, listed
from torchhawkes.data.readers.series import CORRECTIONS, Series


@fork_safe
def read_counts(
    path: PathOrFrame,
    time: Column | Sequence[Column] = "time",
    counts: Column | Sequence[Column] = "count",
    type: Column | None = None,
    sequence: Column | None = None,
    unit: str = "day",
    *,
    width: float | str | None = None,
    stop: Column | Sequence[Column] | None = None,
    cumulative: bool | None = None,
    missing: str = "error",
    type_names: Sequence[str] | None = None,
    where: str | Sequence[str] | None = None,
    wide: bool = False,
    corrections: str = "error",
    imported: Column | Sequence[Column] | None = None,
    start: reading.Bound = None,
    end: reading.Bound = None,
    **options: Any,
) -> Counts:
    """Read a table of counts, with a row for each bin of time, or for each bin and type.

    Args:
        path, type, sequence, unit, type_names, where, options: As in `read_events`.
        time: The column of the bins' left edges.
        counts: The column of counts, or one for each type. With ``type``, a type that has no row in
            some bin had no events there, and several rows of one type and bin add up.
        width: The width of the bins, in ``unit``. By default they must be evenly spaced. ``"next"``
            runs each to the next one, and makes the last as long as the one before it.
        stop: Instead, the column of right edges. A row that stops where it starts holds events
            whose time is known, and then time outside all bins counts as observed.
        cumulative: True if the counts are running totals, which begin from zero before the first
            bin. By default they are not, with a warning if they never fall.
        missing: ``"zero"`` if time between the bins had no events. By default that is an error.
        wide: True if the bins' dates run along the header, and each row is one series of counts.
            Then ``time`` and ``counts`` are not needed, and rows of one type add up.
        corrections: What to do where a total falls, or a count is negative. By default that is an
            error. ``"earlier"`` takes the excess from the latest bins before it, and ``"later"``
            from the next ones. ``"zero"`` counts it as no events, so that the total stays too high.
        imported: A column of further events that trigger and are not scored, such as imported
            cases, for each column of ``counts``.
        start, end: Score only the bins between these. Earlier ones stay as history.

    Returns:
        The `Counts`.

    Example:
        >>> import polars as pl
        >>> totals = pl.DataFrame({"land": ["a", "a"], "2020-03-01": [1, 2], "2020-03-02": [4, 2]})
        >>> counts = th.read_counts(totals, type="land", wide=True, cumulative=True)
        >>> counts.bins.table.flatten().tolist()
        [3.0, 3.0]
    """
    from torchhawkes.data.readers.labels import read_types
    from torchhawkes.data.readers.wide import lengthened

    keys, (dialect, clock) = listed(counts), reading.reading_options(unit, options)
    if missing not in ("error", "zero"):
        raise ValueError(f"missing={missing!r} is not known. Use 'error' or 'zero'.")
    if not keys or (type is not None and len(keys) > 1) or None not in (width, stop):
        raise ValueError("Give one column of counts with type, and only one of width and stop.")
    one_of("error", *CORRECTIONS)("corrections", corrections)
    others = [] if imported is None else listed(imported)
    if len(others) not in (0, len(keys)) or (wide and (others or stop is not None)):
        raise ValueError("Give imported for each column of counts. With wide, give no such column.")
    if wide:
        dialect.header = True if dialect.header is None else dialect.header
        table = reading.open_table(path, Wanted([]), dialect, clock, where)
        table, (time, keys[:], type, sequence) = lengthened(table, clock, type, sequence)
    else:
        table = reading.open_table(path, Wanted(listed(time)), dialect, clock, where)
    readings, size = clock.read(table, "time", time), table.frame.height
    clock.set_origin(None, readings.min())
    lows, (types, names) = clock.times(readings), read_types(table, type, type_names)
    ids = (
        np.zeros(size, int)
        if sequence is None
        else table.labels("sequence", sequence)[0].to_numpy()
    )
    ids, types = ids.astype(int), np.zeros(size, int) if types is None else types.astype(int)

    if stop is not None:
        highs = clock.times(clock.read(table, "stop", stop))
        table.require_rows(stop, highs >= lows, "The bin stops before it starts. Swap the two.")
    else:
        highs, is_even = _right_edges(lows, ids, width)
        fix = (
            "The bins are uneven here. Pass width=, with missing='zero' if empty ones are left out."
        )
        table.require_rows(time, is_even, f"{fix} For uneven ones, pass stop= or width='next'.")
    series = Series(table, clock, lows, highs, ids * (types.max() + 1) + types, type, wide)
    slack, is_bin = 1e-6 * (highs - lows) + 4 * np.spacing(np.abs(highs)), highs > lows
    reach = _reach(lows, np.where(is_bin & series.is_first, highs, -np.inf), series.groups)
    fix = "This bin overlaps another. Merge the two, or name the column of types or sequences."
    table.require_rows(time, ~(is_bin & series.is_first) | (lows >= reach - slack), fix)
    if missing == "error" and is_bin.all():
        reach = _reach(lows, highs, ids)
        fix = "No bin covers the time before it. If nothing happened then, pass missing='zero'."
        table.require_rows(time, np.isinf(reach) | (lows <= reach + slack), fix)

    columns = [series.new_events(key, cumulative, corrections) for key in keys]
    more = [series.new_events(key, bool(cumulative), corrections) for key in others]
    require_counts("The counts", numbers := np.concatenate(columns))
    strangers = np.concatenate(more) if more else 0 * numbers
    kinds, rows = np.divmod(kept := (numbers + strangers).nonzero()[0], size)
    if len(keys) > 1:
        names = names or [
            table.names[key] if table.names and isinstance(key, int) else str(key) for key in keys
        ]
    starts, ends = np.full(ids.max() + 1, np.inf), np.full(ids.max() + 1, -np.inf)
    np.minimum.at(starts, ids, lows)
    np.maximum.at(ends, ids, highs)
    count = len(keys) if type is None else None
    frame = Events(starts, None, starts, ends, count, sequences=range(len(ends)), type_names=names)
    frame = frame.replace(unit=clock.unit if clock.has_dates else None, origin=clock.origin)
    places = (lows[rows], highs[rows], types[rows] + kinds, ids[rows])
    found = Counts.of_rows(
        frame, Rows(*places, numbers[kept], strangers[kept]), _edges(lows, highs)
    )
    first, last = clock.bound("start", start), clock.bound("end", end)
    if first is None and last is None:
        return found
    return found.window(frame.start if first is None else first, np.inf if last is None else last)


def _edges(lows: Array, highs: Array) -> Array:
    """Of all bins. Time that none covers is cut into bins too, if the others have one width."""
    edges, widths = np.unique([lows, highs]), highs - lows
    if 0 < widths.max() <= widths.min() * (1 + 1e-6):
        count = round((edges[-1] - edges[0]) / widths.mean())
        if count <= MAX_CELLS:
            return np.linspace(edges[0], edges[-1], count + 1)
    return edges[np.diff(edges, prepend=-np.inf) > 1e-6 * widths.min()]


def _right_edges(lows: Array, ids: Array, width: float | str | None) -> tuple[Array, Array]:
    """And for each row, whether its bin is as wide as it should be."""
    if width not in (None, "next"):
        return lows + positive_number("width", width), np.ones(len(lows), bool)
    (owners, edges), rows = np.unique(np.stack([ids, lows]), axis=1, return_inverse=True)
    has_next = np.append(np.diff(owners) == 0, False)
    if not has_next.any():
        raise ValueError("No sequence has two bins, so their width is unknown. Pass width.")
    gaps = np.append(np.diff(edges), 0)
    least = gaps[has_next].min()
    widths = np.where(has_next, gaps, np.where(np.roll(has_next, 1), np.roll(gaps, 1), least))
    is_even = ~np.roll(has_next & (gaps > least * (1 + 1e-6)), 1) | (width == "next")
    return np.where(has_next, np.roll(edges, -1), edges + widths)[rows], is_even[rows]


def _reach(lows: Array, highs: Array, groups: Array) -> Array:
    """For each row, how far the earlier bins of its group reach. Minus infinity if none does."""
    import polars as pl

    reach = pl.col("high").cum_max().shift().over("group", order_by=["low", "row"])
    frame = pl.DataFrame({"low": lows, "high": highs, "group": groups}).with_row_index("row")
    return frame.select(reach.fill_null(-np.inf)).to_series().to_numpy()
