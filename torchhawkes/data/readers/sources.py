"""Tables from text, Parquet, JSON Lines, workbooks and data frames."""

import csv
import dataclasses
import functools
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from torchhawkes.data.readers import layout, text
from torchhawkes.data.readers.layout import Column, Layout
from torchhawkes.data.readers.tables import Table, find
from torchhawkes.data.readers.workbooks import Sheet

_NUMBER = re.compile(r"-?\d*\.?\d*(e[-+]?\d+)?")
_UNTIDY = re.compile(rb'[\0\r]|[,;|\t] "|\A(\xef\xbb\xbf|\s*[\[{])')
_PARQUET_ROW = 100  # bytes, to size a piece


@dataclasses.dataclass
class Dialect:
    """What a file may leave in doubt. See `read_events`."""

    header: bool | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} must be '.' or ','.")


def read_table(
    source: Any,
    key: Column,
    dialect: Dialect,
    numbers: Sequence[Column] = (),
    labels: Sequence[Column] = (),
) -> Table:
    """All of ``source``. ``key`` is a column by which to find the header, that of times if any.

    Columns of ``numbers`` and ``labels`` are parsed as such where that is safe, which is faster.
    """
    return next(read_pieces(source, key, dialect, numbers, labels, size=-1))


def read_pieces(
    source: Any,
    key: Column,
    dialect: Dialect,
    numbers: Sequence[Column] = (),
    labels: Sequence[Column] = (),
    size: int = 2**26,
) -> Iterator[Table]:
    """As `read_table`, in pieces of about ``size`` bytes. None is empty."""
    is_path, has_rows = isinstance(source, str | os.PathLike), False
    name = str(source) if is_path else "the data frame"
    try:
        if is_path:
            path = Path(source).expanduser()
            tables = _from_file(path, key, dialect, (numbers, labels), size)
        else:
            tables = iter([_whole(name, _as_polars(source))])
        for table in tables:
            if table.frame.height:
                has_rows, table.decimal = True, dialect.decimal
                yield table
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, csv.Error) as error:
        raise ValueError(f"Cannot read {name} as a table: {str(error).splitlines()[0]}") from None
    if not has_rows:
        raise ValueError(f"{name} has no rows.")


