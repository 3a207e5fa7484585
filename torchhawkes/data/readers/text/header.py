"""Where a table begins, and whether its first row holds names, an event or something else."""

import re
from pathlib import Path

from torchhawkes.data.readers.dialect import Column, matches, plain
from torchhawkes.data.readers.text import cells
from torchhawkes.data.readers.text.cells import Kind, Row, Rows

IN_ORDER = 5  # rows whose order makes a first row that breaks it doubtful


def named_row(rows: Rows, key: Column, width: int, by_words: bool) -> int | None:
    """The one that has the name ``key``, or ``by_words`` the words of that name.

    A title may have it too, but is narrower, holds values, or stands further from the data.
    """
    if isinstance(key, int):
        return None
    letters, words = set(plain(key)) - set(" _"), f" {plain(key)} "
    merits = {}
    for number, row in enumerate(rows):
        text = plain(" ".join(row))
        if all(x in text for x in letters) and (
            matches(row, key) or (by_words and words in f" {text} ")
        ):
            below = (n for n, own in enumerate(rows[number + 1 :]) if any(map(cells.is_value, own)))
            merits[number] = (
                len(row) >= width,
                not any(map(cells.is_value, row)),
                -next(below, len(rows)),
            )
    return max(merits, key=merits.__getitem__, default=None)


def is_title(rows: Rows, number: int, width: int, position: int, has_names: bool) -> bool:
    """``has_names`` is false where no header can follow it."""
    row = rows[number]
    if number + 1 == len(rows) or cells.is_value(cells.at(row, position)) or cells.is_value(row[0]):
        return False
    is_above_names = has_names and not any(map(cells.is_data, filter(None, rows[number + 1])))
    is_narrow = sum(bool(cell.strip()) for cell in row) < min(width, 2) or len(row) < width
    return is_narrow or is_above_names


def has_names(path: Path, rows: Rows, position: int) -> bool:
    """Whether the first of ``rows`` is a header."""
    first = [cell.strip() for cell in rows[0]]
    has_data = any(cell and cells.is_data(cell) for cell in first)
    if not 0 <= position < len(first):
        return not has_data  # the column is missing either way, and the error will say so
    if _is_numbered(first, rows[1:]) or (not first[position] and not has_data):
        return True  # the last is an index with no name
    if cells.is_data(first[position]):
        return False
    # Taking a row with a damaged time for the header would lose an event in silence.
    if has_data or re.search(r"^#|\s[-+]?\d", first[position]):
        raise ValueError(
            f"{path} begins with {first[:30]}, which may be names or an event with a bad time. "
            "Pass header=True or header=False, or format if the times need one."
        )
    return True


def _is_numbered(first: Row, rest: Rows) -> bool:
    """As pandas writes columns with no names, beside an index."""
    has_index = not first[0] and bool(rest) and all(cells.at(row, 0) for row in rest)
    return has_index and first[1:] == list(map(str, range(len(first) - 1)))


def oddity(rows: Rows, position: int, is_whole: bool) -> str | None:
    """How the first row differs from the others, as a line of totals or of numbered names does.

    ``is_whole`` says that there are no more rows than these.
    """
    first, rest = [cell.strip() for cell in rows[0]], rows[1:]
    widths = {len(row) for row in rest}
    if len(widths) == 1 and len(first) not in widths and cells.trimmed(first) != len(rest[0]):
        return f"has {len(first)} fields where the others have {len(rest[0])}"
    if len(rest) < 2:
        return None
    kinds = cells.column_kinds(rest, min(len(first), cells.SAMPLE_ROWS))
    are_counts = all(re.fullmatch(r"\d+", cell) for cell in first)  # else a label may be a number
    is_lone = [n for n in cells.misfits(first, kinds) if kinds[n] != Kind.TEXT or are_counts]
    if is_lone:
        return f"holds another kind of value in column {is_lone[0]}"
    if not are_counts:
        return None
    has_points = [
        all(re.search(r"\d[.,]\d", cells.at(x, n)) for x in rest) for n in range(len(kinds))
    ]
    if first == list(map(str, range(len(first)))) and len(first) > 1:
        is_start = len(first) == 2 and not all(has_points) and _is_rising(rows, position)
        is_alike = not any(has_points) and _is_rising(rows, position)
        return None if is_start or is_alike else "may be the columns' numbers"
    if _is_rising(rest, position) and not _is_rising(rows, position):
        is_count = is_whole and str(len(rest)) in first
        has_point = position < len(has_points) and has_points[position]
        if len(rest) >= IN_ORDER or (is_count and has_point):
            return "is out of order, and may be a count"
    return None


def _is_rising(rows: Rows, position: int) -> bool:
    try:
        times = [float(cells.at(row, position).replace(",", ".")) for row in rows]
    except ValueError:
        return False
    return times == sorted(times)
