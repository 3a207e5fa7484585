"""Counts from a file or a data frame."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchhawkes.checks import positive_number
from torchhawkes.data.counts import Array, Counts, require_counts
from torchhawkes.data.events import Events
from torchhawkes.data.readers import reading
from torchhawkes.data.readers.dialect import Column, Wanted, listed
from torchhawkes.data.readers.forks import fork_safe

LEAST_RISES = 3
CORRECTIONS = 0.05  # falls for each rise, which a published total may have


@fork_safe
def read_counts(
    path: Any,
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
    **options: Any,
) -> Counts:
    """Read a table with a row for each bin, or for each bin and type.

    Args:
        time: The column of the bins' left edges.
        counts: The column of counts, or one for each type. With ``type``, a type that has no row
            in some bin had no events there.
        width: The bins', in ``unit``s. By default they must be evenly spaced. ``"next"`` runs
            each to the next one, and makes the last as long as the one before it.
        stop: Instead, the column of right edges. A row that stops where it starts holds events
            whose time is known, and then time outside all bins counts as observed.
        cumulative: True if the counts are running totals, which begin from zero before the first
            bin. By default they are not, with a warning if they never fall.
        missing: ``"zero"`` if time between the bins had no events. By default that is an error.
        path, type, sequence, unit, type_names, where, options: As in `read_events`.
    """
    from torchhawkes.data.readers.labels import read_types

    keys, (dialect, clock) = listed(counts), reading.reading_options(unit, options)
    if missing not in ("error", "zero"):
        raise ValueError(f"missing={missing!r} is not known. Use 'error' or 'zero'.")
    if not keys or (type is not None and len(keys) > 1) or None not in (width, stop):
        raise ValueError("Give one column of counts with type, and only one of width and stop.")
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
    slack, is_bin = 1e-6 * (highs - lows) + 4 * np.spacing(np.abs(highs)), highs > lows
    reach = _reach(lows, np.where(is_bin, highs, -np.inf), ids * (types.max() + 1) + types)
    fix = "This bin overlaps another. Merge the two, or name the column of types or sequences."
    table.require_rows(time, ~is_bin | (lows >= reach - slack), fix)
    if missing == "error" and is_bin.all():
        reach = _reach(lows, highs, ids)
        fix = "No bin covers the time before it. If nothing happened then, pass missing='zero'."
        table.require_rows(time, np.isinf(reach) | (lows <= reach + slack), fix)

    fix, columns = "A count is a whole number from 0.", []
    for key in keys:
        cells = table.column("counts", key)
        is_clear = ~cells.cast(str).str.contains(r"^[1-9]\d?\d?\.\d{3}$") | bool(dialect.decimal)
        table.require(cells, is_clear, f"{fix} If the point marks thousands, pass decimal=','.")
        columns.append(table.numbers(cells, fix).to_numpy())
        table.require_rows(key, (columns[-1] >= 0) & (columns[-1] % 1 == 0), fix)
    if cumulative is not False:
        groups = ids * (types.max() + 1) + types
        rises = [own - _before(own, lows, groups) for own in columns]
        for key, rise in zip(keys, rises, strict=True):
            if cumulative:
                table.require_rows(
                    key, ~(rise < 0), "The total falls here. Mend the rows before it."
                )
            else:
                _warn_of_totals(table.source, key, rise)
        if cumulative:
            columns = [np.where(np.isnan(a), b, a) for a, b in zip(rises, columns, strict=True)]
    require_counts("The counts", numbers := np.concatenate(columns))
    kinds, rows = np.divmod(np.repeat(np.arange(len(numbers)), numbers.astype(np.int64)), size)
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
    return Counts.of_intervals(frame, lows[rows], highs[rows], types[rows] + kinds, ids[rows])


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


def _before(values: Array, lows: Array, groups: Array) -> Array:
    """For each row, the value in the bin before it in its group. NaN if it is the first."""
    order, found = np.lexsort((lows, groups)), np.full(len(values), np.nan)
    follows = np.diff(groups[order]) == 0
    found[order[1:][follows]] = values[order[:-1][follows]]
    return found


def _warn_of_totals(source: str, key: Column, rises: Array) -> None:
    ups, downs = (rises > 0).sum(), (rises < 0).sum()
    if ups >= LEAST_RISES and downs <= CORRECTIONS * ups:
        warnings.warn(
            f"{source}: column {key!r} {'hardly ever' if downs else 'never'} falls, so it may be a "
            "running total. If it is, pass cumulative=True. If it counts new events, pass "
            "cumulative=False.",
            stacklevel=4,
        )


def _reach(lows: Array, highs: Array, groups: Array) -> Array:
    """For each row, how far the earlier bins of its group reach. Minus infinity if none does."""
    import polars as pl

    reach = pl.col("high").cum_max().shift().over("group", order_by=["low", "row"])
    frame = pl.DataFrame({"low": lows, "high": highs, "group": groups}).with_row_index("row")
    return frame.select(reach.fill_null(-np.inf)).to_series().to_numpy()
