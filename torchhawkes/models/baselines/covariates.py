"""A baseline that follows measurements."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, finite_array
from torchhawkes.core.parameters import Quantity
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events, read_events, units
from torchhawkes.models.baselines.base import Baseline, bind_by_type, rising_times


class Covariates(Baseline):
    r"""A rate that follows measurements, each of which holds until the next.

    .. math:: \mu_i(t) = \mathrm{rate}_i \exp\left(c_i \cdot (z(t) - \mathrm{center})\right)

    Args:
        times: ``[L]``, the rising times of the measurements. The first must not be after the start
            of any window.
        values: The measurements :math:`z`, ``[L]`` or ``[L, P]``.
        rate: A number or ``[D]``: the rate when the covariates are at ``center``.
        coefficients: :math:`c`, a number, ``[P]`` or ``[D, P]``. None leaves either to the data.
        center: A number or ``[P]``. By default the mean of ``values``.

    Example:
        >>> heat = th.baselines.Covariates([0.0, 10.0], [15.0, 25.0], 2.0, coefficients=0.1)
        >>> th.Hawkes(1, baseline=heat).baseline.at([5.0, 12.0]).round(decimals=2).tolist()
        [[1.21], [3.3]]
    """

    family = "covariates"
    has_rates_by_level = False
    checks: ClassVar[dict[str, Check]] = {"times": rising_times}
    variable = ("values",)
    values: Tensor
    center: Tensor
    coefficients = Natural("``[D, P]``.")

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        rate: ArrayOrModule | None = None,
        coefficients: ArrayLike | None = None,
        center: ArrayLike | None = None,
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
        self._coefficients = Quantity("coefficients", coefficients, default=0.0).describe(
            axes="target covariate"
        )

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        columns: Sequence[str | int],
        events: Events,
        time: str | int | Sequence[str | int] = "time",
        rate: Any = None,
        coefficients: Any = None,
        center: Any = None,
        **options: Any,
    ) -> "Covariates":
        """From a file that `read_events` can read, with its dates on the axis of ``events``.

        ``options`` are those of `read_events`, such as ``format``.
        """
        table = read_events(path, time, marks=columns, unit=events.unit or "day", **options)
        if not table.marks:
            raise ValueError("columns is empty. Name the columns that hold the covariates.")
        if (table.origin is None) != (events.origin is None):
            raise ValueError(f"{path} and the events must both have dates, or both numbers.")
        times = table.times
        if table.origin and events.origin:
            apart = (table.origin - events.origin).total_seconds()
            times = times + apart / units.SECONDS[table.unit or "day"]
        return cls(times, torch.stack(list(table.marks.values()), 1), rate, coefficients, center)

    @property
    def num_levels(self) -> int:
        return len(self.times)

    def update(self, times: ArrayLike, values: ArrayLike) -> None:
        """Follow another table of the same covariates, for new events or for a forecast."""
        times, table = _covariate_table(times, values)
        if table.shape[1] != len(self.center):
            raise ValueError(f"values has {table.shape[1]} covariates. Give {len(self.center)}.")
        self.times, self.values = times, table.to(self.values)

    def levels(self) -> Tensor:
        if len(self.values) != len(self.times):
            raise ValueError(
                f"The covariates have {len(self.times)} times and {len(self.values)} rows of "
                "values. Pass both to update(times, values)."
            )
        return self.rate * ((self.values - self.center) @ self.coefficients.T).exp()

    def typical(self) -> Tensor:
        return self.rate

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        return np.ones(sample.num_scored)

    def piece_at(self, times: Tensor) -> Tensor:
        if len(times) and times.min() < self.times[0]:
            raise ValueError(
                f"The covariates begin at {self.times[0]:.10g}, after the time {times.min():.10g}. "
                "Add earlier rows, or start the window later."
            )
        return torch.searchsorted(self.times.to(times.device), times.contiguous(), right=True) - 1

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self.times.to(pieces.device)[pieces]

    def bind(self, num_types: int) -> None:
        bind_by_type(self._rate, num_types)
        self._coefficients.spread_over((num_types, len(self.center)), leading=False)

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self._rate.start(share * rates, scale=rates)
        exposure = self.steps(events).exposure.to(self.values)
        spread = (exposure @ (self.values - self.center).square() / exposure.sum()).sqrt()
        self._coefficients.start(0 * spread, scale=torch.where(spread > 0, 1 / spread, 1.0))


def _covariate_table(times: Any, values: Any) -> tuple[Tensor, Tensor]:
    times, table = rising_times("times", times), torch.from_numpy(finite_array("values", values))
    if table.ndim not in (1, 2) or len(table) != len(times) or not table.numel():
        raise ValueError(
            f"values has shape {list(table.shape)}. Give a row for each of the {len(times)} times."
        )
    return times, table.reshape(len(times), -1)
