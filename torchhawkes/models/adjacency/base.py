"""What every adjacency provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import as_numpy, require_memory
from torchhawkes.parameters import Quantity

COPIES_IN_A_FIT = 12  # the values, their scales, gradients and an optimiser's moments

Indices = NDArray[np.int64]
# From parents' types to their children's types and components. A type of -1 is no child.
Draw = Callable[[np.random.Generator, Indices], tuple[Indices, Indices]]


class Adjacency(nn.Module, ABC):
    """Weights ``[target, source, component]``, however they are stored."""

    family: ClassVar[str]  # its name in saved files
    mask: Tensor | None

    @property
    @abstractmethod
    def values(self) -> Tensor:
        """``[D, D, K]``."""

    @property
    def quantity(self) -> Quantity:
        """What holds all of `values` before the mask, for trainers that set them directly."""
        raise ValueError(f"This trainer cannot set a {self.family} adjacency. Use MM or LBFGS.")

    @property
    @abstractmethod
    def components(self) -> int | None:
        """K, if what was given fixes it."""

    @abstractmethod
    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        """Take on the shape, and the range, that a model needs."""

    @abstractmethod
    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        """Prepare for a fit to types with these ``rates``, and events of this mean ``strength``.

        Component k triggers ``shares[k]`` of the events.
        """

    @abstractmethod
    def outgoing(self, targets: Tensor | None = None) -> Tensor:
        """``[D, K]``, each source's children, with those of type i counting ``targets[i]``."""

    def columns(self, sources: Tensor) -> Tensor:
        """``values[:, sources].sum(-1)``."""
        return self.values[:, sources].sum(-1)

    def radius(self) -> float:
        """The largest eigenvalue of the positive weights, summed over the components."""
        matrix = self.values.detach().clamp(min=0).sum(-1).cpu().double()
        return torch.linalg.eigvals(matrix).abs().max().item()

    @abstractmethod
    def offspring(self) -> tuple[NDArray[np.float64], Draw]:
        """For each source, the expected number of draws; and how to make them."""


class Choice:
    """Draws among ``weights[pointers[j]:pointers[j + 1]]`` in proportion to them, for any j."""

    def __init__(self, weights: NDArray[np.float64], pointers: Indices) -> None:
        rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        self.pointers = pointers
        self.totals = np.bincount(rows, weights, len(pointers) - 1).astype(np.float64)
        # Each row's shares add up to one, or else to zero, so no row's size blurs another's.
        self.table = np.append(
            0, (weights / np.where(self.totals > 0, self.totals, 1)[rows]).cumsum()
        )

    @classmethod
    def of_rows(cls, weights: Tensor | NDArray[np.float64]) -> "Choice":
        matrix = as_numpy(weights)
        return cls(matrix.ravel(), np.arange(len(matrix) + 1) * matrix.shape[1])

    def draw(self, rng: np.random.Generator, rows: Indices) -> Indices:
        """Places within the rows."""
        bounds = self.table[self.pointers]
        points = bounds[rows] + rng.random(len(rows)) * np.diff(bounds)[rows]
        points = np.minimum(points, np.nextafter(bounds[1:], 0)[rows])
        return np.searchsorted(self.table, points, side="right") - 1 - self.pointers[rows]


def require_dense_memory(num_types: int, components: int) -> None:
    """Refuse a dense adjacency that could not be fitted here."""
    require_memory(
        f"A dense adjacency for {num_types} types",
        8 * COPIES_IN_A_FIT * num_types**2 * components,
        "Use a sparse or a low rank one, th.adjacency.Sparse(edges) or th.adjacency.LowRank(rank), "
        "with the NLL. To look at those, use th.edge_list(model).",
    )
