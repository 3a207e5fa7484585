"""Adjacency of low rank."""

from typing import Any

from torch import Tensor

from torchhawkes.models.adjacency.factored import Factored, step_sizes
from torchhawkes.models.adjacency.structured import Factors
from torchhawkes.parameters import NonNegative


class LowRank(Factored):
    """``A[i, j] = Σ_r targets[i, r] * sources[j, r]``, none negative. An event costs ``rank``.

    Args:
        targets, sources: ``[D, rank]``. None leaves them to the data.
        profiles: ``[rank, K]``, which multiply each factor by component.
    """

    family = "low_rank"

    def __init__(
        self, rank: int, targets: Any = None, sources: Any = None, profiles: Any = None
    ) -> None:
        super().__init__("rank", rank, profiles)
        self._targets = NonNegative("targets", targets, default=1.0)
        self._sources = NonNegative("sources", sources, default=1.0)

    @property
    def rank(self) -> int:
        return self.count

    @property
    def targets(self) -> Tensor:
        return self._targets()

    @property
    def sources(self) -> Tensor:
        return self._sources()

    @property
    def needs_groups(self) -> bool:
        return not (self._targets.is_set and self._sources.is_set)

    def factors(self) -> Factors:
        return Factors(self.targets, self.sources, self.profiles)

    def arguments(self) -> dict[str, Any]:
        return {"rank": self.count}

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
