"""Baselines: the rate of events that nothing triggered. Each is a step function of time."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.checks import (
    finite_array,
    finite_number,
    positive_number,
    require,
    whole_number,
)
from torchhawkes.data import Events, read_events, units
from torchhawkes.models.steps import Steps
from torchhawkes.parameters import NonNegative, Quantity, Supplied

# A fit keeps each rate above this share of its type's overall rate, so no event is impossible.
FLOOR = 1e-10
MAX_LEVELS = 100_000


class Baseline(nn.Module, ABC):
    """Time is cut into numbered pieces. Each has one of L levels, with a rate for every type.

    All sequences share one axis of time. A piece includes its left edge. Edges are not buffers,
    so they stay in float64 after ``model.float()``. In every family, ``rate`` may be a module that
    takes no argument and returns all the rates.
    """

    family: ClassVar[str]  # its name in saved files

    def __init__(self, rate: Any) -> None:
        super().__init__()
        self._rate = (
            Supplied("baseline", rate)
            if isinstance(rate, nn.Module)
            else NonNegative("baseline", rate, default=1.0, floor=FLOOR)
        )
        self._layout = object()  # replaced whenever the pieces change

    @property
    def rate(self) -> Tensor:
        """In events per unit of time."""
        return self._rate()

    @property
    def quantity(self) -> Quantity:
        """What holds `rate`, for trainers."""
        if isinstance(self._rate, Supplied):
            raise ValueError("This trainer cannot set a baseline that is a module. Use LBFGS.")
        return self._rate

    def levels(self) -> Tensor:
        """``[L, D]``."""
        return self.rate

    def at(self, times: Any) -> Tensor:
        """``[len(times), D]``."""
        times = torch.from_numpy(finite_array("times", times).reshape(-1)).to(self.rate.device)
        return self.levels()[self.level_of(self.piece_at(times))]

    def steps(self, events: Events) -> Steps:
        """The pieces within the windows of ``events``."""
        return events.remember("steps", self._layout, lambda: Steps(self, events))

    @property
    @abstractmethod
    def num_levels(self) -> int:
        """L."""

    @abstractmethod
    def piece_at(self, times: Tensor) -> Tensor:
        """The number of the piece that holds each time."""

    @abstractmethod
    def left_edge(self, pieces: Tensor) -> Tensor:
        """Where each piece begins."""

    def level_of(self, pieces: Tensor) -> Tensor:
        return pieces

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs besides the quantities: plain data, or float64 tensors."""
        return {}

    def bind(self, num_types: int) -> None:
        """Take on the shape that a model needs."""
        rate, size = self.rate.detach(), (self.num_levels, num_types)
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
        steps = self.steps(events)
        seen = (steps.counts + 1) / (
            steps.exposure[:, None] + 1 / rates
        )  # one event's worth of prior
        self._rate.start(share * seen, scale=rates)


class Constant(Baseline):
    """One rate for each type, at all times.

    Args:
        rate: A number or ``[D]``, in events per unit of time. None leaves it to the data.
    """

    family = "constant"
    num_levels = 1

    def __init__(self, rate: Any = None) -> None:
        super().__init__(rate)

    def levels(self) -> Tensor:
        return self.rate[None]

    def piece_at(self, times: Tensor) -> Tensor:
        return torch.zeros_like(times, dtype=torch.int64)

    def left_edge(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces, -torch.inf, dtype=torch.float64)

    def bind(self, num_types: int) -> None:
        _bind_by_type(self._rate, num_types)

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self._rate.start(share * rates, scale=rates)


