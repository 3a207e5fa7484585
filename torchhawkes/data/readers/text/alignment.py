"""The columns of a table that only spaces part, and whether its header matches them."""

import itertools
import re

import numpy as np

from torchhawkes.data.readers.dialect import Column, matches, plain
from torchhawkes.data.readers.text import cells
from torchhawkes.data.readers.text.cells import Kind, Row
from torchhawkes.data.readers.text.splitting import SPACES, Splitter, word_spans
from torchhawkes.data.readers.times import dates

LONGEST = 2000  # characters in a line of an aligned table


def by_wide_gaps(above: str, lines: list[str], joins: bool) -> Splitter | None:
    """For columns that stand two spaces apart or more, if counting words would miss them.

    ``above`` is the line before ``lines``, which may be a header.
    """
    counts = {len(word_spans(line, joins)) for line in lines}
    for header in (above, ""):
        runs = _wide_runs([*lines, header])
        names = [header[a:b].split() for a, b in runs]
        is_named = all(len(own) == 1 for own in names)
        found = [line[a:b].strip() for line in lines for a, b in runs]
        has_long_dates = any(_is_long_time(own, joins) for own in found[: len(runs)])
        if len(runs) < 2 or not (is_named if header else len(counts) > 1 or has_long_dates):
            continue
        if counts == {len(runs)} and all(found):
            return None
        for cell in (own for own in found if " " in own):
            is_time = cells.kind(cell) == Kind.TIME and (
                joins or header or dates.is_time_of_day(cell)
            )
            if not is_time and (any if not header else all)(map(cells.is_value, cell.split())):
                return None
        # Names that do not stand over such columns have their say in `settle`.
        if (
            header
            or len(above.split()) not in counts
            or not all(map(str.isidentifier, above.split()))
        ):
            return _between(runs, joins)
    return None


def doubtful_widths(lines: list[str], last: int) -> list[int] | None:
    """The columns' widths, if one up to the ``last`` has several words in every line.

    With no header, those may be one cell or several.
    """
    runs = _wide_runs(lines)
    if len(runs) < 3 or any(
        len(word_spans(x, True)) != len(word_spans(lines[0], True)) for x in lines
    ):
        return None
    for first, end in runs[: last + 1]:
        if all(re.fullmatch(r"[^\W\d]+( [^\W\d]+)+", line[first:end].strip()) for line in lines):
            return np.diff([0, *(end for _, end in runs)]).tolist()
    return None


def _wide_runs(lines: list[str]) -> list[list[int]]:
    runs: list[list[int]] = []
    for run in _runs(lines, False):
        runs += [[runs.pop()[0], run[1]] if runs and run[0] - runs[-1][1] < 2 else run]
    return runs


def _is_long_time(cell: str, joins: bool) -> bool:
    """Whether it is a time whose words would count as several columns."""
    if dates.is_time_of_day(cell):
        return " " in cell
    return joins and len(word_spans(cell, True)) > 1 and dates.is_date(cell)


def settle(
    header: str | None, lines: list[str], joins: bool, key: Column
) -> tuple[Splitter, Row | None]:
    """The way to split ``lines`` that gives each row the header's width, and the names.

    ``joins`` says whether to try a date and its time of day as one cell first.
    """
    header = header and re.sub(r"^\s*[#%]+", lambda found: " " * len(found[0]), header)
    ways = [joins] if header is None else [joins, not joins]
    counts = {way: [len(word_spans(line, way)) for line in lines] for way in ways}
    spellings = [] if header is None else _names(header)
    spellings = [own for own in spellings if matches(own, str(key))] or spellings
    if spellings and re.search(r"\b(date|day) time\b", plain(header or "")):
        ways = [False] if counts[True] != counts[False] else ways
    aligned = _aligned(header, lines, joins)
    headers: list[Row | None] = [*spellings] or [None]
    for names, way in itertools.product(headers, ways):
        width = counts[way][0] if names is None else len(names)
        if set(counts[way]) == {width} and not (aligned and _has_a_hole(aligned[0], lines)):
            cuts = aligned[0].cuts if aligned and aligned[0].width == width else ()
            return Splitter(SPACES, way, cuts, width), names
    if aligned and (header is not None or _is_telling(aligned[0], lines)):
        return aligned
    names = spellings[0] if spellings else None
    way = next((way for way in ways if names and max(counts[way]) == len(names)), ways[0])
    if names is None and not all(cells.is_data(line.split()[-1]) for line in lines if line.split()):
        return Splitter(SPACES, way), None  # free text ends the rows, so they have no one width
    return Splitter(SPACES, way, (), len(names) if names else cells.usual(counts[way])), names


