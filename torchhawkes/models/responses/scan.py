"""Sums of exponentials over events, by scans: linear in N however long their memory."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.kernels.exponential import KNOTS
from torchhawkes.models.responses.gram import Gram
from torchhawkes.ops import Queries, Sources, Terms
from torchhawkes.ops.formulas import constant, fading
from torchhawkes.ops.precision import take

MANY_QUERIES, FEW_DECAYS = 3, 8  # for each event and type, and shared by all pairs


class Scan(NamedTuple):
    r""":math:`x_i(t) = \sum_{t_n < t} s_n \sum_c J[i, j_n, c] \, e^{-b[i, j_n, c] (t - t_n)}`."""

    events: Events
    jumps: Tensor  # [D, D, C]
    decay: Tensor  # [1, 1, C] or [D, D, C]
    strengths: Tensor | None

    def double(self) -> "Scan":
        """In float64, for sums that grow with the whole length of the events."""
        strengths = None if self.strengths is None else self.strengths.double()
        return Scan(self.events, self.jumps.double(), self.decay.double(), strengths)

    def at_events(self) -> Tensor:
        return ops.exp_scan(*self)

    def at(self, queries: Queries) -> Tensor:
        """Each query joins the events as a probe: an event of no strength."""
        is_dense = len(queries.times) >= MANY_QUERIES * len(self.events) * self.events.num_types
        if is_dense and self.has_few_states:
            return self.states(queries._replace(rows=queries.rows[:, None])).sum((1, 2))
        merged, own, probes = interleave(self.events, queries)
        strengths = self.jumps.new_ones(1) if self.strengths is None else self.strengths
        strengths = self.jumps.new_zeros(len(merged)).index_put((own,), strengths)
        return ops.exp_scan(merged, self.jumps, self.decay, strengths)[probes]

    @property
    def has_few_states(self) -> bool:
        """Whether `states` serves."""
        return len(self.events) > 0 and self.decay.numel() == self.decay.shape[2] <= FEW_DECAYS

    def states(self, queries: Queries) -> Tensor:
        """``[Q, R, C]``, each decay's part of x, for rows ``[Q, R]``.

        Each query fades the state at the last event that it sees. That suits many queries.
        """
        events, decay = self.events, self.decay[0, 0]
        is_first = torch.zeros_like(events.times, dtype=torch.bool)
        is_first[1:] = events.sequence_ids[1:] != events.sequence_ids[:-1]
        gaps = events.times.diff(prepend=events.times[:1]).masked_fill(is_first, 0).to(decay)
        factors = (-gaps[:, None] * decay).exp() * ~is_first[:, None]
        added = take(self.jumps.transpose(0, 1), events.types)
        added = added if self.strengths is None else added * self.strengths[:, None, None]
        given = (own.flatten(1)[None] for own in (added, factors[:, None].expand_as(added)))
        states = ops.linear_scan(*given).view(-1, len(decay))
        has_seen = queries.stops > events.offsets[queries.sequences]
        last = (queries.stops - 1).clamp(min=0)
        lags = ((queries.times - events.times[last]) * has_seen).to(decay)
        cells = last[:, None] * events.num_types + queries.rows
        seen = states.index_select(0, cells.flatten()).view(*cells.shape, len(decay))
        return seen * ((lags[:, None] * -decay).exp() * has_seen[:, None])[:, None]

    def accumulated(self, queries: Queries) -> Tensor:
        """The integral up to each query, in float64: every whole response, less what is left."""
        own = self.double()
        masses = own.jumps / own.decay
        jumps = torch.cat([masses.sum(-1, keepdim=True), -masses], -1)
        decay = torch.nn.functional.pad(own.decay, (1, 0))
        return own._replace(jumps=jumps, decay=decay).at(queries)

    def least_squares(self, gram: Gram | None = None) -> Tensor:
        r"""Split x_i into parts u, v that each fade at one rate.

        Between events ``uv`` fades at the sum of the two rates, so its integral is its value at
        the start, plus its jumps, less its value at the end, all over that sum. An event's jump
        is linear in the state before it, so the jumps are one scan with other weights.

        Args:
            gram: If only the jumps will change, it keeps what that scan finds for later calls.
        """
        events, jumps, decay, strengths = self
        num_types, _, components = jumps.shape
        states = self._edge_states()
        signs = jumps.new_ones(2, events.num_sequences)
        signs[1] = -1
        signs, reads = signs.flatten(), jumps
        if len(decay) > 1:
            require_memory(
                f"The least-squares error with a shape for each pair of {num_types} types",
                64 * num_types**3 * components**2,
                "Share the kernel's shape between pairs, or use the NLL.",
            )
            joint = 1 / (decay[:, :, :, None, None] + decay[:, None, None])  # [i, a, k, b, l]
            products = torch.einsum("iak,iakbl,ibl->abil", jumps, joint, jumps).flatten(2)
            own = torch.eye(num_types, dtype=jumps.dtype, device=jumps.device)
            reads = torch.einsum("ai,ibl->abil", own, jumps).flatten(2)
            decay = decay.transpose(0, 1).flatten(1)[None]
            parts = states.view(-1, num_types, num_types, components).transpose(1, 2) * jumps
            at_edges = torch.einsum("s,siak,sibl->iakbl", signs, parts, parts)
        else:
            joint = 1 / (decay.view(-1, 1) + decay.view(1, -1))  # [k, l]
            products = torch.einsum("ial,ibl->abl", jumps @ joint, jumps)
            parts = torch.einsum("iak,sak->sik", jumps, states)
            at_edges = torch.einsum("s,sik,sil->kl", signs, parts, parts)
        if strengths is not None:
            received = strengths * ops.exp_scan(events, products, decay, strengths)
            across_time = ((received - self.at_events()) * events.scored).sum()
        else:
            scanned = partial(ops.exp_scan_total, events, decay=decay)
            across_time = gram.at(scanned, products - reads) if gram else scanned(products - reads)
        within_ties = tied_sum(events, products.sum(-1), strengths)
        return 2 * across_time + within_ties + (at_edges * joint).sum()

    def _edge_states(self) -> Tensor:
        """``[2S, D, C]``, Σ exp(-decay * lag) by source, at each start and then at each end."""
        decay = self.decay.transpose(0, 1).flatten(1)[None]
        terms = Terms(fading, decay.new_ones(1, len(self.jumps), decay.shape[2]), decay[..., None])
        window, sources = KNOTS[-1] / decay.min(), Sources.scaled(self.strengths)
        return ops.window_sum(terms, self.events, edges(self.events), window, sources, True)


def edges(events: Events) -> Queries:
    """Each sequence's start, which sees its history, then each one's end, which sees it all."""

    def build() -> Queries:
        sequences = torch.arange(events.num_sequences, device=events.device).repeat(2)
        stops = torch.cat([events.first_scored, events.offsets[1:]])
        times = torch.cat([events.starts, events.ends])
        return Queries(times, torch.zeros_like(sequences), sequences, stops)

    return events.remember("edges", None, build)


def tied_sum(events: Events, table: Tensor, strengths: Tensor | None) -> Tensor:
    """Σ s_n s_m table[i_n, i_m] over ordered pairs of scored events at one time, n = m too."""
    if strengths is None:
        return (table * events.tied_pairs.to(table.dtype)).sum()
    terms = Terms(constant, (table + table.T)[..., None], table.new_ones(1, 1, 1, 1))
    queries = Queries.of(events)._replace(stops=torch.arange(len(events), device=events.device))
    others = ops.window_sum(terms, events, queries, table.new_zeros(()), Sources.scaled(strengths))
    own = strengths * take(table.diagonal(), events.types)
    return (strengths * (others + own) * events.scored).sum()


def interleave(events: Events, queries: Queries) -> tuple[Events, Tensor, Tensor]:
    """The events with the queries among them, as type ``rows``; and where each of the two went."""
    ranks = torch.arange(len(queries.times), device=events.device)
    later = queries.sequences.diff()
    if not ((later > 0) | (later == 0) & (queries.times.diff() >= 0)).all():
        order = queries.times.argsort()
        order = order[queries.sequences[order].argsort(stable=True)]
        merged, own, placed = interleave(events, Queries(*(field[order] for field in queries)))
        return merged, own, torch.empty_like(placed).index_put_((order,), placed)
    placed = queries.stops + ranks
    before = torch.bincount(queries.stops, minlength=len(events) + 1)[:-1].cumsum(0)
    own = before + torch.arange(len(events), device=events.device)

    def joined(ours: Tensor, theirs: Tensor) -> Tensor:
        empty = ours.new_empty(len(ours) + len(theirs))
        return empty.index_copy_(0, own, ours).index_copy_(0, placed, theirs)

    added = torch.bincount(queries.sequences + 1, minlength=len(events.offsets)).cumsum(0)
    merged = events.replace(
        times=joined(events.times, queries.times),
        types=joined(events.types, queries.rows),
        offsets=events.offsets + added,
        marks={},
    )
    return merged, own, placed
