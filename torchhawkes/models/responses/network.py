"""The response of a sparse or low-rank network, summed without any D × D array."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.adjacency.structured import Factors, Links, Structured
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response
from torchhawkes.ops import ByType, Queries
from torchhawkes.ops.precision import take

EDGES_AT_ONCE = 2_000_000

Reading = Callable[[Response, Queries], Tensor]


class NetworkResponse(Response):
    """What the likelihood needs of a `Response`. Its ``weights`` are summed over the targets.

    Exponentials take fused scans. With any other kernel, each factor is the response of all events
    pooled into one type, and each edge reads that of its source type's events alone.
    """

    is_windowed = False

    def __init__(
        self, kernel: Kernel, adjacency: Structured, events: Events, strengths: Tensor | None
    ) -> None:
        super().__init__(kernel, adjacency.outgoing()[None], events, strengths)
        self.adjacency = adjacency

    def integral(self, targets: Tensor | None = None) -> Tensor:
        totals = self.adjacency.outgoing(targets)[None]
        return response(self.kernel, totals, self.events, self.strengths).integral(None)

    def at_events(self) -> Tensor:
        return triggered(self.kernel, *self.adjacency.terms(), self.events, self.strengths).clamp(
            min=0
        )

    def at(self, queries: Queries) -> Tensor:
        return self._read(queries, lambda own, asked: own.at(asked)).clamp(min=0)

    def accumulated(self, queries: Queries) -> Tensor:
        return self._read(queries, lambda own, asked: own.accumulated(asked))

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        types, times = self.events.types, self.events.times
        weights = self.adjacency.between(types[later], types[earlier])
        values = (weights * self.kernel.density(times[later] - times[earlier])).sum(1)
        return values if self.strengths is None else values * self.strengths[earlier]

    def _read(self, queries: Queries, reading: Reading) -> Tensor:
        factors, links = self.adjacency.terms()
        given = (self.kernel, self.events, self.strengths, queries, reading)
        total = _by_factors(factors, *given) if factors else 0
        return total + (_by_links(links, *given) if links else 0)  # type: ignore[return-value]


def triggered(
    kernel: Kernel,
    factors: Factors | None,
    links: Links | None,
    events: Events,
    strengths: Tensor | None,
) -> Tensor:
    """``[N]``, what each event receives through these factors and links, which may be signed."""
    parts = []
    if (decays := kernel.decays()) is None:
        given = (kernel, events, strengths, Queries.of(events))
        if factors:
            parts.append(_by_factors(factors, *given, lambda own, _: own.at_events()))
        if links:
            parts.append(_by_links(links, *given, lambda own, asked: own.at(asked)))
        return sum(parts[1:], parts[0])
    decay = decays[0, 0]
    if factors:
        weights = factors.targets[..., None] * (factors.profiles * decay)
        senders = factors.sources[..., None].expand_as(weights)
        parts.append(ops.exp_scan(events, weights, decay[None, None], strengths, senders))
    if links:
        for weights, rate in zip((links.weights * decay).unbind(1), decay, strict=True):
            parts.append(ops.edge_scan(events, links.edges, weights, rate, strengths))
    return sum(parts[1:], parts[0])


def _by_factors(
    factors: Factors,
    kernel: Kernel,
    events: Events,
    strengths: Tensor | None,
    queries: Queries,
    reading: Reading,
) -> Tensor:
    pooled = events.remember(
        "pooled",
        None,
        lambda: events.replace(types=torch.zeros_like(events.types), type_names=["0"]),
    )
    asked = queries._replace(rows=torch.zeros_like(queries.rows))
    total = factors.targets.new_zeros(len(queries.times))
    for targets, sources, profile in zip(
        factors.targets.T, factors.sources.T, factors.profiles, strict=True
    ):
        sent = take(sources, events.types) * (1 if strengths is None else strengths)
        own = response(kernel, profile[None, None], pooled, sent)
        total = total + take(targets, queries.rows) * reading(own, asked)
    return total


def _by_links(
    links: Links,
    kernel: Kernel,
    events: Events,
    strengths: Tensor | None,
    queries: Queries,
    reading: Reading,
) -> Tensor:
    if not (len(events) and len(queries.times)):
        return links.weights.sum() * links.weights.new_zeros(len(queries.times))
    (order, groups, grouped), (pointers, sources) = ByType.of(events), links.edges
    keys = events.types[order] * len(events) + order
    units = torch.eye(kernel.components, dtype=links.weights.dtype, device=order.device)

    def part(*fields: Tensor) -> Tensor:
        times, rows, sequences, stops = fields
        counts = pointers.diff()[rows]
        owners = torch.repeat_interleave(counts)
        edges = (pointers[rows + 1] - counts.cumsum(0))[owners] + torch.arange(
            len(owners), device=order.device
        )
        ends = torch.searchsorted(keys, sources[edges] * len(events) + stops[owners])
        seen = (ends > groups[sources[edges]]) & (
            order[ends - 1] >= events.offsets[sequences[owners]]
        )
        owners, edges, ends = owners[seen], edges[seen], ends[seen]
        asked = Queries(times[owners], torch.zeros_like(ends), grouped.sequence_ids[ends - 1], ends)
        sent = None if strengths is None else strengths[order]
        each = [reading(response(kernel, unit[None, None], grouped, sent), asked) for unit in units]
        terms = (torch.stack(each, 1) * take(links.weights, edges)).sum(1)
        return terms.new_zeros(len(times)).index_add(0, owners, terms)

    chunks = pointers.diff()[queries.rows].cumsum(0) // max(EDGES_AT_ONCE, len(events))
    sizes = chunks.unique_consecutive(return_counts=True)[1].tolist()
    if len(sizes) == 1:
        return part(*queries)
    pieces = zip(*(field.split(sizes) for field in queries), strict=True)
    return torch.cat([checkpoint(part, *piece, use_reentrant=False) for piece in pieces])
