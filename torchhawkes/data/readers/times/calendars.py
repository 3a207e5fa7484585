"""What a column of dates leaves unsaid: the order of its parts, the century, the year or the day.

Each is settled from all the rows, or refused. A file may come in pieces, so the evidence is kept.
"""

import calendar
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from torchhawkes.data.readers.times import dates

Require = Callable[[pl.Series, str], None]  # raises for the first row that is not valid

PIVOT = 69  # as in strptime, two digits mean a year from 1969 to 2068
LATE = 2045  # a later one may well belong to the century before
NO_YEAR, LEAP_YEAR = 1900, 1904
JITTER = 1e-3  # of a year or a day, by which the rows of a log may be out of order
BRIEF = 0.25  # rows in any order within this share of a year are of one year


@dataclasses.dataclass
class Calendar:
    """See `read_events` for the arguments."""

    dayfirst: bool | None = None
    yearfirst: bool | None = None
    year: int | None = None

    def __post_init__(self) -> None:
        self.is_told = self.dayfirst is not None or self.yearfirst is not None
        self.short_dates, self.short_years = pl.DataFrame(), set[int]()
        self.turns: dict[str, _Turns] = {}
        self.first_year = self.year

    def ordered(self, parts: pl.DataFrame, require: Require) -> pl.DataFrame:
        """``left`` and ``right`` become the day and the month, or else the year and the month."""
        if parts["left"].null_count() == len(parts):
            return parts
        is_short = pl.col("is_short") & pl.col("left").is_not_null()
        if not self.is_told and len(short := parts.filter(is_short)):
            self._check_the_year(short, lambda fix: require(~parts.select(is_short)[:, 0], fix))
        if self.yearfirst:
            moved = {"year": "left", "month": "right", "day": "year", "left": None, "right": None}
            parts = parts.with_columns(
                pl.when(is_short).then(source).otherwise(name).alias(name)
                for name, source in moved.items()
            )
        left, right = parts["left"], parts["right"]
        if self.dayfirst is None and left.is_not_null().any():
            if (left > 12).any() or (right > 12).any() or (parts["mark"] == ".").all():
                self.dayfirst = (left > 12).sum() >= (right > 12).sum()
            else:
                fix = "Day or month may come first. Pass dayfirst=True or dayfirst=False."
                require((left == right).fill_null(True), fix)
        day, month = ("left", "right") if self.dayfirst else ("right", "left")
        return parts.with_columns(day=pl.coalesce("day", day), month=pl.coalesce("month", month))

    def _check_the_year(self, short: pl.DataFrame, refuse: Callable[[str], None]) -> None:
        """The year comes last if that alone puts the rows in order, or much nearer together."""
        own = pl.concat([self.short_dates, short.select("left", "right", "year")], how="diagonal")
        self.short_dates = own = own.unique(maintain_order=True)
        first = own.select(dates.days(full_year("left"), "right", "year")).to_series()
        both = (dates.days(full_year("year"), *x) for x in (("left", "right"), ("right", "left")))
        lasts = [x for x in (own.select(x).to_series() for x in both) if not x.has_nulls()]
        if self.yearfirst or first.has_nulls():
            return
        if not lasts and self.yearfirst is None:
            self.yearfirst = True
        elif any(_is_likelier(last, first) for last in lasts):
            self.yearfirst = False
            if len(own) == 1 and all(last[0] != first[0] for last in lasts):
                warnings.warn(
                    "All the dates are of one day, and its year was read from the last two digits. "
                    "To say where the year is, pass yearfirst=True or yearfirst=False.",
                    stacklevel=2,
                )
        else:
            refuse(
                "That reads two ways, since the year may come first or last. Pass yearfirst=True "
                "or yearfirst=False."
            )

    def with_centuries(self, parts: pl.DataFrame) -> pl.DataFrame:
        if not (is_short := parts["is_short"]).any():
            return parts
        self.short_years |= set(parts["year"].filter(is_short).drop_nulls().unique())
        years = sorted(own + (2000 if own < PIVOT else 1900) for own in self.short_years)
        # The years are likelier to lie on both sides of the pivot than a lifetime apart.
        is_late = self.year is None and max(years, default=0) > LATE
        if is_late and np.diff(years).max(initial=0) > 100 - np.ptp(years):
            warnings.warn(
                f"The years of two digits were read as {years[0]} to {years[-1]}. If that is "
                "wrong, pass the earliest year, as in year=1965.",
                stacklevel=2,
            )
        year = full_year("year", self.year or 1900 + PIVOT)
        return parts.with_columns(year=pl.when("is_short").then(year).otherwise("year"))

    def with_years(self, parts: pl.DataFrame, column: str, require: Require) -> pl.DataFrame:
        """For dates with no year. A new one begins where the rows go from December to January."""
        day = dates.days(pl.lit(LEAP_YEAR), "month", "day") + pl.col("later").fill_null(0)
        within = day - dates.days(pl.lit(LEAP_YEAR), pl.lit(1), pl.lit(1))
        shares = _filled(parts, (within + dates.seconds_of_day() / 86400) / 366)
        if (turns := self.turns.setdefault(column, _Turns()).count(shares)) is None:
            if self.year is None and np.ptp(shares) > BRIEF:
                fix = "It has no year, and the rows are out of order, so a new year cannot be seen."
                is_rising = pl.Series(np.diff(shares, prepend=shares[0]) >= 0)
                require(is_rising, f"{fix} If all are of one year, pass year=2024, say.")
            turns = np.full(len(parts), self.turns[column].total)
        if self.first_year is None:
            leaps = turns[parts.select((pl.col("month") == 2) & (pl.col("day") == 29))[:, 0]]
            self.first_year = LEAP_YEAR - int(leaps[0]) if len(leaps) else NO_YEAR
            if not calendar.isleap(self.first_year) and np.ptp((turns + shares - 60 / 366) // 1):
                warnings.warn(
                    f"The dates in column {column!r} have no year, so February was given 28 days. "
                    "Pass the first row's year, as in year=2024.",
                    stacklevel=2,
                )
        return parts.with_columns(year=pl.Series(self.first_year + turns))

    def with_days(self, parts: pl.DataFrame, column: str, period: float) -> pl.DataFrame:
        """For times with no date, which come round after ``period`` seconds."""
        seconds = pl.col("later").fill_null(0) * 86400 + dates.seconds_of_day()
        shares = _filled(parts, seconds / period)
        if (turns := self.turns.setdefault(column, _Turns()).count(shares)) is None:
            turns = np.full(len(parts), self.turns[column].total)
            warnings.warn(
                f"The times in column {column!r} have no date and are out of order, so all were "
                "put on one day. If there are more days, name their column too: time=[day, time].",
                stacklevel=2,
            )
        second = pl.col("second").fill_null(0) + pl.Series(turns * int(period))
        return parts.with_columns(year=NO_YEAR, month=1, day=1, second=second)


def full_year(short: str, earliest: int = 1900 + PIVOT) -> pl.Expr:
    return earliest + (pl.col(short) - earliest) % 100


def _is_likelier(one: pl.Series, other: pl.Series) -> bool:
    is_sorted = [x.is_sorted() or x.is_sorted(descending=True) for x in (one, other)]
    if is_sorted[0] != is_sorted[1] and len(one) > 5:
        return is_sorted[0]
    return bool(3 * np.ptp(one.to_numpy()) <= np.ptp(other.to_numpy()))


def _filled(parts: pl.DataFrame, values: pl.Expr) -> Any:
    """A cell that cannot be read takes its neighbour's value, and is refused later."""
    known = pl.when("is_read").then(values)
    return parts.select(known.forward_fill().backward_fill().fill_null(0)).to_series().to_numpy()


class _Turns:
    """How often a clock has come round, in rows that run forwards or backwards in time."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.total, self.signs = 0, [1, -1]

    def count(self, shares: Any) -> Any:
        """For each row, from its share of a turn. None if the rows are out of order."""
        steps = np.diff(shares, prepend=shares[0] if self.last is None else self.last)
        self.last = shares[-1]
        for sign in self.signs:
            is_new, is_late = sign * steps < -0.5, sign * steps > 1 - JITTER
            is_far = (sign < 0) & (-steps > 0.5) & ~is_late  # too far to believe in a rare order
            if ((is_new | (sign * steps > -JITTER)) & ~is_far).all():
                turns = self.total + sign * (is_new.cumsum() - is_late.cumsum())
                self.total, self.signs = turns[-1], [sign, -sign]
                return turns
        return None
