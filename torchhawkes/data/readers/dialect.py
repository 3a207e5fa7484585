"""What a file may leave in doubt, and how its columns are named."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchhawkes.core.checks import whole_number

Column = str | int

ROWS = ("events", "types", "sequences", "columns")
SAME = {  # names that catalogues give to one column
    "mag": "magnitude",
    **dict.fromkeys(("lon", "long", "lng"), "longitude"),
    "lat": "latitude",
    **dict.fromkeys(("depth/km", "depth(km)"), "depth"),
}


@dataclasses.dataclass
class Dialect:
    """See `read_events` for the arguments. ``format`` helps to tell where a time's cell ends."""

    header: bool | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip: int | None = None
    footer: int | None = None
    widths: Sequence[int] | None = None
    rows: str | None = None
    format: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} must be '.' or ','.")
        if self.rows not in (None, *ROWS):
            raise ValueError(f"rows={self.rows!r} is not known. Use one of {', '.join(ROWS)}.")
        if self.separator is not None and len(str(self.separator).encode()) != 1:
            raise ValueError(f"separator={self.separator!r} must be one plain character.")
        for name in ("skip", "footer"):
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), least=0))
        if self.widths is not None:
            self.widths = [whole_number("widths", width) for width in listed(self.widths)]
        self.format = None if self.format == "number" else self.format


class Wanted(NamedTuple):
    """The columns that a reader will ask for.

    Attributes:
        times: They tell the rows from what stands around them. With none, there is no header.
        numbers, labels: These are parsed as such where that is safe, which is faster.
    """

    times: Sequence[Column]
    numbers: Sequence[Column] = ()
    labels: Sequence[Column] = ()

    @property
    def key(self) -> Column:
        return self.times[0] if self.times else 0

    @property
    def is_default(self) -> bool:
        """Whether the user has named no column of times."""
        return list(self.times) == ["time"]


def listed(keys: Any) -> list[Any]:
    return [keys] if isinstance(keys, str | int | float) else list(keys)


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).lstrip("#%").split()).casefold()


def matches(names: Sequence[str], key: str) -> list[int]:
    """The positions of ``key``, in the strictest spelling that finds any."""

    def bare(name: str) -> str:
        return re.sub(r"[\s_]", "", plain(name))

    spellings: list[Callable[[str], str]] = [str, plain, bare, lambda x: SAME.get(bare(x), bare(x))]
    found = ([n for n, x in enumerate(names) if own(x) == own(key)] for own in spellings)
    return next(filter(None, found), [])


def find(source: str, names: list[str] | None, width: int, argument: str, key: Column) -> int:
    """The position of the column ``key``."""
    if isinstance(key, int):
        if not 0 <= key < width:
            raise ValueError(
                f"{argument}={key}, but the columns of {source} are 0..{width - 1}. Count from 0."
            )
        return key
    if not isinstance(key, str):
        raise ValueError(f"{argument}={key!r} must be a column's name, or its position from 0.")
    if names is None and width == 1 and key == "time":
        return 0

    if names is None:
        raise ValueError(
            f"{argument}={key!r}, but {source} has no header. Give a position from 0."
            + " If each row lists the times of one type, pass rows='types'." * (key == "time")
        )
    if len(found := matches(names, key)) > 1:
        raise ValueError(f"{argument}={key!r} names columns {found} of {source}. Give a position.")
    if not found:
        raise ValueError(
            f"{argument}={key!r} is not among the columns of {source}: "
            f"{[name[:40] for name in names[:30]]}. Give one of those, or a position from 0."
        )
    return found[0]
