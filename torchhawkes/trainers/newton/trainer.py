"""Newton's method for the likelihood and the least-squares error.

The losses are sums over the target types, and a type's intensity depends only on its own rates and
weights, and on the shapes. So the curvature has one block for each type, with a border for the
shapes that all types share. Shapes per pair lie inside their target's block. A step solves these
blocks under the parameters' bounds, with a Schur complement for the border, and is shortened until
the loss falls. The fit ends when a step promises less than `tolerance`.

The gradient is exact, on all the events. The curvature only steers, so it comes from a sample of
about 30 events for each unknown, and is corrected from the gradients between renewals. The sample
grows if a step fails. That is why the two are separate ops: the curvature of all events would cost
many passes. A small fit of shared exponentials on a CPU is the exception. One compiled loop gives
its value, gradient and curvature, without torch's dispatch.
"""

import math
from typing import ClassVar

import numpy as np
import torch

from torchhawkes.core.parameters import Role
from torchhawkes.data import Data
from torchhawkes.losses import LSE, NLL
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector, newton
from torchhawkes.optim.newton import Position
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.descent import Record
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.newton.active_sets import ActiveSets
from torchhawkes.trainers.newton.compiled import CompiledObjective
from torchhawkes.trainers.newton.restarts import other_starts
from torchhawkes.trainers.newton.sampled import curvature_of
from torchhawkes.trainers.objective import Objective

STEPS_IN_A_ROUND, STEPS_IN_A_TRIAL = 40, 20
ROUNDINGS = 4  # the error of a loss, in units of the last place
MAX_KINKS = 6  # with more, a search for each one's best kink costs too much


class Newton(ActiveSets):
    """Minimise the NLL or the LSE by Newton's method, in a few passes over the events.

    This is the trainer that `fit` chooses by default. The curvature has a block for each target
    type, with a border for the shapes that all share. Each step solves it under the parameters'
    bounds, so that absent edges come out as exact zeros, and is shortened until it lowers the loss.
    With many types it may solve for an active set of each target's weights instead, from the
    near pairs of events. Where neither serves, or no step helps, it goes on as `LBFGS`.

    Args:
        loss, max_iterations, tolerance, progress: As in `LBFGS`.
        penalty: `L1`, `L2` or their sum.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=0.3).simulate(5000)
        >>> result = th.fit(th.Hawkes(2), events, th.trainers.Newton())
        >>> result.converged, result.passes < 15
        (True, True)
    """

    serves = LBFGS.serves & ~(Feature.LINK | Feature.OWN_WEIGHTS | Feature.MODULE)
    losses, rank = (NLL, LSE), 4
    restarts: ClassVar[bool] = True  # whether it tries to leave a local optimum

    def objective(self, model: Hawkes, events: Data) -> Objective:
        is_small = CompiledObjective.suits(model, events, self.loss, self.penalty)
        if is_small:
            return CompiledObjective(model, events, self.loss, self.penalty)
        return Objective(model, events, self.loss, self.penalty, stays=True)

    def descend(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        curvature = (
            objective if isinstance(objective, CompiledObjective) else curvature_of(objective)
        )
        if curvature.is_too_large:
            return super().descend(objective, start, iterations, record)
        here, is_done = self.by_pairs(objective, start, iterations, record)
        rounding = ROUNDINGS * torch.finfo(objective.model.dtype).eps * max(1, abs(start.value))
        if is_done is None:
            given = (min(iterations, STEPS_IN_A_ROUND), self.tolerance, record, rounding)
            here, is_done = newton.descend(objective, curvature, here, *given)
        if is_done is False:
            return here, math.inf
        here, slope = (here, 0.0) if is_done else self.by_lbfgs(objective, here, iterations, record)
        if not self.restarts or (lower := _lower_optimum(objective, curvature, here)) is here:
            return here, slope
        record(lower.value)
        return lower, math.inf


def _lower_optimum(objective: Objective, curvature: newton.Curvature, here: Position) -> Position:
    """A better position that other starts lead to, or else ``here``."""
    nat = 1 / objective.events.num_scored
    if 0 < len(entries := _kink_entries(objective, here.point)) <= MAX_KINKS:
        return newton.hop(objective, curvature, here, entries, nat)
    for start in other_starts(objective, here.point):
        if math.isinf(start.value):
            continue
        found, _ = newton.descend(
            objective, curvature, start, STEPS_IN_A_TRIAL, nat / 300, lambda _: None
        )
        if found.value < here.value - nat / 100:
            return found
    return here


def _kink_entries(objective: Objective, point: Vector) -> list[int]:
    """The entries that move the kinks of a kernel whose shape is shared."""
    if objective.model.kernel.per_pair or not len(objective.model.kernel.kinks()):
        return []
    objective.write(point)
    return [
        piece.start + number
        for part, piece in objective.pieces.items()
        for number, index in enumerate(
            np.ndindex(part.raw.shape) if part.role is Role.SHAPE else ()
        )
        if objective.moves_kinks(part, index)
    ]
