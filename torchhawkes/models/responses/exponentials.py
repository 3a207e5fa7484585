"""Kernels that are sums of exponentials, which take scans."""

import functools
from typing import cast

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.caching import is_transformed, lazy, plain, with_tensor
from torchhawkes.data import Events
from torchhawkes.models.responses.gram import Gram
from torchhawkes.models.responses.scan import Scan, interleave
from torchhawkes.models.responses.window import Response, Separation, total
from torchhawkes.ops import Queries, Sources, batches

# A tree costs about as much as this many pairs for each query, if there are enough queries.
PAIRS_OF_A_TREE, FEWEST_QUERIES = 1500, 500
MAX_STATES = 200_000_000  # numbers that a tree's sum may return


class ScannedResponse(Response):
    """Exponentials visit no pairs."""

    is_windowed, is_linear_in_time = False, True

    @lazy
    def scan(self) -> Scan:
        decay = self.kernel.decays()
        assert decay is not None
        return Scan(self.events, self.weights * decay, decay, self.strengths)

    def at(self, queries: Queries) -> Tensor:
        events = self.events
        seen = len(events) * min(
            1 / events.num_sequences, self.window.item() / max(events.duration, 1e-300)
        )
        if len(queries.times) * seen < len(events):
            return super().at(queries)
        return self.scan.at(self._in_scan(queries))

    def at_events(self) -> Tensor:
        return self.scan.at_events()

    def after(self, firsts: Queries, lags: Tensor, scales: Tensor) -> Tensor:
        if self.scan.events is not self.events or not self.scan.has_few_states:
            return super().after(firsts, lags, scales)
        states = self.scan._replace(jumps=self.scan.jumps * scales[:, None, None]).states(firsts)
        fading = (lags[..., None].to(states) * -self.scan.decay[0, 0]).exp()
        return total(
            x * own[..., None] for x, own in zip(states.unbind(2), fading.unbind(2), strict=True)
        )

    def spread(self, queries: Queries, sources: Sources, separation: Separation) -> Tensor:
        events, count = self.events, len(queries.times)
        if not (self.suits_a_tree(count) and (apart := separation())):
            return super().spread(queries, sources, separation)
        assert sources.query_spots is not None
        # Queries are the same whenever their spots are, if they are the events themselves.
        key = (apart, queries.times is events.times or object(), id(events))
        build = functools.partial(ops.Tree.of, events, queries, sources, apart)
        tree = with_tensor(sources.query_spots, "tree", key, build)
        decay, order = self.scan.decay[0, 0].sort()
        states = ops.tree_sum(tree, events, queries, sources, decay)
        jumps = self.scan.jumps[..., order].flatten(1)
        return (states.flatten(1) @ jumps.T).gather(1, queries.rows[:, None])[:, 0]

    def suits_a_tree(self, count: int) -> bool:
        """Whether ``count`` queries would each meet many events, with decays that all share."""
        events, pairs = self.events, len(self.events) / self.events.num_sequences / 2
        if count < FEWEST_QUERIES or pairs <= PAIRS_OF_A_TREE:
            return False
        scan, share = self.scan, 2 * plain(self.window).max().item() / max(events.span, 1e-300)
        is_shared = scan.events is events and scan.decay.shape[:2] == (1, 1)
        is_small = count * scan.jumps[0].numel() <= MAX_STATES
        return is_shared and is_small and share * pairs > PAIRS_OF_A_TREE

    def by_source(self, queries: Queries) -> Tensor:
        decay = cast(Tensor, self.kernel.decays())
        states = ops.exp_states(self.events, queries, decay, self.strengths)
        return states.mul_(decay[queries.rows] if len(decay) > 1 else decay)

    def accumulated(self, queries: Queries) -> Tensor:
        return self.scan.accumulated(self._in_scan(queries))

    def log_sum(self, baseline: Tensor) -> Tensor:
        if (
            self.strengths is not None
            or self.scan.events is not self.events
            or self.takes_a_batch()
        ):
            return super().log_sum(baseline)
        return ops.exp_scan_log_sum(self.events, baseline, self.scan.jumps, self.scan.decay)

    def log_likelihood(self, baseline: Tensor) -> Tensor:
        is_plain = self.strengths is None and self.kernel.is_built_in and not self.takes_a_batch()
        if is_plain and (decay := self.kernel.decays()) is not None:
            return ops.exp_log_likelihood(self.events, baseline, self.weights, decay)
        return super().log_likelihood(baseline)

    def integral(self, targets: Tensor | None = None) -> Tensor:
        if not self.takes_a_batch():
            return super().integral(targets)
        events, jumps, decay, strengths = self.scan
        received = (jumps * batches.exp_masses(events, decay, strengths)).sum((1, 2))
        return received.sum() if targets is None else received[: len(targets)] @ targets

    def takes_a_batch(self) -> bool:
        if torch.compiler.is_compiling() or not is_transformed():
            return False
        events, jumps, decay, strengths = self.scan
        return batches.serves(events, decay, strengths, jumps)

    def least_squares(self, gram: Gram | None = None) -> Tensor:
        return self.scan.least_squares(gram)

    def _in_scan(self, queries: Queries) -> Queries:
        events = self.scan.events
        return queries if events is self.events else Queries.at(events, *queries[:3])


