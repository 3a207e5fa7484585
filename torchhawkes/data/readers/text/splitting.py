"""Cutting lines into cells: at a separator, at runs of spaces, or at fixed places."""

import csv
import re
from typing import NamedTuple

import polars as pl

from torchhawkes.data.readers.text.cells import Row

SPACES, NOTHING = " ", "\x1f"  # runs of spaces, and a file of one column
_WORDS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}
_WORD = r'(?:"[^"]*"|[^ \t"])+|"'
_STAMP = r'(?:"[^"]*"|\d\d?[-/.]\w+[-/.]\d+ +\d\d?:\d\d(?:[:.\d]* [AaPp][Mm]\b)?|[^ \t"])+|"'


class Splitter(NamedTuple):
    """How a line becomes cells.

    Attributes:
        joins: Between spaces, whether a date and its time of day are one cell.
        cuts: Where the second and the later columns begin, if the columns are aligned.
        width: The number of cells in a whole row, where that is known. Lines that have as many
            words are then split at their spaces, unless the table ``is_fixed``.
        is_told: The user gave the cuts, so they may fall within a word.
    """

    separator: str
    joins: bool = False
    cuts: tuple[int, ...] = ()
    width: int = 0
    is_fixed: bool = False
    is_told: bool = False

    @property
    def delimiter(self) -> str:
        """That of the text which `delimited` gives."""
        return "\t" if self.separator == SPACES else self.separator

    def __str__(self) -> str:
        if self.is_fixed or self.separator == NOTHING:
            return "text in columns of fixed widths" if self.is_fixed else "text in one column"
        return f"text with {_WORDS.get(self.separator, repr(self.separator))} between its columns"

    def delimited(self, data: bytes) -> bytes:
        """Line for line, as a CSV parser needs it."""
        if self.separator == SPACES:
            lines = pl.Series("line", data.decode(errors="ignore").split("\n")).to_frame()
            cells = lines.lazy().select(self._cells().list.join("\t")).collect(engine="streaming")
            return str(cells.to_series().str.join("\n").item()).encode()
        if (loose := f'{self.separator} "'.encode()) in data[: 1 << 18]:
            return re.sub(re.escape(loose[:1]) + b' +"', loose[:1] + b'"', data)
        return data

    def rows(self, lines: list[str], most: int) -> list[tuple[int, Row]]:
        """The first that are not blank, each with the number of lines up to its end."""
        if self.separator == SPACES:
            bare = (re.sub(r"^([#%]+)( +)", r"\2\1", line) for line in lines)
            lines = self.delimited("\n".join(bare).encode()).decode().split("\n")
        ended = (line + "\n" for line in lines)
        reader, rows = csv.reader(ended, delimiter=self.delimiter, skipinitialspace=True), []
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    rows.append((reader.line_num, row))
                if len(rows) == most:
                    break
        except csv.Error:  # a field of no sensible length, so the table's own reader will speak
            pass
        return rows

    def first_unclear(self, data: bytes) -> int | None:
        """The index of a line whose cells cannot be matched to the columns, if there is one."""
        if self.separator != SPACES or self.is_told or not self.width:
            return None
        line, count = pl.col("line"), self._words().list.len()
        if self.cuts:
            is_unclear = (count != self.width) & self._is_cut()
        else:  # a blank may stand for a cell in the middle, which would shift those after it
            is_unclear = count.is_between(1, self.width - 1) & line.str.contains(r"\S  +\S|^ +\S")
        lines = pl.Series("line", data.decode(errors="ignore").split("\n")).to_frame()
        found = lines.lazy().select(is_unclear).collect(engine="streaming").to_series().arg_true()
        return found[0] if len(found) else None

    def _words(self) -> pl.Expr:
        return pl.col("line").str.extract_all(_STAMP if self.joins else _WORD)

    def _is_cut(self) -> pl.Expr:
        around = (pl.col("line").str.slice(cut - 1, 2) for cut in self.cuts)
        return pl.any_horizontal(own.str.contains(r"^\S\S$") for own in around)

    def _cells(self) -> pl.Expr:
        words = self._words()
        if not self.cuts:
            return words
        line = pl.col("line").str.replace_all("\t", " ", literal=True)
        ends = zip((0, *self.cuts), (*self.cuts, None), strict=True)
        slices = pl.concat_list(line.str.slice(a, b and b - a).str.strip_chars() for a, b in ends)
        if self.is_told:
            return slices
        by_words = self._is_cut() if self.is_fixed else words.list.len() == self.width
        return pl.when(by_words).then(words).otherwise(slices)


def word_spans(line: str, joins: bool = False) -> list[tuple[int, int]]:
    return [found.span() for found in re.finditer(_STAMP if joins else _WORD, line)]
