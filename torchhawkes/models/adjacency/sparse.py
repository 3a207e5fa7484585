"""Weights on a given list of edges."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.checks import as_numpy, finite_array, require
from torchhawkes.models.adjacency.structured import Links, Structured, spread
from torchhawkes.ops import Edges
from torchhawkes.parameters import NonNegative


class Sparse(Structured):
    """Only the given edges have weights. An event costs as much as its type has edges into it.

    Args:
        edges: ``[E, 2]`` rows of ``(target, source)``, as ``mask.nonzero()`` gives them; or
            ``[2, E]``; or a boolean or SciPy sparse ``[D, D]`` matrix, by target and source.
        weights: A number, ``[E]`` or ``[E, K]``, in the edges' order. None leaves them to the data.

    Example:
        >>> from torchhawkes import Hawkes
        >>> Hawkes(2, adjacency=Sparse([(1, 0)], 0.5)).branching_matrix().tolist()
        [[0.0, 0.0], [0.5, 0.0]]
    """

    family = "sparse"
    edges: Tensor
    order: Tensor  # sorts the edges by target and source
    pointers: Tensor

    def __init__(self, edges: Any, weights: Any = None) -> None:
        super().__init__()
        pairs = _pairs(edges)
        order = np.lexsort(pairs.T[::-1])
        if (repeats := (np.diff(pairs[order], axis=0) == 0).all(1)).any():
            row = order[1:][repeats][0]
            raise ValueError(f"edges repeats {pairs[row].tolist()} in row {row}. List each once.")
        self.register_buffer("edges", torch.from_numpy(pairs))
        self.register_buffer("order", torch.from_numpy(order), persistent=False)
        self._weights = NonNegative("weights", weights, default=0.5)

    @property
    def weights(self) -> Tensor:
        """``[E, K]``."""
        return self._weights()

    @property
    def components(self) -> int | None:
        return self.weights.shape[1] if self.weights.ndim == 2 else None

    def links(self) -> Links:
        targets, sources = self.edges[self.order].unbind(1)
        return Links(targets, Edges(self.pointers, sources), self.weights[self.order])

    def arguments(self) -> dict[str, Any]:
        return {"edges": self.edges}

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        pairs, self.num_types = as_numpy(self.edges), num_types
        require("edges", pairs, pairs < num_types, f"The types are 0..{num_types - 1}.")
        sizes = torch.bincount(self.edges[:, 0] + 1, minlength=num_types + 1)
        self.register_buffer("pointers", sizes.cumsum(0), persistent=False)
        if not self._weights.is_set and self.weights.ndim == 0:
            self._weights.assign(0.5 / sizes.max())
        spread(self._weights, len(pairs), components)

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
