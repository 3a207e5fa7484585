"""Adjacency of low rank."""

from typing import Any

from torch import Tensor

from torchhawkes.models.adjacency.factored import Factored, factor, step_sizes
from torchhawkes.models.adjacency.structured import Factors
from torchhawkes.parts import Natural


class LowRank(Factored):
    """``A[i, j] = Σ_r targets[i, r] * sources[j, r]``, none negative. An event costs ``rank``.

    Args:
        targets, sources: ``[D, rank]``. None leaves them to the data.
        profiles: ``[rank, K]``, which multiply each factor by component.
    """

    family = "low_rank"
    targets = Natural()
    sources = Natural()

    def __init__(
        self, rank: int, targets: Any = None, sources: Any = None, profiles: Any = None
    ) -> None:
        super().__init__("rank", rank, profiles)
        self._targets, self._sources = factor("targets", targets), factor("sources", sources)

    @property
    def rank(self) -> int:
        return self.count

    @property
    def groups_to_guess(self) -> int:
        return 0 if self._targets.is_set and self._sources.is_set else self.count

    def factors(self) -> Factors:
        return Factors(self.targets, self.sources, self.profiles)

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        super().bind(num_types, components)
        self._bind_factor(self._targets, 1 / num_types)
        self._bind_factor(self._sources, 0.5 / self.count)

    def start(
        self, rates: Tensor, shares: Tensor, strength: float, groups: Tensor | None = None
    ) -> None:
        self._start_profiles(shares)
        targets, sources = self.targets, self.sources
        if groups is not None:
            parts = groups / groups.sum(1, keepdim=True)
            targets = parts * rates[:, None] / (rates @ parts)
            sources = parts * shares.sum() / strength
        for part, guess in ((self._targets, targets), (self._sources, sources)):
            part.start(guess, step_sizes(part() if part.is_set else guess))

    def extra_repr(self) -> str:
        return f"rank={self.count}"
