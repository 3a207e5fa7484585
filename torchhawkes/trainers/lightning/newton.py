"""The default optimiser of a stratified fit: Newton's steps, on a sample that grows as it settles.

A step takes the mean gradient of some minibatches at one point, and solves Newton's blocks for it
under the parameters' bounds. Each quarter of those minibatches would give a step of its own, and
their spread shows the noise. Once a step is mostly noise, the next takes twice as many.

No sample that is smaller than the data can place the estimate within its standard error. So where a
pass over the events is affordable, the last steps are exact.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from torchhawkes.core.checks import OutOfRange, as_numpy
from torchhawkes.data import Data, Store
from torchhawkes.losses import Loss, StratifiedLSE, StratifiedNLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, costs
from torchhawkes.optim import Vector
from torchhawkes.optim.flat import joined
from torchhawkes.optim.newton import WIDEST, Position
from torchhawkes.trainers.capabilities import features
from torchhawkes.trainers.lbfgs import steepest
from torchhawkes.trainers.newton import Newton
from torchhawkes.trainers.newton.sampled import Layout, curvature_of
from torchhawkes.trainers.objective import Objective

QUARTERS = 4
MOSTLY_NOISE = 6.0  # a step is, if it promises no more than so many times what its noise costs
MOST_STEPS, MOST_EXACT = 20, 15  # with one size of sample, and with all the events
LEFT = 0.05  # nats at the end, so that no parameter is a third of its standard error away
# In the units of `costs.work`: the dearest pass that it makes, and about ten minibatches.
AFFORDABLE, TEN_BATCHES = 1e9, 1e7
LEAST_LAST = 512  # minibatches in the last step, if that is not exact
MOST_CURVED = 1_000_000  # events. Of more, some spans give the curvature.
UNSETTLED = (
    "The exact steps at the end did not settle, as when the events do not determine a shape. Go on "
    "with th.trainers.Newton, or fit a simpler model."
)


class _LastSteps(Newton):
    """Newton's own steps alone, so that the end of a fit takes few passes."""

    restarts = False

    def by_lbfgs(
        self, objective: Objective, start: Position, *others: Any
    ) -> tuple[Position, float]:
        """No step helps here, which is a minimum only if the loss is flat."""
        with objective.on_host():
            here = start.on(None)
            steps = objective.natural_steps(here.point, here.gradient)
            return start, steepest(objective, here, steps)


