"""Adjacency of low rank."""

from torch import Tensor

from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.adjacency.factored import Factored, factor, step_sizes
from torchhawkes.models.adjacency.structured import Factors


class LowRank(Factored):
    r"""Weights that are a product of two thin matrices, for networks with many types.

    .. math:: A[i, j] = \sum_r \mathrm{targets}[i, r] \, \mathrm{sources}[j, r]

    No factor is negative. An event costs as much as the rank, whatever the number of types.

    Args:
        rank: The number of factors.
        targets, sources: ``[D, rank]`` each: how much each type receives from a factor, and how
            much it adds to the factor. None leaves them to the data.
        profiles: ``[rank, K]``, which multiply each factor by component.

    Example:
        >>> weights = th.adjacency.LowRank(1, targets=[[1.0], [0.5]], sources=[[0.2], [0.4]])
        >>> th.Hawkes(2, adjacency=weights).branching_matrix().round(decimals=6).tolist()
        [[0.2, 0.4], [0.1, 0.2]]
    """

    family = "low_rank"
    targets = Natural()
    sources = Natural()

    def __init__(
        self,
        rank: int,
        targets: ArrayLike | None = None,
        sources: ArrayLike | None = None,
        profiles: ArrayLike | None = None,
    ) -> None:
        super().__init__("rank", rank, profiles)
        self._targets = factor("targets", targets)
        self._sources = factor("sources", sources, "source factor")

    @property
    def rank(self) -> int:
        """The number of factors."""
        return self.count

    @property
    def groups_to_guess(self) -> int:
        return 0 if self._targets.is_set and self._sources.is_set else self.count

    def factors(self) -> Factors:
        """The weights as a product of thin matrices, which the ops use without forming it."""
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
