"""What every mark's effect provides."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import Check, finite_array, finite_number, optional, positive_number
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.data.marks import mark_column
from torchhawkes.ops import Sources

LAW_SIZE = 4096


def _law(name: str, value: Any) -> Tensor:
    return torch.from_numpy(finite_array(name, value).reshape(2, -1))


class Impact(Part, ABC):
    """The base of all effects of a mark: the factor κ by which it scales an event's children.

    A subclass needs only `forward`. Effects of several marks multiply: see `Product`.

    Losses take the marks as given, and do not score them. A simulation draws them independently,
    and the branching matrix averages over them. Both use the law that the latest fit set, which is
    by default that of its marks, unless ``rate`` is given.

    Args:
        name: The key in ``events.marks``.
        reference: The mark from which `excess` counts. None means the smallest in the first fit.
        rate: Marks exceed the reference by an exponential variable with this rate, cut where 1e-9
            of it is left. Before any fit it is ln 10: Gutenberg and Richter's law with b = 1.
        law: ``[2, n]``, marks and their probabilities. A fit sets it.

    Example:
        >>> class Doubling(th.marks.Impact):
        ...     def forward(self, marks):
        ...         return 2 ** self.excess(marks)
        >>> Doubling("size", reference=1.0)(torch.tensor([1.0, 4.0])).tolist()
        [1.0, 8.0]
    """

    defining: ClassVar[tuple[str, ...]] = ("forward",)
    checks: ClassVar[dict[str, Check]] = {
        "reference": optional(finite_number),
        "rate": optional(positive_number),
        "law": optional(_law),
    }
    variable: ClassVar[tuple[str, ...]] = ("law",)
    neutral: ClassVar[float] = 0.0  # stands in for a reference that is left to the data
    _product: ClassVar[Any]
    law: Any  # checked and converted when it is set

    def __init__(
        self,
        name: str,
        reference: float | None = None,
        rate: float | None = None,
        law: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.name, self.reference, self.rate, self.law = str(name), reference, rate, law
        self.excess(torch.zeros(0))  # which checks the reference

    @abstractmethod
    def forward(self, marks: Tensor) -> Tensor:
        """Return the factor κ for each of ``marks``, in their shape."""

    def __mul__(self, other: "Impact") -> "Impact":
        return self._product(self, other)

    def members(self) -> list["Impact"]:
        """The effects that it is a product of, or else itself alone."""
        return [self]

    @property
    def main(self) -> "Impact":
        """The effect of its first mark."""
        return self.members()[0]

    @property
    def names(self) -> list[str]:
        """Those of its marks."""
        return [own.name for own in self.members()]

    def labels(self) -> dict[str, list[str] | None]:
        """For each of its marks that has categories, their labels once those are known."""
        return {}

    def encode(self, marks: Sequence[Any]) -> Tensor:
        """Some marks as a user writes them, in the form of `column`."""
        return torch.tensor([finite_number("mark", own) for own in marks], dtype=torch.float64)

    def of_table(self, marks: Tensor) -> Tensor:
        """κ for each row of ``marks``, which has a column for each of its `names`."""
        return self(marks[:, 0])

    def of_sample(self, events: Events, index: Tensor) -> Tensor:
        """κ of these events. Unlike `forward`, it may rely on the checks of an earlier call."""
        return self(self.column(events).index_select(0, index))

    def sources(self, events: Events) -> Sources | None:
        """κ as a factor in a windowed sum. This general version evaluates it for every event."""
        return Sources.scaled(self(self.column(events)))

    def scaled(self, weights: Tensor, mark: Tensor) -> Tensor:
        """The adjacency's ``weights`` for an event with this one mark."""
        return weights * self(mark)

    def origin(self) -> float:
        """The reference, or what stands in for it."""
        if self.reference is None:
            self.require_loaded("reference", "reference=, the smallest mark in the fitted events")
        return self.neutral if self.reference is None else self.reference

    def start(self, events: Events) -> None:
        """Prepare for a fit."""
        marks = self.column(events).cpu()
        self.settle(marks.min().item(), marks.max().item())
        values, counts = marks.unique(return_counts=True)
        self.law = pooled(values[:, None], counts.double(), self.cells(values, LAW_SIZE))

    def cells(self, marks: Tensor, size: int) -> Tensor:
        """For each of these marks, one of up to ``size`` cells, within which κ is much the same."""
        excess = self.excess(marks)
        return (
            ((excess - excess.min()) / (excess.max() - excess.min()) * (size - 1))
            .nan_to_num()
            .long()
        )

    @property
    def has_formula(self) -> bool:
        """Whether the law of its marks is another than that of the fitted ones."""
        return self.rate is not None

    def excess(self, marks: Tensor) -> Tensor:
        """How far each mark lies above the reference."""
        return marks - self.origin()

    def mark_at(self, excess: Tensor) -> Tensor:
        """The inverse of `excess`."""
        return excess + self.origin()

    def column(self, events: Events) -> Tensor:
        """Return this part's mark for each of ``events``, as ``[N]``."""
        return mark_column(events, self.name)

    def distribution(self) -> Tensor:
        """``[2, n]``, the marks that new events get, and their probabilities."""
        if self.law is not None and self.rate is None:
            return self.law
        if self._lacks_settings and self.rate is None:
            warnings.warn(
                "The state_dict is from release 0.1, which left out the law of the marks, so b = 1 "
                "stands in for it. Call model.initialize(events) with the fitted events.",
                stacklevel=2,
            )
        scaled = (torch.arange(LAW_SIZE, dtype=torch.float64) + 0.5) * (math.log(1e9) / LAW_SIZE)
        marks = self.mark_at(scaled / (self.rate or math.log(10)))
        return torch.stack([marks, (-scaled).softmax(0)])

    def mean(self) -> Tensor:
        """The mean of κ."""
        strengths, shares = self.strengths()
        return strengths @ shares.to(strengths)

    def strengths(self) -> tuple[Tensor, Tensor]:
        """The κ of each of the marks in `distribution`, and its probability."""
        law = self.distribution()
        return self.of_table(law[:-1].T.to(next(self.buffers(), law).device)), law[-1]

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        """Draw ``count`` marks from `distribution`, with NumPy's generator ``rng``."""
        marks, shares = self.distribution().numpy()
        return marks[rng.choice(len(marks), count, p=shares / shares.sum())]

    def conclude(self, events: Events) -> None:
        """After a fit, settle what depends on its estimates, and warn of what would bias them."""

    def summary(self) -> str:
        """What a fit has found about the law of the marks, if anything, in a sentence or two."""
        return ""

    def settle(self, low: float, high: float) -> None:
        """Set what was left to the range of the marks."""
        self.reference = low if self.reference is None else self.reference

    def extra_repr(self) -> str:
        return f"name={self.name!r}, reference={self.reference}"


def pooled(marks: Tensor, weights: Tensor, cells: Tensor) -> Tensor:
    """``[P + 1, n]``, the mean of ``marks``, ``[N, P]``, in each of their cells, and its share."""
    found = np.unique(cells.numpy(), True, True, axis=0 if cells.ndim > 1 else None)
    firsts, bins = (torch.from_numpy(own.ravel()) for own in found[1:])
    totals = torch.bincount(bins, weights)
    # About one of the cell's own marks, so that equal ones stay exactly as they are.
    some = marks[firsts]
    apart = torch.zeros_like(some).index_add_(0, bins, (marks - some[bins]) * weights[:, None])
    return torch.cat([some.T + apart.T / totals.clamp(min=1e-300), totals[None] / totals.sum()])
