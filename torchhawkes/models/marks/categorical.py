"""An effect for each category of a mark."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, as_numpy, finite_array, optional
from torchhawkes.core.parameters import Positive
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.data.marks import require_mark
from torchhawkes.models.marks.base import Impact
from torchhawkes.ops.precision import take

MAX_CATEGORIES = 1000
RANGE = (1e-4, 1e4)  # of a factor


def _label(value: Any) -> str:
    return value if isinstance(value, str) else f"{float(value):.15g}"


def _categories(name: str, values: Any) -> list[str]:
    labels = [_label(own) for own in values] if not isinstance(values, str) else []
    if not 2 <= len(set(labels)) == len(labels) <= MAX_CATEGORIES:
        raise ValueError(f"{name} must list 2 to {MAX_CATEGORIES} labels, each of them once.")
    return labels


class Categorical(Impact):
    """Each category of a mark, such as a trade's venue, has its own factor on an event's effect.

    The mark may be text, or numbers that stand for categories. The first category has κ = 1. A
    simulation draws categories as often as the latest fit saw them.

    Args:
        name: The key in ``events.marks``.
        categories: Their labels. None takes those of the first fit, with the commonest first.
        factors: A number, or one for each category after the first. None leaves them to the data.
        learn: False holds the factors fixed.
        shares: How often each category comes. A fit sets them, and until then they are equal.

    Example:
        >>> impact = th.marks.Categorical("venue", ["lit", "dark"], factors=[0.25])
        >>> trades = th.Events([1.0, 2.0], marks={"venue": ["dark", "lit"]})
        >>> impact(impact.column(trades)).tolist()
        [0.25, 1.0]
    """

    family = "categorical"
    checks: ClassVar[dict[str, Check]] = {"categories": optional(_categories)}
    categories: Any  # checked and converted when it is set
    factors = Natural("For each category after the first.")

    def __init__(
        self,
        name: str,
        categories: Sequence[Any] | None = None,
        factors: ArrayLike | None = None,
        learn: bool = True,
        shares: ArrayLike | None = None,
    ) -> None:
        super().__init__(name, reference=0.0)
        self._factors = Positive("factors", factors, 1.0, learn, limits=RANGE)
        self._factors.describe(axes="category")
        if categories is None and (self.factors.ndim or shares is not None):
            raise ValueError("Give the categories that these factors or shares belong to.")
        self.categories = categories
        self.fix("reference", "rate", learn=bool(learn))
        if shares is not None:
            given = finite_array("shares", shares)
            if given.shape != (len(self.categories),) or (given < 0).any() or not given.any():
                raise ValueError(f"shares must be {len(self.categories)} numbers, none negative.")
            self.law = np.stack([np.arange(len(given)), given / given.sum()])

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "categories" and value is not None:
            self._factors.spread_over((len(self.categories) - 1,))

    @property
    def shares(self) -> Tensor | None:
        """How often each category comes, once that is known."""
        return None if self.law is None else self.law[1]

    def forward(self, marks: Tensor) -> Tensor:
        """κ for each of the categories with these indices."""
        factors = torch.nn.functional.pad(self.factors.view(-1), (1, 0), value=1.0)
        return take(factors, marks.long().flatten().to(factors.device)).view(marks.shape)

    def column(self, events: Events) -> Tensor:
        """Return the index of each event's category, as ``[N]``."""

        def build() -> Tensor:
            labels, index = self._labels(events)
            return self.encode(labels).to(events.device)[index]

        return events.remember(f"categories of {self.name}", list(self._known()), build)

    def encode(self, marks: Sequence[Any]) -> Tensor:
        places = {label: float(n) for n, label in enumerate(self._known())}
        if unseen := [own for own in map(_label, marks) if own not in places]:
            raise ValueError(
                f"The mark {self.name!r} has the category {unseen[0]!r}, which the model has not "
                f"seen. It knows {self.categories[:10]}. Leave those events out, or fit a new "
                "model to events that have it."
            )
        return torch.tensor([places[_label(own)] for own in marks], dtype=torch.float64)

    def labels(self) -> dict[str, list[str] | None]:
        return {self.name: self.categories}

    def entry_names(self) -> dict[str, list[str]]:
        return {"category": self._known()[1:]}

    def cells(self, marks: Tensor, size: int) -> Tensor:
        return marks.long()

    def distribution(self) -> Tensor:
        index = torch.arange(len(self._known()), dtype=torch.float64)
        return torch.stack([index, 0 * index + 1 / len(index)]) if self.law is None else self.law

    def settle(self, low: float, high: float) -> None:
        """Categories have no range."""

    def start(self, events: Events) -> None:
        if self.categories is None:
            labels, index = self._labels(events)
            if not 2 <= len(labels) <= MAX_CATEGORIES:
                raise ValueError(
                    f"The mark {self.name!r} has {len(labels):,} distinct values, and categories "
                    f"need 2 to {MAX_CATEGORIES}. For a size, use th.marks.Exponential."
                )
            self.categories = [labels[n] for n in (-index.bincount()).argsort(stable=True)]
        counts = as_numpy(self.column(events).long().bincount(minlength=len(self.categories)))
        self.law = np.stack([np.arange(len(counts)), counts / counts.sum()])
        self._factors.start(self.factors)

    def summary(self) -> str:
        if self.law is None:
            return ""
        pairs = list(zip(self.categories, self.law[1].tolist(), strict=True))[:5]
        listed = ", ".join(f"{label!r} {share:.0%}" for label, share in pairs)
        return f"The categories of {self.name!r} come in these shares: {listed}."

    def extra_repr(self) -> str:
        return f"name={self.name!r}"

    def _known(self) -> list[str]:
        if self.categories is None:
            raise ValueError("The categories are set by a fit. Give them, or fit the model first.")
        return self.categories

    def _labels(self, events: Events) -> tuple[list[str], Tensor]:
        """Those that the events have, and each event's index among them."""
        values, index = require_mark(events, self.name).unique(return_inverse=True)
        if self.name in events.categories:
            return [events.categories[self.name][n] for n in values.long().tolist()], index
        return [_label(own) for own in values.tolist()], index
