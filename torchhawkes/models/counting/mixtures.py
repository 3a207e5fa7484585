"""The law of each count given the earlier bins, with any hidden level integrated out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.data import Bins
from torchhawkes.models.baselines.hidden.base import Hidden, Sightings
from torchhawkes.models.baselines.hidden.prediction import predicted
from torchhawkes.models.counting.base import Array, Counting

LEAST_MEAN = 1e-150


class Known:
    """Counts whose ``means``, ``[S, B, D]``, follow from the earlier bins.

    Attributes:
        scatter: The variance of each mean, given the earlier bins.
    """

    def __init__(self, law: Counting, bins: Bins, means: Tensor) -> None:
        self.law, self.bins, self.means, self.scatter = law, bins, means, 0 * means

    def log_probabilities(self) -> Tensor:
        """``[S, B, ...]``, of the scored counts, and zero for the others."""
        return _logs(self.law, self.bins.table, self.means, self.bins.scored)

    def cdf(self, counts: Array) -> Array:
        """``[S, B, D]``, the probability of each of these counts or a lower one."""
        return self.law.cdf(counts, as_numpy(self.means).clip(min=1e-100))

    def draw_levels(self, rng: np.random.Generator, owners: Any, count: int, after: int) -> Tensor:
        """``[len(owners), count, D]`` or less, factors on the baseline from the bin ``after``."""
        return self.means.new_ones(1, count, 1)


class Mixed(Known):
    """With a hidden level, which moves once in each bin.

    Args:
        means, scaled: At a factor of one, the whole mean, and the part that the level multiplies.
    """

    def __init__(
        self, law: Counting, bins: Bins, means: Tensor, scaled: Tensor, hidden: Hidden
    ) -> None:
        size, length, count = means.shape
        self.hidden, self.chains = hidden, 1 if hidden.shared else count
        # History tells of the level, once there are earlier counts to explain it.
        has_begun = (bins.sources.cumsum(1) - bins.sources).any(2, keepdim=True)
        is_seen = bins.scored | (has_begun & (bins.scored.flip(1).cumsum(1).flip(1) > 0))
        chains = torch.arange(count, device=means.device) % self.chains
        lanes = chains * size + torch.arange(size, device=means.device)[:, None, None]
        shares, lanes = scaled / means.clamp(min=LEAST_MEAN), lanes.expand_as(means)
        exposures = self._by_lane((scaled * is_seen).sum(1, keepdim=True)).flatten()
        seen = Sightings(shares[is_seen], lanes[is_seen], exposures, bins.table[is_seen])
        self.chain = factors, prior, moves = hidden.chain(seen, size, bins.resolution)
        factors, prior = (own.expand(self.chains * size, -1) for own in (factors, prior))
        cells = means.numel() * factors.shape[1]
        require_memory("The hidden level", 400 * cells, "Use fewer states, or wider bins.")
        self.by_state = means[..., None] + scaled[..., None] * (factors[lanes] - 1)
        logs = self._by_lane(_logs(law, bins.table[..., None], self.by_state, is_seen[..., None]))
        if moves is None:
            beliefs = (prior.log()[:, None] + logs.cumsum(1) - logs).log_softmax(2)
        else:
            likelihoods = (logs - logs.detach().amax(2, keepdim=True)).exp().flatten(0, 1)
            firsts = length * torch.arange(len(logs) + 1, device=logs.device)
            beliefs = predicted(likelihoods, prior, moves, firsts).view_as(logs).log()
        self.joint, weights = beliefs + logs, self._by_type(beliefs).exp()
        self.weights = weights.expand_as(self.by_state)
        super().__init__(law, bins, (weights * self.by_state).sum(3))
        self.scatter = (weights * (self.by_state - self.means[..., None]).square()).sum(3)

    def log_probabilities(self) -> Tensor:
        is_scored = self.bins.scored if self.chains > 1 else self.bins.scored.any(2, keepdim=True)
        return self._by_type(self.joint).logsumexp(3).where(is_scored, 0.0)

    def cdf(self, counts: Array) -> Array:
        each = self.law.cdf(counts[..., None], as_numpy(self.by_state).clip(min=1e-100))
        return (each * as_numpy(self.weights)).sum(3)

    def draw_levels(self, rng: np.random.Generator, owners: Any, count: int, after: int) -> Tensor:
        size = self.bins.num_sequences
        last = (
            self.joint[:, after - 1].softmax(1)
            if after
            else self.chain.prior.expand(self.chains * size, -1)
        )
        lanes = (size * torch.arange(self.chains)[:, None] + torch.as_tensor(owners)).flatten()
        paths = self.hidden.paths(rng, self.chain, last, lanes, torch.full_like(lanes, count + 1))
        return paths.view(self.chains, len(owners), -1)[..., 1:].permute(1, 2, 0).to(self.means)

    def _by_lane(self, values: Tensor) -> Tensor:
        """From ``[S, B, D, ...]`` to ``[C * S, B, ...]``, with the sum over each chain's types."""
        return (
            (values if self.chains > 1 else values.sum(2, keepdim=True)).movedim(2, 0).flatten(0, 1)
        )

    def _by_type(self, values: Tensor) -> Tensor:
        """From ``[C * S, B, G]`` to ``[S, B, C, G]``."""
        return values.unflatten(0, (self.chains, -1)).movedim(0, 2)


def _logs(law: Counting, counts: Tensor, means: Tensor, is_wanted: Tensor) -> Tensor:
    counts, is_wanted = counts.expand_as(means), is_wanted.expand_as(means)
    counts, wanted = counts[is_wanted], means[is_wanted]
    # Adding the least mean, unlike a clamp, lets a weight of zero keep its gradient.
    found = law.log_probabilities(counts, wanted + LEAST_MEAN)
    found = found.masked_fill((wanted == 0) & (counts > 0), -torch.inf)
    return torch.zeros_like(means).index_put((is_wanted,), found)
