"""Finding the table in the arrays, lists and dicts that a JSON, NumPy or MATLAB file holds."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from torchhawkes.data.readers.containers import lists
from torchhawkes.data.readers.dialect import Dialect, Wanted, matches
from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.text import cells

MAX_DEPTH, MAX_CELLS = 20, 200_000_000
WIDE = 20  # columns, from which a matrix with fewer rows may lie on its side
# Beside an array with such a name, the others are no lists of times.
_TELLING = re.compile(r"t|ts|.*times?|.*stamps?|events?|windows?|span|range|marks?|param.*", re.I)


@dataclasses.dataclass
class Finder:
    """``layout`` names the kind of file."""

    source: str
    layout: str
    wanted: Wanted
    dialect: Dialect

    def table(self, content: Any) -> Table:
        for name in str(self.dialect.sheet).split("/") if self.dialect.sheet is not None else ():
            if not (isinstance(content, dict) and name in content):
                there = list(content)[:30] if isinstance(content, dict) else "one table"
                raise ValueError(f"sheet={name!r} is not in {self.source}, which holds {there}.")
            content = content[name]
        for _ in range(MAX_DEPTH):
            content = _plain(content)
            content = self._from_dict(content) if isinstance(content, dict) else self._from(content)
            if isinstance(content, Table):
                content.likely = "."
                return content
        raise ValueError(f"{self.source} is nested more than {MAX_DEPTH} deep. Flatten it.")

    def _from_dict(self, content: dict[str, Any]) -> Any:
        """A table, or the entry to look in."""
        content = {str(name): _plain(own) for name, own in content.items()}
        if isinstance(content.get("columns"), list) and isinstance(content.get("data"), list):
            return self._from_rows(content["data"], list(map(str, content["columns"])))
        inner = list(content.values())
        if inner and all(
            isinstance(x, dict) and x and all(map(_is_cell, x.values())) for x in inner
        ):
            if not self._is_in(content) and self._is_in(inner[0]):  # records, by their index
                return inner
            content = {n: [own.get(key) for key in inner[0]] for n, own in content.items()}
            if any(own.keys() != inner[0].keys() for own in inner):
                raise ValueError(f"The columns of {self.source} differ in their rows. Mend them.")
        vectors = {name: own for name, own in content.items() if _is_vector(own)}
        if self._is_in(content) and not self._is_in(vectors):
            (name, *_) = (list(content)[n] for n in matches(list(content), str(self.wanted.key)))
            if not _is_cell(content[name]):
                return content[name]
            vectors = {n: [own] for n, own in content.items() if _is_cell(own)}  # a lone event
        others = {n: x for n, x in content.items() if not (_is_cell(x) or n in vectors)}
        if (
            others and not self._is_in(vectors) and self.dialect.rows in (None, "events")
        ) or not vectors:
            holders = [n for n, x in others.items() if self._holds(x)] or list(others)
            if len(holders) == 1:
                return content[holders[0]]
            if not holders:
                raise ValueError(
                    f"{self.source} holds no array or list, only {list(content)[:30]}."
                )
            raise ValueError(f"{self.source} holds {holders[:30]}. Name one: sheet={holders[0]!r}.")
        return self._from_vectors({name: self._column(own) for name, own in vectors.items()})

    def _from_vectors(self, columns: dict[str, pl.Series]) -> Table:
        names, key = list(columns), self.wanted.key
        if self.dialect.rows in ("types", "sequences"):
            return lists.as_table(self.source, columns, self.dialect, self.layout)
        if self._is_in(columns):
            height = len(columns[names[matches(names, str(key))[0]]])
            return self._whole({name: own for name, own in columns.items() if len(own) == height})
        if len(columns) == 1:
            return self._whole(columns, has_names=not self.wanted.is_default)
        if lists.may_be_meant(self.wanted, self.dialect) and not any(
            map(_TELLING.fullmatch, names)
        ):
            is_series = len({re.sub(r"\d+$", "", name) for name in names}) == 1
            is_ragged = len({len(own) for own in columns.values()}) > 1
            if (is_ragged or is_series) and lists.are_sorted(list(columns.values())):
                return lists.as_table(self.source, columns, self.dialect, self.layout)
        if len({len(own) for own in columns.values()}) > 1 or self.wanted.is_default:
            raise ValueError(
                f"{self.source} holds {names[:30]}. Name the times, as in time={names[0]!r}. If "
                "each holds the times of one type, pass rows='types'."
            )
        return self._whole(columns)

    def _from(self, content: Any) -> Any:
        """A table from a list or an array, or else what to look in."""
        content = [content] if _is_cell(content) else content
        if not isinstance(content, list | np.ndarray):
            raise ValueError(f"{self.source} holds a {type(content).__name__}. Save a plain array.")
        if _is_vector(content):
            if self.dialect.rows in ("types", "sequences") and self.layout == "a MATLAB file":
                return {"0": content}
            return self._whole({"0": self._column(content)}, has_names=False)
        if all(isinstance(own, dict) for own in content):
            return self._from_records(list(content))
        if isinstance(content, list):  # MATLAB makes a number of a list with one entry
            is_loose = self.layout == "a MATLAB file"
            content = [[x] if is_loose and _is_cell(x) else _plain(x) for x in content]
        if getattr(content, "ndim", 2) > 2 or not (
            hasattr(content, "ndim") or all(map(_is_vector, content))
        ):
            raise ValueError(
                f"{self.source} holds lists within its rows, or rows of several kinds. Save a row "
                "for each event, or a list of times for each type."
            )
        return self._from_rows(content, None)

    def _from_rows(self, rows: Any, names: list[str] | None) -> Table:
        is_matrix = isinstance(rows, np.ndarray)
        if not is_matrix and not all(map(_is_vector, rows)):
            raise ValueError(f"The rows of {self.source} are not all flat lists. Flatten them.")
        widths = {rows.shape[1]} if is_matrix else {len(row) for row in rows}
        width, is_told = max(widths, default=0), self.dialect.rows not in (None, "events")
        is_wide = len(widths) > 1 or width > max(2, len(rows))
        if names is None and (
            is_told or (is_wide and lists.may_be_meant(self.wanted, self.dialect))
        ):
            own = {str(n): self._column(row) for n, row in enumerate(rows)}
            if is_told or lists.are_sorted(list(own.values())):
                return lists.as_table(self.source, own, self.dialect, self.layout)
        if (
            names is None
            and self.dialect.rows is None
            and (len(widths) > 1 or width > max(WIDE, len(rows)))
        ):
            raise ValueError(
                f"{self.source} has {len(rows)} rows of {'up to ' * (len(widths) > 1)}{width} "
                "entries. Say what each row is: rows='events', 'types', 'sequences' or 'columns'."
            )
        self._require_small(len(rows) * width)
        if names is None and len(rows) and self._has_names(rows):
            names, rows = list(map(str, rows[0])), rows[1:]
        if names is not None and widths - {len(names)}:
            raise ValueError(f"{self.source} has {len(names)} names, but rows of other lengths.")
        columns = rows.T if is_matrix else ([_at(row, n) for row in rows] for n in range(width))
        frame = pl.DataFrame({str(n): self._column(own) for n, own in enumerate(columns)})
        return Table.whole(self.source, frame, names=names, layout=f"{self.layout}, with rows")

    def _has_names(self, rows: Any) -> bool:
        if self.dialect.header is not None or not self.wanted.times:
            return bool(self.dialect.header)
        is_text = all(isinstance(cell, str) and not cells.is_data(cell) for cell in rows[0])
        return is_text and not (self.dialect.format and isinstance(self.wanted.key, int))

    def _from_records(self, records: list[dict[str, Any]]) -> Table:
        """A nested field goes by its own name where that is free, and else by its path."""
        flat = [dict(_fields(record, "", MAX_DEPTH)) for record in records]
        paths = list(dict.fromkeys(path for record in flat for path in record))
        self._require_small(len(flat) * len(paths))
        leaves = collections.Counter(path.rsplit("\0", 1)[-1] for path in paths)
        columns = {}
        for path in paths:
            leaf = path.rsplit("\0", 1)[-1]
            name = leaf if leaves[leaf] == 1 else path.replace("\0", ".")
            columns[name] = self._column([record.get(path) for record in flat])
        return self._whole(columns)

    def _column(self, values: Any) -> pl.Series:
        if isinstance(values, list):
            if not all(isinstance(own, float | np.number) for own in values) or not values:
                texts = [None if own is None else str(own) for own in values]
                return pl.Series(texts, dtype=pl.String)
            values = np.array(values)
        kind = values.dtype.kind
        if kind in "SU":
            return pl.Series(np.char.decode(values, errors="replace") if kind == "S" else values)
        if kind not in "biufM":
            raise ValueError(f"{self.source} holds {values.dtype}. Save numbers, dates or text.")
        own = values.dtype.newbyteorder("=")
        if kind == "M" and np.datetime_data(own) != ("ns", 1):
            own = np.dtype("M8[us]")
        return pl.Series(values.astype(np.float64 if kind == "f" else own))

    def _whole(self, columns: dict[str, pl.Series], has_names: bool = True) -> Table:
        names = list(columns) if has_names else None
        frame = pl.DataFrame({str(n): own for n, own in enumerate(columns.values())})
        return Table.whole(self.source, frame, names=names, layout=self.layout)

    def _is_in(self, content: dict[str, Any]) -> bool:
        return isinstance(self.wanted.key, str) and bool(matches(list(content), self.wanted.key))

    def _holds(self, content: Any) -> bool:
        """Whether the times' name is within it."""
        first = content[0] if isinstance(content, list) and content else content
        if not isinstance(first, dict):
            return False
        names = (path.rsplit("\0", 1)[-1] for path, _ in _fields(first, "", MAX_DEPTH))
        return self._is_in(dict.fromkeys(names)) and (
            first is not content or any(not _is_cell(own) for own in first.values())
        )

    def _require_small(self, count: int) -> None:
        if count > MAX_CELLS:
            raise ValueError(
                f"{self.source} is past the limit of {MAX_CELLS:,} cells. Save it as CSV."
            )


