"""Lines that are no rows: comments, markup, rules, totals, and prose below the table."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from torchhawkes.data.readers.text import cells
from torchhawkes.data.readers.text.cells import Kind, Row
from torchhawkes.data.readers.text.splitting import SPACES, Splitter
from torchhawkes.data.readers.times.formats import Format

MOST = 200  # lines in a footer
_MARKED = re.compile(r'\s*"?(#|%|//|/\*|<[/!?a-zA-Z]|```|\x1a)')
_RULE = re.compile(
    r"[\s|+:,;]*[-=_*~]{3}[-=_*~\s|+:,;]*$|\s*(\(\d+ rows?.*\)|\[\d+ rows x.*\])\s*$"
)
_CLOSING = re.compile(
    r'[\s"]*((grand )?totals?|sum|count|end|stop|eof|sources?|(total )?(number|no\.) of'
    r"|\d+ (rows?|events?|records?|lines?|entries))\b(?![-_])",
    re.I,
)
_TAGS = re.compile(rb"(?i)</?(pre|body|html)\b[^<>\n]{0,200}>")


def may_be_note(line: str) -> bool:
    return bool(_MARKED.match(line) or _RULE.match(line) or _CLOSING.match(line))


def without_tags(data: bytes) -> bytes:
    """A page's ``<PRE>`` may share its line with the header or with a row."""
    ends = data[: cells.SAMPLE_BYTES], data[-cells.SAMPLE_BYTES :]
    return _TAGS.sub(b"", data) if any(b"<" in x and _TAGS.search(x) for x in ends) else data


@dataclasses.dataclass
class Notes:
    """Tells notes from rows, by what the ``sample`` of rows is like. A damaged row is no note.

    Attributes:
        times: The positions of the columns of times.
    """

    path: Path
    splitter: Splitter
    sample: cells.Rows
    times: list[int]
    spelling: Format | None

    def __post_init__(self) -> None:
        self.width = cells.usual(map(len, self.sample))
        self.kinds = cells.column_kinds(self.sample, min(self.width, cells.SAMPLE_ROWS))
        self.has_labels = not self.kinds or self.kinds[0] not in (Kind.NUMBER, Kind.TIME)
        self.has_labels &= 0 not in self.times

    def is_comment(self, line: str) -> bool:
        if _RULE.match(line):
            return True
        if not _MARKED.match(line):
            return False
        if self.splitter.separator == SPACES and line.split()[0] in ("#", "%", "//"):
            return True
        row = self._cells(line)
        is_damaged = cells.kind(cells.at(row, 0)) == Kind.MISSING and len(row) == self.width
        is_damaged &= cells.at(row, 0) != "#" and (self.width == 1 or cells.trimmed(row) > 1)
        return not (is_damaged or (self.has_labels and self._is_like_a_row(row)))

    def is_remark(self, line: str, number: Callable[[], int]) -> bool:
        """For a line at either end of the table. One that might have been a row gets a warning."""
        if self.is_comment(line):
            return True
        row = self._cells(line)
        first, time = cells.at(row, 0), " ".join(cells.at(row, n) for n in self.times)
        if _CLOSING.match(line):
            is_doubtful = self.has_labels and self._is_like_a_row(row)
            is_total = re.fullmatch(r"(grand )?totals?:?|sum:?", first, re.I)
            if is_doubtful and (not is_total or any(cells.at(x, 0) == first for x in self.sample)):
                return False
        elif cells.is_data(first) or (self.spelling and self.spelling.fits(time)):
            return False
        elif self.splitter.separator == SPACES or self.width == 1:
            is_doubtful = True
            others = set(cells.misfits(row, self.kinds)) - set(self.times)
            is_unlike = others or self.width == 1 or len(row) != self.width
            if len(line.split()) < 3 or cells.is_value(time) or not is_unlike:
                return False
        elif cells.trimmed(row) == 1 < self.width and " " in first:
            is_doubtful = self.has_labels
        else:
            return False
        if is_doubtful:
            warnings.warn(
                f"{self.path}, line {number()}: {line.strip()[:60]!r} was left out as a remark. "
                "If it is a row, mend it. Otherwise say which lines to leave out with skip or "
                "footer.",
                stacklevel=2,
            )
        return True

    def without_comments(self, data: bytes) -> bytes:
        """Those within the table become blank lines, so that the others keep their numbers."""
        if b"#" not in data:
            return data
        is_quoted, done = False, 0

        def blanked(found: re.Match[bytes]) -> bytes:
            nonlocal is_quoted, done
            is_quoted ^= data.count(b'"', done, found.start()) % 2 == 1
            is_out = not is_quoted and self.is_comment(found[0].decode(errors="ignore"))
            done = found.end() if is_out else found.start()
            return b"" if is_out else found[0]

        is_label = self.has_labels and any(cells.at(x, 0).startswith("#") for x in self.sample)
        return data if is_label else re.sub(rb"(?m)^#.*", blanked, data)

    def footer_start(self, data: bytes, first_line: int) -> int:
        """Where the rows end."""
        end = len(data)
        for start, line in itertools.islice(_from_the_end(data), MOST):
            if line.count('"') % 2 and data.count(b'"', 0, start) % 2:  # within a cell
                break
            if cells.is_data(cells.at(self._cells(line), 0)) and not may_be_note(line):
                break
            if not self.is_remark(line, lambda: first_line + data.count(b"\n", 0, start)):  # noqa: B023
                break
            end = start
        return end

    def may_have_a_footer(self, tail: bytes) -> bool:
        with warnings.catch_warnings(action="ignore"):
            return self.footer_start(tail, 1) < len(tail) or bool(_TAGS.search(tail))

    def _cells(self, line: str) -> Row:
        return next((row for _, row in self.splitter.rows([line], 1)), [])

    def _is_like_a_row(self, row: Row) -> bool:
        has_time = all(cells.is_data(own := cells.at(row, n)) and own for n in self.times)
        return len(row) == self.width and has_time and not set(cells.misfits(row, self.kinds)) - {0}


def counted_footer(data: bytes, count: int) -> int:
    """Where the last ``count`` lines begin, of those that are not blank."""
    return next(itertools.islice(_from_the_end(data), count - 1, None), (0, ""))[0]


def _from_the_end(data: bytes) -> Iterator[tuple[int, str]]:
    """The lines that hold something, each with its place."""
    end = len(data)
    while end > 0:
        start = data.rfind(b"\n", 0, end) + 1
        if (line := data[start:end].decode(errors="ignore")).strip(' \t\r,;|"'):
            yield start, line
        end = start - 1
