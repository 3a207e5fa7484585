"""Dates and times in their usual spellings, as nanoseconds since 1970.

- Years of two digits. The year comes last if only that puts the rows in order or near together.
  Otherwise `22/03/01` reads two ways. They mean 1969 to 2068, unless `year` gives the earliest.
- No year. A new year begins where the rows go from December to January. Rows in no order are an
  error if they span over three months. `year` gives the first row's, for the sake of leap years.
- No date. Likewise a new day begins at midnight. Rows in no order are put on one day, with a
  warning.
"""

import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from torchhawkes.data.units import length

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in range(3, 10)
}
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    r"\s*(?P<zone>(?:z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>[01]?\d)(?::?(?P<zone_minute>[0-5]\d))?(?: utc)?)?)"
)
_REST = rf"(?:(?:t|_|,?\s+(?:at )?){_TIME}{_ZONE})?$"
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
SPELLINGS = (
    r"^(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})[-/.](?P<day>\d\d?)" + _REST,
    _WEEKDAY + rf"(?P<left>\d\d?)(?P<mark>[-/.])(?P<right>\d\d?)[-/.]{_YEAR}" + _REST,
    _WEEKDAY + rf"{_DAY}\.?[-/\s]*{_NAME},?[-/\s]*{_YEAR}" + _REST,
    _WEEKDAY + rf"{_NAME}\s+{_DAY},?\s+{_YEAR}" + _REST,
    _WEEKDAY + rf"{_NAME}\s+{_DAY}\s+{_TIME}{_ZONE}\s+(?P<year>\d{{4}})$",
    r"^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>[0-5]\d)"
    r"(?P<second>[0-5]\d)?(?:[.,](?P<fraction>\d+))?" + _ZONE + "$",
)
TIME_OF_DAY = f"^{_TIME}{_ZONE}$"
LONGEST = 100  # characters in a date
_NUMBERS = (
    *("year", "month", "day", "left", "right", "later", "hour", "minute", "second"),
    *("zone_hour", "zone_minute", "zone_second"),
)
_TEXTS = ("fraction", "half", "mark", "zone", "sign")
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d:\d\d(\.\d{3}|\.\d{6}|\.\d{9})?(Z?))?")


def is_date(text: str) -> bool:
    text = text.strip().strip('"').lower()
    return len(text) < LONGEST and any(re.match(spelling, text) for spelling in SPELLINGS)


def is_time_of_day(text: str) -> bool:
    return len(text) < LONGEST and bool(re.match(TIME_OF_DAY, text.strip().lower()))


def plain_format(text: str) -> tuple[str, bool] | None:
    """If it is one that polars parses quickly: its format, and whether that names a zone."""
    if not (match := _PLAIN.fullmatch(text)):
        return None
    between, fraction, zone = match.groups()
    digits = f"%.{len(fraction) - 1}f" if fraction else ""
    return "%Y-%m-%d" + (f"{between}%H:%M:%S{digits}{zone}" if between else ""), bool(zone)


def fields(cells: pl.Series, spellings: Sequence[str] = SPELLINGS) -> pl.DataFrame:
    """Each cell's parts by the first spelling that fits, and null where it has none.

    ``left`` and ``right`` are day and month, in an order that is yet to be settled. ``later`` is a
    number of days to add. ``is_short`` tells a year of two digits, and ``is_read`` a match.
    """
    rest, parts = pl.DataFrame({"text": cells.str.to_lowercase()}).with_row_index("row"), []
    for spelling in spellings:
        groups = pl.col("text").str.extract_groups(f"(?P<whole>{spelling})")
        found = rest.with_columns(groups.alias("_")).unnest("_")
        parts.append(found.filter(pl.col("whole").is_not_null()))
        rest = rest.filter(found["whole"].is_null())
    blank = pl.DataFrame(schema=dict.fromkeys((*_NUMBERS, *_TEXTS), pl.String))
    table = pl.concat([*parts, rest, blank], how="diagonal").sort("row")
    table = table.with_columns(
        pl.col("month").replace(MONTH_NUMBERS),
        is_short=(pl.col("year").str.len_bytes() == 2).fill_null(False),
        is_read=pl.col("whole").is_not_null(),
    )
    numbers = pl.col(*_NUMBERS).str.strip_chars().cast(pl.Int64, strict=False)
    return table.drop("row", "text", "whole").with_columns(numbers)


def days(year: Any, month: Any, day: Any) -> pl.Expr:
    """Since 1970, from three columns' names or expressions. Null where they make no date."""
    padded = (pl.col(year) if isinstance(year, str) else year).cast(pl.String).str.zfill(4)
    spelled = pl.concat_str(padded, month, day, separator="-")
    return spelled.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)


def seconds_of_day() -> pl.Expr:
    """From the `fields`, on the cell's own clock. Null where they make no time."""
    half, (hour, minute, second) = pl.col("half"), map(_part, ("hour", "minute", "second"))
    is_midnight = (hour == 24) & (minute + second == 0)
    hours = (
        pl.when(half.is_null() & ((hour < 24) | is_midnight))
        .then(hour)
        .when((hour <= 12) | ((hour < 24) & (half == "p")))
        .then(hour % 12 + 12 * (half == "p"))
    )
    return (hours * 60 + minute) * 60 + second


def from_fields(parts: pl.DataFrame) -> pl.Series:
    """Nanoseconds since 1970, with no zone as UTC. Null where the parts make no date."""
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    ahead = (_part("zone_hour") * 60 + _part("zone_minute")) * 60 + _part("zone_second")
    seconds = (days("year", "month", "day") + _part("later")) * 86400 + seconds_of_day()
    fraction = pl.col("fraction").str.pad_end(9, "0").str.slice(0, 9).cast(pl.Int64, strict=False)
    whole = (seconds - sign * ahead).cast(pl.Int128) * 10**9 + fraction.fill_null(0)
    return parts.select(pl.when("is_read").then(whole)).to_series()


def _part(name: str) -> pl.Expr:
    return pl.col(name).fill_null(0)


def from_stamps(stamps: pl.Series) -> pl.Series:
    """Nanoseconds since 1970 from polars' own dates or times."""
    if not isinstance(stamps.dtype, pl.Datetime):
        return times(stamps.to_physical(), length("day"))
    return times(stamps.to_physical(), {"ns": 1, "us": 10**3, "ms": 10**6}[stamps.dtype.time_unit])


def times(counts: pl.Series, factor: int) -> pl.Series:
    """``counts * factor``, in 64 bits if those leave room for differences, and else in 128."""
    largest = max(abs(int(x or 0)) for x in (counts.min(), counts.max()))  # type: ignore[arg-type]
    kind = pl.Int64 if largest * factor < 2**62 else pl.Int128
    return counts.cast(kind) * pl.Series([factor], dtype=kind)