def _plain(content: Any) -> Any:
    """An array of records becomes a dict, and one of objects a list."""
    if not isinstance(content, np.ndarray):
        return content
    if content.dtype.names:
        return {name: np.atleast_1d(content[name]) for name in content.dtype.names}
    if content.dtype.kind == "O" or not content.ndim:
        return content.tolist()
    return (
        content.ravel()
        if content.ndim == 2 and min(content.shape) <= 1 and content.shape[1] < 2
        else content
    )


def _is_cell(value: Any) -> bool:
    return value is None or isinstance(value, str | bytes | int | float | np.generic)


def _is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype.kind not in "OV"
    return isinstance(value, list) and all(map(_is_cell, value))


def _at(row: Any, position: int) -> Any:
    return row[position] if position < len(row) else None


def _fields(record: dict[str, Any], above: str, depth: int) -> Iterator[tuple[str, Any]]:
    """A short list, such as a place's coordinates, gives a field for each entry."""
    for name, value in record.items():
        if isinstance(value, dict) and depth:
            yield from _fields(value, f"{above}{name}\0", depth - 1)
        elif _is_vector(value) and 0 < len(value) <= 3:
            yield from ((f"{above}{name}_{n}", own) for n, own in enumerate(value))
        else:
            yield f"{above}{name}", value if _is_cell(value) else "(a list)"
