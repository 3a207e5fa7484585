"""How a text file is laid out: its separator, the title above its table, and its header."""

import collections
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchhawkes.data.readers import dates

Column = str | int
Rows = Sequence[list[str]]

SPACES, NOTHING = " ", "\x1f"  # runs of spaces, and a file of one column
SAMPLE_BYTES, SAMPLE_ROWS = 1 << 18, 200
_SEPARATORS = ("\t", ";", "|", ",", NOTHING, SPACES)  # in the order of preference
# What a cell of the time column looks like when it is data, even bad data, and not a name.
_DATA_CELL = re.compile(r"[-+.\u2212]*\d.*|[-+]?(nan|inf|infinity|na|n/a|null|none)|", re.I | re.S)
_FIELD = re.compile(rb'(?:"[^"]*"|\d \d\d?:\d\d(?:[:.\d]* [AaPp][Mm]\b)?|[^\s"])+|"')


class Layout(NamedTuple):
    """``skipped`` lines come before the rows, of which ``sample`` are the first."""

    separator: str
    skipped: int
    names: list[str] | None
    width: int
    sample: list[list[str]]


def detect(
    path: Path,
    data: bytes,
    key: Column,
    header: bool | None,
    separator: str | None,
    decimal: object,
) -> Layout:
    """``key`` is the column of times. Its cells tell rows of data from what stands above them."""
    head = data if len(data) <= SAMPLE_BYTES else _whole_lines(data)
    head = b"\n".join(head.split(b"\n")[: 10 * SAMPLE_ROWS])
    if not head.strip():
        raise ValueError(f"{path} is empty.")
    if separator is not None and len(separator.encode()) != 1:
        raise ValueError(f"separator={separator!r} must be one plain character.")
    tried = [separator] if separator else list(_SEPARATORS)
    last = head.decode(errors="ignore").strip().rsplit("\n", 1)[-1]
    if not separator and (dates.is_date(last) or (decimal == "," and _is_one_number(last))):
        tried = [NOTHING]
    tables = {own: _rows(head, own) for own in tried}
    separator = max(tried, key=lambda own: _merit([row for _, row in tables[own]], key))
    ends, rows = zip(*tables[separator], strict=True) if tables[separator] else ((0,), ([],))
    width, named = _width(rows, trimmed=True), _named_row(rows, key)
    position = key if isinstance(key, int) else 0
    top = named or 0
    if named is None:  # a title is narrower than the table
        top = next(n for n, row in enumerate(rows) if not _is_title(row, width, position, n, rows))
    else:
        position = [plain(cell) for cell in rows[top]].index(plain(str(key)))
    for end, row in zip(ends, rows[:top], strict=False):
        if _trimmed(row) >= width and _is_value(row, position):
            raise ValueError(f"{path}, line {end}: this looks like an event. Move the header up.")
    names = [cell.strip() for cell in rows[top]]
    if header is None:
        header = named is not None or _has_header(path, names, key)
    first = top + bool(header)
    return Layout(
        separator,
        ends[first - 1] if first else 0,
        names if header else None,
        max(len(names), _width(rows[top:], trimmed=False)),
        list(rows[first:]),
    )


def by_tabs(data: bytes) -> bytes:
    """Text whose fields lie between runs of spaces. A date and its time of day stay together."""
    if b'"' not in data and b":" not in data:
        return re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data))
    return b"\n".join(b"\t".join(_FIELD.findall(line)) for line in data.split(b"\n"))


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).lstrip("#").split()).casefold()


def _whole_lines(data: bytes) -> bytes:
    return data[: max(data.rfind(b"\n", 0, SAMPLE_BYTES), 0) or SAMPLE_BYTES]


def _is_one_number(line: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+,\d+", line))


def _rows(head: bytes, separator: str) -> list[tuple[int, list[str]]]:
    """Those that are not blank, each with the line on which it ends."""
    if separator == SPACES:
        head, separator = by_tabs(re.sub(rb"(?m)^# +", b"#", head)), "\t"
    lines = [line + "\n" for line in head.decode(errors="ignore").split("\n")]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            if _trimmed(row):
                rows.append((reader.line_num, row))
            if len(rows) == SAMPLE_ROWS:
                break
    except csv.Error:  # a field of no sensible length, so the table's own reader will speak
        pass
    return rows


def _trimmed(row: list[str]) -> int:
    return max((n + 1 for n, cell in enumerate(row) if cell.strip()), default=0)


def _width(rows: Rows, trimmed: bool) -> int:
    """The usual one, of the later rows."""
    widths = collections.Counter(map(_trimmed if trimmed else len, rows[len(rows) // 2 :][::-1]))
    return widths.most_common(1)[0][0] if widths else 0


def _named_row(rows: Rows, key: Column) -> int | None:
    if isinstance(key, int):
        return None
    holders = [n for n, row in enumerate(rows) if plain(key) in map(plain, row)]
    width = _width(rows, trimmed=True)
    return next((n for n in holders if len(rows[n]) >= width), next(iter(holders), None))


def _merit(rows: list[list[str]], key: Column) -> tuple[bool, ...]:
    width, named = _width(rows, trimmed=False), _named_row(rows, key)
    is_even = all(len(row) == width for row in rows[len(rows) // 2 :])
    is_whole = named is not None and len(rows[named]) >= _width(rows, trimmed=True)
    return is_whole, named is not None, width > 1, is_even


def _is_value(row: list[str], position: int) -> bool:
    cell = row[position].strip() if position < len(row) else ""
    return bool(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)) or dates.is_date(cell)


def _is_title(row: list[str], width: int, position: int, number: int, rows: Rows) -> bool:
    if number + 1 == len(rows) or _is_value(row, position) or _is_value(row, 0):
        return False
    is_above_names = not any(map(_DATA_CELL.fullmatch, filter(None, rows[number + 1])))
    is_narrow = sum(bool(cell.strip()) for cell in row) < min(width, 2) or len(row) < width
    return is_narrow or is_above_names or row[0].startswith("#")


def _has_header(path: Path, cells: list[str], key: Column) -> bool:
    has_data = any(cell and _DATA_CELL.fullmatch(cell) for cell in cells)
    position = 0 if isinstance(key, str) and len(cells) == 1 else key
    if isinstance(position, str) or not 0 <= position < len(cells):
        return not has_data  # the column is missing either way, and the error will say so
    if not cells[position] and not has_data:  # an index with no name
        return True
    if _DATA_CELL.fullmatch(cells[position]) or dates.is_date(cells[position]):
        return False
    # Taking a row with a damaged time for the header would lose an event in silence.
    if has_data or re.search(r"^#|\s[-+]?\d", cells[position]):
        raise ValueError(
            f"{path} begins with {cells[:30]}, which may be names or an event with a bad time. "
            "Pass header=True or header=False."
        )
    return True
