"""A list of times for each type or each sequence, as tick and many papers' code keep them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from torchhawkes.data.readers.dialect import Dialect, Wanted
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.text import cells, notes


def may_be_meant(wanted: Wanted, dialect: Dialect) -> bool:
    return dialect.rows is None and wanted.is_default and not (dialect.header or dialect.format)


def are_sorted(lists: Sequence[pl.Series]) -> bool:
    """Whether each holds numbers in order, as times would be."""
    numbers = [own.cast(pl.Float64, strict=False) for own in lists if not own.dtype.is_nested()]
    return len(numbers) == len(lists) and all(x.is_sorted() and not x.has_nulls() for x in numbers)


def as_table(source: str, lists: Mapping[str, pl.Series], dialect: Dialect, layout: str) -> Table:
    """With the columns ``time``, and ``type`` or ``sequence``."""
    role = "sequence" if dialect.rows == "sequences" else "type"
    if dialect.rows == "columns":
        if len({len(own) for own in lists.values()}) > 1:
            raise ValueError(f"The rows of {source} differ in length. Leave out rows='columns'.")
        names = None if list(lists) == list(map(str, range(len(lists)))) else list(lists)
        return Table.whole(source, pl.DataFrame(dict(lists)), names=names, layout=layout)
    parts = [
        pl.DataFrame({"time": x}).with_columns(pl.lit(n).alias(role)) for n, x in lists.items()
    ]
    if not (parts := [part for part in parts if len(part)]):
        raise ValueError(f"{source} has no rows.")
    frame = pl.concat(parts, how="vertical_relaxed")
    layout = f"{layout}, with a list of times for each {role}"
    return Table.whole(source, frame, word="entry", layout=layout, lists=(role, list(lists)))


def from_text(source: str, data: bytes, dialect: Dialect) -> Table | None:
    """Each line is a list, perhaps after its name. Unless the user said so, they must be sorted."""
    lists: dict[str, Any] = {}
    for number, row in enumerate(_rows(data, dialect)):
        is_named = not cells.is_data(row[0])
        name = row[0].strip(' :"') if is_named else str(number)
        if name in lists:
            raise ValueError(f"{source} has two rows named {name!r}. Join them.")
        lists[name] = pl.Series(row[is_named:], dtype=pl.String)
    if dialect.rows or are_sorted(list(lists.values())):
        return as_table(source, lists, dialect, "text")
    return None


def _rows(data: bytes, dialect: Dialect) -> list[list[str]]:
    lines = data.decode(errors="ignore").split("\n")[dialect.skip :]
    lines = [x for x in lines if x.strip(" \t,;") and not notes.may_be_note(x)]
    lines = lines[: max(0, len(lines) - (dialect.footer or 0))]
    marks = [x for x in ";\t," if x != dialect.decimal and any(x in line for line in lines)]
    mark = (dialect.separator or "".join(marks[:1])).strip(" ") or None
    return [[x.strip() for x in line.rstrip(" \t,;").split(mark) or [""]] for line in lines]


def is_likely(data: bytes, wanted: Wanted, dialect: Dialect) -> bool:
    """Whether the lines of a text are longer than they are many."""
    head = data[: cells.SAMPLE_BYTES]
    if not may_be_meant(wanted, dialect) or re.search(rb"(?im)^(?!#).*time|\0", head[:9999]):
        return False
    rows = _rows(head, dialect)
    firsts = {row[0] for row in rows if not cells.is_data(row[0])}
    is_distinct = len(firsts) in (0, len(rows))
    return is_distinct and max(map(len, rows), default=0) - bool(firsts) > max(2, len(rows))