class Piecewise(Baseline):
    """A rate that changes at given times. The first and the last piece go on for ever.

    Args:
        changes: Rising times. Or else give:
        pieces: How many equal pieces to cut the window of the first fit into.
        rate: A number, ``[L]`` or ``[L, D]``, for the L pieces. None leaves it to the data.

    Example:
        >>> baseline = Piecewise([10.0], rate=[[1.0], [3.0]])
        >>> baseline.at([9.0, 10.0]).tolist()
        [[1.0], [3.0]]
    """

    family = "piecewise"

    def __init__(self, changes: Any = None, pieces: int | None = None, rate: Any = None) -> None:
        super().__init__(rate)
        if (changes is None) == (pieces is None):
            raise ValueError("Give either changes, the times at which the rate changes, or pieces.")
        self.is_cut = changes is not None
        if changes is None:
            changes = np.arange(_num_levels("pieces", pieces) - 1)
        self.changes = _rising("changes", changes)

    @property
    def num_levels(self) -> int:
        return len(self.changes) + 1

    def piece_at(self, times: Tensor) -> Tensor:
        if not self.is_cut:
            raise ValueError(
                "The pieces are cut by a fit. Give changes, or model.initialize(events)."
            )
        return torch.searchsorted(self.changes.to(times.device), times.contiguous(), right=True)

    def left_edge(self, pieces: Tensor) -> Tensor:
        edges = torch.nn.functional.pad(self.changes, (1, 0), value=-torch.inf)
        return edges.to(pieces.device)[pieces]

    def arguments(self) -> dict[str, Any]:
        return {"changes": self.changes} if self.is_cut else {"pieces": self.num_levels}

    def cut(self, start: float, end: float) -> None:
        """Settle pieces that were left to the data."""
        if not self.is_cut:
            edges = np.linspace(start, end, self.num_levels + 1)
            self.changes, self.is_cut = torch.from_numpy(edges[1:-1].copy()), True

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self.cut(events.start, events.end)
        super().start(events, rates, share)


class Periodic(Baseline):
    """A cycle of ``bins`` equal steps, such as the hours of a day.

    Args:
        period: The cycle's length.
        bins: How many steps it has.
        phase: A time at which a cycle begins.
        rate: A number, ``[bins]`` or ``[bins, D]``. None leaves it to the data.

    Example:
        >>> Periodic(period=1.0, bins=2, rate=[[1.0], [3.0]]).at([0.2, 7.6]).tolist()
        [[1.0], [3.0]]
    """

    family = "periodic"

    def __init__(self, period: float, bins: int = 24, phase: float = 0.0, rate: Any = None) -> None:
        super().__init__(rate)
        self.period, self.bins = positive_number("period", period), _num_levels("bins", bins)
        self.phase = finite_number("phase", phase)

    @property
    def num_levels(self) -> int:
        return self.bins

    def piece_at(self, times: Tensor) -> Tensor:
        counted = (times - self.phase) * self.bins / self.period
        if (counted.abs() > 2**50).any():
            raise ValueError(
                f"With period={self.period:g} the baseline changes too many times to count. Check "
                "that it is in the events' unit."
            )
        pieces = counted.floor().long()
        # Agree with `left_edge`, whatever the rounding.
        return (
            pieces + (times >= self.left_edge(pieces + 1)) - (times < self.left_edge(pieces)).long()
        )

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self.phase + pieces.double() * self.period / self.bins

    def level_of(self, pieces: Tensor) -> Tensor:
        return pieces % self.bins

    def arguments(self) -> dict[str, Any]:
        return {"period": self.period, "bins": self.bins, "phase": self.phase}


