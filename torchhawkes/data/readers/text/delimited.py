"""The rows of a text file as a `Table`, once its layout is known."""

import csv
import functools
import io
import mmap
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from torchhawkes.data.readers.dialect import Column, Dialect, Wanted, find
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.text import layout, notes
from torchhawkes.data.readers.text.cells import SAMPLE_BYTES
from torchhawkes.data.readers.text.layout import Layout
from torchhawkes.data.readers.text.splitting import SPACES

_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_NUMBER = re.compile(r"-?\d*\.?\d*(e[-+]?\d+)?")
_UNTIDY = re.compile(rb'[\0\r<]|[,;|\t] "|\A(\xef\xbb\xbf|\s*[\[{])')


def directly(path: Path, head: bytes, wanted: Wanted, dialect: Dialect) -> Table | None:
    """A large file that needs no mending, which polars maps instead of copying. Else None."""
    head, is_large = head.replace(b"\r\n", b"\n"), len(head) > SAMPLE_BYTES
    body = head[: head.rfind(b"\n") + 1]
    is_clean = body.decode(errors="ignore").encode() == body and not _UNTIDY.search(body)
    if dialect.encoding or dialect.skip or dialect.footer or not (is_large and body and is_clean):
        return None
    found = layout.detect(path, body, wanted, dialect)
    if found.splitter.separator == SPACES:
        return None
    options = {"separator": found.splitter.separator, "skip_lines": found.skipped, "glob": False}
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if found.notes.may_have_a_footer(data[-SAMPLE_BYTES:]):
            return None
        schema = _schema(found, dialect, wanted)
        # A comment would fail to parse as a number by itself.
        top = len(body) - len(body.split(b"\n", found.skipped)[-1])
        mark = -1 if schema["0"] == pl.Float64 else data.find(b"#", top + found.skipped)
        if mark >= 0 and data.find(b"\n#", mark - 1) >= 0:
            return None
    try:
        frame = pl.read_csv(path.resolve(), has_header=False, schema=schema, **options)  # type: ignore[arg-type]
    except _FAULTS:
        return None
    return _as_table(path, frame, found, 1 + found.skipped)


def tables(
    path: Path, blocks: Iterator[bytes], wanted: Wanted, dialect: Dialect
) -> Iterator[Table]:
    """One for each block of whole lines."""
    found, line = None, 1
    for data, is_last in _with_ends(blocks):
        data, first = notes.without_tags(data), line
        line += 0 if is_last else data.count(b"\n")
        if is_last and dialect.footer:
            data = data[: notes.counted_footer(data, dialect.footer)]
        if found is None:
            skip = min(dialect.skip or 0, data.count(b"\n") + 1)
            data = b"\n" * skip + _below(data, skip) if skip else data
            found = layout.detect(path, data, wanted, dialect)
            data, first = _below(data, found.skipped), first + found.skipped
        if is_last and dialect.footer is None:
            data = data[: found.notes.footer_start(data, first)]
        data = found.notes.without_comments(data)
        if (unclear := found.splitter.first_unclear(data)) is not None:
            raise ValueError(
                f"{path}, line {first + unclear}: it is unclear which column each field is in, "
                f"since the table has {found.splitter.width}. Mend the line, or give each "
                "column's number of characters, as in widths=[10, 9, 5]."
            )
        if data.strip():
            yield _parsed(path, data, found, first, _schema(found, dialect, wanted))


