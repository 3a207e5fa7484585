"""Clicks from a file or a data frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchhawkes.core.typing import PathOrFrame
from torchhawkes.data.clicks import BITS, Clicks, checked_bits
from torchhawkes.data.counts import Array
from torchhawkes.data.fork_safety import fork_safe
from torchhawkes.data.readers import reading
from torchhawkes.data.readers.dialect import Column, Wanted, listed
from torchhawkes.data.readers.reading import Bound
from torchhawkes.runtime.progress import progress


@fork_safe
def read_clicks(
    path: PathOrFrame,
    time: Column | Sequence[Column] = 0,
    conversion: Column | Sequence[Column] = 1,
    features: Sequence[Column] | None = None,
    numeric: Sequence[Column] = (),
    binned: Sequence[Column] = (),
    unit: str = "second",
    *,
    start: Bound = None,
    end: Bound = None,
    bits: int = BITS,
    where: str | Sequence[str] | None = None,
    cut: bool = False,
    **options: Any,
) -> Clicks:
    """Read a log with one click in each row. It is read in pieces, so it need not fit in memory.

    Args:
        path, start, end, where, options: As in `read_events`.
        time: The column of the clicks' times. A row with none is a conversion of an unknown click.
        conversion: The column of the conversions' times, empty where there was none yet.
        features: Columns of categories. By default all that no other argument names.
        numeric: Columns of numbers that enter linearly.
        binned: Columns of numbers whose size is a category, as for Criteo's, ``range(2, 10)``.
            These and ``features`` may have empty cells.
        unit: What dates become, or what numbers already count.
        bits: The categories are hashed into ``2 ** bits`` slots.
        cut: Leave out the clicks and the conversions after ``end``, which are otherwise an error.

    Returns:
        The `Clicks`.

    Example:
        >>> import polars as pl
        >>> rows = {"click": [0, 5, 9], "bought": [7, None, None], "ad": ["a", "b", "a"]}
        >>> log = pl.DataFrame(rows)
        >>> th.read_clicks(log, "click", "bought")
        Clicks(3 clicks, 1 conversions, on [0, 9])
    """
    import polars as pl

    from torchhawkes.data import hashing
    from torchhawkes.data.readers import filters, sources

    (dialect, clock), bits = reading.reading_options(unit, options), checked_bits(bits)
    given = {
        "features": listed(features or ()),
        "binned": listed(binned),
        "numeric": listed(numeric),
    }
    stamps, slots, values, fix = [], list[Array](), list[Array](), "It must be a finite number."
    pieces = sources.read_pieces(path, Wanted(listed(time)), dialect)
    for whole in progress(pieces, "Reading", unit="piece"):
        table = filters.apply(whole, where, clock)
        clicked = clock.read(table, "time", time, optional=True)
        converted = clock.read(table, "conversion", conversion, optional=True)
        places = {n: [table.position(n, key) for key in keys] for n, keys in given.items()}
        if features is None:
            used = {table.position(n, key) for n, keys in clock.columns.items() for key in keys}
            used |= {*places["binned"], *places["numeric"]}
            places["features"] = sorted(set(range(len(table.names or table.frame.columns))) - used)
        names = {
            n: [table.names[p] if table.names else str(p) for p in own] for n, own in places.items()
        }
        names["numeric"] = [str(key) for key in given["numeric"]]
        if not table.frame.height:
            continue
        has_click = clicked.is_not_null()
        table.require_rows(time, (has_click | converted.is_not_null()).to_numpy(), "Fill it in.")
        if clock.has_dates:
            clicked, converted = clicked.cast(pl.Int128), converted.cast(pl.Int128)
        is_later = (converted >= clicked).fill_null(True).to_numpy()
        table.require_rows(
            conversion, is_later, "That is before its click. Mend or remove the row."
        )
        stamps.append(pl.DataFrame({"click": clicked, "conversion": converted}))
        table = table if has_click.all() else table.filter(has_click)
        categories = [table.frame.to_series(p) for p in places["features"]]
        for key in given["binned"]:
            cells = table.column("binned", key, optional=True)
            categories.append(hashing.magnitudes(table.numbers(cells, fix)))
        pairs = zip(names["features"] + names["binned"], categories, strict=True)
        hashed = [hashing.slots(name, cells, bits) for name, cells in pairs]
        linear = [table.numbers(table.column("numeric", key), fix) for key in given["numeric"]]
        for kept, own, kind in ((slots, hashed, np.int32), (values, linear, np.float64)):
            kept.append(np.array(own, kind).reshape(len(own), table.frame.height).T)
    if not stamps:
        raise ValueError(f"where={where!r} leaves no row. Loosen it.")
    readings = pl.concat(stamps, how="vertical_relaxed")
    clock.set_origin(start, min(x for x in readings.min().row(0) if x is not None))
    times, conversions = (clock.times(own) for own in readings)
    known, clicks = ~np.isnan(times), Clicks([], start=0, end=0, bits=bits)
    clicks.feature_names = names["features"] + names["binned"]
    clicks.numeric_names = names["numeric"]
    tables = (np.ascontiguousarray(np.concatenate(own)) for own in (slots, values))
    window = clock.bound("start", start), clock.bound("end", end)
    last = max(np.nanmax(own, initial=-np.inf) for own in (times, conversions))
    if (is_cut := window[1] is not None and last > window[1]) and not cut:
        raise ValueError(f"A row has the time {last:.10g}. {reading.AFTER_END}")
    columns = times[known], conversions[known], next(tables), next(tables), conversions[~known]
    clicks.hold(*columns, window[0], None if is_cut else window[1])
    clicks = clicks.until(window[1]) if is_cut and window[1] is not None else clicks
    return clicks.replace(events=clicks.events.replace(unit=clock.unit, origin=clock.origin))
