"""What every recovery provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, as_numpy, finite_array, optional, require
from torchhawkes.core.parameters import quantities
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.terms import Ages, Gain, Term
from torchhawkes.ops import Queries
from torchhawkes.ops.precision import add_by, take

MAX_STEPS = 1000


def _ages(name: str, value: Any) -> Tensor:
    ages = np.atleast_1d(finite_array(name, value))
    if ages.ndim > 2 or not 0 < len(ages) < MAX_STEPS:
        raise ValueError(f"ages has shape {list(ages.shape)}. Give 1 to {MAX_STEPS - 1} of them.")
    is_rising = (np.diff(ages, axis=0, prepend=0) >= 0) & (ages > 0)
    require(name, ages, is_rising, "They must be positive, and rise.")
    return torch.from_numpy(ages)


def _table(name: str, value: Any) -> Tensor:
    return torch.from_numpy(finite_array(name, value))


class Recovery(Part, ABC):
    """The base of all recoveries: a factor on λ, by the age of the type's own last event.

    A factor below one at small ages is a refractory period. With no excitation, the model is a
    renewal process. The factor moves in B steps, so its integrals are exact. The last step goes on
    for ever, and also holds before a type's first event. A subclass needs only `levels`.

    Args:
        ages: ``[B - 1]`` or ``[B - 1, D]``, the ages at which the factor steps.
        shares: ``[B, D]``, the share of the time that each type spends in each step. The factors
            are scaled to a mean of one over those, so that the baseline and the weights keep their
            meaning. A fit sets them, if it chooses the factors' start too.
        overlaps: ``[B, D, D, K]``, the share of each weight's response that fell in each of the
            target's steps, in the latest fit. With those, the branching matrix counts the children
            that the factor lets through.

    Example:
        >>> dead = th.recovery.Piecewise(ages=[0.5], factors=[0.0])
        >>> isinstance(dead, th.recovery.Recovery), dead.at([0.2, 0.7]).tolist()
        (True, [[0.0], [1.0]])
    """

    defining: ClassVar[tuple[str, ...]] = ("levels",)
    checks: ClassVar[dict[str, Check]] = {
        "ages": optional(_ages),
        **dict.fromkeys(("shares", "overlaps"), optional(_table)),
    }
    ages: Any  # these three are checked and converted when they are set
    shares: Any
    overlaps: Any

    def __init__(
        self,
        ages: ArrayLike | None = None,
        shares: ArrayLike | None = None,
        overlaps: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.ages, self.shares, self.overlaps = ages, shares, overlaps

    @abstractmethod
    def levels(self) -> Tensor:
        """``[B, D]``, the factor in each step, before it is scaled by the ``shares``."""

    def factors_by_step(self) -> Tensor:
        """``[B, D]``, the factor in each step."""
        levels = self.levels()
        return levels if self.shares is None else levels / (self.shares.to(levels) * levels).sum(0)

    def at(self, ages: ArrayLike) -> Tensor:
        """Return each type's factor at these ages, as ``[len(ages), D]``."""
        factors = self.factors_by_step()
        asked = torch.from_numpy(finite_array("ages", ages).reshape(-1, 1, 1))
        steps = (self.edges(factors.shape[1]) < asked).sum(2)
        return factors.gather(0, steps.to(factors.device))

    def edges(self, num_types: int) -> Tensor:
        """``[D, B - 1]``, the ages."""
        if self.ages is None:
            raise ValueError("The ages are set by a fit. Give ages, or model.initialize(events).")
        return self.ages.view(len(self.ages), -1).T.expand(num_types, -1)

    def reach(self) -> float:
        """The age from which the factor stays the same."""
        return 0.0 if self.ages is None else self.ages.max().item()

    def gain(self, events: Events) -> Gain:
        """The factor within the windows of ``events``."""
        ages, cells, at_events = self._cut(events)
        factors = self.factors_by_step().flatten()
        return Gain(ages, take(factors, cells), take(factors, at_events))

    def _cut(self, events: Events) -> tuple[Ages, Tensor, Tensor]:
        """The pieces, and the flat places in ``[B, D]`` of those and of the events."""

        def build() -> tuple[Ages, Tensor, Tensor]:
            every = torch.arange(len(events), device=events.device)
            ages = Ages(events, every, events.types, edges.to(events.device))
            cells = ages.steps * events.num_types + ages.rows
            return ages, cells, cells[ages.of(Queries.of(events))]

        edges = self.edges(events.num_types)
        return events.remember("recovery", as_numpy(edges).tobytes(), build)

    def bind(self, num_types: int) -> None:
        """Take on the shape that a model needs."""
        if self.ages is not None and self.ages.shape[1:] not in [(), (num_types,)]:
            size = len(self.ages)
            raise ValueError(
                f"ages has shape {list(self.ages.shape)}. Give [{size}] or [{size}, {num_types}]."
            )

    def start(self, events: Events) -> None:
        """Prepare for a fit, from each step's rate if nothing were triggered."""
        ages, cells, at_events = self._cut(events)
        size = (len(self.ages) + 1) * events.num_types
        exposure = add_by(ages.widths, cells, size).view(-1, events.num_types)
        counts = add_by(events.scored.double(), at_events, size).view_as(exposure)
        expected = exposure * events.counts.clamp(min=1) / events.duration
        if self.shares is None and not any(own.is_set for own in quantities(self).values()):
            self.shares = exposure / events.duration
        self.start_from((counts + 0.5) / (expected + 0.5), counts + 0.5)

    def start_from(self, factors: Tensor, counts: Tensor) -> None:
        """Choose a start from rough ``factors`` that rest on ``counts``, ``[B, D]`` each."""

    def passed(self, weights: Tensor) -> Tensor:
        """``weights``, each times the mean factor that its response meets, if that is known."""
        if self.overlaps is None or self.overlaps.shape[1:] != weights.shape:
            return weights
        return weights * torch.einsum(
            "bi,bijk->ijk", self.factors_by_step(), self.overlaps.to(weights)
        )

    @torch.no_grad()
    def conclude(self, events: Events, response: Callable[[Tensor], Term], like: Tensor) -> None:
        """Set `overlaps`. ``response`` sums the kernel with any weights that are ``like`` these."""
        ages, cells, _ = self._cut(events)
        count, columns = len(like), []
        for unit in torch.eye(like[0].numel()).to(like):
            totals = response(unit.view_as(like[0]).expand_as(like)).accumulated(ages.queries)
            masses = ages.across(*totals.tensor_split([len(cells)])).clamp(min=0)
            columns.append(add_by(masses, cells, (len(self.ages) + 1) * count))
        masses = torch.stack(columns, 1).view(-1, *like.shape)
        self.overlaps = masses / masses.sum(0).clamp(min=1e-300)

    def summary(self) -> str:
        """The age at which the factor first reaches one half, in a sentence."""
        factors = self.factors_by_step().detach().cpu()
        steps, types = (factors >= 0.5).int().argmax(0), torch.arange(factors.shape[1])
        if not len(ages := self.edges(len(types))[types, steps - 1][steps > 0]):
            return ""
        span = " to ".join(dict.fromkeys(f"{x:.2g}" for x in map(float, ages.aminmax())))
        which = f", in {len(ages)} of the {len(types)} types" * (len(types) > 1)
        return (
            f"After an event, its type's rate is under half its mean for a time of {span}{which}."
        )
