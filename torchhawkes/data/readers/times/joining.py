"""One column of times from the several that a table may split them into.

Between spaces and with no header, a date and its time count as one column unless `time` names
several.
"""

import re
from collections.abc import Sequence

import polars as pl

from torchhawkes.data.readers.dialect import Column, plain
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.times import dates
from torchhawkes.data.readers.times.formats import Format

ROLES = {
    "year": "year yr yyyy yy",
    "month": "month mo mon",
    "day": "day dy dd da d",
    "hour": "hour hr hh ho h",
    "minute": "minute min mi mn",
    "second": "second sec ss se s",
}
_NAMES = {name + s: role for role, own in ROLES.items() for name in own.split() for s in ("", "s")}
_MIDNIGHT = r"[T ]00:00:00(\.0+)?$"


def role_of(name: str) -> str | None:
    """The part of a date that a column's name stands for."""
    return _NAMES.get(plain(name))


def partners(table: Table, argument: str, key: Column, spelling: Format | None) -> list[Column]:
    """``key``, or all the columns of a date if it holds only a part."""
    place = table.position(argument, key)
    if spelling and spelling.fits(table.first(place)):
        if not spelling.has("YyGmbBdjUWVs"):
            _require_one_day(table, argument, place)
        return [key]
    if table.stamp and place == table.stamp[0]:
        return list(table.stamp)
    if not dates.is_time_of_day(table.first(place)):
        return [key]
    firsts = (re.sub(_MIDNIGHT, "", table.first(n)) for n in range(table.frame.width))
    days = [n for n, cell in enumerate(firsts) if dates.is_date(cell) and ":" not in cell]
    if len(days) > 1:
        raise ValueError(
            f"{table.source}: column {key!r} has no date, and {list(map(table.name, days))} each "
            f"hold one. Name both columns, as in {argument}=[{days[0]}, {place}]."
        )
    if not days:
        _require_one_day(table, argument, place)
    return [*days, key]


def _require_one_day(table: Table, argument: str, clock: int) -> None:
    """Times of day stand alone only if no other column seems to count the days."""
    named = [n for n in range(table.frame.width) if n != clock and table.first(n)]
    parts = [
        n
        for n in named
        if role_of(table.name(n)) in ("year", "month", "day")
        or plain(table.name(n)) in ("date", "doy")
        or re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", table.first(n))
        or dates.is_date(table.first(n))
    ]
    if any(table.frame.to_series(n).n_unique() > 1 for n in parts):
        raise ValueError(
            f"{table.source}: column {table.name(clock)!r} has no date, and the day changes in "
            f"{list(map(table.name, parts))}. Name them all, as in {argument}={[*parts, clock]}, "
            "with a format if they need one."
        )


def with_half_of_day(table: Table, argument: str, keys: list[Column]) -> list[Column]:
    """``keys``, and a column of AM and PM that follows their time of day."""
    last = table.position(argument, keys[-1])
    follows = last + 1 < table.frame.width and table.first(last + 1).lower() in ("am", "pm")
    return [*keys, last + 1] if follows and re.search(r":\d[\d.]*$", table.first(last)) else keys


def joined(
    table: Table, argument: str, keys: Sequence[Column], spelling: Format | None, optional: bool
) -> pl.Series:
    """The cells with spaces between them, or with no format in a spelling that `dates` knows."""
    columns = [table.column(argument, key, optional) for key in keys]
    if len(keys) == 1 and (not spelling or columns[0].dtype in (pl.Date, pl.Datetime)):
        return columns[0].cast(pl.String) if columns[0].dtype == pl.Time else columns[0]
    texts = [_as_text(own) for own in columns]
    names = [table.name(table.position(argument, key)) for key in keys]
    if spelling:
        texts = list(map(_padded, texts, spelling.digits(len(texts))))
    else:
        texts = _in_a_usual_order(texts, names)
    frame = pl.DataFrame({str(n): own for n, own in enumerate(texts)})
    name = " ".join(map(str, keys))
    return frame.select(pl.concat_str(pl.all(), separator=" ").alias(name)).to_series()


def _as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():  # with no exponent, and with whole numbers as such
        text = cells.cast(pl.Float64).round(9).cast(pl.Decimal(38, 9), strict=False).cast(pl.String)
        return text.str.replace(r"\.?0*$", "").fill_null(cells.cast(pl.String))
    if cells.dtype == pl.Duration:
        cells = cells.dt.total_nanoseconds().cast(pl.Time, strict=False)
    text = cells.cast(pl.String)
    return text.str.replace(_MIDNIGHT, "") if cells.dtype == pl.Datetime else text


def _padded(cells: pl.Series, width: int) -> pl.Series:
    """A clock such as 000105 loses its zeros wherever it has been taken for a number."""
    if not width:
        return cells
    digits, rest = cells.str.extract_groups(r"(?s)^(\d*)(.*)$").struct.unnest()
    return (digits.str.zfill(width) + rest).zip_with(digits != "", cells)


def _in_a_usual_order(texts: list[pl.Series], names: list[str]) -> list[pl.Series]:
    """Parts go by their columns' names, or else from the year down to the second."""
    firsts = [own.drop_nulls().first() or "" for own in texts]
    if str(firsts[-1]).lower() in ("am", "pm"):
        return [*(_in_a_usual_order(texts[:-1], names[:-1]) if texts[2:] else texts[:1]), texts[-1]]
    if len(texts) == 2 and dates.is_time_of_day(str(firsts[0])):
        return texts[::-1]
    roles = list(map(role_of, names))
    if len(texts) >= 3 and not dates.is_date(str(firsts[0])):
        if len(set(roles[:3])) == 3 and set(roles[:3]) == {"year", "month", "day"}:
            texts[:3] = [texts[roles.index(role)] for role in ("year", "month", "day")]
        elif not re.fullmatch(r"\d{4}(\.0*)?", str(firsts[0])):
            return texts
        year, month, day = map(_whole, texts[:3])
        if (year.str.len_bytes() == 2).all():  # with the month's name, the order is beyond doubt
            named = {str(n): x[:3] for x, n in dates.MONTH_NUMBERS.items()}
            date = day + " " + month.str.strip_chars_start("0").replace(named) + " " + year
        else:
            date = year + "-" + month + "-" + day
        rest, roles = texts[3:], roles[3:]
    else:
        date = texts[0].str.replace(_MIDNIGHT, "").str.replace(r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3")
        rest, roles = texts[1:], roles[1:]
        if len(rest) == 1 and roles != ["hour"]:
            return [date, rest[0].str.replace(r"^(\d\d)(\d\d)(\d\d([.,]\d+)?)$", "$1:$2:$3")]
    if not rest or any(own.str.contains(":", literal=True).any() for own in rest):
        return [date, *rest]
    clock = ["hour", "minute", "second"][: len(rest)]
    rest = [rest[roles.index(role)] for role in clock] if set(roles) == set(clock) else rest
    hour, *finer = (_whole(own).str.replace(r"^(\d)([.,]|$)", "0$1$2") for own in rest)
    text = hour + ":" + (finer[0] if finer else "00")
    for own in finer[1:]:
        text = text + ":" + own
    return [date, text]


def _whole(cells: pl.Series) -> pl.Series:
    return cells.str.replace(r"^(\d+)\.0*$", "$1")