class SampledNewton(Optimizer):
    """Each `step` takes in one minibatch's gradient, and some of them move the model.

    Args:
        events: All that it trains on, on the model's device.
        tolerance: With no exact steps, it ends when its noise costs less than this.
        agree: Turns each rank's value into the first rank's.
    """

    @staticmethod
    def serves(model: Hawkes, events: Data, loss: Loss, penalty: Penalty) -> bool:
        """With no baseline, a step that no exact loss has checked can rule out an event."""
        is_known = type(loss) in (StratifiedLSE, StratifiedNLL) and not model.baseline.has_roots
        if not is_known or Newton.objection(features(model, penalty)) or model.space is not None:
            return False
        return not Layout(Objective(model, events, loss.exact(), penalty)).is_too_large

    def __init__(
        self,
        model: Hawkes,
        events: Data,
        loss: Loss,
        penalty: Penalty,
        tolerance: float,
        agree: Callable[[Any], Any],
    ) -> None:
        self.events, self.tolerance, self.agree = events, tolerance, agree
        self.exact = _LastSteps(loss.exact(), MOST_EXACT, LEFT / events.num_scored, True, penalty)
        curved = Store.of(events) if len(events) > MOST_CURVED else events
        self.objective = Objective(model, curved, loss.exact(), penalty)
        self.curvature = curvature_of(self.objective)
        size, self.passes = sum(self.objective.sizes), 0.0
        progress = {"quarter": 1, "seen": 0, "steps": 0, "ending": None}
        vectors = {
            "sums": torch.zeros(QUARTERS, size, dtype=torch.float64),
            "radii": torch.full((size,), 0.5, dtype=torch.float64),
            "last": torch.zeros(size, dtype=torch.float64),
        }
        # A group keeps its tensors as they are, where a parameter's state takes on its type.
        super().__init__([{"params": self.objective.raws, **progress, **vectors}], {"lr": 1.0})

    @property
    def ending(self) -> tuple[bool, str] | None:
        """Once it has ended: whether it converged, and how."""
        return self.param_groups[0]["ending"]

    def step(self, closure: Any = None) -> Any:
        loss, own = closure(), self.param_groups[0]
        if self.ending:
            return loss
        grads = (torch.zeros_like(raw) if raw.grad is None else raw.grad for raw in own["params"])
        gradient = torch.cat([grad.flatten() for grad in grads])
        own["sums"] = own["sums"].to(gradient.device)
        own["sums"][own["seen"] // own["quarter"]] += gradient
        own["seen"] += 1
        if own["seen"] == QUARTERS * own["quarter"]:
            gradients, own["seen"] = as_numpy(own["sums"] / own["quarter"]), 0
            own["sums"].zero_()
            if np.isfinite(gradients).all():  # or else the module ends the fit
                self._judge(*self._move(gradients))
        return loss

    def _move(self, gradients: Vector) -> tuple[float, float]:
        """Take a step. Returns what it promises, and what its noise costs."""
        from torchhawkes.optim import blocks

        objective, order, width = self.objective, self.curvature.order, self.curvature.own
        point, own = objective.read(), self.param_groups[0]
        curvature, radii = self.agree(self.curvature.at(point)), as_numpy(own["radii"])
        # Near zero a baseline's gradient is unbounded, so it may at most halve.
        floors = np.where((objective.lower > 0) & ~objective.is_log, point / 2, -np.inf)
        lows = np.maximum(np.maximum(objective.lower, floors) - point, -radii)
        room = (lows[order], np.minimum(objective.upper - point, radii)[order])
        (step, gain, _), *quarters = (
            blocks.bounded_step(curvature, width, gradient[order], *room)
            for gradient in (gradients.mean(0), *gradients)
        )
        apart = [quarter[0] - step for quarter in quarters]
        spread = sum(x @ blocks.product(curvature, width, x) for x in apart) / (QUARTERS - 1)
        move = np.empty_like(point)
        move[order] = own["lr"] * step
        while not self._takes(point + move):
            move /= 2
        # An entry that turns back has gone too far, and one at its limit could go further.
        factors = np.select(
            [move * as_numpy(own["last"]) < 0, abs(move) > 0.99 * radii], [0.5, 2], 1
        )
        own["radii"] = torch.from_numpy((radii * factors).clip(0.05, WIDEST))
        own["last"] = torch.from_numpy(move)
        return gain, spread / QUARTERS / 2

    def _takes(self, point: Vector) -> bool:
        self.objective.write(point)
        try:
            self.objective.loss.check(self.objective.model)
        except OutOfRange:
            return False
        return True

    def _judge(self, gain: float, noise: float) -> None:
        """Go on as before, double the sample, or end."""
        own, model = self.param_groups[0], self.objective.model
        # By chance alone, an estimate lies half a nat for each parameter above the minimum.
        chance = len(own["last"]) / 2 / self.events.num_scored
        own["steps"] += 1
        if gain > MOSTLY_NOISE * noise + chance and own["steps"] < MOST_STEPS:
            return
        batches, work = QUARTERS * own["quarter"], costs.work(model, self.events)
        is_precise = batches >= LEAST_LAST and max(gain, noise) <= self.tolerance
        if work <= min(AFFORDABLE, batches * TEN_BATCHES):
            self._finish()
        elif work > AFFORDABLE and (is_precise or max(gain, noise) <= chance):
            error = math.sqrt(noise / chance)
            own["ending"] = (True, f"Sampling leaves about {error:.2g} standard errors of noise.")
        else:
            own["quarter"], own["steps"] = 2 * own["quarter"], 0

    def _finish(self) -> None:
        own, objective = self.param_groups[0], self.objective
        with torch.enable_grad():
            result = self.exact.run(objective.model, self.events)
        message = "The last steps were exact." if result.converged else UNSETTLED
        ending = (bool(result.converged), message)
        values, own["ending"] = self.agree((joined(objective.raws), ending))
        objective.write(values)
        self.passes = result.passes
