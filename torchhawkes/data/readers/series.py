"""Counts as they are published: in several rows for a bin, as running totals, with corrections."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from torchhawkes.data import units
from torchhawkes.data.counts import Array
from torchhawkes.data.readers.dialect import Column

if TYPE_CHECKING:  # polars is imported on use
    from torchhawkes.data.readers.tables import Table
    from torchhawkes.data.readers.times.clock import Clock

CORRECTIONS = ("earlier", "later", "zero")
LEAST_RISES = 3
FALLS = 0.05  # for each rise, which a published total may have
WHOLE = "A count is a whole number from 0."


class Series:
    """The rows of a table as series of bins, one for each of the ``groups``.

    Args:
        type: The column of types. With one, or with ``wide``, rows of the same bin add up.

    Attributes:
        is_first: For each row, whether it stands for its bin. The others are added to that one.
    """

    def __init__(
        self,
        table: Table,
        clock: Clock,
        lows: Array,
        highs: Array,
        groups: Array,
        type: Column | None,
        wide: bool,
    ) -> None:
        self.table, self.clock, self.lows, self.groups, self.type = table, clock, lows, groups, type
        order = np.lexsort((highs, lows, groups))
        is_new = np.diff(np.stack([groups, lows, highs])[:, order], prepend=np.nan).any(0)
        is_new |= type is None and not wide
        self.firsts, self.bins = order[is_new], np.empty_like(order)
        self.bins[order] = is_new.cumsum() - 1
        self.is_first = self.firsts[self.bins] == np.arange(len(order))
        self.opens = np.diff(groups[self.firsts], prepend=-1) != 0
        if not (wide or is_new.all()) and (copies := len(order) - table.frame.n_unique()):
            warnings.warn(
                f"{table.source}: {copies} rows repeat another in every column, and were added to "
                "it. If they are copies, remove them.",
                stacklevel=4,
            )

    def new_events(self, key: Column, cumulative: bool | None, corrections: str) -> Array:
        """For each row, the new events in its bin by the column ``key``, or zero unless first."""
        numbers = np.bincount(self.bins, self._numbers(key))
        rises = numbers - np.where(self.opens, 0, np.roll(numbers, 1))
        if cumulative is None:
            self._refuse_totals(key, rises[~self.opens])
        if ((numbers := rises if cumulative else numbers) < 0).any():
            if corrections == "error":
                fault = "The total falls" if cumulative else f"{WHOLE} The count is negative"
                self._refuse(key, numbers, fault)
            numbers = self._corrected(numbers, corrections)
            if (numbers < 0).any():
                fault = "The corrections remove more events than there were"
                self._refuse(key, numbers, fault, "Pass corrections='zero'.")
        found = np.zeros(len(self.bins))
        found[self.firsts] = numbers
        return found

    def _numbers(self, key: Column) -> Array:
        table = self.table
        cells = table.column("counts", key)
        is_clear = ~cells.cast(str).str.contains(r"^[1-9]\d?\d?\.\d{3}$") | bool(table.decimal)
        table.require(cells, is_clear, f"{WHOLE} If the point marks thousands, pass decimal=','.")
        numbers = table.numbers(cells, WHOLE).to_numpy()
        table.require_rows(key, numbers % 1 == 0, WHOLE)
        return numbers

    def _corrected(self, numbers: Array, corrections: str) -> Array:
        import polars as pl

        if corrections == "zero":
            return numbers.clip(min=0)
        totals = pl.col("new").cum_sum()
        totals = totals.cum_min(reverse=True) if corrections == "earlier" else totals.cum_max()
        totals = totals.clip(lower_bound=0) if corrections == "later" else totals
        frame = pl.DataFrame({"new": numbers, "series": self.opens.cumsum()})
        mended = (totals - totals.shift(fill_value=0)).over("series")
        return frame.select(mended).to_series().to_numpy()

    def _refuse(self, key: Column, numbers: Array, fault: str, fix: str = "") -> None:
        wrong = self.firsts[numbers < 0]
        row = int(wrong.min())
        name = "" if self.type is None else f" for {self.table.column('type', self.type)[row]!r}"
        others = f", and in {len(wrong) - 1} more bins" * (len(wrong) > 1)
        fix = (
            fix or "If that corrects earlier counts, pass corrections='earlier', 'later' or 'zero'."
        )
        when = units.moment(self.clock, self.lows[row]).removesuffix(" 00:00:00 UTC")
        is_fine = np.arange(len(self.bins)) != row
        self.table.require_rows(key, is_fine, f"{fault}{name} at {when}{others}. {fix}")

    def _refuse_totals(self, key: Column, rises: Array) -> None:
        ups, downs = (rises > 0).sum(), (rises < 0).sum()
        if ups >= LEAST_RISES and downs <= FALLS * ups:
            raise ValueError(
                f"{self.table.source}: column {key!r} {'hardly ever' if downs else 'never'} falls, "
                "so it may be a running total. If it is, pass cumulative=True. If it counts new "
                "events, pass cumulative=False."
            )
