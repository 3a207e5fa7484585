"""Clicks with their features, and the conversions that have followed so far."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchhawkes.checks import as_numpy, finite_number, require, whole_number
from torchhawkes.data import reading
from torchhawkes.data.columns import column, number_column
from torchhawkes.data.counts import Array
from torchhawkes.data.events import Events
from torchhawkes.data.reading import Bound, Column, listed, require_rows

BITS, MAX_BITS = 22, 26
_BY_CLICK = ("conversions", "slots", "values", "rows")


class Clicks:
    """A log of clicks, for `Conversions`. It is kept in the order of time.

    Args:
        times: One number for each click.
        conversions: When each click converted; NaN or None if it has not yet.
        features: Named columns of categories, which are hashed. A missing value is one more.
        numeric: Named columns of numbers, which enter linearly.
        unmatched: The times of conversions whose click is not known.
        start, end: The window. By default from the first click to the last click or conversion.
        bits: There are ``2 ** bits`` slots, up to 2^26.

    Attributes:
        events: The clicks' times and window, as `Events`.
        slots, values: ``[N, features]`` and ``[N, numeric]``.
        rows: ``[N]``, where each click stood in the input.

    Example:
        >>> Clicks([0, 1, 2], [5, None, 2.5], {"ad": ["a", "b", "a"]}).until(3)
        Clicks(3 clicks, 1 conversions, on [0, 3])
    """

    def __init__(
        self,
        times: Any,
        conversions: Any = None,
        features: Mapping[str, Any] | None = None,
        numeric: Mapping[str, Any] | None = None,
        unmatched: Any = (),
        start: float | None = None,
        end: float | None = None,
        bits: int = BITS,
    ) -> None:
        from torchhawkes.data import hashing

        times, bits = number_column("times", times), checked_bits(bits)
        features, numeric = dict(features or {}), dict(numeric or {})
        slots = np.empty((len(times), len(features)), np.int32)
        for n, (name, values) in enumerate(features.items()):
            if len(values) != len(times):
                raise ValueError(f"features[{name!r}] has {len(values)} of {len(times)} entries.")
            slots[:, n] = hashing.slots(name, values, bits)
        columns = [number_column(f"numeric[{n!r}]", x, len(times)) for n, x in numeric.items()]
        values = np.reshape(columns, (len(columns), len(times))).T
        self.feature_names, self.numeric_names, self.bits = list(features), list(numeric), bits
        given = np.full(len(times), np.nan) if conversions is None else conversions
        try:
            converted = column("conversions", given, len(times)).astype(np.float64)
        except TypeError:
            raise ValueError("conversions must be numbers, with NaN or None for none.") from None
        self._hold(
            times, converted, slots, values, number_column("unmatched", unmatched), start, end
        )

    def until(self, end: float) -> "Clicks":
        """What was known at ``end``."""
        if not self.start <= (end := finite_number("end", end)) <= self.end:
            raise ValueError(f"end={end} lies outside the observed [{self.start}, {self.end}].")
        events = self.events.window(self.start, end)
        cut = self.replace(events=events, **{n: getattr(self, n)[: len(events)] for n in _BY_CLICK})
        cut.conversions = np.where(cut.conversions <= end, cut.conversions, np.nan)
        cut.unmatched = self.unmatched[self.unmatched <= end]
        return cut

    def unlinked(self) -> "Clicks":
        """The same, but no conversion's click is known."""
        pooled = np.sort(np.concatenate([self.unmatched, self.conversions[self.converted]]))
        return self.replace(unmatched=pooled, conversions=np.full(len(self), np.nan))

    def replace(self, **changes: Any) -> "Clicks":
        """A copy with some attributes changed, unchecked."""
        made = copy.copy(self)
        vars(made).update(changes)
        return made

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        window = f"[{self.start:.10g}, {self.end:.10g}]"
        return f"Clicks({len(self)} clicks, {self.num_conversions} conversions, on {window})"

    @property
    def times(self) -> Array:
        return as_numpy(self.events.times)

    @property
    def converted(self) -> Array:
        """``[N]``, whether each click is known to have converted."""
        return ~np.isnan(self.conversions)

    @property
    def num_conversions(self) -> int:
        return int(self.converted.sum()) + len(self.unmatched)

    @property
    def start(self) -> float:
        return self.events.start

    @property
    def end(self) -> float:
        return self.events.end

    def _hold(
        self,
        times: Array,
        conversions: Array,
        slots: Array,
        values: Array,
        unmatched: Array,
        start: float | None,
        end: float | None,
    ) -> None:
        fix = "That is before its click. Mend or remove the row."
        require("conversions", conversions, ~(conversions < times), fix)
        require("conversions", conversions, ~np.isinf(conversions), "Write NaN for none.")
        columns = {"times": times, "conversions": conversions, "unmatched": unmatched}
        if not len(times) + len(unmatched) and None in (start, end):
            raise ValueError("There are no clicks to take the window from. Pass start and end.")
        if start is None:
            start = min(own.min(initial=np.inf) for own in (times, unmatched))
        if end is None:
            end = max(np.nanmax(own, initial=-np.inf) for own in columns.values())
        for name, own in columns.items():
            fix = f"That is outside the window, [{start}, {end}]. Widen it, then use clicks.until."
            require(name, own, ~((own < start) | (own > end)), fix)
        is_sorted = (times[1:] >= times[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(times, kind="stable")
        self.events, self.rows = (
            Events(times[order], None, start, end),
            np.arange(len(times))[order],
        )
        self.conversions, self.unmatched = conversions[order], np.sort(unmatched)
        self.slots, self.values = slots[order], np.ascontiguousarray(values[order])


def checked_bits(bits: int) -> int:
    if whole_number("bits", bits) > MAX_BITS:
        raise ValueError(f"bits={bits} is past the limit of {MAX_BITS}. Use fewer.")
    return int(bits)


def read_clicks(
    path: Any,
    time: Column = 0,
    conversion: Column = 1,
    features: Sequence[Column] | None = None,
    numeric: Sequence[Column] = (),
    binned: Sequence[Column] = (),
    unit: str = "second",
    *,
    start: Bound = None,
    end: Bound = None,
    bits: int = BITS,
    where: str | Sequence[str] | None = None,
    **options: Any,
) -> Clicks:
    """Read a row for each click, in pieces, so that the text need not fit in memory.

    Args:
        time: The column of the clicks' times. A row with none is a conversion of an unknown click.
        conversion: The column of the conversions' times, empty where there was none yet.
        features: Columns of categories. By default all that no other argument names.
        numeric: Columns of numbers that enter linearly.
        binned: Columns of numbers whose size is a category, as for Criteo's, ``range(2, 10)``.
            These and ``features`` may have empty cells.
        unit: What dates become, or what numbers already count.
        bits: As in `Clicks`.
        path, start, end, where, options: As in `read_events`.
    """
    import polars as pl
    from tqdm.auto import tqdm

    from torchhawkes.data import filters, hashing, sources

    (dialect, clock), bits = reading.reading_options(unit, options), checked_bits(bits)
    given = {
        "features": listed(features or ()),
        "binned": listed(binned),
        "numeric": listed(numeric),
    }
    stamps, slots, values, fix = [], list[Array](), list[Array](), "It must be a finite number."
    pieces = sources.read_pieces(path, time, dialect)
    for whole in tqdm(pieces, "Reading", delay=2, leave=False, unit="piece"):
        table = filters.apply(whole, where, clock)
        places = {n: [table.position(n, key) for key in keys] for n, keys in given.items()}
        if features is None:
            used = {table.position("time", time), table.position("conversion", conversion)}
            used |= {*places["binned"], *places["numeric"]}
            places["features"] = sorted(set(range(len(table.names or table.frame.columns))) - used)
        names = {
            n: [table.names[p] if table.names else str(p) for p in own] for n, own in places.items()
        }
        names["numeric"] = [str(key) for key in given["numeric"]]
        if not table.frame.height:
            continue
        clicked = clock.read(table, "time", time, optional=True)
        converted = clock.read(table, "conversion", conversion, optional=True)
        has_click = clicked.is_not_null()
        require_rows(table, time, (has_click | converted.is_not_null()).to_numpy(), "Fill it in.")
        if clock.has_dates:
            clicked, converted = clicked.cast(pl.Int128), converted.cast(pl.Int128)
        is_later = (converted >= clicked).fill_null(True).to_numpy()
        require_rows(
            table, conversion, is_later, "That is before its click. Mend or remove the row."
        )
        stamps.append(pl.DataFrame({"click": clicked, "conversion": converted}))
        table = table if has_click.all() else table.filter(has_click)
        columns = [table.frame.to_series(p) for p in places["features"]]
        for key in given["binned"]:
            cells = table.column("binned", key, optional=True)
            columns.append(hashing.magnitudes(table.numbers(cells, fix)))
        pairs = zip(names["features"] + names["binned"], columns, strict=True)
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
    clicks.feature_names, clicks.numeric_names = (
        names["features"] + names["binned"],
        names["numeric"],
    )
    tables = (np.ascontiguousarray(np.concatenate(own)) for own in (slots, values))
    window = clock.bound("start", start), clock.bound("end", end)
    clicks._hold(
        times[known], conversions[known], next(tables), next(tables), conversions[~known], *window
    )
    return clicks.replace(events=clicks.events.replace(unit=clock.unit, origin=clock.origin))
