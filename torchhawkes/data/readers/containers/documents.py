"""JSON, as one document or with a value on each line.

Every value is read as text, so none is retyped to suit its neighbours.
"""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from torchhawkes.data.readers.containers.nested import Finder
from torchhawkes.data.readers.dialect import Dialect, Wanted, matches
from torchhawkes.data.readers.tables import Table

MAX_BYTES = 1 << 28  # of a document that is not a flat list of records
_START = re.compile(rb'\s*(\{\s*"|\[\s*([\[{"]|(-?[\d.eE+-]+|null|NaN)\s*(,|\]\s*(\n|$))))')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json(head: bytes) -> bool:
    return bool(_START.match(head))


def tables(
    path: Path, blocks: Iterator[bytes], wanted: Wanted, dialect: Dialect
) -> Iterator[Table]:
    data, finder = next(blocks), Finder(str(path), "JSON", wanted, dialect)
    if not _has_lines(data):
        yield _document(path, b"".join([data, *blocks]), finder)
        return
    line, finder.layout = 1, "JSON Lines"
    if data.lstrip().startswith(b"["):  # whose rows may be lists of times, so all go together
        data, blocks = b"".join([data, *blocks]), iter(())
    for block in itertools.chain([data], blocks):
        yield _lines(path, block, line, finder)
        line += block.count(b"\n")


def _has_lines(data: bytes) -> bool:
    found = re.match(rb"\s*([\[{].*[\]}])[ \t]*\n\s*\S", data)
    try:
        return bool(found and json.loads(found[1]) is not None)
    except (ValueError, RecursionError):
        return False


def _is_flat(schema: pl.Schema, finder: Finder) -> bool:
    """Whether polars can read it alone, which is faster."""
    key = finder.wanted.key
    is_there = isinstance(key, int) or bool(matches(schema.names(), key))
    asked = [x for x in (*finder.wanted.numbers, *finder.wanted.labels) if isinstance(x, str)]
    is_nested = any(isinstance(own, pl.Struct) for own in schema.dtypes())
    return not is_nested or (is_there and all(matches(schema.names(), own) for own in asked))


def _document(path: Path, data: bytes, finder: Finder) -> Table:
    if re.match(rb"\s*\[\s*\{", data) and finder.dialect.sheet is None:
        try:
            schema = pl.read_json(data, infer_schema_length=None).schema
            if _is_flat(schema, finder):
                frame = pl.read_json(data, schema=dict.fromkeys(schema, pl.String))
                return Table.whole(str(path), frame, likely=".", layout="JSON, with records")
        except pl.exceptions.PolarsError:  # Python's parser is more lenient, and names the line
            pass
    _require_small(path, data)
    return finder.table(_decoded(path, data.decode(), 1))


def _lines(path: Path, data: bytes, line: int, finder: Finder) -> Table:
    lines = pl.Series(data.decode().split("\n"))
    places = line + (is_filled := lines.str.contains(r"\S")).arg_true()
    try:
        if data.lstrip().startswith(b"{"):
            schema = pl.scan_ndjson(data, infer_schema_length=None).collect_schema()
            if _is_flat(schema, finder):
                frame = pl.read_ndjson(data, schema=dict.fromkeys(schema, pl.String))
                own = {"likely": ".", "layout": finder.layout}
                return Table(str(path), frame, frame.columns, lambda: places, "line", **own)  # type: ignore[arg-type]
    except pl.exceptions.PolarsError:
        pass
    _require_small(path, data)
    pairs = zip(lines.filter(is_filled), places, strict=True)
    table = finder.table([_decoded(path, text, place) for text, place in pairs])
    if not table.lists and len(table.frame) == len(places):
        table.places, table.word = lambda: places, "line"
    return table


def _require_small(path: Path, data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"{path} is past the limit of {MAX_BYTES >> 20} MiB for nested JSON, or is damaged. "
            "Save it with one flat record on each line."
        )


def _decoded(path: Path, text: str, line: int) -> Any:
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        at = line + error.lineno - 1
        raise ValueError(f"{path}, line {at}: this is no JSON ({error.msg}). Mend it.") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply. Flatten it.") from None
