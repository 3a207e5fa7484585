"""A kernel with its weights, summed over events by the fused ops."""

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.ops import Pairs, Queries, Terms


class Response:
    r"""The triggered part of the intensity, for any kernel, as windowed pair sums.

    .. math:: x_i(t) = \sum_{n: t_n < t} \sum_k A[i, \mathrm{type}_n, k] \, g_k(t - t_n)

    It holds the parameters' current values, so make a new one after each step.
    """

    def __init__(self, kernel: Kernel, weights: Tensor) -> None:
        self.kernel, self.weights, self.window = kernel, weights, kernel.window().detach()
        # [1, 1, K] or [D, D, K]
        self.shape = tuple(p if kernel.per_pair else p[None, None] for p in kernel.shape)

    def density(self) -> Terms:
        """What an earlier event adds to the intensity of the type in the row."""
        form = self.kernel.density_form(self.shape)
        return Terms(form.formula, self.weights * form.factor, form.stacked())

    def survival(self, targets: Tensor) -> Terms:
        """In row 0: an event's children still to come, those of type i counting ``targets[i]``."""
        form = self.kernel.survival_form(self.shape)
        weights, parameters = self.weights * form.factor * targets[:, None, None], form.stacked()
        if not self.kernel.per_pair:
            return Terms(form.formula, weights.sum(0, keepdim=True), parameters)
        return Terms(form.formula, _by_source(weights), _by_source(parameters))

    def overlap(self) -> Terms:
        """∫ of the product of two events' responses, over all targets. Rows are the later one."""
        if not self.kernel.per_pair:
            later, earlier = (p[..., None] for p in self.shape), (p[:, :, None] for p in self.shape)
            form = self.kernel.overlap_form(tuple(later), tuple(earlier))
            products = torch.einsum("iak,ibl->abkl", self.weights, self.weights)
        else:
            self.require_triples(copies=30)
            # [later type, earlier type, target, later component, earlier component]
            by_source = [p.transpose(0, 1) for p in (self.weights, *self.shape)]
            weights, *later_shape = (p[:, None, :, :, None] for p in by_source)
            earlier_weights, *earlier_shape = (p[None, :, :, None, :] for p in by_source)
            form = self.kernel.overlap_form(tuple(later_shape), tuple(earlier_shape))
            products = weights * earlier_weights
        weights = (products * form.factor).flatten(2)
        return Terms(form.formula, weights, form.stacked().flatten(2, -2))

    def at_events(self, events: Events) -> Tensor:
        """``[N]``, x at each event, for its own type."""
        queries = Queries(events.times, events.types, events.sequence_ids, events.first_tied)
        return ops.window_sum(self.density(), events, queries, self.window)

    def at_times(self, events: Events, at: Tensor) -> Tensor:
        """``[len(at), D]``, x in the one sequence of ``events``."""
        num_types = len(self.weights)
        times = at.repeat_interleave(num_types)
        rows = torch.arange(num_types, device=at.device).repeat(len(at))
        stops = torch.searchsorted(events.times, times)
        queries = Queries(times, rows, torch.zeros_like(rows), stops)
        return ops.window_sum(self.density(), events, queries, self.window).view(-1, num_types)

    def log_sum(self, events: Events, baseline: Tensor) -> Tensor:
        """Σ log(baseline + x) over the scored events."""
        intensity = baseline.index_select(0, events.types) + self.at_events(events)
        return torch.where(events.scored, intensity, 1.0).log().sum()

    def integral(self, events: Events, targets: Tensor) -> Tensor:
        """Σ_i targets[i] ∫ x_i over the windows.

        That is every child of a scored event, plus those of history that were still to come at
        the start, less those still to come at the end. So only events near an edge are visited.
        """
        children = targets @ self.weights.sum(-1) @ events.counts.to(targets.dtype)
        pending = ops.window_sum(self.survival(targets), events, edges(events), self.window)
        at_starts, at_ends = pending.view(2, -1).sum(1)
        return children + at_starts - at_ends

    def least_squares(self, events: Events) -> Tensor:
        """Σ_i ∫ x_i², less twice the sum of x at the scored events."""
        overlap, index = self.overlap(), torch.arange(len(events), device=events.device)
        queries = Queries(events.times, events.types, events.sequence_ids, index)
        with_earlier = ops.window_sum(overlap, events, queries, self.window)
        with_itself = ops.sampled_sum(overlap, pairs_of(events, index, index))
        return (2 * (with_earlier - self.at_events(events) * events.scored) + with_itself).sum()

    def require_triples(self, copies: int) -> None:
        """With shapes per pair, the least-squares error has a term for each triple of types."""
        num_types, _, components = self.weights.shape
        require_memory(
            f"The least-squares error with a shape for each pair of {num_types} types",
            8 * copies * num_types**3 * components**2,
            "Share the kernel's shape between pairs, or use the NLL.",
        )


def edges(events: Events) -> Queries:
    """Each sequence's start, which sees its history, then each one's end, which sees it all."""
    sequences = torch.arange(events.num_sequences, device=events.device).repeat(2)
    stops = torch.cat([events.first_scored, events.offsets[1:]])
    times = torch.cat([events.starts, events.ends])
    return Queries(times, torch.zeros_like(sequences), sequences, stops)


def pairs_of(events: Events, later: Tensor, earlier: Tensor) -> Pairs:
    """The pairs of events with these indices, for `ops.sampled_sum`."""
    times, starts, ends = events.times.index_select(0, later), events.starts, events.ends
    if events.num_sequences > 1:
        sequences = events.sequence_ids.index_select(0, later)
        starts, ends = starts.index_select(0, sequences), ends.index_select(0, sequences)
    if events.num_types > 1:
        rows, sources = (events.types.index_select(0, index) for index in (later, earlier))
    else:
        rows = sources = torch.zeros_like(later)
    lags = times - events.times.index_select(0, earlier)
    return Pairs(lags, (starts - times).clamp(min=0), ends - times, rows, sources)


def _by_source(table: Tensor) -> Tensor:
    """``[target, source, K, ...]`` as ``[1, source, target * K, ...]``."""
    return table.transpose(0, 1).flatten(1, 2)[None]