def _names(header: str) -> list[Row]:
    """By each space, and by wider gaps, since a name may have several words."""
    words = [header[a:b].strip('"') for a, b in word_spans(header)]
    return [words, [name.strip('"') for name in re.split(r"\s{2,}|\t", header.strip())]]


def _aligned(
    header: str | None, lines: list[str], joins: bool
) -> tuple[Splitter, Row | None] | None:
    """If blanks run down all the lines, the columns between them."""
    runs = _runs([*lines, header or ""], joins and header is None)
    if header is not None:
        runs = _under_names(header, lines, runs)
    if len(runs) < 2:
        return None
    splitter = _between(runs, joins)
    for _, row in splitter.rows(lines, len(lines)):  # two columns must not have run together
        for words in (cell.split() for cell in row if cells.kind(cell) == Kind.TEXT):
            if len(words) > 1 and all(map(cells.is_value, words)):
                return None
    return splitter, None if header is None else [header[a:b].strip(' "') for a, b in runs]


def _runs(lines: list[str], joins: bool) -> list[list[int]]:
    """The stretches in which some line has a word. There are none unless spaces pad the lines."""
    longest = max(map(len, lines))
    if longest > LONGEST or any("\t" in x for x in lines) or not any("  " in x for x in lines):
        return []
    is_filled = np.zeros(longest + 2, bool)
    for line in lines:
        for first, last in word_spans(line, joins):
            is_filled[first + 1 : last + 1] = True
    return np.flatnonzero(np.diff(is_filled)).reshape(-1, 2).tolist()


def _between(runs: list[list[int]], joins: bool) -> Splitter:
    cuts = tuple((a[1] + b[0] + 1) // 2 for a, b in itertools.pairwise(runs))
    return Splitter(SPACES, joins, cuts, len(runs), is_fixed=True)


def _under_names(header: str, lines: list[str], runs: list[list[int]]) -> list[list[int]]:
    """A run with no name is an index, a part of a date or more of a text. Else there are none."""
    merged: list[list[int]] = []
    for first, last in runs:
        is_named = bool(header[first:last].strip())
        if not merged:
            merged.append([first, last])
            continue
        both = [line[merged[-1][0] : last] for line in lines if line[first:last].strip()]
        is_one = all(cells.kind(own) == Kind.TIME for own in both) and bool(both)
        is_text = not any(cells.is_value(line[slice(*merged[-1])]) for line in lines)
        was_named = bool(header[slice(*merged[-1])].strip())
        if (is_one and not (is_named and was_named)) or (is_text and was_named and not is_named):
            merged[-1][1] = last
        elif is_named or not was_named:
            merged.append([first, last])
        else:
            return []
    return merged if all(header[a:b].strip() for a, b in merged[1:]) else []


def _has_a_hole(splitter: Splitter, lines: list[str]) -> bool:
    """Whether a blank cell stands before a number, so that counting words would shift that."""
    rows = (row for _, row in splitter.rows(lines, len(lines)))
    pairs = (pair for row in rows for pair in itertools.pairwise(row))
    return any(not left and cells.is_value(right) for left, right in pairs)


def _is_telling(splitter: Splitter, lines: list[str]) -> bool:
    """With no header, blanks also line up by chance in a log's free text."""
    lasts = (row[-1] for _, row in splitter.rows(lines, len(lines)))
    return _has_a_hole(splitter, lines) or all(cells.kind(own) != Kind.TEXT for own in lasts)