class ExpandedResponse(ScannedResponse):
    """A kernel with an `expansion`, such as a power law, has one set of decays for all pairs.

    A cutoff is an echo of each event, that much later, which takes back what is left of its
    response. Echoes have D types of their own, whose intensities are zero.
    """

    @lazy
    def scan(self) -> Scan:
        events, cutoff = self.events, self.kernel.last_lag()
        decay, shares = self.kernel.expansion(min(events.span, cutoff or torch.inf))  # type: ignore[misc]
        jumps = torch.einsum("ijk,ijkc->ijc", self.weights, shares)
        if cutoff is None or cutoff >= events.span:
            return Scan(events, jumps, decay[None, None], self.strengths)
        echoed, _, origins = self._echoes()
        jumps = torch.cat([jumps, -jumps * (-decay * cutoff).exp()], 1)
        strengths = None if self.strengths is None else self.strengths[origins]
        return Scan(
            echoed, torch.cat([jumps, torch.zeros_like(jumps)]), decay[None, None], strengths
        )

    def at_events(self) -> Tensor:
        values = self.scan.at_events()
        return values if self.scan.events is self.events else values[self._echoes()[1]]

    def by_source(self, queries: Queries) -> Tensor:
        events, cutoff = self.events, self.kernel.last_lag() or torch.inf
        decay, shares = self.kernel.expansion(min(events.span, cutoff))  # type: ignore[misc]
        states = ops.exp_states(events, queries, decay[None, None], self.strengths)
        if cutoff < events.span:
            early = Queries.at(events, queries.times - cutoff, *queries[1:3])
            states -= (
                ops.exp_states(events, early, decay[None, None], self.strengths)
                * (-decay * cutoff).exp()
            )
        if not self.kernel.per_pair:
            return states @ shares[0, 0].T
        return torch.einsum("qjc,qjkc->qjk", states, shares[queries.rows])

    def _echoes(self) -> tuple[Events, Tensor, Tensor]:
        """The events with their echoes, where the events went, and what each of all came from."""
        events, cutoff = self.events, self.kernel.last_lag()
        assert cutoff is not None

        def build() -> tuple[Events, Tensor, Tensor]:
            index = torch.arange(len(events), device=events.device)
            heard = index[events.times + cutoff <= events.per_event(events.ends)]
            types, sequences = events.types[heard] + events.num_types, events.sequence_ids[heard]
            queries = Queries.at(events, events.times[heard] + cutoff, types, sequences)
            merged, own, placed = interleave(events, queries)
            origins = torch.empty_like(merged.types)
            origins[own], origins[placed] = index, heard
            return merged.replace(type_names=events.type_names * 2), own, origins

        return events.remember("echoes", cutoff, build)
