"""What every baseline provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.caching import untraced
from torchhawkes.core.checks import finite_array, require, whole_between
from torchhawkes.core.parameters import NonNegative, Quantity, Role, Supplied
from torchhawkes.core.parts import Natural, Part
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events
from torchhawkes.models.baselines.segments import Segments

# A fit keeps each rate above this share of its type's overall rate, so no event is impossible.
FLOOR = 1e-10
MAX_LEVELS = 100_000

checked_levels = whole_between(1, MAX_LEVELS)


class Baseline(Part, ABC):
    """The base of all baselines: the rate of the background events, which nothing triggered.

    Time is cut into numbered pieces. Each has one of L levels, with a rate for every type.

    All sequences share one axis of time. A piece includes its left edge. Edges are not buffers, so
    they stay in float64 after ``model.float()``. In every family, ``rate`` may be a module that
    takes no argument and returns all the rates.

    Args:
        rate: The rates, in events per unit of time. None leaves them to the data.

    Example:
        >>> baseline = th.Hawkes(2, baseline=[0.5, 2.0]).baseline
        >>> isinstance(baseline, th.baselines.Baseline), baseline.at([7.0]).tolist()
        (True, [[0.5, 2.0]])
    """

    defining: ClassVar[tuple[str, ...]] = ("levels",)
    is_cyclic: ClassVar[bool] = False  # whether it spends equal times at its levels, for ever
    has_roots: ClassVar[bool] = False  # whether each sequence begins with an event that is given
    rate = Natural("In events per unit of time.")

    def __init__(self, rate: ArrayOrModule | None = None) -> None:
        super().__init__()
        self._rate = (
            Supplied("baseline", rate)
            if isinstance(rate, nn.Module)
            else NonNegative("baseline", rate, default=1.0, floor=FLOOR).describe(
                Role.RATE, -1, "level target"
            )
        )

    @property
    def is_direct(self) -> bool:
        """Whether its `levels` are a `quantity` that a trainer may set."""
        return not (self.offers("levels") or isinstance(self._rate, Supplied))

    @property
    def quantity(self) -> Quantity:
        """What holds `rate`, for trainers."""
        if isinstance(self._rate, Supplied):
            raise ValueError("This trainer cannot set a baseline that is a module. Use LBFGS.")
        return self._rate

    @property
    def weighs_roots(self) -> bool:
        """Whether it has `strengths`."""
        return False

    def strengths(self, events: Events) -> Tensor | None:
        """``[N]``, a factor on each event's children. None if all are one."""
        return None

    def observed(self, data: Any) -> Any:
        """``data``, with whatever this baseline takes as given no longer scored."""
        return data

    def levels(self) -> Tensor:
        """``[L, D]``, the rate of each type at each level."""
        return torch.atleast_2d(self.rate)

    def steady(self) -> Tensor:
        """``[D]``, the rates of a baseline that has one level."""
        rates = self.levels() if self.offers("levels") else self.rate
        return rates if rates.ndim == 1 else rates[0]

    def at(self, times: ArrayLike) -> Tensor:
        """Return the background rate of each type at ``times``, as ``[len(times), D]``."""
        times = torch.from_numpy(finite_array("times", times).reshape(-1)).to(self.rate.device)
        return self.levels()[self.level_of(self.piece_at(times))]

    def steps(self, events: Events) -> Segments:
        """The pieces within the windows of ``events``."""
        _cut(self, events)
        stamp, segments = events.remembered("steps")
        assert stamp[0] is self._token  # which makes a compiled graph notice another baseline
        return segments

    @property
    @abstractmethod
    def num_levels(self) -> int:
        """The number of levels, L."""

    @property
    def num_rates(self) -> int:
        """How many rates each type has. Unless it has a `basis`, those are its levels."""
        return self.num_levels

    def basis(self) -> Any:
        """The SciPy sparse ``[L, num_rates]`` matrix from `rate` to `levels`, if it has one."""
        return None

    @abstractmethod
    def piece_at(self, times: Tensor) -> Tensor:
        """The number of the piece that holds each time."""

    @abstractmethod
    def left_edge(self, pieces: Tensor) -> Tensor:
        """Where each piece begins."""

    def level_of(self, pieces: Tensor) -> Tensor:
        """Return the level of each of these pieces. Pieces may share one, as in a cycle."""
        return pieces

    def cut(self, start: float, end: float) -> None:
        """Settle pieces that were left to the data, whose windows lie between these times."""

    def choose(self, choice: Callable[[Callable[[int], "Baseline"]], int]) -> None:
        """Settle a `num_rates` that was left to the data, as ``choice(build)``.

        ``build`` must make a like baseline with any number of rates.
        """

    def bind(self, num_types: int) -> None:
        """Take on the shape that a model needs."""
        rate, size = self.rate.detach(), (self.num_rates, num_types)
        if isinstance(self._rate, Supplied):
            self._rate.require_shape(size)
        elif rate.shape not in [(), size[:1], size]:
            raise ValueError(
                f"baseline has shape {list(rate.shape)}. Give a number, a rate for each of its "
                f"{size[0]} levels, or {list(size)} by level and type."
            )
        elif rate.ndim < 2:
            self._rate.allocate(rate[..., None].expand(size))

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        """Prepare for a fit to types with these overall ``rates``, ``share`` of them background."""
        self._rate.start(share * self.guess(events, rates), scale=rates)

    def guess(self, events: Events, rates: Tensor) -> Tensor:
        """``[num_rates, D]``, the rates if nothing were triggered, with a prior of one event."""
        steps = self.steps(events)
        return (steps.counts + 1) / (steps.exposure[:, None] + 1 / rates)


@untraced
def _cut(baseline: Baseline, events: Events) -> None:
    events.remember("steps", baseline.stamp(), lambda: Segments(baseline, events))


def bind_by_type(rate: Quantity | Supplied, num_types: int) -> None:
    if isinstance(rate, Supplied):
        rate.require_shape((num_types,))
    elif rate.raw.shape not in [(), (num_types,)]:
        raise ValueError(
            f"baseline has shape {list(rate.raw.shape)}. Give a number or [{num_types}] rates."
        )
    elif rate.raw.ndim == 0:
        rate.allocate(rate().detach().expand(num_types))


def rising_times(name: str, times: Any) -> Tensor:
    array = finite_array(name, times).reshape(-1)
    require(name, array, np.diff(array, prepend=-np.inf) > 0, "Each must be after the one before.")
    return torch.from_numpy(array)
