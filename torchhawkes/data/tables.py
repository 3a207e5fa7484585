"""Columns of a CSV, TSV or Parquet file, with the line that each row came from."""

import codecs
import csv
import dataclasses
import io
import re
from pathlib import Path

import polars as pl

Column = str | int

_SEPARATORS = ",\t;|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = {b"\x1f\x8b": "compressed with gzip", b"PK\x03\x04": "a zip archive or a workbook"}
# What a cell of the time column looks like when it is data, even bad data, and not a name.
_DATA_CELL = re.compile(r"[-+.]*\d.*|[-+]?(nan|inf|infinity|na|n/a|null|none)|", re.IGNORECASE)


@dataclasses.dataclass
class Table:
    """A file's cells. Those of a text file are all strings, so nothing is retyped by guess."""

    path: Path
    frame: pl.DataFrame
    names: list[str] | None
    row_numbers: pl.Series
    row_word: str

    def column(self, argument: str, key: Column) -> pl.Series:
        """The column that the user asked for as ``argument=key``, with no empty cell."""
        series = self.frame.to_series(self._position(argument, key)).alias(str(key))
        if series.dtype in (pl.String, pl.Categorical, pl.Enum):
            series = series.cast(pl.String).str.strip_chars().replace("", None)
        if series.dtype.is_float():
            series = series.fill_nan(None)
        self.require(series, series.is_not_null(), "Fill it in or remove the row.")
        return series

    def require(self, series: pl.Series, valid: pl.Series, fix: str) -> None:
        """Raise for the first cell that is not ``valid``, with its place in the file."""
        invalid = (~valid.fill_null(False)).arg_true()
        if len(invalid):
            value = series[invalid[0]]
            raise ValueError(
                f"{self.path}, {self.row_word} {self.row_numbers[invalid[0]]}: column "
                f"{series.name!r} {'is empty' if value is None else f'holds {value!r}'}. {fix}"
            )

    def _position(self, argument: str, key: Column) -> int:
        width = self.frame.width
        if isinstance(key, int):
            if not 0 <= key < width:
                raise ValueError(
                    f"{argument}={key}, but the columns of {self.path} are 0..{width - 1}. Count "
                    "from 0, and remove any title above the table."
                )
            return key
        if self.names is None and width == 1 and key == "time":
            return 0
        if self.names is None:
            raise ValueError(
                f"{argument}={key!r}, but {self.path} has no header. Give a position from 0."
            )
        for spelling in (str, _plain):
            matches = [i for i, name in enumerate(self.names) if spelling(name) == spelling(key)]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(
                    f"{argument}={key!r} names columns {matches} of {self.path}. Give a position."
                )
        raise ValueError(
            f"{argument}={key!r} is not among the columns in the first row of {self.path}: "
            f"{self.names[:30]}. Give one of those or a position from 0, and remove any title."
        )


def read_table(path: Path, time: Column, header: bool | None) -> Table:
    """Read ``path``. With ``header=None``, the time column's first cell decides."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
            data = b"" if magic == b"PAR1" else magic + file.read()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        table = _read_parquet(path) if magic == b"PAR1" else _read_text(path, data, time, header)
    except (pl.exceptions.PolarsError, csv.Error) as error:
        raise ValueError(f"Cannot read {path} as a table: {str(error).splitlines()[0]}") from None
    if table.frame.is_empty():
        raise ValueError(f"{path} has no rows of events.")
    return table


def _read_parquet(path: Path) -> Table:
    frame = pl.read_parquet(path, glob=False)
    return Table(path, frame, frame.columns, pl.int_range(frame.height, eager=True), "row")


def _read_text(path: Path, data: bytes, time: Column, header: bool | None) -> Table:
    data = _as_utf8(path, data)
    body = data.lstrip(b"\r\n")
    if not body.strip():
        raise ValueError(f"{path} is empty.")
    first_line = 1 + data[: len(data) - len(body)].count(b"\n")
    separator = _separator(body)
    try:
        frame = pl.read_csv(body, has_header=False, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        _explain_bad_line(path, body, separator, first_line)
        raise
    is_filled = frame.select(pl.any_horizontal(pl.all().str.contains(r"\S"))).to_series()
    breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))  # inside quotes
    lines = frame.select(first_line + (breaks + 1).cum_sum() - breaks - 1).to_series()
    frame, lines = frame.filter(is_filled), lines.filter(is_filled)
    names = [(cell or "").strip() for cell in frame.row(0)] if frame.height else []
    if header is None:
        header = _has_header(path, names, time)
    if header:
        return Table(path, frame.slice(1), names, lines.slice(1), "line")
    return Table(path, frame, None, lines, "line")


def _as_utf8(path: Path, data: bytes) -> bytes:
    """The text as UTF-8, with no byte-order mark and with a line feed at each line's end."""
    for magic, kind in _ARCHIVES.items():
        if data.startswith(magic):
            raise ValueError(f"{path} is {kind}. Unpack it, or save it as CSV or Parquet.")
    encoding = next((e for bom, e in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}: the text is not {encoding.upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not CSV, TSV or Parquet. Save it as one of those, in UTF-8.")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").encode()


def _separator(data: bytes) -> str:
    """The separator that splits the first lines evenly. A comma, which is also a decimal
    mark, comes last."""
    sample = data[:65536].decode(errors="ignore").splitlines()[:20]
    sample = [line for line in sample if line.strip()]
    widths = {
        separator: [len(row) for row in csv.reader(sample, delimiter=separator)]
        for separator in _SEPARATORS
    }
    return max(_SEPARATORS, key=lambda s: (widths[s][0] > 1, len(set(widths[s])) == 1, s != ","))


def _explain_bad_line(path: Path, data: bytes, separator: str, first_line: int) -> None:
    """Raise for the line that made polars fail, which it does not name."""
    reader = csv.reader(io.StringIO(data.decode()), delimiter=separator)
    width = len(next(reader))
    if row := next((row for row in reader if len(row) > width), None):
        raise ValueError(
            f"{path}, line {first_line - 1 + reader.line_num}: {len(row)} fields, where the "
            f"first line has {width}. Remove any title above the table, and quote fields that "
            f"contain {separator!r}."
        )
    for number, line in enumerate(data.split(b"\n"), first_line):
        if line.count(b'"') % 2:
            raise ValueError(f"{path}, line {number}: a quote is never closed. Close or remove it.")


def _has_header(path: Path, cells: list[str], time: Column) -> bool:
    has_data = any(cell and _DATA_CELL.fullmatch(cell) for cell in cells)
    if isinstance(time, str) and _plain(time) in map(_plain, cells):
        return True
    position = 0 if isinstance(time, str) and len(cells) == 1 else time
    if isinstance(position, str) or not 0 <= position < len(cells):
        return not has_data  # the column is missing either way, and the error will say so
    if _DATA_CELL.fullmatch(cells[position]):
        return False
    # Taking a row with a damaged time for the header would lose an event in silence.
    if has_data or re.search(r"^#|\s[-+]?\d", cells[position]):
        raise ValueError(
            f"{path} begins with {cells[:30]}, which may be names or an event with a bad time. "
            "Pass header=True or header=False."
        )
    return True


def _plain(name: str) -> str:
    return name.strip().casefold()
