"""How a text file is laid out. Each guess is checked against the rows, and refused if in doubt."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

from torchhawkes.data.readers.dialect import Dialect, Wanted, matches
from torchhawkes.data.readers.text import alignment, cells, header, notes
from torchhawkes.data.readers.text.cells import SAMPLE_BYTES, SAMPLE_ROWS, Kind, Row, Rows
from torchhawkes.data.readers.text.separators import Sample, best_sample
from torchhawkes.data.readers.text.splitting import SPACES, Splitter
from torchhawkes.data.readers.times import dates

STAMP_WORDS = 7


class Layout(NamedTuple):
    """``skipped`` lines come before the rows, of which ``notes.sample`` are the first.

    ``doubt`` and ``stamp`` are as in `Table`.
    """

    splitter: Splitter
    skipped: int
    names: list[str] | None
    width: int
    notes: notes.Notes
    doubt: str | None
    stamp: tuple[int, ...] | None

    def __str__(self) -> str:
        has_names = self.names is not None
        begins = f", whose rows begin on line {self.skipped + 1}" * (self.skipped > has_names)
        return f"{self.splitter} and {'a' if has_names else 'no'} header{begins}"


def detect(path: Path, data: bytes, wanted: Wanted, dialect: Dialect) -> Layout:
    """From the first rows of ``data``, in which the lines to ``skip`` are blank already."""
    blank = len(data) - len(data := data.lstrip(b"\n"))
    cut = len(data) if len(data) <= SAMPLE_BYTES else data.rfind(b"\n", 0, SAMPLE_BYTES)
    head = data[: cut if cut > 0 else SAMPLE_BYTES].decode(errors="ignore")
    if not head.strip():
        raise ValueError(f"{path} is empty{' below the skipped lines' * bool(dialect.skip)}.")
    sample = best_sample(path, head.split("\n")[: 10 * SAMPLE_ROWS], wanted, dialect)
    lines = [blank + end for end in sample.ends]
    top, has_names = _top(
        path, sample, lines, dialect.header if wanted.times else dialect.header or False
    )
    first, splitter = top + has_names, sample.splitter
    names = [cell.strip() for cell in sample.rows[top]] if has_names else None
    body = [n for n in sample.body if n >= first] or range(first, len(sample.rows))
    rows, texts = [sample.rows[n] for n in body], [sample.line(n) for n in body]
    if splitter.separator == SPACES and not splitter.is_fixed and texts:
        above = sample.line(top) if has_names else None
        splitter, names = alignment.settle(above, texts, splitter.joins, wanted.key)
        rows = [row for _, row in splitter.rows(texts, SAMPLE_ROWS)] or rows
    doubt = None
    if names is not None and rows:
        is_numbered = isinstance(wanted.key, int) and (
            dialect.header or any(map(cells.is_data, names))
        )
        names, doubt = _matched(path, names, rows, texts, splitter, bool(is_numbered))
        if splitter.width and not splitter.cuts:
            splitter = splitter._replace(
                width=max(map(len, rows)) if doubt or not names else len(names)
            )
    times = sample.positions(names)
    inner = rows[1:-1] if len(rows) > 3 else rows  # those at the ends may be totals
    remarks = notes.Notes(path, splitter, inner, times, sample.spelling)
    remarks.sample = rows
    while first + 1 < len(lines) and notes.may_be_note(text := sample.line(first)):
        if not remarks.is_remark(text, functools.partial(int, lines[first])):
            break
        first += 1
    if not has_names and dialect.header is None and body and body[0] == first:
        is_whole = cut == len(data) and len(lines) < SAMPLE_ROWS
        has_free_text = splitter.separator == SPACES and (
            sample.is_spelled(rows[0]) or Kind.TIME in map(cells.kind, rows[0])
        )
        if not has_free_text and (odd := header.oddity(rows, [*times, 0][0], is_whole)):
            raise ValueError(
                f"{path}, line {lines[first]}: {[cell[:40] for cell in rows[0][:30]]} {odd}. If "
                f"it is no row of the table, pass skip={lines[first]}. If it is one, pass "
                "header=False."
            )
    width = max(1, len(names or ()), cells.usual(map(len, rows[len(rows) // 2 :])))
    if names is None and splitter.separator == SPACES:
        width = max(map(len, rows), default=width)
    is_spaced = splitter.separator == SPACES and rows and len(times) == 1
    stamp = _stamp(path, rows[0], times[0], names is None) if is_spaced else None
    return Layout(
        splitter, lines[first - 1] if first else blank, names, width, remarks, doubt, stamp
    )


def _top(path: Path, sample: Sample, lines: list[int], told: bool | None) -> tuple[int, bool]:
    """The table's first row, and whether it holds names."""
    rows, key, width = sample.rows, sample.wanted.key, sample.width
    if (top := sample.named) is not None:
        position = [*matches(rows[top], str(key)), 0][0]
        for number, row in enumerate(rows[:top]):
            is_event = cells.trimmed(row) >= width and cells.is_value(cells.at(row, position))
            if (
                is_event
                and not notes.may_be_note(sample.line(number))
                and len(row) <= len(rows[top])
            ):
                raise ValueError(
                    f"{path}, line {lines[number]}: this looks like an event. Move the header up, "
                    f"or pass skip={lines[top] - 1}."
                )
        return top, told is not False
    position = key if isinstance(key, int) else 0
    kept = [
        n
        for n, row in enumerate(rows)
        if n in sample.body
        or not notes.may_be_note(sample.line(n))
        or (len(row) == width and cells.is_value(cells.at(row, position)))
    ]
    if sample.splitter.separator == SPACES:  # free text makes some rows wider
        width = min(width, *(len(rows[n]) for n in sample.body))
    own = [rows[n] for n in kept]
    top = next(
        number
        for n, number in enumerate(kept)
        if sample.is_spelled(own[n])
        or not header.is_title(own, n, width, position, told is not False)
    )
    if told is not None or sample.is_spelled(rows[top]):
        return top, bool(told)
    is_missing = isinstance(key, str) and len(rows[top]) > 1
    return top, header.has_names(path, rows[top:], -1 if is_missing else position)


