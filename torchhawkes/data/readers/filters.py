"""Keeping some rows of a table, by conditions such as ``mag >= 3``. They are never run as code."""

import dataclasses
import operator
import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.times import dates
from torchhawkes.data.readers.times.clock import Clock

_SIGNS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_CONDITION = re.compile(rf"\s*([^<>=!]+?)\s*({'|'.join(_SIGNS)})\s*([^<>=\s].*?)\s*")
_AND = re.compile(r"""\s+and\s+(?=(?:[^'"]|'[^']*'|"[^"]*")*$)""", re.IGNORECASE)


def apply(table: Table, where: str | Sequence[str] | None, clock: Clock) -> Table:
    """The rows that meet each condition in turn. A cell that cannot be compared is an error."""
    for condition in _AND.split(where) if isinstance(where, str) else where or ():
        match = _CONDITION.fullmatch(str(condition))
        if not match or re.search(r"^[^'\"].*[<>=]", match[3]):
            raise ValueError(
                f"where={condition!r} is not understood. Write column, sign and value, as in "
                "'mag >= 3', and join conditions by 'and'."
            )
        name, sign, value = match.groups()
        key = (
            int(name) if name.isdecimal() and name not in (table.names or ()) else name.strip("'\"")
        )
        cells, compare = table.column("where", key, optional=True), _SIGNS[sign]
        is_order = compare not in (operator.eq, operator.ne)
        if value in ("''", '""') and not is_order:
            keep = compare(cells.is_null(), True)
        elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            fix = f"To leave such rows out, begin where with \"{name} != '' and\"."
            table.require(cells, cells.is_not_null(), fix)
            keep = compare(table.numbers(cells, "where compares it with a number."), float(value))
        elif table.has(value) and (is_order or not (cells.cast(pl.String) == value).any()):
            keep = compare(*_comparable(table, (key, value), clock, is_order))
        elif is_order and dates.is_date(value := value.strip("'\"")):
            own = dataclasses.replace(clock)
            readings = own.read(table, "where", key)
            if not own.has_dates:
                raise ValueError(f"where={condition!r} compares numbers with a date. Pass epoch.")
            own.set_origin(value, None)
            keep = compare(readings.cast(pl.Int128), pl.Series([own.zero], dtype=pl.Int128))
        elif is_order:
            raise ValueError(
                f"where={condition!r} orders by text. Give a number, a date or a column."
            )
        else:
            keep = compare(cells.cast(pl.String).fill_null(""), value.strip("'\""))
        table = table.filter(keep)
    return table


def _comparable(table: Table, keys: Sequence[Any], clock: Clock, is_order: bool) -> list[pl.Series]:
    """Two columns as dates or numbers if they are such, and else as text."""
    columns = [table.column("where", key, optional=True) for key in keys]
    first = table.first(table.position("where", keys[0]))
    is_spelled = dates.is_date(first) or (clock.spelling and clock.spelling.fits(first))
    if not (is_order or is_spelled):
        texts = [own.cast(pl.String) for own in columns]
        numbers = [own.cast(pl.Float64, strict=False) for own in texts]
        # Long identifiers differ in digits that a float does not hold.
        are_numbers = all(not x.has_nulls() and x.abs().lt(2**53).all() for x in numbers)
        return numbers if are_numbers else [own.fill_null("") for own in texts]
    for key, own in zip(keys, columns, strict=True):
        fix = f"To leave such rows out, begin where with \"{key} != '' and\"."
        table.require(own, own.is_not_null(), fix)
    if not is_spelled:
        return [table.numbers(own, "where compares it with a number.") for own in columns]
    fresh = dataclasses.replace(clock, epoch=None)
    return [fresh.read(table, "where", key).cast(pl.Int128) for key in keys]
