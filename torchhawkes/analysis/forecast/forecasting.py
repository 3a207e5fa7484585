"""Forecasts from the observed history."""

import copy
import dataclasses
import math
import os
import warnings
from datetime import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.forecast import catalogues, grids
from torchhawkes.analysis.forecast.grids import Cells, Rates
from torchhawkes.analysis.forecast.quantiles import ERROR, interval, quantile
from torchhawkes.core.checks import (
    positive_number,
    require_memory,
    whole_between,
    whole_number,
)
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models import Hawkes
from torchhawkes.models.base import Predictor, checked_model
from torchhawkes.models.simulation.bins import MOST_IN_A_BIN
from torchhawkes.trainers import ExplosionWarning

MAX_FUTURES = 10_000_000
_CUT_SHORT = (  # for paths, and for counts by bins
    "explode, since the events do not rule out a spectral radius above one. They are cut short, so "
    "the mean and that top share of the quantiles are too low.",
    f"pass {MOST_IN_A_BIN:.0e} events in a bin, and are held there.",
)


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """Equally likely futures on ``(start, start + horizon]``, as `forecast` returns them.

    Attributes:
        paths: The futures' events, one sequence for each. A forecast of conversions has none.
        allows_for_error: Whether the futures vary in their parameters too. Otherwise they take
            the estimates as known, and intervals from a short record are too narrow.
        cut_short: How many futures exploded, and so end before the horizon.
        model, past: For a `Hawkes` model with marks, a copy of it and the events before the
            futures. Otherwise ``past`` has only their window.
        by_bin: ``[samples, bins, D]``, for a model that was fitted by bins. It has no paths.
        counts: ``[samples, D]``, the number of events of each type in each future.
    """

    type_names: list[str]
    start: float
    horizon: float
    counts: Tensor
    paths: Events | None = None
    allows_for_error: bool = False
    cut_short: int = 0
    model: Hawkes | None = None
    past: Events | None = None
    by_bin: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        """``[D]``, the expected number of events of each type."""
        return self.counts.double().mean(0)

    def quantile(self, q: ArrayLike) -> Tensor:
        """``[D]``, or ``[len(q), D]``: the least count that a share ``q`` of futures keep to."""
        return quantile(self.counts, q)

    def interval(self, level: float = 0.9) -> Tensor:
        """``[2, D]``, the ends of the middle ``level`` of the futures."""
        return interval(self.counts, level)

    @property
    def next_times(self) -> Tensor:
        """``[samples]``, when the first event comes; infinite if not within the horizon."""
        return self._firsts("times", math.inf)

    @property
    def next_types(self) -> Tensor:
        """``[samples]``, the type of each future's first event, or -1 if it has none."""
        return self._firsts("types", -1)

    @torch.no_grad()
    def probability(self, above: float) -> float:
        """Compute the probability of at least one event whose mark is ``above`` or more."""
        return catalogues.probability(*self._marked(), above)

    def on_grid(
        self, cell: float | None = None, magnitudes: ArrayLike | None = None, seed: int = 0
    ) -> Rates:
        """The expected events in each cell of a map, and in each bin of magnitudes.

        They are smoother than the futures' own counts: no cell is empty by chance.

        Args:
            cell: A cell's side, in coordinates. By default about 60 span the region.
            magnitudes: Where each bin begins. By default they are 0.1 wide, and hold all marks.
        """
        cells = Cells.over(self.model, cell)
        assert self.model is not None
        return grids.by_magnitude(self.model, self.expected_in(cells, seed), cells, magnitudes)

    def expected_in(self, cells: Cells, seed: int = 0) -> Any:
        """``[nx, ny]``, the expected events of all magnitudes."""
        assert self.model is not None
        assert self.past is not None
        assert self.paths is not None
        past = self.past.replace(starts=self.past.ends, ends=self.past.ends + self.horizon)
        found = grids.expected(self.model, cells, [past, self.paths], whole_number("seed", seed, 0))
        # The map knows nothing of the futures' own parameters, hidden levels or missed events.
        mean, differs = self.mean.sum().item(), self.allows_for_error or not self.model.is_linear
        return found * mean / found.sum() if differs and mean else found

    def write_catalogues(
        self,
        path: str | os.PathLike[str],
        place: ArrayLike | None = None,
        origin: datetime | None = None,
    ) -> None:
        """The futures in CSEP's CSV format, which ``csep.load_catalog_forecast`` reads.

        Args:
            place: For a model with no space, the longitude and latitude of all events.
            origin: For times that were read as numbers of days, the date of day zero.
        """
        catalogues.write(*self._marked(), path, place, origin)

    def _marked(self) -> tuple[Hawkes, Events]:
        if self.model is None or self.model.impact is None or self.paths is None:
            raise ValueError("This needs magnitudes. Forecast a th.Hawkes that has an impact.")
        return self.model, self.paths

    def __repr__(self) -> str:
        rows = zip(self.type_names[:20], self.mean, *self.interval(), strict=False)
        lines = [
            f"  {name!r}: {mean:.6g} ({low:.0f} to {high:.0f})" for name, mean, low, high in rows
        ]
        unit, plural = getattr(self.past, "unit", None), "s" * (self.horizon != 1)
        span = f"{unit}{plural}" if unit else f"unit{plural} of time"
        heading = f"Events in the next {self.horizon:g} {span}, with 90% intervals:"
        return "\n".join([heading, *lines, f"The intervals {ERROR[self.allows_for_error]}."])

    def _firsts(self, column: str, filler: float) -> Tensor:
        if self.paths is None:
            raise ValueError(
                "This forecast has counts only. Of conversions, forecast model.clicks."
            )
        values = torch.nn.functional.pad(getattr(self.paths, column), (0, 1), value=filler)
        offsets = self.paths.offsets
        return values[offsets[:-1].where(offsets.diff() > 0, -1)]


