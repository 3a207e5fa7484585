"""What the cells of a text file look like, before any is parsed."""

import collections
import enum
import functools
import re
from collections.abc import Iterable, Sequence

from torchhawkes.data.readers.times import dates

Row = list[str]
Rows = Sequence[Row]

SAMPLE_BYTES, SAMPLE_ROWS = 1 << 18, 200
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|na|n/a|null|none|)|<na>|#(n/a|[a-z/0]+[!?]|#*)", re.I
)


class Kind(enum.Enum):
    MISSING, NUMBER, TIME, TEXT = range(4)


@functools.lru_cache(4096)
def _kind(cell: str) -> Kind:
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    is_time = re.search(r"\d", cell) and (dates.is_date(cell) or dates.is_time_of_day(cell))
    return Kind.TIME if is_time else Kind.TEXT


def kind(cell: str) -> Kind:
    return _kind(cell) if len(cell := cell.strip()) < dates.LONGEST else Kind.TEXT


def at(row: Row, position: int) -> str:
    return row[position].strip() if 0 <= position < len(row) else ""


def is_value(cell: str) -> bool:
    return kind(cell) in (Kind.NUMBER, Kind.TIME)


def is_data(cell: str) -> bool:
    """Whether a cell of the time column is data, even bad data, and not a name."""
    return kind(cell) != Kind.TEXT or bool(re.match(r"\s*[-+.\u2212]*\d", cell))


def trimmed(row: Row) -> int:
    """Its width, less the empty cells at its end."""
    return next((n for n in range(len(row), 0, -1) if row[n - 1].strip()), 0)


def usual(values: Iterable[int]) -> int:
    """The most common one, and of those the last."""
    counts = collections.Counter(list(values)[::-1])
    return counts.most_common(1)[0][0] if counts else 0


def column_kinds(rows: Rows, width: int) -> list[Kind | None]:
    """For each column, the kind of all its cells that are not missing. None if they differ."""
    found = ({kind(at(row, n)) for row in rows} - {Kind.MISSING} for n in range(width))
    return [own.pop() if len(own) == 1 else None for own in found]


def misfits(row: Row, kinds: Sequence[Kind | None]) -> list[int]:
    """The positions at which ``row`` holds another kind of cell than its column."""
    return [n for n, own in enumerate(kinds) if own and kind(at(row, n)) not in (own, Kind.MISSING)]
