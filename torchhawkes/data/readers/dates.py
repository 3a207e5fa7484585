"""Dates and times in their usual spellings, as nanoseconds since 1970."""

import re

import polars as pl

from torchhawkes.data.units import length

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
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
    r"^(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3})[-/.](?P<day>\d\d?)" + _REST,
    _WEEKDAY + rf"(?P<left>\d\d?)(?P<mark>[-/.])(?P<right>\d\d?)[-/.]{_YEAR}" + _REST,
    _WEEKDAY + rf"{_DAY}\.?[-/\s]*{_NAME},?[-/\s]*{_YEAR}" + _REST,
    _WEEKDAY + rf"{_NAME}\s+{_DAY},?\s+{_YEAR}" + _REST,
    _WEEKDAY + rf"{_NAME}\s+{_DAY}\s+{_TIME}{_ZONE}\s+(?P<year>\d{{4}})$",
    r"^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>[0-5]\d)"
    r"(?P<second>[0-5]\d)?(?:[.,](?P<fraction>\d+))?" + _ZONE + "$",
)
_NUMBERS = ("year", "month", "day", "left", "right", "hour", "minute", "second")
_FIELDS = (*_NUMBERS, "fraction", "half", "mark", "zone", "sign", "zone_hour", "zone_minute")
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d:\d\d(\.\d{3}|\.\d{6}|\.\d{9})?(Z?))?")


def is_date(text: str) -> bool:
    return any(re.match(spelling, text.strip().strip('"').lower()) for spelling in SPELLINGS)


def plain_format(text: str) -> tuple[str, bool] | None:
    """If it is one that polars parses quickly: its format, and whether that names a zone."""
    if not (match := _PLAIN.fullmatch(text)):
        return None
    between, fraction, zone = match.groups()
    digits = f"%.{len(fraction) - 1}f" if fraction else ""
    return "%Y-%m-%d" + (f"{between}%H:%M:%S{digits}{zone}" if between else ""), bool(zone)


def fields(cells: pl.Series) -> pl.DataFrame:
    """Each cell's parts, null where it has none. ``left`` and ``right`` are day and month."""
    rest, parts = pl.DataFrame({"text": cells.str.to_lowercase()}).with_row_index("row"), []
    for spelling in SPELLINGS:
        found = rest.with_columns(pl.col("text").str.extract_groups(spelling).alias("_")).unnest(
            "_"
        )
        parts.append(found.filter(pl.col("year").is_not_null()))
        rest = rest.filter(found["year"].is_null())
    table = pl.concat([*parts, rest], how="diagonal").sort("row")
    year = pl.col("year").cast(pl.Int64)
    century = pl.when(pl.col("year").str.len_bytes() == 4).then(0).when(year < 69).then(2000)
    table = table.with_columns(
        year + century.otherwise(1900), pl.col("month").replace(_MONTH_NUMBERS)
    )
    numbers = pl.col(*_NUMBERS, "zone_hour", "zone_minute").cast(pl.Int64, strict=False)
    return table.select(_FIELDS).with_columns(numbers)


def from_fields(parts: pl.DataFrame, dayfirst: bool) -> pl.Series:
    """Nanoseconds since 1970, with no zone as UTC. Null where the parts make no date."""

    def part(name: str) -> pl.Expr:
        return pl.col(name).fill_null(0)

    day, month = ("left", "right") if dayfirst else ("right", "left")
    spelled = pl.concat_str(
        pl.col("year").cast(pl.String).str.zfill(4),
        pl.coalesce("month", month),
        pl.coalesce("day", day),
        separator="-",
    )
    days = spelled.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)
    half, hour = pl.col("half"), part("hour")
    is_midnight = (hour == 24) & (part("minute") + part("second") == 0)
    hour = (
        pl.when(half.is_null() & ((hour < 24) | is_midnight))
        .then(hour)
        .when(hour <= 12)
        .then(hour % 12 + 12 * (half == "p"))
    )
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    hours = days * 24 + hour - sign * part("zone_hour")
    seconds = (hours * 60 + part("minute") - sign * part("zone_minute")) * 60 + part("second")
    fraction = pl.col("fraction").str.pad_end(9, "0").str.slice(0, 9).cast(pl.Int64).fill_null(0)
    return parts.select(seconds.cast(pl.Int128) * 10**9 + fraction).to_series()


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
