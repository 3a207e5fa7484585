"""The interface that every kind of model meets."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.data import Events, Observations
from torchhawkes.data.columns import default_names
from torchhawkes.models.validation import require_suited
from torchhawkes.runtime.progress import progress

EVENTS_AT_ONCE = 2_000_000  # of history, over the copies that are simulated together


class Residuals(NamedTuple):
    """The scored ``events``, each type's rescaled gaps, and each type's whole integral."""

    events: Events
    gaps: list[Tensor]
    integrals: Tensor


class Futures(NamedTuple):
    """As the attributes of `Forecast` with these names."""

    counts: Tensor
    paths: Events | None = None
    by_bin: Tensor | None = None
    cut_short: int = 0

    @classmethod
    def of(cls, paths: Events) -> "Futures":
        samples, count = paths.num_sequences, paths.num_types
        cells = paths.sequence_ids * count + paths.types
        return cls(cells.bincount(minlength=samples * count).view(samples, count), paths)

    @classmethod
    def joined(cls, parts: Iterable["Futures"]) -> "Futures":
        counts, paths, by_bin, cuts = zip(*parts, strict=True)
        return cls(
            torch.cat(counts),
            None if paths[0] is None else Events.concat(paths),
            None if by_bin[0] is None else torch.cat(by_bin),
            sum(cuts),
        )


class Lineage(NamedTuple):
    """The parts of the intensity at each event, from which `parents` works.

    Attributes:
        background, total: ``[N]``, the part that nothing triggered, and the whole.
        stops: ``[N]``. Only events before this index can be an event's parent.
        at_pairs: From the indices of later events and of earlier ones, to what those add.
        window: The longest lag at which one adds anything.
    """

    background: Tensor
    total: Tensor
    stops: Tensor
    at_pairs: Callable[[Tensor, Tensor], Tensor]
    window: Tensor | float


class Predictor:
    """What scores data, gives their residuals and continues them: a `Model`, or its posterior."""

    allows_for_error: ClassVar[bool] = False  # whether its futures have their own parameters

    @property
    def estimate(self) -> Any:
        """The one `Model` that stands for it."""
        return self

    def shares(self, samples: int, most: float, name: str) -> Iterable[tuple[Any, int]]:
        """Up to ``most`` models, each with its share of so many ``samples``."""
        return [(self, samples)]

    def log_likelihood(self, events: Any) -> Tensor:
        """Compute the log-likelihood of the scored events, given their history, in nats."""
        raise NotImplementedError(f"{type(self).__name__} must define log_likelihood.")

    def lineage(self, events: Events) -> Lineage:
        """Split the intensity at each event by its causes."""
        raise ValueError(
            f"A {type(self).__name__} does not say what triggered each event. Pass a th.Hawkes or "
            "a th.nn.SequenceModel."
        )

    def rescaled(self, data: Any) -> Residuals:
        """Rescale the gaps between events, so that they are Exp(1) if the model is right."""
        return self.estimate.rescaled(data)

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        """Continue the `Model.histories`, which take turns, with at most ``room`` events in all."""
        raise NotImplementedError


class Model(Predictor, nn.Module):
    """The base of `Hawkes`, `Conversions` and `nn.SequenceModel`, and of models of your own.

    A subclass defines `log_likelihood`, `compensator`, `expected_counts` and `simulate`, as
    `Hawkes` does. `fit`, `select`, `held_out_likelihood`, `residuals`, `verdict`, `forecast`,
    `backtest` and `report` then take it. With an ``intensity`` method, the report plots that too.

    Attributes:
        num_types: The number of types, D. By default one.
        outcome: What its likelihood is of. Only models with the same outcome can be compared.
        can_refit: Whether `fit` trains it.

    Example:
        >>> class Poisson(th.Model):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.log_rate = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        ...
        ...     def log_likelihood(self, events):
        ...         return events.num_scored * self.log_rate - events.duration * self.log_rate.exp()
        >>> model = th.fit(Poisson(), th.Events([1.0, 2.5, 3.0], end=6)).model
        >>> round(model.log_rate.exp().item(), 4)
        0.5
    """

    num_types: int = 1
    unit: str | None = None
    origin: datetime | None = None
    can_refit: ClassVar[bool] = True
    mark_names: Sequence[str] = ()
    category_names: Sequence[str] = ()  # those of the marks that may be text
    covariate_names: Sequence[str] = ()  # of the sequences
    most_draws: float = math.inf  # of a posterior, in a forecast
    outcome: str = "times"
    has_roots: bool = False  # whether each sequence begins with an event that is given

    def __getattr__(self, name: str) -> Any:
        return default_names(self.num_types) if name == "type_names" else super().__getattr__(name)

    def forward(self, events: Any, **options: Any) -> Tensor:
        """Compute the `log_likelihood` of ``events``."""
        return self.log_likelihood(events, **options)

    def compensator(self, events: Events) -> Tensor:
        """``[N]``, the integral of each event's own type's intensity from its window's start."""
        raise NotImplementedError(f"{type(self).__name__} must define compensator.")

    def expected_counts(self, events: Events) -> Tensor:
        """``[S, D]``, the integral of each type's intensity over each sequence's window."""
        raise NotImplementedError(f"{type(self).__name__} must define expected_counts.")

    def initialize(self, events: Any) -> Any:
        """Choose starting values from the training data, and return the model."""
        return self

    def check(self, events: Any) -> None:
        """Raise unless ``events`` has exact times, and the model's types, marks and unit."""
        require_suited(self, events)

    def observed(self, events: Any) -> Any:
        """``events`` as the model scores them."""
        return events

    def is_rounded(self, data: Observations) -> bool:
        """Whether the times are rounded, and must be drawn within their ticks before use."""
        return data.is_coarse and data.resolution is not None

    def lacks_times(self, data: Observations) -> bool:
        """Whether the times are rounded, or the data are counts."""
        return self.is_rounded(data) or (data.is_coarse and data.resolution is None)

    def completed(self, data: Observations, seed: int = 0) -> Any:
        """``data``, with a draw of any times that the model needs and the data lack."""
        return data.completed(seed) if self.lacks_times(data) else data

    def comparable(self, data: Observations, seed: int = 0) -> Any:
        """``data`` in a form that has a likelihood, and that no parameter has shaped."""
        if not self.lacks_times(data):
            return data
        data.require_known_windows()
        return data.completed(seed)

    def conclude(self, data: Observations) -> None:
        """After a fit, settle what depends on the estimates, or refuse them."""

    def integrals(self, events: Events) -> tuple[Tensor, Tensor]:
        """The `compensator` and the `expected_counts`."""
        return self.compensator(events), self.expected_counts(events)

    def rescaled(self, data: Any) -> Residuals:
        self.check(events := self.completed(data))
        totals, whole = (x.double() for x in self.integrals(events))
        events = self.observed(events)
        totals = totals + (whole.cumsum(0) - whole)[events.sequence_ids, events.types]
        order = events.types[events.scored].argsort(stable=True)
        by_type = totals[events.scored][order].split(events.counts.tolist())
        gaps = [own.diff(prepend=own.new_zeros(1)).clamp(min=0) for own in by_type]
        return Residuals(events, gaps, whole.sum(0))

    def histories(self, data: Any, sequence: int | None, seed: int) -> list[Any]:
        """One sequence to continue, or several draws of it if its times are not known."""
        self.check(events := self.completed(data, seed))
        return [events.one_sequence(sequence)]

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        reach, start = self.reach(), pasts[0].end
        recent = [x if x.span <= reach else x.keep(start - x.times <= reach) for x in pasts]
        size = min(max(1, EVENTS_AT_ONCE // (len(recent[0]) + 1)), -(-samples // len(recent)))
        parts: list[Events] = []
        for first in progress(range(0, samples, size), "Forecasting", samples > size):
            past, copies = recent[len(parts) % len(recent)], min(size, samples - first)
            seed, limit = int(rng.integers(2**62)), max(1, room + copies * len(past))
            parts.append(self.continued(past, start + horizon, seed, copies, limit).to("cpu"))
            room -= len(parts[-1])
        return Futures.of(Events.concat(parts) if parts[1:] else parts[0])

    def continued(self, past: Events, end: float, seed: int, copies: int, limit: int) -> Events:
        """The new events of `simulate`, after the one sequence ``past``."""
        whole = self.simulate(end, seed, history=past, sequences=copies, max_events=limit)
        return whole.keep(whole.times > past.end)

    def reach(self) -> float:
        """The lag beyond which an event has no effect."""
        return math.inf

    def is_stable(self) -> bool:
        """False if a long simulation may explode."""
        return True

    def explosion(self) -> str | None:
        """A warning, if the fitted values make the process explode."""
        return None

    def degrees_of_freedom(self) -> int:
        """The number of fitted parameters."""
        return sum(own.numel() for own in self.parameters() if own.requires_grad)

    def describe(self) -> str:
        """A few words that tell it from other candidates."""
        return type(self).__name__

    def is_countable(self) -> bool:
        """Whether each of its parameters is a free one, as the BIC assumes."""
        return True

    @property
    def device(self) -> torch.device:
        """The device that holds the parameters."""
        return next(itertools.chain(self.buffers(), self.parameters())).device


def checked_model(model: object) -> Any:
    """``model``, after a check of the argument."""
    if not isinstance(model, Predictor):
        raise ValueError(f"model is a {type(model).__name__}. Pass a th.Hawkes: result.model, say.")
    return model


def too_many_events(room: int) -> ValueError:
    return ValueError(
        f"The futures pass max_events={room}. Shorten the horizon, lower samples, or raise "
        "max_events."
    )
