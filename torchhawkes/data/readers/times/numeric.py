"""Times that are written as numbers: counts from an epoch, and dates with their marks left out."""

from typing import NamedTuple

import polars as pl

from torchhawkes.data import units
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.times import dates

SAMPLE = 1000
EXCEL_DATES = (25_569, 60_000)  # from 1970 to 2064
_SERIAL = {"excel": -25569, "excel1904": -24107, "matlab": -719529, "mjd": -40587}  # days to 1970
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_VARIED = 20  # distinct minutes and seconds. Plain numbers would not all keep them below 60.


class Epoch(NamedTuple):
    """Numbers count ``unit``s from the day ``zero``, which itself counts from 1970."""

    name: str
    unit: str
    zero: int = 0

    @classmethod
    def named(cls, name: str) -> "Epoch":
        if (serial := str(name).lower()) in _SERIAL:
            return cls(serial, "day", _SERIAL[serial])
        try:
            return cls(unit := units.unit_name(name, "epoch"), unit)
        except ValueError as error:
            raise ValueError(f"{error} For serial dates, use {', '.join(_SERIAL)}.") from None

    @classmethod
    def implied(cls, cells: pl.Series) -> "Epoch | None":
        """Numbers with more digits than float64 holds can only be Unix times."""
        head = cells.drop_nulls().head(200).cast(pl.String)
        if head.str.contains(r"^[1-9]\d{17,18}$").all():
            return cls.named("nanosecond")
        if not cells.dtype.is_float() and head.str.contains(r"^[1-9]\d{9}\.\d{8,}$").any():
            return cls.named("second")
        return None

    def read(self, table: Table, cells: pl.Series) -> pl.Series:
        """Nanoseconds since 1970."""
        size, fix = units.length(self.unit), f"With epoch={self.name!r}, times must be numbers."
        numbers = table.numbers(cells, fix)
        table.require(cells, (numbers.abs() * size < 2.5e20) | cells.is_null(), "Check epoch.")
        if self.zero:  # their digits hold milliseconds at best
            return dates.times(((numbers + self.zero) * 86400e3).round().cast(pl.Int64), 10**6)
        whole, rest = numbers.floor().cast(pl.Int128), numbers - numbers.floor()
        if not cells.dtype.is_float():  # whose digits are all there still
            text = table.with_points(cells.cast(pl.String)).str.extract_groups(r"^(\d+)(\.\d*)?$")
            digits, fraction = text.struct.unnest()
            whole = digits.cast(pl.Int128).fill_null(whole)
            exact = ("0" + fraction.fill_null("")).cast(pl.Float64)
            rest = exact.zip_with(digits.is_not_null(), rest)
        whole = dates.times(whole, size)
        return whole + (rest * size).round().cast(whole.dtype)


def compact_format(numbers: pl.Series) -> str | None:
    """The format, if these are dates or times of day such as 20240131 and 235959."""
    sample = numbers.gather_every(max(1, len(numbers) // SAMPLE)).drop_nulls()
    if not len(sample) or not sample.is_between(0, 1e14).all():
        return None
    whole, fraction = sample.cast(pl.Int64), "%.f" * bool((sample % 1 > 0).any())
    text = whole.cast(pl.String)
    if found := _COMPACT.get(len(text[0])):
        stamps = (text + "0" * (14 - len(text[0]))).str.to_datetime(_COMPACT[14], strict=False)
        if stamps.dt.year().is_between(1800, 2099).fill_null(False).all() and whole.n_unique() > 1:
            return found + fraction if len(text[0]) == 14 or not fraction else None
    pairs = whole % 100, whole // 100 % 100
    is_clock = all((x < 60).all() and x.n_unique() >= _VARIED for x in pairs)
    return (
        f"%H%M%S{fraction}"
        if is_clock and (whole < 240000).all() and (whole > 6000).any()
        else None
    )
