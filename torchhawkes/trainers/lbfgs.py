"""Full-batch L-BFGS with bounds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchhawkes.checks import positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.losses import NLL, Loss, StratifiedLSE
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import FitResult, Trainer, checked_loss
from torchhawkes.trainers.objective import Objective, Vector

# In one round a decay or a width changes by at most this factor. A wild trial step could
# otherwise open a window over all pairs of events, or leap to where the loss is flat.
TRUST = math.log(10)
RUNAWAY = math.log(1e12)
ROUND_LENGTH = 200
# Where no step helps, a slope up to this is put down to rounding, which float32 makes coarse.
ROUNDED_SLOPE = 2e-3


class LBFGS(Trainer):
    """Minimise an exact loss on all the data, with weights that can reach exactly zero.

    It works in rounds. Each measures the curvature to scale the parameters, then runs L-BFGS-B.

    Args:
        loss: `NLL` (the default) or `LSE`.
        max_iterations: The limit over all rounds.
        tolerance: Stop when less than this is left to gain: in nats per event for the NLL, and
            relative to a Poisson fit's error for the LSE.
        progress: Show a progress bar once a fit has taken two seconds.
    """

    def __init__(
        self,
        loss: Loss | None = None,
        max_iterations: int = 2000,
        tolerance: float = 1e-11,
        progress: bool = True,
    ) -> None:
        self.loss = checked_loss(loss, NLL())
        if isinstance(self.loss, StratifiedLSE):
            raise ValueError(
                "LBFGS needs an exact loss, and the stratified LSE is random. Use the NLL or the "
                "LSE with it, or the Lightning trainer."
            )
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance, self.progress = positive_number("tolerance", tolerance), progress

    def run(self, model: Hawkes, events: Events) -> FitResult:
        from tqdm.auto import tqdm

        objective = Objective(model.initialize(events), events, self.loss)
        history: list[float] = []
        with tqdm(desc="LBFGS", delay=2, leave=False, disable=not self.progress) as bar:

            def record(value: float) -> None:
                history.append(value * objective.scale)
                bar.set_postfix(loss=f"{history[-1]:.10g}", refresh=False)
                bar.update()

            point, converged, message = self._minimise(objective, history, record)
        objective.write(point)
        return FitResult(model, converged, message, history)

    def _minimise(
        self, objective: Objective, history: list[float], record: Callable[[float], None]
    ) -> tuple[Vector, bool, str]:
        point = objective.read()
        value, gradient = objective(point)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            raise ValueError(f"The loss is {value} at the starting values. Leave them to the data.")
        record(value)
        while (left := self.max_iterations - len(history) + 1) > 0:
            before, search = value, _Round(objective, point, value, gradient, record)
            point, value, gradient = search.run(min(left, ROUND_LENGTH), self.tolerance)
            if (runaway := objective.is_log & (np.abs(point) > RUNAWAY)).any():
                name = objective.name_of(int(runaway.argmax()))
                return point, False, f"{name} ran off without limit. Hold it with learn=False."
            is_stuck = before - value < self.tolerance
            if search.slope <= (ROUNDED_SLOPE if is_stuck else 0) + _flat_slope(self.tolerance):
                return point, True, f"Converged in {len(history) - 1} iterations."
            if is_stuck and len(history) <= self.max_iterations:
                return point, False, "No step lowers the loss. Try other starting values."
        return point, False, f"It reached max_iterations={self.max_iterations}. Raise that."


def _flat_slope(tolerance: float) -> float:
    """At unit curvature a slope s leaves s² / 2 to gain. The margin allows for flat valleys."""
    return math.sqrt(tolerance) / 30


class _Round:
    """One run of L-BFGS-B, in steps of equal curvature from ``origin``."""

    def __init__(
        self,
        objective: Objective,
        origin: Vector,
        value: float,
        gradient: Vector,
        record: Callable[[float], None],
    ) -> None:
        self.objective, self.origin, self.start, self.record = objective, origin, value, record
        self.best = self.first = (origin, value, gradient)
        self.steps = objective.natural_steps(origin, gradient)
        self.reach = np.where(objective.is_log, TRUST, np.inf) / self.steps
        self.lower = np.maximum((objective.lower - origin) / self.steps, -self.reach)
        self.slope = math.inf  # the steepest way down that is left, at unit curvature

    def run(self, max_iterations: int, tolerance: float) -> tuple[Vector, float, Vector]:
        """The best point that was found, its value and its gradient."""
        from scipy.optimize import Bounds, minimize

        slope = _flat_slope(tolerance)
        options = {"maxiter": max_iterations, "maxcor": 20, "ftol": tolerance / 100, "gtol": slope}
        minimize(
            self._evaluate,
            np.zeros_like(self.origin),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(self.lower, self.reach),
            callback=self._after_iteration,
            options=options,
        )
        point, _, gradient = self.best
        is_held = (point <= self.objective.lower) & (gradient > 0)
        self.slope = np.abs(gradient * self.steps * ~is_held).max()
        return self.best

    def _evaluate(self, offsets: Vector) -> tuple[float, Vector]:
        if not offsets.any():
            return 0.0, self.first[2] * self.steps
        floor = self.objective.lower
        point = self.origin + offsets * self.steps
        # Land on a bound exactly, whatever the rounding.
        point = np.where(offsets <= (floor - self.origin) / self.steps, floor, point).clip(floor)
        value, gradient = self.objective(point)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return 1e3, np.zeros_like(offsets)  # far uphill, so the line search steps back
        if value <= self.best[1]:
            self.best = (point, value, gradient)
        return value - self.start, gradient * self.steps

    def _after_iteration(self, intermediate_result: Any) -> None:
        self.record(self.best[1])
        if (np.abs(intermediate_result.x) >= self.reach).any():
            raise StopIteration
