"""Full-batch L-BFGS with bounds.

It runs SciPy's L-BFGS-B in rounds. Each round scales the parameters by their measured curvature,
and lets a decay or a width change tenfold at most. On times that lie on a grid, a Gaussian's width
can collapse onto the grid. The fit then reports that it did not converge, or that the shape is at
the end of its range.
"""

import math
from typing import Any

import numpy as np

from torchhawkes.optim import Vector
from torchhawkes.trainers.capabilities import UNPENALISED, Feature
from torchhawkes.trainers.descent import TRUST, Descent, Position, Record
from torchhawkes.trainers.objective import Objective


class LBFGS(Descent):
    """Minimise an exact loss on all the data by L-BFGS, with weights that can reach zero.

    It needs only gradients, so it serves nearly every model, and `fit` chooses it where `Newton`
    does not. It works in rounds. Each measures the curvature to scale the parameters, then runs
    L-BFGS-B.

    Args:
        loss: `NLL` (the default), `LSE`, or for counts `BinnedNLL`.
        max_iterations: The limit over all rounds. A fit that reaches it warns.
        tolerance: Stop when less than this is left to gain: in nats per event for the NLL, and
            relative to a Poisson fit's error for the LSE.
        progress: Show a progress bar once a fit has taken two seconds.
        penalty: `L2`, or `L1` on weights that cannot be negative. The result's history includes it.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(5000)
        >>> model = th.fit(th.Hawkes(1), events, th.trainers.LBFGS(th.losses.LSE())).model
        >>> round(model.spectral_radius(), 1)
        0.5
    """

    serves = Feature.GRADIENTS | Feature.SMOOTH_PENALTIES | Feature.BACKGROUND
    serves |= Feature.ROOTS | Feature.VARYING
    conflicts = (
        Feature.SIGNED | Feature.L1,
        *UNPENALISED,
    )  # L1 has no gradient at a weight of zero
    rank = 5

    def descend(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        from scipy.optimize import Bounds, minimize

        search = _Round(objective, start, record)
        limits = {"maxiter": iterations, "ftol": self.tolerance / 100, "gtol": self.flat_slope}
        minimize(
            search.evaluate,
            np.zeros_like(start.point),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(search.lower.clip(-search.reach), search.upper.clip(max=search.reach)),
            callback=search.after_iteration,
            options={"maxcor": 20, **limits},
        )
        return search.best, steepest(objective, search.best, search.steps)


def steepest(objective: Objective, here: Position, steps: Vector) -> float:
    """The largest gradient in these ``steps``, among the entries that no bound holds."""
    point, _, gradient = here
    is_held = np.where(gradient > 0, point <= objective.lower, point >= objective.upper)
    return np.abs(gradient * steps * ~is_held).max()


class _Round:
    """The objective in steps of equal curvature from ``start``."""

    def __init__(self, objective: Objective, start: Position, record: Record) -> None:
        self.objective, self.start, self.best, self.record = objective, start, start, record
        self.steps = objective.natural_steps(start.point, start.gradient)
        self.reach = np.where(objective.is_log, TRUST, np.inf) / self.steps
        self.lower, self.upper = (
            (bound - start.point) / self.steps for bound in (objective.lower, objective.upper)
        )

    def evaluate(self, offsets: Vector) -> tuple[float, Vector]:
        if not offsets.any():
            return 0.0, self.start.gradient * self.steps
        floor, ceiling = self.objective.lower, self.objective.upper
        point = (self.start.point + offsets * self.steps).clip(floor, ceiling)
        # Land on a bound exactly, whatever the rounding.
        point = np.select([offsets <= self.lower, offsets >= self.upper], [floor, ceiling], point)
        value, gradient = self.objective(point)
        if math.isinf(value):
            return 1e3, np.zeros_like(offsets)  # far uphill, so the line search steps back
        if value <= self.best.value:
            self.best = Position(point, value, gradient)
        return value - self.start.value, gradient * self.steps

    def after_iteration(self, intermediate_result: Any) -> None:
        self.record(self.best.value)
        if (np.abs(intermediate_result.x) >= self.reach).any():
            raise StopIteration
