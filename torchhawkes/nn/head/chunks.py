"""Scoring what a head has emitted for a batch, which may go on from an earlier one."""

import dataclasses
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from torchhawkes import ops
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.padded import Padded
from torchhawkes.nn.head.histograms import Hazards
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.head.sources import Sources
from torchhawkes.nn.head.state import HeadState

# A CPU takes the logits in tiles, whose temporaries stay in its cache and need no fresh pages.
LOGITS_AT_ONCE, LEAST_ROWS = 1 << 20, 128


class Emitted(NamedTuple):
    """What the hidden states stand for. The first three are the arguments of `functional`."""

    baseline: Tensor  # [B, L + 1, D]
    jumps: Tensor  # [B, L, D, K]
    decay: Tensor  # [B, L, K]
    masses: (
        Tensor  # [B, L, D, M], the expected events in each log-normal; then any histograms' factors
    )
    centres: Tensor  # [B, L, M], the logarithms of their medians
    widths: Tensor  # [B, L, M]


class Chunk(NamedTuple):
    """A right-padded batch with the parameters of each of its L + 1 gaps.

    Attributes:
        batch: Its gap 0 counts from the latest event of the state.
        hidden: ``[B, L + 1, H]``, at the event that opens each gap.
        emitted: With a row for each gap. Row 0 is the state's, and its jumps are all that fades.
        silence: ``[B]``, how much of gap 0 an earlier chunk has scored. None without such a chunk.
        classifier: From hidden states to the types' logits, if the head is factored.
    """

    batch: Padded
    hidden: Tensor
    emitted: Emitted
    hazards: Hazards | None
    state: HeadState
    silence: Tensor | None
    classifier: nn.Module | None

    @classmethod
    def behind(
        cls,
        state: HeadState,
        batch: Padded,
        hidden: Tensor,
        emitted: Emitted,
        hazards: Hazards | None,
        silence: Tensor | None,
        classifier: nn.Module | None,
    ) -> "Chunk":
        """From what a head has for each event, with the row of ``state`` put in front."""
        law, count = state.law, state.law.decay.shape[-1]
        rate, fading, masses = law.weights.tensor_split([1, 1 + count], -1)
        fronts = (state.hidden, rate[..., 0], fading, law.decay, masses, law.centres, law.widths)
        backs = (hidden, emitted.baseline[:, 1:], *emitted[1:])
        rows = [
            torch.cat([a[:, None].to(b.dtype), b], 1) for a, b in zip(fronts, backs, strict=True)
        ]
        if silence is not None:
            batch = batch._replace(gaps=batch.gaps + _in_front(silence, batch.gaps))
        return cls(batch, rows[0], Emitted(*rows[1:]), hazards, state, silence, classifier)

    def losses(self, apart: bool) -> tuple[Tensor, Tensor]:
        """``[B, L + 1]`` each, which add up to each gap's loss with the event that ends it.

        With ``apart``, they are the terms for the time and for the type.
        """
        if self.state.law.resolution is not None:
            first, second = self._rounded()
        elif self.classifier is not None:
            first, second = self._exact(is_pooled=True), self._classified()
        elif apart:
            first = self._exact(is_pooled=True)
            second = self._exact(is_pooled=False) - first
        else:
            first = self._exact(is_pooled=False)
            second = torch.zeros_like(first)
        if self.silence is None:
            return first, second
        law = dataclasses.replace(self.state.law, hazards=self.hazards)
        waited = rounding.waited(self.silence, law.resolution)[:, None]
        return first - _in_front(law.compensator(waited, validate=False)[:, 0], first), second

    def laws(self) -> NextEvent:
        """``[B, L + 1]`` laws, one from the start of each gap."""
        baseline, jumps, decay, masses, centres, widths = self.emitted
        gaps, carried = self.batch.gaps[..., None], self.state.law
        fades = (-decay * gaps.to(decay.dtype)).roll(1, 1).exp()[:, :, None].expand_as(jumps)
        fading = ops.linear_scan(jumps.flatten(2), fades.flatten(2)).view_as(jumps)
        weights = [baseline[..., None], fading, masses]
        shares = None if self.classifier is None else self._logits(self.hidden).log_softmax(-1)
        laws = NextEvent(
            torch.cat(weights, 3),
            decay,
            centres,
            widths,
            self.hazards,
            shares,
            None,
            carried.resolution,
        )
        if carried.tied is None:
            return laws
        places, is_carried = self._firsts()
        seen = laws.intensity(gaps, validate=False)[:, :, 0][places]
        tied = carried.tied[:, None].to(seen.dtype)
        return dataclasses.replace(
            laws, tied=torch.cat([tied, tied.where(is_carried[..., None], seen)], 1)
        )

    def state_after(self) -> HeadState:
        state, counts = self.state, self.batch.mask.sum(1)
        last = (torch.arange(counts.shape[0], device=counts.device), counts)
        time = self.batch.latest.where(counts > 0, state.time)
        has_begun = state.has_begun | (counts > 0)
        return HeadState(self.laws().take(last), self.hidden[last], time, self.batch.end, has_begun)

    def _firsts(self) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """For each event, an index of the gap that ends at the first event with its time.

        That gap gives it its intensity. The flags are True where it lay in an earlier chunk.
        """
        gaps = self.batch.gaps[:, :-1]
        rows, columns = (torch.arange(n, device=gaps.device) for n in gaps.shape)
        firsts = (columns * (gaps > 0)).cummax(1).values
        return (rows[:, None], firsts), gaps.gather(1, firsts) == 0

    def _exact(self, is_pooled: bool) -> Tensor:
        """The loss by the fused scan. If pooled, that of the times alone."""
        batch, tied = self.batch, self.state.law.tied
        baseline, jumps, decay, masses, centres, widths = self.emitted
        assert tied is not None
        types = torch.zeros_like(batch.types) if is_pooled else batch.types
        if is_pooled:
            baseline, jumps, masses = (x.sum(2, keepdim=True) for x in (baseline, jumps, masses))
            tied = tied.sum(1, keepdim=True)
        # The scan takes the state as the jumps of one more event.
        faded, integrals = ops.gap_scan(
            pad(batch.gaps, (1, 0)),
            pad(types, (1, 0)),
            batch.mask.sum(1) + 1,
            baseline.new_zeros(baseline.shape[0], 1, baseline.shape[2]),
            jumps,
            decay,
        )
        sources = Sources(decay, centres, widths, self.hazards)
        shapes, reached = (own[:, :, 0] for own in sources.delayed(batch.gaps[..., None]))
        places, is_carried = self._firsts()
        rates = (
            faded[:, 1:]
            + baseline[*places, types]
            + (masses[*places, types] * shapes[places]).sum(2)
        )
        steady = baseline.sum(2) * batch.gaps.to(baseline.dtype)
        return batch.losses(
            tied.gather(1, types).to(rates.dtype).where(is_carried, rates),
            integrals[:, 1:] + steady + (masses.sum(2) * reached).sum(2),
        )

    def _classified(self) -> Tensor:
        """The loss of the types under a factored head."""
        batch, tied, (places, is_carried) = self.batch, self.state.law.tied, self._firsts()
        assert tied is not None
        own = self._cross_entropy(self.hidden[places])
        shares = tied.gather(1, batch.types) / tied.sum(1, keepdim=True)
        losses = (-shares.where(is_carried, 1.0).log()).to(own.dtype).where(is_carried, own)
        return pad(losses.where(batch.scored, 0.0), (0, 1))

    def _rounded(self) -> tuple[Tensor, Tensor]:
        """The losses of the intervals and of the types."""
        batch, laws = self.batch, self._replace(classifier=None).laws()
        if self.classifier is None:
            time, kind = laws.losses(batch.gaps, pad(batch.types, (0, 1)))
        else:
            time = laws.losses(batch.gaps, torch.zeros_like(batch.gaps, dtype=torch.int64))[0]
            kind = pad(self._cross_entropy(self.hidden[:, :-1]), (0, 1))
        waited = rounding.waited(batch.gaps, laws.resolution)[..., None]
        is_scored, empty = pad(batch.scored, (0, 1)), laws.compensator(waited, validate=False)
        return time.where(is_scored, empty[..., 0]), kind.where(is_scored, 0.0)

    def _cross_entropy(self, hidden: Tensor) -> Tensor:
        """``[B, L]``, of each event's type under the classifier, from its row of ``hidden``."""
        flat, types = hidden.flatten(0, 1), self.batch.types.flatten()
        tiles = [(flat, types)]
        if hidden.is_cpu and not torch.compiler.is_compiling():
            num_types = cast(Tensor, self.state.law.log_shares).shape[1]
            rows = max(LEAST_ROWS, LOGITS_AT_ONCE // num_types)
            tiles = list(zip(flat.split(rows), types.split(rows), strict=True))
        losses = [cross_entropy(self._logits(own), kinds, reduction="none") for own, kinds in tiles]
        return torch.cat(losses).view(self.batch.types.shape)

    def _logits(self, hidden: Tensor) -> Tensor:
        assert self.classifier is not None
        return self.classifier(hidden).to(self.emitted.decay.dtype)


def _in_front(first: Tensor, like: Tensor) -> Tensor:
    """``[B, L + 1]``: ``first`` in column 0, and zeros."""
    return pad(first[:, None], (0, like.shape[1] - 1))
