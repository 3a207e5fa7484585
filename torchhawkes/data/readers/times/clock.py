"""Columns of times, put on one axis of numbers."""

import dataclasses
import functools
import re
import warnings
import zoneinfo
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.data import units
from torchhawkes.data.readers.dialect import Column, listed
from torchhawkes.data.readers.tables import Table, evaluate
from torchhawkes.data.readers.times import dates, formats, joining
from torchhawkes.data.readers.times.calendars import Calendar, Require
from torchhawkes.data.readers.times.numeric import EXCEL_DATES, Epoch, compact_format

_NO_TIME = "Times must be all finite numbers or all dates, such as 2024-03-01T12:00:00."
_PERIODS = {"aAwu": 7 * 86400, "HI": 86400, "M": 3600, "S": 60}  # of a format with no date


@dataclasses.dataclass
class Clock:
    """`read` gives readings: numbers as they are, or dates as whole nanoseconds since 1970.

    `set_origin` and `times` then turn dates into ``unit``s. See `read_events` for the arguments.
    """

    unit: str = "day"
    dayfirst: bool | None = None
    timezone: str | None = None
    format: str | None = None
    epoch: str | None = None
    yearfirst: bool | None = None
    year: int | None = None

    def __post_init__(self) -> None:
        self.unit = units.unit_name(self.unit)
        self.counter = Epoch.named(self.epoch) if self.epoch else None
        is_spelled = self.format not in (None, "number")
        self.spelling = formats.parsed(str(self.format)) if is_spelled else None
        if self.counter and self.spelling:
            raise ValueError("epoch is for numbers, and format for text. Leave one of them out.")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise ValueError(f"timezone={self.timezone!r} is not known. Use 'Europe/Paris', say.")
        if self.year is not None and not 1 <= whole_number("year", self.year) <= 9999:
            raise ValueError(f"year={self.year} must lie between 1 and 9999.")
        self.calendar = Calendar(self.dayfirst, self.yearfirst, self.year)
        self.has_dates: bool | None = None  # until the first column has been read
        self.is_time_of_day, self.zero = False, 0
        self.columns: dict[str, list[Column]] = {}  # that each argument was read from

    def read(
        self, table: Table, argument: str, key: Column | Sequence[Column], optional: bool = False
    ) -> pl.Series:
        """The readings in a column, or in several that hold the parts of a date."""
        if len(keys := listed(key)) == 1:
            keys = joining.partners(table, argument, keys[0], self.spelling)
        keys = keys if self.spelling else joining.with_half_of_day(table, argument, keys)
        if len(keys) > 1 and self.counter:
            raise ValueError(f"With epoch, {argument} is one column. Add the columns together.")
        self.columns[argument] = keys
        cells = joining.joined(table, argument, keys, self.spelling, optional)
        if cells.null_count() == len(cells):
            return cells.cast(pl.Int64 if self.has_dates else pl.Float64)
        first = cells[cells.is_not_null().arg_max() or 0]
        if is_new := self.has_dates is None:
            self._settle(cells, first, len(keys))
        if self.counter:
            readings, is_local = self.counter.read(table, cells), bool(self.counter.zero)
        elif not self.has_dates:
            return self._from_numbers(table, cells, str(first), is_new)
        elif cells.dtype in (pl.Date, pl.Datetime):
            readings = dates.from_stamps(cells)
            is_local = not getattr(cells.dtype, "time_zone", None)
        else:
            readings, is_local = self._from_text(table, cells.cast(pl.String), str(first))
        fix = f"{_NO_TIME} Or pass format."
        if self.spelling:
            fix = f"That is no date in format={self.format!r}, which must cover the whole cell."
        table.require(cells, readings.is_not_null() | cells.is_null(), fix)
        return self._from_local(table, cells, readings, is_local).alias(cells.name)

    def set_origin(self, start: Any, first: Any) -> None:
        """Time zero is ``start`` if that is a date, and else the reading ``first``."""
        if self.has_dates:
            self.zero = (
                self._instant("start", start) if isinstance(start, str | date) else int(first)
            )

    @property
    def origin(self) -> datetime | None:
        return units.as_datetime(self.zero) if self.has_dates else None

    def times(self, readings: pl.Series) -> NDArray[np.float64]:
        """NaN where one is missing. The origin is subtracted in integers, so gaps survive."""
        if not self.has_dates:
            return readings.to_numpy()
        kind = readings.dtype if abs(self.zero) < 2**62 else pl.Int128
        since = readings.cast(kind) - pl.Series([self.zero], dtype=kind)
        # polars would multiply by the reciprocal, which makes whole units inexact.
        times = since.cast(pl.Float64).to_numpy() / units.length(self.unit)
        is_long = np.nanmax(np.abs(times), initial=0) * units.length(self.unit) > 2**51
        if is_long and evaluate(since, (pl.first() % 1000 != 0).any()).item():
            lost = since.n_unique() - pl.Series(times).n_unique()
            if lost > 0:
                warnings.warn(
                    f"{lost} times lie closer to another than float64 can tell over this span, and "
                    "count as ties. To keep them apart, read a shorter span with where.",
                    stacklevel=3,
                )
        return times

    def bound(self, name: str, value: Any) -> float | None:
        """``start`` or ``end``, on the axis."""
        if value is None:
            return None
        if not (self.has_dates and isinstance(value, str | date)):
            return finite_number(name, value)
        return (self._instant(name, value) - self.zero) / units.length(self.unit)

    def _settle(self, cells: pl.Series, first: Any, columns: int) -> None:
        text = first if isinstance(first, str) else ""
        # With one colon, it could be hours and minutes or minutes and seconds.
        self.is_time_of_day = dates.is_time_of_day(text) and bool(re.search(":.*:|[mM]", text))
        is_spelled = self.spelling or columns > 1 or self.is_time_of_day or dates.is_date(text)
        if not (self.counter or self.format or is_spelled or cells.dtype.is_temporal()):
            self.counter = Epoch.implied(cells)
            self.unit = self.counter.unit if self.counter else self.unit
        self.has_dates = bool(self.counter or is_spelled or cells.dtype in (pl.Date, pl.Datetime))

    def _from_numbers(self, table: Table, cells: pl.Series, first: str, is_new: bool) -> pl.Series:
        is_spelled = re.search(r"\d.*[-/:a-df-z]", first, re.I) and not re.search(
            r"\de", first, re.I
        )
        numbers = table.numbers(cells, _NO_TIME + " Or pass format." * bool(is_spelled))
        if is_new and self.format is None and (likely := compact_format(numbers)):
            fix = (
                f"These look like dates or clock times. Pass format={likely!r}, or format='number'."
            )
            table.require(cells, cells.is_null(), fix)
        wants_dates = "date" in cells.name.lower() or self.unit in (
            "minute",
            "hour",
            "week",
            "year",
        )
        if (
            is_new
            and self.format is None
            and wants_dates
            and numbers.is_between(*EXCEL_DATES).all()
        ):
            warnings.warn(
                f"{table.source}: column {cells.name!r} was kept as plain numbers. If they are "
                "Excel's serial dates, pass epoch='excel'. If not, pass format='number'.",
                stacklevel=2,
            )
        return numbers

    def _from_text(self, table: Table, cells: pl.Series, first: str) -> tuple[pl.Series, Any]:
        """The readings, and which of them name no zone."""
        if not self.spelling and (plain := dates.plain_format(first)):
            fits = pl.first().str.len_bytes() == len(first)
            is_fine = "%.9f" in plain[0]  # which 64 bits hold for some centuries only
            fits &= pl.first().is_between(pl.lit("1700"), pl.lit("2200")) if is_fine else True
            parsed = pl.first().str.to_datetime(
                plain[0], time_unit="ns" if is_fine else "us", strict=False, cache=False
            )
            stamps = evaluate(cells, pl.when(fits).then(parsed))
            if stamps.null_count() == cells.null_count():
                return dates.from_stamps(stamps), not plain[1]
        require = functools.partial(table.require, cells)
        if self.spelling:
            parts = self._by_format(self.spelling, cells, require)
        elif self.is_time_of_day:
            parts = dates.fields(cells, [dates.TIME_OF_DAY])
            parts = self.calendar.with_days(parts, cells.name, _PERIODS["HI"])
        else:
            parts = self.calendar.ordered(dates.fields(cells), require)
            parts = self.calendar.with_centuries(parts)
        return dates.from_fields(parts), parts["zone"].fill_null("") == ""

    def _by_format(self, own: formats.Format, cells: pl.Series, require: Require) -> pl.DataFrame:
        parts = own.fields(cells)
        if own.has("YyGs"):
            parts = self.calendar.with_centuries(parts)
        elif own.has("mbBjUW"):
            parts = self.calendar.with_years(parts, cells.name, require)
        elif own.has("d"):
            require(parts["day"].diff().fill_null(0) > -15, "A month may end here. Give it too.")
            parts = parts.with_columns(year=self.year or 1900)
        else:
            period = next((x for letters, x in _PERIODS.items() if own.has(letters)), 1)
            parts = self.calendar.with_days(parts, cells.name, period)
        if own.has("Z") and not own.has("z"):
            names = parts["zone_name"]
            is_utc = names.is_in(["utc", "gmt", "z"])
            fix = "Zones' names are ambiguous. Name the place, as in timezone='America/New_York'."
            if self.timezone is None and names.drop_nulls().n_unique() > 1:
                require(is_utc.fill_null(True), fix)
            parts = parts.with_columns(zone=pl.when(is_utc).then(pl.lit("z")))
        return own.with_weeks(parts)

    def _from_local(
        self, table: Table, cells: pl.Series, readings: pl.Series, is_local: Any
    ) -> pl.Series:
        if self.timezone is None or is_local is False:
            return readings
        local = evaluate(readings, pl.first() // 10**6).cast(pl.Int64).cast(pl.Datetime("ms"))
        placed = local.dt.replace_time_zone(self.timezone, ambiguous="null", non_existent="null")
        shifts = (placed.to_physical() - local.to_physical()).alias("shift").to_frame()
        shift = shifts.select(
            pl.when(pl.lit(is_local)).then(pl.col("shift")).otherwise(0)
        ).to_series()
        fix = f"In {self.timezone} the clocks changed then. Give that row its offset, as in +01:00."
        table.require(cells, shift.is_not_null() | cells.is_null(), fix)
        return readings + (shift * 10**6).cast(readings.dtype)

    def _instant(self, name: str, value: str | date) -> int:
        text = value.isoformat() if isinstance(value, date) else value
        is_own = self.spelling and self.spelling.fits(text)
        clock = Clock(
            dayfirst=self.calendar.dayfirst,
            timezone=self.timezone,
            format=self.format if is_own else None,
            yearfirst=self.calendar.yearfirst,
            year=self.year or self.calendar.first_year,
        )
        clock.has_dates = True
        clock.is_time_of_day = self.is_time_of_day and dates.is_time_of_day(text)
        try:
            return int(clock.read(Table.whole(name, pl.DataFrame({name: [text]})), name, name)[0])
        except ValueError:
            raise ValueError(
                f"{name}={value!r} is no clear date, and no column. Write it like "
                "2024-03-01T12:00:00."
            ) from None
