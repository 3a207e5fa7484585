"""Baselines that multiply and add."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from torch import Tensor

from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.baselines.base import Baseline
from torchhawkes.models.baselines.segments import Merged, Segments


class Composed(Baseline):
    """Several baselines, joined at every moment. It changes wherever one of them does."""

    joins: ClassVar[Callable[[Tensor, Tensor], Tensor]]
    is_direct = False

    def __init__(self, *baselines: Baseline) -> None:
        Part.__init__(self)
        name = type(self).__name__
        if len(baselines) < 2 or not all(isinstance(own, Baseline) for own in baselines):
            raise ValueError(f"{name} takes two or more baselines, such as th.baselines.Smooth().")
        if any(own.has_roots for own in baselines):
            raise ValueError(f"A {name} takes no Zero baseline. Use that alone, or leave it out.")
        flat = [x for own in baselines for x in (own if type(own) is type(self) else [own])]
        for number, own in enumerate(flat):
            self.add_module(str(number), own)
        if len(set(map(id, self.members()))) < sum(len(own.members()) for own in flat):
            raise ValueError(f"{name} has the same baseline twice. Build each one separately.")

    def __iter__(self) -> Iterator[Baseline]:
        return (own for own in self.children() if isinstance(own, Baseline))

    def __getitem__(self, number: int) -> Baseline:
        return list(self)[number]

    def arguments(self) -> dict[str, Any]:
        return {"baselines": list(self)}

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> Any:
        return cls(*arguments["baselines"])

    def members(self) -> list[Baseline]:
        return [member for own in self for member in own.members()]

    def stamp(self, values: bool = False) -> tuple[Any, ...]:
        return *super().stamp(values), *(own.stamp(values) for own in self)

    @property
    def rate(self) -> Tensor:  # type: ignore[override]
        """``[D]``, its `typical` rates. Each of its baselines has its own."""
        return self.typical()

    @property
    def quantity(self) -> Any:
        raise ValueError("This trainer cannot set a product or a sum of baselines. Use Newton.")

    @property
    def is_cyclic(self) -> bool:  # type: ignore[override]
        changing = [own for own in self if own.num_levels > 1]
        return bool(changing) and all(own.is_cyclic for own in changing)

    @property
    def num_levels(self) -> int:
        return math.prod(own.num_levels for own in self)

    @property
    def num_rates(self) -> int:
        return 1 + sum(own.num_rates - 1 for own in self)

    def levels(self) -> Tensor:
        raise ValueError(f"A {type(self).__name__} has no table of levels. Use at(times).")

    def piece_at(self, times: Tensor) -> Tensor:
        raise TypeError("Only the members of a product or a sum number their pieces.")

    def left_edge(self, pieces: Tensor) -> Tensor:
        return self.piece_at(pieces)

    def segments(self, events: Events) -> Segments:
        return Merged([own.segments(events) for own in self], events)

    def levels_on(self, steps: Any) -> Tensor:
        tables = [own.levels_on(part) for own, part in zip(self, steps.parts, strict=True)]
        return self._joined(steps.spread(tables))

    def at(self, times: ArrayLike) -> Tensor:
        return self._joined([own.at(times) for own in self])

    def typical(self) -> Tensor:
        return self._joined([own.typical() for own in self])

    def observed(self, data: Any) -> Any:
        return functools.reduce(lambda so_far, own: own.observed(so_far), self, data)

    def cut(self, start: float, end: float) -> None:
        for own in self:
            own.cut(start, end)

    def choose(self, choice: Any) -> None:
        for own in self:
            own.choose(choice)

    def bind(self, num_types: int) -> None:
        for own in self:
            own.bind(num_types)
            own.disown_roles()

    def _joined(self, tables: list[Tensor]) -> Tensor:
        return functools.reduce(type(self).joins, tables)


class Product(Composed):
    """Baselines that multiply, such as a day, a week and a drift. ``a * b`` makes one too.

    The first gives the rate, and the others are factors on it. Only their ratios matter, so a fit
    holds the one that starts largest in each, at about one. ``baseline[n]`` is the n-th baseline.

    Args:
        *baselines: Any but `Zero`, with at most one `Sum` and one hidden level. A sum gives the
            rate wherever it stands.

    Example:
        >>> day = th.baselines.Periodic(1, bins=2, rate=[1.0, 3.0])
        >>> week = th.baselines.Periodic(7, bins=7, rate=[1, 1, 1, 1, 1, 0.5, 0.5])
        >>> th.Hawkes(1, baseline=day * week).baseline.at([0.7, 5.7]).tolist()
        [[3.0], [1.5]]
    """

    family = "product"
    joins = operator.mul

    def __init__(self, *baselines: Baseline) -> None:
        super().__init__(*baselines)
        if len(sums := [own for own in self if isinstance(own, Composed)]) > 1:
            raise ValueError("A Product takes one Sum at most. Multiply the sums out.")
        if sum(own.hidden is not None for own in self) > 1:
            raise ValueError("A Product takes one hidden level at most: Latent or BySequence.")
        for own in self:
            if own not in sums:
                own.relate(is_factor=own is not (sums or self)[0])

    @property
    def hidden(self) -> Any:
        return next((own.hidden for own in self if own.hidden is not None), None)

    def degree(self) -> int:
        return sum(own.degree() for own in self)

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        for own in self:
            own.start(events, rates, share)

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        return math.prod(own.profile(events, rates, sample) for own in self)


class Sum(Composed):
    """Baselines that add, as independent sources of events do. ``a + b`` makes one too.

    Args:
        *baselines: Any but `Zero` and the hidden levels, which multiply a whole sum instead.

    Example:
        >>> shifts = th.baselines.Periodic(1, bins=2, rate=[0.0, 3.0])
        >>> both = shifts + th.baselines.Piecewise([10.0], rate=[1.0, 2.0])
        >>> th.Hawkes(1, baseline=both).baseline.at([0.7, 12.2]).tolist()
        [[4.0], [2.0]]
    """

    family = "sum"
    joins = operator.add

    def __init__(self, *baselines: Baseline) -> None:
        super().__init__(*baselines)
        if any(own.hidden is not None for own in self):
            raise ValueError(
                "A hidden level multiplies the whole baseline. Write (a + b) * Latent(), say."
            )

    def degree(self) -> int:
        return max(own.degree() for own in self)

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        for own in self:
            own.start(events, rates, share / len(self._modules))

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        return sum(own.profile(events, rates, sample) for own in self) / len(self._modules)


Baseline._product, Baseline._sum = Product, Sum
