"""The interface that every kind of data meets."""

from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.core.typing import ArrayLike

if TYPE_CHECKING:
    from torchhawkes.data.counts import Counts
    from torchhawkes.data.events import Events

FEWEST_SEQUENCES = 5  # from which whole sequences are held out


class Observations:
    """The base of `Events`, `Counts`, `Clicks` and `Store`, and of data of your own.

    Fits, held-out scores, verdicts, forecasts and reports use data only through these methods. For
    the built-in models, a subclass needs only `recorded`. Data that a `Model` of your own reads
    directly define `outline`, `window`, ``counts`` and ``num_scored`` instead.

    Attributes:
        is_binned: Whether each observation is the count in a bin.
        is_in_memory: False for data that are read a piece at a time.

    Example:
        >>> class Days(th.Observations):
        ...     def recorded(self):
        ...         return th.Counts([0, 1, 2, 3], [4, 0, 2])
        >>> len(Days().completed(seed=0)), Days().duration
        (6, 3.0)
    """

    is_binned: ClassVar[bool] = False
    is_in_memory: ClassVar[bool] = True

    def recorded(self) -> Any:
        """The data as models read them: `Events` if times are known, or else `Counts`."""
        return self

    @property
    def outline(self) -> "Events":
        """No events, with the same windows, type names, unit and origin of time."""
        return self._converted("outline").outline

    @property
    def is_coarse(self) -> bool:
        """Whether a likelihood of times needs them drawn from within their `intervals`."""
        return False

    @property
    def resolution(self) -> float | None:
        """The tick to which the times were rounded, if any."""
        return None

    def intervals(self) -> "Counts":
        """The interval in which each event lies."""
        return self._converted("intervals").intervals()

    def completed(self, seed: int = 0) -> "Events":
        """The events, each at a uniform time within its interval."""
        own = self.intervals()
        shares = np.random.default_rng(whole_number("seed", seed, 0)).random(len(own))
        return own.placed(own.at_shares(shares)).to(self.device)

    def binned(self, device: torch.device) -> Any:
        """The table of bins on ``device``, for counts. Other data stay as they are."""
        return self

    def after_roots(self) -> Any:
        """The same data, with each sequence's first event taken as given and no longer scored."""
        return self

    def latest(self) -> Any:
        """As much of the end of the data as suits memory."""
        return self

    def sample(self) -> Any:
        """Enough of the data for starting values, in memory."""
        return self

    def to(self, device: torch.device | str) -> Self:
        """The same data on ``device``. Data that only a CPU reads stay where they are."""
        return self

    def named_columns(self) -> dict[str, Any]:
        """All of its arrays, by which a checkpoint recognises it."""
        return {}

    def require_known_windows(self, has_roots: bool = False) -> None:
        """Raise a ValueError if an edge of a window was left out, and a fit depends on it."""

    def window(self, start: float, end: float) -> Any:
        """The data that are scored only on ``[start, end]``, with the earlier ones as history."""
        return self._converted("window").window(start, end)

    def until(self, end: float) -> Any:
        """The data as they were known at ``end``."""
        return self.window(self.start, end)

    def select(self, sequences: ArrayLike) -> Any:
        """The sequences with these indices."""
        return self._converted("select").select(sequences)

    def one_sequence(self, sequence: int | None) -> Any:
        """The sequence with this index, which may be None if there is no other."""
        if sequence is None and self.num_sequences > 1:
            raise ValueError(
                f"events holds {self.num_sequences} sequences. Say which with sequence=0, say."
            )
        return self if sequence is None else self.select([sequence])

    def split(self, held_out: float = 0.2, seed: int = 0) -> tuple[Any, Any]:
        """A part to fit and a part to score. Nothing is scored in both.

        Of five sequences or more, a random share ``held_out`` is scored. Otherwise that share of
        the latest data is, with the earlier data as history.
        """
        if not 0 < finite_number("held_out", held_out) < 1:
            raise ValueError(f"held_out={held_out} must lie between 0 and 1.")
        if (count := self.num_sequences) >= FEWEST_SEQUENCES and self.is_in_memory:
            order = np.random.default_rng(whole_number("seed", seed, 0)).permutation(count)
            cut = min(max(1, round(held_out * count)), count - 1)
            sides = self.select(np.sort(order[cut:])), self.select(np.sort(order[:cut]))
        else:
            sides = self.cut(1 - held_out)
        if min(min(part.num_scored, part.duration) for part in sides) == 0:
            raise ValueError(
                f"{self} is too small to hold some out. Fit it all, and compare by criterion='bic'."
            )
        return sides

    def cut(self, share: float) -> tuple[Any, Any]:
        """The data up to about this share of them, and the rest with those as history."""
        return self.cut_at(self.start + share * (self.end - self.start))

    def cut_at(self, time: float) -> tuple[Any, Any]:
        """The data up to and including ``time``, and the rest with those as history."""
        return self.until(time), self.window(min(np.nextafter(time, np.inf), self.end), self.end)

    def blocks(self, total: int, reach: float) -> Iterable[Any]:
        """Up to about ``total`` parts whose losses add up, each with ``reach`` of its history."""
        return [self]

    @property
    def counts(self) -> Tensor:
        """``[D]``, the number of scored events of each type."""
        return self._converted("counts").counts

    @property
    def num_scored(self) -> int:
        """How many observations a likelihood scores."""
        return int(self.counts.sum())

    @property
    def start(self) -> float:
        """The earliest start of any sequence."""
        return self.outline.start

    @property
    def end(self) -> float:
        """The latest end of any sequence."""
        return self.outline.end

    @property
    def duration(self) -> float:
        """The observed time, summed over the sequences."""
        return self.outline.duration

    @property
    def span(self) -> float:
        """The longest lag that can occur."""
        return self.outline.span

    @property
    def num_types(self) -> int:
        """The number of types, D."""
        return len(self.type_names)

    @property
    def num_sequences(self) -> int:
        """The number of independent sequences, S."""
        return self.outline.num_sequences

    @property
    def type_names(self) -> list[str]:
        """The name of each type, in the order of their indices."""
        return self.outline.type_names

    @property
    def unit(self) -> str | None:
        """The unit of time, for times that were read from dates."""
        return self.outline.unit

    @property
    def origin(self) -> datetime | None:
        """The date of time zero, likewise."""
        return self.outline.origin

    @property
    def device(self) -> torch.device:
        """The device that holds the data."""
        return self.outline.device

    def _converted(self, name: str) -> Any:
        if (recorded := self.recorded()) is self:
            raise ValueError(f"{type(self).__name__} has no {name}. Use th.Events or th.Counts.")
        return recorded


def recorded(data: object) -> Any:
    """`Observations.recorded`, after a check of an argument."""
    if not isinstance(data, Observations):
        raise ValueError(f"events is a {type(data).__name__}. Wrap it in th.Events(...).")
    return data.recorded()