class Covariates(Baseline):
    r"""A rate that follows measurements, each of which holds until the next.

    .. math:: \mu_i(t) = \mathrm{rate}_i \exp\big(c_i \cdot (z(t) - \mathrm{center})\big)

    Args:
        times: ``[L]``, rising. The first must not be after the start of any window.
        values: :math:`z`, ``[L]`` or ``[L, P]``.
        rate: A number or ``[D]``: the rate when the covariates are at ``center``.
        coefficients: :math:`c`, a number, ``[P]`` or ``[D, P]``. None leaves either to the data.
        center: A number or ``[P]``. By default the mean of ``values``.
    """

    family = "covariates"
    values: Tensor
    center: Tensor

    def __init__(
        self,
        times: Any,
        values: Any,
        rate: Any = None,
        coefficients: Any = None,
        center: Any = None,
    ) -> None:
        super().__init__(rate)
        self.times, table = _covariate_table(times, values)
        middle = (
            table.mean(0) if center is None else torch.from_numpy(finite_array("center", center))
        )
        if middle.shape not in [(), table.shape[1:]]:
            raise ValueError(f"center has shape {list(middle.shape)}. Give one for each covariate.")
        self.register_buffer("values", table)
        self.register_buffer("center", middle.expand(table.shape[1]).clone())
        self._coefficients = Quantity("coefficients", coefficients, default=0.0)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        columns: Sequence[str | int],
        events: Events,
        time: str | int = "time",
        **options: Any,
    ) -> "Covariates":
        """From a file that `read_events` can read, with its dates on the axis of ``events``."""
        table = read_events(path, time, marks=columns, unit=events.unit or "day")
        if not table.marks:
            raise ValueError("columns is empty. Name the columns that hold the covariates.")
        if (table.origin is None) != (events.origin is None):
            raise ValueError(f"{path} and the events must both have dates, or both numbers.")
        times = table.times
        if table.origin and events.origin:
            apart = (table.origin - events.origin).total_seconds()
            times = times + apart / units.SECONDS[table.unit or "day"]
        return cls(times, torch.stack(list(table.marks.values()), 1), **options)

    @property
    def coefficients(self) -> Tensor:
        """``[D, P]``."""
        return self._coefficients()

    @property
    def num_levels(self) -> int:
        return len(self.times)

    def update(self, times: Any, values: Any) -> None:
        """Follow another table of the same covariates, for new events or for a forecast."""
        times, table = _covariate_table(times, values)
        if table.shape[1] != len(self.center):
            raise ValueError(f"values has {table.shape[1]} covariates. Give {len(self.center)}.")
        self.times, self.values, self._layout = times, table.to(self.values), object()

    def levels(self) -> Tensor:
        return self.rate * ((self.values - self.center) @ self.coefficients.T).exp()

    def piece_at(self, times: Tensor) -> Tensor:
        if len(times) and times.min() < self.times[0]:
            raise ValueError(
                f"The covariates begin at {self.times[0]:.10g}, after the time {times.min():.10g}. "
                "Add earlier rows, or start the window later."
            )
        return torch.searchsorted(self.times.to(times.device), times.contiguous(), right=True) - 1

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self.times.to(pieces.device)[pieces]

    def arguments(self) -> dict[str, Any]:
        return {"times": self.times, "values": self.values, "center": self.center}

    def bind(self, num_types: int) -> None:
        _bind_by_type(self._rate, num_types)
        given, size = self.coefficients.detach(), (num_types, len(self.center))
        if given.shape not in [(), size[1:], size]:
            raise ValueError(
                f"coefficients has shape {list(given.shape)}. Give a number, [{size[1]}] or "
                f"{list(size)}."
            )
        if given.ndim < 2:
            self._coefficients.allocate(given.expand(size))

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self._rate.start(share * rates, scale=rates)
        exposure = self.steps(events).exposure.to(self.values)
        spread = (exposure @ (self.values - self.center).square() / exposure.sum()).sqrt()
        self._coefficients.start(0 * spread, scale=torch.where(spread > 0, 1 / spread, 1.0))


def _bind_by_type(rate: Quantity | Supplied, num_types: int) -> None:
    if isinstance(rate, Supplied):
        rate.require_shape((num_types,))
    elif rate.raw.shape not in [(), (num_types,)]:
        raise ValueError(
            f"baseline has shape {list(rate.raw.shape)}. Give a number or [{num_types}] rates."
        )
    elif rate.raw.ndim == 0:
        rate.allocate(rate().detach().expand(num_types))


def _num_levels(name: str, value: Any) -> int:
    if whole_number(name, value) > MAX_LEVELS:
        raise ValueError(f"{name}={value} is past the limit of {MAX_LEVELS}. Use fewer.")
    return int(value)


def _rising(name: str, times: Any) -> Tensor:
    array = finite_array(name, times).reshape(-1)
    require(name, array, np.diff(array, prepend=-np.inf) > 0, "Each must be after the one before.")
    return torch.from_numpy(array)


def _covariate_table(times: Any, values: Any) -> tuple[Tensor, Tensor]:
    times, table = _rising("times", times), torch.from_numpy(finite_array("values", values))
    if table.ndim not in (1, 2) or len(table) != len(times) or not table.numel():
        raise ValueError(
            f"values has shape {list(table.shape)}. Give a row for each of the {len(times)} times."
        )
    return times, table.reshape(len(times), -1)
