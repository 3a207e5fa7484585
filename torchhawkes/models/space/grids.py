"""A density that is given on a grid over the region's bounding box."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchhawkes.models.space.regions import Array, Outline

AT_ONCE = 1_000_000  # proposals in a round of rejection


class Grid(NamedTuple):
    """The relative density in each cell of the region's bounding box."""

    values: Tensor
    learn: bool = False

    def start(self, outline: Outline, places: Array) -> None:
        """There is nothing to learn."""

    def density(self, outline: Outline, places: Array) -> Array:
        """With a mass of one in the region. It goes on outside."""
        grid = self.values.numpy()
        mass = self._inside(outline) * outline.size.prod()
        return grid[cells_of(outline, places, grid.shape)] / mass

    def at(self, outline: Outline, places: Tensor, kept: Callable[..., Tensor]) -> Tensor:
        """`density`. ``kept(function, key)`` applies a function to the places, and keeps that."""
        return kept(lambda own: self.density(outline, own), None)

    def draw(self, outline: Outline, rng: np.random.Generator, count: int) -> Array:
        grid = self.values.numpy()

        def propose(size: int) -> Array:
            chosen = rng.choice(grid.size, size, p=grid.ravel() / grid.sum())
            cells = np.stack(np.unravel_index(chosen, grid.shape), 1) + rng.random((size, 2))
            return outline.low + cells / grid.shape * (outline.high - outline.low)

        return draw_within(outline, propose, count, self._inside(outline))

    def _inside(self, outline: Outline) -> float:
        """The share of its mass."""
        if outline.shape is None:
            return 1.0
        shares = shares_inside(outline, self.values.shape)
        if not (found := float((shares * self.values.numpy()).mean())):
            raise ValueError("background is zero all over the region. Give its cells some weight.")
        return found


def draw_within(
    outline: Outline, propose: Callable[[int], Array], count: int, share: float
) -> Array:
    """The first ``count`` proposals that lie in the region, which a ``share`` of them do."""
    found, left = [np.empty((0, 2))], count
    while left:
        places = propose(max(left, min(AT_ONCE, int(left / share))))
        found.append(places[outline.covers(places)][:left])
        left -= len(found[-1])
    return np.concatenate(found)


def cells_of(outline: Outline, places: Array, size: Sequence[int]) -> tuple[Any, ...]:
    """The indices of each place's cell, or of the nearest one."""
    return tuple(
        (outline.project(places) / outline.size * size).clip(0, np.array(size) - 1).astype(int).T
    )


def shares_inside(outline: Outline, size: Sequence[int]) -> Array:
    """``[nx, ny]``, the share of each cell that lies in the region."""
    if outline.shape is None:
        return np.ones(size)
    sides = zip(outline.low, outline.high, size, strict=True)
    return outline.shares(*(np.linspace(low, high, count + 1) for low, high, count in sides))
