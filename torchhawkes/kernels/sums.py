"""Sums of kernels of different families."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import Block, Indices, Kernel, flat
from torchhawkes.kernels.forms import Form, Table


class Sum(Kernel):
    """A kernel that has the components of several kernels, one after another.

    Use it for a response with several parts, such as a quick one and a delayed one. The adjacency
    gives each component its own weight. ``a + b`` makes a sum too, and ``kernel[n]`` is its n-th
    kernel.

    Args:
        *kernels: The kernels, of any families.

    Example:
        >>> quick = th.kernels.Exponential(decay=[1.0, 5.0])
        >>> kernel = quick + th.kernels.Gaussian(mean=3.0, std=0.5)
        >>> kernel.components, kernel[1].mean.tolist()
        (3, [3.0])
    """

    family = "sum"

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise ValueError(f"Sum takes one or more kernels, not {kernels!r}.")
        members = [member for kernel in kernels for member in summands(kernel)]
        if len(set(map(id, members))) < len(members):
            raise ValueError("Sum has the same kernel twice. Build each one separately.")
        for number, member in enumerate(members):
            self.add_module(str(number), member)

    @property
    def per_pair(self) -> bool:  # type: ignore[override]
        return any(member.per_pair for member in self)

    def arguments(self) -> dict[str, Any]:
        return {"kernels": list(self)} if self.is_built_in else super().arguments()

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> Any:
        return cls(*arguments.pop("kernels", ()), **arguments)

    def __iter__(self) -> Iterator[Kernel]:
        return (child for child in self.children() if isinstance(child, Kernel))

    def __getitem__(self, number: int) -> Kernel:
        return list(self)[number]

    @property
    def components(self) -> int:
        return sum(member.components for member in self)

    def runs(self) -> list[tuple[Kernel, slice]]:
        """Each kernel, and where its components lie among all."""
        ends = list(itertools.accumulate(member.components for member in self))
        return [(m, slice(end - m.components, end)) for m, end in zip(self, ends, strict=True)]

    def contained(self) -> list[tuple[Kernel, list[int]]]:
        found, every = [], range(self.components)
        for left_out, run in self.runs() if len(self.runs()) > 1 and self.is_built_in else ():
            rest = [copy.deepcopy(member) for member in self if member is not left_out]
            places = [k for k in every if k not in every[run]]
            found.append((Sum(*rest) if len(rest) > 1 else rest[0], places))
        return found

    def take_shapes(self, other: Any, components: list[int]) -> None:
        members = (member for member, run in self.runs() if run.start in components)
        for member, theirs in zip(members, summands(other), strict=True):
            member.load_state_dict(theirs.state_dict())

    def bind(self, num_types: int, components: int | None) -> None:
        for member in self:
            member.bind(num_types, None)

    def density(self, lags: ArrayLike) -> Tensor:
        return _joined([self._lifted(member, member.density(lags)) for member in self])

    def cdf(self, lags: ArrayLike) -> Tensor:
        return _joined([self._lifted(member, member.cdf(lags)) for member in self])

    def emitted(self, lags: Tensor, sources: Tensor) -> Tensor:
        return _joined([member.emitted(lags, sources) for member in self])

    def overshoot(self, lags: Tensor) -> Tensor:
        return _joined([member.overshoot(lags) for member in self])

    def densities(self) -> Form | Table:
        raise TypeError("A Sum has no form of its own. Each of its kernels has one.")

    survivals = densities

    def overlaps(self) -> list[Block] | None:
        blocks = []
        for (later, rows), (earlier, columns) in itertools.product(self.runs(), repeat=2):
            if (forms := _overlap_forms(later, earlier)) is None:
                return None
            blocks += [Block(rows, columns, form) for form in forms]
        return blocks

    def window(self) -> Tensor:
        return flat(*(member.window() for member in self)).max()

    def inner_knots(self, end: float) -> Tensor:
        return flat(*(member.knots(end) for member in self))

    def kinks(self) -> Tensor:
        return flat(*(member.kinks() for member in self))

    def landmarks(self) -> Tensor:
        return flat(*(member.landmarks() for member in self))

    def check_squares(self) -> None:
        for member in self:
            member.check_squares()

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        return self.draw_among(1.0, rng, targets, sources, components)

    def most_mass(self, reach: float) -> float:
        return max(member.most_mass(reach) for member in self)

    def draw_among(
        self,
        mass: float,
        rng: np.random.Generator,
        targets: Indices,
        sources: Indices,
        components: Indices,
    ) -> NDArray[np.float64]:
        lags = np.empty(len(components))
        for member, run in self.runs():
            own = (components >= run.start) & (components < run.stop)
            given = (targets[own], sources[own], components[own] - run.start)
            lags[own] = member.draw_among(mass, rng, *given)
        return lags

    def _lifted(self, member: Kernel, values: Tensor) -> Tensor:
        return values[..., None, None, :] if self.per_pair and not member.per_pair else values


def summands(kernel: Kernel) -> list[Kernel]:
    """The kernels in a `Sum`, or else ``kernel`` alone."""
    return [member for member, _ in kernel.runs()]


def _joined(parts: list[Tensor]) -> Tensor:
    size = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*size, -1) for part in parts], -1)


def _overlap_forms(later: Kernel, earlier: Kernel) -> list[Form] | None:
    if later is not earlier:
        return later.cross_overlaps(earlier, True) or earlier.cross_overlaps(later, False)
    blocks = later.overlaps()
    return None if blocks is None else [block.form for block in blocks]


Kernel._sum = Sum
