"""Forecasts from the observed history."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.volumes import volumes
from torchhawkes.checks import checked_level, finite_array, positive_number, require, require_memory, whole_number
from torchhawkes.data import Clicks, Counts, Events
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.progress import progress
from torchhawkes.trainers.mcem.imputation import BURN_IN, Imputer

EVENTS_AT_ONCE = 2_000_000  # of history, over the copies that are simulated together
IMPUTATIONS = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """Equally likely futures on ``(start, start + horizon]``, with the parameters taken as known.

    Attributes:
        counts: ``[samples, D]``, the events of each type in each.
        paths: The futures' events, one sequence for each. A forecast of conversions has none.
    """

    type_names: list[str]
    start: float
    horizon: float
    counts: Tensor
    paths: Events | None = None

    @property
    def mean(self) -> Tensor:
        """``[D]``."""
        return self.counts.double().mean(0)

    def quantile(self, q: Any) -> Tensor:
        """``[D]``, or ``[len(q), D]``: the least count that a share ``q`` of futures keep to."""
        shares = finite_array("q", q)
        require("q", shares, (shares >= 0) & (shares <= 1), "It must lie between 0 and 1.")
        found = np.quantile(self.counts.numpy(), shares, 0, method="inverted_cdf")
        return torch.from_numpy(found).double()

    def interval(self, level: float = 0.9) -> Tensor:
        """``[2, D]``, the ends of the middle ``level`` of the futures."""
        return self.quantile([(1 - checked_level(level)) / 2, (1 + level) / 2])

    @property
    def next_times(self) -> Tensor:
        """``[samples]``, when the first event comes; infinite if not within the horizon."""
        return self._firsts("times", math.inf)

    @property
    def next_types(self) -> Tensor:
        """``[samples]``, its type, or -1."""
        return self._firsts("types", -1)

    def __repr__(self) -> str:
        rows = zip(self.type_names[:20], self.mean, *self.interval(), strict=False)
        lines = [
            f"  {name!r}: {mean:.6g} ({low:.0f} to {high:.0f})" for name, mean, low, high in rows
        ]
        return "\n".join([f"Events in the next {self.horizon:g}, with 90% intervals:", *lines])

    def _firsts(self, column: str, filler: float) -> Tensor:
        if self.paths is None:
            raise ValueError("This forecast has counts only. Forecast model.clicks for paths.")
        values = torch.nn.functional.pad(getattr(self.paths, column), (0, 1), value=filler)
        offsets = self.paths.offsets
        return values[offsets[:-1].where(offsets.diff() > 0, -1)]


@torch.no_grad()
def forecast(
    model: Hawkes | Conversions,
    events: Events | Counts | Clicks,
    horizon: float,
    samples: int = 1000,
    seed: int = 0,
    *,
    sequence: int | None = None,
    max_events: int = 50_000_000,
) -> Forecast:
    """Simulate what follows the end of ``events``. `Counts` are given times first.

    Args:
        sequence: Which one to continue, if there are several.
        max_events: Over all futures. A forecast that would pass it raises an error.

    Example:
        >>> ahead = forecast(Hawkes(1, baseline=2.0, adjacency=0.0), Events([1.0]), horizon=50)
        >>> round(ahead.mean.item(), -1), ahead.paths.num_sequences
        (100.0, 1000)
    """

    horizon, samples = positive_number("horizon", horizon), whole_number("samples", samples)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    if isinstance(model, Conversions):
        model.check(events)  # type: ignore[arg-type]
        assert isinstance(events, Clicks)
        counts = volumes(model, events, horizon, samples, rng)
        return Forecast(["clicks", "conversions"], events.end, horizon, torch.from_numpy(counts))
    require_memory(f"{samples} futures", 32 * samples * (model.num_types + 8), "Lower samples.")
    pasts = [events]
    if isinstance(events, Counts):
        imputer = Imputer(events, seed=seed)
        pasts = [imputer.draw(model, BURN_IN // (5 if n else 1)) for n in range(IMPUTATIONS)]
    recent = [_recent(model, past, sequence) for past in pasts]
    start, size = recent[0].end, max(1, EVENTS_AT_ONCE // (len(recent[0]) + 1))
    size, room = min(size, -(-samples // len(recent))), whole_number("max_events", max_events)
    parts: list[Events] = []
    for first in progress(range(0, samples, size), "Forecasting"):
        past, copies = recent[len(parts) % len(recent)], min(size, samples - first)
        own, limit = int(rng.integers(2**62)), max(1, room + copies * len(past))
        whole = model.simulate(
            start + horizon, own, history=past, sequences=copies, max_events=limit
        )
        parts.append(whole.keep(whole.times > start).to("cpu"))
        room -= len(parts[-1])
    paths = Events.concat(parts)
    cells = paths.sequence_ids * model.num_types + paths.types
    totals = torch.bincount(cells, minlength=samples * model.num_types).view(samples, -1)
    return Forecast(paths.type_names, start, horizon, totals, paths)


def _recent(model: Hawkes, events: Any, sequence: int | None) -> Events:
    """The events of one sequence that can still excite."""
    model.check(events)
    if sequence is None and events.num_sequences > 1:
        raise ValueError(f"events holds {events.num_sequences} sequences. Say which: sequence=0.")
    own = events.select([sequence or 0])
    return own.keep(own.end - own.times <= model.kernel.window().item())
