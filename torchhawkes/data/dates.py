"""ISO 8601 dates and times, turned into numbers."""

from datetime import UTC, date, datetime, timedelta

import polars as pl

SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "year": 365.25 * 86400.0,
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO = (
    r"^(?<day>\d{4}-\d\d-\d\d)"
    r"(?:[Tt ](?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d)"
    r"(?::(?<second>[0-5]\d|60)(?:[.,](?<fraction>\d+))?)?"
    r" ?(?:[Zz]|UTC|(?<sign>[-+])(?<zone_hour>[01]\d)(?::?(?<zone_minute>[0-5]\d))?)?)?$"
)


def unit_name(unit: str) -> str:
    """The checked name of a unit of time, in the singular."""
    name = str(unit).lower().removesuffix("s")
    if name not in SECONDS:
        raise ValueError(f"unit={unit!r} is not known. Use one of {', '.join(SECONDS)}.")
    return name


def nanoseconds(series: pl.Series) -> pl.Series:
    """Nanoseconds since 1970 as 128-bit integers, null where a cell is no ISO date or time.

    Each cell stands alone, so precision and time zone may vary. No zone means UTC.
    """
    if series.dtype == pl.Date:
        series = series.cast(pl.Datetime("ms"))
    if isinstance(series.dtype, pl.Datetime):
        factor = {"ns": 1, "us": 10**3, "ms": 10**6}[series.dtype.time_unit]
        return series.to_physical().cast(pl.Int128) * pl.Series([factor], dtype=pl.Int128)

    def part(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    days = pl.col("day").str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    hours = days * 24 + part("hour") - sign * part("zone_hour")
    seconds = (hours * 60 + part("minute") - sign * part("zone_minute")) * 60 + part("second")
    fraction = pl.col("fraction").str.pad_end(9, "0").str.slice(0, 9).cast(pl.Int64).fill_null(0)
    parts = series.str.extract_groups(_ISO).struct.unnest()
    return parts.select(seconds.cast(pl.Int128) * 10**9 + fraction).to_series()


def instant(name: str, value: str | date) -> int:
    """One date or time, given as ``name=value``, in nanoseconds since 1970."""
    text = value.isoformat() if isinstance(value, date) else value
    count = nanoseconds(pl.Series([text.strip()]))[0]
    if count is None:
        raise ValueError(f"{name}={value!r} is no ISO date. Write it like 2024-03-01T12:00:00.")
    return int(count)


def elapsed(counts: pl.Series, origin: int, unit: str) -> pl.Series:
    """Units since ``origin``. The subtraction is in integers, so small gaps survive."""
    since = counts - pl.Series([origin], dtype=pl.Int128)
    # polars would multiply by the reciprocal, which makes whole units inexact.
    return pl.Series(since.cast(pl.Float64).to_numpy() / round(SECONDS[unit] * 1e9))


def as_datetime(count: int) -> datetime:
    """Nanoseconds since 1970 as a time in UTC."""
    return _EPOCH + timedelta(microseconds=count // 1000)