def _matched(
    path: Path, names: Row, rows: Rows, texts: list[str], splitter: Splitter, is_numbered: bool
) -> tuple[Row | None, str | None]:
    """The names, and why they cannot be trusted if the rows have another number of fields."""
    widths = {len(row) for row in rows}
    if widths == {len(names) + 1} and all(row[-1].strip() for row in rows):
        labels = [row[0].strip() for row in rows]
        is_counted = any(labels == [str(n + k) for n in range(len(rows))] for k in (0, 1))
        is_quoted = all(re.match(r'\s*"\d+"[^"]*\d', text) for text in texts)
        if is_quoted or (is_counted and splitter.separator == SPACES and len(rows) > 2):
            return ["", *names], None  # R and pandas give the rows' own labels no name
    if is_numbered and min(map(cells.trimmed, rows)) > len(names):  # a line of totals
        return None, None
    if max(widths) >= cells.trimmed(names):
        return names, None
    return names, (
        f"The header of {path} has {cells.trimmed(names)} names, but its rows have {max(widths)} "
        "fields, so it is unclear which is which."
    )


def _stamp(path: Path, row: Row, time: int, is_nameless: bool) -> tuple[int, ...] | None:
    """The columns from ``time`` on that make one date, if it has several.

    It also refuses a position that would hold the time of day, if dates stood apart.
    """
    before, cell = cells.at(row, time - 1), cells.at(row, time)
    if is_nameless and " " in before and cells.kind(before) == Kind.TIME != cells.kind(cell):
        raise ValueError(
            f"{path}: {before!r} counts as one column, so time={time} would hold {cell!r}. Pass "
            f"time={time - 1}, or time=[{time - 1}, {time}] to count the date and the time as two."
        )
    runs = (range(time, end) for end in range(min(len(row), time + STAMP_WORDS), time + 1, -1))
    return next(
        (tuple(x) for x in runs if row[x[-1]] and dates.is_date(" ".join(row[n] for n in x))), None
    )
