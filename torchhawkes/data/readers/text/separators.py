"""Which separator a text uses, judged by its first lines."""

import dataclasses
import functools
import itertools
import re
from pathlib import Path

from torchhawkes.data.readers.dialect import Dialect, Wanted, matches
from torchhawkes.data.readers.text import alignment, cells, header, notes
from torchhawkes.data.readers.text.cells import SAMPLE_ROWS, Row, Rows
from torchhawkes.data.readers.text.splitting import NOTHING, SPACES, Splitter
from torchhawkes.data.readers.times import dates, formats

_SEPARATORS = ("\t", ";", "|", ",", NOTHING, SPACES)  # in the order of preference
_LONG_DATE = re.compile(r"[A-Za-z]{3}\.? \d\d?, \d{4}")
_AFTER_SECONDS = re.compile(r"[^,]*\d:\d\d:\d\d,(\d+)(\s[^,].*)?")


@dataclasses.dataclass
class Sample:
    """The first rows of ``lines`` that are not blank, and the line on which each ``ends``."""

    lines: list[str]
    splitter: Splitter
    wanted: Wanted
    spelling: formats.Format | None

    def __post_init__(self) -> None:
        found = self.splitter.rows(self.lines, SAMPLE_ROWS) or [(1, [""])]
        self.ends, self.rows = [end for end, _ in found], [row for _, row in found]

    def line(self, number: int) -> str:
        return self.lines[self.ends[number] - 1]

    @functools.cached_property
    def body(self) -> list[int]:
        """Which rows are likely to be data."""
        every = range(len(self.rows))
        plain = [n for n in every if not notes.may_be_note(self.line(n))]
        if len(plain) < 2 and not any(re.search(r"\d", self.line(n)) for n in plain):
            plain = list(every)  # the rows themselves look like notes, as hashtags do
        valued = [n for n in plain if self._has_values(self.rows[n])]
        return (
            valued if 2 * len(valued) > sum(n >= min(valued, default=0) for n in plain) else plain
        )

    @property
    def later(self) -> Rows:
        """The second half of those, since the first may be a title."""
        return [self.rows[n] for n in self.body[len(self.body) // 2 :]]

    @functools.cached_property
    def width(self) -> int:
        return cells.usual(map(cells.trimmed, self.later))

    @functools.cached_property
    def named(self) -> int | None:
        """The row that names the column of times."""
        return header.named_row(
            self.rows, self.wanted.key, self.width, self.splitter.separator == SPACES
        )

    def positions(self, names: Row | None) -> list[int]:
        """Of the columns of times, as far as they are there."""
        found = []
        for key in self.wanted.times:
            if isinstance(key, int):
                found.append(key)
            else:
                found += [0] * (key == "time") if names is None else matches(names, key)[:1]
        return found

    def is_spelled(self, row: Row, names: Row | None = None) -> bool:
        """Whether its time fits the user's format."""
        time = " ".join(cells.at(row, n) for n in self.positions(names))
        return bool(self.spelling and self.spelling.fits(time))

    def merit(self) -> tuple[bool, ...]:
        names, later = None if self.named is None else self.rows[self.named], self.later
        width = cells.usual(map(len, later))
        if self.named is not None and self.splitter.separator == SPACES:
            above, below = self.line(self.named), self.line(self.body[-1])
            if any(above.count(mark) == below.count(mark) > 0 for mark in ",;|"):
                names = None  # it is one word of a longer name, between other separators
        return (
            names is not None and len(names) >= self.width,
            names is not None,
            self.is_spelled(later[0], names),
            width > 1 and any(cells.is_value(cell) for row in later[:5] for cell in row),
            width > 1,
            all(len(row) == width for row in later),
        )

    def _has_values(self, row: Row) -> bool:
        return any(map(cells.is_value, row)) or all(map(cells.is_data, row)) or self.is_spelled(row)


def best_sample(path: Path, lines: list[str], wanted: Wanted, dialect: Dialect) -> Sample:
    spelling = formats.parsed(dialect.format) if dialect.format else None
    joins = len(wanted.times) < 2 and not (spelling and len(spelling.text.split()) == 1)
    if dialect.widths:
        cuts = tuple(itertools.accumulate(dialect.widths))
        splitters = [Splitter(SPACES, False, cuts, len(cuts), is_fixed=True, is_told=True)]
    else:
        tried = dialect.separator or _candidates(path, lines, wanted, dialect, spelling)
        splitters = [Splitter(own, joins) for own in tried]
    best = max((Sample(lines, own, wanted, spelling) for own in splitters), key=Sample.merit)
    if best.splitter.separator != SPACES or dialect.widths:
        return best
    plain = (best.line(n) for n in range(best.body[0])[::-1] if not notes.may_be_note(best.line(n)))
    above = next(plain, "") if best.named is None else best.line(best.named)
    rows = [best.line(n) for n in best.body if best.named is None or n > best.named]
    fixed = rows and alignment.by_wide_gaps(above, rows, joins)
    places = [n for n in (*wanted.times, *wanted.labels, *wanted.numbers) if isinstance(n, int)]
    is_open = (
        rows and not (fixed or dialect.separator) and len(above.split()) != len(rows[0].split())
    )
    if is_open and places and (widths := alignment.doubtful_widths(rows, max(places))):
        raise ValueError(
            f"{path}: {rows[0][:80]!r} reads two ways. If each word is a column, pass "
            f"separator=' '. Otherwise pass widths={widths}."
        )
    aligned = Sample(lines, fixed, wanted, spelling) if fixed else best
    return aligned if aligned.named == best.named else best


def _candidates(
    path: Path, lines: list[str], wanted: Wanted, dialect: Dialect, spelling: formats.Format | None
) -> list[str]:
    """A time may hold commas and spaces of its own, which part no columns."""
    plain = [line.strip() for line in lines if line.strip() and not notes.may_be_note(line)]
    top = next((n for n, line in enumerate(plain) if re.search(r"\d[-/.:,]\d|^\d", line)), 0)
    above, rows = "".join(plain[:top][-1:]), plain[top : top + SAMPLE_ROWS] or [""]
    names = re.split(r"[,;|\t ]+", above.replace('"', ""))
    has_columns = len(names) > 1 and isinstance(wanted.key, str) and matches(names, wanted.key)
    last, tried = rows[-1], list(_SEPARATORS)
    is_cell: object = dates.is_date(last) or (spelling and spelling.fits(last))
    is_cell = is_cell or (dialect.decimal == "," and re.fullmatch(r"[-+]?[\d.]+,\d+", last))
    if (
        all(_LONG_DATE.search(row) and "," not in _LONG_DATE.sub("", row) for row in rows)
        and "," not in above
    ):
        return [NOTHING] if is_cell and not has_columns else [own for own in tried if own != ","]
    tails = [found for row in rows if len(row) < 2000 and (found := _AFTER_SECONDS.fullmatch(row))]
    if len(tails) == len(rows):
        if "," in above or not _is_fraction(path, tails, wanted, dialect):
            return [own for own in tried if own != NOTHING]
        tried.remove(",")
        is_cell = is_cell or dates.is_time_of_day(last)
    return [NOTHING] if is_cell and len(wanted.times) < 2 and not has_columns else tried


def _is_fraction(path: Path, tails: list[re.Match[str]], wanted: Wanted, dialect: Dialect) -> bool:
    """Whether the comma in 12:00:00,500 is a decimal one, where no header says."""
    digits = {len(own[1]) for own in tails}
    if dialect.format:
        return ",%f" in dialect.format
    if dialect.decimal:
        return dialect.decimal == ","
    if any(own[2] for own in tails) or wanted.key != 0:
        return True
    if 1 in (*wanted.labels, *wanted.numbers) or len(digits) > 1:
        return False
    if digits <= {3, 6, 9} or not any(own[1].strip("0") for own in tails):
        return True
    raise ValueError(
        f"{path}: {tails[0][0][:60]!r} reads two ways. If the comma begins a fraction of a second, "
        "pass decimal=','. Otherwise pass separator=','."
    )
