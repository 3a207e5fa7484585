"""What the adjacencies that are made of a few factors share."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import require_memory, whole_number
from torchhawkes.core.parameters import NonNegative, Role
from torchhawkes.core.parts import Natural
from torchhawkes.models.adjacency.structured import Structured, spread

COPIES_IN_A_FIT = 80  # the factors, their gradients and an optimiser's memory


class Factored(Structured):
    """R factors, each with its own mix of the kernel's components, `profiles`."""

    count: int
    profiles = Natural("``[R, K]``. They are learned only if there are several components.")

    def __init__(self, name: str, count: int, profiles: Any) -> None:
        super().__init__()
        self.fix(count=whole_number(name, count))
        self._profiles = factor("profiles", profiles, "factor component")

    @property
    def components(self) -> int | None:
        return self.profiles.shape[1] if self.profiles.ndim == 2 else None

    def degree(self) -> int:
        return 2 + self._profiles.raw.requires_grad

    @abstractmethod
    def start(
        self, rates: Tensor, shares: Tensor, strength: float, groups: Tensor | None = None
    ) -> None:
        """As `Adjacency.start`, with positive ``groups``, ``[D, R]``, for `groups_to_guess`."""

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        what = f"{self.count} factors for {num_types} types"
        require_memory(what, 8 * COPIES_IN_A_FIT * num_types * self.count, "Use fewer factors.")
        self.fix(num_types=num_types)
        spread(self._profiles, self.count, components)
        if components == 1 and self._profiles.learn:
            self._profiles.hold()

    def _bind_factor(self, part: NonNegative, mean: float) -> None:
        size = (self.num_types, self.count)
        if not part.is_set and part.raw.ndim == 0:  # equal columns would stay equal under training
            noise = torch.rand(size, generator=torch.Generator().manual_seed(len(part.name)))
            part.allocate(mean * (0.5 + noise.double()))
        if part.raw.shape != size:
            raise ValueError(f"{part.name} has shape {list(part.raw.shape)}. Give {list(size)}.")

    def _start_profiles(self, shares: Tensor) -> None:
        self._profiles.start(
            (shares / shares.sum()).expand(self.count, -1), 1 / shares.new_tensor(len(shares))
        )


def factor(name: str, value: Any, axes: str = "", default: float = 1.0) -> NonNegative:
    """The `Quantity` for one factor of the weights."""
    return NonNegative(name, value, default).describe(Role.FACTOR, axes=axes)


def step_sizes(factor: Tensor) -> Tensor:
    """For each row, its largest entry."""
    sizes = factor.detach().amax(1, keepdim=True)
    return sizes.where(sizes > 0, sizes.max() if sizes.any() else 1.0)