def _with_ends(blocks: Iterator[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Each with whether it is the last. That one is long enough to hold all of a footer."""
    held = [next(blocks, b"")]
    for block in blocks:
        held.append(block)
        if len(held) > 2:
            yield held.pop(0), False
    yield b"".join(held), True


def _below(data: bytes, lines: int) -> bytes:
    parts = data.split(b"\n", lines)
    return parts[-1] if len(parts) > lines else b""


def _schema(found: Layout, dialect: Dialect, wanted: Wanted) -> dict[str, Any]:
    def positions(keys: Sequence[Column]) -> Iterator[int]:
        for key in keys:
            try:
                yield find("", found.names, found.width, "", key)
            except ValueError:  # which the table will raise in full
                continue

    types: list[Any] = [pl.String] * found.width
    kept_as_text = set(positions(wanted.labels))
    for n in set(positions(wanted.numbers)) - kept_as_text:
        cells = [row[n] for row in found.notes.sample if n < len(row)]
        is_short = all(len(cell.strip("-0.")) <= 15 + 3 * ("." in cell) for cell in cells)
        if is_short and all(map(_NUMBER.fullmatch, cells)) and _likely(found, dialect) != ",":
            types[n] = pl.Float64
    for n in kept_as_text:
        types[n] = pl.Categorical(pl.Categories.random())
    return {str(n): kind for n, kind in enumerate(types)}


def _likely(found: Layout, dialect: Dialect) -> str | None:
    """The decimal mark, if some cell shows it."""
    cells = "\n".join(cell.strip() for row in found.notes.sample for cell in row)
    has_comma = re.search(r"(?m)^-?[\d.]+,(\d\d?|\d{4,})$|^-?(0|\d{4,}),\d+$", cells)
    if dialect.decimal or has_comma:
        return dialect.decimal or ","
    if re.search(r"(?m)^-?[\d,]+\.(\d\d?|\d{4,})$", cells):
        return "."
    return "," if found.splitter.separator == ";" and re.search(r"\d,\d", cells) else None


def _parsed(path: Path, data: bytes, found: Layout, line: int, schema: dict[str, Any]) -> Table:
    data, separator = found.splitter.delimited(data), found.splitter.delimiter
    # With no names to match, the words of a free text at the end of a row do no harm.
    is_open = found.splitter.separator == SPACES and found.names is None
    is_open = is_open and len({len(row) for row in found.notes.sample}) > 1
    options: dict[str, Any] = {"has_header": False, "separator": separator}
    options["truncate_ragged_lines"] = is_open
    try:
        frame = pl.read_csv(data, schema=schema, **options)
    except _FAULTS:
        frame = _with_care(path, data, found.width, line, options)
    return _as_table(path, frame, found, line)


def _as_table(path: Path, frame: pl.DataFrame, found: Layout, first_line: int) -> Table:
    def places() -> pl.Series:
        breaks = pl.sum_horizontal(pl.all().cast(pl.String).str.count_matches("\n"))  # in quotes
        rows = pl.int_range(pl.len()) + breaks.cum_sum() - breaks
        return frame.select(first_line + rows).to_series()

    likely = _likely(found, Dialect())
    table = Table(str(path), frame, found.names, functools.cache(places), "line", likely=likely)
    table.layout, table.doubt, table.stamp = str(found), found.doubt, found.stamp
    if not any(own.dtype == pl.Float64 and not own.has_nulls() for own in frame):
        filled = pl.any_horizontal(pl.all().cast(pl.String).str.contains(r"\S")).fill_null(False)
        keep = frame.lazy().select(filled).collect(engine="streaming").to_series()
        table = table if keep.all() else table.filter(keep)
    for extra in table.frame.get_columns()[len(found.names or frame.columns) :]:
        fix = f"The header ends before it. Quote fields that contain {found.splitter.separator!r}"
        fix += f", or pass skip={found.skipped} and give the columns by position."
        table.require(extra, extra.str.strip_chars().fill_null("") == "", fix)
    return table


def _with_care(
    path: Path, body: bytes, width: int, first: int, options: dict[str, Any]
) -> pl.DataFrame:
    """All as text. What polars refuses, Python's reader takes or else explains by its line."""
    schema, separator = dict.fromkeys(map(str, range(width)), pl.String), options["separator"]
    try:  # the first row settles the width
        padded = separator.join("_" * width).encode() + b"\n" + body
        return pl.read_csv(padded, schema=schema, **options).slice(1)
    except _FAULTS:
        reader = csv.reader(io.StringIO(body.decode()), delimiter=separator, strict=True)
    rows, done = [], 0
    try:
        for row in reader:
            if any(cell.strip() for cell in row[width:]) and not options["truncate_ragged_lines"]:
                raise ValueError(
                    f"{path}, line {first - 1 + reader.line_num}: {len(row)} fields, where the "
                    f"table has {width}. Quote fields that contain {separator!r}."
                )
            rows.append((row + [""] * width)[:width])
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"{path}, line {first + done}: a quote is never closed, or text follows it. Mend it."
        ) from None
    return pl.DataFrame(rows, schema, orient="row")
