"""Weights on a given list of edges."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_array, require
from torchhawkes.core.parameters import NonNegative, Role
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.adjacency.structured import Links, Structured, spread
from torchhawkes.ops import Edges


class Sparse(Structured):
    """Only the given edges have weights. An event costs as much as its type has edges into it.

    Args:
        edges: ``[E, 2]`` rows of ``(target, source)``, as ``mask.nonzero()`` gives them; or
            ``[2, E]``; or a boolean or SciPy sparse ``[D, D]`` matrix, by target and source.
        weights: A number, ``[E]`` or ``[E, K]``, in the edges' order. None leaves them to the data.

    Example:
        >>> th.Hawkes(2, adjacency=th.adjacency.Sparse([(1, 0)], 0.5)).branching_matrix().tolist()
        [[0.0, 0.0], [0.5, 0.0]]
    """

    family = "sparse"
    edges: Tensor
    weights = Natural("``[E, K]``.")

    def __init__(self, edges: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__()
        self.register_buffer("edges", torch.from_numpy(_pairs(edges)))
        self._weights = NonNegative("weights", weights, default=0.5)
        self._weights.describe(Role.WEIGHT, axes="edge component")
        self._sorted: tuple[Any, ...] = (None,)
        self.fix("edges")
        _order(as_numpy(self.edges))

    @property
    def components(self) -> int | None:
        return self.weights.shape[1] if self.weights.ndim == 2 else None

    def links(self) -> Links:
        """The edges with their weights, sorted as the ops need them."""
        if self._sorted[0] != (stamp := self.stamp()):  # a loaded state brings its own edges
            pairs, count = _pairs(self.edges), self.num_types
            require("edges", pairs, pairs < count, f"The types are 0..{count - 1}.")
            order = torch.from_numpy(_order(pairs)).to(self.edges.device)
            targets, sources = self.edges[order].T.contiguous()
            pointers = torch.searchsorted(targets, torch.arange(count + 1, device=order.device))
            vars(self)["_sorted"] = (stamp, order, targets, Edges(pointers, sources))
        _, order, targets, edges = self._sorted
        return Links(targets, edges, self.weights[order])

    def listed(self) -> tuple[Tensor, Tensor]:
        return self.edges, self.weights

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        self.fix(num_types=num_types)
        if not self._weights.is_set and self.weights.ndim == 0:
            self._weights.assign(0.5 / self.edges[:, 0].unique(return_counts=True)[1].max())
        spread(self._weights, len(self.edges), components)
        self.links()

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        targets, sources = self.edges.unbind(1)
        heard = torch.zeros_like(rates).index_add(0, targets, rates[sources])
        guess = (rates / heard)[targets].clamp(max=1)[:, None] * shares / strength
        self._weights.start(guess, scale=guess.mean(1, keepdim=True))

    def extra_repr(self) -> str:
        return f"edges={len(self.edges)}"


def _pairs(edges: Any) -> Any:
    if hasattr(edges, "tocoo"):
        edges = np.transpose(edges.nonzero())
    elif isinstance(edges, Tensor | np.ndarray) and as_numpy(edges).dtype == bool:
        edges = np.argwhere(as_numpy(edges))
    pairs = finite_array("edges", edges)
    if pairs.ndim != 2 or 2 not in pairs.shape or not pairs.size:
        raise ValueError(
            f"edges has shape {list(pairs.shape)}. Give at least one row of (target, source)."
        )
    pairs = pairs if pairs.shape[1] == 2 else pairs.T
    require("edges", pairs, (pairs >= 0) & (pairs % 1 == 0), "Types are whole numbers from 0.")
    return np.ascontiguousarray(pairs, np.int64)


def _order(pairs: Any) -> Any:
    """What sorts the edges by target and source."""
    order = np.lexsort(pairs.T[::-1])
    if (repeats := (np.diff(pairs[order], axis=0) == 0).all(1)).any():
        row = order[1:][repeats][0]
        raise ValueError(f"edges repeats {pairs[row].tolist()} in row {row}. List each once.")
    return order
