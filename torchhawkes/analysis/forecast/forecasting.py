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
from torchhawkes.analysis.forecast.volumes import volumes
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.core.checks import (
    positive_number,
    require_memory,
    whole_between,
    whole_number,
)
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Bins, Clicks, Counts, Events
from torchhawkes.kernels.sums import summands
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.models.simulation import bins
from torchhawkes.models.validation import one_sequence
from torchhawkes.nn import SequenceModel
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import ExplosionWarning
from torchhawkes.trainers.mcem.imputation import BURN_IN, Imputer
from torchhawkes.trainers.mcem.rounding import can_be_imputed, dithered, intervals, is_rounded

EVENTS_AT_ONCE = 2_000_000  # of history, over the copies that are simulated together
IMPUTATIONS, MAX_FUTURES = 10, 10_000_000
MAX_LENGTH = 100_000  # of a neural model's future, whose events are drawn one after another
VOLUME_DRAWS = 100  # of the parameters, for conversions. Each costs a pass over the clicks.
SHRINKING, CUTS = 0.7, 60  # of the horizon of a future that explodes, until it fits
BINNED_DRAWS = 250  # likewise, for counts by bins. Each costs a step for every bin ahead.
NAME = "Forecasting"


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """Equally likely futures on ``(start, start + horizon]``, as `forecast` returns them.

    Attributes:
        paths: The futures' events, one sequence for each. A forecast of conversions has none.
        allows_for_error: Whether the futures have their own draws of the parameters. Otherwise they
            take the estimates as known, and intervals from a short record are too narrow.
        cut_short: How many futures exploded, and so end before the horizon.
        model, past: A copy of a `Hawkes` model with marks, and the events before the futures.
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
        # Futures with their own parameters hold more events than the one model expects.
        mean = self.mean.sum().item()
        return found * mean / found.sum() if self.allows_for_error and mean else found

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
        source = self.paths if self.past is None else self.past
        unit, plural = getattr(source, "unit", None), "s" * (self.horizon != 1)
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
    model: Hawkes | SequenceModel | Conversions | Posterior,
    events: Events | Counts | Bins | Clicks,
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
            error with a new draw for each future.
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

    horizon, samples = (
        positive_number("horizon", horizon),
        whole_between(1, MAX_FUTURES)("samples", samples),
    )
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    draws, room = (
        model if isinstance(model, Posterior) else None,
        whole_number("max_events", max_events),
    )
    own: Any = model if draws is None else draws.model
    if isinstance(own, Conversions):
        own.check(events)  # type: ignore[arg-type]
        assert isinstance(events, Clicks)
        shared = [(own, samples)] if draws is None else draws.shares(samples, VOLUME_DRAWS, NAME)
        counts = np.concatenate([volumes(each, events, horizon, n, rng) for each, n in shared])
        names, totals = ["clicks", "conversions"], torch.from_numpy(counts)
        return Forecast(names, events.end, horizon, totals, None, draws is not None)
    require_memory(f"{samples} futures", 32 * samples * (own.num_types + 8), "Lower samples.")
    if isinstance(own, SequenceModel):
        past = _chosen(own, events, sequence)
        if own.skip_first and not len(past):
            raise ValueError("The model was not trained on first events. Give it a history of one.")
        given = (past, past.end + horizon, samples, seed, MAX_LENGTH, room)
        return _counted(own.futures(*given).to("cpu"), past.end, horizon)
    if isinstance(events, Counts | Bins) and own.counting is not None:
        counted: Any = one_sequence(own.scored(events), sequence)
        return _by_bins(own, draws, counted, horizon, samples, rng)
    if not own.link and samples * horizon * own.baseline.levels().sum(1).min() > 2 * room + 100:
        raise _too_many(room)
    if is_rounded(own, events):
        own.check(events)
        rounded: Any = events
        events = intervals(rounded) if can_be_imputed(own) else dithered(rounded, seed)
    pasts: list[Any] = [events]
    if isinstance(events, Counts):
        imputer = Imputer(events, seed=seed)
        pasts = [imputer.draw(own, BURN_IN // (5 if n else 1)) for n in range(IMPUTATIONS)]
    pasts = [_chosen(own, past, sequence) for past in pasts]
    _warn_if_forgetful(own, pasts[0])
    if draws is None:
        parts, cut = _futures(own, pasts, horizon, samples, rng, room), 0
    else:
        parts, cut = _uncertain_futures(draws, pasts, horizon, samples, rng, room)
    kept = (copy.deepcopy(own).cpu(), pasts[0].to("cpu")) if own.mark_names else ()
    return _counted(Events.concat(parts), pasts[0].end, horizon, draws is not None, cut, *kept)


def _warn_if_forgetful(model: Hawkes, past: Events) -> None:
    """A model that was saved with ``cutoff="span"`` before that was endless has a plain cutoff."""
    if any(math.isclose(own.last_lag() or 0, past.span or 1) for own in summands(model.kernel)):
        warnings.warn(
            f"The kernel's cutoff of {past.span:.6g} is the span of the events, so the forecast "
            "forgets the first of them at once. To keep them, set model.kernel.endless = True.",
            stacklevel=4,
        )


def _counted(paths: Events, start: float, horizon: float, *rest: Any) -> Forecast:
    samples, count = paths.num_sequences, paths.num_types
    totals = torch.bincount(paths.sequence_ids * count + paths.types, minlength=samples * count)
    return Forecast(paths.type_names, start, horizon, totals.view(samples, -1), paths, *rest)


def _futures(
    model: Hawkes,
    pasts: list[Any],
    horizon: float,
    samples: int,
    rng: np.random.Generator,
    room: int,
) -> list[Events]:
    """Of one model, a few at a time, with the pasts taking turns. They have ``room`` events."""
    reach, start = model.kernel.window().item(), pasts[0].end
    recent = [past.keep(start - past.times <= reach) for past in pasts]
    size = min(max(1, EVENTS_AT_ONCE // (len(recent[0]) + 1)), -(-samples // len(recent)))
    parts: list[Events] = []
    for first in progress(range(0, samples, size), NAME, samples > size):
        past, copies = recent[len(parts) % len(recent)], min(size, samples - first)
        own, limit = int(rng.integers(2**62)), max(1, room + copies * len(past))
        whole = model.simulate(
            start + horizon, own, history=past, sequences=copies, max_events=limit
        )
        parts.append(whole.keep(whole.times > start).to("cpu"))
        room -= len(parts[-1])
    return parts


def _uncertain_futures(
    draws: Posterior,
    pasts: list[Any],
    horizon: float,
    samples: int,
    rng: np.random.Generator,
    room: int,
) -> tuple[list[Events], int]:
    """As `_futures`, and how many were cut short."""
    parts, cut, left = list[Events](), 0, room
    reaches = horizon * SHRINKING ** np.arange(CUTS)
    for number, (model, count) in enumerate(draws.shares(samples, len(draws), NAME)):
        past, is_stable = [pasts[number % len(pasts)]], model.spectral_radius(whole=True) < 1
        share = max(1, left if is_stable else min(left, room * count // samples))
        for reach in reaches:
            try:
                found = _futures(model, past, reach, count, rng, share)
                break
            except torch.OutOfMemoryError:  # a ValueError too, but no sign of an explosion
                raise
            except ValueError as error:
                if is_stable or cut + count > samples / 2 or reach == reaches[-1]:
                    raise _too_many(room) from error
        cut, left = cut + count * bool(reach < horizon), left - sum(map(len, found))
        parts += [
            own.replace(ends=torch.full_like(own.ends, pasts[0].end + horizon)) for own in found
        ]
    if cut:
        warnings.warn(
            f"{cut} of the {samples} futures explode, since the events do not rule out a spectral "
            "radius above one. They are cut short, so the mean and that top share of the quantiles "
            "are too low. Use the median and the intervals, or a shorter horizon.",
            ExplosionWarning,
            stacklevel=4,
        )
    return parts, cut


def _too_many(room: int) -> ValueError:
    return ValueError(
        f"The futures pass max_events={room}. Shorten the horizon, lower samples, or raise "
        "max_events."
    )


def _by_bins(
    model: Hawkes, draws: Posterior | None, past: Bins, horizon: float, samples: int, rng: Any
) -> Forecast:
    past = past.window(-math.inf, past.end)  # another sequence may have gone on for longer
    edges = bins.following(past, horizon)
    shared = [(model, samples)] if draws is None else draws.shares(samples, BINNED_DRAWS, NAME)
    parts = [bins.continued(own, past, edges, np.zeros(n, np.int64), rng) for own, n in shared]
    table, exploded = (np.concatenate(own) for own in zip(*parts, strict=True))
    if cut := int(exploded.sum()):
        warnings.warn(
            f"{cut} of the {samples} futures pass {bins.MOST_IN_A_BIN:.0e} events in a bin, and "
            "are held there. Use the median and the intervals, or a shorter horizon.",
            ExplosionWarning,
            stacklevel=4,
        )
    by_bin = torch.from_numpy(table).long()
    given = (past.type_names, past.end, horizon, by_bin.sum(1), None, draws is not None, cut)
    return Forecast(*given, past=past.outline, by_bin=by_bin)


def _chosen(model: Hawkes | SequenceModel, events: Any, sequence: int | None) -> Events:
    model.check(events)
    return one_sequence(events, sequence)
