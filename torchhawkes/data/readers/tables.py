"""A table's cells, with the place in the file that each row came from."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from torchhawkes.data.readers.dialect import Column, find, listed, matches

FOOTER_ROWS = 5
_OPAQUE = (pl.Binary, pl.Object, pl.Duration)

_GROUPED = r"^[-+]?(\d{{1,3}}({group}\d{{3}})+|\d*)({point}\d*)?([eE][-+]?\d+)?$"
_POINT, _COMMA = (_GROUPED.format(group=a, point=b) for a, b in ((",", r"\."), (r"\.", ",")))


@dataclasses.dataclass
class Table:
    """Nothing in it is retyped by guess: a text file's cells are strings, or numbers on request.

    Attributes:
        places: Gives each row's line or row, which only an error needs.
        decimal: The decimal mark that the user named, and ``likely`` the one that the file shows.
        layout: How the file was understood, in words.
        doubt: Why its names may not match its columns, so that only positions are taken.
        stamp: The columns of one date, where only spaces part them.
        lists: If the file listed times for each type or sequence: which of the two, and the names.
    """

    source: str
    frame: pl.DataFrame
    names: list[str] | None
    places: Callable[[], pl.Series]
    word: str = "row"
    decimal: str | None = None
    likely: str | None = None
    layout: str = "a data frame"
    doubt: str | None = None
    stamp: tuple[int, ...] | None = None
    lists: tuple[str, list[str]] | None = None

    @classmethod
    def whole(cls, source: str, frame: pl.DataFrame, first: int = 0, **more: Any) -> "Table":
        """With the frame's own names, and with rows that count from ``first``."""
        own = {"names": frame.columns, **more}
        return cls(
            source, frame, places=lambda: first + pl.int_range(len(frame), eager=True), **own
        )

    def column(self, argument: str, key: Column, optional: bool = False) -> pl.Series:
        """What the user asked for as ``argument=key``. Unless ``optional``, no cell is empty."""
        series = self.frame.to_series(self.position(argument, key)).alias(str(key))
        if isinstance(series.dtype, pl.String | pl.Categorical | pl.Enum):
            text = pl.first().cast(pl.String).str.strip_chars()
            series = evaluate(series, pl.when(text != "").then(text))
        if series.dtype.is_float():
            series = series.fill_nan(None) if series.is_nan().any() else series
        if series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object):
            raise ValueError(f"{self.source}: column {key!r} holds {series.dtype}. Flatten it.")
        if series.has_nulls() and not optional:
            self.require(series, series.is_not_null(), "Fill it in or remove the row.")
        return series.alias(str(key))

    def numbers(self, cells: pl.Series, fix: str) -> pl.Series:
        """``cells`` as finite float64, with a decimal point or comma. Empty ones stay empty."""
        if not (cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Boolean, pl.Null)):
            raise ValueError(f"{self.source}: column {cells.name!r} has type {cells.dtype}. {fix}")
        numbers = cells.cast(pl.Float64, strict=False)
        is_doubtful = numbers.null_count() > cells.null_count() or "," in (
            self.decimal,
            self.likely,
        )
        if cells.dtype == pl.String and is_doubtful:
            numbers = self.with_points(cells).cast(pl.Float64, strict=False)
        self.require(cells, numbers.is_finite() | cells.is_null(), fix)
        return numbers

    def with_points(self, cells: pl.Series) -> pl.Series:
        """Numbers as text, with a decimal point and no grouping. Null where a cell is none."""
        text = cells.str.replace_all(r"(\d)[\s'\u2019](\d{3})", "$1$2").str.replace("\u2212", "-")
        text = text.str.replace_all(r"(\d)[\s'\u2019](\d{3})\b", "$1$2")
        is_point, is_comma = text.str.contains(_POINT), text.str.contains(_COMMA)
        mark = self.decimal
        if mark is None:
            votes = {".": (is_point & ~is_comma).sum(), ",": (is_comma & ~is_point).sum()}
            mark = max(votes, key=votes.__getitem__)
            if not votes[mark]:
                mark = self.likely or "."
                is_plain = ~text.str.contains({".": "$^", ",": r"\.", None: ","}[self.likely])
                fix = "That reads two ways. Pass decimal='.' or decimal=','."
                self.require(cells, is_plain | ~(is_point & is_comma) | cells.is_null(), fix)
        group, is_valid = (",", is_point) if mark == "." else (".", is_comma)
        text = text.str.replace_all(group, "", literal=True).str.replace(",", ".")
        return text.set(~is_valid.fill_null(False), None)

    def first(self, position: int) -> str:
        """A column's first cell, as text. It is empty if that is no plain value."""
        cells = self.frame.to_series(position).head(100).drop_nulls().head(1)
        is_plain = len(cells) and not (cells.dtype.is_nested() or cells.dtype in _OPAQUE)
        return str(cells.cast(pl.String)[0] or "").strip() if is_plain else ""

    def labels(self, argument: str, key: Column) -> tuple[pl.Series, list[str]]:
        """Each row's index among a column's distinct values. They sort as numbers if all are."""
        raw = self.frame.to_series(self.position(argument, key))
        distinct = raw.unique()
        try:
            alone = Table(self.source, distinct.to_frame(), None, lambda: distinct)
            text = alone.column(argument, 0)
        except ValueError:
            self.column(argument, key)  # which names the row
            raise
        if text.dtype.is_float() and (text % 1 == 0).all():
            text = text.cast(pl.Int64, strict=False)
        text = text.cast(pl.String).str.normalize("NFC")
        names = text.unique().sort()
        numbers = names.cast(pl.Float64, strict=False)
        if not numbers.has_nulls():
            names = names.gather(numbers.rank("ordinal").arg_sort())
        indices = text.cast(pl.Enum(names)).to_physical()  # as narrow as they allow
        if isinstance(raw.dtype, pl.Categorical):
            raw, distinct = raw.to_physical(), distinct.to_physical()
            lookup = pl.repeat(0, distinct.sort()[-1] + 1, dtype=indices.dtype, eager=True)
            return lookup.scatter(distinct, indices).gather(raw), names.to_list()
        return evaluate(raw, pl.first().replace_strict(distinct, indices)), names.to_list()

    def filter(self, keep: pl.Series) -> "Table":
        places = functools.cache(lambda: self.places().filter(keep))
        return dataclasses.replace(self, frame=self.frame.filter(keep), places=places)

    def require(self, series: pl.Series, valid: pl.Series, fix: str) -> None:
        """Raise for the first cell that is not ``valid``, with its place in the file."""
        if valid.has_nulls() or not valid.all():
            row = (~valid.fill_null(False)).arg_true()[0]
            value = repr(series[row]) if isinstance(series[row], str) else str(series[row])
            state = "is empty" if series[row] is None else f"holds {value[:80]}"
            left = len(series) - row
            is_rest = not valid.fill_null(False)[row:].any() and "Pass" not in fix
            if self.word == "line" and row and left <= FOOTER_ROWS and is_rest:
                fix += f" If the table has ended there, pass footer={left}."
            raise ValueError(
                f"{self.source}, {self.word} {self.places()[row]}: column {series.name!r} "
                f"{state}. {fix}"
            )

    def require_rows(self, key: Any, valid: Any, fix: str) -> None:
        """Raise for the first row that is not ``valid``, with its cell in the column ``key``."""
        if not np.all(valid):
            self.require(self.column("", listed(key)[0], optional=True), pl.Series(valid), fix)

    def position(self, argument: str, key: Column) -> int:
        place = find(self.source, self.names, self.frame.width, argument, key)
        if self.doubt and isinstance(key, str) and place:
            raise ValueError(
                f"{self.doubt} Give {argument} as a position from 0, or mend the header."
            )
        return place

    def has(self, key: object) -> bool:
        return isinstance(key, str) and bool(matches(self.names or [], key))

    def name(self, position: int) -> str:
        return (self.names or [])[position] if position < len(self.names or []) else str(position)


def evaluate(series: pl.Series, expression: pl.Expr) -> pl.Series:
    """``expression`` of ``pl.first()``, on all cores."""
    return series.to_frame().lazy().select(expression).collect(engine="streaming").to_series()
