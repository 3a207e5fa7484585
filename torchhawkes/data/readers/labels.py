"""Columns of labels, such as types and sequences, as indices."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchhawkes.data.columns import MAX_TYPES, default_names
from torchhawkes.data.readers.dialect import Column
from torchhawkes.data.readers.tables import Table


def read_types(
    table: Table,
    key: Column | None,
    names: Sequence[str] | None,
    fix: str = "Add it to type_names.",
) -> tuple[Any, Sequence[str] | None]:
    """Each row's index among the names of the types, and those."""
    if key is None:
        return None, names
    indices, found = table.labels("type", key)
    require_few(key, len(found))
    if names is None:
        return indices.to_numpy(), found
    # `write_table` puts an apostrophe before some names.
    wanted = {mark + str(name): n for mark in ("'", "") for n, name in enumerate(names)}
    types = np.array([wanted.get(name, -1) for name in found])[indices.to_numpy()]
    table.require_rows(key, types >= 0, fix)
    return types, names


def require_few(key: Column | None, count: int) -> None:
    if count > MAX_TYPES:
        raise ValueError(
            f"Column {key!r} has more than {MAX_TYPES:,} distinct values, the limit of types. "
            "Name a column with fewer."
        )


def in_order(cells: Iterable[Any], kind: Any = pl.String) -> tuple[NDArray[np.int64], list[str]]:
    """Each label's place among the sorted names, and those."""
    frame = pl.Series(list(cells), dtype=pl.String).cast(kind).to_frame()
    places, names = Table.whole("", frame).labels("", 0)
    return places.to_numpy().astype(np.int64), names


class Labels:
    """A column's distinct values, numbered as they come, since their order is known only later."""

    def __init__(self, argument: str, key: Column | None) -> None:
        self.argument, self.key, self.numbers = argument, key, dict[str, int]()
        self.is_float = False

    def add(self, table: Table) -> Any:
        if self.key is None:
            return 0
        indices, names = table.labels(self.argument, self.key)
        self.is_float = table.frame.dtypes[table.position(self.argument, self.key)].is_float()
        if self.is_float:  # a piece of whole numbers alone would spell them differently
            names = [repr(float(name)) for name in names]
        numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
        return np.array(numbers, np.int64)[indices.to_numpy()]

    def in_order(self) -> tuple[NDArray[np.int64], list[str]]:
        """Each number's place among the sorted names, and those."""
        if self.key is None:
            return np.zeros(1, np.int64), default_names(1)
        return in_order(self.numbers, pl.Float64 if self.is_float else pl.String)
