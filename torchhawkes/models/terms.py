"""The terms of an intensity, and a factor that multiplies them step by step.

A baseline and a response are terms. A link, a gain or a hidden level takes terms and gives new
ones. So those parts combine with each other, and with every kernel and baseline.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchhawkes.core.caching import lazy
from torchhawkes.core.checks import OutOfRange, require_memory
from torchhawkes.data import Events
from torchhawkes.models.pieces import Pieces
from torchhawkes.ops import Queries
from torchhawkes.ops.precision import take

MOST_NOISE = 1e-3  # in the expected number of events, from rounding


class Term(Protocol):
    """A function of time for each type, at the parameters' present values."""

    def at(self, queries: Queries) -> Tensor:
        """``[Q]``, its value for the type in each query's row."""

    def at_events(self) -> Tensor:
        """``[N]``, its value at each event, for the event's own type."""

    def accumulated(self, queries: Queries) -> Tensor:
        """``[Q]`` in float64, its integral from a point that is fixed for a row and a sequence."""

    def integral(self) -> Tensor:
        """Its integral over the windows, summed over the types."""


class Nothing(NamedTuple):
    """A term that is zero, in the type and on the device of ``like``, ``[N]``."""

    like: Tensor

    def at(self, queries: Queries) -> Tensor:
        return self.like.new_zeros(len(queries.times))

    def at_events(self) -> Tensor:
        return torch.zeros_like(self.like)

    def accumulated(self, queries: Queries) -> Tensor:
        return torch.zeros_like(queries.times)

    def integral(self) -> Tensor:
        return self.like.new_zeros(())


class Ages(Pieces):
    """For each type, its windows cut into steps of the time since the latest of some events.

    A step includes its right edge. Before the first of those events, the age is in the last step.

    Args:
        origins, rows: Those events' indices, each with a type whose age it resets.
        edges: ``[D, B - 1]``, the rising ages at which each type's next step begins.

    Attributes:
        steps, rows, origins: ``[M]``, each piece's step, type, and latest event or else -1.
        queries: The pieces' left edges, and then the windows' ends.
    """

    def __init__(self, events: Events, origins: Tensor, rows: Tensor, edges: Tensor) -> None:
        self.count, size = events.num_sequences, events.num_types * events.num_sequences
        fix = "Use fewer steps or knots."
        require_memory("The steps of age", 100 * (len(origins) + size) * edges.shape[1], fix)
        windows = events.replace(
            starts=events.starts.repeat(events.num_types), ends=events.ends.repeat(events.num_types)
        )
        every = torch.arange(size, device=events.device)
        lanes = torch.cat([every, rows * self.count + events.sequence_ids[origins]])
        lanes, order = lanes.sort(stable=True)
        times = torch.cat([windows.starts - torch.inf, events.times[origins]])[order]
        origins = torch.cat([0 * every - 1, origins])[order]
        is_last = (origins < 0).roll(-1)
        starts, nexts = windows.starts[lanes], windows.ends[lanes].where(is_last, times.roll(-1))
        own = edges[lanes // self.count]
        low, high = ((own < (end - times)[:, None]).sum(1) for end in (starts, nexts))
        counts = (high - low + 1) * (nexts >= starts)
        owners = torch.repeat_interleave(counts)
        self.steps = torch.arange(len(owners), device=events.device)
        self.steps += (high + 1 - counts.cumsum(0))[owners]
        self.origins, self.rows = origins[owners], lanes[owners] // self.count
        lefts = times[owners] + torch.nn.functional.pad(edges, (1, 0))[self.rows, self.steps]
        super().__init__(windows, lefts.clamp(starts[owners], nexts[owners]), lanes[owners])
        lanes = torch.cat([self.sequences, every])
        cuts = torch.cat([self.lefts, windows.ends])
        self.queries = Queries.at(events, cuts, lanes // self.count, lanes % self.count)

    def of(self, queries: Queries) -> Tensor:
        """The piece of each query."""
        return self.before(queries.times, queries.rows * self.count + queries.sequences)


class Gain(NamedTuple):
    """A factor on the intensity: ``[M]`` in the pieces of ``ages``, and ``[N]`` at the events."""

    ages: Ages
    factors: Tensor
    at_events: Tensor


class Gained:
    """A term times a `Gain`. Since that moves in steps, its integrals are exact."""

    def __init__(self, inner: Term, gain: Gain) -> None:
        self.inner, self.gain = inner, gain

    def at(self, queries: Queries) -> Tensor:
        return self.inner.at(queries) * take(self.gain.factors, self.gain.ages.of(queries))

    def at_events(self) -> Tensor:
        return self.inner.at_events() * self.gain.at_events

    def accumulated(self, queries: Queries) -> Tensor:
        pieces, (at_lefts, masses) = self.gain.ages.of(queries), self._edges
        since = self.inner.accumulated(queries) - at_lefts[pieces]
        return (masses.cumsum(0) - masses)[pieces] + since * self.gain.factors[pieces]

    def integral(self) -> Tensor:
        return self._edges[1].sum().to(self.gain.factors)

    @lazy
    def _edges(self) -> tuple[Tensor, Tensor]:
        """The inner integral up to each piece, and its own over each piece."""
        ages = self.gain.ages
        at_lefts, at_ends = self.inner.accumulated(ages.queries).tensor_split([len(ages.lefts)])
        masses = ages.across(at_lefts, at_ends) * self.gain.factors
        # Differences of a vast integral are noise, which an optimiser would take for a gain.
        noise = (at_lefts.detach().abs() * self.gain.factors.detach()).square().sum().sqrt()
        if noise * torch.finfo(noise.dtype).eps > MOST_NOISE:
            raise OutOfRange("The intensity is too large to integrate. Lower the weights.")
        return at_lefts, masses


def every_type(events: Events, times: Tensor, sequences: Tensor) -> Queries:
    """A query for each type at each time, so that the answers view as ``[len(times), D]``."""
    rows = torch.arange(events.num_types, device=times.device).repeat(len(times))
    once = Queries.at(events, times, sequences, sequences)
    return Queries(*(x.repeat_interleave(events.num_types) for x in once))._replace(rows=rows)
