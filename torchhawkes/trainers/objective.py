"""A loss as a function of one flat vector, for full-batch optimisers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchhawkes.checks import OutOfRange, as_numpy
from torchhawkes.data import Data, Store, Totals
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, store_sums
from torchhawkes.optim import Vector
from torchhawkes.optim.compass import compass
from torchhawkes.parameters import Positive, Quantity, learned, searched
from torchhawkes.trainers.checkpoint import Journal, Saver

PROBE = 1e-4
LEAST_CURVATURE = 1e-8


class Objective:
    """The loss over its natural scale, plus the penalty, in the model's ``raw`` parameters.

    Args:
        totals: If ``events`` is a shard, those of all the data. The loss is then its share.

    Attributes:
        lower, upper: The range of each entry.
        is_log: Which entries are logarithms.
        journal: Where evaluations are kept for a checkpoint.
    """

    def __init__(
        self,
        model: Hawkes,
        events: Data,
        loss: Loss,
        penalty: Penalty,
        totals: Totals | None = None,
    ) -> None:
        self.model, self.events, self.penalty = model, events, penalty
        self.loss = loss.for_training(not isinstance(events, Store) or events.num_pieces == 1)
        self.whole, self.journal = totals or events, Journal(Saver())
        self.parts, self.scale = learned(model), loss.scale(self.whole)
        self.size = loss.size(self.whole)
        self.raws = [part.raw for part in self.parts.values()]
        self.sizes = [raw.numel() for raw in self.raws]
        self.lower = flat([part.lower_bound() for part in self.parts.values()])
        self.upper = flat([part.upper_bound() for part in self.parts.values()])
        self.is_log = np.repeat([isinstance(p, Positive) for p in self.parts.values()], self.sizes)

    def read(self) -> Vector:
        return flat(self.raws).clip(self.lower, self.upper)

    @torch.no_grad()
    def write(self, point: Vector) -> None:
        for raw, piece in zip(self.raws, torch.from_numpy(point).split(self.sizes), strict=True):
            raw.copy_(piece.view_as(raw))

    def __call__(
        self, point: Vector, must_exist: bool = False, penalised: bool = True
    ) -> tuple[float, Vector]:
        """The value and the gradient at ``point``, which the model keeps.

        Where either does not exist the value is infinite, or with ``must_exist`` an error.
        """
        self.write(point)
        kind = "" if penalised else "plain"
        return self.journal.recall(point, lambda: self._evaluate(must_exist, penalised), kind)

    def _evaluate(self, must_exist: bool, penalised: bool) -> tuple[float, Vector]:
        try:
            value = self._loss()
            if self.penalty and penalised:
                value = value + self.penalty.of(self.model.adjacency)
            gradient = flat(list(torch.autograd.grad(value, self.raws, materialize_grads=True)))
            if not (value.isfinite() and np.isfinite(gradient).all()):
                raise OutOfRange(
                    f"The loss is {value} at the starting values. Leave them to the data."
                )
        except OutOfRange:
            if must_exist:
                raise
            return math.inf, np.zeros_like(self.lower)
        return value.item(), gradient

    def _loss(self) -> Tensor:
        total = store_sums.total(
            self.model, self.events, lambda own: self.loss.total(self.model, own)
        )
        return total / self.size / self.scale

    def unpenalised(self, point: Vector) -> tuple[float, Vector]:
        return self(point, penalised=False)

    @torch.no_grad()
    def penalty_at(self, point: Vector) -> float:
        self.write(point)
        return self.penalty.of(self.model.adjacency).item()

    def piece(self, name: str) -> slice:
        """Where a parameter lies in the vector."""
        number = list(self.parts).index(name)
        return slice(sum(self.sizes[:number]), sum(self.sizes[: number + 1]))

    def name_of(self, entry: int) -> str:
        return list(self.parts)[np.searchsorted(np.cumsum(self.sizes), entry, side="right")]

    @torch.no_grad()
    def search(self, tick: Callable[[], object], kinks: bool) -> float:
        """Move the parameters that have no gradient to better values, and return the gain.

        With ``kinks``, try the kernel's others too: its corners put kinks in the loss.
        """
        moved = [(part, 0.5 / self.events.num_scored) for part in searched(self.model).values()]
        shapes = learned(self.model.kernel).values() if kinks else []
        tried = [*moved, *((part, 0.01) for part in shapes if isinstance(part, Quantity))]
        return sum(self._search(part, finest, tick) for part, finest in tried)

    def _search(self, part: Quantity, finest: float, tick: Callable[[], object]) -> float:
        raw, origin, bounds = part.raw, part.raw.clone(), (part.lower_bound(), part.upper_bound())

        def cost(offsets: Vector) -> float:
            raw.copy_((origin + torch.from_numpy(offsets).view_as(raw).to(raw)).clamp(*bounds))
            tick()
            try:
                return self._loss().item()
            except OutOfRange:
                return math.inf

        before = cost(np.zeros(raw.numel()))
        return before - cost(compass(cost, np.full(raw.numel(), finest))[0])

    def natural_steps(
        self,
        point: Vector,
        gradient: Vector,
        function: Callable[[Vector], tuple[float, Vector]] | None = None,
    ) -> Vector:
        """For each entry, a step that changes the objective, or ``function``, by about one half.

        The losses separate by target type, so one finite difference for each tensor, along
        random signs, measures the mean curvature in all of its rows.
        """
        rng, steps = np.random.default_rng(0), np.empty_like(point)
        for name, part in self.parts.items():
            piece, shape = self.piece(name), self._shape_within_rows(name)
            direction = np.zeros_like(point)
            direction[piece] = shape * rng.choice([-1, 1], len(shape))
            probed = point + PROBE * direction
            direction = np.where(
                (probed < self.lower) | (probed > self.upper), -direction, direction
            )
            change = ((function or self)(point + PROBE * direction)[1] - gradient) / PROBE
            # A user's own module has no rows by type, and some of its entries have no effect.
            rows = len(part.raw) if part.raw.ndim and isinstance(part, Quantity) else 1
            curvature = np.abs((direction * change)[piece].reshape(rows, -1).mean(1))
            least = LEAST_CURVATURE if isinstance(part, Quantity) else 1e-3
            curvature = np.nan_to_num(curvature, nan=1.0, posinf=1.0).clip(min=least)
            steps[piece] = shape * np.repeat(curvature**-0.5, len(shape) // rows)
        return steps

    def _shape_within_rows(self, name: str) -> Vector:
        """Relative step sizes within a row: the busier a type, the stiffer its entries."""
        raw, steps = self.parts[name].raw, self.whole.counts.clamp(min=1).double().rsqrt()
        if name == "baseline.rate" and raw.ndim == 2:
            return flat([(steps / steps.max()).expand_as(raw)])
        if name != "adjacency.values":
            return np.ones(raw.numel())
        steps = steps[:, None] / self.model.adjacency.quantity.scale
        return flat([steps / steps.amax((1, 2), keepdim=True)])


def flat(tensors: list[Tensor]) -> Vector:
    return np.concatenate([as_numpy(tensor).ravel() for tensor in tensors])
