"""Adjacency that is a sum of low-rank factors and weights on edges, and needs no D × D array."""

from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Quantity
from torchhawkes.models.adjacency.base import (
    Adjacency,
    Choice,
    Draw,
    Factors,
    Indices,
    Links,
    require_dense_memory,
)

MAX_DIRECT_TYPES = 300  # for eigenvalues


class Structured(Adjacency):
    """A family gives `factors`, `links` or both."""

    # Whether the factors leave out the diagonal, which the links then are.
    is_hollow: ClassVar[bool] = False
    num_types: int

    def __init__(self) -> None:
        super().__init__()
        self.fix("mask", num_types=0)

    def factors(self) -> Factors | None:
        return None

    def links(self) -> Links | None:
        return None

    def terms(self) -> tuple[Factors | None, Links | None]:
        """Whole factors, and links that add up with them to the weights."""
        factors, links = self.factors(), self.links()
        if self.is_hollow and factors and links:
            every = slice(None)
            links = links._replace(weights=links.weights - factors.between(every, every))
        return factors, links

    @property
    def values(self) -> Tensor:
        count, (factors, links) = self.num_types, (self.factors(), self.links())
        some = factors.profiles if factors else links.weights  # type: ignore[union-attr]
        require_dense_memory(count, some.shape[1])
        if factors:
            values = torch.einsum("ir,jr,rk->ijk", *factors)
        else:
            values = some.new_zeros(count, count, some.shape[1])
        return (
            values.index_put((links.targets, links.edges.sources), links.weights)
            if links
            else values
        )

    def outgoing(self, targets: Tensor | None = None) -> Tensor:
        (factors, links), parts = self.terms(), []
        if factors:
            reached = factors.targets.sum(0) if targets is None else targets @ factors.targets
            parts.append(factors.sources * reached @ factors.profiles)
        if links:
            weights = (
                links.weights if targets is None else links.weights * targets[links.targets, None]
            )
            zeros = weights.new_zeros(self.num_types, weights.shape[1])
            parts.append(zeros.index_add(0, links.edges.sources, weights))
        return sum(parts[1:], parts[0])

    def between(self, targets: Tensor, sources: Tensor) -> Tensor:
        """``[Q, K]``, the weights of these pairs of types."""
        factors, links = self.factors(), self.links()
        some = factors.profiles if factors else links.weights  # type: ignore[union-attr]
        found = (
            factors.between(targets, sources)
            if factors
            else some.new_zeros(len(targets), some.shape[1])
        )
        if not (links and len(links.targets)):
            return found
        keys, wanted = (
            i * self.num_types + j
            for i, j in ((links.targets, links.edges.sources), (targets, sources))
        )
        places = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        return links.weights[places].where((keys[places] == wanted)[:, None], found)

    def columns(self, sources: Tensor) -> Tensor:
        factors, links = self.factors(), self.links()
        if factors:
            found = factors.targets * factors.profiles.sum(1) @ factors.sources[sources].T
        else:
            found = self.outgoing().new_zeros(self.num_types, len(sources))
        if links:
            edge, column = (links.edges.sources[:, None] == sources).nonzero(as_tuple=True)
            found[links.targets[edge], column] = links.weights[edge].sum(1)
        return found

    @torch.no_grad()
    def radius(self) -> float:
        from scipy import sparse

        count, (factors, links) = self.num_types, self.terms()
        if count <= MAX_DIRECT_TYPES:
            return super().radius()
        if factors:
            left = as_numpy(factors.targets * factors.profiles.sum(1))
            right = as_numpy(factors.sources)
        else:
            left = right = np.zeros((count, 1))
        if not links:
            return float(np.abs(np.linalg.eigvals(right.T @ left)).max())
        rows, columns, weights = map(
            as_numpy, (links.targets, links.edges.sources, links.weights.sum(1))
        )
        if not factors:  # edges on no cycle add no eigenvalue, and only slow the search
            used = weights > 0
            graph = sparse.csr_array((weights[used], (rows[used], columns[used])), (count, count))
            labels = sparse.csgraph.connected_components(graph, connection="strong")[1]
            weights = weights * (labels[rows] == labels[columns])
        matrix = sparse.csr_array((weights, (rows, columns)), (count, count))
        return _largest_eigenvalue(lambda x: matrix @ x + left @ (right.T @ x), count)

    def offspring(self) -> tuple[NDArray[np.float64], Draw]:
        factors, links = self.factors(), self.links()
        ways = [
            *([_by_factors(factors, self.is_hollow)] if factors else []),
            *([_by_links(links, self.num_types)] if links else []),
        ]
        first = Choice.of_rows(np.stack([totals for totals, _ in ways], 1))

        def draw(rng: np.random.Generator, sources: Indices) -> tuple[Indices, Indices]:
            found, chosen = np.empty((2, len(sources)), np.int64), first.draw(rng, sources)
            for number, (_, way) in enumerate(ways):
                found[:, chosen == number] = way(rng, sources[chosen == number])
            return found[0], found[1]

        return first.totals, draw


def spread(part: Quantity, rows: int, components: int) -> None:
    """Give ``part`` the shape ``[rows, components]``, splitting it evenly if it has fewer axes."""
    value = part().detach()
    if value.shape not in [(), (rows,), (rows, components)]:
        raise ValueError(
            f"{part.name} has shape {list(value.shape)}. Give a number, [{rows}] or "
            f"[{rows}, {components}], for a kernel of {components} components."
        )
    if value.ndim < 2:
        part.allocate((value[..., None] / components).expand(rows, components))


def _by_factors(factors: Factors, is_hollow: bool) -> tuple[NDArray[np.float64], Draw]:
    targets, profiles = Choice.of_rows(factors.targets.T), Choice.of_rows(factors.profiles)
    ranks = Choice.of_rows(as_numpy(factors.sources) * targets.totals * profiles.totals)

    def draw(rng: np.random.Generator, sources: Indices) -> tuple[Indices, Indices]:
        chosen = ranks.draw(rng, sources)
        types = targets.draw(rng, chosen)
        return np.where(is_hollow & (types == sources), -1, types), profiles.draw(rng, chosen)

    return ranks.totals, draw


def _by_links(links: Links, num_types: int) -> tuple[NDArray[np.float64], Draw]:
    sources, count = as_numpy(links.edges.sources), links.weights.shape[1]
    order = sources.argsort(kind="stable")
    pointers = np.append(0, np.bincount(sources, minlength=num_types).cumsum())
    choice = Choice(as_numpy(links.weights)[order].ravel(), pointers * count)
    targets = as_numpy(links.targets)[order]

    def draw(rng: np.random.Generator, parents: Indices) -> tuple[Indices, Indices]:
        places, components = np.divmod(choice.draw(rng, parents), count)
        return targets[pointers[parents] + places], components

    return choice.totals, draw


def _largest_eigenvalue(product: Any, size: int) -> float:
    """Of a matrix that is not negative, given its product with a vector."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    vector = np.ones(size)
    try:
        matrix = LinearOperator((size, size), product, dtype=float)
        return float(eigs(matrix, 1, which="LR", v0=vector, tol=1e-10, maxiter=100)[0].real[0])
    except ArpackError:  # on a long ring, say. The mean growth of its powers tends to the same.
        growth: list[float] = []
        while len(growth) < 4000 and (total := (vector := product(vector)).sum()) > 0:
            vector /= total
            growth.append(np.log(total))
        return float(np.exp(np.mean(growth[1000:]))) if len(growth) == 4000 else 0.0
