"""Which columns may hold the times, for a user who has not said. Only ``inspect`` asks."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from torchhawkes.data.readers import sources
from torchhawkes.data.readers.dialect import Column, Dialect, Wanted, plain
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.times import dates, joining

_TIME_LIKE = re.compile(r"^(t|ts|when|created.*)$|time|date|stamp")
TRIED = 8  # positions, by which to find the table's header


def time_columns(path: str, options: dict[str, Any]) -> Column | list[Column] | None:
    """None if the default serves, or if no table is found."""
    dialect = Dialect(**{own.name: options.get(own.name) for own in dataclasses.fields(Dialect)})
    for key in ("time", *range(TRIED)):
        try:
            table = next(sources.read_pieces(Path(path), Wanted([key]), dialect, 1 << 20))
        except ValueError:
            continue
        if table.has("time") or (table.names is None and table.frame.width == 1):
            return None
        if key != "time" or table.names:
            return _likeliest(table)
    return None


def _likeliest(table: Table) -> Column | list[Column] | None:
    places = range(table.frame.width)
    keys: list[Column] = [table.name(n) if table.names and table.name(n) else n for n in places]
    roles = {joining.role_of(table.name(n)): keys[n] for n in reversed(places)}
    if {"year", "month", "day"} <= set(roles):
        return [roles[role] for role in joining.ROLES if role in roles]
    firsts = [table.first(n) for n in places]
    if days := [n for n in places if dates.is_date(firsts[n])]:
        has_clock = dates.is_time_of_day([*firsts, ""][days[0] + 1]) and ":" not in firsts[days[0]]
        return keys[days[0] : days[0] + 2] if has_clock else keys[days[0]]
    if named := [n for n in places if _TIME_LIKE.search(plain(table.name(n)))]:
        return keys[named[0]]
    # Of the columns of numbers, times spread the widest.
    numbers = [
        own.cast(str).cast(float, strict=False) for own in table.frame if not own.dtype.is_nested()
    ]
    merits = {
        n: (
            own.is_between(5e8, 4e12).all(),
            not (own.diff().drop_nulls() == 1).all(),
            own.n_unique(),
        )
        for n, own in enumerate(numbers)
        if len(numbers) == len(keys) and not own.has_nulls()
    }
    return keys[max(merits, key=merits.__getitem__)] if merits else None
