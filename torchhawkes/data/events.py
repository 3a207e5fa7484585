"""Sequences of events, each with its own window of observation."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.caching import cacheable, cached_property
from torchhawkes.core.checks import as_numpy, require_float64, within_device_memory
from torchhawkes.core.gradients import require_no_gradient
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data.blocks import blocks
from torchhawkes.data.columns import (
    default_names,
    encode_marks,
    encode_types,
    number_column,
    sequence_column,
)
from torchhawkes.data.grids import FEWEST_TIES, ROUNDING, checked_resolution, find_tick
from torchhawkes.data.observations import Observations
from torchhawkes.data.totals import Totals
from torchhawkes.data.windows import ZERO, checked_windows, in_order, require_known

if TYPE_CHECKING:
    from torchhawkes.data.counts import Counts

Kept = TypeVar("Kept")
ROOT = "$root"  # the mark that is one for a root, so that it stays known when history is dropped
SCORED = "$scored"  # the mark that holds the flags of `Events.scoring`


@dataclasses.dataclass(init=False, repr=False, eq=False)
class Events(Observations):
    """One or more independent sequences of events, stored flat and sorted by time.

    Each sequence has a window ``[start, end]`` in which it was observed. Events in the window are
    scored by a loss. Earlier events are history: they trigger others and are not scored. Treat the
    object as immutable, since its methods return new ones. To read a file, use `read_events`.

    Args:
        times: The time of each event, in any order and any unit.
        types: The type of each event, as an index from 0 or as a string. None means one type.
        start: Where the window opens: one number, or one per sequence. None means at each
            sequence's first event. If it is left out, and the wait from zero to the first event is
            far longer than any later one, a fit asks for it.
        end: Where the window closes: one number, or one per sequence. None means at each sequence's
            last event. Give it if you know it, since the quiet time after the last event is
            evidence. A fit to many short sequences asks for it.
        num_types: How many types there are, if some have no events.
        marks: Named columns that go with the events: numbers, or text for categories.
        sequences: The label of each event's sequence. Sequences are kept in sorted order.
        type_names: The names of the types, in order. String types are sorted by default.
        num_sequences: How many sequences there are, if some have no events. ``sequences`` are then
            indices from 0.
        resolution: The tick to which the times were rounded down. None finds it from the times, and
            0 says that they are exact.
        covariates: Named columns with a number for each sequence, in the sequences' order.

    Attributes:
        offsets: ``[S + 1]``. Sequence ``s`` is ``times[offsets[s]:offsets[s + 1]]``.
        unit, origin: For times read from dates, their unit and the date of time zero.
        times, types: ``[N]`` each, in float64 and int64, sorted by sequence and then by time.
        marks: A tensor ``[N]`` for each mark's name.
        categories: For each mark that was text, its sorted labels. The mark holds their indices.
        starts, ends: ``[S]`` each, the edges of the sequences' windows.

    Example:
        >>> events = th.Events([2.5, 0.0, 1.0], types=["sell", "buy", "buy"], end=4.0)
        >>> events.types.tolist(), events.type_names
        ([0, 0, 1], ['buy', 'sell'])
        >>> events.window(2.0, 4.0).num_scored
        1
    """

    times: Tensor
    types: Tensor
    marks: dict[str, Tensor]
    offsets: Tensor
    starts: Tensor
    ends: Tensor
    start_was_given: bool
    end_was_given: bool
    given_resolution: float | None
    was_cut: bool
    type_names: list[str] = None  # type: ignore[assignment]
    unit: str | None = None
    origin: datetime | None = None
    categories: dict[str, list[str]] = None  # type: ignore[assignment]
    covariates: dict[str, Tensor] = None  # type: ignore[assignment]

    def __init__(
        self,
        times: ArrayLike,
        types: ArrayLike | None = None,
        start: ArrayLike | None = ZERO,
        end: ArrayLike | None = None,
        num_types: int | None = None,
        marks: Mapping[str, ArrayLike] | None = None,
        *,
        sequences: ArrayLike | None = None,
        type_names: Sequence[str] | None = None,
        num_sequences: int | None = None,
        resolution: float | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        device = times.device if isinstance(times, Tensor) else torch.device("cpu")
        require_no_gradient("start or end", [start, end])
        times = number_column("times", times)
        types, self.type_names = encode_types(types, len(times), num_types, type_names)
        if not hasattr(marks, "items") and marks is not None and np.size(marks):
            raise ValueError(
                f"marks is a {type(marks).__name__}. Give each column of marks a name, as in "
                "marks={'size': values}."
            )
        marks, self.categories = encode_marks(marks or {}, len(times))
        order, offsets = in_order(times, sequences, num_sequences)
        times, types = times[order], types[order]
        starts, ends = checked_windows(times, offsets, start, end, order)
        self.times, self.types, self.offsets, self.starts, self.ends = (
            torch.from_numpy(array).to(device) for array in (times, types, offsets, starts, ends)
        )
        self.marks = {name: torch.from_numpy(v[order]).to(device) for name, v in marks.items()}
        self.unit, self.origin, self.end_was_given = None, None, end is not None
        self.start_was_given, self.was_cut = start is not None and start is not ZERO, False
        self.given_resolution = checked_resolution(resolution)
        self.covariates = {
            name: torch.from_numpy(sequence_column(name, values, len(starts))).to(device)
            for name, values in (covariates or {}).items()
        }

    @classmethod
    def from_lists(
        cls, times: Iterable[ArrayLike], start: float | None = ZERO, end: float | None = None
    ) -> "Events":
        """Build one sequence from a list of times for each type, which is the layout of tick.

        Args:
            times: One array of times for each type.
            start, end: The window, as in `Events`.

        Example:
            >>> th.Events.from_lists([[0.0, 2.0], [1.0]], end=3.0).types.tolist()
            [0, 1, 0]
        """
        columns = [number_column(f"times[{i}]", values) for i, values in enumerate(times)]
        if not columns:
            raise ValueError("times is empty. Give one list of times for each type.")
        types = np.repeat(np.arange(len(columns)), [len(values) for values in columns])
        return cls(np.concatenate(columns), types, start, end, num_types=len(columns))

    @classmethod
    def concat(cls, parts: Iterable["Events"]) -> "Events":
        """Join several sets of events as independent sequences, each with its own window.

        Args:
            parts: The events to join. Their types are matched by name.

        Example:
            >>> both = th.Events.concat([th.Events([1.0], end=2), th.Events([0.5, 3.0], end=4)])
            >>> both.num_sequences, both.duration
            (2, 6.0)
        """
        parts = list(parts)
        if not parts or not all(isinstance(part, Events) for part in parts):
            raise ValueError("Events.concat needs a list of at least one Events.")
        marks = {str(sorted(part.marks)) for part in parts}
        units = {part.unit for part in parts if part.unit}
        covariates = {str(sorted(part.covariates)) for part in parts}
        for what, values in (
            ("marks", marks),
            ("units of time", units),
            ("covariates", covariates),
        ):
            if len(values) > 1:
                raise ValueError(f"The sequences differ in their {what}: {sorted(values)}.")
        names = _merged_names([part.type_names for part in parts])
        labels = {
            name: sorted({label for part in parts for label in part.categories.get(name, ())})
            for part in parts
            for name in part.categories
        }
        parts = [part.with_types(names).with_categories(labels) for part in parts]
        lengths = torch.cat([part.offsets.diff() for part in parts])
        origins, ticks = {part.origin for part in parts}, {part.given_resolution for part in parts}
        return parts[0].replace(
            **{
                field: torch.cat([getattr(part, field) for part in parts])
                for field in ("times", "types", "starts", "ends")
            },
            marks={name: torch.cat([p.marks[name] for p in parts]) for name in parts[0].marks},
            covariates={
                n: torch.cat([p.covariates[n] for p in parts]) for n in parts[0].covariates
            },
            offsets=_offsets(lengths),
            start_was_given=any(part.start_was_given for part in parts),
            end_was_given=any(part.end_was_given for part in parts),
            given_resolution=ticks.pop() if len(ticks) == 1 else None,
            unit=units.pop() if units else None,
            origin=origins.pop() if len(origins) == 1 else None,
        )

    def window(self, start: float, end: float) -> "Events":
        """Return events that are scored only on ``[start, end]``, with the earlier ones as history.

        No window grows past what was observed, except that a lone sequence whose ``end`` was left
        out takes this one.

        Args:
            start, end: The new window, which includes both ends. Later events are dropped.

        Example:
            >>> test = th.Events([1.0, 2.0, 3.0, 4.0]).window(1.5, 3.5)
            >>> len(test), test.num_scored
            (3, 2)
        """
        if not start <= end:
            raise ValueError(f"start={start} and end={end} must be numbers with start <= end.")
        ends = self.ends.clamp(max=end)
        if not self.end_was_given and self.num_sequences == 1 and np.isfinite(end):
            ends = torch.full_like(ends, end)
        starts = self.starts.clamp(min=start)
        if (starts > ends).all():
            raise ValueError(
                f"start={start} and end={end} lie outside the observed [{self.start}, {self.end}]."
            )
        # A sequence that the window misses keeps its place, with no events and no duration.
        keep = (self.times <= end) & (starts <= ends)[self.sequence_ids]
        known = {"start_was_given": True, "end_was_given": True, "was_cut": True}
        return self.keep(keep).replace(starts=starts.minimum(ends), ends=ends, **known)

    def select(self, sequences: ArrayLike) -> "Events":
        """Return some of the sequences.

        Args:
            sequences: Their indices, in the order wanted.

        Example:
            >>> th.Events([1.0, 2.0, 3.0], sequences=["a", "b", "b"]).select([1]).times.tolist()
            [2.0, 3.0]
        """
        chosen = torch.as_tensor(sequences, device=self.device).reshape(-1)
        if not len(chosen) or chosen.min() < 0 or chosen.max() >= self.num_sequences:
            raise ValueError(
                f"sequences={sequences} must be indices in 0..{self.num_sequences - 1}."
            )
        lengths = self.offsets[chosen + 1] - self.offsets[chosen]
        offsets = _offsets(lengths)
        shifts = (self.offsets[chosen] - offsets[:-1]).repeat_interleave(lengths)
        return self.take(shifts + torch.arange(len(shifts), device=self.device)).replace(
            offsets=offsets,
            starts=self.starts[chosen],
            ends=self.ends[chosen],
            covariates={name: own[chosen] for name, own in self.covariates.items()},
        )

    def with_types(self, type_names: Sequence[str]) -> "Events":
        """Return the same events with their types numbered in another order.

        Args:
            type_names: Every type, in the order wanted, such as ``model.type_names``.

        Example:
            >>> th.Events([1.0, 2.0], ["buy", "sell"]).with_types(["sell", "buy"]).types.tolist()
            [1, 0]
        """
        if list(type_names) == self.type_names:
            return self
        indices, names = encode_types(self.type_names, self.num_types, None, type_names)
        return self.replace(
            types=torch.from_numpy(indices).to(self.device)[self.types], type_names=names
        )

    def with_categories(self, categories: Mapping[str, list[str]]) -> "Events":
        """The same events, with these marks numbered by other labels, which include their own."""
        if all(self.categories.get(name) == own for name, own in categories.items()):
            return self
        marks = dict(self.marks)
        for name, labels in categories.items():
            if len(self) and name not in self.categories:
                raise ValueError(
                    f"The mark {name!r} is text in some events, and numbers in others."
                )
            places = {label: float(n) for n, label in enumerate(labels)}
            table = self.times.new_tensor([places[own] for own in self.categories.get(name, ())])
            marks[name] = table[marks[name].long()]
        return self.replace(marks=marks, categories=self.categories | dict(categories))

    def to(self, device: torch.device | str) -> "Events":
        """The same events on ``device``. Totals are counted first, so no GPU is asked later."""
        require_float64(device)
        if self.times.new_empty(0, device=device).device == self.device:
            return self
        moved = self.replace()
        for total in ("duration", "span", "num_scored"):
            vars(moved)[total] = getattr(self, total)
        with within_device_memory():
            moved.marks = {name: own.to(device) for name, own in self.marks.items()}
            moved.covariates = {name: own.to(device) for name, own in self.covariates.items()}
            for name, value in vars(self).items():
                if torch.is_tensor(value):
                    vars(moved)[name] = value.to(device, non_blocking=self.device.type == "cpu")
        return moved

    def replace(self, **changes: Any) -> "Events":
        """A copy with some attributes changed, unchecked. The caller keeps them consistent."""
        copy = object.__new__(type(self))
        vars(copy).update({f.name: getattr(self, f.name) for f in dataclasses.fields(self)})
        vars(copy).update(changes)
        return copy

    def require_some(self) -> None:
        """Raise a ValueError unless there is at least one scored event to fit."""
        if self.num_scored == 0 or self.duration == 0:
            raise ValueError(
                f"events has {self.num_scored} events in a window of length {self.duration}. "
                "A fit needs at least one event, and an end after the start."
            )

    def require_known_windows(self, has_roots: bool = False) -> None:
        """Raise a ValueError if ``start`` or ``end`` was left out, and a fit depends on it."""
        if not (self.start_was_given and self.end_was_given):
            times, offsets, starts = map(as_numpy, (self.times, self.offsets, self.starts))
            require_known(
                times, offsets, starts, self.start_was_given, self.end_was_given, has_roots
            )

    def intervals(self) -> "Counts":
        from torchhawkes.data.counts import Counts  # which is built on events

        if self.is_coarse:
            return Counts.from_rounded(self, self.resolution or 0)
        return Counts.censor(self, [0, 1], False)

    def completed(self, seed: int = 0) -> "Events":
        return super().completed(seed) if self.is_coarse else self

    def after_roots(self) -> "Events":
        def build() -> Events:
            is_root = torch.arange(len(self), device=self.device) == self.per_event(
                self.offsets[:-1]
            )
            return self.with_roots(is_root)

        return self if ROOT in self.marks else self.remember("after roots", None, build)

    def with_roots(self, is_root: Tensor) -> "Events":
        """Mark these events as roots, and open each one's window just after it."""
        roots, owners = self.times[is_root], self.sequence_ids[is_root]
        later = roots + (roots.abs() * 2.0**-52).clamp(min=1e-300)
        starts = self.starts.scatter_reduce(
            0, owners, later.where(roots >= self.starts[owners], -torch.inf), "amax"
        )
        marks = self.marks | {ROOT: is_root.double()}
        return self.replace(starts=starts, ends=self.ends.maximum(starts), marks=marks)

    def cut(self, share: float) -> tuple["Events", "Events"]:
        times = self.times[self.scored].sort().values
        return self.cut_at(
            times[int(share * (len(times) - 1))].item() if len(times) else self.start
        )

    def blocks(self, total: int, reach: float) -> Iterable["Events"]:
        return blocks(self, total, reach)

    def named_columns(self) -> dict[str, Any]:
        return named_columns(self) | {f"covariate {n!r}": x for n, x in self.covariates.items()}

    @property
    def outline(self) -> "Events":
        return self.take(slice(0)).replace(offsets=0 * self.offsets)

    @property
    def totals(self) -> Totals:
        """The sizes that a loss needs."""
        marks = self.marks if len(self) else {}
        ranges = {name: (own.min().item(), own.max().item()) for name, own in marks.items()}
        return Totals(self.counts, self.duration, self.start, self.end, self.span, ranges)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return (
            f"Events({len(self)} events, {self.num_types} types, {self.num_sequences} sequences, "
            f"on [{self.start:.10g}, {self.end:.10g}])"
        )

    @property
    def device(self) -> torch.device:
        """The device that holds the tensors."""
        return self.times.device

    @property
    def num_sequences(self) -> int:
        """The number of independent sequences, S."""
        return len(self.starts)

    @property
    def start(self) -> float:
        """The earliest start of any sequence."""
        return self.starts.min().item()

    @property
    def end(self) -> float:
        """The latest end of any sequence."""
        return self.ends.max().item()

    @cached_property
    def duration(self) -> float:
        """The observed time, summed over sequences."""
        return (self.ends - self.starts).sum().item()

    @cached_property
    def span(self) -> float:
        """The longest lag that can occur: from a sequence's start or history to its end."""
        firsts = self.starts
        if len(self):
            earliest = self.times[self.offsets[:-1].clamp(max=len(self) - 1)]
            firsts = torch.where(self.offsets.diff() > 0, earliest.minimum(firsts), firsts)
        return (self.ends - firsts).max().item()

    @cached_property
    def num_scored(self) -> int:
        """How many events are not history."""
        return int(self.counts.sum())

    @cached_property
    def sequence_ids(self) -> Tensor:
        """``[N]``, the sequence of each event."""
        if self.num_sequences == 1:
            return self.offsets.new_zeros(1).expand(len(self))
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self))

    @cached_property
    def scored(self) -> Tensor:
        """``[N]``, true for the events that a loss scores, and false for history."""
        return self.in_window & (self.marks[SCORED] > 0) if SCORED in self.marks else self.in_window

    @cached_property
    def in_window(self) -> Tensor:
        """``[N]``, False before the start. It differs from `scored` only after `scoring`."""
        return self.times >= self.per_event(self.starts)

    @cached_property
    def first_scored(self) -> Tensor:
        """``[S]``, the index at which each sequence's history is over."""
        if self.num_sequences == 1:
            return torch.searchsorted(self.times, self.starts)
        return self.offsets[:-1] + _offsets(~self.in_window)[self.offsets].diff()

    @cached_property
    def counts(self) -> Tensor:
        """``[D]``, the number of scored events of each type."""
        if self.num_types == 1 and SCORED not in self.marks:
            return (self.offsets[1:] - self.first_scored).sum(0, keepdim=True)
        return self.types.new_zeros(self.num_types).index_add_(0, self.types, self.scored.long())

    @cached_property
    def first_tied(self) -> Tensor:
        """``[N]``, the first event of the same sequence and time. Only earlier ones excite."""
        is_first = self.scored.new_ones(len(self) + 1)
        is_first[1:-1] = self.times[1:] != self.times[:-1]
        is_first.index_fill_(0, self.offsets, True)
        return (torch.arange(len(self), device=self.device) * is_first[:-1]).cummax(0).values

    @property
    def tied_share(self) -> float:
        """The share of the events that have the same time as an earlier one."""
        is_tied = self.first_tied < torch.arange(len(self), device=self.device)
        return int(is_tied.sum()) / max(1, len(self))

    @cached_property
    def tied_pairs(self) -> Tensor:
        """``[D, D]``, ordered pairs of scored events at one time, each with itself included."""
        if not (self.times[1:] == self.times[:-1]).any():
            return self.counts.double().diag()
        from scipy.sparse import csr_array

        scored = self.scored.cpu()
        instants, types = (x.cpu()[scored].numpy() for x in (self.first_tied, self.types))
        table = csr_array((np.ones(len(types)), (instants, types)), (len(self), self.num_types))
        return torch.from_numpy((table.T @ table).toarray()).to(self.device)

    @cached_property
    def resolution(self) -> float | None:
        """The tick that was given, or else that of the grid on which the times lie, or None."""
        if self.given_resolution is not None:
            return self.given_resolution
        return find_tick(self.times.cpu().numpy(), self.offsets.cpu().numpy())

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the times are rounded so much that taking them as exact would bias a fit.

        The bias in the likelihood's gradient is about the number of ties, and its noise is about
        the root of the number of events. Few ties also mean that the tick is short beside the
        kernel, since otherwise children would share a tick with their parents or their siblings.
        """
        if self.given_resolution is not None:
            return self.given_resolution > 0
        xp: Any = np if self.times.is_cpu else torch  # on a CPU, torch compares far more slowly
        is_tied = (times := xp.asarray(self.times))[1:] == times[:-1]
        if self.num_sequences > 1:
            is_tied &= (ids := xp.asarray(self.sequence_ids))[1:] == ids[:-1]
        most = max(FEWEST_TIES, len(self) ** 0.5 / 4)
        return bool(xp.count_nonzero(is_tied) >= most) and self.resolution is not None

    def with_resolution(self, resolution: float | None) -> "Events":
        """Return the same events with another ``resolution``, such as 0 for exact times.

        Example:
            >>> th.Events([1, 2, 2, 3, 5, 8, 9]).with_resolution(0).resolution
            0.0
        """
        return self.replace(given_resolution=checked_resolution(resolution))

    @cached_property
    def slack(self) -> Tensor:
        """By how much rounding may have moved a lag."""
        return ROUNDING * torch.cat([self.starts, self.ends]).abs().max()

    def per_event(self, values: Tensor) -> Tensor:
        """Spread one value per sequence, ``[S]``, over the events, ``[N]``."""
        return values.expand(len(self)) if self.num_sequences == 1 else values[self.sequence_ids]

    def remember(self, name: str, key: object, build: Callable[[], Kept]) -> Kept:
        """``build()``, kept under ``name`` for as long as ``key`` stays the same."""
        kept = vars(self).setdefault("_kept", {})
        if name not in kept or kept[name][0] != key:
            kept[name] = (key, cacheable(build))
        return kept[name][1]

    def remembered(self, name: str) -> tuple[Any, Any]:
        """The key and the value that `remember` keeps under ``name``."""
        return vars(self)["_kept"][name]

    def locate(self, times: Tensor, sequences: Tensor) -> Tensor:
        """For each time, the index of the first event at or after it in its sequence."""
        if self.num_sequences == 1:
            return torch.searchsorted(self.times, times.contiguous())
        pooled, keys = self._search_keys
        ranks = torch.searchsorted(pooled, times.contiguous())
        return torch.searchsorted(keys, sequences * (len(self) + 1) + ranks)

    @cached_property
    def _search_keys(self) -> tuple[Tensor, Tensor]:
        """All times in order, and an integer for each event that sorts by sequence and time."""
        pooled = self.times.sort().values
        return pooled, self.sequence_ids * (len(self) + 1) + torch.searchsorted(pooled, self.times)

    def keep(self, flags: Tensor) -> "Events":
        """Return the events whose flag is true, on the same windows.

        Args:
            flags: ``[N]`` booleans, one for each event.

        Example:
            >>> events = th.Events([1.0, 2.0, 3.0], marks={"mag": [2.5, 4.0, 3.1]})
            >>> events.keep(events.marks["mag"] >= 3).times.tolist()
            [2.0, 3.0]
        """
        return self.take(flags).replace(offsets=_offsets(flags)[self.offsets])

    def scoring(self, flags: Tensor) -> "Events":
        """Turn the events whose flag is false into history, as a model's ``observed`` may."""
        return self.replace(marks={**self.marks, SCORED: flags.double()})

    def take(self, index: Tensor | slice) -> "Events":
        """These events. As with `replace`, the caller keeps the order and the offsets right."""
        return self.replace(
            times=self.times[index],
            types=self.types[index],
            marks={name: values[index] for name, values in self.marks.items()},
        )


def named_columns(events: Any) -> dict[str, Any]:
    """Those of `Events`, or of a store's files."""
    found = {
        name: getattr(events, name) for name in ("times", "types", "offsets", "starts", "ends")
    }
    names = sorted(events.marks.keys() - {ROOT})
    found["marks' names"] = np.frombuffer(str(names).encode(), np.uint8)
    return found | {f"mark {name!r}": events.marks[name] for name in names}


def _offsets(lengths: Tensor) -> Tensor:
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))


def _merged_names(lists: list[list[str]]) -> list[str]:
    longest = max(lists, key=len)
    if all(names == longest[: len(names)] for names in lists):
        return longest
    if any(names == default_names(len(names)) and not longest[0].isdigit() for names in lists):
        raise ValueError("Some sequences name their types and some do not. Give all type_names.")
    names = {name for names in lists for name in names}
    return sorted(names, key=int if all(name.isdecimal() for name in names) else str)
