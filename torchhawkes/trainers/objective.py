"""A loss as a function of one flat vector, for full-batch optimisers."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import OutOfRange, as_numpy
from torchhawkes.core.parameters import Described, Role, learned, searched
from torchhawkes.data import Data, Totals
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, store_sums
from torchhawkes.optim import Vector
from torchhawkes.optim.arrays import Array, library, numbers
from torchhawkes.optim.compass import compass
from torchhawkes.optim.flat import Flat, joined
from torchhawkes.trainers.checkpoint import Journal, Saver

PROBE = 1e-4
LEAST_CURVATURE = 1e-8


class Objective(Flat):
    """The loss over its natural scale, plus the penalty, in the model's ``raw`` parameters.

    Args:
        totals: If ``events`` is a shard, those of all the data. The loss is then its share.
        stays: Keep the vectors on the model's device, if that is no CPU.

    Attributes:
        journal: Where evaluations are kept for a checkpoint.
    """

    takes_many = False  # whether `at_each` costs little more for many points than for one

    def __init__(
        self,
        model: Hawkes,
        events: Data,
        loss: Loss,
        penalty: Penalty,
        totals: Totals | None = None,
        stays: bool = False,
    ) -> None:
        is_away = stays and model.device.type != "cpu"
        super().__init__(learned(model), model.device if is_away else None)
        self.model, self.events, self.penalty = model, events, penalty
        self.loss = loss.for_training(getattr(events, "num_pieces", 1) == 1)
        self.whole, self.journal = totals or events, Journal(Saver())
        self.total = functools.partial(store_sums.total, term=self.loss.total)
        self.passes = 0.0
        self.scale, self.size = loss.scale(self.whole), loss.size(self.whole)

    def __call__(
        self, point: Array, must_exist: bool = False, penalised: bool = True
    ) -> tuple[float, Array]:
        """The value and the gradient at ``point``, which the model keeps.

        Where either does not exist the value is infinite, or with ``must_exist`` an error.
        """
        self.write(point)
        kind = "" if penalised else "plain"
        if known := self.journal.recall(point, kind):
            return known[0], self.placed(known[1])
        return self.journal.keep(point, self._evaluate(must_exist, penalised), kind)

    def at_each(self, points: Array, is_wanted: Array) -> tuple[Array, Array]:
        """The values and gradients at a batch of points. It does not wait for a device.

        A value is infinite where it does not exist, or is not wanted.
        """
        xp, (values, gradients) = library(points), self._evaluate_each(points, is_wanted)
        exists = is_wanted & xp.isfinite(values) & xp.isfinite(gradients).all(1)
        return xp.where(exists, values, math.inf), xp.where(exists[:, None], gradients, 0.0)

    def _evaluate_each(self, points: Array, is_wanted: Array) -> tuple[Array, Array]:
        xp = library(points)
        values, gradients = xp.full_like(points[:, 0], math.inf), xp.zeros_like(points)
        for n, point in enumerate(points):
            if self.device is not None:
                self.write(point)
                with contextlib.suppress(OutOfRange):
                    values[n], gradients[n] = self._differentiated(penalised=True)
            elif is_wanted[n]:
                values[n], gradients[n] = self(point)
        return values, gradients

    def named(self, points: Array) -> dict[str, Tensor]:
        """A batch of points, by the names in the model's ``named_parameters()``."""
        names, points = (
            {id(x): n for n, x in self.model.named_parameters()},
            torch.as_tensor(points),
        )
        return {
            names[id(part.raw)]: points[:, own].view(-1, *part.raw.shape).to(part.raw.dtype)
            for part, own in self.pieces.items()
        }

    def _differentiated(self, penalised: bool) -> tuple[Tensor, Array]:
        self.passes += 1
        value = self.total(self.model, self.events) / self.size / self.scale
        if self.penalty and penalised:
            value = value + self.penalty.of(self.model.adjacency)
        return value.detach(), self.gradient(value)

    def _evaluate(self, must_exist: bool, penalised: bool) -> tuple[float, Array]:
        try:
            found, gradient = self._differentiated(penalised)
            value, has_gradient = numbers(found, library(gradient).isfinite(gradient).all())
            if not (math.isfinite(value) and has_gradient):
                fix = "Leave them to the data."
                if self.model.baseline.has_roots:
                    fix += " With no baseline, the kernel must reach across every gap."
                raise OutOfRange(f"The loss is {value} at the starting values. {fix}")
        except OutOfRange:
            if must_exist:
                raise
            return math.inf, library(self.lower).zeros_like(self.lower)
        return value, gradient

    def first_logarithm(self, is_chosen: Array) -> str | None:
        """The name of the first part that has a chosen entry, among the logarithms."""
        entries = np.flatnonzero(self.is_log)
        chosen = entries[as_numpy(is_chosen[self.placed(entries)])]
        return self.name_of(chosen[0]) if len(chosen) else None

    def unpenalised(self, point: Vector) -> tuple[float, Vector]:
        return self(point, penalised=False)

    @torch.no_grad()
    def penalty_at(self, point: Vector) -> float:
        self.write(point)
        return self.penalty.of(self.model.adjacency).item()

    @torch.no_grad()
    def search(self, tick: Callable[[], object], kinks: bool) -> float:
        """Move the parameters that have no gradient to better values, and return the gain.

        With ``kinks``, try the kernel's others too: its own kinks make the loss rough.
        """
        moved = [(part, 0.5 / self.events.num_scored) for part in searched(self.model).values()]
        shapes = [part for part in self.pieces if kinks and part.role in (Role.SHAPE, Role.DECAY)]
        tried = [*moved, *((part, 0.01) for part in shapes)]
        return sum(self._search(part, finest, tick) for part, finest in tried)

    def _search(self, part: Described, finest: float, tick: Callable[[], object]) -> float:
        raw, origin, bounds = part.raw, part.raw.clone(), (part.lower_bound(), part.upper_bound())

        def cost(offsets: Vector) -> float:
            raw.copy_((origin + torch.from_numpy(offsets).view_as(raw).to(raw)).clamp(*bounds))
            tick()
            self.passes += 1
            try:
                return self.total(self.model, self.events).item() / self.size / self.scale
            except OutOfRange:
                return math.inf

        before = cost(np.zeros(raw.numel()))
        return before - cost(compass(cost, np.full(raw.numel(), finest))[0])

    @torch.no_grad()
    def moves_kinks(self, part: Described, index: Any = ...) -> bool:
        """Whether these entries move the kernel's kinks, which give the loss many local optima."""
        kernel, kept = self.model.kernel, part.raw.clone()
        if part.role not in (Role.SHAPE, Role.DECAY) or not len(still := kernel.kinks().clone()):
            return False
        part.raw[index] += 1e-3
        moved = kernel.kinks().clone()
        part.raw.copy_(kept)
        return not moved.equal(still)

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
        for part, piece in self.pieces.items():
            shape = self._shape_within_rows(part)
            direction = np.zeros_like(point)
            direction[piece] = shape * rng.choice([-1, 1], len(shape))
            probed = point + PROBE * direction
            direction = np.where(
                (probed < self.lower) | (probed > self.upper), -direction, direction
            )
            change = ((function or self)(point + PROBE * direction)[1] - gradient) / PROBE
            # A user's own module has no rows by type, and some of its entries have no effect.
            rows = len(part.raw) if part.raw.ndim and part.role is not Role.MODULE else 1
            curvature = np.abs((direction * change)[piece].reshape(rows, -1).mean(1))
            least = LEAST_CURVATURE if part.role is not Role.MODULE else 1e-3
            curvature = np.nan_to_num(curvature, nan=1.0, posinf=1.0)
            if "level" in part.named_axes():  # a shard may not see some of the levels
                curvature = np.where(curvature > least, curvature, curvature.max())
            curvature = curvature.clip(min=least)
            steps[piece] = shape * np.repeat(curvature**-0.5, len(shape) // rows)
        return steps

    def _shape_within_rows(self, part: Any) -> Vector:
        """Relative step sizes within a row: the busier a type, the stiffer its entries."""
        axes, steps = part.named_axes(), self.whole.counts.clamp(min=1).double().rsqrt()
        if part.role is Role.RATE and "level" in axes:
            return joined([(steps / steps.max()).expand_as(part.raw)])
        if not (part.role is Role.WEIGHT and "source" in axes):
            return np.ones(part.raw.numel())
        steps = (steps.view(-1, *[1] * (part.raw.ndim - 2)) / part.scale).flatten(1)
        return joined([steps / steps.amax(1, keepdim=True)])


def targets(flat: Flat, model: Hawkes) -> NDArray[np.int64]:
    """For each entry of ``flat``, the one type whose intensity it changes, or -1."""

    def of(part: Described) -> Any:
        axes, listed = part.named_axes(), model.adjacency.listed()
        if (axis := part.target_axis()) is not None:
            return np.arange(model.num_types).reshape(-1, *[1] * (part.raw.ndim - 1 - axis))
        return listed[0][:, :1] if listed and "edge" in axes and not part.is_coupled else -1

    return flat.each(of)
