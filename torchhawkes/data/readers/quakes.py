"""Earthquake catalogues in QuakeML and in ZMAP's text, as tables with named columns.

QuakeML gives each event's preferred origin and magnitude, or else its first. ZMAP is recognised by
its 9, 10 or 13 columns of numbers, if no column of times is named.
"""

import dataclasses
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from torchhawkes.data.readers.dialect import Dialect, Wanted
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.text import delimited

MAX_BYTES = 1 << 30  # of QuakeML
_XML = re.compile(rb"\s*<(\?xml|!DOCTYPE\s+(\w+:)?quakeml|(\w+:)?quakeml)", re.IGNORECASE)
_ORIGIN = ("time", "latitude", "longitude", "depth")
# ZMAP's columns, and the range of each that shows a file to be one.
_ZMAP = {
    "longitude": (-180, 360),
    "latitude": (-90, 90),
    "year": (1, 3000),
    "month": (1, 12),
    "day": (1, 31),
    "magnitude": (-10, 10),
    "depth": (-100, 1000),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}


def is_quakeml(head: bytes) -> bool:
    return bool(_XML.match(head)) and b"quakeml" in head.lower()


def quakeml(path: Path, blocks: Iterator[bytes]) -> Table:
    """Each event's preferred origin and magnitude, or else its first. No entity is expanded."""
    from defusedxml import DefusedXmlException, ElementTree

    text = io.StringIO()
    for block in blocks:
        if text.tell() + len(block) > MAX_BYTES:
            raise ValueError(f"{path} is past the limit of 1 GiB for QuakeML. Ask for FDSN text.")
        text.write(block.decode() if text.tell() else block.decode().lstrip())
    text.seek(0)
    rows = []
    try:
        for _, element in ElementTree.iterparse(text, forbid_dtd=True):
            if re.fullmatch(r"(\{[^}]*quakeml[^}]*\})?event", element.tag):
                rows.append(_event(element))
                element.clear()
    except DefusedXmlException:
        raise ValueError(
            f"{path} declares a document type or entities, which are never read. QuakeML needs "
            "none, so remove its <!DOCTYPE>."
        ) from None
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is damaged QuakeML ({error}). Download it again.") from None
    names = [*_ORIGIN, "magnitude", "magnitude_type", "event_type", "id"]
    frame = pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")
    if deleted := (frame["event_type"] == "not existing").sum():
        warnings.warn(
            f"{path} lists {deleted} events as 'not existing'. To leave them out, pass "
            "where=\"event_type != 'not existing'\".",
            stacklevel=2,
        )
    frame = frame.with_columns(pl.col("depth").cast(pl.Float64, strict=False) / 1000)
    return Table.whole(str(path), frame, 1, word="event", likely=".", layout="QuakeML")


def _event(event: Any) -> list[str | None]:
    def preferred(kind: str, *paths: str) -> list[str | None]:
        every = event.findall("{*}" + kind)
        name = event.findtext("{*}preferred" + kind.capitalize() + "ID", "").strip()
        own = [x for x in every if x.get("publicID", "").strip() == name] or every
        return [own[0].findtext(path) if own else None for path in paths]

    origin = preferred("origin", *(f"{{*}}{name}/{{*}}value" for name in _ORIGIN))
    magnitude = preferred("magnitude", "{*}mag/{*}value", "{*}type")
    cells = [
        *origin,
        *magnitude,
        event.findtext("{*}type") or "not reported",
        event.get("publicID"),
    ]
    return [cell and cell.strip() for cell in cells]


def is_zmap(head: bytes, wanted: Wanted, dialect: Dialect) -> bool:
    """Whether most of its first rows are in range, and nothing names a column of times."""
    if not wanted.is_default or dialect.rows or re.search(rb"(?i)\btime\b", head[:4000]):
        return False
    rows = [re.findall(rb'[^\s,;"]+', line) for line in head[:4000].split(b"\n")[:30]]
    found = [_is_zmap_row(row) for row in rows if len(row) > 8]
    return 2 * sum(found) > len(found)


def _is_zmap_row(cells: list[bytes]) -> bool:
    try:
        row = {name: float(cell) for name, cell in zip(_ZMAP, cells, strict=False)}
    except ValueError:
        return False
    is_whole = all(row[name] % 1 == 0 for name in ("month", "day", "hour", "minute"))
    is_wild = any(row[name] < _ZMAP[name][0] or row[name] > _ZMAP[name][1] for name in row)
    return len(cells) in (9, 10, 13) and is_whole and row["year"] > 100 and not is_wild


def zmap(path: Path, blocks: Iterator[bytes], dialect: Dialect) -> Iterator[Table]:
    """The time comes from the parts of the date. A decimal year gives only the year."""
    for table in delimited.tables(path, blocks, Wanted([2]), dialect):
        table.names = list(_ZMAP)[: table.frame.width]
        parts = {"second": pl.Series([0.0] * len(table.frame))}
        for name in set(table.names) - {"longitude", "latitude", "magnitude", "depth"}:
            cells, fix = table.column("", name), f"ZMAP's {name} lies from %d to %d." % _ZMAP[name]
            parts[name] = table.numbers(cells, fix)
            table.require(cells, parts[name].is_between(*_ZMAP[name]), fix)
        year, month, day, hour, minute, second = map(
            pl.col, ("year", "month", "day", "hour", "minute", "second")
        )
        # Rounding may have carried a decimal year over the new year.
        is_decimal = (year % 1 > 0).any()
        year = pl.when(is_decimal).then((year - (month - 0.5) / 12).round()).otherwise(year)
        first = pl.datetime(year.cast(pl.Int32), month.cast(pl.Int8), 1)
        date = first + pl.duration(days=(day - 1).cast(pl.Int64))
        within = ((3600 * hour + 60 * minute + second) * 1e6).round().cast(pl.Int64)
        times, is_real = pl.DataFrame(parts).select(
            time=date + pl.duration(microseconds=within), is_real=date.dt.month() == month
        )
        table.require_rows("day", is_real.to_numpy(), "That month has no such day. Mend the row.")
        kept = {
            name: table.frame.to_series(table.names.index(name))
            for name in (*_ORIGIN[1:], "magnitude")
        }
        frame = pl.DataFrame({"time": times, **kept})
        yield dataclasses.replace(
            table, frame=frame, names=frame.columns, layout="ZMAP", stamp=None, doubt=None
        )
