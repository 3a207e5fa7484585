"""Columns of times, put on one axis of numbers."""

import dataclasses
import warnings
import zoneinfo
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchhawkes.checks import finite_number
from torchhawkes.data import units
from torchhawkes.data.readers import dates
from torchhawkes.data.readers.layout import Column
from torchhawkes.data.readers.tables import Table, evaluate

_NO_TIME = "Times must be all finite numbers or all dates, such as 2024-03-01T12:00:00."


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

    def __post_init__(self) -> None:
        self.unit = units.unit_name(self.unit)
        self.epoch = self.epoch and units.unit_name(self.epoch, "epoch")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise ValueError(f"timezone={self.timezone!r} is not known. Use 'Europe/Paris', say.")
        self.has_dates: bool | None = None  # until the first column has been read
        self.zero = 0

    def read(
        self, table: Table, argument: str, key: Column | Sequence[Column], optional: bool = False
    ) -> pl.Series:
        """The readings in a column, or in two that hold the day and the time of day."""
        keys = list(key) if isinstance(key, list | tuple) else [key]
        cells, *others = (table.column(argument, own, optional) for own in keys)  # type: ignore[arg-type]
        for other in others:
            cells = (
                cells.cast(pl.String).str.replace("[T ]00:00:00(.0+)?$", "")
                + " "
                + other.cast(pl.String)
            )
        if cells.null_count() == len(cells):
            return cells.cast(pl.Int64 if self.has_dates else pl.Float64)
        first = cells[cells.is_not_null().arg_max() or 0]
        if self.has_dates is None:
            self._settle(cells, first)
        if self.epoch:
            return self._from_epoch(table, cells).alias(cells.name)
        if not self.has_dates:
            return table.numbers(cells, _NO_TIME)
        if cells.dtype in (pl.Date, pl.Datetime):
            readings = dates.from_stamps(cells)
            is_local = not getattr(cells.dtype, "time_zone", None)
        else:
            readings, is_local = self._from_text(table, cells.cast(pl.String), str(first))
        table.require(
            cells, readings.is_not_null() | cells.is_null(), f"{_NO_TIME} Or pass format."
        )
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

    def _settle(self, cells: pl.Series, first: Any) -> None:
        """Numbers with more digits than float64 holds can only be Unix times."""
        is_spelled = isinstance(first, str) and dates.is_date(first)
        if not (self.epoch or self.format or is_spelled or cells.dtype.is_temporal()):
            head = cells.drop_nulls().head(200).cast(pl.String)
            if head.str.contains(r"^[1-9]\d{17,18}$").all():
                self.unit = self.epoch = "nanosecond"
            elif not cells.dtype.is_float() and head.str.contains(r"^[1-9]\d{9}\.\d{8,}$").any():
                self.unit = self.epoch = "second"
        self.has_dates = bool(
            self.epoch or self.format or is_spelled or cells.dtype in (pl.Date, pl.Datetime)
        )

    def _from_epoch(self, table: Table, cells: pl.Series) -> pl.Series:
        assert self.epoch
        size, fix = units.length(self.epoch), f"With epoch={self.epoch!r}, times must be numbers."
        numbers = table.numbers(cells, fix)
        table.require(cells, (numbers.abs() * size < 2.5e20) | cells.is_null(), "Check epoch.")
        whole, rest = numbers.floor().cast(pl.Int128), numbers - numbers.floor()
        if not cells.dtype.is_float():  # whose digits are all there still
            text = table.with_points(cells.cast(pl.String)).str.extract_groups(r"^(\d+)(\.\d*)?$")
            digits, fraction = text.struct.unnest()
            whole = digits.cast(pl.Int128).fill_null(whole)
            exact = ("0" + fraction.fill_null("")).cast(pl.Float64)
            rest = exact.zip_with(digits.is_not_null(), rest)
        whole = dates.times(whole, size)
        return whole + (rest * size).round().cast(whole.dtype)

    def _from_text(self, table: Table, cells: pl.Series, first: str) -> tuple[pl.Series, Any]:
        """The readings, and which of them name no zone."""
        if self.format:
            stamps = cells.str.to_datetime(self.format, strict=False)
            return dates.from_stamps(stamps), not getattr(stamps.dtype, "time_zone", None)
        if plain := dates.plain_format(first):
            fits = pl.first().str.len_bytes() == len(first)
            is_fine = "%.9f" in plain[0]  # which 64 bits hold for some centuries only
            fits &= pl.first().is_between(pl.lit("1700"), pl.lit("2200")) if is_fine else True
            parsed = pl.first().str.to_datetime(
                plain[0], time_unit="ns" if is_fine else "us", strict=False, cache=False
            )
            stamps = evaluate(cells, pl.when(fits).then(parsed))
            if stamps.null_count() == cells.null_count():
                return dates.from_stamps(stamps), not plain[1]
        parts = dates.fields(cells)
        if self.dayfirst is None and parts["left"].is_not_null().any():
            left, right = parts["left"], parts["right"]
            if (left > 12).any() or (right > 12).any() or (parts["mark"] == ".").all():
                self.dayfirst = (left > 12).sum() >= (right > 12).sum()
            else:
                fix = "Day or month may come first. Pass dayfirst=True or dayfirst=False."
                table.require(cells, (left == right).fill_null(True), fix)
        return dates.from_fields(parts, bool(self.dayfirst)), parts["zone"].fill_null("") == ""

    def _from_local(
        self, table: Table, cells: pl.Series, readings: pl.Series, is_local: Any
    ) -> pl.Series:
        if self.timezone is None:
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
        alone = Table(name, pl.DataFrame({name: [text]}), [name], lambda: pl.Series([0]))
        try:
            clock = Clock(dayfirst=self.dayfirst, timezone=self.timezone)
            clock.has_dates = True
            return int(clock.read(alone, name, name)[0])
        except ValueError:
            raise ValueError(
                f"{name}={value!r} is no clear date. Write it like 2024-03-01T12:00:00."
            ) from None
