"""Clicks with their features, and the conversions that have followed so far."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy, finite_number, require, whole_number
from torchhawkes.core.typing import ArrayLike, Values
from torchhawkes.data.columns import column, number_column
from torchhawkes.data.counts import Array
from torchhawkes.data.events import Events
from torchhawkes.data.observations import Observations
from torchhawkes.data.windows import in_order

BITS, MAX_BITS = 22, 26
_BY_CLICK = ("conversions", "slots", "values", "rows")


class Clicks(Observations):
    """A log of clicks and of the conversions that followed them, for a `Conversions` model.

    The clicks are kept in the order of time. To read a file, use `read_clicks`.

    Args:
        times: The time of each click.
        conversions: When each click converted; NaN or None if it has not yet.
        features: Named columns of categories, which are hashed. A missing value is one more.
        numeric: Named columns of numbers, which enter linearly.
        unmatched: The times of conversions whose click is not known.
        start, end: The window. By default from the first click to the last click or conversion.
        bits: The categories are hashed into ``2 ** bits`` slots. It is at most 26.

    Attributes:
        events: The clicks' times and window, as `Events`.
        rows: ``[N]``, where each click stood in the input.
        slots, values: ``[N, features]`` and ``[N, numeric]``, the hashed categories and the
            numbers.

    Example:
        >>> th.Clicks([0, 1, 2], [5, None, 2.5], {"ad": ["a", "b", "a"]}).until(3)
        Clicks(3 clicks, 1 conversions, on [0, 3])
    """

    def __init__(
        self,
        times: ArrayLike,
        conversions: ArrayLike | None = None,
        features: Mapping[str, Values] | None = None,
        numeric: Mapping[str, Values] | None = None,
        unmatched: ArrayLike = (),
        start: float | None = None,
        end: float | None = None,
        bits: int = BITS,
    ) -> None:
        from torchhawkes.data import hashing

        times, bits = number_column("times", times), checked_bits(bits)
        features, numeric = dict(features or {}), dict(numeric or {})
        slots = np.empty((len(times), len(features)), np.int32)
        for n, (name, values) in enumerate(features.items()):
            if len(values) != len(times):
                raise ValueError(f"features[{name!r}] has {len(values)} of {len(times)} entries.")
            slots[:, n] = hashing.slots(name, values, bits)
        columns = [number_column(f"numeric[{n!r}]", x, len(times)) for n, x in numeric.items()]
        values = np.reshape(columns, (len(columns), len(times))).T
        self.feature_names, self.numeric_names, self.bits = list(features), list(numeric), bits
        given = np.full(len(times), np.nan) if conversions is None else conversions
        try:
            converted = column("conversions", given, len(times)).astype(np.float64)
        except TypeError:
            raise ValueError("conversions must be numbers, with NaN or None for none.") from None
        self.hold(
            times, converted, slots, values, number_column("unmatched", unmatched), start, end
        )

    def until(self, end: float) -> "Clicks":
        """Return the log as it was known at ``end``, without later clicks or conversions."""
        if not self.start <= (end := finite_number("end", end)) <= self.end:
            raise ValueError(f"end={end} lies outside the observed [{self.start}, {self.end}].")
        events = self.events.window(self.start, end)
        cut = self.replace(events=events, **{n: getattr(self, n)[: len(events)] for n in _BY_CLICK})
        cut.conversions = np.where(cut.conversions <= end, cut.conversions, np.nan)
        cut.unmatched = self.unmatched[self.unmatched <= end]
        return cut

    def window(self, start: float, end: float) -> "Clicks":
        """As `until`, but only what happens from ``start`` on is scored."""
        known = self.until(end)
        return known.replace(events=known.events.window(start, end))

    def cut(self, share: float) -> tuple["Clicks", "Clicks"]:
        return self.cut_at(self.events.cut(share)[0].end)

    def named_columns(self) -> dict[str, Any]:
        names = ("conversions", "unmatched", "slots", "values")
        return self.events.named_columns() | {name: getattr(self, name) for name in names}

    def unlinked(self) -> "Clicks":
        """Return the same log with every link from a conversion to its click forgotten."""
        pooled = np.sort(np.concatenate([self.unmatched, self.conversions[self.converted]]))
        return self.replace(unmatched=pooled, conversions=np.full(len(self), np.nan))

    def replace(self, **changes: Any) -> "Clicks":
        """A copy with some attributes changed, unchecked."""
        made = copy.copy(self)
        vars(made).update(changes)
        return made

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        window = f"[{self.start:.10g}, {self.end:.10g}]"
        return f"Clicks({len(self)} clicks, {self.num_conversions} conversions, on {window})"

    @property
    def outline(self) -> Events:
        return self.events.outline.replace(type_names=["clicks", "conversions"])

    @property
    def counts(self) -> torch.Tensor:
        conversions = (np.append(self.conversions, self.unmatched) >= self.start).sum()
        return torch.tensor([self.num_scored, conversions])

    @property
    def num_scored(self) -> int:
        return self.events.num_scored

    @property
    def times(self) -> Array:
        """``[N]``, the time of each click."""
        return as_numpy(self.events.times)

    @property
    def converted(self) -> Array:
        """``[N]``, whether each click is known to have converted."""
        return ~np.isnan(self.conversions)

    @property
    def num_conversions(self) -> int:
        """The number of conversions, with those whose click is not known."""
        return int(self.converted.sum()) + len(self.unmatched)

    def hold(
        self,
        times: Array,
        conversions: Array,
        slots: Array,
        values: Array,
        unmatched: Array,
        start: float | None,
        end: float | None,
    ) -> None:
        """Check and keep these columns, whose features are hashed already."""
        fix = "That is before its click. Mend or remove the row."
        require("conversions", conversions, ~(conversions < times), fix)
        require("conversions", conversions, ~np.isinf(conversions), "Write NaN for none.")
        columns = {"times": times, "conversions": conversions, "unmatched": unmatched}
        if not len(times) + len(unmatched) and None in (start, end):
            raise ValueError("There are no clicks to take the window from. Pass start and end.")
        if start is None:
            start = min(own.min(initial=np.inf) for own in (times, unmatched))
        if end is None:
            end = max(np.nanmax(own, initial=-np.inf) for own in columns.values())
        for name, own in columns.items():
            fix = f"That is outside the window, [{start}, {end}]. Widen it, then use clicks.until."
            require(name, own, ~((own < start) | (own > end)), fix)
        order, _ = in_order(times, None)
        self.events = Events(times[order], None, start, end)
        self.rows = np.arange(len(times))[order]
        self.conversions, self.unmatched = conversions[order], np.sort(unmatched)
        self.slots, self.values = slots[order], np.ascontiguousarray(values[order])


def checked_bits(bits: int) -> int:
    if whole_number("bits", bits) > MAX_BITS:
        raise ValueError(f"bits={bits} is past the limit of {MAX_BITS}. Use fewer.")
    return int(bits)
