"""What every adjacency provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy, require, require_memory
from torchhawkes.core.parameters import Quantity
from torchhawkes.core.parts import Part
from torchhawkes.data import Events
from torchhawkes.ops import Edges

COPIES_IN_A_FIT = 12  # the values, their scales, gradients and an optimiser's moments

Indices = NDArray[np.int64]
# From parents' types to their children's types and components. A type of -1 is no child.
Draw = Callable[[np.random.Generator, Indices], tuple[Indices, Indices]]


class Factors(NamedTuple):
    """``A[i, j, k] = Σ_r targets[i, r] * sources[j, r] * profiles[r, k]``."""

    targets: Tensor
    sources: Tensor
    profiles: Tensor

    def between(self, targets: Any, sources: Any) -> Tensor:
        """``[Q, K]``, the weights of these pairs of types."""
        return self.targets[targets] * self.sources[sources] @ self.profiles


class Links(NamedTuple):
    """``A[targets[e], sources[e]] = weights[e]``, sorted by target and then by source."""

    targets: Tensor
    edges: Edges
    weights: Tensor  # [E, K]


class Adjacency(Part, ABC):
    """The base of all adjacencies: the weights ``[target, source, component]``, however stored.

    A weight is the mean number of events of the target's type that one event of the source's type
    triggers directly, through one component of the kernel.

    A subclass needs only `values`. The other methods may be overridden to make it faster.

    Attributes:
        mask: ``[D, D, K]``, True where a weight is allowed, or None.
        labels: ``[D]``, each type's group, if the types form groups.
        varies_by: ``"time"`` or ``"state"``, if the weights differ from one event to the next. Then
            `values` only sums them up.

    Example:
        >>> class Mutual(th.adjacency.Adjacency):
        ...     @property
        ...     def values(self):
        ...         return torch.tensor([[[0.0], [0.4]], [[0.4], [0.0]]], dtype=torch.float64)
        >>> round(th.Hawkes(2, adjacency=Mutual()).spectral_radius(), 9)
        0.4
    """

    defining: ClassVar[tuple[str, ...]] = ("values",)
    shortcuts: ClassVar[tuple[str, ...]] = (
        *("terms", "listed", "outgoing", "columns", "radius", "offspring", "is_direct", "labels"),
        "ties",
    )
    mask: Tensor | None
    varies_by: ClassVar[str | None] = None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mask", None)

    @property
    @abstractmethod
    def values(self) -> Tensor:
        """The weights ``[D, D, K]``, by target, source and component."""

    @property
    def is_direct(self) -> bool:
        """Whether its `values` are a `quantity` that a trainer may set."""
        return False

    @property
    def quantity(self) -> Quantity:
        """What holds all of `values` before the mask, for trainers that set them directly."""
        raise ValueError(f"This trainer cannot set a {self.family} adjacency. Use MM or LBFGS.")

    @property
    def labels(self) -> Tensor | None:
        """``[D]``, each type's group, or None if the types form no groups."""
        return None

    @property
    def components(self) -> int | None:
        """The number of components K, or None if what was given leaves it open."""
        return self.values.shape[-1]

    @property
    def groups_to_guess(self) -> int:
        """Into how many groups `start` needs the types sorted. Zero means that it needs none."""
        return 0

    @property
    def mark_names(self) -> list[str]:
        """The marks that it reads."""
        return []

    def follow(self, impact: Any) -> None:
        """Note the model's effect of marks, or None."""

    def settle(self, events: Any, counts: Tensor, lag: float, tick: float | None) -> None:
        """Before `start`, set what was left to the data.

        Args:
            events: The events, or for a store or a shard the `Totals` of all the data.
            counts: The scored events of each type.
            lag: The kernel's median.
            tick: The width of the bins, if the data are counts. ``events`` then has only windows.
        """

    def tally(self, events: Events) -> Tensor | None:
        """A statistic that it needs of all the data, and that adds up over their parts."""
        return None

    def adopt(self, tally: Tensor) -> None:
        """Take the sum of each `tally`."""

    def survive(self, rng: np.random.Generator, times: Any, types: Indices) -> Any:
        """Which of the children from `offspring` are kept, once they have their times."""
        return True

    def summary(self) -> str:
        """What the branching matrix leaves unsaid, if anything, in a sentence."""
        return ""

    def degree(self) -> int:
        """How many learned parameters multiply each other in a weight."""
        return 1

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        """Take on the shape, and the range, that a model needs."""
        values, size = as_numpy(self.values), (num_types, num_types, components)
        if values.shape != size:
            raise ValueError(f"adjacency has shape {list(values.shape)}. It must be {list(size)}.")
        require("adjacency", values, (values >= 0) | signed, "For inhibition, pass link='relu'.")

    def restrict(self, allowed: Tensor) -> None:
        """Before `bind`, keep to these weights, ``[D, D, K]``, or raise if it cannot."""
        if (
            self.components != allowed.shape[2]
            or self.offers("terms")
            or self.varies_by
            or (self.values.detach().cpu()[~allowed].any())
        ):
            raise ValueError(f"A kernel by pair takes no {self.family} adjacency. Use a dense one.")

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        """Prepare for a fit to types with these ``rates``, and events of this mean ``strength``.

        Component k triggers ``shares[k]`` of the events.
        """

    def terms(self) -> tuple[Factors | None, Links | None]:
        """Factors and links that add up to the weights, so that no D × D array is needed."""
        return None, None

    def listed(self) -> tuple[Tensor, Tensor] | None:
        """Edges ``[E, 2]`` by target and source, with weights ``[E, K]``, if it has no others."""
        return None

    def ties(self) -> Tensor | None:
        """``[D, D, K]``, if each weight is a multiple of one entry of one parameter: that entry."""
        return None

    def outgoing(self, targets: Tensor | None = None) -> Tensor:
        """``[D, K]``, each source's children, with those of type i counting ``targets[i]``."""
        return (self.values if targets is None else self.values * targets[:, None, None]).sum(0)

    def columns(self, sources: Tensor) -> Tensor:
        """``values[:, sources].sum(-1)``."""
        return self.values[:, sources].sum(-1)

    def radius(self) -> float:
        """The largest eigenvalue of the positive weights, summed over the components."""
        return radius_of(self.values)

    def offspring(self) -> tuple[NDArray[np.float64], Draw]:
        """For each source, the expected number of draws; and how to make them."""
        return children_by_row(self.values.transpose(0, 1))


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


def radius_of(weights: Tensor) -> float:
    """The spectral radius of the positive ones among ``[D, D, K]`` weights."""
    matrix = weights.detach().clamp(min=0).sum(-1).cpu().double()
    return torch.linalg.eigvals(matrix).abs().max().item()


def children_by_row(weights: Tensor) -> tuple[NDArray[np.float64], Draw]:
    """`Adjacency.offspring` for ``weights`` by source, target and component."""
    choice = Choice.of_rows(weights.flatten(1))
    return choice.totals, lambda rng, rows: np.divmod(choice.draw(rng, rows), weights.shape[2])


def require_dense_memory(num_types: int, components: int) -> None:
    """Refuse a dense adjacency that could not be fitted here."""
    require_memory(
        f"A dense adjacency for {num_types} types",
        8 * COPIES_IN_A_FIT * num_types**2 * components,
        "Use a sparse or a low rank one, th.adjacency.Sparse(edges) or th.adjacency.LowRank(rank), "
        "with the NLL. To look at those, use th.edge_list(model).",
    )