def _whole(name: str, frame: pl.DataFrame, first: int = 0) -> Table:
    return Table(name, frame, frame.columns, lambda: first + pl.int_range(frame.height, eager=True))


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if isinstance(frame, Mapping):
        return pl.DataFrame(dict(frame), strict=False)
    if not hasattr(frame, "reset_index"):
        raise ValueError(f"A {type(frame).__name__} is no table. Pass a path or a data frame.")
    columns = dict(frame.items())
    if frame.index.nlevels == 1 and frame.index.name not in (None, *columns):
        columns[frame.index.name] = frame.index.to_series()
    return pl.DataFrame({str(name): _from_pandas(column) for name, column in columns.items()})


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion would need pyarrow."""
    if zone := getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    if column.dtype.kind == "M" and column.dt.unit == "s":
        column = column.dt.as_unit("ms")
    if (values := column.to_numpy()).dtype.kind in "biufM":
        return pl.Series(values).dt.replace_time_zone("UTC") if zone else pl.Series(values)
    strings = column.astype(object).map(str).to_numpy(object, copy=True)
    strings[column.isna().to_numpy()] = None
    return pl.Series(strings.tolist(), dtype=pl.String)


def _from_file(
    path: Path, key: Column, dialect: Dialect, hints: tuple[Sequence[Column], ...], size: int
) -> Iterator[Table]:
    head = _head(path)
    if head.startswith(b"PAR1"):
        whole = pl.scan_parquet(path.resolve(), glob=False)
        height = whole.select(pl.len()).collect().item()
        step = max(1, height if size < 0 else size // _PARQUET_ROW)
        for first in range(0, height, step):
            yield _whole(str(path), whole.slice(first, step).collect(), first)
        return
    if size < 0 and (table := _directly(path, head, key, dialect, hints)) is not None:
        yield table
        return
    found, line, is_json, before = None, 1, None, b""
    for data in text.blocks(path, dialect.encoding, Sheet(dialect.sheet, key), size):
        line, before = line + before.count(b"\n"), data
        if is_json is None:
            is_json = bool(re.match(rb'\s*\[?\s*\{\s*"', data))
        if is_json:
            yield _from_json(path, data, line)
            continue
        skipped = 0
        if found is None:
            found = layout.detect(
                path, data, key, dialect.header, dialect.separator, dialect.decimal
            )
            skipped = found.skipped
        yield _from_text(path, data, found, line, skipped, _schema(found, dialect, *hints))
    if is_json is None:
        raise ValueError(f"{path} is empty.")


def _head(path: Path) -> bytes:
    if not os.access(path, os.R_OK) or not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(layout.SAMPLE_BYTES + 1)


def _directly(
    path: Path, head: bytes, key: Column, dialect: Dialect, hints: tuple[Sequence[Column], ...]
) -> Table | None:
    """A large file that needs no mending, which polars maps instead of copying. Else None."""
    head, is_large = head.replace(b"\r\n", b"\n"), len(head) > layout.SAMPLE_BYTES
    body = head[: head.rfind(b"\n") + 1]
    is_clean = body.decode(errors="ignore").encode() == body and not _UNTIDY.search(body)
    if dialect.encoding or not (is_large and body and is_clean):
        return None
    found = layout.detect(path, body, key, dialect.header, dialect.separator, dialect.decimal)
    options = {"separator": found.separator, "skip_lines": found.skipped, "glob": False}
    if found.separator == layout.SPACES:
        return None
    try:
        schema = _schema(found, dialect, *hints)
        frame = pl.read_csv(path.resolve(), has_header=False, schema=schema, **options)  # type: ignore[arg-type]
    except pl.exceptions.PolarsError:
        return None
    return _as_table(path, frame, found, 1 + found.skipped)


def _from_json(path: Path, data: bytes, line: int) -> Table:
    """Every value is read as text, so none is retyped to suit its neighbours."""
    if data.lstrip().startswith(b"["):
        names = pl.read_json(data, infer_schema_length=None).columns
        return _whole(str(path), pl.read_json(data, schema=dict.fromkeys(names, pl.String)))
    lines = pl.Series([data.decode()]).str.split("\n").explode()
    places = line + lines.str.contains(r"\S").arg_true()
    try:
        names = pl.scan_ndjson(data, infer_schema_length=None).collect_schema().names()
        frame = pl.read_ndjson(data, schema=dict.fromkeys(names, pl.String))
    except pl.exceptions.PolarsError:
        is_bad = lines.str.json_path_match("$").is_null() | ~lines.str.contains(r"^\s*\{")
        if len(bad := (is_bad & lines.str.contains(r"\S")).arg_true()):
            raise ValueError(
                f"{path}, line {line + bad[0]}: this is no JSON object. Put one on each line."
            ) from None
        raise
    return Table(str(path), frame, names, lambda: places, "line", likely=".")


def _schema(
    found: Layout, dialect: Dialect, numbers: Sequence[Column], labels: Sequence[Column]
) -> dict[str, Any]:
    def positions(keys: Sequence[Column]) -> Iterator[int]:
        for key in keys:
            try:
                yield find("", found.names, found.width, "", key)
            except ValueError:  # which the table will raise in full
                continue

    types: list[Any] = [pl.String] * found.width
    kept_as_text = set(positions(labels))
    for n in set(positions(numbers)) - kept_as_text:
        cells = [row[n] for row in found.sample if n < len(row)]
        is_short = all(len(cell.strip("-0.")) <= 15 + 3 * ("." in cell) for cell in cells)
        if is_short and all(map(_NUMBER.fullmatch, cells)) and _likely(found, dialect) != ",":
            types[n] = pl.Float64
    for n in kept_as_text:
        types[n] = pl.Categorical(pl.Categories.random())
    return {str(n): kind for n, kind in enumerate(types)}


def _likely(found: Layout, dialect: Dialect) -> str | None:
    """The decimal mark, if some cell shows it."""
    cells = "\n".join(cell.strip() for row in found.sample for cell in row)
    has_comma = re.search(r"(?m)^-?[\d.]+,(\d\d?|\d{4,})$|^-?(0|\d{4,}),\d+$", cells)
    if dialect.decimal or has_comma:
        return dialect.decimal or ","
    if re.search(r"(?m)^-?[\d,]+\.(\d\d?|\d{4,})$", cells):
        return "."
    return "," if found.separator == ";" and re.search(r"\d,\d", cells) else None


def _from_text(
    path: Path, data: bytes, found: Layout, line: int, skipped: int, schema: dict[str, Any]
) -> Table:
    separator = found.separator
    if separator == layout.SPACES:
        data, separator = layout.by_tabs(data), "\t"
    elif f'{separator} "'.encode() in data[: layout.SAMPLE_BYTES]:
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
    options: dict[str, Any] = {"has_header": False, "separator": separator, "skip_lines": skipped}
    try:
        frame = pl.read_csv(data, schema=schema, **options)
    except pl.exceptions.PolarsError:
        frame = _with_care(path, data, separator, found, line, skipped)
    return _as_table(path, frame, found, line + skipped)


def _as_table(path: Path, frame: pl.DataFrame, found: Layout, first_line: int) -> Table:
    def places() -> pl.Series:
        breaks = pl.sum_horizontal(pl.all().cast(pl.String).str.count_matches("\n"))  # in quotes
        rows = pl.int_range(pl.len()) + breaks.cum_sum() - breaks
        return frame.select(first_line + rows).to_series()

    likely = _likely(found, Dialect())
    table = Table(str(path), frame, found.names, functools.cache(places), "line", likely=likely)
    if not any(own.dtype == pl.Float64 and not own.has_nulls() for own in frame):
        filled = pl.any_horizontal(pl.all().cast(pl.String).str.contains(r"\S")).fill_null(False)
        keep = frame.lazy().select(filled).collect(engine="streaming").to_series()
        table = table if keep.all() else table.filter(keep)
    for extra in table.frame.get_columns()[len(found.names or frame.columns) :]:
        fix = f"The header ends before it. Quote fields that contain {found.separator!r}."
        table.require(extra, extra.str.strip_chars().fill_null("") == "", fix)
    return table


def _with_care(
    path: Path, data: bytes, separator: str, found: Layout, line: int, skipped: int
) -> pl.DataFrame:
    """All as text. What polars refuses, Python's reader takes or else explains by its line."""
    body = data.split(b"\n", skipped)[-1] if data.count(b"\n") >= skipped else b""
    width = found.width
    schema, first = dict.fromkeys(map(str, range(width)), pl.String), line + skipped
    try:  # the first row settles the width
        padded = separator.join("_" * width).encode() + b"\n" + body
        return pl.read_csv(padded, has_header=False, separator=separator, schema=schema).slice(1)
    except pl.exceptions.PolarsError:
        reader = csv.reader(io.StringIO(body.decode()), delimiter=separator, strict=True)
    rows, done = [], 0
    try:
        for row in reader:
            if any(cell.strip() for cell in row[width:]):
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
