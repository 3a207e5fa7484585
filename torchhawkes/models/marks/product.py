"""The effects of several marks at once."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import Check, finite_array, optional
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.marks.base import Impact, pooled

LAW_SIZE = 2**16  # cells, for all the marks together


class Product(Impact):
    """The effects of several marks, multiplied. ``a * b`` makes one too.

    Its marks are ``[..., P]``, and ``impact[n]`` is the n-th effect. The first mark is the one that
    a spread in space grows with, and that forecasts take as the magnitude.

    A fit keeps the marks' joint law, so simulations and the branching ratio allow for marks that go
    together. They are drawn apart before a fit, or if one has a law by formula, as magnitudes do.

    Args:
        *impacts: One for each mark.
        joint: ``[P + 1, n]``, marks and their probabilities. A fit sets it.

    Example:
        >>> size = th.marks.Power("size", reference=1.0, slope=0.5)
        >>> both = size * th.marks.Categorical("venue", ["lit", "dark"], factors=[0.25])
        >>> trades = th.Events([1.0, 2.0], marks={"size": [4, 9], "venue": ["dark", "lit"]})
        >>> both(both.column(trades)).round(decimals=6).tolist()
        [0.5, 3.0]
    """

    family = "product"
    checks: ClassVar[dict[str, Check]] = {
        "joint": optional(lambda name, x: torch.from_numpy(finite_array(name, x)))
    }
    variable = ("joint",)
    joint: Any  # checked and converted when it is set

    def __init__(self, *impacts: Impact, joint: ArrayLike | None = None) -> None:
        Part.__init__(self)
        if len(impacts) < 2 or not all(isinstance(x, Impact) and not x.is_surface for x in impacts):
            raise ValueError("Product takes two or more of th.marks, other than RKHS.")
        for number, member in enumerate(x for own in impacts for x in own.members()):
            self.add_module(str(number), member)
        if len(set(self.names)) < sum(len(own.names) for own in impacts):
            raise ValueError(f"A mark comes twice among {self.names}. Give each one effect.")
        self.joint = joint

    def __iter__(self) -> Iterator[Impact]:
        return (own for own in self.children() if isinstance(own, Impact))

    def __getitem__(self, number: int) -> Impact:
        return self.members()[number]

    def members(self) -> list[Impact]:
        return list(self)

    def arguments(self) -> dict[str, Any]:
        return {"impacts": list(self), "joint": self.joint}

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> Any:
        return cls(*arguments.pop("impacts"), **arguments)

    def forward(self, marks: Tensor) -> Tensor:
        """κ for each row of marks."""
        return functools.reduce(torch.mul, (own(marks[..., n]) for n, own in enumerate(self)))

    def of_table(self, marks: Tensor) -> Tensor:
        return self(marks)

    def column(self, events: Events) -> Tensor:
        """Return the marks of each of ``events``, as ``[N, P]``."""
        return torch.stack([own.column(events) for own in self], 1)

    def encode(self, marks: Sequence[Any]) -> Tensor:
        if any(np.shape(own) != (len(self.names),) for own in marks):
            raise ValueError(f"mark must list a value for each of {self.names}.")
        columns = zip(self, zip(*marks, strict=True), strict=True)
        return torch.stack([own.encode(column) for own, column in columns], 1)

    def labels(self) -> dict[str, list[str] | None]:
        return {name: labels for own in self for name, labels in own.labels().items()}

    def start(self, events: Events) -> None:
        for own in self:
            own.start(events)
        marks = self.column(events).cpu()
        cells = [own.cells(x, self._side()) for own, x in zip(self, marks.T, strict=True)]
        self.joint = pooled(marks, torch.ones_like(marks[:, 0]), torch.stack(cells, 1))

    def distribution(self) -> Tensor:
        """``[P + 1, n]``, the marks that new events get, and their probabilities."""
        if not self._is_apart():
            return self.joint
        whole = [(own, own.distribution()) for own in self]
        laws = [pooled(x[:1].T, x[1], own.cells(x[0], self._side())) for own, x in whole]
        marks, shares = (torch.cartesian_prod(*(law[row] for law in laws)) for row in (0, 1))
        return torch.cat([marks.T, shares.prod(1)[None]])

    def mean(self) -> Tensor:
        if not self._is_apart():
            return super().mean()
        return functools.reduce(torch.mul, (own.mean() for own in self))

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        if self._is_apart():
            return np.stack([own.draw(rng, count) for own in self], 1)
        law = self.joint.numpy()
        return law[:-1, rng.choice(law.shape[1], count, p=law[-1] / law[-1].sum())].T

    def conclude(self, events: Events) -> None:
        for own in self:
            own.conclude(events)

    def summary(self) -> str:
        return " ".join(filter(None, (own.summary() for own in self)))

    def extra_repr(self) -> str:
        return ""

    def _side(self) -> int:
        return max(2, round(LAW_SIZE ** (1 / len(self.names))))

    def _is_apart(self) -> bool:
        return self.joint is None or any(own.has_formula for own in self)


Impact._product = Product
