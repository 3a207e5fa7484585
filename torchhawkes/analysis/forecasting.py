"""Forecasts from the observed history, and a back-test of them."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.volumes import volumes
from torchhawkes.checks import finite_array, positive_number, require, require_memory, whole_number
from torchhawkes.data import Clicks, Counts, Events
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.trainers import Trainer, fit
from torchhawkes.trainers.imputation import BURN_IN, Imputer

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
    from tqdm.auto import tqdm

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
    for first in tqdm(range(0, samples, size), "Forecasting", delay=2, leave=False):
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


def checked_level(level: float) -> float:
    if not positive_number("level", level) < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, as 0.9 does.")
    return level


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts beside what followed. Each tensor is ``[origins, D]``.

    Attributes:
        promised: The share of the futures within each interval. Counts are whole, so it is above
            ``level``, and far above for a rare type.
    """

    type_names: list[str]
    origins: list[float]
    level: float
    observed: Tensor
    means: Tensor
    lows: Tensor
    highs: Tensor
    promised: Tensor

    @property
    def covered(self) -> Tensor:
        return (self.lows <= self.observed) & (self.observed <= self.highs)

    @property
    def coverage(self) -> float:
        """The share of all intervals that held the count."""
        return self.covered.double().mean().item()

    def __repr__(self) -> str:
        return (
            f"{self.coverage:.0%} of the {self.level:.0%} intervals from {len(self.origins)} "
            f"origins held the count, where the model expects {self.promised.mean():.0%}."
        )


def backtest(
    model: Hawkes | Conversions,
    events: Events | Clicks,
    horizon: float,
    origins: Any = 20,
    level: float = 0.9,
    samples: int = 1000,
    seed: int = 0,
    refit: bool = True,
    trainer: Trainer | None = None,
) -> Backtest:
    """Forecast from a row of moments, each time from what was known then.

    Args:
        origins: Their times, or how many: one horizon apart, up to the end.
        refit: Fit a copy of the model at each origin, from its last values. False keeps it as it
            is, which is fair only if it was fitted before the first origin.
    """
    from tqdm.auto import tqdm

    if not isinstance(events, Events | Clicks) or getattr(events, "num_sequences", 1) > 1:
        raise ValueError("A back-test needs one sequence of exact times. Use events.select([0]).")
    horizon, level, model = (
        positive_number("horizon", horizon),
        checked_level(level),
        copy.deepcopy(model),
    )
    if np.ndim(origins) == 0:
        origins = events.end - horizon * np.arange(whole_number("origins", origins), 0, -1)
    times = finite_array("origins", origins)
    fix = f"It must lie after {events.start}, and a horizon before {events.end}. Use fewer."
    require(
        "origins", times, (times > events.start) & (times + horizon * (1 - 1e-9) <= events.end), fix
    )
    rows = []
    for number, origin in enumerate(tqdm(times.tolist(), "Back-test", delay=2, leave=False)):
        past, later = (_until(events, min(end, events.end)) for end in (origin, origin + horizon))
        if refit:
            fit(model, past, trainer)
        ahead = forecast(model, past, horizon, samples, seed + number)
        low, high = ahead.interval(level)
        promised = ((low <= ahead.counts) & (ahead.counts <= high)).double().mean(0)
        rows.append((_totals(later) - _totals(past), ahead.mean, low, high, promised))
    columns = map(torch.stack, zip(*rows, strict=True))
    return Backtest(ahead.type_names, times.tolist(), level, *columns)


def _until(events: Events | Clicks, end: float) -> Events | Clicks:
    return events.until(end) if isinstance(events, Clicks) else events.window(events.start, end)


def _totals(events: Events | Clicks) -> Tensor:
    if isinstance(events, Clicks):
        return torch.tensor([len(events), events.num_conversions])
    return events.counts.cpu()
