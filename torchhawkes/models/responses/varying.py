"""Responses whose weights vary from one event to the next: with time, or with a state."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchhawkes.core.caching import lazy
from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.data.grids import ROUNDING
from torchhawkes.kernels import Kernel
from torchhawkes.models.adjacency import ByState, Reproduction
from torchhawkes.models.baselines.segments import Segments
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response
from torchhawkes.ops import Queries


class ModulatedResponse(Response):
    """A steady response, times a reproduction number that moves in steps."""

    is_windowed = False

    def __init__(
        self, kernel: Kernel, adjacency: Reproduction, events: Events, strengths: Tensor | None
    ) -> None:
        super().__init__(kernel, adjacency.mixing, events, strengths)
        self.inner = response(kernel, adjacency.mixing, events, strengths)
        self.adjacency, self.levels = adjacency, adjacency.levels()
        self.steps = adjacency.steps(events)

    def at(self, queries: Queries) -> Tensor:
        factors = self.levels[self.adjacency.piece_at(queries.times), queries.rows]
        return factors * self.inner.at(queries)

    def at_events(self) -> Tensor:
        return self.steps.at_events(self.levels) * self.inner.at_events()

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        return self.steps.at_events(self.levels)[later] * self.inner.at_pairs(later, earlier)

    def sent(self, senders: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        pieces = self.adjacency.piece_at(self.events.times[senders] + lags)
        return self.levels[pieces, rows] * self.inner.sent(senders, lags, rows)

    def steady_parts(self) -> list[tuple[float, Response]]:
        """Each step is a sequence, with its history. In it, R scales what every event sends."""
        reach = 2.0 ** math.ceil(math.log2(min(self.window.item(), 2 * self.events.span) or 1))
        key, weights = (reach, id(self.steps)), self.weights
        events, origins, _ = self.events.remember("by step", key, lambda: self._by_step(reach))
        numbers = self.levels[self.steps.levels][events.sequence_ids]
        own = 1 if self.strengths is None else self.strengths[origins]
        eye = torch.eye(len(weights)).to(weights)
        if (weights * eye[..., None]).equal(weights):  # each type triggers only itself
            parts = [(weights, numbers.gather(1, events.types[:, None])[:, 0])]
        else:
            parts = [
                (weights * row[:, None, None], x) for row, x in zip(eye, numbers.T, strict=True)
            ]
        return [(1, response(self.kernel, part, events, sends * own)) for part, sends in parts]

    def _by_step(self, reach: float) -> tuple[Events, Tensor, Segments]:
        """The events of `steady_parts`, and their indices. Keeping the steps keeps their id."""
        events, steps, lasts = self.events, self.steps, self.steps.firsts[1:] - 1
        lefts = (steps.lefts - ROUNDING * steps.lefts.abs()).maximum(events.starts[steps.sequences])
        rights = lefts.roll(-1).index_put((lasts,), events.ends)
        stops = events.locate(rights, steps.sequences).index_put((lasts,), events.offsets[1:])
        lengths = stops - events.locate(lefts - reach, steps.sequences)
        size, fix = int(lengths.sum()), "Use the NLL, or fewer steps."
        require_memory(f"The least-squares error of {len(lefts):,} steps", 200 * size, fix)
        offsets = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        origins = (stops - offsets[1:]).repeat_interleave(lengths) + torch.arange(size).to(stops)
        return (
            events.take(origins).replace(offsets=offsets, starts=lefts, ends=rights),
            origins,
            steps,
        )

    def derivs(self, queries: Queries) -> Tensor:
        """``[Q, L]``, those of `at` in the reproduction numbers of each query's type."""
        basis = self.adjacency.basis(self.adjacency.piece_at(queries.times))
        return basis * self.inner.at(queries)[:, None]

    def integral(self, targets: Tensor | None = None) -> Tensor:
        masses = self.masses.sum(0).to(self.weights)
        return masses.sum() if targets is None else masses @ targets

    def accumulated(self, queries: Queries) -> Tensor:
        steps, rows = self.steps, queries.rows
        places = self.adjacency.piece_at(queries.times) - steps.shifts[queries.sequences]
        rest = self.at_edges[1][places, rows] - self.inner.accumulated(queries)
        return self.masses.cumsum(0)[places, rows] - self.levels[steps.levels[places], rows] * rest

    @lazy
    def at_edges(self) -> tuple[Tensor, Tensor]:
        return self.inner.accumulated_at(self.steps)

    @lazy
    def masses(self) -> Tensor:
        """``[M, D]``, the integral over each step."""
        return self.levels[self.steps.levels] * (self.at_edges[1] - self.at_edges[0])


class StateResponse(Response):
    """Each type is split into one for each state, so the same fused ops serve.

    As a source each of those has its own weights. As a target each has the type's intensity, and
    only the first counts in an integral.
    """

    is_windowed = False

    def __init__(
        self, kernel: Kernel, adjacency: ByState, events: Events, strengths: Tensor | None
    ) -> None:
        def split() -> Events:
            types = events.types * count + adjacency.states_of(events)
            names = [name for name in events.type_names for _ in range(count)]
            return events.replace(types=types, type_names=names)

        self.count = count = adjacency.num_states
        weights = adjacency.weights.flatten(1, 2)
        super().__init__(kernel, weights, events, strengths)
        key = (adjacency.name, adjacency.states is not None and adjacency.states.tolist())
        own = (weights.repeat_interleave(count, 0), events.remember("states", key, split))
        self.inner = response(kernel.split(count), *own, strengths)

    def at(self, queries: Queries) -> Tensor:
        return self.inner.at(self._firsts(queries))

    def at_events(self) -> Tensor:
        return self.inner.at_events()

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        return self.inner.at_pairs(later, earlier)

    def sent(self, senders: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        return self.inner.sent(senders, lags, rows * self.count)

    def steady_parts(self) -> list[tuple[float, Response]]:
        """Each of a type's copies takes an even share of its intensity."""
        own, count = self.inner, self.count
        return [(count, response(own.kernel, own.weights / count, own.events, self.strengths))]

    def derivs(self, queries: Queries) -> Tensor:
        """``[Q, D * states, K]``, those of `at` in the weights of each query's type."""
        inner, asked = self.inner, self._firsts(queries)
        parts = [
            response(own, inner.weights[..., run], inner.events, self.strengths).by_source(asked)
            for own, run in inner.kernel.runs()
        ]
        return torch.cat(parts, 2)

    def log_sum(self, baseline: Tensor) -> Tensor:
        return self.inner.log_sum(baseline.repeat_interleave(self.count))

    def integral(self, targets: Tensor | None = None) -> Tensor:
        targets = self.weights.new_ones(self.events.num_types) if targets is None else targets
        padded = torch.nn.functional.pad(targets[:, None], (0, self.count - 1))
        return self.inner.integral(padded.flatten())

    def accumulated(self, queries: Queries) -> Tensor:
        return self.inner.accumulated(self._firsts(queries))

    def _firsts(self, queries: Queries) -> Queries:
        return queries._replace(rows=queries.rows * self.count)


BY_WHAT_VARIES: dict[str, Callable[..., Response]] = {
    "time": ModulatedResponse,
    "state": StateResponse,
}