@torch.no_grad()
def forecast(
    model: Predictor,
    events: Observations,
    horizon: float,
    samples: int = 1000,
    seed: int = 0,
    *,
    sequence: int | None = None,
    max_events: int = 50_000_000,
) -> Forecast:
    """Forecast by simulating many futures from the end of the observed events.

    A model with a ``counting`` part continues `Counts` bin by bin. Others give them times first.

    Args:
        model: A model, whose parameters are taken as known. Or its `posterior`, to allow for their
            error: the futures then share out some hundreds of its draws.
        events: What has happened so far.
        horizon: How far to look ahead, in the events' unit of time.
        samples: The number of futures.
        seed: The seed of the random numbers. The same seed gives the same result.
        sequence: The index of the sequence to continue, if there are several.
        max_events: Over all futures. A forecast that would pass it raises an error. But where only
            some draws explode, each one's future is cut short at its share, with a warning.

    Returns:
        A `Forecast`, with the futures, and the mean and quantiles of their counts.

    Example:
        >>> poisson = th.Hawkes(1, baseline=2.0, adjacency=0.0)
        >>> ahead = th.forecast(poisson, th.Events([1.0]), horizon=50)
        >>> round(ahead.mean.item(), -1), ahead.paths.num_sequences
        (100.0, 1000)
    """

    horizon = positive_number("horizon", horizon)
    samples, own = whole_between(1, MAX_FUTURES)("samples", samples), checked_model(model).estimate
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    require_memory(f"{samples} futures", 32 * samples * (own.num_types + 8), "Lower samples.")
    pasts = own.histories(recorded(events), sequence, seed)
    found = model.draw_futures(pasts, horizon, samples, rng, whole_number("max_events", max_events))
    if found.cut_short:
        warnings.warn(
            f"{found.cut_short} of the {samples} futures {_CUT_SHORT[found.paths is None]} Use the "
            "median and the intervals, or a shorter horizon.",
            ExplosionWarning,
            stacklevel=3,
        )
    is_marked = isinstance(own, Hawkes) and bool(own.mark_names)
    return Forecast(
        pasts[0].type_names,
        pasts[0].end,
        horizon,
        allows_for_error=model.allows_for_error,
        model=copy.deepcopy(own).cpu() if is_marked else None,
        past=(pasts[0] if is_marked else pasts[0].outline).to("cpu"),
        **found._asdict(),
    )
