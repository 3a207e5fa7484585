"""What every baseline provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.caching import untraced
from torchhawkes.core.checks import as_numpy, finite_array, require, whole_between
from torchhawkes.core.parameters import NonNegative, Quantity, Relative, Role, Supplied
from torchhawkes.core.parts import Natural, Part
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.baselines.segments import Segments

# A fit keeps each rate above this share of its type's overall rate, so no event is impossible.
FLOOR = 1e-10
MAX_LEVELS = 100_000
EVENTS_PER_RATE = 25  # with fewer, the counts say too little of how a rate changes

checked_levels = whole_between(1, MAX_LEVELS)


class Baseline(Part, ABC):
    """The base of all baselines: the rate of the background events, which nothing triggered.

    Time is cut into numbered pieces. Each has one of L levels, with a rate for every type.

    All sequences share one axis of time. A piece includes its left edge. Edges are not buffers, so
    they stay in float64 after ``model.float()``. In every family, ``rate`` may be a module that
    takes no argument and returns all the rates. Baselines multiply and add: see `Product`.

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
    has_rates_by_level: ClassVar[bool] = True  # or else `rate` is one number for each type
    _product: ClassVar[Any]
    _sum: ClassVar[Any]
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

    def __mul__(self, other: "Baseline") -> "Baseline":
        return self._product(self, other)

    def __add__(self, other: "Baseline") -> "Baseline":
        return self._sum(self, other)

    def members(self) -> list["Baseline"]:
        """The baselines that it is a product or a sum of, or else itself alone."""
        return [self]

    def degree(self) -> int:
        """How many learned rates multiply each other in it."""
        return int(any(own.requires_grad for own in self._rate.parameters()))

    def relate(self, is_factor: bool) -> None:
        """Have its rates stand for factors on another baseline, or for rates again."""
        if isinstance(old := self._rate, Supplied) or is_factor == self.is_factor:
            return
        learns = not is_factor or self.has_rates_by_level
        kind = Relative if is_factor else NonNegative
        self._rate = kind("baseline", old().detach(), 1.0, learns, floor=FLOOR)
        self._rate.describe(Role.RATE if learns else Role.NEUTRAL, is_factor - 1, "level target")
        self._rate.is_set = old.is_set

    @property
    def is_factor(self) -> bool:
        """Whether its rates are factors on another baseline's, in a `Product`."""
        return isinstance(self._modules.get("_rate"), Relative)

    @property
    def hidden(self) -> Any:
        """Its part that has a random level, if any. All its other methods give the mean."""
        return None

    @property
    def is_steady(self) -> bool:
        """Whether it is one known rate for each type."""
        return self.num_levels == 1 and self.hidden is None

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

    def typical(self) -> Tensor:
        """``[D]``, the mean rate over its levels."""
        return self.levels().mean(0)

    def at(self, times: ArrayLike) -> Tensor:
        """Return the background rate of each type at ``times``, as ``[len(times), D]``."""
        times = torch.from_numpy(finite_array("times", times).reshape(-1)).to(self.rate.device)
        return self.levels()[self.level_of(self.piece_at(times))]

    def on(self, events: Events) -> Background:
        """Its rates within the windows of ``events``."""
        return Background(steps := self.steps(events), self.levels_on(steps))

    def levels_on(self, steps: Any) -> Tensor:
        """``[L, D]``, the rates at the levels of its own `segments`."""
        return self.levels()

    def segments(self, events: Events) -> Segments:
        """Its pieces within the windows of ``events``."""
        return Segments(self, events)

    def steps(self, events: Events) -> Segments:
        """`segments`, kept with the events."""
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

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        """Roughly its rate at the scored events of ``sample``, over its mean in time.

        That keeps a kernel from starting as a mimic of the baseline. ``sample`` has one type.
        """
        if self.num_rates == 1 or self.num_rates * EVENTS_PER_RATE > events.num_scored:
            return np.ones(sample.num_scored)
        levels, basis = as_numpy(self.guess(events, rates)).sum(1), self.basis()
        levels, steps = levels if basis is None else basis @ levels, self.steps(sample)
        mean = as_numpy(steps.exposure) @ levels / sample.duration
        return levels[as_numpy(steps.cells[sample.scored])] / mean


@untraced
def _cut(baseline: Baseline, events: Events) -> None:
    events.remember("steps", baseline.stamp(), lambda: baseline.segments(events))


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
